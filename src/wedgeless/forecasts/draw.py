"""One draw of the errors: its fields simulated, and each estimator that may win tried on them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from wedgeless.corrections.repair import UnrepairableError
from wedgeless.forecasts.net import CROSSED, Draw, judge
from wedgeless.forecasts.request import Request
from wedgeless.forecasts.scan import Scan, Seen
from wedgeless.forecasts.survey import map_depth
from wedgeless.forecasts.trials import Conditions, Started, Trial, start
from wedgeless.spectra.analysis import Analysis, UnsuitedError
from wedgeless.spectra.candidates import candidates
from wedgeless.spectra.tapers import main_lobe_bins, taper
from wedgeless.support.errors import WedgelessError
from wedgeless.visibilities.visibilities import Visibilities

# With fewer visibilities than this, trying an estimator costs less than ruling it out.
_MANY_VALUES = 1e6


@dataclass(frozen=True)
class Tried:
    """Each estimator's trial, why the others have none, the calibration's report and the map."""

    trials: dict[str, Trial]
    passed_over: dict[str, str]
    report: dict[str, Any]
    depth: dict[str, float]
    draw: Draw


@dataclass
class _Entrants:
    """The estimators that are being tried, with what each has measured so far."""

    conditions: Conditions
    skies: int
    started: dict[str, Started] = field(default_factory=dict)
    measured: dict[str, list[np.ndarray]] = field(default_factory=dict)
    unsuited: dict[str, WedgelessError] = field(default_factory=dict)

    def enter(self, name: str, analysis: Analysis, first_field: list[Seen]) -> None:
        for other, each in self.started.items():
            if variant := each.variant(analysis):
                self.started[name], self.measured[name] = variant, self.measured[other]
                return
        try:
            self.started[name] = start(first_field[0], analysis, self.conditions)
        except (UnsuitedError, UnrepairableError) as error:
            self.unsuited[name] = error
        else:
            self.measured[name] = [*map(self.started[name].measure, first_field)]

    def measure(self, seen: Seen) -> None:
        """Variants share one list of measurements, which is added to once."""
        for name in {id(each): name for name, each in self.measured.items()}.values():
            self.measured[name].append(self.started[name].measure(seen))

    def trials(self) -> dict[str, Trial]:
        return {
            name: self.started[name].finish(np.reshape(each, (-1, self.skies, *each[0].shape)))
            for name, each in self.measured.items()
        }


def _as_draw(trials: dict[str, Trial], seed: int | None) -> Draw:
    each = {name: trial.bins() for name, trial in trials.items()}
    plain = {name: replace(bins, removed=np.zeros(())) for name, bins in each.items()}
    return Draw(seed, plain | {name + CROSSED: b for name, b in each.items() if b.removed.ndim})


def _cannot_win(analysis: Analysis, channels: int, filtered: Draw) -> bool:
    """Whether a tapered estimator would lose to the filtered one even with no foregrounds.

    With none, the filtered one is optimal. A taper t leaves sum(t^2) / sqrt(n sum(t^4)) of that
    significance, and nothing of the inner half of its main lobe, which any smooth sky fills.
    """
    name = analysis.applied_freq_taper
    squared, lobe = taper(name, channels) ** 2, main_lobe_bins(name, channels)
    beyond = np.arange(channels // 2 + 1) >= lobe / 2
    bins = {key: replace(each, modes=each.modes * beyond) for key, each in filtered.bins.items()}
    most = judge([Draw(None, bins)], leakage=0).significance
    most *= squared.sum() / np.sqrt(channels * np.sum(squared**2))
    return bool(most < judge([filtered]).significance)


def _enter_all(entrants: _Entrants, first_field: list[Seen], request: Request) -> dict[str, str]:
    """Returns why each estimator that was not entered is passed over."""
    first, chosen = first_field[0].data, request.analysis
    analyses, passed_over = candidates(first, chosen, request.estimators, request.range_m)
    free = not request.estimators and chosen.filter == "auto" and chosen.smooth_modes is None
    prunes, filtered = free and first.data_jy.size > _MANY_VALUES, None
    for name, analysis in analyses.items():
        if prunes and entrants.started and not analysis.method.filters:
            filtered = filtered or _as_draw(entrants.trials(), None)
            if _cannot_win(analysis, len(first.freqs_hz), filtered):
                passed_over[name] = "Its taper alone costs more than filtering the foregrounds."
                continue
        entrants.enter(name, analysis, first_field)
    # Interpolation does the repair's job. Without it, a result would pass for a repaired one.
    if not any(analyses[name].filter == "interpolated" for name in entrants.started):
        for error in entrants.unsuited.values():
            if isinstance(error, UnrepairableError):
                raise error
    if not entrants.started:
        raise WedgelessError(" ".join(map(str, entrants.unsuited.values())))
    return passed_over | {name: str(error) for name, error in entrants.unsuited.items()}


def try_draw(
    request: Request,
    seed: int,
    advance: Callable[[float], None],
    on_field: Callable[[Visibilities], None] | None = None,
) -> Tried:
    """`advance` is told of each field that is done."""
    scan = Scan(request, seed)
    observed, skies = scan.observed(), len(scan.parts)
    first_field = list(islice(observed, skies))
    if on_field:
        for seen in first_field:
            on_field(seen.data)
    # Calibration can absorb some of the signal, but a gain is only scatter.
    kept = min(scan.report.get("signal_kept", 1), 1)
    conditions = Conditions(
        request.survey, request.receivers, request.signal, kept, request.range_m
    )
    entrants = _Entrants(conditions, skies)
    passed_over = _enter_all(entrants, first_field, request)
    depth = map_depth(first_field[0].data, request.survey, request.receivers)
    del first_field
    advance(1)
    for seen in observed:
        entrants.measure(seen)
        advance(1 / skies)
    trials = entrants.trials()
    draw = _as_draw(trials, seed if request.is_random else None)
    return Tried(trials, passed_over, scan.report, depth, draw)
