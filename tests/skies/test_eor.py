import numpy as np
import pytest

from wedgeless.cosmology import BandGeometry, comoving_distance_mpc_h
from wedgeless.errors import WedgelessError, WedgelessWarning
from wedgeless.observing.simulate import simulate
from wedgeless.skies.coeval import Coevals
from wedgeless.skies.eor import PowerTable, eor_delta2_mk2
from wedgeless.skies.eortable import measure_power
from wedgeless.skies.gaussian import GaussianField
from wedgeless.skies.load import load_sky
from wedgeless.spectra.estimate import power_spectrum

PLANCK_H = 0.6766


def test_the_table_covers_the_papers_cuts_and_is_nan_outside():
    for redshift in (8.5, 9.9):
        assert (eor_delta2_mk2(np.geomspace(0.05, 1, 30), redshift) > 0).all()
    assert np.isnan(eor_delta2_mk2([[0, 0.01, 5]], 9)).all()
    with pytest.warns(WedgelessWarning, match="unknown at 1"):
        assert np.isnan(eor_delta2_mk2(0.2, 1))


def test_the_table_agrees_with_an_independent_run(real_data):
    path = real_data / "eor" / "park19_fiducial_delta2.csv"
    z, k_per_mpc, theirs, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
    k = k_per_mpc / PLANCK_H
    for redshift in np.unique(z[(z > 8) & (z < 10)]):
        rows = (z == redshift) & (k < 1)
        ratio = eor_delta2_mk2(k[rows], redshift) / theirs[rows]
        assert np.exp(np.log(ratio).mean()) == pytest.approx(1, abs=0.3)
        assert np.abs(np.log(ratio)).max() < np.log(2)


def test_a_white_cube_has_its_variance_times_the_cell_volume():
    cubes = np.random.default_rng(0).normal(5, 3, (8, 32, 32, 32))
    table = measure_power(Coevals(cubes, np.arange(8.0), box_mpc=128, hubble_h=0.5))
    power = table.table_mk2.mean(axis=0) * 2 * np.pi**2 / table.k_h_mpc**3
    np.testing.assert_allclose(power[-5:], 9 * 2**3, rtol=0.05)


@pytest.mark.parametrize(("start_hz", "width_hz"), [(130e6, 0.5e6), (130.1e6, 0.25e6)])
def test_the_gaussian_field_has_its_spectrum_along_the_line_of_sight(start_hz, width_hz):
    k = np.geomspace(0.04, 2, 5)
    field = GaussianField(PowerTable(np.array([5.0, 20]), k, np.array([10 * k, 10 * k])), seed=0)
    freqs_hz = start_hz + width_hz * np.arange(32)
    shells = np.array(list(map(field.shells(60, width_hz), freqs_hz)))[:, 61:]
    distances = comoving_distance_mpc_h(freqs_hz)
    depth, window = -np.diff(distances).mean(), np.hanning(32)[:, None]
    modes = np.abs(np.fft.fft(shells * window, axis=0)) ** 2 / np.sum(window**2)
    power = modes.mean(axis=1)[5:15] * depth * distances.mean() ** 2
    k_par = 2 * np.pi * np.fft.fftfreq(32, depth)[5:15]
    np.testing.assert_allclose(k_par**3 * power / (2 * np.pi**2), 10 * k_par, rtol=0.1)


def test_the_field_follows_the_channels_and_states_its_limits():
    sky = load_sky("eor-like", nside=8)
    narrow = sky.sampled_for(0.25e6, longest_wavelengths=3)
    assert narrow.flux_jy([140e6]).std() > 1.02 * sky.flux_jy([140e6]).std()
    with pytest.warns(WedgelessWarning, match="--sky-nside to 229"):
        sky.sampled_for(0.5e6, longest_wavelengths=100)
    with pytest.raises(WedgelessError, match="not extrapolated"):
        sky.flux_jy([400e6])


def test_eor_like_comes_back_through_the_rules_array(paper_array):
    spectra = [
        power_spectrum(simulate(paper_array, load_sky("eor-like", seed=seed))) for seed in (1, 2)
    ]
    first = spectra[0]
    k, redshift = first.k, BandGeometry.of(np.array([130e6, 149.5e6])).redshift
    ratio = np.mean([each.delta2_mk2 for each in spectra], axis=0) / eor_delta2_mk2(k, redshift)
    sampled = ((first.k_perp > 0.015) & (first.k_perp < 0.08))[:, None]
    for low, high in [(0.1, 0.2), (0.2, 0.3), (0.3, 0.4), (0.4, 0.5)]:
        used = sampled & (k > low) & (k <= high)
        assert np.average(ratio[used], weights=first.modes[used]) == pytest.approx(1, abs=0.2)
