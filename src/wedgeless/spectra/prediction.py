"""Predict visibilities at one set of baselines from those at another, with no model of the sky.

Any sky ends at the horizon, so visibilities are band-limited in the uv plane. This is Wiener
interpolation with the covariance of an isotropic sky, solved tile by tile.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

from wedgeless.arrays import Bools, Complexes, Floats, Ints
from wedgeless.parallel import in_threads

TILE_CELLS = 16
# The error falls by about an order of magnitude in power for each further cell of reach. Scattered
# holes need that, and can afford it; small displacements of every sample need less.
HOLE_REACH_CELLS = 13
DISPLACEMENT_REACH_CELLS = 10
# A prediction whose error variance, as a share of the signal's, is above this is not used.
USABLE_ERROR = 1e-2


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays over (channel, target), but `influence`, which is (channel, sample).

    `error` is the expected squared error over the visibilities' variance. `influence` is each
    sample's total weight in the usable predictions. Both have one row if no flag varies.
    """

    values: Complexes
    error: Floats
    influence: Floats


def correlation(distance_m: Floats, wavenumber: float) -> Floats:
    """Of two visibilities whose baselines differ by `distance_m`, for an isotropic sky."""
    phase = np.maximum(wavenumber * distance_m, 1e-30)
    return np.sin(phase) / phase


def _without(
    missing: Bools, weights: Floats, error: Floats, whitening: Floats
) -> tuple[Floats, Floats]:
    """The weights and errors when some samples are absent, by first predicting those."""
    orthonormal, triangle = linalg.qr(whitening[:, missing], mode="economic", check_finite=False)
    reach = linalg.solve_triangular(triangle, weights[:, missing].T, trans="T").T
    return (weights - reach @ (orthonormal.T @ whitening)) * ~missing, error + (reach**2).sum(
        axis=1
    )


def _predict_tile(
    samples_m: Floats,
    values: Complexes,
    missing: Bools,
    targets_m: Floats,
    wavenumber: float,
    regularisation: float,
) -> Prediction:
    covariance = squareform(correlation(pdist(samples_m), wavenumber), checks=False)
    np.fill_diagonal(covariance, 1 + regularisation)
    factor = np.linalg.cholesky(covariance.T)  # LAPACK copies this order faster.
    cross = correlation(cdist(targets_m, samples_m), wavenumber).T
    whitened = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
    weights = linalg.solve_triangular(factor, whitened, lower=True, trans="T", check_finite=False).T
    error = np.maximum(1 - (whitened**2).sum(axis=0), 0)
    if not missing.any():
        predicted = values.real @ weights.T + 1j * (values.imag @ weights.T)
        return Prediction(predicted, error[None], (error <= USABLE_ERROR)[None] @ weights)
    whitening = linalg.lapack.dtrtri(factor, lower=True)[0]
    result = Prediction(
        np.empty((len(values), len(targets_m)), dtype=complex),
        np.empty((len(values), len(targets_m))),
        np.empty(values.shape),
    )
    patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
    for index, absent in enumerate(patterns):
        own, own_error = (
            _without(absent, weights, error, whitening) if absent.any() else (weights, error)
        )
        channels = pattern_of == index
        result.values[channels] = values[channels] @ own.T
        result.error[channels] = own_error
        result.influence[channels] = (own_error <= USABLE_ERROR) @ own
    return result


def predict(
    samples_m: Floats,
    values: Complexes,
    missing: Bools,
    targets_m: Floats,
    *,
    cell_m: float,
    wavenumber: float,
    regularisation: float,
) -> Prediction:
    """Predict at `targets_m` from `values` (channel, sample) and their conjugates.

    `missing` has one row, or one per channel. The weights for the band's top `wavenumber`
    serve all channels, so they add no spectral structure of their own.
    """
    both_m = np.vstack([samples_m, -samples_m])
    tree = KDTree(both_m)
    mostly_holes = len(targets_m) < len(samples_m) / 2
    reach_m = (0.3 + (HOLE_REACH_CELLS if mostly_holes else DISPLACEMENT_REACH_CELLS)) * cell_m
    corners = np.floor(targets_m / (TILE_CELLS * cell_m) + 1e-9)
    tile_of = np.unique(corners, axis=0, return_inverse=True)[1]
    result = Prediction(
        np.zeros((len(values), len(targets_m)), dtype=complex),
        np.ones((len(missing), len(targets_m))),
        np.zeros((len(missing), len(samples_m))),
    )
    tiles = np.split(np.argsort(tile_of, kind="stable"), np.cumsum(np.bincount(tile_of))[:-1])

    def solve(targets: Ints) -> tuple[Ints, Floats]:
        within = tree.query_ball_point(targets_m[targets], reach_m)
        near = np.unique(np.concatenate(within)).astype(np.int64)
        rows = near % len(samples_m)
        if len(near) == 0:
            return rows, np.zeros((1, 0))
        local = np.where(near < len(samples_m), values[:, rows], values[:, rows].conj())
        tile = _predict_tile(
            both_m[near], local, missing[:, rows], targets_m[targets], wavenumber, regularisation
        )
        result.values[:, targets], result.error[:, targets] = tile.values, tile.error
        return rows, tile.influence

    for rows, influence in in_threads(solve, tiles, "Repair"):
        np.add.at(result.influence, (slice(None), rows), influence)
    return result
