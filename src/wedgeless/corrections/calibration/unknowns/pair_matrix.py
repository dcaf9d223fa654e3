"""The matrix of all pairs, which coupling mixes, with those that are not measured predicted."""

import threading
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import j0

from wedgeless.corrections.calibration.pairs import diameter_m
from wedgeless.instrument.baselines import redundant_groups, vectors_m
from wedgeless.instrument.fringes import wavenumber
from wedgeless.support.arrays import Bools, Complexes, Floats, Ints
from wedgeless.visibilities.visibilities import Visibilities

_NEIGHBOURS, _RIDGE, _BLOCK = 20, 1e-5, 4096
_TABLE_POINTS, _TABLE_DISHES = 2048, 2


def _correlation_table(visibilities: Visibilities) -> tuple[Floats, float]:
    """The correlation of two baselines against their distance, and the table's step."""
    freq_hz, sines = float(visibilities.freqs_hz.mean()), np.arange(256) / 256
    directions = np.c_[sines / np.sqrt(2), sines / np.sqrt(2), np.sqrt(1 - sines**2)]
    rings = sines * visibilities.beam.power(directions, freq_hz) ** 2
    rings /= rings.sum()
    step_m = _TABLE_DISHES * diameter_m(visibilities) / _TABLE_POINTS
    phases = np.outer(np.arange(_TABLE_POINTS) * step_m, sines)
    return np.r_[j0(wavenumber(freq_hz) * phases) @ rings, 0], step_m


class PairMatrix:
    """Antennas that are offline or broken still scatter, so their pairs are predicted from others.

    `working` antennas have usable data. Matrices are in single precision: they give only the
    coupling, which is a few per cent of the data.
    """

    def __init__(self, visibilities: Visibilities, working: Bools) -> None:
        assert visibilities.pairs is not None
        self.visibilities, self.pairs, self.working = visibilities, visibilities.pairs, working
        self.count = len(working)
        self._usable = working[self.pairs].all(axis=1)
        self._places: Ints = self.pairs[:, 0] * self.count + self.pairs[:, 1]
        self._mirrors: Ints = self.pairs[:, 1] * self.count + self.pairs[:, 0]
        self._prediction = lru_cache(4)(self._predict)
        self._predicting = threading.Lock()

    def _averaging(self, pairs: Ints, planar_m: Floats) -> sparse.csr_array:
        """Takes the flattened matrix to each baseline's mean, and then to their conjugates.

        One copy would not do: its displacement would pass to every pair predicted from it.
        """
        tolerance_m = self.visibilities.redundancy_tolerance_m
        group, reverse = redundant_groups(vectors_m(planar_m, pairs), tolerance_m)
        pairs, copies = np.where(reverse[:, None], pairs[:, ::-1], pairs), np.bincount(group)
        columns = np.vstack([pairs, pairs[:, ::-1]]) @ [self.count, 1]
        places = np.r_[group, group + len(copies)], columns
        shares = np.tile(1 / copies[group], 2).astype(np.complex64)
        return sparse.csr_array((shares, places), shape=(2 * len(copies), self.count**2))

    def _predict(self, measured: bytes) -> tuple[Ints, sparse.csr_array, sparse.csr_array]:
        """The pairs that are not measured, the `_averaging`, and Wiener weights over its means."""
        pairs = self.pairs[np.frombuffer(measured, dtype=bool)]
        absent = ~np.eye(self.count, dtype=bool) & (self.working[:, None] | self.working)
        absent[*pairs.T] = absent[*pairs.T[::-1]] = False
        missing = np.argwhere(np.triu(absent))
        if len(missing) == 0 or len(pairs) == 0:
            return missing[:0], sparse.csr_array((0, 0)), sparse.csr_array((0, 0))
        planar_m = self.visibilities.design.positions_m * [1, 1, 0]
        averaging = self._averaging(pairs, planar_m)
        one_copy = np.column_stack(np.divmod(averaging.indices[averaging.indptr[:-1]], self.count))
        known_m, wanted_m = (vectors_m(planar_m, each)[:, :2] for each in (one_copy, missing))
        size = min(_NEIGHBOURS, len(known_m))
        apart_m, near = KDTree(known_m).query(wanted_m, k=list(range(1, size + 1)))
        table, step_m = _correlation_table(self.visibilities)

        def correlation(distance_m: Floats) -> Floats:
            return np.interp(distance_m / step_m, np.arange(len(table)), table)

        weights = correlation(apart_m)
        for start in range(0, len(near), _BLOCK):
            block = slice(start, start + _BLOCK)
            points = known_m[near[block]] @ [1, 1j]
            covariance = correlation(np.abs(points[:, None] - points[..., None]))
            solved = np.linalg.solve(covariance + _RIDGE * np.eye(size), weights[block, :, None])
            weights[block] = solved[..., 0]
        bounds = np.arange(0, near.size + 1, size)
        entries = weights.ravel().astype(np.complex64), near.ravel(), bounds
        used, prediction = np.unique(near), sparse.csr_array(entries, (len(missing), len(known_m)))
        return missing, averaging[used], prediction[:, used]

    def matrix(self, snapshot: int, channel: int, gains: Complexes) -> Complexes:
        """The measured matrix with `gains` taken out, and zero where it is not measured."""
        values_jy = self.visibilities.data_jy[snapshot, channel].astype(np.complex64)
        matrix_jy = np.zeros((self.count, self.count), dtype=np.complex64)
        matrix_jy.ravel()[self._places], matrix_jy.ravel()[self._mirrors] = (
            values_jy,
            values_jy.conj(),
        )
        undo = (self.working / gains).astype(np.complex64)
        matrix_jy *= undo[:, None]
        matrix_jy *= undo.conj()
        return matrix_jy

    def completed(
        self, matrix_jy: Complexes, snapshot: int, channel: int, heights_m: Floats
    ) -> Complexes:
        """`matrix_jy`, with what is not measured predicted in place."""
        measured = self._usable & (self.visibilities.samples[snapshot, channel] > 0)
        with self._predicting:
            missing, averaging, weights = self._prediction(measured.tobytes())
        if len(missing):
            k = wavenumber(self.visibilities.freqs_hz[channel])
            level = np.exp(1j * k * heights_m).astype(np.complex64)
            flat_jy = matrix_jy * level[:, None] * level.conj() if heights_m.any() else matrix_jy
            predicted_jy = weights @ (averaging @ flat_jy.ravel())
            predicted_jy *= level[missing[:, 1]] / level[missing[:, 0]]
            matrix_jy[*missing.T], matrix_jy[*missing.T[::-1]] = predicted_jy, predicted_jy.conj()
        return matrix_jy
