"""A first guess at each antenna's amplitude, delay and phase, however far they are from ideal."""

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree

from wedgeless.corrections.calibration.pairs import Pairs, diameter_m, inverse
from wedgeless.instrument.antenna_beams import from_cosines
from wedgeless.instrument.fringes import wavenumber
from wedgeless.support.arrays import Bools, Complexes, Floats, Ints
from wedgeless.support.units import SPEED_OF_LIGHT_M_S
from wedgeless.visibilities.visibilities import Visibilities

_MOST_VALUES = 2e7
_OVERSAMPLING = 8
_MOST_STEPS, _MOST_SEEDS = 12, 4
# An antenna is left alone if it already has this share of the coherence that it could reach.
_NEAR_ENOUGH, _COHERENT = 0.95, 0.99
# Baselines within this share of a dish see nearly the same fringe.
_ALIKE_DISHES = 0.3
# Phases are raw if the usual antenna starts with less than this fraction of its best coherence.
_RAW = 0.7
# A dirty image's sidelobes, as a fraction of its power under the beam.
_IMAGE_FLOOR = 1e-2
# The uv grid of a dirty image, and that of the steps between neighbouring baselines.
_PIXELS, _CELL_WAVES = 512, 0.25
_CENTRING_GROUPS, _CENTRING_CELLS, _CENTRING_DISHES = 1000, 512, 0.08


