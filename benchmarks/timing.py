"""Clocks and the shared inputs."""

import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import psutil

import wedgeless as wl


def best_of(repeats, work):
    """The shortest wall time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def whole_process(*arguments):
    """Wall seconds, peak GB over all its processes, and the output of `python arguments`."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    )
    while True:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
            output = process.communicate(timeout=0.05)[0]
            break
        except (psutil.NoSuchProcess, subprocess.TimeoutExpired):
            if process.poll() is not None:
                output = process.communicate()[0]
                break
    if process.returncode:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}")
    return time.perf_counter() - start, peak / 1e9, output


def sky_names():
    """The point-source and diffuse skies: real if WEDGELESS_TEST_DATA is set, else synthetic."""
    if folder := os.environ.get("WEDGELESS_TEST_DATA"):
        names = "gleam_derived.csv.gz", "gsm2008_nside128.h5"
        return [str(Path(folder, "skies", name)) for name in names]
    return ["gleam-like", "gsm-like"]


def sky_flags():
    return [part for name in sky_names() for part in ("--sky", name)]


@cache
def paper_inputs():
    return wl.rules_layout(), wl.load_sky(sky_names()[0])
