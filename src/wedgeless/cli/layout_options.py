"""The options of every command that takes a layout file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from wedgeless.layouts.layout import Layout

LayoutArgument = Annotated[
    Path,
    typer.Argument(
        metavar="LAYOUT", help="A text table, CASA .cfg, OSKAR folder, .npy array or uvh5 file."
    ),
]
SiteOption = Annotated[
    str | None,
    typer.Option(
        "--site",
        metavar="LAT,LON,HEIGHT",
        help="Where the array stands, in degrees and metres, or 'hera'. ECEF offsets need it.",
    ),
]
FrameOption = Annotated[
    str | None,
    typer.Option(
        "--frame",
        metavar="enu|ecef-offset|ecef",
        help="The frame of the layout's positions, where the file does not show it.",
    ),
]


def load_layout(path: Path | str, site: str | None, frame: str | None) -> "Layout":
    from wedgeless.layouts.files import read_layout
    from wedgeless.site import Site

    return read_layout(path, site=None if site is None else Site.parse(site), frame=frame)
