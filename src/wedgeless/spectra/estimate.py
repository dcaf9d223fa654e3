"""From visibilities to a power spectrum, by any of the estimators."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Literal

import numpy as np

from wedgeless.corrections.inpainting import Inpainting, inpaint
from wedgeless.corrections.repair import repair
from wedgeless.instrument.beam_fit import warn_of_coarse_steps
from wedgeless.instrument.ranges import chosen_range_m
from wedgeless.layouts.lattice import in_annulus
from wedgeless.spectra.analysis import Analysis, Estimation
from wedgeless.spectra.cross import aligned, cross_power, sum_and_difference
from wedgeless.spectra.field import Field
from wedgeless.spectra.maps import Cube, Mapper
from wedgeless.spectra.own_power import as_analysed
from wedgeless.spectra.painted import drawn_noise, signal_kept, with_loss_restored
from wedgeless.spectra.spectrum import BinnedPower, Spectrum, WedgeLevelWarning
from wedgeless.spectra.tapers import main_lobe_bins
from wedgeless.support.arrays import Floats
from wedgeless.support.errors import WedgelessError, warn
from wedgeless.support.settings import checked_settings
from wedgeless.visibilities.noise import Noise
from wedgeless.visibilities.visibilities import Visibilities
from wedgeless.visibilities.weights import warn_of_uneven_weights

_SAME_POSITION_M = 1e-6


def in_range(visibilities: Visibilities, analysis: Analysis) -> Visibilities:
    """The unflagged baselines in the analysis's range."""
    range_m = chosen_range_m(analysis.shortest_m, analysis.longest_m, visibilities.range_m)
    lengths_m = np.linalg.norm(visibilities.design_m, axis=1)
    kept = in_annulus(lengths_m, *range_m)
    if not kept.any():
        raise WedgelessError(
            f"No baseline is {range_m[0]:g} to {range_m[1]:g} m long; they run from "
            f"{lengths_m.min():.4g} to {lengths_m.max():.4g} m. "
            "Set --min-baseline and --max-baseline."
        )
    kept &= visibilities.compact_samples.any(axis=(0, 1))
    if not kept.any():
        raise WedgelessError("Every baseline in range is flagged.")
    return replace(visibilities.select(kept), range_m=range_m)


def _repaired(measured: Visibilities, analysis: Analysis) -> Visibilities:
    return repair(measured, analysis)[0] if analysis.repair else measured


def _painted(seen: Visibilities, analysis: Analysis) -> tuple[Visibilities, Inpainting | None]:
    # The filtered estimator fits its smooth modes around the flags, which in-paints exactly.
    if analysis.inpaint and not analysis.method.filters:
        return inpaint(seen, buffer_s=analysis.buffer_s)
    return seen, None


def prepared(visibilities: Visibilities, analysis: Analysis) -> Visibilities:
    """The baselines `in_range`, repaired and in-painted if the analysis asks for that."""
    return _painted(_repaired(in_range(visibilities, analysis), analysis), analysis)[0]


def make_maps(visibilities: Visibilities, analysis: Analysis | None = None) -> Cube:
    """One map per channel, by direct optimal mapping, on the same pixels at all frequencies.

    Parameters
    ----------
    visibilities
        Simulated, or read from a file.
    analysis
        The field, weighting, baseline range and repair. The paper's, if not given.

    Returns
    -------
    Cube
        The maps in Jy, with their coordinates.
    """
    analysis = _checked(visibilities, analysis)
    return Mapper.of(prepared(visibilities, analysis), analysis).cube()


def estimation(
    visibilities: Visibilities,
    analysis: Analysis,
    cross: Visibilities | Literal["times"] | None = None,
    residuals: Sequence[Visibilities] = (),
) -> Estimation:
    """The estimator's job, without noise and before any in-painting."""
    analysis.require_channels(len(visibilities.freqs_hz))
    if residuals and not analysis.method.filters:
        raise WedgelessError("Only the filtered estimator takes residuals. Set it, or drop them.")
    sets = [visibilities] if cross is None else aligned(visibilities, cross)
    measured, *others = (in_range(each, analysis) for each in sets)
    edges, difference = analysis.method.k_perp_edges(measured, analysis), None
    # The first is repaired last, so that its plan is the one that is kept.
    second = [_repaired(other, analysis) for other in others]
    first = _repaired(measured, analysis)
    if others:
        apart_m = np.abs(measured.baselines_m - others[0].baselines_m).max()
        if apart_m > _SAME_POSITION_M and not analysis.repair:
            warn(
                f"The crossed data sets place their baselines up to {1e3 * apart_m:.2g} mm apart, "
                "and the first one's positions serve for both. On a lattice, add --repair."
            )
        first, difference = sum_and_difference(first, second[0])
        measured = sum_and_difference(measured, others[0])[0] if analysis.repair else first
    return Estimation(
        visibilities=first,
        measured=measured,
        analysis=analysis,
        k_perp_edges=edges,
        difference=difference,
        residuals=as_analysed(residuals, measured, len(sets)) if residuals else (),
    )


