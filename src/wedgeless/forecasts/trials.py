"""One estimator tried on each simulated sky and field, and kept so that it can be judged again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from wedgeless.forecasts.net import Bins
from wedgeless.forecasts.outcome import FieldOutcome, Outcome
from wedgeless.forecasts.scan import Seen
from wedgeless.forecasts.significance import evolving_power, signal_power
from wedgeless.forecasts.survey import Survey, SurveyPlan, check_snapshot, plan_fields
from wedgeless.skies.eor.signal import Signal
from wedgeless.spectra.analysis import Analysis, UnsuitedError
from wedgeless.spectra.estimate import as_spectrum, estimation, power_spectrum, prepared
from wedgeless.spectra.estimators.filtered.quadratic import Ring, RingPower
from wedgeless.spectra.estimators.filtered.rings import Rings
from wedgeless.spectra.estimators.filtered.ties import Ties
from wedgeless.spectra.own_power import hold_signal, scrambled
from wedgeless.spectra.spectrum import BinnedPower, Spectrum
from wedgeless.support.arrays import Bools, Complexes, Floats, Ints
from wedgeless.support.errors import WedgelessError
from wedgeless.support.parallel import in_threads
from wedgeless.visibilities.noise import Noise

# At fixed uv points, foregrounds that this many modes do not remove are not smooth.
_MOST_SMOOTH_MODES = 24
_USUAL_SMOOTH_MODES = 6
_USUAL_MARGIN = 10
# One more mode goes if that cleans every bin for under 3% of the significance.
_PARTLY_CLEAN = 0.94
# A bin with less of its unfiltered weight holds only what leaks in from its neighbours.
_LEAST_WEIGHT_KEPT = 0.02
# Residuals without noise need few sets of random signs.
_SCRAMBLES = 3


@dataclass(frozen=True)
class Conditions:
    """What all of a forecast's estimators share.

    `kept` is the fraction of the signal's power that calibration leaves, and `range_m` is as in
    `Outcome`.
    """

    survey: Survey
    receivers: Noise
    signal: Signal
    kept: float
    range_m: tuple[float, float]


class Trial(Protocol):
    def judged(self, margin: float, leakage: float = 1) -> Outcome:
        """The outcome if a mode counts when its bias is `margin` times below the signal.

        Every bias is first multiplied by `leakage`.
        """

    def bins(self) -> Bins:
        """What the net significance chooses from."""


@dataclass(frozen=True)
class Started:
    """`measure` takes each sky of each field. `finish` takes its results, as (field, sky, ...).

    `variant` starts another analysis, if that can use the same results.
    """

    measure: Callable[[Seen], np.ndarray]
    finish: Callable[[np.ndarray], Trial]
    variant: Callable[[Analysis], "Started | None"] = lambda analysis: None


def _as_model(spectrum: Spectrum, signal: Signal) -> Spectrum:
    """Its power is to be the signal's, and must not pass for that of the sky that was simulated."""
    provenance = {key: value for key, value in spectrum.provenance.items() if key != "sky"}
    provenance["signal_model"] = signal.label
    return replace(spectrum, sky_label="the signal (model)", synthetic=True, provenance=provenance)


def _outcome(
    names: tuple[str, str | None],
    plan: SurveyPlan,
    range_m: tuple[float, float],
    simulated: Sequence[FieldOutcome],
    one_clear_field: float,
) -> Outcome:
    hours = (plan.noise.observing_time_s or 0) / 3600
    without = np.sqrt(plan.fields) * one_clear_field
    return Outcome(*names, simulated, plan.fields, hours, range_m, float(without))


@dataclass(frozen=True, eq=False)
class SpectrumTrial:
    """`signal` holds the expected signal and noise; `bias` is (field, sky, k_perp, k_par)."""

    signal: Spectrum
    bias: Floats
    plan: SurveyPlan
    range_m: tuple[float, float]

    def _field(self, bias: Floats, margin: float) -> FieldOutcome:
        signal, modes = self.signal, np.where(self.signal.modes > 0, self.signal.modes, np.nan)
        assert signal.noise is not None
        # The power of one complex Gaussian mode scatters by its mean.
        error = (signal.power + signal.noise + bias) / np.sqrt(modes)
        clean = (margin * bias < signal.power) & np.isfinite(error)
        return FieldOutcome(replace(signal, error=error, weights=error**-2), bias, clean)

    def judged(self, margin: float, leakage: float = 1) -> Outcome:
        simulated = [self._field(leakage * bias, margin) for bias in self.bias.max(axis=1)]
        clear = self._field(0 * self.bias[0, 0], margin).significance()
        return _outcome((self.signal.estimator, None), self.plan, self.range_m, simulated, clear)

    def bins(self) -> Bins:
        signal, bias = self.signal, self.bias.sum(axis=1)
        assert signal.noise is not None
        known = np.isfinite(signal.power + signal.noise + signal.modes + bias.sum(axis=0))
        # A map's bins beyond the baselines only repeat modes that other estimators put below.
        longest_m = signal.provenance["analysis"]["longest_m"]
        known &= signal.k_perp_edges[:-1, None] < longest_m * signal.geometry.k_perp_per_m
        rows = signal.power, signal.noise, signal.modes * self.plan.fields / len(bias)
        power, noise, modes = np.where(known, rows, 0)[:, None]
        bias = np.where(known, bias, 0)[:, None]
        return Bins(np.array([0]), signal.k_perp_edges, power, noise, modes, bias)


