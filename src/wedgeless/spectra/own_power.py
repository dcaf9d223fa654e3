"""Leave each pair's product with itself out of a power spectrum.

An estimator sums products of many pairs, P = sum over p, q of V_p E_pq conj(V_q). Errors that are
independent between pairs bias it only through the terms p = q. Dropping those terms outright would
bring the wedge back, so only the residuals r lose them. With a random sign s for each pair,

    P_crossed = P[V] - mean of P[s r]
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wedgeless.spectra.cross import require_alike, shared_rows
from wedgeless.support.arrays import Complexes
from wedgeless.support.errors import WedgelessError
from wedgeless.visibilities.visibilities import Visibilities


def scrambled(residuals: Visibilities, count: int) -> Iterator[Visibilities]:
    """`count` sets of s r. Data with the same rows get the same signs."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        signs = rng.choice([-1.0, 1.0], residuals.data_jy.shape[-1])
        yield replace(residuals, data_jy=residuals.data_jy * signs)


def _on_rows_of(measured: Visibilities, residuals: Visibilities) -> Complexes:
    """The residuals' values, for each of the rows that are analysed."""
    label = measured.design.label
    if "residuals" not in getattr(residuals, "provenance", ()):
        raise WedgelessError(
            f"What was given as the residuals of '{label}' are not residuals. They come from "
            "calibrate --residuals, or Solutions.residuals."
        )
    require_alike(measured, residuals)
    ours, theirs = shared_rows(measured, residuals, tell=False)
    if len(ours) < len(measured.design_m):
        raise WedgelessError(f"The residuals lack some of the pairs of '{label}'.")
    return residuals.data_jy[..., theirs] * (measured.compact_samples > 0)


def as_analysed(
    residuals: Sequence[Visibilities], measured: Visibilities, sets: int
) -> list[Visibilities]:
    """Those of one data set; or of two, half their sum and half their difference."""
    if len(residuals) != sets:
        raise WedgelessError(f"Give the residuals of each data set: {sets}, not {len(residuals)}.")
    if sets == 1 and is_noisy(measured):
        raise WedgelessError(
            "The residuals of noisy data serve only in a cross spectrum. Calibrate two halves of "
            "the data apart, and add --cross."
        )
    if sets == 2 and measured.provenance["cross"] == "alternate times":
        raise WedgelessError("Residuals need two files that were calibrated apart, not times.")
    first, *others = (_on_rows_of(measured, each) for each in residuals)
    values: list[np.ndarray] = [first]
    if others:
        values = [(first + sign * others[0]) / 2 for sign in (1, -1)]
    return [replace(measured, data_jy=each, polarised_jy=None) for each in values]


def is_noisy(visibilities: Visibilities) -> bool:
    """All but a simulation to which no noise was added."""
    record = visibilities.provenance
    return "observation" not in record or bool(record.get("noise"))


def hold_signal(residuals: Visibilities) -> bool:
    """Redundant copies share the signal, so it is in the residuals only about a smooth sky."""
    return residuals.provenance.get("residuals") == "smooth sky"
