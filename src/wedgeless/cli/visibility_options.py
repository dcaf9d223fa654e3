"""Checks that `simulate` and `pspec` share."""

from pathlib import Path

from wedgeless.cli.options import Typed
from wedgeless.errors import WedgelessError
from wedgeless.observing.noise import Noise
from wedgeless.settings import from_typed, settings_of
from wedgeless.storage import writable_file


def chosen_noise(typed: Typed, wanted: bool, switch: str) -> Noise | None:
    """The noise settings, which mean nothing without their switch."""
    if wanted:
        return from_typed(Noise, typed)
    for item in settings_of(Noise).values():
        if item.key in typed:
            flag = "--" + item.key.replace("_", "-")
            raise WedgelessError(f"{flag} has no effect without {switch}. Add that, or drop it.")
    return None


def separate_output(output: Path, *inputs: Path | str) -> Path:
    """`output`, once it is known to be writable and not to be an input."""
    output = writable_file(output)
    for path in (Path(each).expanduser() for each in inputs):
        if output.exists() and path.exists() and output.samefile(path):
            raise WedgelessError(f"The output '{output}' is also an input. Choose another name.")
    return output
