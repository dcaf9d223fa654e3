"""`wedgeless layout`: make an array."""

import typer

app = typer.Typer(help="Make an array and write its layout file.", no_args_is_help=True)
