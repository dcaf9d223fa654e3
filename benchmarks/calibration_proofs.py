"""The calibration on data that other codes made or a telescope measured, and beside its peers.

`python -m benchmarks.calibration_proofs [NAME...]` updates results/calibration-proofs.json. The
arrays are small, so that all of it takes minutes. Sizes are rms amplitudes unless they say power.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import wedgeless as wl
from benchmarks.timing import sky_names
from wedgeless.corrections.calibration.files import read_products
from wedgeless.corrections.calibration.pairs import Pairs, inverse
from wedgeless.instrument.beams import solid_angles_sr
from wedgeless.site import offline
from wedgeless.skies.spectra import TabulatedSpectra
from wedgeless.support.errors import collected_warnings
from wedgeless.support.storage import write_json

RESULTS = Path(__file__).parents[1] / "results" / "calibration-proofs.json"
GAINS = wl.Calibration(solve="gains")
DENSE = wl.Observation(
    redundant="all", shortest_m=0, longest_m=30, channels=12, channel_width_hz=1.6e6
)
SPARSE = wl.Observation(redundant="all", shortest_m=0, longest_m=500, tolerance=1e-8)
HERA_FILES = (
    "zen.2458098.43124.downsample.uvh5",
    "zen.2458043.40141.xx.HH.XRAA.uncalibrated.uvh5",
    "zen.2458045.41632.xx.HH.XRAA.uvh5",
    "zen.2459122.30030.sum.bda.downsampled.uvh5",
)


def _rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _small_rules():
    return wl.rules_layout(u_min=3, u_max=14, diameter_m=5)


def _sources():
    """All over the sky, so that some lie in the beam's nulls and at the horizon."""
    rng = np.random.default_rng(3)
    ra_deg, dec_deg = rng.uniform(0, 360, 1000), np.degrees(np.arcsin(rng.uniform(-1, 1, 1000)))
    indices = rng.normal(-0.8, 0.2, 1000)
    return wl.point_sources(ra_deg, dec_deg, rng.pareto(2, 1000) + 1, spectral_index=indices)


def _observed(seen, log_gains=0.0, noise=0.0, seed=0):
    """With `noise`, as a fraction of the visibilities, and then gains (channel, antenna)."""
    gains = np.exp(log_gains) * np.ones((len(seen.freqs_hz), len(seen.design)))
    draws = np.random.default_rng(seed).standard_normal((*seen.data_jy.shape, 2)) @ [1, 1j]
    data_jy = seen.data_jy + noise * _rms(seen.data_jy) / np.sqrt(2) * draws
    return replace(
        seen,
        data_jy=data_jy * gains[:, seen.pairs[:, 0]] * gains[:, seen.pairs[:, 1]].conj(),
        autos_jy=None if seen.autos_jy is None else seen.autos_jy * np.abs(gains) ** 2,
    )


def _gains(layout, size=0.02):
    return np.random.default_rng(0).normal(0, size, (len(layout), 2)) @ [1, 1j]


def _cables(seen, rng, longest_s):
    count = len(seen.design)
    turns = np.outer(seen.freqs_hz, rng.uniform(-longest_s, longest_s, count)) + rng.random(count)
    return 2j * np.pi * turns


def _calibrated(seen, settings=None):
    """The corrected data, the solutions, and what every case records."""
    with collected_warnings() as messages:
        corrected, found = wl.calibrate(seen, settings)
    summary = found.summary()
    record = {key: summary[key] for key in ("antennas", "compared_with", "passes")}
    record["residuals_over_noise"] = np.sqrt(summary["chi2_over_noise"] or np.nan)
    return corrected, found, record | {"warnings": list(messages)}


def _scatter(seen, axis=None):
    """How far redundant baselines are from their mean, over the visibilities."""
    pairs = Pairs.of(seen, np.ones(len(seen.design), dtype=bool))
    pairs = pairs.select(pairs.copies[pairs.group] > 1)
    values, live = pairs.values(seen.data_jy), pairs.samples(seen) > 0
    means = pairs.by_group(values * live) * inverse(pairs.by_group(1.0 * live))
    left = (values - means[..., pairs.group]) * live
    return np.sqrt(np.sum(abs(left) ** 2, axis) / np.sum(abs(values * live) ** 2, axis))


