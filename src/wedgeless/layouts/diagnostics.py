"""Everything that `wedgeless inspect` says about a layout."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from wedgeless.arrays import Floats, Ints
from wedgeless.errors import WedgelessError
from wedgeless.layouts.commanded import commanded_baselines, commanded_lattice
from wedgeless.layouts.coverage import (
    Coverage,
    Redundancy,
    commanded_coverage,
    count_redundancy,
    find_lattice,
)
from wedgeless.layouts.files import duplicate_positions
from wedgeless.layouts.frames import tilt_deg
from wedgeless.layouts.lattice import LatticeKind
from wedgeless.layouts.layout import Layout
from wedgeless.layouts.synthesised import SynthesisedBeam, synthesised_beam, uv_samples
from wedgeless.storage import jsonable, stamp

FORMAT_VERSION = 1
_ANNULUS = ("rho", "u_min", "u_max", "lattice")


@dataclass(frozen=True, eq=False)
class Target:
    """The baselines that a layout is measured against: a half annulus, or else `baselines_m`."""

    wavelength_m: float = 2.0
    rho: float = 2.0
    u_min: float = 10.0
    u_max: float = 100.0
    lattice: LatticeKind = "square"
    redundancy: int = 1
    tolerance_m: float = 1e-3
    baselines_m: Floats | None = None

    @classmethod
    def of(cls, layout: Layout, **chosen: Any) -> "Target":
        """What is chosen, else what the layout was designed for, else the paper's."""
        chosen = {key: value for key, value in chosen.items() if value is not None}
        values = {field.name: layout.design.get(field.name) for field in fields(cls)}
        if "rho" in layout.design and layout.lattice is not None:
            values["lattice"] = layout.lattice.kind
        if any(key in chosen for key in _ANNULUS):
            values["baselines_m"] = None
        return cls(**{key: value for key, value in values.items() if value is not None} | chosen)

    @property
    def cell_m(self) -> float:
        return commanded_lattice(self.wavelength_m, self.rho, self.lattice).cell_m

    @property
    def range_m(self) -> tuple[float, float]:
        if self.baselines_m is None:
            return self.u_min * self.wavelength_m, self.u_max * self.wavelength_m
        lengths_m = np.hypot(*self.commanded_m().T)
        return max(0.0, lengths_m.min() - self.tolerance_m), lengths_m.max() + self.tolerance_m

    def commanded_m(self) -> Floats:
        if self.baselines_m is not None:
            return np.array(self.baselines_m, dtype=float)
        annulus = {key: getattr(self, key) for key in _ANNULUS}
        return commanded_baselines(wavelength_m=self.wavelength_m, **annulus)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """A layout's coverage, redundancy and beam; `beam` is None with no baseline in its range."""

    layout: Layout
    target: Target
    coverage: Coverage
    redundancy: Redundancy
    beam: SynthesisedBeam | None
    beam_range_m: tuple[float, float]

    def summary(self) -> dict[str, Any]:
        """The numbers, as plain JSON values."""
        layout, target, coverage = self.layout, self.target, self.coverage
        listed = target.baselines_m is not None
        settings = {
            field.name: getattr(target, field.name)
            for field in fields(target)
            if field.name != "baselines_m" and not (listed and field.name in _ANNULUS)
        }
        nearby = commanded_coverage(layout, coverage.commanded_m, tolerance_m=target.cell_m / 2)
        sizes = coverage.hole_sizes(target.cell_m)
        counts, cells = self.redundancy.histogram()
        return jsonable(
            stamp(FORMAT_VERSION)
            | _geometry(layout)
            | {
                "target": settings,
                "commanded": len(coverage.copies),
                "fulfilled": coverage.fulfilled,
                "completeness": coverage.completeness,
                "sampled_within_half_a_cell": np.count_nonzero(nearby.copies),
                "holes": len(coverage.holes_m),
                "hole_patches": len(sizes),
                "largest_hole_patch": sizes.max(initial=0),
                "redundancy": {
                    "cell_m": self.redundancy.cell_m,
                    "occupied_cells": cells.sum(),
                    "most_in_a_cell": counts.max(initial=0),
                    "cells_by_count": dict(zip(counts.tolist(), cells, strict=True)),
                },
                "beam": self.beam and _beam_numbers(self.beam, self.beam_range_m),
                "sole_dependence": {
                    "commanded": _dependence(layout, coverage.sole_dependence),
                    "cells": _dependence(layout, self.redundancy.sole_dependence),
                },
            }
        )


def diagnose(
    layout: Layout,
    target: Target | None = None,
    *,
    cell_m: float | None = None,
    whole_beam: bool = False,
) -> Diagnostics:
    """Measure a layout.

    Parameters
    ----------
    target
        By default what the layout was designed for, or else the paper's commanded set.
    cell_m
        The redundancy cell; by default a tenth of a wavelength.
    whole_beam
        Form the beam from all the baselines, not only those in the target's range.
    """
    if len(layout) < 2:
        raise WedgelessError(f"'{layout.label}' has one antenna, and a baseline needs two.")
    target = target or Target.of(layout)
    coverage = commanded_coverage(
        layout, target.commanded_m(), tolerance_m=target.tolerance_m, redundancy=target.redundancy
    )
    redundancy = count_redundancy(layout, target.wavelength_m / 10 if cell_m is None else cell_m)
    range_m = (0.0, math.inf) if whole_beam else target.range_m
    samples = uv_samples(layout, target.wavelength_m, range_m)
    beam = synthesised_beam(samples) if len(samples) else None
    return Diagnostics(layout, target, coverage, redundancy, beam, range_m)


def _geometry(layout: Layout) -> dict[str, Any]:
    positions_m, lattice = layout.positions_m, find_lattice(layout)
    tree = KDTree(positions_m)
    blocks = np.array_split(positions_m, len(layout) // 256 + 1)
    overlaps = None
    if layout.diameter_m is not None:
        overlaps = len(tree.query_pairs(layout.diameter_m * (1 - 1e-9), output_type="ndarray"))
    return {
        "label": layout.label,
        "layout_checksum": layout.checksum(),
        "antennas": len(layout),
        "baselines": math.comb(len(layout), 2),
        "shortest_baseline_m": tree.query(positions_m, k=2)[0][:, 1].min(),
        "longest_baseline_m": max(cdist(block, positions_m).max() for block in blocks),
        "height_range_m": np.ptp(positions_m[:, 2]),
        "tilt_deg": tilt_deg(positions_m),
        "diameter_m": layout.diameter_m,
        "overlapping_pairs": overlaps,
        "duplicate_positions": duplicate_positions(layout),
        "site": layout.site and asdict(layout.site),
        "lattice": lattice and asdict(lattice),
    }


def _beam_numbers(beam: SynthesisedBeam, range_m: tuple[float, float]) -> dict[str, Any]:
    (east_deg, north_deg), (peak, rms) = beam.widths_deg(), beam.sidelobes()
    return {
        "range_m": range_m,
        "uv_samples": beam.samples,
        "fwhm_east_deg": east_deg,
        "fwhm_north_deg": north_deg,
        "peak_sidelobe": peak,
        "rms_sidelobe": rms,
        "sidelobes_resolved": beam.resolved,
    }


def _dependence(layout: Layout, counts: Ints) -> dict[str, Any]:
    return {
        "median": np.median(counts),
        "largest": counts.max(),
        "largest_at": layout.names[counts.argmax()] if counts.any() else None,
        "by_antenna": dict(zip(layout.names, counts, strict=True)),
    }