class _Phases:
    """Compares each pair's phase with that of the other pairs in its group."""

    def __init__(self, pairs: Pairs, labels: Ints, values: Complexes, freqs_hz: Floats) -> None:
        self.pairs, self.labels = pairs, labels
        self.across = np.arange(len(freqs_hz)) - (len(freqs_hz) - 1) / 2
        sizes = np.abs(values)
        self.phasors = np.divide(values, sizes, out=np.zeros_like(values), where=sizes > 0)
        self.counts = np.count_nonzero(sizes, axis=(1, 2))

    @staticmethod
    def _sum(labels: Ints, count: int, weights: np.ndarray, values: Complexes) -> Complexes:
        bounds = np.arange(len(labels) + 1)
        matrix = sparse.csc_array(
            (weights.astype(np.float32), labels, bounds), (count, len(labels))
        )
        return (matrix @ values.reshape(len(labels), -1).view(np.float32)).view(np.complex64)

    def _without(self, phases: Floats) -> Complexes:
        undo = np.exp(-1j * phases).astype(np.complex64)[:, None]
        values = self.phasors * undo[self.pairs.ends[0]]
        values *= undo.conj()[self.pairs.ends[1]]
        return values

    def delays(self, phases: Floats) -> Floats:
        """The further phases that stop the pairs turning along the band, with no redundancy.

        The sky that a beam sees is near the zenith, where it has no delay of its own.
        """
        values, ends = self._without(phases), self.pairs.ends
        lags = np.sum(values[..., 1:] * values[..., :-1].conj(), axis=(1, 2), dtype=complex)
        if not lags.any():
            return 0 * phases
        lags *= inverse(np.sqrt(self.pairs.by_antenna(np.abs(lags))))[ends].prod(axis=0)
        matrix = sparse.csr_array((lags, tuple(ends)), shape=(len(phases),) * 2)
        turns = eigsh(matrix + matrix.T.conj(), 1, which="LA", v0=np.ones(len(phases)))[1]
        return np.angle(turns * turns.sum().conj()) * self.across

    def centred(self, phases: Floats, dish_m: float) -> Floats:
        """`phases`, with the tilts that put the sky under the beam and keep it there.

        Baselines a step d apart are correlated by the transform of the beam's square, times
        exp(i d . tilt). That is the centre of a dirty image's power.
        """
        pairs, further = self.pairs, self.delays(phases)
        plane = np.c_[np.ones(len(phases)), pairs.design_m]
        weighted = plane.T * pairs.by_antenna(np.ones(len(pairs)))
        for _ in range(2):
            phases = phases + plane @ np.linalg.solve(weighted @ plane, weighted @ further)
            further = self.delays(phases)
        short = np.argsort(pairs.lengths_m[pairs.starts[:-1]])[:_CENTRING_GROUPS]
        means = (pairs.by_group(self._without(phases).T) / pairs.copies).T[short]
        dishes = pairs.group_baselines_m(pairs.design_m)[short] / dish_m
        one, other = KDTree(dishes).query_pairs(2 * _ALIKE_DISHES, output_type="ndarray").T
        products = np.einsum("ptf,ptf->p", means[one], means[other].conj())
        grid = np.zeros((_CENTRING_CELLS,) * 2, dtype=complex)
        cells = np.rint((dishes[one] - dishes[other]) / _CENTRING_DISHES).astype(int)
        np.add.at(grid, tuple(cells.T), products)
        peak = np.unravel_index(fft.ifft2(grid).real.argmax(), grid.shape)
        tilt = 2 * np.pi * fft.fftfreq(_CENTRING_CELLS, _CENTRING_DISHES)[list(peak)]
        return phases + (pairs.design_m @ tilt / dish_m)[:, None]

    def compare(self, phases: Floats, known: Bools) -> tuple[Floats, Floats, Floats]:
        """Each antenna's best further phase against `known` ones; its coherence then, and now."""
        first, second = self.pairs.ends
        values = self._without(phases)
        counted = known[first] & known[second] & (self.counts > 0)
        others = np.bincount(self.labels, counted)[self.labels] - counted
        sums = self._sum(self.labels, self.labels.max() + 1, counted, values)
        products = sums[self.labels].reshape(values.shape).conj()
        products *= values
        products.real -= counted[:, None, None] * (values != 0)
        weights = [inverse(others) * known[end] for end in (second, first)]
        pulls = self._sum(first, len(known), weights[0], products)
        pulls += self._sum(second, len(known), weights[1], products).conj()
        pulls = pulls.reshape(len(known), *values.shape[1:]).sum(axis=1)
        totals = sum(
            np.bincount(end, self.counts * (each > 0), len(known))
            for end, each in zip((first, second), weights, strict=True)
        )
        size, rows = _OVERSAMPLING * len(self.across), np.arange(len(known))
        spectra = np.abs(fft.fft(pulls, size))
        peak = spectra.argmax(axis=1)
        below, top, above = (spectra[rows, (peak + step) % size] for step in (-1, 0, 1))
        between = (above - below) / 2 * inverse(2 * top - above - below)
        slopes = 2 * np.pi * (fft.fftfreq(size)[peak] + between / size)[:, None] * self.across
        best = (pulls * np.exp(-1j * slopes)).sum(axis=1)
        scale = np.where(totals > 0, inverse(np.asarray(totals)), np.nan)
        return (
            slopes + np.angle(best)[:, None],
            np.abs(best) * scale,
            pulls.real.sum(axis=1) * scale,
        )

    def settled(self, phases: Floats, known: Bools) -> tuple[Floats, Floats]:
        """Move the antennas that are far from their best, until none is. Also their coherence."""
        for step in range(_MOST_STEPS):
            further, best, now = self.compare(phases, known)
            far = (now < _NEAR_ENOUGH * best) & (best > _typical(best) / 3)
            if not far.any():
                break
            # Moving all at once can swing back and forth.
            far &= (np.arange(len(far)) + step) % 3 > 0 if far.sum() > 1 else True
            phases = phases + further * far[:, None]
        return phases, np.where(now < _NEAR_ENOUGH * best, now, best)

    def grown(self, phases: Floats, seeds: Ints, working: Bools) -> Floats:
        """Three antennas fix the degeneracies, and the others join as their pairs find copies."""
        phases, known = phases.copy(), np.isin(np.arange(len(working)), seeds)
        while True:
            further, best, _ = self.compare(phases, known)
            best = np.nan_to_num(best) * (working & ~known)
            joining = best > 0.7 * best.max()
            if not joining.any():
                return phases
            phases[joining] += further[joining]
            known |= joining

    def placed(
        self, start: Floats, seeds: list[Ints], working: Bools, dish_m: float = 0
    ) -> tuple[Floats, Floats]:
        """The most coherent phases, and their coherence. With a diameter, they are `centred`.

        Across a flagged gap, a delay that slips by a turn keeps much of the coherence. So antennas
        that had to move at all are also placed one by one.
        """
        phases, coherence = self.settled(start, working)
        for triple in seeds if phases.any() or _mean(coherence) < 0.5 else []:
            if _mean(coherence) > _COHERENT:
                break
            other = self.settled(self.grown(start, triple, working), working)
            if dish_m:
                other = self.settled(self.centred(other[0], dish_m), working)
            if _mean(other[1]) > 1.005 * _mean(coherence):
                phases, coherence = other
        return self.centred(phases, dish_m) if dish_m else phases, coherence


def _typical(values: Floats) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else 0.0


def _mean(values: Floats) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else 0.0


def _seeds(pairs: Pairs, labels: Ints, usable: Bools) -> list[Ints]:
    """Triples of antennas whose two baselines are short, well repeated and not parallel."""
    baselines_m = pairs.baselines_m(pairs.design_m)
    lengths_m = np.hypot(*baselines_m.T)
    merit = usable * (np.bincount(labels, usable)[labels] - 1) / np.maximum(lengths_m, 1e-3)
    triples = []
    for antenna in np.argsort(-pairs.by_antenna(merit**2), kind="stable")[: 3 * _MOST_SEEDS : 3]:
        rows = np.flatnonzero((antenna == pairs.ends.T).any(axis=1) & usable)
        rows = rows[np.argsort(-merit[rows], kind="stable")]
        if len(rows):
            east, north = baselines_m[rows[0]] / lengths_m[rows[0]]
            askew = np.abs(baselines_m[rows] @ [north, -east]) > 0.4 * lengths_m[rows]
            triples.append(np.unique(pairs.ends.T[np.r_[rows[0], rows[askew][:1]]]))
    return triples


