"""From a layout and a sky to visibilities."""

from dataclasses import asdict, replace

import numpy as np

from wedgeless.arrays import Ints
from wedgeless.errors import warn
from wedgeless.layouts.faults import Faults, build_array
from wedgeless.layouts.layout import Layout
from wedgeless.observing.baselines import select_baselines, vectors_m
from wedgeless.observing.beams import load_beam
from wedgeless.observing.directions import snapshot_times_jd
from wedgeless.observing.engines import Job, sum_sky
from wedgeless.observing.observation import (
    Observation,
    commanded_set,
    default_redundancy_tolerance_m,
)
from wedgeless.observing.visibilities import Visibilities
from wedgeless.resources import require_memory, thread_count
from wedgeless.skies.sky import Sky
from wedgeless.units import SPEED_OF_LIGHT_M_S

# Measured: HEALPix pixels, as point sources, alias at about 125 wavelengths for nside 128.
_ALIAS_WAVELENGTHS_PER_NSIDE = 125 / 128


def _warn_if_coarse(sky: Sky, longest_wavelengths: float) -> None:
    if sky.nside is not None and longest_wavelengths > _ALIAS_WAVELENGTHS_PER_NSIDE * sky.nside:
        warn(
            f"The pixels of '{sky.name}' (nside {sky.nside}) alias beyond "
            f"{_ALIAS_WAVELENGTHS_PER_NSIDE * sky.nside:.0f} wavelengths and the longest baseline "
            f"is {longest_wavelengths:.0f}. Use a finer map or lower --max-baseline."
        )


def plan(
    layout: Layout, sky: Sky, observation: Observation, faults: Faults, seed: int
) -> tuple[Job, Visibilities]:
    """The engine's job, and the visibilities that it will fill: complete but for their data."""
    layout = observation.placed(layout)
    assert layout.site is not None and layout.diameter_m is not None
    beam = load_beam(observation.beam, layout.diameter_m)
    array = build_array(layout, faults, seed)
    range_m = observation.range_m(layout)
    tolerance_m = observation.redundancy_tolerance_m or default_redundancy_tolerance_m(
        observation.top_freq_hz
    )
    only = commanded_set(layout, observation.commanded_only)
    baselines = select_baselines(layout.positions_m, array.working, range_m, tolerance_m, only)
    mode = observation.redundant
    rows = np.arange(len(baselines.pairs)) if mode == "all" else baselines.first
    shape = (observation.integrations, observation.channels, len(rows))
    require_memory(
        16.0 * shape[0] * shape[1] * shape[2]
        + 200.0 * thread_count() * (len(sky) + len(baselines.pairs)),
        f"Simulating {shape[2]:,} baselines, {shape[1]:,} channels and {shape[0]:,} times",
        "Use fewer channels or integrations, or lower --max-baseline.",
    )
    pairs = baselines.pairs[rows]
    starts: Ints = np.arange(len(rows))
    if mode == "average":
        true_m = vectors_m(array.true_m, baselines.pairs)
        # Copies that are exactly alike need only be simulated once.
        if np.abs(true_m - true_m[rows][baselines.group]).max() > 1e-12:
            pairs, starts = baselines.pairs, rows
    longest_m = np.linalg.norm(vectors_m(layout.positions_m, pairs), axis=1).max()
    longest_wavelengths = longest_m * observation.top_freq_hz / SPEED_OF_LIGHT_M_S
    _warn_if_coarse(sky, longest_wavelengths)
    sky = sky.sampled_for(observation.channel_width_hz, longest_wavelengths)
    job = Job(
        array, pairs, starts, sky, beam, observation, snapshot_times_jd(observation, layout.site)
    )
    design_m = job.average(vectors_m(layout.positions_m, pairs).T).T
    ones = np.ones(len(rows), dtype=np.int64)
    return job, Visibilities(
        data_jy=np.broadcast_to(0j, shape),
        samples=np.broadcast_to(1.0 * (baselines.copies if mode == "average" else ones), shape),
        freqs_hz=observation.freqs_hz,
        channel_width_hz=observation.channel_width_hz,
        times_jd=job.times_jd,
        integration_s=observation.integration_s,
        design=layout,
        surveyed_m=array.surveyed_m,
        pairs=baselines.pairs[rows],
        baselines_m=job.average(vectors_m(array.surveyed_m, pairs).T).T,
        design_m=design_m,
        stands_for=baselines.copies if mode == "one" else ones,
        range_m=range_m,
        redundancy_tolerance_m=tolerance_m,
        beam=beam,
        sky_label=sky.label,
        synthetic=sky.synthetic,
        provenance={
            "observation": asdict(observation)
            | {
                "site": asdict(layout.site),
                "time_jd": float(np.mean(job.times_jd)),
                "diameter_m": layout.diameter_m,
                "shortest_m": range_m[0],
                "longest_m": range_m[1],
                "redundancy_tolerance_m": tolerance_m,
            },
            "beam": beam.key,
            "faults": asdict(faults),
            "seed": seed,
            "offline_antennas": np.array(layout.numbers)[~array.working].tolist(),
            "layout": {"label": layout.label, "checksum": layout.checksum()},
            "sky": {"name": sky.name, "synthetic": sky.synthetic} | sky.provenance,
        },
    )


def simulate(
    layout: Layout,
    sky: Sky,
    observation: Observation | None = None,
    *,
    faults: Faults | None = None,
    seed: int = 0,
) -> Visibilities:
    """Observe `sky` with `layout`, free of noise.

    Parameters
    ----------
    observation
        The paper's, if not given.
    faults, seed
        What goes wrong with the array, and the seed of that draw. Redundant groups and the
        baseline cut come from the design positions, the fringes from the true ones.
    """
    observation = observation or Observation()
    job, empty = plan(layout, sky, observation, faults or Faults(), seed)
    if observation.engine == "pyuvsim":
        from wedgeless.observing.pyuvsim_engine import run_pyuvsim

        data_jy, error_jy = run_pyuvsim(job)
    else:
        data_jy, error_jy = sum_sky(job)
    return replace(empty, data_jy=data_jy, engine_error_jy=error_jy)
