"""Cuts through power spectra at one k_perp."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wedgeless.plots.spectra import DELTA2_LABEL, K_PAR_LABEL
from wedgeless.plots.style import COLOURS, COLUMN_IN, PAGE_IN, literal, styled_figure
from wedgeless.spectra.forecast import signal_power
from wedgeless.spectra.spectrum import Spectrum

SPREAD_PERCENTILES = (16, 84)
_DASHES = ("-", "--", "-.", ":")


@dataclass(frozen=True)
class Curve:
    """Realisations of one case, drawn as their median and spread. `colour` indexes the palette."""

    label: str
    spectra: Sequence[Spectrum]
    colour: int | None = None
    dashed: bool = False


def _draw_panel(axes: Axes, curves: Sequence[Curve]) -> None:
    for index, curve in enumerate(curves):
        k_par, cuts = curve.spectra[0].k_par, np.array([one.cut() for one in curve.spectra])
        cuts = np.where(cuts > 0, cuts, np.nan)
        order = index if curve.colour is None else curve.colour
        colour = COLOURS[order % len(COLOURS)]
        dashes = _DASHES[(order // len(COLOURS) + curve.dashed) % len(_DASHES)]
        axes.plot(k_par, np.median(cuts, axis=0), dashes, color=colour, label=literal(curve.label))
        if len(cuts) > 1:
            spread = np.percentile(cuts, SPREAD_PERCENTILES, axis=0)
            axes.fill_between(k_par, *spread, color=colour, alpha=0.25, lw=0)
    first = curves[0].spectra[0]
    row = first.cut_row()
    signal = first.to_delta2_mk2(signal_power(first))[row]
    axes.plot(first.k_par, signal, "k", lw=1.8, zorder=1.5, label="EoR signal (model)")
    axes.axvline(first.horizon_k_par[row], color="0.3", lw=0.7, label="horizon")
    buffer_label = f"+{first.buffer_s * 1e9:g} ns"
    axes.axvline(first.buffer_k_par[row], color="0.3", lw=0.7, ls="--", label=buffer_label)
    if first.main_lobe_k_par < first.buffer_k_par[row]:
        span = first.main_lobe_k_par, first.buffer_k_par[row]
        axes.axvspan(*span, color="0.92", zorder=0, label="wedge level taken here")
    where = rf"$k_\perp$ = {first.k_perp[row]:.3g} $h\,\mathrm{{Mpc}}^{{-1}}$"
    axes.set(title=f"{literal(first.sky_label)}, {where}", xlabel=K_PAR_LABEL, yscale="log")
    axes.set_xlim(0, first.k_par[-1])


def cuts_figure(panels: Sequence[Sequence[Curve]]) -> Figure:
    """One panel for each sky, with the EoR signal. Bands span the 16th to 84th percentiles."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    legend_columns = 2 * columns
    legend_in = 0.16 * (len(panels[0]) + 4) / legend_columns
    with styled_figure(PAGE_IN if columns > 1 else COLUMN_IN, 2.9 * rows + legend_in) as figure:
        grid = figure.subplots(rows, columns, squeeze=False, sharey=True)
        for axes, curves in zip(grid.flat, panels, strict=False):
            _draw_panel(axes, curves)
        for axes in grid.flat[len(panels) :]:
            axes.remove()
        for axes in grid[:, 0]:
            axes.set_ylabel(DELTA2_LABEL)
        handles, labels = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=legend_columns)
    return figure