def _start_spectra(given: Seen, analysis: Analysis, conditions: Conditions) -> Started:
    first = given.data
    check_snapshot(first, analysis)
    plan = plan_fields(first, analysis, conditions.survey, conditions.receivers)
    spectrum = power_spectrum(first, analysis, noise=plan.noise)
    if spectrum.noise is None:
        raise WedgelessError(
            f"The {spectrum.estimator} estimator gave no noise power, which a forecast needs. "
            "Have it fill BinnedPower's `noise` when the job has `noise`."
        )
    power = conditions.kept * signal_power(spectrum, conditions.signal)
    signal = plan.tracked(_as_model(replace(spectrum, power=power), conditions.signal))
    return Started(
        lambda seen: (spectrum if seen is given else power_spectrum(seen.data, analysis)).power,
        lambda powers: SpectrumTrial(signal, np.abs(powers), plan, conditions.range_m),
    )


@dataclass(frozen=True, eq=False)
class _Choice:
    """One ring with `count` smooth modes removed. `bias` is the worst sky's, as (field, k_par)."""

    count: int | None
    signal: RingPower
    bias: Floats

    def merit(self, clean: Bools, bias: Floats) -> float:
        """The square of the ring's significance, up to a factor that all its choices share."""
        signal, mean = self.signal, self.signal.power + self.signal.noise
        # The factor by which foregrounds of this power widen the errors.
        excess = 1 + np.divide(bias, mean, out=np.zeros(len(mean)), where=mean > 0)
        weights = signal.weights * signal.power * clean / excess**2
        variance = (weights * excess) @ signal.assumed.covariance @ (weights * excess)
        return float((weights @ signal.power) ** 2 / variance) if variance > 0 else 0.0


@dataclass(frozen=True, eq=False)
class _RingTrial:
    """One ring with each of `counts` smooth modes removed.

    `sky` is the signal's covariance, and `known` the bins where the signal is. `weights`, `signal`
    and `noise` are (count, k_par), and `bias` is (count, field, sky, k_par). `own` is what
    crossing only different pairs takes from it, as (count, field, k_par), if there are residuals.
    """

    ring: Ring
    sky: Floats
    known: Bools
    counts: Ints
    weights: Floats
    signal: Floats
    noise: Floats
    bias: Floats
    own: Floats | None
    _choices: dict[int | None, _Choice] = field(default_factory=dict)

    def choice(self, count: int | None) -> _Choice:
        """With its windows and covariance, which are dear. None is the case of no foregrounds."""
        if count not in self._choices:
            filtered = self.ring.without(count)
            scatter = filtered.scatter(self.sky)
            signal = filtered.result(filtered.expected(self.sky), [scatter], scatter)
            bias = self.bias[np.searchsorted(self.counts, count or self.counts[0])].max(axis=1)
            signal = replace(signal, measured=signal.measured & self.known)
            self._choices[count] = _Choice(count, signal, bias * (count is not None))
        return self._choices[count]

    @property
    def alive(self) -> Bools:
        """Shape (count, k_par): the bins that the filter leaves."""
        return self.weights > _LEAST_WEIGHT_KEPT * self.ring.without(None).weights

    def likely(self) -> RingPower:
        """With about the count that an analysis would choose."""
        signal, bias = self.signal[:, None], _USUAL_MARGIN * self.bias.sum(axis=2)
        fading = signal**2 / np.maximum(signal**2 + bias**2, np.finfo(float).tiny)
        merit = self.known * self.weights * self.signal**2 * fading.sum(axis=1)
        return self.choice(int(self.counts[merit.sum(axis=1).argmax()])).signal

    def _hopeful(self, at: int, margin: float) -> Iterator[_Choice]:
        """The counts that leave some bin of field `at` clean."""
        hope = (margin * self.bias[:, at].max(axis=1) < self.signal).any(axis=1)
        # A beam that is dark at the horizon needs fewer modes than lie within it.
        hopeless = self.counts[~hope & (self.counts < 0)]
        hope &= self.counts > hopeless.max(initial=-self.ring.first.max() - 1)
        return map(self.choice, self.counts[hope].tolist())

    def best(self, at: int, margin: float, leakage: float) -> tuple[_Choice, Bools]:
        """The number of modes that gives field `at` the most significance, and its clean bins."""
        best, most = None, 0.0
        for choice in self._hopeful(at, margin * leakage):
            bias, usable = leakage * choice.bias[at], choice.signal.measured
            clean = usable & (margin * bias < choice.signal.power)
            merit = choice.merit(clean, bias) * (1 if (clean == usable).all() else _PARTLY_CLEAN)
            if merit > most:
                best, most = (choice, clean), merit
            # Removing more modes cannot beat what this many would give with every bin clean.
            if best and choice.merit(usable, 0 * bias) <= most:
                break
        usual = int(np.clip(_USUAL_SMOOTH_MODES, self.counts[0], self.counts[-1]))
        return best or (self.choice(usual), np.zeros_like(self.known))