def _log_amplitudes(pairs: Pairs, labels: Ints, values: Complexes, usable: Bools) -> Floats:
    power = (np.abs(values) ** 2).sum(axis=(1, 2)) * inverse(np.count_nonzero(values, axis=(1, 2)))
    logs: np.ndarray = np.log(np.where(usable, power, 1)) / 2
    amplitudes, counts = np.zeros(pairs.antennas), np.bincount(labels, usable)
    repeated = usable & (counts[labels] > 1)
    for _ in range(_MOST_STEPS):
        left = logs - amplitudes[pairs.ends[0]] - amplitudes[pairs.ends[1]]
        left -= (np.bincount(labels, left * usable) * inverse(counts))[labels]
        amplitudes += 0.7 * pairs.by_antenna(left * repeated) * inverse(pairs.by_antenna(repeated))
    return amplitudes


def _sky_offset(
    visibilities: Visibilities, pairs: Pairs, log_gains: Complexes, snapshot: int
) -> Floats:
    """Where the beam lies in a dirty image, in (l, m).

    A bright source draws the centre of the image's power, but hardly that of its logarithm.
    """
    undo, baselines_m = np.exp(-log_gains), pairs.baselines_m(pairs.design_m)
    values = pairs.values(visibilities.data_jy[snapshot])
    values = values * undo[:, pairs.ends[0]] * undo[:, pairs.ends[1]].conj()
    waves = np.multiply.outer(visibilities.freqs_hz / SPEED_OF_LIGHT_M_S, baselines_m)
    lengths = np.linalg.norm(waves, axis=2)
    shortest, longest = lengths.min(), min(lengths[0].max(), _CELL_WAVES * _PIXELS / 2)
    kept = (values != 0) & (lengths < longest)
    cells = np.rint(waves[kept] / _CELL_WAVES).astype(int) % _PIXELS @ [_PIXELS, 1]
    taper = np.sin(np.pi * (lengths[kept] - shortest) / (longest - shortest))
    grid = np.zeros(_PIXELS**2, dtype=complex)
    np.add.at(grid, cells, values[kept] * taper / np.bincount(cells)[cells])
    power = fft.fft2(grid.reshape(_PIXELS, -1)).real ** 2
    axis = fft.fftfreq(_PIXELS, _CELL_WAVES)
    planar = np.stack(np.meshgrid(axis, axis, indexing="ij"), 2).reshape(-1, 2)
    up = np.linalg.norm(planar, axis=1) < 1
    beam = np.zeros(len(planar))
    beam[up] = visibilities.beam.power(from_cosines(planar[up]), visibilities.freqs_hz.mean())
    seen = np.log1p(power * inverse(np.median(power.ravel()[up])))
    expected = np.log1p(beam.reshape(power.shape) ** 2 / _IMAGE_FLOOR)
    match = fft.irfft2(fft.rfft2(seen) * fft.rfft2(expected).conj())
    return axis[list(np.unravel_index(match.argmax(), match.shape))]


def first_gains(
    visibilities: Visibilities, pairs: Pairs, dense: bool
) -> tuple[Complexes, Bools, bool]:
    """ln g as (channel, antenna), and the antennas whose data resemble no other's.

    Also whether the tilts of its phases mean something, as they do for a dense array's raw data.
    """
    filled = np.count_nonzero(visibilities.data_jy, axis=(1, 2))
    count = max(1, int(_MOST_VALUES / (len(pairs.group) * len(visibilities.freqs_hz))))
    snapshots = np.argsort(-filled, kind="stable")[:count]
    values = np.stack([pairs.values(visibilities.data_jy[each]).T for each in snapshots], 1)
    values = np.ascontiguousarray(values)
    usable = np.count_nonzero(values, axis=(1, 2)) > 0
    working, labels = pairs.by_antenna(usable) > 0, pairs.group
    dish_m = diameter_m(visibilities)
    if dense:
        cells = np.rint(pairs.group_baselines_m(pairs.design_m) / (_ALIKE_DISHES * dish_m))
        labels = np.unique(cells @ [1, 2**26], return_inverse=True)[1][labels]
    compared = _Phases(pairs, labels, values, visibilities.freqs_hz)
    start, raw = np.zeros((len(working), values.shape[2])), False
    seeds = _seeds(pairs, labels, usable)
    if dense:
        best, now = map(_typical, compared.compare(start, working)[1:])
        # Noise alone can leave little coherence, but then no other start has more.
        if now < _RAW * max(best, 0.5):
            phases, coherence = compared.placed(compared.delays(start), seeds, working, dish_m)
            raw = now < _RAW * _typical(coherence)
    if not raw:
        phases, coherence = compared.placed(start, seeds, working)
    strange = coherence < _typical(coherence) / 3
    usable &= ~strange[pairs.ends.T].any(axis=1)
    amplitudes = _log_amplitudes(pairs, labels, values, usable)
    log_gains = (amplitudes[:, None] + 1j * phases).T
    if raw:
        paths_m = pairs.design_m @ _sky_offset(visibilities, pairs, log_gains, snapshots[0])
        log_gains -= 1j * wavenumber(1.0) * np.outer(visibilities.freqs_hz, paths_m)
    return log_gains, strange, raw