def _by_matvis(seen, sky, beams, moved_m=0.0):
    """`seen`, with the x feeds' data of matvis. There is one beam, or one for each antenna."""
    import matvis
    from astropy.coordinates import EarthLocation
    from astropy.time import Time

    site, positions_m = seen.site, seen.design.positions_m + moved_m
    with offline():
        data_jy = matvis.simulate_vis(
            dict(enumerate(positions_m)),
            sky.flux_jy(seen.freqs_hz).T,
            sky.ra_rad,
            sky.dec_rad,
            seen.freqs_hz,
            Time(seen.times_jd, format="jd"),
            beams,
            EarthLocation(lat=site.latitude_deg, lon=site.longitude_deg, height=site.height_m),
            polarized=True,  # Without, it drops the sidelobes' signs.
            precision=2,
        )
    matrix_jy = data_jy[..., 0, 0].swapaxes(0, 1).reshape(1, -1, *[len(positions_m)] * 2)
    return replace(seen, data_jy=matrix_jy[..., *seen.pairs.T], provenance={})


def _untilted(layout, values, weights):
    plane = np.c_[np.ones(len(layout)), layout.positions_m[:, :2]] * weights[:, None]
    return values * weights[:, None] - plane @ np.linalg.lstsq(plane, values * weights[:, None])[0]


def _airy_dishes(layout, mean_width):
    from pyuvdata import AiryBeam

    rng, sky = np.random.default_rng(1), _sources()
    widths = rng.normal(mean_width, 0.01, len(layout))
    moved_m = rng.uniform(-0.02, 0.02, (len(layout), 3)) * [1, 1, 0]
    like, gains = wl.simulate(layout, sky, DENSE), _gains(layout)
    dishes = [AiryBeam(diameter=layout.diameter_m / (1 + width)) for width in widths]
    unequal = _by_matvis(like, sky, dishes, moved_m)
    _, found, record = _calibrated(_observed(unequal, gains, 1e-3))

    # The few pairs of an antenna at the rim say little of it, and count for little in a spectrum.
    counts = np.bincount(like.pairs.ravel(), minlength=len(layout))
    roots, mean = np.sqrt(counts / counts.mean()), np.average(widths, weights=counts)
    equal = _by_matvis(like, sky, [AiryBeam(diameter=layout.diameter_m / (1 + mean))], moved_m)
    equal, raw = _observed(equal, gains - found.log_gains), _observed(unequal, gains)
    before, after = _observed(raw, -found.log_gains), found.apply(raw)
    misses = found.shifts[:, 3] + found.more["mean_beam"][0] - widths
    misses_m = _untilted(layout, (found.shifts[:, :3] - moved_m)[:, :2], roots)
    return record | {
        "true_mean_width": mean,
        "mean_width": found.more["mean_beam"][0],
        "width_miss": _rms(misses * roots),
        "position_miss_m": _rms(misses_m),
        "position_error_m": _rms(found.shift_errors[:, :2] * roots[:, None]),
        "beams_effect_left": _rms(after.data_jy - equal.data_jy)
        / _rms(before.data_jy - equal.data_jy),
    }


def matvis_rules():
    """Widths 1%, positions 2 cm, gains 2% and noise 0.1%, with the default settings."""
    return _airy_dishes(_small_rules(), 0)


def matvis_random():
    """The same with no redundancy."""
    return _airy_dishes(wl.random_layout(_small_rules()), 0)


def wrong_nominal_beam():
    """As on RULES, with a nominal beam that is 3% too wide."""
    return _airy_dishes(_small_rules(), 1 / 1.03 - 1)


