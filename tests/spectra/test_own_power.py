"""Errors that are independent between pairs, and the same in both halves, leave no bias."""

from dataclasses import replace

import numpy as np
import pytest

import wedgeless as wl
from wedgeless.skies.spectra import TabulatedSpectra
from wedgeless.spectra.estimate import estimation
from wedgeless.spectra.own_power import scrambled

pytestmark = pytest.mark.filterwarnings("ignore::wedgeless.WedgelessWarning")
FILTERED = wl.Analysis(estimator="filtered", filter="baselines", smooth_modes=7)
GAINS = wl.Calibration(solve="gains", gain_model="flat")
SOURCES = wl.point_sources([76, 72, 80], [-29, -33, -35], [10, 7, 4], spectral_index=-0.8)


def white(shape, seed, size_jy):
    return np.random.default_rng(seed).normal(0, size_jy, (*shape, 2)) @ [1, 1j]


def halves(seen, added_jy):
    shape = seen.data_jy.shape
    return [
        replace(seen, data_jy=seen.data_jy + added_jy + white(shape, seed, 1e-3)) for seed in (1, 2)
    ]


def crossed(raw, analysis=FILTERED):
    """The mean power without and with the residuals, and the second spectrum."""
    corrected, found = zip(*(wl.calibrate(each, GAINS) for each in raw), strict=True)
    residuals = [one.residuals(each) for one, each in zip(found, raw, strict=True)]
    plain, mended = (
        wl.power_spectrum(corrected[0], analysis, cross=corrected[1], residuals=each)
        for each in ((), residuals)
    )
    return *(np.nansum(each.power * plain.weights) for each in (plain, mended)), mended


@pytest.fixture(scope="module")
def hexagon():
    every_pair = wl.Observation(redundant="all", channels=24, shortest_m=0, longest_m=45)
    return wl.simulate(wl.hexagonal_layout(61), SOURCES, every_pair)


def test_the_pairs_errors_go_and_a_signal_stays(hexagon):
    errors_jy = white(hexagon.data_jy.shape, 0, 3e-3)
    before, after, spectrum = crossed(halves(hexagon, errors_jy))
    assert abs(after) < 0.15 * before
    assert spectrum.provenance["filter"]["own_power_removed"]

    # A signal is the same in all copies of a baseline.
    east, north = hexagon.design_m.round(2).T[:2]
    turned = (north < 0) | ((north == 0) & (east < 0))
    group = np.unique((east + 1j * north) * np.where(turned, -1, 1), return_inverse=True)[1]
    signal_jy = white((24, group.max() + 1), 3, 1e-3)[:, group]
    signal_jy = np.where(turned, signal_jy.conj(), signal_jy)
    true = crossed(halves(hexagon, signal_jy))[0]
    biased, found, _ = crossed(halves(hexagon, signal_jy + errors_jy))
    assert biased > 1.2 * true and found == pytest.approx(true, rel=0.08)


def test_an_array_without_redundancy_has_residuals_about_its_sky():
    layout = wl.random_layout(wl.rules_layout(u_min=3, u_max=14, diameter_m=5))
    band = {"channels": 16, "channel_width_hz": 1.2e6}
    seen = wl.simulate(
        layout, SOURCES, wl.Observation(redundant="all", shortest_m=0, longest_m=25, **band)
    )
    # Well above the 1e-4 of the visibilities that a smooth sky misses.
    errors_jy = white(seen.data_jy.shape, 0, 0.02)
    raw = replace(seen, data_jy=seen.data_jy + errors_jy)
    corrected, found = wl.calibrate(raw, GAINS)
    residuals = found.residuals(raw)
    assert residuals.provenance["residuals"] == "smooth sky"
    live = residuals.samples > 0
    # They are a projection of the errors. The sky takes up the rest.
    own, true = residuals.data_jy[live], errors_jy[live]
    assert np.vdot(true, own).real == pytest.approx(np.vdot(own, own).real, rel=0.1)
    assert 0.8 < np.var(own) / np.var(true) < 1
    plain, mended = (
        wl.power_spectrum(corrected, FILTERED, residuals=each) for each in ((), residuals)
    )
    before, after = (np.nansum(each.power * plain.weights) for each in (plain, mended))
    assert abs(after) < 0.2 * before


