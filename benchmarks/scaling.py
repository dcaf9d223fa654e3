"""One chain from layout to spectrum, ten times larger in one respect, in a process of its own."""

import sys
from dataclasses import replace

import numpy as np

import wedgeless as wl
from benchmarks.timing import best_of, paper_inputs
from wedgeless.skies.sky import PowerLaws

SIZES = ("paper", "sources", "channels", "baselines")


def _tenfold(sky):
    turns = np.repeat(np.arange(10), len(sky))
    laws = PowerLaws(*(np.tile(values, 10) for values in vars(sky.spectra).values()))
    ra_rad = (np.tile(sky.ra_rad, 10) + 0.01 * turns) % (2 * np.pi)
    return replace(sky, ra_rad=ra_rad, dec_rad=np.tile(sky.dec_rad, 10), spectra=laws)


def main(size):
    array, sky = paper_inputs()
    wl.power_spectrum(wl.simulate(array, sky, wl.Observation(channels=20, channel_width_hz=1e6)))
    observation = wl.Observation()
    if size == "sources":
        sky = _tenfold(sky)
    elif size == "channels":
        observation = wl.Observation(channels=400, channel_width_hz=5e4)
    elif size == "baselines":
        array = wl.rules_layout(u_max=315)
    simulate_s, seen = best_of(1, lambda: wl.simulate(array, sky, observation))
    spectrum_s = best_of(1, lambda: wl.power_spectrum(seen))[0]
    _, channels, baselines = seen.data_jy.shape
    print(f"{len(sky):,} | {channels} | {baselines:,} | {simulate_s:.1f} s | {spectrum_s:.1f} s")


if __name__ == "__main__":
    main(sys.argv[1])