def _perturbed(layout, observation, ref_freq_hz):
    from hera_sim.beams import PerturbedPolyBeam, PolyBeam

    rng, sky, rows = np.random.default_rng(1), _sources(), {}
    nominal = PolyBeam.like_fagnoni19(ref_freq=ref_freq_hz)
    like = wl.simulate(layout, sky, replace(observation, beam=nominal))
    for name, sidelobes in ("stretched", 0), ("stretched, and sidelobes 5%", 0.05):
        beams = [
            PerturbedPolyBeam.like_fagnoni19(
                ref_freq=ref_freq_hz,
                xstretch=rng.normal(1, 0.01),
                ystretch=rng.normal(1, 0.01),
                rotation=rng.uniform(0, 180),
                perturb_coeffs=rng.normal(size=8),
                perturb_scale=sidelobes,
                mainlobe_width=0.3 * (ref_freq_hz / 1e8) ** 0.6975,
            )
            for _ in range(len(layout))
        ]
        unequal, gains = _by_matvis(like, sky, beams), _gains(layout)
        settings = wl.Calibration(solve="gains,beams")
        corrected, found, record = _calibrated(_observed(unequal, gains, 3e-4), settings)
        rows[name] = record | {
            "scatter_before": _scatter(unequal),
            "scatter_after": _scatter(corrected),
            "scatter_after_apply": _scatter(found.apply(_observed(unequal, gains))),
        }
    return rows


def perturbed_beams_rules():
    """hera_sim's model of HERA's beam, widened to suit dishes of 5 m. Noise 0.03%."""
    return _perturbed(_small_rules(), DENSE, 4e8)


def perturbed_beams_hexagon():
    """The same model at HERA's own width and spacing."""
    layout = wl.hexagonal_layout(61, diameter_m=14.6)
    return _perturbed(layout, replace(DENSE, longest_m=500), 1e8)


def hera_sim_coupling():
    """Its MutualCoupling, with a coefficient that has a delay. 5% lost, gains 2%, noise 0.01%."""
    from hera_sim.beams import PolyBeam
    from hera_sim.sigchain import MutualCoupling

    layout, beam = wl.hexagonal_layout(37, diameter_m=14.6), PolyBeam.like_fagnoni19()
    ideal = wl.simulate(layout, _sources(), replace(DENSE, longest_m=500, autos=True, beam=beam))
    count, freqs_hz = len(layout), ideal.freqs_hz
    first, second = np.r_[ideal.pairs, np.tile(np.arange(count), (2, 1)).T].T
    values_jy = np.c_[ideal.data_jy[0], ideal.autos_jy[0]].T[..., None]
    values_jy = values_jy + MutualCoupling(
        uvbeam=beam,
        omega_p=np.array([solid_angles_sr(ideal.beam, each)[0] for each in freqs_hz]),
        reflection=0.3 * np.exp(2j * np.pi * freqs_hz * 15e-9),
        ant_1_array=first,
        ant_2_array=second,
        pol_array=np.array([-5]),
        array_layout=dict(enumerate(layout.positions_m)),
        use_numba=False,
    )(freqs_hz / 1e9, values_jy)
    values_jy, working = values_jy.T, ~np.isin(np.arange(count), [5, 22])
    coupled = replace(ideal, data_jy=values_jy[..., :-count], autos_jy=values_jy[..., -count:].real)
    kept, gains = working[ideal.pairs].all(axis=1), _gains(layout)
    ideal, coupled = ideal.select(kept), coupled.select(kept)
    settings = wl.Calibration(solve="gains,coupling")
    _, found, record = _calibrated(_observed(coupled, gains, 1e-4), settings)
    ideal_after = _observed(ideal, gains - found.log_gains)
    before = _rms(coupled.data_jy - ideal.data_jy)
    after = _rms(found.apply(_observed(coupled, gains)).data_jy - ideal_after.data_jy)
    return record | {
        "coupling_size": before / _rms(ideal.data_jy),
        "left": after / before,
        "largest_coefficient": abs(found.coupling).max(),
    }


def _command(*words):
    subprocess.run([sys.executable, "-m", "wedgeless", *map(str, words)], check=True)


def _white_sky(freqs_hz):
    """Sources near the beam whose fluxes are independent from channel to channel."""
    rng = np.random.default_rng(5)
    ra_rad, dec_rad = np.radians(rng.uniform(-25, 25, (2, 4000)) + np.c_[[75.22, -30.72]])
    spectra = TabulatedSpectra("white", freqs_hz, rng.standard_normal((len(freqs_hz), 4000)))
    return wl.Sky("white", ra_rad, dec_rad, spectra, synthetic=True)


