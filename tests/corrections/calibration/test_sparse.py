"""Hexagonal arrays, where only redundant baselines and spectra help."""

from dataclasses import replace

import numpy as np
import pytest

import wedgeless as wl
from wedgeless.corrections.calibration.solve import solve
from wedgeless.instrument.baselines import vectors_m
from wedgeless.instrument.faults import build_array

HEX19, HEX37 = wl.hexagonal_layout(19), wl.hexagonal_layout(37)
GAINS = wl.Calibration(solve="gains")


@pytest.mark.parametrize("model", ["flat", "free"])
def test_errors_over_many_draws_are_the_fisher_errors(observe, kit, model):
    gains, draws = kit.random_gains(HEX19), 16
    seen = kit.with_gains(observe(HEX19, channels=2), gains)
    ratios = []
    for seed in range(draws):
        found = solve(kit.with_noise(seen, 3e-3, seed), replace(GAINS, gain_model=model))
        ratios.append(kit.gain_misses(HEX19, found.log_gains, gains) / found.gain_errors)
    assert kit.rms(ratios) == pytest.approx(1, abs=3.5 / np.sqrt(2 * draws * (2 * 19 - 4)))


def test_long_delays_any_phases_bandpasses_and_reflections(observe, kit):
    seen, rng = observe(HEX19, channels=40), np.random.default_rng(4)
    offsets_hz = seen.freqs_hz[:, None] - seen.freqs_hz.mean()
    delays_s, phases = rng.uniform(300e-9, 1500e-9, 19), rng.uniform(0, 7, 19)
    amplitudes = 0.01 * np.exp(1j * phases) * (np.arange(19) % 3 > 0)
    gains = np.log(1 + amplitudes * np.exp(2j * np.pi * offsets_hz * delays_s))
    gains += (
        kit.random_gains(HEX19, 0.2) + kit.random_gains(HEX19, 0.05, 1) * (offsets_hz / 1e7) ** 2
    )
    gains += 1j * (rng.uniform(0, 7, 19) + 2 * np.pi * offsets_hz * rng.normal(0, 1e-7, 19))
    corrected, found = wl.calibrate(kit.with_noise(kit.with_gains(seen, gains), 1e-3), GAINS)

    assert np.array_equal(np.count_nonzero(found.reflections, axis=1), amplitudes != 0)
    assert found.reflections[:, 0] == pytest.approx(amplitudes, abs=3e-4)
    assert found.reflection_delays_s[amplitudes != 0, 0] == pytest.approx(
        delays_s[amplitudes != 0], abs=1e-9
    )
    # What the degeneracies leave is smooth: no antenna has taken a share of the others' ripples.
    left = found.log_gains - gains
    rough = np.diff(left, 3, axis=0)
    assert kit.rms(rough) < 3e-4
    left_jy = kit.with_gains(seen, -left).data_jy
    assert kit.rms(corrected.data_jy - left_jy) < 2e-3 * kit.rms(left_jy)


def test_positions_come_from_the_spectra(observe, kit):
    moved_m = np.random.default_rng(1).uniform(-0.02, 0.02, (37, 3)) * [1, 1, 0]
    gains = kit.random_gains(HEX37)
    seen = kit.with_gains(observe(HEX37, channels=12, moved_m=moved_m), gains)
    found = solve(kit.with_noise(seen, 1e-4))
    misses_m = kit.seen_part(HEX37, (found.shifts - np.c_[moved_m, moved_m]).T[:2])
    assert kit.rms(misses_m) < 0.1 * kit.rms(moved_m[:, :2])
    assert np.median(found.gain_terms) == 1


def test_coupling_is_taken_out_though_lost_antennas_scatter(observe, kit):
    common = {"channels": 4, "autos": True, "faults": wl.Faults(antenna_loss=0.05)}
    ideal, seen = (
        observe(HEX37, **common),
        observe(HEX37, effects=wl.Effects(coupling=0.3), **common),
    )
    settings = wl.Calibration(solve="coupling")
    found = solve(kit.with_noise(seen, 1e-5), settings)
    assert np.abs(found.coupling) == pytest.approx(0.3, rel=0.003)
    before, after = (kit.rms(each.data_jy - ideal.data_jy) for each in (seen, found.apply(seen)))
    assert after < 0.01 * before
    with pytest.raises(wl.UncalibratableError, match="--autos"):
        solve(replace(seen, autos_jy=None), settings)


