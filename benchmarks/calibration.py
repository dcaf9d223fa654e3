"""Calibrated forecasts on both skies, and the calibration's speed beside redcal.

`python -m benchmarks.calibration ARRAY FAULTS [SEED...] [--fields N]` adds those draws to
results/calibration/ARRAY-FAULTS.json. Two or more draws also give the net significance, so each
is kept in --draws between runs.
"""

import argparse
import json
import resource
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import wedgeless as wl
from benchmarks.timing import sky_names
from wedgeless.corrections.calibration.solve import solve
from wedgeless.forecasts.net import CROSSED, Draw, judge, read_draw
from wedgeless.support.errors import collected_warnings
from wedgeless.support.storage import write_json

RESULTS = Path(__file__).parents[1] / "results" / "calibration"
NOISE = wl.Noise(observing_time_s=100 * 3600.0)
SEED, NOISE_SEED, FIELDS = 1, 2, 3
ARRAYS = {
    "rules": wl.rules_layout,
    "random": lambda: wl.random_layout(wl.rules_layout()),
    "rules350": lambda: wl.rules_layout(u_max=25),
    "rules600": lambda: wl.rules_layout(u_max=54),
    "random350": lambda: wl.random_layout(wl.rules_layout(u_max=25)),
    "random600": lambda: wl.random_layout(wl.rules_layout(u_max=54)),
    "rules45": lambda: wl.rules_layout(u_max=45),
    "dense350": lambda: wl.read_layout(RESULTS.parent / "layouts/dense-350.csv"),
    **{f"hex{n}": lambda n=n: wl.hexagonal_layout(n) for n in (127, 217, 350, 600, 973)},
    **{
        f"optimised{n}": lambda n=n: wl.read_layout(RESULTS.parent / f"layouts/optimised-{n}.csv")
        for n in (350, 600, 973)
    },
}
_PLACED = {"gain_error": 0.02, "survey_error_m": 0.02}
_BEAMS = {"beam_error": 0.01, "pointing_error_deg": 0.1}
_WIRING = {"antenna_loss": 0.05, "reflection": 1e-3, "coupling": 0.3}
_DISHES = {"gain_error": 0.02, "surface_error_m": 3e-3, "pointing_error_deg": 2 / 60}
FAULTS = {
    "perfect": {},
    "positions": _PLACED,
    "beams": _PLACED | _BEAMS,
    "wiring": _PLACED | _WIRING,
    "built": _PLACED | _BEAMS | _WIRING,
    "dishes": _DISHES | {"feed_error_m": 3e-3},
    "real": _PLACED | _WIRING | _DISHES | {"feed_error_m": 3e-3},
    "hera-feeds": _DISHES | {"feed_error_m": 0.02},
    "spread": _PLACED | _WIRING | {"coupling_spread": 0.1, "receiver_temperature_k": 100.0},
    "fornax-perfect": {"zenith_ra_deg": 49.0},
    "fornax": _PLACED | {"zenith_ra_deg": 49.0},
}


def _settings(kind, given, **more):
    return kind(**{k: v for k, v in given.items() if k in kind.__dataclass_fields__}, **more)


def forecast(array, faults, seed, fields):
    given = FAULTS[faults]
    flawed = bool(set(given) - {"zenith_ra_deg"})
    return wl.forecast(
        ARRAYS[array](),
        sky_names(),
        observation=_settings(wl.Observation, given, tolerance=1e-8),
        faults=_settings(wl.Faults, given),
        effects=_settings(wl.Effects, given),
        calibrate=flawed,
        repair=flawed and array.startswith("rules"),
        estimators="filtered",
        seed=seed,
        fields=fields,
        draws=1,
    )


def _in_first_field(draw):
    """As if that field stood for the whole survey."""

    def cut(bins):
        removed = bins.removed[:1] if bins.removed.ndim else bins.removed
        return replace(bins, bias=bins.bias[:1], removed=removed, modes=bins.modes * len(bins.bias))

    return Draw(draw.seed, {name: cut(bins) for name, bins in draw.bins.items()})


def _claims(draws):
    """With each pair's own power left out where that is better, and with it kept everywhere."""
    if len(draws) < 2 and not any(draw.seed is None for draw in draws):
        return None
    kept = [Draw(d.seed, {n: b for n, b in d.bins.items() if CROSSED not in n}) for d in draws]
    net = judge(draws)
    return {
        "seeds": [draw.seed for draw in draws],
        "net_significance": net.significance,
        "null_significance": net.null,
        "net_of_each": [each.significance for each in net.each],
        "bias_of_each": [each.bias for each in net.each],
        "net_with_own_power": judge(kept).significance,
    }