def white_sky_from_files():
    """A millionth of both skies' power, through widths 1%, pointing 0.1 degree and gains 2%.

    The commands are given one file. Their spectrum is set against that of the white sky alone
    through equal beams, with the same noise, which has a tenth of its power.
    """
    layout = wl.rules_layout(u_max=40)
    observation = replace(SPARSE, channels=24, channel_width_hz=8e5, longest_m=100)
    effects = wl.Effects(gain_error=0.02, beam_error=0.01, pointing_error_deg=0.1)
    white = _white_sky(observation.freqs_hz)
    alone = wl.simulate(layout, white, observation)
    bright, faint = (
        wl.simulate(layout, sky, observation, effects=effects, seed=1)
        for sky in (sky_names(), white)
    )
    scale = 1e-3 * np.median(abs(bright.data_jy)) / np.median(abs(alone.data_jy))
    noise_jy = _observed(alone, noise=0.3).data_jy - alone.data_jy
    files = {
        "raw": replace(bright, data_jy=bright.data_jy + scale * (faint.data_jy + noise_jy)),
        "alone": replace(alone, data_jy=scale * (alone.data_jy + noise_jy)),
    }
    with tempfile.TemporaryDirectory() as temporary:
        folder, spectra = Path(temporary), {}
        for name, seen in files.items():
            wl.write_visibilities(seen, folder / f"{name}.uvh5")
        _command("calibrate", folder / "raw.uvh5", "-o", folder / "calibrated.uvh5")
        for name in ("raw", "calibrated", "alone"):
            flags = "--estimator", "filtered", "--smooth-modes", 4, "--max-baseline", 80
            _command("pspec", folder / f"{name}.uvh5", *flags, "-o", folder / f"{name}.h5")
            spectra[name] = wl.read_spectrum(folder / f"{name}.h5")
        summary = json.loads((folder / "calibrated.calibration.json").read_text())["xx"]
    true = spectra.pop("alone")
    inside = (true.k_par < true.horizon_k_par[:, None]) & (true.weights > 0)
    record = {"antennas": len(layout), "residuals_over_noise": summary["chi2_over_noise"] ** 0.5}
    for name, spectrum in spectra.items():
        for region, bins in ("inside", inside), ("outside", ~inside & (true.weights > 0)):
            sums = [np.sum((true.weights * each.power)[bins]) for each in (spectrum, true)]
            record[f"{name}_power_over_true_{region}_the_wedge"] = sums[0] / sums[1]
    return record


def _container(seen):
    from hera_cal.datacontainer import DataContainer

    keys = [(*pair, "ee") for pair in seen.pairs.tolist()]
    data = DataContainer({key: seen.data_jy[:1, :, row] for row, key in enumerate(keys)})
    data.freqs = seen.freqs_hz
    return data


def _redcal(seen):
    """firstcal, logcal and omnical on the first snapshot, with the degeneracies of firstcal."""
    from hera_cal import redcal

    data, positions = _container(seen), dict(enumerate(seen.design.positions_m))
    reds = redcal.filter_reds(redcal.get_reds(positions, pols=["ee"]), bls=list(data))
    solver = redcal.RedundantCalibrator(reds)
    first = solver.firstcal(data, seen.freqs_hz)[1]
    found = solver.logcal(data, sol0=first)[1]
    found = solver.omnical(data, found, conv_crit=1e-7, maxiter=500, gain=0.4)[1]
    return found, first


def _log_gains(gains, seen):
    ones = np.ones((1, len(seen.freqs_hz)))
    return np.log([gains.get((each, "Jee"), ones)[0] for each in range(len(seen.design))]).T


