"""One Gauss-Newton step on every antenna at once, with the groups' own values projected out.

    dS_ij = (a_i + conj(a_j)) S_ij + sum over m of (v_im + sign_m v_jm) D_m,ij

a is a change of ln g, which is free in each channel and, if the gains drift, in each snapshot. The
v are the same throughout. Each has a Gaussian prior whose width the data choose, and is left out
if they cannot tell it from zero.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from wedgeless.corrections.calibration.comparison import Comparison
from wedgeless.corrections.calibration.instrument import Slope, in_slices
from wedgeless.corrections.calibration.pairs import inverse
from wedgeless.corrections.calibration.sky.groups import project
from wedgeless.corrections.calibration.sky.smooth import conjugate_gradients
from wedgeless.support.arrays import Complexes, Floats, Ints
from wedgeless.support.compiled import compiled

# A kind of value is kept if the data, and not its prior, decide this fraction of it.
_SHOWN = 0.6
_LARGEST_GAIN_STEP = 0.7
_VALUES_AT_ONCE = 20_000


@partial(compiled, fastmath=True)
def _forward(
    derivatives: np.ndarray, ends: Ints, gains: np.ndarray, values: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    changes = np.empty(len(derivatives), np.complex64)
    for pair in range(len(derivatives)):
        i, j = ends[0, pair], ends[1, pair]
        real, imaginary = derivatives[pair, 0], derivatives[pair, 1]
        x = y = np.float32(0)
        for m in range(values.shape[1]):
            both = values[i, m] + signed[j, m]
            x, y = x + both * real[m], y + both * imaginary[m]
        changes[pair] = complex(x, y) + (gains[i] + np.conj(gains[j])) * complex(
            real[0], imaginary[0]
        )
    return changes


@partial(compiled, fastmath=True)
def _backward(derivatives: np.ndarray, ends: Ints, weighted: np.ndarray, count: int) -> np.ndarray:
    """The pulls on each pair's first and second antenna, as (end, antenna, phase and slopes)."""
    pulls = np.zeros((2, count, 1 + derivatives.shape[2]), np.float32)
    for pair in range(len(derivatives)):
        real, imaginary = derivatives[pair, 0], derivatives[pair, 1]
        x, y = weighted[pair].real, weighted[pair].imag
        first, second = pulls[0, ends[0, pair]], pulls[1, ends[1, pair]]
        turn = real[0] * y - imaginary[0] * x
        first[0], second[0] = first[0] + turn, second[0] + turn
        for m in range(len(real)):
            pull = real[m] * x + imaginary[m] * y
            first[m + 1] += pull
            second[m + 1] += pull
    return pulls


@partial(compiled, fastmath=True)
def _there_and_back(
    derivatives: np.ndarray,
    ends: Ints,
    step: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    groups: tuple[Ints, np.ndarray, Floats],
) -> np.ndarray:
    """`_backward` of the weighted `_forward`, in several channels. Small arrays have thousands."""
    (gains, values, signed), (starts, offsets, precisions) = step, groups
    pulls = np.empty((len(gains), 2, len(values), 1 + values.shape[1]), np.float32)
    own, unused = np.empty((len(starts) - 1, offsets.shape[1]), np.complex64), np.zeros(0)
    for at in range(len(gains)):
        changes = _forward(derivatives[at], ends, gains[at], values, signed)
        project(changes, weights[at], starts, offsets, precisions[at], own, unused)
        pulls[at] = _backward(derivatives[at], ends, changes * weights[at], len(values))
    return pulls


@partial(compiled, fastmath=True)
def _blocks(derivatives: np.ndarray, ends: Ints, weights: np.ndarray, count: int) -> np.ndarray:
    """Each antenna's own normal matrix, in the order of `_backward`."""
    size = 1 + derivatives.shape[2]
    blocks, row = np.zeros((2, count, size, size), np.float32), np.empty((2, size), np.float32)
    for pair in range(len(derivatives)):
        row[:, 1:] = derivatives[pair]
        row[0, 0], row[1, 0] = -row[1, 1], row[0, 1]
        for m in range(size):
            x, y = weights[pair] * row[0, m], weights[pair] * row[1, m]
            first, second = blocks[0, ends[0, pair], m], blocks[1, ends[1, pair], m]
            for n in range(size):
                product = x * row[0, n] + y * row[1, n]
                first[n] += product
                second[n] += product
    return blocks


