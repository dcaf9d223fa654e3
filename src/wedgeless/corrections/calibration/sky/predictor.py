"""What each pair of unequal antennas sees of the smooth sky, from a few transforms of it.

A pair's beam is the sum of c_ik conj(c_jl) e_k e_l over the antennas' patterns, with E among them.
Hundreds of those products matter, but they span few dimensions, and only those are transformed.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from wedgeless.corrections.calibration.instrument import Index, Instrument, Part, Slope
from wedgeless.corrections.calibration.sky.grid import FINE, ROUGH, Kernel
from wedgeless.corrections.calibration.sky.smooth import SmoothSky
from wedgeless.support.arrays import Floats
from wedgeless.support.compiled import compiled
from wedgeless.support.parallel import in_threads

_MOST_PRODUCTS, _MOST_TERMS = 250, 48
_HORIZON = 100
_SAMPLED_PIXELS, _BLOCK = 1500, 2048


def _spanned(products: Floats, leading: int, sizes: Floats, error: float) -> tuple[Floats, Floats]:
    """`mixture` and `loads` with products = loads @ mixture @ products, each to `error` / size.

    The `leading` products are kept as they are, and the others are fitted to them first.
    """
    fitted = np.linalg.lstsq(products[:leading].T, products[leading:].T, rcond=1e-5)[0].T
    rest = (products[leading:] - fitted @ products[:leading]) * sizes[leading:, None]
    values, vectors = np.linalg.eigh(rest @ rest.T)
    vectors = vectors[:, np.cumsum(values) > error**2][:, -_MOST_TERMS:]
    loads = np.block(
        [[np.eye(leading, leading + vectors.shape[1])], [fitted, vectors / sizes[leading:, None]]]
    )
    weighted = vectors.T * sizes[leading:]
    mixture = np.block([[np.eye(leading, len(products))], [-weighted @ fitted, weighted]])
    return mixture, loads


@partial(compiled, fastmath=True)
def _combined(
    mean: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    derivatives: np.ndarray,
) -> np.ndarray:
    model = np.empty(len(mean), np.complex64)
    for pair in range(len(model)):
        total = np.complex64(0)
        for term in range(others.shape[1]):
            total += others[pair, term] * weights[pair, term + 1]
        model[pair] = total + mean[pair, 0] * weights[pair, 0]
        for slope in range(len(factors)):
            value = others[pair, slope] * factors[slope]
            derivatives[pair, 0, slope], derivatives[pair, 1, slope] = value.real, value.imag
    return model


class Predictor:
    """`error` is what a pair's beam may miss by, as a fraction of the mean beam.

    The first terms are E E, and E times each of the `slopes`, which are the model's derivatives.
    """

    def __init__(
        self, sky: SmoothSky, instrument: Instrument, slopes: Sequence[Slope], error: float
    ):
        self.sky, antennas = sky, len(instrument.working)
        parts = {instrument.mean.key: Part(instrument.mean, np.ones(antennas), kept=True)}
        parts |= {each.shape.key: Part(each.shape, np.zeros(antennas)) for each in slopes}
        parts |= {part.shape.key: part for part in instrument.parts}
        patterns = [sky.sampled(part.shape) for part in parts.values()]
        values = np.array([part.coefficients for part in parts.values()], dtype=np.complex64)
        first, second, mixture, loads = self._terms(
            patterns, values[:, instrument.working], len(slopes), error
        )

        beams = np.zeros((len(patterns[0]), sky.grid.size**2, len(mixture) - 1), dtype=np.float32)

        def mix(node: int) -> None:
            for start in range(0, beams.shape[1], _BLOCK):
                own = np.array([each[node, start : start + _BLOCK] for each in patterns])
                np.matmul(
                    (own[first] * own[second]).T,
                    mixture[1:].T,
                    out=beams[node, start : start + _BLOCK],
                )

        in_threads(mix, range(len(beams)), "Mixing the beams")
        self._beams, self._mean = beams, patterns[0][..., None] ** 2
        kept = np.array([part.kept for part in parts.values()])
        self._products = values, first, second, loads, kept[first] & kept[second]
        self._weights = self.weights(np.ones(len(first), dtype=bool))
        self._factors = np.array([each.factor for each in slopes], dtype=np.complex64)
        self._baselines_m = sky.pairs.baselines_m(instrument.positions_m)

    def _terms(
        self, patterns: list[np.ndarray], values: np.ndarray, slopes: int, error: float
    ) -> tuple[np.ndarray, ...]:
        grid = self.sky.grid
        inside = np.flatnonzero(grid.sines < min(grid.radius, 1.01))
        some = np.random.default_rng(0).choice(inside, (len(grid.nodes_hz), _SAMPLED_PIXELS))
        # The sky is brighter towards the horizon, where a pixel holds more of it.
        tilt = (1 + _HORIZON * grid.sines[some].ravel() ** 6) ** 0.25
        samples = np.array([np.take_along_axis(each, some, 1).ravel() * tilt for each in patterns])
        samples /= np.sum(samples[0] ** 4) ** 0.25
        rms = np.sqrt(np.mean(np.abs(values) ** 2, axis=1, dtype=float))
        powers = (samples * rms[:, None]) ** 2
        squares = np.triu(2 * powers @ powers.T)
        order = np.argsort(squares, axis=None)
        order = order[np.cumsum(squares.ravel()[order]) > error**2 / 4][::-1][:_MOST_PRODUCTS]
        listed = [(0, k) for k in range(1 + slopes)] + [divmod(int(at), len(rms)) for at in order]
        first, second = np.array(list(dict.fromkeys(listed))).T
        sizes = np.sqrt(2) * rms[first] * rms[second]
        mixture, loads = _spanned(samples[first] * samples[second], 1 + slopes, sizes, error)
        return first, second, mixture.astype(np.float32), loads.astype(np.float32)

    def weights(self, wanted: np.ndarray) -> np.ndarray:
        """(pair, term): each pair's beam, from the `wanted` products."""
        values, first, second, loads, _ = self._products
        ends, mixed = (
            self.sky.pairs.ends,
            np.zeros((len(values), len(values), loads.shape[1]), "f4"),
        )
        mixed[first, second] = mixed[second, first] = loads * wanted[:, None]
        # Each antenna's row of the quadratic form, which leaves one short sum for each pair.
        rows = np.tensordot(values.T, mixed, 1)
        weights, order = np.empty((len(ends[0]), loads.shape[1]), np.complex64), np.argsort(ends[0])
        others = values.T.conj()
        for antenna, own in enumerate(np.split(order, np.cumsum(np.bincount(ends[0]))[:-1])):
            weights[own] = others[ends[1, own]] @ rows[antenna]
        return weights

    def _moments(
        self, index: Index, baselines_m: Floats, beams: np.ndarray, kernel: Kernel = FINE
    ) -> np.ndarray:
        sky, snapshot, channel = self.sky, *index
        if beams.size == 0:
            return np.zeros((len(baselines_m), 0), dtype=np.complex64)
        images = sky.images[snapshot] * sky.bandpass[snapshot, channel]
        return sky.grid.at_baselines(images, baselines_m, channel, beams, kernel)

    def __call__(self, index: Index, derivatives: np.ndarray) -> np.ndarray:
        """Each pair's S. The `derivatives` (pair, real or imaginary, slope) are filled in."""
        mean = self._moments(index, self._baselines_m, self._mean)
        others = self._moments(index, self._baselines_m, self._beams, ROUGH)
        return _combined(mean, others, self._weights, self._factors, derivatives)

    def model(self, index: Index) -> np.ndarray:
        """Each pair's S alone, to full precision."""
        return self._sum(index, self._weights)[0]

    def _sum(self, index: Index, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms times `weights`, and the mean beam's own term."""
        mean = self._moments(index, self._baselines_m, self._mean)
        others = self._moments(index, self._baselines_m, self._beams)
        unused = np.empty((1, 2, 3), "f4")[..., 1:]
        return _combined(mean, others, weights, self._factors[:0], unused), mean

    def departures(self, moved_m: Floats | None) -> Callable[[Index], np.ndarray]:
        """S in a time and channel, less what equal beams give; on level `moved_m`, if given."""
        *_, kept = self._products
        weights = self.weights(~kept if moved_m is None else np.arange(len(kept)) > 0)

        def departure(index: Index) -> np.ndarray:
            found, mean = self._sum(index, weights)
            if moved_m is not None:
                found += (mean - self._moments(index, moved_m, self._mean))[:, 0]
            return found

        return departure