@dataclass(frozen=True, eq=False)
class FilteredTrial:
    """`like` gives the axes and labels of the spectra."""

    filter: str
    rings: dict[int, _RingTrial]
    ties: Ties
    like: Spectrum
    plan: SurveyPlan
    range_m: tuple[float, float]

    def _field(
        self, at: int, chosen: dict[int, tuple[_Choice, Bools]], leakage: float
    ) -> FieldOutcome:
        binned = self.ties.binned({r: choice.signal for r, (choice, _) in chosen.items()})
        assert binned.noise is not None
        bias = leakage * self.ties.stacked({r: c.bias[at] for r, (c, _) in chosen.items()})
        bias[np.isnan(binned.power)] = np.nan
        excess = 1 + bias / (binned.power + binned.noise)
        extras: dict[str, Any] = binned.extras | {
            "error": binned.extras["error"] * excess,
            "weights": np.nan_to_num(binned.extras["weights"] / excess**2),
        }
        signal = replace(
            self.like, power=binned.power, noise=binned.noise, modes=binned.modes, **extras
        )
        clean = self.ties.stacked({r: mask for r, (_, mask) in chosen.items()}, 0) > 0
        counts = [chosen[r][0].count if clean[r].any() else None for r in range(len(clean))]
        return FieldOutcome(self.plan.tracked(signal), bias, clean, counts)

    @cached_property
    def _unfiltered(self) -> FieldOutcome:
        """With no foregrounds, and no mode removed."""
        each = in_threads(lambda ring: ring.choice(None), list(self.rings.values()), "Filtering")
        chosen = {at: (c, c.signal.measured) for at, c in zip(self.rings, each, strict=True)}
        return self._field(0, chosen, 0)

    def judged(self, margin: float, leakage: float = 1) -> Outcome:
        def in_each_field(ring: _RingTrial) -> list[tuple[_Choice, Bools]]:
            return [ring.best(at, margin, leakage) for at in range(ring.bias.shape[1])]

        chosen = in_threads(in_each_field, list(self.rings.values()), "Choosing smooth modes")
        simulated = [
            self._field(at, dict(zip(self.rings, each, strict=True)), leakage)
            for at, each in enumerate(zip(*chosen, strict=True))
        ]
        names, clear = (self.like.estimator, self.filter), self._unfiltered.significance()
        return _outcome(names, self.plan, self.range_m, simulated, clear)

    def bins(self) -> Bins:
        """The covariance C is found for one likely count in each ring, and scaled to the others.

        For any u > 0, x C x <= sum(x^2 V) with V = (C u) / u, and the two agree at x = u. So V is
        a variance that adds over bins; u is the amplitude's weights. It goes as one over the
        estimator's weight, which is the row sum of its Fisher matrix.
        """

        def stacked(name: str) -> Floats:
            rows = {at: getattr(ring, name) for at, ring in self.rings.items()}
            return np.moveaxis(self.ties.stacked(rows, 0), 0, -2)

        each = in_threads(_RingTrial.likely, list(self.rings.values()), "Finding the errors")
        likely = dict(zip(self.rings, each, strict=True))
        errors = self.ties.errors([{at: one.assumed for at, one in likely.items()}])
        weights = self.ties.stacked({at: one.weights for at, one in likely.items()}, 0)
        power = self.ties.stacked({at: one.power for at, one in likely.items()}, 0)
        known, terms = stacked("known"), weights * power * errors["error"]
        shared = np.einsum("rab,rb->ra", errors["k_par_correlation"], known * terms)
        shared *= np.einsum("ars,sa->ra", errors["k_perp_correlation"], known)
        per_weight = errors["error"] ** 2 * shared * weights
        precision = (
            known * terms / np.where(per_weight > 0, per_weight, np.inf) * stacked("weights")
        )
        signal, noise = stacked("signal"), stacked("noise")
        bias = np.moveaxis(stacked("bias").sum(axis=2), 1, 0)
        modes = stacked("alive") * precision * (signal + noise) ** 2 * self.plan.fields / len(bias)
        if self.plan.track:
            modes *= np.nan_to_num(self.plan.gain(self._unfiltered.signal), nan=1)
        one = next(iter(self.rings.values()))
        removed = np.zeros(()) if one.own is None else np.moveaxis(stacked("own"), 1, 0)
        return Bins(one.counts, self.like.k_perp_edges, signal, noise, modes, bias, removed)