@pytest.mark.parametrize("fault", ["noisy", "dead", "scrambled"])
def test_a_broken_antenna_is_flagged_and_harms_no_other(observe, kit, fault):
    gains = kit.random_gains(HEX37)
    clean = kit.with_gains(observe(HEX37), gains)
    seen, its = kit.with_noise(clean, 1e-3), (clean.pairs == 5).any(axis=1)
    extra_jy = kit.with_noise(clean, 1e-3, seed=1).data_jy - clean.data_jy
    broken_jy = {
        "noisy": clean.data_jy + 10 * extra_jy,
        "dead": extra_jy,
        "scrambled": clean.data_jy * np.exp(1j * np.angle(extra_jy)),
    }[fault]
    seen = replace(seen, data_jy=np.where(its, broken_jy, seen.data_jy))
    with pytest.warns(wl.WedgelessWarning, match="broken.* antennas 5"):
        corrected, found = wl.calibrate(seen, GAINS)
    assert found.summary()["broken"] == [5] and found.chi2[5] > 10
    assert found.chi2[found.working] == pytest.approx(1, abs=0.35)
    assert (
        np.array_equal(corrected.samples[0, 0] == 0, its) and not corrected.data_jy[..., its].any()
    )
    misses = kit.gain_misses(HEX37, found.log_gains, gains, found.working)
    assert kit.rms(misses / found.gain_errors[..., found.working]) < 1.4


def test_flags_and_several_times(observe, kit):
    gains = kit.random_gains(HEX19)
    seen = kit.with_noise(kit.with_gains(observe(HEX19, integrations=2), gains), 1e-3)
    samples = 1.0 * (np.random.default_rng(0).random(seen.data_jy.shape) > 0.1)
    samples[:, 2] = 0
    found = solve(replace(seen, data_jy=seen.data_jy * samples, samples=samples), GAINS)
    assert kit.rms(kit.gain_misses(HEX19, found.log_gains, gains) / found.gain_errors) < 1.5
    assert np.isnan(found.noise_jy).tolist() == [False, False, True, False, False, False]


def test_what_cannot_be_calibrated_says_why(observe, sky):
    seen = observe(HEX19)
    with pytest.raises(wl.WedgelessError, match="--redundant all"):
        solve(wl.simulate(HEX19, sky, wl.Observation(channels=2)))
    every_pair = wl.Observation(channels=2, redundant="all", shortest_m=0)
    with pytest.raises(wl.UncalibratableError, match="no two of its"):
        solve(wl.simulate(wl.Layout([[0, 0], [11, 3], [37, 5], [2, 61.3]]), sky, every_pair))
    corners = wl.Layout([[0, 0], [20, 0], [0, 30], [20, 30]])
    with pytest.raises(wl.UncalibratableError, match="more redundancy"):
        solve(wl.simulate(corners, sky, every_pair), GAINS)
    with pytest.raises(wl.UncalibratableError, match="3 channels"):
        solve(observe(HEX19, channels=2), wl.Calibration(solve="gains,positions"))
    shuffled = replace(seen, data_jy=np.random.default_rng(0).permutation(seen.data_jy, axis=2))
    with pytest.raises(wl.UncalibratableError, match=r"converge|disagree"):
        solve(shuffled, GAINS)
    with pytest.raises(wl.WedgelessError, match="other antennas or channels"):
        solve(seen, GAINS).apply(observe(HEX19, channels=2))
    with pytest.raises(wl.WedgelessError, match="Did you mean 'gains'"):
        wl.Calibration(solve="gain")


def test_coupling_shows_the_phase_tilt_that_redundancy_cannot(observe, kit):
    common, tilts = {"channels": 4, "autos": True}, np.array([3e-4, -2e-4])
    phases = 1j * HEX37.positions_m[:, :2] @ tilts
    ideal = kit.with_gains(observe(HEX37, **common), phases)
    seen = kit.with_gains(observe(HEX37, effects=wl.Effects(coupling=0.3), **common), phases)
    found = solve(kit.with_noise(seen, 1e-6), wl.Calibration(solve="gains,coupling"))
    assert found.skew[:, :2].mean(axis=0) == pytest.approx(-tilts, rel=0.02)
    before, after, unskewed = (
        kit.rms(each.data_jy - ideal.data_jy)
        for each in (seen, found.apply(seen), replace(found, skew=0 * found.skew).apply(seen))
    )
    assert after < 3e-4 * before < unskewed / 10


