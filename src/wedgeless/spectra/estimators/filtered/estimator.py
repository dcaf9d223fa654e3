"""The filtered estimator's spectrum, with its windows and error bars."""

from dataclasses import dataclass, replace

import numpy as np

from wedgeless.spectra.analysis import Analysis, ArrayTraits, Estimation, Estimator, keys_of
from wedgeless.spectra.estimate import estimation, prepared
from wedgeless.spectra.estimators.filtered.quadratic import (
    FilteredRing,
    Ring,
    RingCovariance,
    RingPower,
)
from wedgeless.spectra.estimators.filtered.rings import Rings, model_power
from wedgeless.spectra.estimators.filtered.routes import ROUTES, sampler_for
from wedgeless.spectra.options import FilterOptions
from wedgeless.spectra.own_power import is_noisy, scrambled
from wedgeless.spectra.spectrum import BinnedPower
from wedgeless.support.arrays import Complexes, Floats
from wedgeless.support.errors import WedgelessError
from wedgeless.support.parallel import in_threads
from wedgeless.visibilities.noise import Noise
from wedgeless.visibilities.visibilities import Visibilities

# Unless the noise is given, the weights suit one field of a season's drift scan.
_ASSUMED_TIME_S = 150 * 3600.0
# A mode is harmless below this fraction of the power that the model of the signal gives it,
_FAINT = 0.05
# and no longer stands out below this multiple of the median of this many modes after it.
_STANDS_OUT, _COMPARED = 3.0, 6
# The sets of random signs add one over their number to the noise's variance.
_SCRAMBLES = 16


def blind_count(ring: Ring, coefficients: Floats) -> int:
    """The modes to remove after `ring.first`, given one data set's `Ring.coefficients`.

    Foregrounds lose a factor of ten or more in power with each mode, where signal and noise,
    once whitened, stay level. So modes go until the next two are faint, or until they no longer
    stand out; then one more goes, as foregrounds could still hide in it.
    """
    places = ring.first[:, None] + np.arange(ring.duals.shape[2])
    real = places < ring.live[:, None]
    if not real.any():
        return 0
    sky = np.einsum("sfm,sfm->sm", ring.duals, ring.sky_covariance(ring.signal) @ ring.duals)
    power, model = (
        (np.take_along_axis(values, places * real, axis=1) * real).sum(axis=0)[real.any(axis=0)]
        for values in (np.einsum("smm->sm", coefficients), ring.members[:, None] * sky)
    )
    level = power / (ring.members @ real)[: len(power)]
    for count in range(len(power)):
        pair, rougher = slice(count, count + 2), level[count + 2 : count + 2 + _COMPARED]
        if (power[pair] <= _FAINT * model[pair]).all():
            return count
        if len(rougher) and level[pair].max() < _STANDS_OUT * np.median(rougher):
            return count + 1
    return len(power)