class Step:
    """The step that fits a comparison's residuals, from the antennas' present `values`.

    Columns are each antenna's phase, its amplitude and then the slopes. Rows are the band's
    channels and then the snapshots, in which the gains may depart from their means.
    """

    def __init__(
        self, compared: Comparison, slopes: Sequence[Slope], values: Floats, free: Sequence[str]
    ) -> None:
        self.compared, self.values = compared, values
        (self.times, self.channels, _), self.count = compared.shape, compared.pairs.antennas
        self._gains, self._drift = "gains" in free or "drift" in free, "drift" in free
        self.by_channel = "gains" in free
        self.signs = np.r_[-1, 1, compared.signs].astype(int)
        self._planar = [at for at, each in enumerate(slopes) if each.kept][:2]
        # A group's free slopes would take up any error that has the pattern of their own values.
        own = compared.free_slopes
        self.held = compared.degeneracies.with_patterns(values[:, own], self.signs[2:][own])
        self._measure()
        pull = self._pulled(lambda index: compared.residual[index])
        flips = compared.pairs.random_signs
        self._choose_priors(
            slopes,
            self._parts(pull)[0],
            self._parts(self._pulled(lambda index: compared.residual[index], flips))[0],
        )
        self._parts(pull)[0][:, 2:] -= self._precisions[:, 2:] * values * self.shown
        self._take(self.solved(pull))

    def _measure(self) -> None:
        compared, pairs = self.compared, self.compared.pairs
        kept = (compared.freedom * inverse(compared.counts)).astype(np.float32)
        live = np.flatnonzero(compared.samples.any(axis=2))
        some = set(live[:: max(1, min(len(live) // 4, len(live) * len(pairs) // 500_000))].tolist())

        def measure(index: tuple[int, ...]) -> tuple[Floats, np.ndarray | None]:
            found, weights = compared.derivatives[index], compared.weights(index) * kept
            information = pairs.by_antenna(weights * (found[:, 0, 0] ** 2 + found[:, 1, 0] ** 2))
            if index[0] * self.channels + index[1] not in some:
                return information, None
            return information, _blocks(found, pairs.ends, weights, self.count)

        parts = in_slices(measure, compared.shape)
        self.information = np.reshape([part[0] for part in parts], (*compared.shape[:2], -1))
        first, second = np.sum([part[1] for part in parts if part[1] is not None], 0, dtype=float)
        blocks = first + second * np.outer(self.signs, self.signs)
        self.total = self.information.sum(axis=(0, 1))
        self._normal = blocks * (self.total * inverse(blocks[:, 0, 0]))[:, None, None]

    def _parts(self, vector: Floats) -> tuple[Floats, Complexes, Complexes]:
        """Views: (antenna, column), and the gains' departures by channel and by snapshot."""
        size = self.count * len(self.signs)
        gains = vector[size:].view(complex).reshape(-1, self.count)
        return vector[:size].reshape(self.count, -1), gains[: self.channels], gains[self.channels :]

    def _empty(self) -> Floats:
        return np.zeros(self.count * (len(self.signs) + 2 * (self.channels + self.times)))

    def _unpacked(self, vector: Floats) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gains (time, channel, antenna), the values, and those times their signs."""
        constant, by_channel, by_time = self._parts(vector)
        gains = (1j * constant[:, 0] + by_channel + by_time[:, None]).astype(np.complex64)
        values = constant[:, 1:].astype(np.float32)
        return gains, values, values * self.signs[1:].astype(np.float32)

    def change(self, vector: Floats) -> Callable[[tuple[int, ...]], np.ndarray]:
        """What a step does to the pairs, in a time and channel."""
        compared, (gains, *values) = self.compared, self._unpacked(vector)
        return lambda at: _forward(
            compared.derivatives[at], compared.pairs.ends, gains[at], *values
        )

    def _pushed(self, vector: Floats) -> Floats:
        """`_pulled` of the `change`."""
        compared, (gains, *values) = self.compared, self._unpacked(vector)
        pairs, run = compared.pairs, max(1, _VALUES_AT_ONCE // len(compared.pairs))

        def push(index: tuple[int, ...]) -> np.ndarray:
            at = index[0], slice(run * index[1], run * (index[1] + 1))
            groups = pairs.starts, compared.offsets, compared.precisions(at)
            step, weights = (gains[at], *values), compared.weights(at)
            return _there_and_back(compared.derivatives[at], pairs.ends, step, weights, groups)

        tasks = self.times, -(-self.channels // run), min(run, self.channels) * len(pairs)
        return self._gathered(np.concatenate(in_slices(push, tasks)))

    def _pulled(self, values: Callable, flips: np.ndarray | None = None) -> Floats:
        compared = self.compared

        def pull(index: tuple[int, ...]) -> np.ndarray:
            weighted = compared.weighted(values(index), index)
            weighted = weighted if flips is None else weighted * flips
            return _backward(compared.derivatives[index], compared.pairs.ends, weighted, self.count)

        return self._gathered(np.array(in_slices(pull, compared.shape)))

    def _gathered(self, each: np.ndarray) -> Floats:
        """As a vector, from the `_backward` of every time and channel."""
        pulls = (each[:, 0] + each[:, 1] * self.signs).reshape(
            self.times, self.channels, -1, len(self.signs)
        )
        vector, gains = self._empty(), pulls[..., 1] + 1j * pulls[..., 0]
        constant, by_channel, by_time = self._parts(vector)
        constant[:], by_channel[:], by_time[:] = pulls.sum(axis=(0, 1)), gains.sum(0), gains.sum(1)
        return vector

    def _choose_priors(self, slopes: Sequence[Slope], pull: Floats, chance: Floats) -> None:
        """By MacKay's rule: a variance is the values' mean square over the fraction determined.

        `chance` is the pull of the residuals with random signs. It shows how far their noise
        exceeds that of independent channels, as it does while the model is poor.
        """
        seen, columns = self.total > 0, np.arange(len(self.signs))
        diagonal = self._normal[:, columns, columns]
        ratios = 2 * np.sum(chance**2, axis=0) * inverse(diagonal.sum(axis=0))
        self.excess = excess = max(1.0, float(np.mean(ratios)) * (1 - 2 / np.sqrt(seen.sum())))
        inflation = np.array([self.compared.degeneracies.inflation[sign] for sign in self.signs]).T
        broadest = np.array([1.0, 1.0, *(each.size**2 for each in slopes)])
        variances, shown = broadest.copy(), np.ones(len(broadest), dtype=bool)
        shown[:2] = self._gains
        shown[2:] = [not (each.needs_sky and self.compared.redundant) for each in slopes]
        target = pull + (self._normal[..., 2:] @ self.values[..., None])[..., 0]
        for turn in range(12):
            self._precisions = np.where(
                shown, excess / 2 / variances, 1e7 * diagonal.max(axis=0) + 1
            )
            self._precisions = self._precisions + 1e-7 * diagonal
            self._inverse = np.linalg.inv(
                self._normal + self._precisions[..., None] * np.eye(len(columns))
            )
            spread = self._inverse[:, columns, columns]
            if not slopes:
                break
            found = (self._inverse @ target[..., None])[seen, :, 0]
            noise = np.mean((spread * inflation)[seen], axis=0) * excess / 2
            determined = np.mean(1 - (spread * self._precisions)[seen], axis=0)
            measured = np.mean(found**2, axis=0) / determined.clip(1e-3)
            variances[2:] = np.clip(measured, 1e-12 * broadest, broadest)[2:]
            if turn in (7, 9):
                weak = 1 - (1 + 3 / np.sqrt(seen.sum())) * noise / variances < _SHOWN
                stays = np.array([each.stays for each in slopes]) & self.values.any(axis=0)
                shown[2:] &= ~weak[2:] | stays
        self.shown, self._free = shown[2:], shown
        self._inverse *= seen[:, None, None] * np.outer(shown, shown)
        self.errors = np.sqrt(spread * inflation * excess / 2) * shown

    def _allowed(self, vector: Floats, transposed: bool = False) -> Floats:
        """Without the degeneracies, in place."""
        constant, *departures = self._parts(vector)
        for sign in (1, -1):
            columns = constant[:, self.signs == sign].T
            constant[:, self.signs == sign] = self.held.without(columns, sign, transposed).T
        for gains in departures:
            gains[:] = self.held.visible(gains, transposed)
        return vector

    def _eased(self, pull: Floats) -> Floats:
        vector = self._empty()
        (constant, *departures), (pulled, *pulls) = (
            self._parts(vector),
            self._parts(self._allowed(pull.copy(), True)),
        )
        constant[:] = (self._inverse @ pulled[..., None])[..., 0]
        for axis, free in enumerate((self.by_channel, self._drift)):
            if free:
                weights = inverse(self.information.sum(axis=axis))
                mean = (pulls[axis] * (weights > 0)).sum(axis=0) * inverse(self.total)
                departures[axis][:] = pulls[axis] * weights - mean * (weights > 0)
        return self._allowed(vector)

    def solved(self, pull: Floats) -> Floats:
        def product(direction: Floats) -> Floats:
            pushed = self._pushed(direction)
            self._parts(pushed)[0][:] += self._precisions * self._free * self._parts(direction)[0]
            return pushed

        most = int(np.clip(1e8 / self.compared.residual.size, 6, 40))
        return conjugate_gradients(
            product, self._eased, pull, most, 1e-5 if self.compared.redundant else 1e-3
        )

    def _take(self, vector: Floats) -> None:
        self.vector, (constant, by_channel, by_time) = vector, self._parts(vector)
        self.gains = _limited(constant[:, 1] + 1j * constant[:, 0] + by_channel)
        self.drift = _limited(by_time)
        mixed = self._unmixing()
        self.mixed_gains = (mixed[:, 1] + 1j * mixed[:, 0]) * self._gains
        self.changes = np.where(self.shown, (constant + mixed)[:, 2:], -self.values)

    def _unmixing(self) -> Floats:
        """The change along the held patterns that leaves the groups' slopes unlike the sky's.

        Free slopes fit any linear mixture of the values as well as the values themselves. The
        smooth sky, which sees slopes in the spectra of the groups, tells them apart.
        """
        own, mixed = np.array(self.compared.free_slopes, dtype=int), np.zeros(self.errors.shape)
        columns = np.r_[0, 1, 2 + own]
        for sign in (1, -1) if len(own) else ():
            alike = np.flatnonzero(self.signs[columns] == sign)
            products = self.compared.products[alike]
            ratios = np.linalg.lstsq(products[:, alike], products[:, len(columns) + alike[1:] - 2])[
                0
            ]
            ratios /= max(1, 2 * np.abs(ratios[1:]).max(initial=0))
            mixed[:, columns[alike]] = self.values[:, columns[alike[1:]] - 2] @ ratios.T
        return mixed

    def unmix_positions(self, ratios: Floats) -> None:
        """Take this mixture of east and north, which is better known, in place of the sky's."""
        fitted = self._parts(self.vector)[0][:, 2:] * self.shown - self.values * ~self.shown
        self.changes[:, self._planar] = (
            fitted[:, self._planar] + self.values[:, self._planar] @ ratios
        )

    def largest_move(self) -> float:
        """Among the slopes, of the usual antenna, in standard errors."""
        moves = (self.changes * inverse(self.errors[:, 2:]))[self.total > 0]
        return float(1.5 * np.median(np.abs(moves), axis=0).max(initial=0))

    def advance_model(self) -> None:
        """Add the slopes' changes to the model, so that the next sky need not take them up."""
        vector, compared = self._empty(), self.compared
        self._parts(vector)[0][:, 2:] = self.changes
        changed = self.change(vector)
        if self.changes.any() and compared.sky is not None:
            in_slices(lambda index: compared.model[index].__iadd__(changed(index)), compared.shape)

    def absorbed(self, signal: np.ndarray) -> float:
        """The fraction of a signal's amplitude (time, channel, pair) that this step would take."""
        vector = self.solved(self._pulled(lambda index: signal[index]))
        changed, slices = self.change(vector), list(np.ndindex(signal.shape[:2]))
        taken = sum(np.vdot(signal[index], changed(index)).real for index in slices)
        return float(taken / sum(np.vdot(signal[index], signal[index]).real for index in slices))


def _limited(changes: Complexes) -> Complexes:
    return changes / np.maximum(np.abs(changes) / _LARGEST_GAIN_STEP, 1)
