"""The baselines that a designed array must fulfil."""

import math

import numpy as np
from numpy.typing import ArrayLike

from wedgeless.arrays import Floats
from wedgeless.errors import WedgelessError, require_positive, warn
from wedgeless.layouts.lattice import Lattice, LatticeKind
from wedgeless.settings import require_choice


def commanded_lattice(wavelength_m: float, rho: float, kind: LatticeKind = "square") -> Lattice:
    """The lattice whose nearest alias of the zenith is `rho` away in direction cosine."""
    require_positive("The wavelength", wavelength_m)
    require_positive("rho", rho)
    require_choice("lattice", kind, ("square", "hexagonal"))
    return Lattice(wavelength_m / rho * (1 if kind == "square" else 2 / math.sqrt(3)), kind)


def commanded_baselines(
    *,
    wavelength_m: float = 2.0,
    rho: float = 2.0,
    u_min: float = 10.0,
    u_max: float = 100.0,
    lattice: LatticeKind = "square",
) -> Floats:
    """East and north, in metres, of the half annulus u_min < |u| <= u_max (wavelengths)."""
    grid = commanded_lattice(wavelength_m, rho, lattice)
    require_positive("u_min", u_min, or_zero=True)
    require_positive("u_max", u_max)
    if u_min >= u_max:
        raise WedgelessError(f"u_min ({u_min:g}) must be below u_max ({u_max:g}).")
    indices = grid.half_annulus(u_min * wavelength_m, u_max * wavelength_m)
    if not len(indices):
        raise WedgelessError(
            f"No lattice baseline lies between {u_min:g} and {u_max:g} wavelengths at rho {rho:g}. "
            "Widen the range or raise rho."
        )
    return grid.points_m(indices)


def distinct_baselines(baselines_m: ArrayLike) -> Floats:
    """A user's (east, north) list in the northern half plane, each baseline once."""
    listed_m = np.array(baselines_m, dtype=float)
    if listed_m.shape[1:] != (2,) or not len(listed_m) or not np.isfinite(listed_m).all():
        raise WedgelessError("Commanded baselines must be rows of two finite numbers: east, north.")
    east, north = listed_m.round(9).T
    listed_m[(north < 0) | ((north == 0) & (east < 0))] *= -1
    rows = np.sort(np.unique(listed_m.round(9) @ (1, 1j), return_index=True)[1])
    if repeats := len(listed_m) - len(rows):
        warn(f"{repeats:,} listed baselines repeat or mirror others and are commanded once.")
    return listed_m[rows]
