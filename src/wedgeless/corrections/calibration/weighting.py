"""The residuals' covariance, as they show it themselves: noise, and each group's own values."""

from typing import Any

import numpy as np

from wedgeless.corrections.calibration.instrument import Index
from wedgeless.corrections.calibration.pairs import Pairs, inverse
from wedgeless.corrections.calibration.sky.groups import project
from wedgeless.support.arrays import Floats

# Single precision: no residual is believed to be below this fraction of the visibilities.
PRECISION = 2e-7
NOTHING = np.zeros(0)


class Weighting:
    """The noise is a product of factors for the channel, the baseline's length and the antennas.

    `residual` and `samples` are (time, channel, pair). `power` is the data's, at each pair's
    length. `chi2` and `freedom` are summed for each pair, and then for each channel.
    """

    def __init__(self, pairs: Pairs, samples: np.ndarray) -> None:
        self.pairs, self.samples, self.shape = pairs, samples, samples.shape
        self.counts, self.residual = np.count_nonzero(samples, axis=(0, 1)), NOTHING
        self.power: Floats = np.zeros(len(pairs))
        self.chi2, self.freedom = np.zeros((2, len(pairs)))
        self.channel_chi2, self.channel_freedom = np.zeros((2, self.shape[1]))
        self.channel_weights, self.antenna_weights = np.ones(self.shape[1]), np.ones(pairs.antennas)
        self._pair_weights = np.ones(len(pairs), dtype=np.float32)
        self._precisions = np.zeros(len(pairs.copies))
        self.offsets = np.ones((len(pairs), 1), dtype=np.float32)

    def weights(self, index: tuple[Any, ...]) -> np.ndarray:
        """One over each pair's variance, in a time and in a channel or a slice of them."""
        by_channel = self.channel_weights[index[1], None].astype(np.float32)
        return self.samples[index] * self._pair_weights * by_channel

    def precisions(self, index: tuple[Any, ...]) -> Floats:
        """The same for each group's own value."""
        return self._precisions * self.channel_weights[index[1], None]

    def projected(self, values: np.ndarray, index: Index, freedom: Floats = NOTHING) -> np.ndarray:
        """Take the groups' own values out of `values`, in place, and return those."""
        own = np.empty((len(self._precisions), self.offsets.shape[1]), dtype=np.complex64)
        precisions = self.precisions(index)
        project(
            values, self.weights(index), self.pairs.starts, self.offsets, precisions, own, freedom
        )
        return own

    def weighted(self, values: np.ndarray, index: Index) -> np.ndarray:
        """The inverse of the covariance, of the noise and the groups' own values, times these."""
        values = values.astype(np.complex64)
        self.projected(values, index)
        return values * self.weights(index)

    def _of_both_antennas(self) -> Floats:
        return self.antenna_weights[self.pairs.ends].prod(axis=0)

    def _some(self) -> list[Index]:
        """Enough slices to measure the noise in each ring."""
        live = [tuple(each) for each in np.argwhere(self.samples.any(axis=2)).tolist()]
        return live[:: max(1, min(len(live) // 6, len(live) * len(self.pairs) // 200_000))]

    def _set_variances(self, variances: Floats) -> Floats:
        variances = variances + PRECISION**2 * self.power
        both = self._of_both_antennas()
        self._pair_weights = (both * inverse(variances)).astype(np.float32)
        return variances

    def _by_ring(self) -> Floats:
        """A ring with no freedom has the mean variance of the others."""
        pairs = self.pairs
        for _ in range(1 + 2 * (self.offsets.shape[1] > 1)):
            squares, freedom = np.zeros((2, len(pairs)))
            for index in self._some():
                left = self.residual[index].copy()
                self.projected(left, index, freedom)
                squares += self.samples[index] * self.channel_weights[index[1]] * np.abs(left) ** 2
            squares *= self._of_both_antennas()
            usual = (
                10 * squares.sum() / max(freedom.sum(), 1e-9) / np.bincount(pairs.ring)[pairs.ring]
            )
            self._set_variances(
                pairs.ring_ratio(
                    squares + usual, freedom + 10 / np.bincount(pairs.ring)[pairs.ring]
                )
            )
        return np.ones(len(pairs), dtype=np.float32)

    def _by_ring_and_group(self) -> Floats:
        """A group's own value has at least a pair's variance. Returns the fraction beyond."""
        pairs, first = self.pairs, self.pairs.starts[:-1]
        total, within, counts, spare, samples = np.zeros((5, len(pairs)))
        both = self._of_both_antennas()
        for index in self._some():
            weights = self.samples[index] * both * self.channel_weights[index[1]]
            residual, sums = self.residual[index], inverse(pairs.by_group(weights))[pairs.group]
            means = pairs.by_group(weights * residual)[pairs.group] * sums
            total += weights * np.abs(residual) ** 2
            within += weights * np.abs(residual - means) ** 2
            counts += weights > 0
            spare += (weights > 0) - weights * sums
            samples += self.samples[index]
        variances = everything = pairs.ring_ratio(total, counts)
        enough = pairs.ring_ratio(spare, counts) > 0.1
        variances = np.where(enough, pairs.ring_ratio(within, spare), everything / 2)
        variances = self._set_variances(variances)
        own = np.maximum(everything - variances, variances)
        self._precisions = (pairs.ring_ratio(samples, counts) * inverse(own))[first]
        return (1 - variances * inverse(own)).astype(np.float32)

    def _by_channel_and_antenna(self, expected: Floats) -> None:
        pairs, live = self.pairs, self.channel_freedom > 0.5
        if not live.any():
            return
        # A few degrees of freedom at the usual variance steady the weights of a small array.
        usual = float(np.median(self.channel_chi2[live] / self.channel_freedom[live])) + 1e-30
        relative = (self.channel_chi2 / usual + 30) / (self.channel_freedom + 30)
        self.channel_weights = 1 / relative.clip(0.3)
        both = self._of_both_antennas()
        scores = pairs.by_antenna(self.chi2 * inverse(expected * both)) * inverse(
            pairs.by_antenna(self.freedom)
        )
        self.scores = scores / (np.median(scores[scores > 0]) if scores.any() else 1)
        self.antenna_weights = 1 / (self.scores / 4).clip(1) ** 0.7
