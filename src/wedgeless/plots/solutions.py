"""One page on a calibration."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wedgeless.corrections.calibration.solutions import Solutions
from wedgeless.plots.style import COLOURS, PAGE_IN, literal, styled_figure

_MOST_CURVES = 6


def _spectra(axes: Axes, solutions: Solutions, part: int) -> None:
    rows = np.flatnonzero(solutions.working)
    rows = rows[:: -(-len(rows) // _MOST_CURVES)]
    values = (np.abs(solutions.gains), solutions.log_gains.imag)[part]
    values = np.where(np.isnan(solutions.noise_jy)[:, None], np.nan, values)
    for row in rows:
        number = solutions.design.numbers[row]
        axes.plot(solutions.freqs_hz / 1e6, values[:, row], ".-", lw=0.7, ms=1.5, label=str(number))
    axes.set(xlabel="Frequency [MHz]", ylabel=("Gain amplitude", "Gain phase [rad]")[part])
    title = f"Antenna numbers: {len(rows)} of {solutions.working.sum():,}"
    spacing = {"handlelength": 1, "handletextpad": 0.3, "columnspacing": 0.8, "borderaxespad": 0}
    axes.legend(
        title=title, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(rows), **spacing
    )


def _map(axes: Axes, solutions: Solutions) -> None:
    points_m, working = solutions.positions_m[:, :2], solutions.working
    size = float(np.clip(4e3 / len(points_m), 4, 60))
    dots = axes.scatter(
        points_m[working, 0], points_m[working, 1], c=solutions.chi2[working], s=size, linewidths=0
    )
    axes.figure.colorbar(dots, label=r"Reduced $\chi^2$")
    for chosen, marker, colour, label in (
        (solutions.broken, "x", COLOURS[3], "broken"),
        (~working & ~solutions.broken, "+", COLOURS[6], "no solution"),
    ):
        if chosen.any():
            axes.plot(
                *points_m[chosen].T,
                marker,
                color=colour,
                markersize=4,
                label=f"{chosen.sum()} {label}",
            )
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)
    axes.set(xlabel="East [m]", ylabel="North [m]")
    axes.set_aspect("equal", adjustable="datalim")


def _against_errors(
    axes: Axes, values: np.ndarray, errors: np.ndarray, names: list[str], label: str
) -> None:
    """Histograms of the sizes of solutions, and in outline, of their errors."""
    if not values.any():
        axes.text(0.5, 0.5, "The data show none", ha="center", transform=axes.transAxes)
        axes.set(xlabel=label, xticks=[], yticks=[])
        return
    both = np.abs(np.r_[values.ravel(), errors.ravel()])
    both = both[both > 0]
    bins = np.geomspace(np.quantile(both, 0.002) / 1.5, both.max() * 1.5, 50).tolist()
    for each, error, name, colour in zip(values, errors, names, COLOURS, strict=False):
        if each.any():
            axes.hist(np.abs(each), bins, color=colour, alpha=0.45, label=name)
            axes.hist(error, bins, color=colour, histtype="step")
    axes.fill([], [], fill=False, edgecolor="k", label="their errors, in outline")
    axes.set(xscale="log", xlabel=label, ylabel="Antennas")
    axes.legend()


def _gain_sizes(axes: Axes, solutions: Solutions) -> None:
    logs, errors = (
        solutions.log_gains[:, solutions.working],
        solutions.gain_errors[..., solutions.working],
    )
    sizes = np.sqrt(np.mean(np.array([logs.real, logs.imag]) ** 2, axis=1))
    _against_errors(
        axes,
        sizes,
        np.median(errors, axis=1),
        ["amplitude", "phase [rad]"],
        "Gain's departure from one",
    )


def _positions(axes: Axes, solutions: Solutions) -> None:
    values, errors = (
        1e3 * each[solutions.working, :3].T for each in (solutions.shifts, solutions.shift_errors)
    )
    _against_errors(axes, values, errors, ["east", "north", "up"], "Change of position [mm]")


def _beams(axes: Axes, solutions: Solutions) -> None:
    scale = [100, np.degrees(1), np.degrees(1)]
    values, errors = (
        (scale * each[solutions.working, 3:]).T
        for each in (solutions.shifts, solutions.shift_errors)
    )
    _against_errors(
        axes,
        values,
        errors,
        ["width [%]", "pointing east [deg]", "pointing north [deg]"],
        "Change of the beam",
    )


def _reflections(axes: Axes, solutions: Solutions) -> None:
    found = solutions.reflections != 0
    axes.plot(
        1e9 * solutions.reflection_delays_s[found],
        np.abs(solutions.reflections[found]),
        "k.",
        markersize=2,
    )
    sizes = np.abs(solutions.reflections[found])
    axes.set_ylim(sizes.min() / 4, sizes.max() * 4)
    axes.set(yscale="log", xlabel="Reflection's delay [ns]", ylabel="Reflection's amplitude")


def _coupling(axes: Axes, solutions: Solutions) -> None:
    for values, name in ((solutions.coupling.real, "real"), (solutions.coupling.imag, "imaginary")):
        axes.errorbar(
            solutions.freqs_hz / 1e6, values, solutions.coupling_errors / np.sqrt(2), label=name
        )
    axes.set(xlabel="Frequency [MHz]", ylabel="Coupling's reflection coefficient")
    axes.legend()


def _noise(axes: Axes, solutions: Solutions) -> None:
    axes.plot(solutions.freqs_hz / 1e6, solutions.noise_jy, "k.-", markersize=2)
    axes.set(xlabel="Frequency [MHz]", ylabel="Rms residual of a pair [data's unit]")
    axes.set_ylim(bottom=0)


def solutions_figure(solutions: Solutions) -> Figure:
    """Each antenna's chi-squared, the residuals, and each kind of solution beside its errors."""
    solves = solutions.calibration.solves
    panels: list[Callable[[Axes, Solutions], None]] = [
        draw
        for draw, wanted in (
            (_map, True),
            (_noise, True),
            (partial(_spectra, part=0), solves("gains")),
            (partial(_spectra, part=1), solves("gains")),
            (_gain_sizes, solves("gains")),
            (_positions, solves("positions")),
            (_reflections, solutions.reflections.any()),
            (_coupling, solves("coupling")),
            (_beams, solves("beams")),
        )
        if wanted
    ]
    rows = -(-len(panels) // 2)
    with styled_figure(PAGE_IN, min(2.6 * rows, 10.0)) as figure:
        for place, draw in enumerate(panels):
            draw(figure.add_subplot(rows, 2, place + 1), solutions)
        figure.suptitle(
            literal(f"Calibration of {solutions.design.label} on {solutions.sky_label}")
        )
    return figure
