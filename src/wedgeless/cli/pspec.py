"""`wedgeless pspec`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wedgeless.cli.checks import chosen_analysis, chosen_noise, separate_output
from wedgeless.cli.options import SignalOption, Typed, with_settings
from wedgeless.spectra.analysis import Analysis
from wedgeless.support.errors import WedgelessError, warn
from wedgeless.support.settings import from_typed
from wedgeless.support.storage import writable_folder
from wedgeless.visibilities.io.options import Reading
from wedgeless.visibilities.noise import Noise

if TYPE_CHECKING:
    from wedgeless.spectra.spectrum import Spectrum
    from wedgeless.spectra.spherical import SphericalSpectrum
    from wedgeless.visibilities.visibilities import Visibilities

_ALTERNATE_TIMES = "times"
_BASELINE_KEYS = ("min_baseline", "max_baseline")


def _shown(level_mk2: float) -> str:
    return f"{level_mk2:.3g} mK^2" if math.isfinite(level_mk2) else "not measured"


def _assumptions(spectrum: "Spectrum", visibilities: "Visibilities", beam: str | None) -> str:
    """What the power's scale and its k rest on, beyond the file."""
    analysis = spectrum.provenance["analysis"]
    beam = beam or visibilities.provenance.get("observation", {}).get(
        "beam", "airy (assumed; set --beam)"
    )
    return (
        f"Beam: {beam}. Baselines: {analysis['shortest_m']:g} to "
        f"{analysis['longest_m']:g} m. Cosmology: {spectrum.cosmology}, at z = "
        f"{spectrum.geometry.redshift:.2f}."
    )


def _print_filter(spectrum: "Spectrum") -> None:
    record, measured = spectrum.provenance["filter"], spectrum.modes > 0
    counts = [n for n, row in zip(record["smooth_modes"], measured, strict=True) if row.any()]
    removed = f"{min(counts)}" if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"
    what = "baselines, beyond the horizon's" if record["kind"] == "baselines" else "fixed uv points"
    print(
        f"Removed {removed} smooth modes at {record['series']:,} {what}. The lowest measured "
        f"k_par is {spectrum.k_par[measured.any(axis=0)][0]:.3f} h/Mpc."
        + " Each pair's own power is left out."
        * record["own_power_removed"]
    )


def _print_shells(shells: "SphericalSpectrum") -> None:
    print(f"{'k [h/Mpc]':>10}{'Delta^2 [mK^2]':>17}{'Error':>11}")
    for k, power, error in zip(shells.k, shells.delta2_mk2, shells.error_mk2, strict=True):
        print(f"{k:>10.3f}{power:>17.3g}{error:>11.2g}")


@with_settings(Analysis, Reading, Noise)
def pspec(
    file: Annotated[
        Path,
        typer.Argument(help="Visibilities, as uvh5, uvfits, a Miriad folder or a measurement set."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The spectrum file (HDF5).")],
    expected_noise: Annotated[
        bool, typer.Option("--expected-noise", help="Also store the thermal noise's spectrum.")
    ] = False,
    cross: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|times",
            help="Multiply by another file, or alternate times by each other: no noise bias.",
        ),
    ] = None,
    residuals: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="From calibrate, once for each crossed file: leave out each pair's own power.",
        ),
    ] = None,
    spherical: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write Delta^2(k) with its errors, and print it."),
    ] = None,
    figures: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw the spectrum, Delta^2(k) and any windows here."),
    ] = None,
    signal: SignalOption = None,
    *,
    typed: Typed,
) -> None:
    """Estimate the power spectrum of a visibility file, and print its wedge level."""
    from wedgeless.instrument.ranges import reference_wavelength_m
    from wedgeless.skies.eor.signal import as_signal
    from wedgeless.spectra.estimate import power_spectrum
    from wedgeless.spectra.files import write_spectrum
    from wedgeless.spectra.spherical import spherical_average
    from wedgeless.visibilities.io.describe import how_read
    from wedgeless.visibilities.io.files import read_visibilities

    noise = chosen_noise(typed, expected_noise, "--expected-noise")
    # Report a mistyped setting before the file is read. Only it can say what 'lambda' means.
    chosen_analysis({key: typed[key] for key in typed if key not in _BASELINE_KEYS})
    model = as_signal(signal)
    inputs = [file] if cross in (None, _ALTERNATE_TIMES) else [file, Path(cross or "")]
    residuals = residuals or []
    output = separate_output(output, *inputs, *residuals)
    spherical = spherical and separate_output(spherical, *inputs, *residuals)
    if spherical and spherical.resolve() == output.resolve():
        raise WedgelessError("--spherical and --output name the same file. Choose another name.")
    figures = figures and writable_folder(figures)
    (visibilities, *other), left = (
        [read_visibilities(each, options=from_typed(Reading, typed)) for each in paths]
        for paths in (inputs, residuals)
    )
    analysis = from_typed(Analysis, typed, reference_wavelength_m(visibilities.design))
    partner = other[0] if other else ("times" if cross else None)
    spectrum = power_spectrum(visibilities, analysis, noise=noise, cross=partner, residuals=left)  # type: ignore[arg-type]
    try:
        shells = spherical_average(spectrum) if spherical or figures else None
    except WedgelessError as error:
        if spherical:
            raise
        warn(str(error))
        shells = None
    write_spectrum(spectrum, output)
    for each in (visibilities, *other):
        print(how_read(each))
    print(_assumptions(spectrum, visibilities, typed.get("beam")))
    if "filter" in spectrum.provenance:
        _print_filter(spectrum)
    if "repair" in spectrum.provenance:
        print(spectrum.provenance["repair"]["summary"])
    where = f"at k_perp = {spectrum.k_perp[spectrum.cut_row()]:.4f} h/Mpc"
    print(
        f"Wedge level of {spectrum.array_label} on {spectrum.sky_label}: "
        f"{_shown(spectrum.wedge_level())} {where}, by the {spectrum.estimator} estimator."
    )
    if signal is not None:
        from wedgeless.forecasts.significance import signal_level

        print(
            f"The signal ({model.label}) in the same bins: {_shown(signal_level(spectrum, model))}."
        )
    if spectrum.noise is not None:
        level = replace(spectrum, power=spectrum.noise).wedge_level()
        print(f"Expected thermal noise in the same bins: {_shown(level)}.")
    if spherical and shells:
        shells.write(spherical)
        _print_shells(shells)
    if figures:
        from wedgeless.plots.measurements import save_spectrum_figures

        save_spectrum_figures(spectrum, shells, figures, model)
    print(f"Wrote {', '.join(str(path) for path in (output, spherical, figures) if path)}")
