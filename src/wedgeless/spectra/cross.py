"""Cross spectra, by way of a sum and a difference.

For any quadratic estimator, the cross power of A and B is the power of (A + B) / 2 less that of
(A - B) / 2. The first holds the sky and half the noise power; the second, that noise alone.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.linalg import toeplitz

from wedgeless.instrument.beams import solid_angles_sr
from wedgeless.instrument.directions import local_directions, zenith_rad
from wedgeless.instrument.fringes import wavenumber
from wedgeless.spectra.spectrum import BinnedPower
from wedgeless.spectra.tapers import power_correlation, taper
from wedgeless.support.arrays import Complexes, Floats, Ints
from wedgeless.support.errors import WedgelessError, warn
from wedgeless.visibilities.visibilities import Visibilities, compact

# Fractions of the signal's power that the sky's drift between two partners may cost.
_WARN_ABOVE_LOSS, _REFUSE_ABOVE_LOSS = 0.01, 0.1


def _at_times(visibilities: Visibilities, times: slice) -> Visibilities:
    return replace(
        visibilities,
        data_jy=visibilities.data_jy[times],
        samples=visibilities.samples[times],
        times_jd=visibilities.times_jd[times],
    )


def _alternate_times(visibilities: Visibilities) -> tuple[Visibilities, Visibilities]:
    count = len(visibilities.times_jd)
    if count < 2:
        raise WedgelessError("A cross spectrum of alternate times needs two snapshots or more.")
    if count % 2:
        warn(f"The last of {count} snapshots has no partner, and is left out.")
    return _at_times(visibilities, np.s_[: count - 1 : 2]), _at_times(visibilities, np.s_[1::2])


def shared_rows(first: Visibilities, second: Visibilities, tell: bool = True) -> tuple[Ints, Ints]:
    """The rows of each that hold the same baseline."""
    assert first.pairs is not None and second.pairs is not None
    keys = [np.array(each.design.numbers)[each.pairs] @ [2**32, 1] for each in (first, second)]
    ours, theirs = np.intersect1d(*keys, return_indices=True)[1:]
    apart_m = np.abs(first.design_m[ours] - second.design_m[theirs])
    if len(ours) == 0 or apart_m.max() > first.redundancy_tolerance_m:
        raise WedgelessError(
            f"A cross spectrum needs one array, but the baselines of '{first.design.label}' and "
            f"'{second.design.label}' differ."
        )
    if tell and len(ours) < max(map(len, keys)):
        warn(f"Only {len(ours):,} of {max(map(len, keys)):,} baselines are in both data sets.")
    order = np.argsort(ours)
    return ours[order], theirs[order]


def require_alike(first: Visibilities, second: Visibilities) -> None:
    for what, same in {
        "channels": first.freqs_hz.shape == second.freqs_hz.shape
        and np.allclose(first.freqs_hz, second.freqs_hz, 0, 1e-3 * first.channel_width_hz),
        "numbers of snapshots": len(first.times_jd) == len(second.times_jd),
        "beams": first.beam.key == second.beam.key,
    }.items():
        if not same:
            raise WedgelessError(f"The two data sets have different {what}, so cannot be crossed.")


def _rephased(second: Visibilities, first: Visibilities) -> Complexes:
    """`second`'s data, with the zenith of each of `first`'s snapshots moved overhead."""
    if np.array_equal(first.times_jd, second.times_jd) and first.site == second.site:
        return second.data_jy
    offsets = np.array(
        [
            local_directions(*np.atleast_1d(*zenith_rad(first.site, own)), second.site, other)[0]
            for own, other in zip(first.times_jd, second.times_jd, strict=True)
        ]
    ) - [0, 0, 1]
    # Phasing cannot follow the beam, which stays overhead, nor the turning of the baselines.
    drift_rad, freq_hz = np.linalg.norm(offsets, axis=1).max(), first.freqs_hz.mean()
    sigma_rad = np.sqrt(solid_angles_sr(first.beam, freq_hz)[1] / np.pi)
    turn_rad = drift_rad * min(abs(np.tan(np.radians(first.site.latitude_deg))), 100)
    slip = wavenumber(freq_hz) * turn_rad * np.linalg.norm(first.design_m, axis=1).max()
    loss = -np.expm1(-((drift_rad / sigma_rad) ** 2 + (slip * sigma_rad) ** 2) / 4)
    message = (
        f"The sky drifts {np.degrees(drift_rad):.2g} degrees between the snapshots that are "
        f"crossed, which loses up to {loss:.0%} of the signal. Cross the same sidereal times."
    )
    if loss > _REFUSE_ABOVE_LOSS:
        raise WedgelessError(message)
    if loss > _WARN_ABOVE_LOSS:
        warn(message)
    paths_m = offsets @ second.baselines_m.T
    return second.data_jy * np.exp(
        -1j * wavenumber(1.0) * first.freqs_hz[:, None] * paths_m[:, None]
    )


def _rows(visibilities: Visibilities, rows: Ints) -> Visibilities:
    data_jy = visibilities.data_jy[..., rows]
    samples = np.broadcast_to(visibilities.compact_samples[..., rows], data_jy.shape)
    return replace(
        visibilities, data_jy=data_jy, samples=samples, baselines_m=visibilities.baselines_m[rows]
    )


def aligned(
    first: Visibilities, second: Visibilities | Literal["times"]
) -> tuple[Visibilities, Visibilities]:
    """Two data sets on the same rows, flagged wherever either is, with their mean's samples.

    Each keeps its own surveyed positions, which differ if they were calibrated apart.
    """
    alternate = isinstance(second, str)
    if any(getattr(each, "noise_gain", None) is not None for each in (first, second)):
        raise WedgelessError("Cross the data as measured, and set repair=True in the analysis.")
    first = replace(first, autos_jy=None, polarised_jy=None, polarised_autos_jy=None)
    if isinstance(second, str):
        if second != "times":
            raise WedgelessError(f"cross is other visibilities or 'times', not '{second}'.")
        first, second = _alternate_times(first)
    require_alike(first, second)
    ours, theirs = shared_rows(first, second)
    first = first.select(np.isin(np.arange(len(first.design_m)), ours))
    second = _rows(second, theirs)
    draws = [each.provenance.get("noise") for each in (first, second)]
    if not alternate and draws[0] and draws[1] and draws[0]["seed"] == draws[1]["seed"]:
        warn("Both data sets record the same noise seed, so their cross spectrum keeps its bias.")
    if first.sky_label != second.sky_label and (first.synthetic or second.synthetic):
        warn(
            f"The crossed data sets are of different skies: {first.sky_label}, {second.sky_label}."
        )
    one, other = first.compact_samples, second.compact_samples
    both = one * other
    samples = compact(np.divide(4 * both, one + other, out=np.zeros(both.shape), where=both > 0))
    first = replace(
        first,
        data_jy=first.data_jy * (samples > 0),
        samples=np.broadcast_to(samples, first.data_jy.shape),
        synthetic=first.synthetic or second.synthetic,
        provenance=first.provenance
        | {"cross": "alternate times" if alternate else {"noise": draws[1]}},
    )
    other_jy = _rephased(second, first) * (samples > 0)
    return first, replace(first, data_jy=other_jy, baselines_m=second.baselines_m)


def sum_and_difference(first: Visibilities, second: Visibilities) -> list[Visibilities]:
    """Half of each, for data sets that are `aligned`. Only what both have is kept."""
    samples = compact(np.minimum(first.compact_samples, second.compact_samples))
    return [
        replace(
            first,
            data_jy=(first.data_jy + sign * second.data_jy) * (samples > 0) / 2,
            samples=np.broadcast_to(samples, first.data_jy.shape),
        )
        for sign in (1, -1)
    ]


def taper_errors(power: Floats, modes: Floats, freq_taper: str, channels: int) -> dict[str, Floats]:
    """`Spectrum.error` and its correlation along k_par, for a tapered estimator's total power.

    `modes` shares each mode among the bins that see it, so sums over bins come out right. One
    bin alone scatters less, by the sharing along k_par that is undone here.
    """
    correlation = toeplitz(power_correlation(taper(freq_taper, channels)))
    shared = modes * correlation.sum(axis=1)
    return {
        "error": np.abs(power) / np.sqrt(np.where(shared > 0, shared, np.nan)),
        "k_par_correlation": np.broadcast_to(correlation, (len(power), *correlation.shape)),
    }


def cross_power(
    total: BinnedPower, difference: BinnedPower, freq_taper: str, channels: int
) -> BinnedPower:
    """A tapered estimator's cross spectrum. The two powers scatter independently."""
    scale = np.hypot(total.power, difference.power)
    errors = taper_errors(scale, total.modes, freq_taper, channels)
    return replace(total, power=total.power - difference.power, extras=errors)