def _checked_power(job: Estimation) -> BinnedPower:
    estimator, shape = job.analysis.method, (len(job.k_perp_edges) - 1, len(job.k_par))
    binned = estimator.power(job)
    if not isinstance(binned, BinnedPower):
        raise WedgelessError(
            f"The {estimator.name} estimator gave {type(binned).__name__}, not a BinnedPower."
        )
    for name in ("power", "modes", *["noise"] * (job.noise is not None)):
        values = getattr(binned, name)
        if np.shape(values) != shape or np.iscomplexobj(values):
            raise WedgelessError(
                f"The {estimator.name} estimator must give its {name} as a real array of shape "
                f"(k_perp, k_par) = {shape}, not "
                f"{'None' if values is None else f'{np.asarray(values).dtype} {np.shape(values)}'}."
            )
    return binned


def _estimate(job: Estimation) -> tuple[BinnedPower, Visibilities]:
    """The power, and the corrected data that it is of."""
    analysis, measured, noise, estimator = (
        job.analysis,
        job.measured,
        job.noise,
        job.analysis.method,
    )
    if "inpainting" in measured.provenance and (noise or estimator.filters):
        warn(
            "These visibilities were in-painted beforehand, so their noise and signal loss are "
            "unknown. Pass them with their flags, and inpaint=True in the analysis."
        )
    if estimator.filters:
        return _checked_power(job), job.visibilities
    first, painting = _painted(job.visibilities, analysis)

    def job_on(other: Visibilities) -> Estimation:
        return replace(
            job, visibilities=painting.apply(other) if painting else other, difference=None
        )

    warn_of_uneven_weights(
        first, analysis.weighting, analysis.channel_weights, coherent=estimator.coherent
    )
    each = [_checked_power(replace(job, visibilities=first, difference=None))]
    if job.difference is not None:
        each.append(_checked_power(job_on(job.difference)))
    if painting and painting.filled.any():

        def power_of(drawn: Visibilities) -> Floats:
            return estimator.power(replace(job_on(_repaired(drawn, analysis)), noise=None)).power

        if noise is not None:
            each[0] = replace(each[0], noise=drawn_noise(measured, noise, each[0].modes, power_of))
        kept = signal_kept(painting, first, analysis, job.k_perp_edges)
        each = [with_loss_restored(binned, kept) for binned in each]
    if len(each) > 1:
        return cross_power(
            each[0], each[1], analysis.applied_freq_taper, len(first.freqs_hz)
        ), first
    return each[0], first


def _doubt_of_level(spectrum: Spectrum, floor: Floats | None, longest_m: float) -> str | None:
    level, cut = spectrum.wedge_level(), spectrum.k_perp[spectrum.cut_row()]
    if not spectrum.wedge[spectrum.cut_row()].any():
        return (
            f"At k_perp = {cut:.3g} h/Mpc the frequency taper's main lobe covers the whole wedge, "
            "so there is no wedge level. Use a wider band, a higher --cut or another --freq-taper."
        )
    if np.isnan(level) and spectrum.window is not None:
        return None  # The filter took the whole wedge, as it does for a sparse array.
    if np.isnan(level) or spectrum.cut_k_perp > longest_m * spectrum.geometry.k_perp_per_m:
        return (
            f"'{spectrum.array_label}' has no baselines at the cut, k_perp = {cut:.3g} h/Mpc "
            f"({cut / spectrum.geometry.k_perp_per_m:.0f} m). Choose another --cut."
        )
    if floor is not None and abs(level) < 30 * replace(spectrum, power=floor).wedge_level():
        cause, remedy = "the engine's tolerance", "Lower --tolerance"
        if spectrum.provenance.get("reading", {}).get("single_precision"):
            cause, remedy = "the file's complex64 rounding", "Store the data as complex128"
        return (
            f"The wedge level of '{spectrum.array_label}' on {spectrum.sky_label}, {level:.1e} "
            f"mK^2, is near the floor set by {cause}, so it is an upper limit on the array's own. "
            f"{remedy}."
        )
    return None


