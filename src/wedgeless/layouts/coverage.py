"""What a layout's baselines cover."""

import numpy as np

from wedgeless.arrays import Floats
from wedgeless.layouts.lattice import Lattice, LatticeKind
from wedgeless.layouts.layout import Layout

# Text exports round positions; four decimals of a metre is the coarsest in common use.
_ROUNDING_M = 2e-4
_FINEST_CELL_M = 0.02


def find_lattice(layout: Layout) -> Lattice | None:
    """The design lattice, or else the coarsest one that holds every baseline. Heights are ignored.

    Only a square or hexagonal lattice with a row along east, and cells over 2 cm, is found.
    """
    if layout.lattice is not None:
        return layout.lattice
    offsets = layout.positions_m[:, :2] - layout.positions_m[0, :2]
    kinds: tuple[LatticeKind, ...] = ("square", "hexagonal")
    found = []
    for kind in kinds:
        steps = offsets @ np.linalg.inv(Lattice(1.0, kind).basis_m)
        if (cell_m := _common_step_m(steps)) is not None:
            found.append(Lattice(cell_m, kind))
    return max(found, key=lambda lattice: lattice.cell_m, default=None)


def _common_step_m(coordinates_m: Floats) -> float | None:
    """The largest length that divides all the coordinates, within their rounding."""
    values = np.unique(np.abs(coordinates_m))
    gaps = np.diff(values)
    gaps = gaps[gaps > 2 * _ROUNDING_M]
    if not len(gaps):
        return None
    for parts in range(1, min(1000, int(gaps.min() / _FINEST_CELL_M)) + 1):
        step, reach = gaps.min() / parts, gaps.min()
        # Each fit is good enough to count the steps in values a few times longer.
        while True:
            reach *= 4
            near = values[values <= reach]
            counts = np.rint(near / step)
            if counts.any():
                step = counts @ near / (counts @ counts)
            if np.abs(near - counts * step).max() > _ROUNDING_M:
                break
            if len(near) == len(values):
                # A few lengths always share some fine step by chance.
                by_chance = parts * (2 * _ROUNDING_M / step) ** (len(gaps) - 1)
                return _tidy(step, counts, values) if parts == 1 or by_chance < 1e-3 else None
    return None


def _tidy(step: float, counts: Floats, values: Floats) -> float:
    """The step with the fewest digits that fits as well, so that a 1 m cell is exactly 1."""
    allowed = 2 * np.abs(values - counts * step).max() + 1e-12
    shorter = (round(float(step), digits) for digits in range(13))
    return next((s for s in shorter if np.abs(values - counts * s).max() <= allowed), float(step))