def test_coupling_shows_the_stretch_that_redundancy_cannot(observe, kit):
    stretched = replace(HEX37, positions_m=HEX37.positions_m * [1 + 1e-4, 1, 1])
    seen = observe(stretched, channels=4, autos=True, effects=wl.Effects(coupling=0.3))
    baselines_m = vectors_m(HEX37.positions_m, seen.pairs)
    seen = replace(seen, design=HEX37, surveyed_m=HEX37.positions_m, baselines_m=baselines_m)
    found = solve(kit.with_noise(seen, 1e-6), wl.Calibration(solve="positions,coupling"))
    # An even stretch mostly turns the coefficient's phase, so only the shears are told apart.
    east, cross, north = found.skew[0, 2:]
    assert [east - north, cross] == pytest.approx([1e-4, 0], abs=3e-6)


@pytest.mark.full
def test_reflections_are_found_as_well_as_the_noise_allows(observe, kit):
    layout, rng, missed = wl.hexagonal_layout(91), np.random.default_rng(5), []
    delays_s, phases = rng.uniform(200e-9, 500e-9, 91), rng.random(91)
    for survey_error_m, unknowns in (0, "gains"), (0.02, "gains,positions"):
        seen = observe(layout, channels=32, faults=wl.Faults(survey_error_m=survey_error_m))
        gains = np.log(1 + 1e-3 * np.exp(2j * np.pi * (seen.freqs_hz[:, None] * delays_s + phases)))
        noisy = kit.with_noise(kit.with_gains(seen, gains), 1e-4)
        misses = solve(noisy, wl.Calibration(solve=unknowns)).log_gains - gains
        missed.append(kit.rms(misses - misses.mean(axis=0)))
    # Three numbers for each antenna, from 90 pairs in 32 channels.
    assert missed[0] < 1e-4 * np.sqrt(3 / (90 * 32))
    assert missed[1] < 1.3 * missed[0]


def test_displacements_under_a_bright_horizon_are_fitted_and_unmixed_by_the_coupling(kit):
    rng, faults = np.random.default_rng(3), wl.Faults(survey_error_m=0.02)
    ra_deg, dec_deg = rng.uniform(0, 360, 600), np.degrees(np.arcsin(rng.uniform(-1, 1, 600)))
    far = np.hypot((ra_deg - 75) * 0.86, dec_deg + 31) > 40
    sky = wl.point_sources(ra_deg, dec_deg, np.where(far, 10, 1))
    every_pair = wl.Observation(
        redundant="all", shortest_m=0, longest_m=500, channels=8, channel_width_hz=2e6, autos=True
    )
    effects = wl.Effects(coupling=0.3)
    seen = wl.simulate(HEX37, sky, every_pair, faults=faults, effects=effects, seed=1)
    noisy = kit.with_noise(seen, 5e-5)
    found = solve(noisy, wl.Calibration(solve="gains,positions,coupling"))
    moved_m = kit.seen_part(HEX37, (build_array(HEX37, faults, 1).true_m - HEX37.positions_m).T)
    assert kit.rms(found.shifts.T[:2] - moved_m[:2]) < 0.03 * kit.rms(moved_m[:2])
    assert np.median(found.noise_jy) < 1.3 * kit.rms(noisy.data_jy - seen.data_jy)


@pytest.mark.filterwarnings("ignore::wedgeless.corrections.calibration.options.MisfitWarning")
def test_stored_solutions_equalise_the_beams_as_well_as_the_fit_did(observe, kit):
    raw = observe(HEX37, channels=8, channel_width_hz=2e6, effects=wl.Effects(beam_error=0.01))
    noisy = kit.with_noise(raw, 1e-4)
    corrected, found = wl.calibrate(noisy, wl.Calibration(solve="gains,beams"))
    group = np.unique(raw.design_m.round(3), axis=0, return_inverse=True)[1]
    copy = np.unique(group, return_index=True)[1][group]
    before, fitted, applied = (
        kit.rms(each.data_jy - each.data_jy[..., copy])
        for each in (raw, corrected, found.apply(noisy))
    )
    assert applied < 1.3 * fitted < 0.1 * before
