"""What each pair of corrected data holds beyond the sky that all pairs share.

On a dense array that sky is the smooth one. Elsewhere it is the mean of a redundant group, whose n
copies keep 1 - 1 / n of their errors' power about it.
"""

from dataclasses import replace

import numpy as np

from wedgeless.corrections.calibration.fit import Fit
from wedgeless.corrections.calibration.instrument import Index, in_slices
from wedgeless.corrections.calibration.pairs import Pairs, inverse
from wedgeless.corrections.calibration.sky.predictor import Predictor
from wedgeless.visibilities.visibilities import Visibilities

_SERIES_ERROR = 2e-6


def _about_groups(corrected: Visibilities, pairs: Pairs) -> np.ndarray:
    values, samples = pairs.values(corrected.data_jy), pairs.samples(corrected)

    def subtract(index: Index) -> None:
        shares = samples[index] * inverse(pairs.by_group(samples[index]))[pairs.group]
        means = pairs.by_group(shares * values[index])[pairs.group]
        values[index] = (values[index] - means) * np.sqrt(inverse((1 - shares).round(6)))

    in_slices(subtract, values.shape)
    return values


def _about_the_sky(corrected: Visibilities, fit: Fit, at_design: bool) -> np.ndarray:
    """The sky is fitted once more, as the fit's own may be of the same field with other noise."""
    pairs, sky, solved = fit.compared.pairs, fit.compared.sky, fit.instrument()
    assert sky is not None
    equal = replace(
        solved,
        positions_m=corrected.surveyed_m,
        log_gains=0 * solved.log_gains,
        parts=[part for part in solved.parts if part.kept and not at_design],
        coupled=None,
    )
    values, predictor = equal.levelled(corrected, pairs), Predictor(sky, equal, [], _SERIES_ERROR)
    in_slices(lambda index: values[index].__isub__(predictor.model(index)), values.shape)
    for snapshot, own in enumerate(values):
        means = sky.means(own, snapshot)
        smooth = (means - sky.unexplained(means, equal.mean, snapshot))[:, pairs.group]
        own -= smooth * sky.bandpass[snapshot, :, None]
    return values


def residuals(corrected: Visibilities, fit: Fit, at_design: bool) -> Visibilities:
    """`corrected` is what `fit` made of data of its own times."""
    data_jy = np.zeros(corrected.data_jy.shape, dtype=np.complex64)

    def place(pairs: Pairs, values: np.ndarray) -> None:
        data_jy[..., pairs.columns] = np.conjugate(values, out=values, where=pairs.reverse)

    pairs = Pairs.of(corrected, fit.working)
    if fit.has_whole_sky:
        place(fit.compared.pairs, _about_the_sky(corrected, fit, at_design))
        pairs = pairs.select(~np.isin(pairs.columns, fit.compared.pairs.columns))
    if len(pairs):
        place(pairs, _about_groups(corrected, pairs))
    data_jy *= corrected.compact_samples > 0
    about = "smooth sky" if fit.has_whole_sky else "redundant baselines"
    return replace(
        corrected,
        data_jy=data_jy,
        autos_jy=None,
        provenance=corrected.provenance | {"residuals": about},
    )
