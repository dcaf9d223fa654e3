"""One look for every figure."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from wedgeless.storage import PathLike, atomic_path

COLUMN_IN = 3.5
PAGE_IN = 7.2
# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#666666", "#F0E442")
COLOUR_MAP = "viridis"

_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "font.family": "serif",
    "mathtext.fontset": "dejavuserif",
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),
    "legend.fontsize": 7,
    "legend.frameon": False,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.2,
    "image.cmap": COLOUR_MAP,
    "pdf.fonttype": 42,
}


@contextmanager
def styled_figure(width_in: float, height_in: float) -> Iterator[Figure]:
    """A figure to draw on inside the block. It leaves pyplot and the user's settings alone."""
    with mpl.rc_context(_SETTINGS):
        yield Figure(figsize=(width_in, height_in), layout="constrained")


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics or as a hidden legend entry."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def save_figure(
    figure: Figure, stem: PathLike, formats: tuple[str, ...] = ("png", "pdf")
) -> list[Path]:
    """Write `stem` with each of the formats as its ending."""
    paths = [Path(f"{stem}.{ending}") for ending in formats]
    with mpl.rc_context(_SETTINGS):
        for path in paths:
            with atomic_path(path) as temporary:
                figure.savefig(temporary, dpi=200)
            # The layout is settled; solving it again for the next format only costs time.
            figure.set_layout_engine("none")
    return paths
