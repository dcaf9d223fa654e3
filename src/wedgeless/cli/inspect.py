"""`wedgeless inspect`: describe a layout."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from wedgeless.cli.layout_options import FrameOption, LayoutArgument, SiteOption, load_layout
from wedgeless.errors import require_positive
from wedgeless.units import length_m


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar)


def inspect(
    file: LayoutArgument,
    site: SiteOption = None,
    frame: FrameOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the numbers as JSON.")] = False,
    plots: Annotated[
        Path | None,
        typer.Option(
            "--plots", "--output", "-o", metavar="DIR", help="Write figures and summary.json here."
        ),
    ] = None,
    wavelength: Annotated[str | None, _option("The reference wavelength (2 m).", "LENGTH")] = None,
    rho: Annotated[float | None, _option("Samples per wavelength (2).", "NUMBER")] = None,
    u_min: Annotated[str | None, _option("Shortest baseline, in wavelengths (10).", "U")] = None,
    u_max: Annotated[str | None, _option("Longest baseline, in wavelengths (100).", "U")] = None,
    lattice: Annotated[str | None, _option("square or hexagonal (square).", "KIND")] = None,
    baselines: Annotated[
        Path | None, _option("A table of commanded baselines, east and north in metres.", "FILE")
    ] = None,
    redundancy: Annotated[int | None, _option("Copies needed of each baseline (1).", "N")] = None,
    tolerance: Annotated[
        str | None, _option("How near a baseline must be to a commanded one (1mm).", "LENGTH")
    ] = None,
    cell: Annotated[str, _option("Cell size for counting redundancy.", "LENGTH")] = "0.1lambda",
    whole_beam: Annotated[
        bool, typer.Option("--whole-beam", help="Form the beam from baselines of every length.")
    ] = False,
) -> None:
    """Describe a layout: uv coverage, redundancy, synthesised beam and weak points.

    The commanded baselines are those that the layout was designed for. Without a side file they
    are the paper's, shown in brackets below. Flags override either.
    """
    from wedgeless.layouts.diagnostics import Target, diagnose
    from wedgeless.storage import writable_folder, write_json

    layout = load_layout(file, site, frame)
    wavelength_m = Target.of(layout).wavelength_m if wavelength is None else length_m(wavelength)
    require_positive("The wavelength", wavelength_m)

    def in_wavelengths(text: str | None) -> float | None:
        if text is None:
            return None
        return length_m(text, wavelength_m=wavelength_m, bare="lambda") / wavelength_m

    target = Target.of(
        layout,
        wavelength_m=wavelength_m,
        rho=rho,
        u_min=in_wavelengths(u_min),
        u_max=in_wavelengths(u_max),
        lattice=lattice,
        redundancy=redundancy,
        tolerance_m=None if tolerance is None else length_m(tolerance, wavelength_m=wavelength_m),
        baselines_m=None if baselines is None else _read_baselines(baselines, wavelength_m),
    )
    folder = None if plots is None else writable_folder(plots)
    cell_m = length_m(cell, wavelength_m=wavelength_m)
    result = diagnose(layout, target, cell_m=cell_m, whole_beam=whole_beam)
    summary = result.summary()
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print("\n".join(f"{title:<18}{text}" for title, text in _rows(summary).items()))
    if folder is not None:
        from wedgeless.plots.diagnostics import diagnostic_figures
        from wedgeless.plots.style import save_figure

        write_json(folder / "summary.json", summary)
        for name, figure in diagnostic_figures(result):
            save_figure(figure, folder / name)
        print(f"Wrote the figures and summary.json to {folder}", file=sys.stderr)


def _read_baselines(path, wavelength_m):
    raise NotImplementedError


def _rows(summary: dict[str, Any]) -> dict[str, str]:
    def text(template: str, values: dict[str, Any] | None = summary, otherwise: str = "") -> str:
        if values is None:
            return otherwise
        return template.format_map({k: float("nan") if v is None else v for k, v in values.items()})

    target, beam = summary["target"], summary["beam"]
    annulus = "{lattice} lattice, rho {rho:g}, {u_min:g} to {u_max:g} wavelengths"
    commanded = text(annulus + " of {wavelength_m:g} m", target) if "rho" in target else "a list"
    copies = text(", {redundancy} times each", target) if target["redundancy"] > 1 else ""
    rows = {
        "Layout": summary["label"],
        "Antennas": text("{antennas:,}"),
        "Dishes": text("{diameter_m:g} m, {overlapping_pairs:,} pairs overlap")
        if summary["diameter_m"]
        else "size not given",
        "Site": text(
            "{latitude_deg:.6f},{longitude_deg:.6f},{height_m:.1f}", summary["site"], "not given"
        ),
        "Baselines": text("{baselines:,}, {shortest_baseline_m:.3f} to {longest_baseline_m:.3f} m"),
        "Heights": text("span {height_range_m:.3f} m, slope {tilt_deg:.2f} deg"),
        "Lattice": text("{kind}, {cell_m:.6g} m", summary["lattice"], "none"),
        "Commanded": f"{summary['commanded']:,} ({commanded})",
        "Fulfilled": text("{fulfilled:,} ({completeness:.2%})")
        + f" to {1e3 * target['tolerance_m']:g} mm{copies}"
        + text("; {sampled_within_half_a_cell:,} sampled within half a cell"),
        "Holes": text("{holes:,}; patches: {hole_patches:,}, the largest of {largest_hole_patch:,}")
        if summary["holes"]
        else "none",
        "Redundancy": text(
            "{occupied_cells:,} cells of {cell_m:g} m occupied, at most {most_in_a_cell:,} in one",
            summary["redundancy"],
        ),
        "Synthesised beam": text(
            "{fwhm_east_deg:.3g} x {fwhm_north_deg:.3g} deg at half maximum, "
            "from {uv_samples:,} distinct baselines",
            beam,
            "no baseline is in the commanded range; --whole-beam uses them all",
        ),
    }
    if beam:
        bound = "" if beam["sidelobes_resolved"] else "at least "
        rows["Sidelobes"] = text(
            f"peak {bound}{{peak_sidelobe:.3g}}, rms {{rms_sidelobe:.3g}}", beam
        )
    for title, key, what in (
        ("One antenna lost", "commanded", "commanded baselines"),
        ("", "cells", "occupied cells"),
    ):
        found = summary["sole_dependence"][key]
        costs = text(f"{{median:g}} {what} (median), at most {{largest:,}} ({{largest_at}})", found)
        rows[title] = "costs " + (costs if found["largest"] else f"no {what}")
    return rows