def _noise_scale(filtered: FilteredRing, powers: Floats, told: bool, noisy: bool) -> float:
    """The data's noise power, over that which the weights assume."""
    if told or not noisy:
        return float(told)
    # The difference holds only noise. Without one, take the highest k_par, where the sky is faint.
    bins = np.flatnonzero(filtered.weights > 0)
    bins = bins if len(powers) > 1 else bins[len(bins) // 2 :]
    return float(np.mean(powers[-1, bins] / filtered.noise[bins])) if len(bins) else 0.0


def _scatter(filtered: FilteredRing, power: Floats, noise_scale: float) -> RingCovariance:
    """The errors follow the power that was measured, so they hold for any sky."""
    noise = noise_scale * filtered.noise
    sky = np.maximum(power - noise, 0)
    scatter = filtered.scatter(filtered.ring.sky_covariance(sky), noise_scale)
    # The measured power has passed the window once already, so only the shape is kept.
    factor = np.divide(sky + noise, scatter.mean, out=0 * sky, where=scatter.mean > 0)
    return scatter.scaled(factor)


@dataclass(frozen=True, eq=False)
class Sets:
    """A job's series (set, series, channel), whose powers add with `factors` to the estimate.

    The data come first, then any difference, and then the scrambled residuals of each.
    """

    series: Complexes
    factors: Floats
    measured: int

    @classmethod
    def of(cls, job: Estimation, rings: Rings) -> "Sets":
        sets = [job.visibilities] if job.difference is None else [job.visibilities, job.difference]
        series, factors = [rings.series(each) for each in sets], [1.0, -1.0][: len(sets)]
        for residuals, factor in zip(job.residuals, (-1, 1), strict=False):
            for each in scrambled(residuals, _SCRAMBLES):
                series.append(rings.series(prepared(each, job.analysis)))
                factors.append(factor / _SCRAMBLES)
        return cls(np.array(series), np.array(factors), len(sets))

    def noise_scatters(self, filtered: FilteredRing, noise_scale: float) -> list[RingCovariance]:
        """Of the sets after the first, which hold next to nothing but noise."""
        if len(self.factors) == 1:
            return []
        scatter = filtered.scatter(0 * filtered.ring.coherence, noise_scale)
        return [scatter.scaled(np.full(len(scatter.mean), np.linalg.norm(self.factors[1:])))]


class FilteredEstimator(Estimator):
    name, coherent, filters, settings = "filtered", True, True, keys_of(FilterOptions)

    def rings(self, job: Estimation) -> Rings:
        # The mean of two sets has twice their samples, and is to get the weights of either.
        sets = 1 if job.difference is None else 2
        noise = job.noise or Noise(observing_time_s=_ASSUMED_TIME_S / sets, polarisations=2)
        sampler = sampler_for(job.visibilities, job.measured, job.analysis)
        return Rings(sampler, job.visibilities, job.k_perp_edges, noise, job.analysis)

    def power(self, job: Estimation) -> BinnedPower:
        seen, rings, told = job.visibilities, self.rings(job), job.noise is not None
        sets, signal = Sets.of(job, rings), model_power(rings.k, seen.freqs_hz)
        noisy = sets.measured > 1 or is_noisy(seen)
        removed: list[int | None] = [None] * len(signal)

        def estimate(at: int) -> RingPower:
            ring = rings.ring(at, signal[at])
            coefficients = ring.coefficients(sets.series)
            removed[at] = job.analysis.smooth_modes
            if removed[at] is None:
                removed[at] = blind_count(ring, coefficients[:, 0])
            filtered = ring.without(removed[at])
            powers = filtered.power(coefficients)
            scale = _noise_scale(filtered, powers[: sets.measured], told, noisy)
            scatters = [_scatter(filtered, powers[0], scale), *sets.noise_scatters(filtered, scale)]
            return filtered.result(sets.factors @ powers, scatters)

        done = dict(zip(rings.filled, in_threads(estimate, rings.filled, "Filtering"), strict=True))
        if not done:
            nothing = np.full(rings.shape, np.nan)
            return BinnedPower(nothing, np.zeros(rings.shape), nothing)
        if not any(each.measured.any() for each in done.values()):
            raise WedgelessError(
                f"The smooth modes of '{seen.design.label}' fill its spectra, so nothing is "
                "left to measure. Use finer channels, shorter baselines or fewer --smooth-modes."
            )
        binned = rings.ties.binned(done)
        record = {"filter": rings.record() | {"smooth_modes": removed}}
        record["filter"]["own_power_removed"] = bool(job.residuals)
        return replace(binned, noise=binned.noise if told else None, record=record)

    def field_width_rad(self, visibilities: Visibilities, analysis: Analysis) -> float:
        return self.rings(estimation(visibilities, analysis)).field_width_rad

    def variants(
        self, analysis: Analysis, array: ArrayTraits, named: bool
    ) -> dict[str, Analysis | str]:
        found: dict[str, Analysis | str] = {}
        for route in ROUTES if analysis.filter == "auto" else [analysis.filter]:
            name, one = f"filtered ({route})", replace(analysis, filter=route, repair=False)
            found[name] = one
            if route == "lattice" and analysis.repair:
                found[name] = replace(one, repair=True, shortest_m=array.shortest_m)
            elif route == "interpolated" and array.complete and analysis.filter == "auto":
                found[name] = "The baselines fill a lattice already."
            elif route == "baselines" and not array.dense and analysis.baseline_modes == "dpss":
                found["filtered (baselines, beam modes)"] = replace(one, baseline_modes="beam")
        return found
