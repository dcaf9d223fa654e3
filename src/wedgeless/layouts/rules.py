"""RULES: an array that fulfils a commanded set of baselines (MacKay, Xu, Byrne & Hewitt)."""

import numpy as np

from wedgeless.layouts.commanded import commanded_baselines, commanded_lattice
from wedgeless.layouts.lattice import LatticeKind
from wedgeless.layouts.layout import Layout
from wedgeless.layouts.search.problem import Ground, Problem

STRATEGIES = ("hybrid", "fixed", "exhaustive", "best")
ORDERS = ("shortest", "longest", "random")
TIES = ("compact", "spacing")


def rules_layout(
    *,
    wavelength_m: float = 2.0,
    rho: float = 2.0,
    u_min: float = 10.0,
    u_max: float = 100.0,
    diameter_m: float = 10.0,
    redundancy: int = 1,
    strategy: str = "hybrid",
    order: str = "shortest",
    ties: str = "compact",
    lattice: LatticeKind = "square",
    max_antennas: int | None = None,
    seed: int = 0,
    completeness: float = 1.0,
    even_holes: bool = False,
) -> Layout:
    from wedgeless.layouts.search.greedy import begin, grow

    grid = commanded_lattice(wavelength_m, rho, lattice)
    commanded_m = commanded_baselines(
        wavelength_m=wavelength_m, rho=rho, u_min=u_min, u_max=u_max, lattice=lattice
    )
    ground = Ground(
        centre_m=np.zeros(2), max_radius_m=None, keep_out=(), dish_radius_m=diameter_m / 2
    )
    problem = Problem(
        baselines_m=commanded_m,
        redundancy=redundancy,
        tolerance_m=1e-3,
        collision_m=diameter_m,
        start_m=np.zeros((1, 2)),
        ground=ground,
        lattice=grid,
    )
    search = begin(problem)
    grow(
        search,
        strategy=strategy,
        order=order,
        ties=ties,
        rng=np.random.default_rng(seed),
        holes_allowed=int((1 - completeness) * len(commanded_m)),
        max_antennas=max_antennas,
        even_holes=even_holes,
    )
    design = dict(
        wavelength_m=wavelength_m,
        rho=rho,
        u_min=u_min,
        u_max=u_max,
        redundancy=redundancy,
        commanded=len(commanded_m),
        fulfilled=len(commanded_m) - search.unfulfilled,
    )
    return Layout(
        search.positions_m, label="RULES", diameter_m=diameter_m, lattice=grid, design=design
    )
