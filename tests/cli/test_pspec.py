import h5py
import numpy as np
import pytest

import wedgeless as wl
from wedgeless.skies.points import point_sources

SOURCES = point_sources([70, 100, 10], [-28, 20, -60], [1.0, 30, 5], name="three", synthetic=True)


@pytest.fixture(scope="module")
def seen():
    return wl.simulate(wl.hexagonal_layout(37), SOURCES)


@pytest.fixture(scope="module")
def file(seen, tmp_path_factory):
    path = tmp_path_factory.mktemp("pspec") / "v.uvh5"
    wl.write_visibilities(seen, path)
    return path


@pytest.mark.parametrize("estimator", ["image", "gridded", "delay", "hera-pspec"])
def test_every_estimator_writes_the_same_kind_of_file(cli, seen, file, tmp_path, estimator):
    if estimator == "hera-pspec":
        pytest.importorskip("hera_pspec", reason="needs the hera extra")
    flags = f"--estimator {estimator} --taper bh4 --cut 0.02 --expected-noise --observing-time 9h"
    result = cli("pspec", file, *flags.split(), "-o", tmp_path / "p.h5")
    assert (result.status, result.err) == (0, "")
    analysis = wl.Analysis(estimator=estimator, taper="bh4", cut_k_perp=0.02)
    expected = wl.power_spectrum(seen, analysis, noise=wl.Noise(observing_time_s=9 * 3600))
    assert f"three (synthetic): {expected.wedge_level():.3g} mK^2" in result.out
    with h5py.File(tmp_path / "p.h5") as stored:
        assert (stored["k_perp"].shape, stored["k_par"][0]) == ((30,), 0)
        np.testing.assert_array_equal(stored["power"], expected.power)
    np.testing.assert_array_equal(wl.read_spectrum(tmp_path / "p.h5").noise, expected.noise)


def test_a_cut_without_baselines_is_said_to_be_unmeasured(cli, file, tmp_path):
    result = cli("pspec", file, "--estimator", "delay", "-o", tmp_path / "p.h5")
    assert result.status == 0
    assert "not measured" in result.out and "Choose another --cut" in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--estimator hera_pspec", "Did you mean 'hera-pspec'"),
        ("--kernel gaussian", "without --estimator gridded"),
        ("--repair-cell 1", "without --repair"),
        ("--observing-time 1h", "without --expected-noise"),
        ("--repair", "too sparse"),
        ("--product yy", "has no yy"),
        ("--pol-convention avg", "pol_convention is 'sum'"),
        ("--min-freq 149", "4 channels or more"),
        ("--min-baseline 100", "No baseline"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(cli, file, tmp_path, flags, message):
    result = cli("pspec", file, *flags.split(), "-o", tmp_path / "p.h5")
    assert result.status == 2
    assert message in result.err and result.err.count("\n") == 1
    assert not any(tmp_path.iterdir())


def test_the_input_is_never_overwritten(cli, file):
    assert "also an input" in cli("pspec", file, "-o", file).err
