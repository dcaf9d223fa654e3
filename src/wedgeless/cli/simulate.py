"""`wedgeless simulate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from wedgeless.cli.layout_options import FrameOption, LayoutArgument, SiteOption, load_layout
from wedgeless.cli.options import SeedOption, Typed, with_settings
from wedgeless.cli.visibility_options import chosen_noise, separate_output
from wedgeless.layouts.faults import Faults
from wedgeless.observing.noise import Noise, add_noise
from wedgeless.observing.observation import Observation, reference_wavelength_m
from wedgeless.settings import from_typed
from wedgeless.skies.options import SkyOptions


@with_settings(Observation, Faults, Noise, SkyOptions)
def simulate(
    layout: LayoutArgument,
    sky: Annotated[str, typer.Option(help="A recipe's name or a sky file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The visibility file (uvh5).")],
    noise: Annotated[bool, typer.Option("--noise", help="Add a draw of thermal noise.")] = False,
    seed: SeedOption = 0,
    site: SiteOption = None,
    frame: FrameOption = None,
    *,
    typed: Typed,
) -> None:
    """Observe a sky with an array, and write the visibilities."""
    from wedgeless.observing import simulate as simulator
    from wedgeless.observing.files import write_visibilities
    from wedgeless.skies.load import load_sky

    receivers = chosen_noise(typed, noise, "--noise")
    output = separate_output(output, layout, sky)
    array = load_layout(layout, site, frame)
    observation = from_typed(Observation, typed, reference_wavelength_m(array))
    faults = from_typed(Faults, typed, reference_wavelength_m(array))
    model = load_sky(sky, **asdict(from_typed(SkyOptions, typed)))
    visibilities = simulator.simulate(array, model, observation, faults=faults, seed=seed)
    if receivers is not None:
        visibilities = add_noise(visibilities, receivers, seed=seed)
    write_visibilities(visibilities, output)
    times, channels, baselines = visibilities.data_jy.shape
    print(
        f"Wrote {output}: {array.label} on {visibilities.sky_label}, {baselines:,} baselines x "
        f"{channels} channels x {times} times."
    )