def summarise(path, folder):
    """Add what a file's draws claim together, in the first field and over the three."""
    record = json.loads(path.read_text())
    files = {seed: folder / f"{path.stem}-{seed}.npz" for seed in record["seeds"]}
    draws = {seed: read_draw(each) for seed, each in files.items() if each.exists()}
    whole = [draw for seed, draw in draws.items() if record["seeds"][seed]["fields"] == FIELDS]
    record["first_field"] = _claims([*map(_in_first_field, draws.values())])
    write_json(path, record | {"three_fields": _claims(whole)})


def measure(array, faults, seed, fields, folder):
    start, path = time.process_time(), RESULTS / f"{array}-{faults}.json"
    with collected_warnings() as messages:
        found = forecast(array, faults, seed, fields)
    found.draws[0].write(folder / f"{path.stem}-{seed}.npz")
    calibration = found.provenance["calibration"] or {}
    own = {
        "fields": fields,
        "significance": found.significance,
        "significance_below_horizon": found.best.significance_below_horizon,
        "in_each_field": [
            found.best.fields**0.5 * each.significance() for each in found.best.simulated
        ],
        "estimator": found.best.name,
        "cpu_seconds": time.process_time() - start,
        "process_peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "warnings": list(messages),
        "calibration": {
            k: v for k, v in calibration.items() if k not in wl.Calibration.__dataclass_fields__
        },
    }
    print(json.dumps(own), flush=True)
    seeds = json.loads(path.read_text())["seeds"] if path.exists() else {}
    record = {"array": array, "antennas": found.antennas, "faults": FAULTS[faults]}
    record |= {"skies": found.sky_labels, "synthetic": found.synthetic}
    write_json(path, record | {"seeds": dict(sorted((seeds | {str(seed): own}).items()))})
    summarise(path, folder)


def _redcal_seconds(seen):
    from hera_cal import redcal
    from hera_cal.datacontainer import DataContainer

    keys = [(*pair, "ee") for pair in seen.pairs.tolist()]
    data = DataContainer({key: seen.data_jy[..., row] for row, key in enumerate(keys)})
    groups = {}
    for key, baseline_m in zip(keys, seen.design_m.round(3).tolist(), strict=True):
        groups.setdefault(tuple(baseline_m), []).append(key)
    start = time.perf_counter()
    solver = redcal.RedundantCalibrator([group for group in groups.values() if len(group) > 1])
    # Its cheapest route: from unit gains straight to omnical, which is enough for errors of 2%.
    ones = np.ones(seen.data_jy.shape[:2], dtype=complex)
    first = redcal.RedSol(
        solver.reds, gains={(each, "Jee"): ones.copy() for each in np.unique(seen.pairs).tolist()}
    )
    first.update_vis_from_data(data)
    solver.omnical(data, first, conv_crit=1e-6, maxiter=50, gain=0.4, check_after=10, check_every=5)
    return time.perf_counter() - start


def speed(antennas=217):
    """`calibrate` on RULES with unequal beams; and free gains beside redcal, on a small array."""
    given = FAULTS["beams"]
    every_pair = wl.Observation(redundant="all", tolerance=1e-8)
    errors = {"faults": _settings(wl.Faults, given), "effects": _settings(wl.Effects, given)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seen = wl.simulate(wl.rules_layout(), sky_names(), every_pair, **errors, seed=SEED)
        noisy, start = wl.add_noise(seen, NOISE, seed=NOISE_SEED), time.perf_counter()
        wl.calibrate(noisy)
        row = {
            "stage": "calibrate: gains, positions and beams, RULES",
            "seconds": time.perf_counter() - start,
            "process_peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
            "target": "120 s, 4 GB",
        }
        return [row, beside_redcal(antennas)]


def beside_redcal(antennas):
    sky, every_pair = wl.load_sky(sky_names()[0]), wl.Observation(redundant="all", shortest_m=0)
    seen = wl.simulate(
        wl.hexagonal_layout(antennas), sky, every_pair, effects=wl.Effects(gain_error=0.02)
    )
    noisy, start = wl.add_noise(seen, NOISE), time.perf_counter()
    solve(noisy, wl.Calibration(solve="gains", gain_model="free"))
    return {
        "stage": f"calibrate: free gains, hexagon of {antennas}",
        "seconds": time.perf_counter() - start,
        "redcal_seconds": _redcal_seconds(noisy),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("array", choices=ARRAYS)
    parser.add_argument("faults", choices=FAULTS)
    parser.add_argument("seeds", nargs="*", type=int, default=[1, 2, 3])
    parser.add_argument("--fields", type=int, default=FIELDS)
    parser.add_argument(
        "--draws", type=Path, default=Path(tempfile.gettempdir(), "wedgeless-draws")
    )
    asked = parser.parse_args()
    for folder in asked.draws, RESULTS:
        folder.mkdir(exist_ok=True)
    for seed in asked.seeds:
        measure(asked.array, asked.faults, seed, asked.fields, asked.draws)


if __name__ == "__main__":
    main()