def as_spectrum(
    binned: BinnedPower,
    visibilities: Visibilities,
    analysis: Analysis,
    edges: Floats,
    noise: Noise | None,
) -> Spectrum:
    """An estimator's result, with its axes, labels and provenance."""
    geometry, channels = analysis.geometry(visibilities.freqs_hz), len(visibilities.freqs_hz)
    middle = np.clip(np.mean(visibilities.range_m) * geometry.k_perp_per_m, edges[0], edges[-1])
    cut_k_perp = analysis.cut_k_perp or float(middle)
    k_par_step = geometry.k_par_per_s / (channels * visibilities.channel_width_hz)
    settings = analysis.record() | {
        "pixels": Field.of(visibilities, analysis).pixels,
        "shortest_m": visibilities.range_m[0],
        "longest_m": visibilities.range_m[1],
        "cut_k_perp": cut_k_perp,
        "expected_noise": noise and asdict(noise),
    }
    freq_taper = analysis.applied_freq_taper
    if not analysis.method.tapered:
        settings["freq_taper"] = freq_taper
    return Spectrum(
        k_perp=(edges[1:] + edges[:-1]) / 2,
        k_par=k_par_step * np.arange(channels // 2 + 1),
        k_perp_edges=edges,
        power=binned.power,
        modes=binned.modes,
        noise=binned.noise,
        **binned.extras,
        geometry=geometry,
        main_lobe_k_par=main_lobe_bins(freq_taper, channels) * k_par_step,
        cut_k_perp=cut_k_perp,
        buffer_s=analysis.buffer_s,
        estimator=analysis.method.name,
        array_label=visibilities.design.label,
        sky_label=visibilities.sky_label,
        synthetic=visibilities.synthetic,
        provenance=visibilities.provenance
        | binned.record
        | {"analysis": settings, "baselines": len(visibilities.baselines_m)},
    )


def _checked(visibilities: Visibilities, analysis: Analysis | None) -> Analysis:
    if not isinstance(visibilities, Visibilities):
        raise WedgelessError(
            f"Give Visibilities, not {type(visibilities).__name__}. read_visibilities reads a file."
        )
    return checked_settings("analysis", analysis, Analysis)


def power_spectrum(
    visibilities: Visibilities,
    analysis: Analysis | None = None,
    *,
    noise: Noise | None = None,
    cache: Path | None = None,
    cross: Visibilities | Literal["times"] | None = None,
    residuals: Sequence[Visibilities] | Visibilities = (),
) -> Spectrum:
    """Estimate the cylindrical power spectrum.

    Parameters
    ----------
    visibilities
        Simulated, or read from a file.
    analysis
        The paper's image estimator, if not given.
    noise
        Also compute the expected noise spectrum of these receivers. No noise is added. The
        filtered estimator weights the data for this noise.
    cache
        A folder in which to share normalisations between processes.
    cross
        Other data of the same array and field, or "times" for alternate snapshots of these.
        The two are multiplied, so that their noise does not bias the power.
    residuals
        `Solutions.residuals` of each data set. The filtered estimator then leaves out each pair's
        product with itself, so errors that are independent between pairs do not bias it either.

    Returns
    -------
    Spectrum
        Power in mK^2 (Mpc/h)^3, against k in h/Mpc.

    Examples
    --------
    >>> import wedgeless as wl
    >>> seen = wl.simulate(wl.hexagonal_layout(271), wl.point_sources([75], [-30], [1]))
    >>> wl.power_spectrum(seen, wl.Analysis(estimator="delay")).power.shape
    (30, 21)
    """
    analysis = _checked(visibilities, analysis)
    if "observation" in visibilities.provenance:
        warn_of_coarse_steps(visibilities.beam, visibilities.freqs_hz)
    residuals = residuals if isinstance(residuals, Sequence) else [residuals]
    job = replace(estimation(visibilities, analysis, cross, residuals), noise=noise, cache=cache)
    (binned, visibilities), edges = _estimate(job), job.k_perp_edges
    if not np.isfinite(binned.power).any():
        low_m, high_m = edges[[0, -1]] / analysis.geometry(visibilities.freqs_hz).k_perp_per_m
        raise WedgelessError(
            f"The {analysis.method.name} estimator measures no bin from "
            f"'{visibilities.design.label}': its bins hold baselines of {low_m:.3g} to "
            f"{high_m:.3g} m. Check the baseline range and the flags, or use a wider --field or "
            "another --estimator."
        )
    spectrum = as_spectrum(binned, visibilities, analysis, edges, noise)
    longest_m = np.linalg.norm(visibilities.design_m, axis=1).max()
    if doubt := _doubt_of_level(spectrum, binned.numerical_floor, longest_m):
        warn(doubt, WedgeLevelWarning)
    return spectrum