def _nucal(seen, found):
    """ln g of the degeneracies, which is all that nucal solves."""
    from hera_cal import nucal
    from hera_cal.datacontainer import DataContainer

    radial = nucal.RadialRedundancy(dict(enumerate(seen.design.positions_m)), pols=["ee"])
    radial.filter_radial_groups(min_nbls=4)
    data = DataContainer({key: found.vis[key] for group in radial for key in group})
    copies = {key: len(group) for group in found.reds for key in group}
    weights = {
        key: np.full(data[key].shape, copies.get(key) or copies[key[1::-1] + key[2:]], float)
        for key in data
    }
    data.freqs = seen.freqs_hz
    gains = nucal.SpectrallyRedundantCalibrator(radial).post_redcal_nucal(
        data,
        DataContainer(weights),
        cal_flags={key: np.zeros(each.shape, bool) for key, each in found.gains.items()},
        spatial_estimate_only=False,
        estimate_degeneracies=False,
        major_cycle_maxiter=300,
        minor_cycle_maxiter=0,
        alpha=1e-12,
    )[0]
    return _log_gains(gains, seen)


def beside_nucal():
    """The pairs' gain errors that a cubic in frequency leaves, on a hexagon with noise of 0.1%."""
    layout, rng, rows = wl.hexagonal_layout(61), np.random.default_rng(0), {}
    # nucal needs baselines of one direction to overlap in wavelengths, and so an octave.
    octave = replace(SPARSE, start_freq_hz=1e8, channels=100, channel_width_hz=1e6)
    ideal = wl.simulate(layout, _sources(), octave)
    freqs_hz, (first, second) = ideal.freqs_hz, ideal.pairs.T
    cubic = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(freqs_hz)), 3)
    own = np.outer(freqs_hz, rng.uniform(150e-9, 450e-9, len(layout))) + rng.random(len(layout))
    for name, turns in ("own reflections", own), ("one shared reflection", own[:, :1]):
        true = _gains(layout) + np.log(1 + 0.01 * np.exp(2j * np.pi * turns))
        seen = _observed(ideal, true, 1e-3)
        found, start = _redcal(seen)
        found.remove_degen(degen_sol=start)
        theirs = _log_gains(found.gains, seen)
        solved = {"none": 0, "redcal": theirs, "redcal and nucal": theirs + _nucal(seen, found)}
        solved["wedgeless"], rows[name] = wl.calibrate(seen, GAINS)[1].log_gains, {}
        for solver, log_gains in solved.items():
            misses = np.exp(log_gains - true)
            misses = misses[:, first] * misses[:, second].conj()
            misses = np.log(misses / misses.mean(axis=0))
            rows[name][solver] = _rms(misses - cubic @ np.linalg.lstsq(cubic, misses)[0])
    return rows


def flagged_gaps(draws=100):
    """A gap of 8 to 16 of 48 channels, any phases, delays to 20, 200 or 2,000 ns, and noise 1%."""
    layout, scatters, warned = wl.hexagonal_layout(19), [], 0
    observation = replace(SPARSE, channels=48, channel_width_hz=2e5)
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        sky = wl.point_sources(*rng.normal([75.22, -30.72], 4, (60, 2)).T, rng.exponential(1, 60))
        seen = wl.simulate(layout, sky, observation)
        raw = _observed(seen, _cables(seen, rng, 20e-9 * 10 ** (seed % 3)), 0.01, seed)
        samples, start = np.ones(raw.data_jy.shape), rng.integers(4, 28)
        samples[:, start : start + rng.integers(8, 17)] = 0
        corrected, _, record = _calibrated(
            replace(raw, data_jy=raw.data_jy * samples, samples=samples), GAINS
        )
        perfect = replace(_observed(seen, 0, 0.01, seed), samples=samples)
        scatters.append(_scatter(corrected) / _scatter(perfect))
        warned += bool(record["warnings"])
    return {
        "draws": draws,
        "warned": warned,
        "scatter_over_that_of_true_gains": {"median": np.median(scatters), "most": max(scatters)},
    }


