"""Calibrate an array from its own visibilities."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from wedgeless.corrections.calibration import reach
from wedgeless.corrections.calibration.fit import Fit
from wedgeless.corrections.calibration.judgement import judge, listed
from wedgeless.corrections.calibration.noise import measured_noise
from wedgeless.corrections.calibration.options import (
    Calibration,
    MisfitWarning,
    UncalibratableError,
)
from wedgeless.corrections.calibration.pairs import Pairs, inverse
from wedgeless.corrections.calibration.sky.groups import Degeneracies
from wedgeless.corrections.calibration.solutions import Solutions, require_single_pairs
from wedgeless.corrections.calibration.starting import first_gains
from wedgeless.corrections.calibration.unknowns import Gains
from wedgeless.support.arrays import Bools
from wedgeless.support.errors import WedgelessError, warn
from wedgeless.support.progress import progress_bar
from wedgeless.support.settings import checked_settings
from wedgeless.visibilities.visibilities import Visibilities

# The first stage's sky is this many pixels across.
_CORE_PIXELS = 112
_MOST_PASSES = 40
_FEWEST_CHANNELS_FOR_SLOPES, _SPARE_PER_VALUE = 3, 2.5
_ROUGH_GAINS, _MOSTLY_GAINS, _FAR_FROM_NOISE = 0.1, 0.5, 4
# A smooth sky that leaves this fraction of the visibilities' power is no model of them.
_NO_SKY = 1e-2
# The first stage leaves out antennas with fewer short baselines than this.
_FEWEST_IN_THE_CORE, _LEAST_CORE = 10, 1500
_LEAST_FRACTION_OF_PAIRS = 0.9


class Solver:
    """Chooses what to compare the antennas with, leads a fit through its stages, and judges it.

    A dense array is fitted first on its short baselines, where a pass is quick, and then on those
    up to `longest_m`. A sparse one is fitted to its redundant groups, first for the gains alone.
    `wished` replaces the unknowns that are tried when the calibration names none.
    """

    def __init__(
        self,
        visibilities: Visibilities,
        calibration: Calibration,
        longest_m: float = 0,
        wished: Sequence[str] = (),
    ):
        require_single_pairs(visibilities)
        self.label, self.numbers = visibilities.design.label, np.array(visibilities.design.numbers)
        self.reading = visibilities.provenance.get("reading", {})
        self.excluded = np.isin(self.numbers, calibration.exclude_antennas or ())
        if absent := set(calibration.exclude_antennas or ()) - set(visibilities.design.numbers):
            raise WedgelessError(f"'{self.label}' has no antenna {min(absent)} to exclude.")
        self.fit = fit = Fit(visibilities, calibration, ~self.excluded)
        self.all_pairs = pairs = Pairs.of(visibilities, fit.working)
        if len(pairs) == 0:
            raise UncalibratableError(f"'{self.label}' has no unflagged pair to calibrate with.")
        self.had_data = fit.working = pairs.by_antenna(np.ones(len(pairs))) > 0
        self.broken, self.scores = np.zeros(len(self.numbers), bool), np.zeros(len(self.numbers))
        self.left_out: dict[str, str] = {}
        self.reach_m, self.dense = reach.choose(visibilities, pairs, longest_m)
        self._crowded = self.dense
        self.names = self._determined(calibration, wished if calibration.chooses else ())
        self.converged, self._suspicion = True, np.zeros(len(self.numbers))

    def _pairs(self, longest_m: float = math.inf) -> Pairs:
        pairs = self.all_pairs
        kept = self.fit.working[pairs.ends].all(axis=0) & (pairs.lengths_m <= longest_m)
        if not self.dense:
            kept &= np.bincount(pairs.group, kept)[pairs.group] > 1
        if not kept.any():
            visibilities = self.fit.visibilities
            raise UncalibratableError(
                f"'{self.label}' cannot be calibrated: no two of its {len(pairs):,} baselines "
                f"agree to {visibilities.redundancy_tolerance_m:.2g} m, and they are too few to "
                "fix a smooth sky. If these are surveyed positions, give --design."
            )
        return pairs.select(kept)

    def _core(self, longest_m: float) -> Pairs:
        pairs = self.all_pairs
        kept = self.fit.working[pairs.ends].all(axis=0) & (pairs.lengths_m <= longest_m)
        for _ in range(3):
            kept &= (pairs.by_antenna(kept) >= _FEWEST_IN_THE_CORE)[pairs.ends].all(axis=0)
        return pairs.select(kept)

    def _determined(self, calibration: Calibration, wished: Sequence[str]) -> list[str]:
        """The unknowns to fit. One that cannot be is an error if it was asked for by name."""
        names, values = list[str](), 1
        live = (
            self.fit.visibilities.compact_samples.any(axis=(0, 2)) * self.fit.visibilities.freqs_hz
        )
        wanted = [
            each
            for each in self.fit.unknowns.values()
            if (
                each.name in wished
                if wished
                else each.by_default
                if calibration.chooses
                else calibration.solves(each.name)
            )
        ]
        for unknown in sorted(wanted, key=lambda each: each.group_values):
            objection, more = unknown.objection(), values + unknown.group_values
            if unknown.group_values and not self.dense:
                if np.count_nonzero(live) < _FEWEST_CHANNELS_FOR_SLOPES:
                    objection = (
                        f"The baselines are far apart, so {unknown.name} can come only from the "
                        f"slopes of spectra, which need {_FEWEST_CHANNELS_FOR_SLOPES} channels."
                    )
                elif reach.spare_copies(self._pairs(self.reach_m), more) < _SPARE_PER_VALUE * more:
                    objection = f"Too few baselines repeat to determine the {unknown.name}."
            if objection is None:
                names, values = [*names, unknown.name], more
            elif calibration.chooses:
                self.left_out[unknown.name] = objection
            else:
                raise UncalibratableError(
                    f"'{self.label}' cannot be solved for {unknown.name}. {objection} "
                    "Leave that out of --solve, or drop --solve."
                )
        return names

    def _drop_loose(self) -> None:
        """Flag the antennas that their pairs do not determine."""
        fit, longest_m = self.fit, self.reach_m if self.dense else math.inf
        while True:
            found = Degeneracies(self._pairs(longest_m), redundant=not self.dense)
            fit.working = fit.working & found.seen & ~found.loose
            if found.count > found.seen.sum() or 2 * fit.working.sum() <= self.had_data.sum():
                raise UncalibratableError(
                    f"The baselines of '{self.label}' do not determine most of its antennas, or "
                    "disagree. It needs more redundancy, or a denser core."
                )
            if not found.loose.any():
                self._degeneracies = found
                return

    def _start(self) -> None:
        fit, visibilities = self.fit, self.fit.visibilities
        self._drop_loose()
        pairs = self._pairs(self.reach_m if self.dense else math.inf)
        if Gains.name in self.names:
            log_gains, strange, raw = first_gains(visibilities, pairs, self._crowded)
            if strange.any():
                self._flag(strange, np.inf)
            visible, fit.gains.has_shared = self._degeneracies.visible(log_gains), raw
            fit.gains.add((visible.real + 1j * (log_gains if raw else visible).imag) * fit.working)
        amplitudes = np.exp(fit.gains.log_gains.real.mean(axis=0))
        pairs = self._pairs(self.reach_m if self.dense else math.inf)
        values, samples = pairs.values(visibilities.data_jy), pairs.samples(visibilities)
        values /= amplitudes[pairs.ends].prod(axis=0).astype(np.float32)
        self.noise, self._noise_scores = measured_noise(values, samples, pairs)
        some = np.s_[0, :: 1 + len(visibilities.freqs_hz) // 8]
        powers = np.abs(values[some]) ** 2 * samples[some]
        self._power = np.median(pairs.ring_ratio(powers.sum(axis=0), (powers > 0).sum(axis=0)))
        self._set_ridge()

    def _set_ridge(self) -> None:
        if self._power and np.isfinite(self.noise).all():
            self.fit.ridge = float(np.clip(np.median(self.noise) / self._power, 1e-7, 1e-2))

    def _measure_noise_again(self) -> None:
        """Reflections and coupling roughen the raw spectra. No smooth correction hides noise."""
        compared = self.fit.compared
        assert self.fit.data is not None
        again, _ = measured_noise(self.fit.data, compared.samples, compared.pairs)
        if self.fit.gains.model != "free" and np.median(again) < np.median(self.noise):
            self.noise = again
        self._set_ridge()

    def _flag(self, broken: Bools, scores: np.ndarray | float) -> None:
        self.broken, self.scores = self.broken | broken, np.where(broken, scores, self.scores)
        self.fit.working = self.fit.working & ~broken
        self._drop_loose()

    def _between(self, passes: int = 3) -> bool:
        """Flag an antenna that is far noisier than the rest, or far from any fit for `passes`."""
        self._advance(1)
        compared, limit = self.fit.compared, self.fit.calibration.broken_above
        pairs = compared.pairs
        misfit = pairs.by_antenna(compared.chi2) * inverse(
            pairs.by_antenna(compared.freedom * compared.power)
        )
        suspect = (compared.scores > limit) & ((self._noise_scores > limit / 2) | (misfit > 1e-2))
        self._suspicion = (self._suspicion + 1) * suspect
        broken = (self._suspicion >= passes) & (compared.scores > compared.scores.max() / 3)
        if broken.any():
            self._flag(broken, compared.scores)
        return bool(broken.any())

    def _stage(
        self,
        pairs: Callable[[], Pairs],
        names: Sequence[str],
        *,
        last: bool = True,
        shared: bool = False,
    ) -> None:
        """Fit these unknowns, and start again if an antenna is flagged or the gains are freed."""
        sky = self.dense or any(self.fit.unknowns[name].group_values for name in names)

        def between() -> bool:
            # A prior set by too high a noise bends the sky, and the mean beam would follow it.
            if shared:
                self._measure_noise_again()
            return self._between()

        while True:
            working, self._suspicion = self.fit.working, np.zeros(len(self.numbers))
            self.fit.compare(pairs(), names, redundant=not self.dense, sky=sky)
            self.converged = self.fit.run(
                _MOST_PASSES, between, shared=shared, loose=1 if last else 3
            )
            if self.fit.working is working:
                self._between(1)
            self._measure_noise_again()
            if self.fit.working is working and not self._gains_are_rough():
                return

    def _gains_are_rough(self) -> bool:
        """Free them, if the smooth model leaves more of them than the residuals' own noise."""
        gains, compared = self.fit.gains, self.fit.compared
        (removed, due), noise = gains.roughness, np.median(self.noise)
        poor = compared.variance > max(1.2 * noise, 1e-4 * np.nanmedian(compared.channel_powers))
        # With very few antennas, twice their due is all of the chi-squared.
        mostly = removed > _MOSTLY_GAINS and compared.variance > _FAR_FROM_NOISE * noise
        if not (gains.model == "smooth" and poor and (removed > 2 * due + _ROUGH_GAINS or mostly)):
            return False
        warn(
            f"The gains of '{self.label}' are not smooth, so they are solved in every channel. "
            "That spreads their noise over all delays. For smooth gains, take a narrower band."
        )
        gains.set_free()
        return True

    def _no_sky_fits(self) -> bool:
        compared = self.fit.compared
        beyond = compared.misfit - 2 * np.nan_to_num(np.median(self.noise))
        return bool(beyond > _NO_SKY * np.median(compared.channel_powers))

    def _turn_to_redundancy(self) -> None:
        """Redundancy needs neither the beam nor a smooth sky."""
        visibilities, calibration = self.fit.visibilities, self.fit.calibration
        if reach.spare_copies(self.all_pairs, 1) < _SPARE_PER_VALUE:
            raise UncalibratableError(
                f"No smooth sky fits the data of '{self.label}', and it has too little redundancy "
                "to do without one. Check the antennas' positions and numbers, and the beam. If "
                "the phases are raw, it may help to calibrate them roughly on a known source."
            )
        warn(
            f"No smooth sky fits the data of '{self.label}', so only its redundant baselines are "
            "used. Check the beam. If the phases are raw, it may help to calibrate them roughly "
            "on a known source.",
            MisfitWarning,
        )
        self.fit = Fit(visibilities, calibration, self.fit.working)
        self.dense, self.reach_m = False, reach.lobe_reach_m(visibilities)
        self.names = self._determined(calibration, self.names)
        self._start()

    def run(self) -> "Solver":
        with progress_bar(f"Calibrating {self.label}", None) as self._advance:
            self._start()
            in_reach = partial(self._pairs, self.reach_m)
            if self.dense:
                core_m = reach.longest_for_m(self.fit.visibilities, _CORE_PIXELS, True)
                staged = core_m < self.reach_m / 1.3 and len(self._core(core_m)) > _LEAST_CORE
                if staged:
                    self._stage(lambda: self._core(core_m), self.names, last=False, shared=True)
                if not (staged and self._no_sky_fits()):
                    self._stage(in_reach, self.names, shared=not staged)
                if self._no_sky_fits():
                    self._turn_to_redundancy()
            if not self.dense:
                of_sky = [name for name in self.names if self.fit.unknowns[name].group_values]
                in_reach = partial(self._pairs, self.reach_m)
                if rest := [name for name in self.names if name not in of_sky]:
                    self._stage(in_reach if of_sky else self._pairs, rest, last=not of_sky)
                if of_sky:
                    self._stage(in_reach, self.names)
        self.chi2 = judge(self.fit, self.noise, self.converged, [*self.names, *self.left_out])
        self._warn_of_omissions()
        return self

    def _warn_of_omissions(self) -> None:
        working, count = self.fit.working, self.had_data.sum()
        if self.broken.any():
            warn(
                "Flagged as broken, for their chi-squared: antennas "
                f"{listed(self.numbers[self.broken])}."
            )
        if (loose := self.had_data & ~working & ~self.broken).any():
            warn(
                "Flagged, since too few baselines determine them: antennas "
                f"{listed(self.numbers[loose])}."
            )
        if self.fit.calibration.at_design and not self.dense:
            warn(
                f"--at-design changes nothing: the baselines of '{self.label}' do not fix a whole "
                "sky, so its pairs stay at their solved positions."
            )
        if (more := self._degeneracies.count - self._degeneracies.usual) > 0:
            warn(
                f"The redundant baselines of '{self.label}' leave {more} more "
                "numbers free than those of one lattice, as between islands. They are held at "
                "zero, so baselines from one island to another need a known source."
            )
        fraction = len(self.all_pairs) / (count * (count - 1) / 2)
        if "coupling" in self.names and fraction < _LEAST_FRACTION_OF_PAIRS:
            warn(
                f"Coupling mixes every pair into every other, and these data hold {fraction:.0%} "
                "of the pairs. What the rest couple in is only partly removed. Simulate with "
                "--min-baseline 0 and a --max-baseline beyond the array."
            )

    def solutions(self) -> Solutions:
        fit, compared, visibilities = self.fit, self.fit.compared, self.fit.visibilities
        calibration = replace(fit.calibration, solve=self.names, gain_model=fit.gains.model)
        # Another field's sky must take what the antennas' model misses as noise.
        beyond = compared.variance - 2 * np.median(np.nan_to_num(self.noise))
        return Solutions.of(
            fit.found(),
            calibration=calibration,
            visibilities=visibilities,
            chi2=np.where(fit.working, compared.scores, np.where(self.broken, self.scores, np.nan)),
            working=fit.working,
            broken=self.broken,
            noise_jy=np.sqrt(compared.channel_variances),
            passes=fit.passes,
            ridge=max(fit.ridge, float(beyond / np.median(compared.power))),
            more={
                "reading": self.reading,
                "left_out": self.left_out,
                "compared_with": "smooth sky" if self.dense else "redundant baselines",
                "longest_m": float(compared.pairs.lengths_m.max()),
                "measured_noise_jy": math.sqrt(np.median(self.noise)),
                "chi2_over_noise": self.chi2,
            },
        )


