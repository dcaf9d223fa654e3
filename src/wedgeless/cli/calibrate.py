"""`wedgeless calibrate`."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from wedgeless.cli.checks import refuse_idle, separate_output
from wedgeless.cli.options import Typed, with_settings
from wedgeless.corrections.calibration.options import Calibration
from wedgeless.support.errors import WedgelessError
from wedgeless.support.settings import from_typed
from wedgeless.visibilities.io.options import Reading

# The summary's key, the line's name, and the scale and unit to print.
_LINES = (
    ("amplitude", "Gain amplitudes", 1, ""),
    ("phase_rad", "Gain phases", 1, " rad"),
    ("position_m", "Positions", 1e3, " mm"),
    ("height_m", "Heights", 1e3, " mm"),
    ("coupling", "Coupling coefficient", 1, ""),
    ("width", "Beam widths", 100, "%"),
    ("ellipticity", "Ellipticities", 100, "%"),
    ("pointing_deg", "Pointing", 1, " deg"),
    ("aperture_mode_m", "Aperture modes", 1e3, " mm"),
)


def _report(summary: dict[str, Any], title: str) -> None:
    print(f"{title}: {summary['antennas']:,} antennas solved, {len(summary['broken'])} broken.")
    for key, name, scale, unit in _LINES:
        if summary.get(f"{key}_error"):
            size, error = (scale * summary[f"{key}_{each}"] for each in ("rms", "error"))
            print(f"  {name + ':':22}{size:.3g}{unit} rms, to {error:.2g}{unit}")
        elif f"{key}_error" in summary:
            print(f"  {name + ':':22}left out, since the data show none")
    if "gain_terms" in summary and summary["settings"]["gain_model"] == "smooth":
        terms, reflections = summary["gain_terms"], summary["reflections"]
        print(
            f"  {'Gain spectra:':22}polynomial of degree {terms - 1}, {reflections:,} reflections"
        )
    if np.any(summary.get("mean_beam", 0)):
        print(f"  {'Mean beam:':22}{summary['mean_beam'][0]:+.3%} in width, which the data keep")
    if "drift_rms" in summary:
        print(f"  {'Drift of the gains:':22}{summary['drift_rms']:.3g} rms")
    for name, reason in summary["left_out"].items():
        print(f"  {'Left out:':22}{name}. {reason}")
    print(f"  {'Compared with:':22}{summary['compared_with']}, to {summary['longest_m']:.0f} m")
    ratio = summary["chi2_over_noise"]
    print(
        f"  {'Residuals:':22}"
        + (f"{ratio**0.5:.3g} times the noise" if ratio else "not judged: one value gives no noise")
    )
    print(f"  {'Largest chi-squared:':22}{summary['largest_chi2']:.2f} times the median")


@with_settings(Calibration, Reading)
def calibrate(
    file: Annotated[Path, typer.Argument(help="Visibilities with a row for each pair.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The corrected data (uvh5).")],
    solutions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The gains (calh5). [default: OUT.calh5]")
    ] = None,
    residuals: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also write the residuals (uvh5), for pspec --residuals."
        ),
    ] = None,
    *,
    typed: Typed,
) -> None:
    """Solve for an array's gains, positions, beams and coupling from its own data.

    Beside OUT.uvh5 go OUT.layout.csv, the solved layout; OUT.antennas.csv, each antenna's
    solution, errors and chi-squared; OUT.calibration.json, a summary; and OUT.calibration.png.
    """
    settings, reading = from_typed(Calibration, typed), from_typed(Reading, typed)
    if not settings.solves("gains"):
        refuse_idle(typed, ["gain_model"], "gains in --solve")
    if not settings.solves("gains") or settings.gain_model != "smooth":
        refuse_idle(typed, ["gain_terms", "gain_reflections"], "smooth gains")
    if output.suffix.lower() in (".uvfits", ".fits", ".ms", ".uv"):
        raise WedgelessError(f"The output is uvh5, so name it {output.stem}.uvh5.")
    if solutions is not None and solutions.suffix.lower() in (".calfits", ".fits"):
        raise WedgelessError(
            f"The gains are written as calh5, so name them {solutions.stem}.calh5."
        )
    inputs = [each for each in (str(file), reading.design, reading.beam) if each]
    output = separate_output(output, *inputs)
    gains = separate_output(solutions or output.with_suffix(".calh5"), *inputs)
    if gains.resolve() == output.resolve():
        raise WedgelessError(f"The data and the gains cannot both go to '{output}'. Rename one.")
    residuals = residuals and separate_output(residuals, *inputs)
    layout, table, record, page = (
        separate_output(output.with_suffix(ending), *inputs)
        for ending in (".layout.csv", ".antennas.csv", ".calibration.json", ".calibration.png")
    )
    others = output, gains, layout, table, record, page
    if residuals and residuals.resolve() in [each.resolve() for each in others]:
        raise WedgelessError(f"Another output goes to '{residuals}'. Rename the residuals.")

    from wedgeless.corrections.calibration import files, solve
    from wedgeless.corrections.calibration.residuals import residuals as residuals_of
    from wedgeless.plots.solutions import solutions_figure
    from wedgeless.plots.style import save_figure
    from wedgeless.support.storage import write_text
    from wedgeless.visibilities.io.describe import how_read

    products = files.read_products(file.expanduser(), reading)
    print(how_read(next(iter(products.values()))))
    found, left = {}, {}
    for name in products:
        products[name], found[name], fit = solve.calibrated(products[name], settings)
        if residuals:
            left[name] = residuals_of(products[name], fit, settings.at_design)
        del fit
    files.write_products(products, output)
    if residuals:
        files.write_products(left, residuals)
    files.write_gains(found, gains)
    files.write_solved_layout(list(found.values()), layout)
    files.write_antennas(found, table)
    write_text(
        record, json.dumps({name: each.summary() for name, each in found.items()}, indent=1) + "\n"
    )
    written = [output, gains, layout, table, record, *filter(None, [residuals])]
    for name, each in found.items():
        _report(each.summary(), f"{each.design.label} on {each.sky_label}, {name}")
        stem = page.with_suffix("" if name == next(iter(found)) else f".{name}")
        written += save_figure(solutions_figure(each), stem, ("png",))
    print("Wrote " + ", ".join(map(str, written)))