def diffuse_sky_alone():
    """Gains 2% and noise 0.1%, with the default settings. Nothing else should be found."""
    sky, rows = wl.load_sky(sky_names()[1]), {}
    for name, layout, observation in (
        ("hexagon of 19", wl.hexagonal_layout(19), replace(SPARSE, channels=24)),
        ("hexagon of 37", wl.hexagonal_layout(37), replace(SPARSE, channels=24)),
        ("RULES", _small_rules(), replace(DENSE, channels=24, channel_width_hz=8e5)),
    ):
        seen = wl.simulate(layout, sky, replace(observation, tolerance=1e-8))
        _, found, record = _calibrated(_observed(seen, _gains(layout), 1e-3))
        rows[name] = record | {
            "sky": sky.label,
            "reflections": np.count_nonzero(found.reflections),
            "gain_terms": found.gain_terms.max(),
            "positions_m": _rms(found.shifts[:, :2]),
            "heights_m": _rms(found.shifts[:, 2]),
            "widths": _rms(found.shifts[:, 3]),
        }
    return rows


def hera_files():
    """The first snapshot of raw files in hera_cal, with the default settings. Median channel."""
    from hera_cal.data import DATA_PATH

    rows = {}
    for name in HERA_FILES:
        seen = next(iter(read_products(Path(DATA_PATH, name), wl.Reading()).values()))
        at = [np.count_nonzero(seen.samples, axis=(1, 2)).argmax()]
        seen = replace(seen, autos_jy=None, times_jd=seen.times_jd[at])
        seen = replace(seen, data_jy=seen.data_jy[at], samples=seen.samples[at])
        corrected, found, record = _calibrated(seen)
        seen = seen.select(found.working[seen.pairs].all(axis=1) & seen.samples.any(axis=(0, 1)))
        # redcal takes the array to be flat, so its gains hold the phase of each antenna's height.
        heights = 2j * np.pi * np.outer(seen.freqs_hz / 299792458, seen.surveyed_m[:, 2])
        theirs = _scatter(_observed(seen, -_log_gains(_redcal(seen)[0].gains, seen)), (0, 2))
        ours = _scatter(_observed(corrected, heights), (0, 2))
        free = wl.calibrate(seen, replace(GAINS, gain_model="free"))[0]
        rows[name] = record | {
            "gain_model": found.calibration.gain_model,
            "redcal_scatter": np.nanmedian(theirs),
            "scatter_over_redcals": np.nanmedian(ours / theirs),
            "with_free_gains": np.nanmedian(_scatter(_observed(free, heights), (0, 2)) / theirs),
        }
    return rows


def mwa_hexagons():
    """The MWA's two hexagons as surveyed, simulated with any phases, delays to 200 ns, noise 1%."""
    from pyuvdata import Telescope

    with offline():
        telescope = Telescope.from_known_telescopes("mwa")
    surveyed_m = telescope.get_enu_antpos()[np.char.startswith(telescope.antenna_names, "Hex")]
    layout = wl.Layout(surveyed_m - surveyed_m.mean(axis=0), diameter_m=4.4)
    observation = replace(SPARSE, channels=24, redundancy_tolerance_m=0.5, beam="gaussian")
    seen = wl.simulate(layout, _sources(), observation)
    raw = _observed(seen, _cables(seen, np.random.default_rng(0), 2e-7), 0.01)
    corrected, _, record = _calibrated(raw, GAINS)
    heights = 2j * np.pi * np.outer(seen.freqs_hz / 299792458, seen.surveyed_m[:, 2])
    true = _scatter(_observed(seen, heights, 0.01))
    return record | {"scatter": _scatter(_observed(corrected, heights)), "with_true_gains": true}


CASES = {
    case.__name__: case
    for case in (
        *(matvis_rules, matvis_random, wrong_nominal_beam),
        *(perturbed_beams_rules, perturbed_beams_hexagon, hera_sim_coupling),
        *(white_sky_from_files, beside_nucal, flagged_gaps, diffuse_sky_alone),
        *(hera_files, mwa_hexagons),
    )
}


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. Choose from: {', '.join(CASES)}")
    warnings.simplefilter("ignore")
    for name in names or CASES:
        start, found = time.process_time(), CASES[name]()
        print(f"{name} ({time.process_time() - start:.0f} s): {found}", flush=True)
        kept = json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.exists() else {}
        write_json(RESULTS, kept | {name: {"case": CASES[name].__doc__.splitlines()[0]} | found})


if __name__ == "__main__":
    main(sys.argv[1:])