def test_residuals_that_would_mislead_are_refused(hexagon):
    noisy = wl.add_noise(hexagon, wl.Noise(observing_time_s=1e6))
    corrected, found = wl.calibrate(noisy, GAINS)
    residuals = found.residuals(noisy)
    fewer = residuals.select(np.arange(len(residuals.design_m)) > 0)
    for message, analysis, given in (
        ("only in a cross spectrum", FILTERED, {"residuals": residuals}),
        ("Only the filtered", wl.Analysis(estimator="delay"), {"residuals": residuals}),
        ("each data set: 2, not 1", FILTERED, {"cross": corrected, "residuals": residuals}),
        ("are not residuals", FILTERED, {"cross": corrected, "residuals": [corrected] * 2}),
        ("lack some of the pairs", FILTERED, {"cross": corrected, "residuals": [fewer] * 2}),
    ):
        with pytest.raises(wl.WedgelessError, match=message):
            wl.power_spectrum(corrected, analysis, **given)


def test_the_commands_do_it_from_another_programs_files(cli, hexagon, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = halves(hexagon, white(hexagon.data_jy.shape, 0, 3e-3))
    for name, each in zip("ab", raw, strict=True):
        uvdata = wl.to_uvdata(each)
        uvdata.extra_keywords, uvdata.history, uvdata.pol_convention = {}, "", "avg"
        uvdata.write_uvh5(f"{name}.uvh5")
        flags = "--solve", "gains", "--gain-model", "flat", "--diameter", "10"
        outputs = "-o", f"{name}-done.uvh5", "--residuals", f"{name}-left.uvh5"
        assert cli("calibrate", f"{name}.uvh5", *flags, *outputs).status == 0
    words = ["pspec", "a-done.uvh5", "--cross", "b-done.uvh5", "--estimator", "filtered"]
    words += ["--smooth-modes", "7", "--min-baseline", "0"]
    assert cli(*words, "-o", "plain.h5").status == 0
    done = cli(*words, "--residuals", "a-left.uvh5", "--residuals", "b-left.uvh5", "-o", "own.h5")
    assert "own power is left out" in done.out
    plain, mended = map(wl.read_spectrum, ("plain.h5", "own.h5"))
    before, after = (np.nansum(each.power * plain.weights) for each in (plain, mended))
    assert abs(after) < 0.15 * before


def test_the_signal_that_is_lost_is_one_part_in_the_pairs_that_a_bin_sums():
    """A forecast counts this from the noise alone."""
    rng, layout = np.random.default_rng(5), wl.rules_layout(u_min=3, u_max=22, diameter_m=5)
    observation = wl.Observation(redundant="all", shortest_m=6, longest_m=44, channels=8)
    ra_rad, dec_rad = np.radians(rng.uniform(-35, 35, (2, 3000)) + np.c_[[75.22, -30.72]])
    spectra = TabulatedSpectra("white", observation.freqs_hz, rng.standard_normal((8, 3000)))
    seen = wl.simulate(layout, wl.Sky("white", ra_rad, dec_rad, spectra), observation)
    analysis, noise = wl.Analysis(estimator="filtered", smooth_modes=0), wl.Noise()
    whole, own = (wl.power_spectrum(v, analysis, noise=noise) for v in (seen, *scrambled(seen, 1)))
    one_pair = analysis.method.rings(
        replace(estimation(seen, analysis), noise=noise)
    ).one_pair_noise
    lost = np.nansum(own.power * whole.weights) / np.nansum(whole.power * whole.weights)
    counted = np.nansum(whole.noise * whole.weights) / whole.weights.sum() / one_pair
    assert lost == pytest.approx(counted, rel=0.2)