def solve(visibilities: Visibilities, calibration: Calibration | None = None) -> Solutions:
    """The solutions of `calibrate`, without correcting the data."""
    return (
        Solver(visibilities, checked_settings("calibration", calibration, Calibration))
        .run()
        .solutions()
    )


def calibrate(
    visibilities: Visibilities, calibration: Calibration | None = None
) -> tuple[Visibilities, Solutions]:
    r"""Solve for the instrument from its own data, with no model of the sky, and correct them.

    The antennas are fitted together with one spectrally smooth sky I,

        V_ij(f) = g_i conj(g_j) [S + X S + S X^H]_ij
        S_ij(f) = sum over (l, m) of E_i conj(E_j) I(l, m, f) exp(2 pi i b_ij . (l, m) f / c)

    where g are the gains, E the voltage beams, b the baselines and X the coupling. Each group of
    redundant baselines has a free value beside that sky, and on a sparse array those do the work.
    Only the data, the positions and the nominal beam are used.

    Parameters
    ----------
    visibilities
        With a row for each pair. To solve for coupling, also the autocorrelations.
    calibration
        What to solve for. If not given, whichever of the gains, positions and beams the data
        determine.

    Returns
    -------
    Visibilities
        Corrected, at the solved positions, and with broken antennas flagged.
    Solutions
        What was found, and its errors.

    Raises
    ------
    UncalibratableError
        If the array does not determine its gains, or the fit leaves far more than the noise.

    Examples
    --------
    >>> import wedgeless as wl
    >>> every_pair = wl.Observation(redundant="all", shortest_m=0, channels=4)
    >>> sky = wl.point_sources([75, 78, 71], [-30, -34, -28], [10, 7, 4])
    >>> seen = wl.simulate(
    ...     wl.hexagonal_layout(19), sky, every_pair, effects=wl.Effects(gain_error=0.02)
    ... )
    >>> corrected, solutions = calibrate(seen, Calibration(solve="gains"))
    >>> round(solutions.summary()["amplitude_rms"], 2)
    0.02
    """
    return calibrated(visibilities, calibration)[:2]


def calibrated(
    visibilities: Visibilities, calibration: Calibration | None
) -> tuple[Visibilities, Solutions, Fit]:
    """As `calibrate`, with the fit, from which the residuals follow without a second one."""
    solver = Solver(visibilities, checked_settings("calibration", calibration, Calibration)).run()
    solutions = solver.solutions()
    return solutions.corrected_by(solver.fit, visibilities, tell=True), solutions, solver.fit