def _start_filtered(first: Seen, analysis: Analysis, conditions: Conditions) -> Started:
    job = estimation(first.data, analysis)
    rings, like = analysis.method.rings(job), job.visibilities
    width_rad = rings.field_width_rad
    plan = plan_fields(like, analysis, conditions.survey, conditions.receivers, width_rad)
    rings = replace(rings, noise=plan.noise)
    if not rings.filled:
        raise UnsuitedError("No series lies within the k_perp bins. Widen the baseline range.")

    with_signal = first.residuals is not None and hold_signal(first.residuals)

    def measure(seen: Seen) -> Complexes:
        """The series of the data, and then those of its scrambled residuals."""
        data = like if seen is first else prepared(seen.data, analysis)
        others = scrambled(seen.residuals, _SCRAMBLES) if seen.residuals else ()
        return np.array(
            [rings.series(data), *(rings.series(prepared(each, analysis)) for each in others)]
        )

    def variant(other: Analysis) -> Started | None:
        if replace(other, baseline_modes=analysis.baseline_modes) != analysis:
            return None
        changed = replace(rings, analysis=other)
        return Started(measure, _filtering(changed, plan, conditions, with_signal))

    return Started(measure, _filtering(rings, plan, conditions, with_signal), variant)


def _filtering(
    rings: Rings, plan: SurveyPlan, conditions: Conditions, signal_in_residuals: bool
) -> Callable[[Complexes], FilteredTrial]:
    like, analysis = rings.like, rings.analysis
    power, known = evolving_power(rings.k, like.freqs_hz, conditions.signal)
    power, record = conditions.kept * power, rings.record()
    empty = BinnedPower(np.zeros(rings.shape), np.zeros(rings.shape), record={"filter": record})
    axes = as_spectrum(empty, like, analysis, rings.edges, plan.noise)
    tailored = rings.sampler.horizon_m is not None and analysis.baseline_modes == "beam"

    def made(at: int) -> tuple[Ring, Floats]:
        ring = rings.ring(at, power[at].mean(axis=1))
        return ring, ring.sky_covariance(power[at])

    each = dict(zip(rings.filled, in_threads(made, rings.filled, "Filtering"), strict=True))
    counts = np.array([analysis.smooth_modes])
    if analysis.smooth_modes is None:
        lowest = -max(ring.first.max() for ring, _ in each.values())
        counts = np.arange(lowest, min(_MOST_SMOOTH_MODES, len(like.freqs_hz)))

    def finish(series: Complexes) -> FilteredTrial:
        def tried(at: int) -> _RingTrial:
            ring, sky = each[at]
            coefficients = ring.coefficients(series.reshape(-1, *series.shape[3:]))
            weights, signal, noise, bias = ring.each_count(counts, coefficients, sky)
            powers, own = bias.reshape(len(counts), *series.shape[:3], -1), None
            if series.shape[2] > 1:
                lost = signal_in_residuals * signal * noise / rings.one_pair_noise
                own = powers[:, :, :, 1:].mean(axis=3).sum(axis=2) + lost[:, None]
            bias = powers[:, :, :, 0]
            return _RingTrial(ring, sky, known[at], counts, weights, signal, noise, bias, own)

        return FilteredTrial(
            record["kind"] + ", beam modes" * tailored,
            dict(zip(each, in_threads(tried, rings.filled, "Filtering"), strict=True)),
            rings.ties,
            _as_model(axes, conditions.signal),
            plan,
            conditions.range_m,
        )

    return finish


def start(first: Seen, analysis: Analysis, conditions: Conditions) -> Started:
    """Set an estimator up on the first of a draw's simulations."""
    kind = _start_filtered if analysis.method.filters else _start_spectra
    return kind(first, analysis, conditions)
