"""Each antenna's gain: ln g(t, f) = a polynomial in f + reflections + a polynomial in t."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wedgeless.corrections.calibration.comparison import Comparison
from wedgeless.corrections.calibration.instrument import Instrument, Shape
from wedgeless.corrections.calibration.options import Calibration
from wedgeless.corrections.calibration.pairs import inverse
from wedgeless.corrections.calibration.sky.smooth import SmoothSky
from wedgeless.corrections.calibration.step import Step
from wedgeless.corrections.calibration.unknowns.spectra import GainSpectra, fit_gains
from wedgeless.corrections.calibration.unknowns.unknown import Unknown
from wedgeless.instrument.antenna_beams import from_cosines
from wedgeless.instrument.fringes import wavenumber
from wedgeless.support.arrays import Complexes, Floats
from wedgeless.visibilities.visibilities import Visibilities

_MOST_DRIFT_TERMS = 16
_SMALL_SHIFT = 1e-3


def _variances(step: Step) -> Floats:
    """Of each antenna's mean complex gain, if nothing else about it were unknown."""
    inflation = np.mean(list(step.compared.degeneracies.inflation.values()), axis=0)
    return np.where(step.total > 0, step.excess * inflation * inverse(step.total), np.inf)


def _pointed(mean: Shape, axis: int) -> Shape:
    """The derivative of a beam by where it points."""
    step = _SMALL_SHIFT * np.eye(2)[axis]

    def pattern(directions: Floats, freq_hz: float) -> Floats:
        back, on = (from_cosines(directions[:, :2] + each) for each in (-step, step))
        return (mean.pattern(back, freq_hz) - mean.pattern(on, freq_hz)) / (2 * _SMALL_SHIFT)

    return Shape((mean.key, "pointed", axis), pattern)


def _sky_drift(sky: SmoothSky, mean: Shape) -> Floats:
    """How fast the fitted sky moves along the band, in (l, m) per Hz.

    Through one beam at one frequency, its two ends differ by a phase k b . shift.
    """
    grid, middle = sky.grid, len(sky.grid.freqs_hz) // 2
    images = sky.images[0, [0, -1]] * np.mean(sky.sampled(mean) ** 2, axis=0)
    baselines_m = sky.pairs.group_baselines_m(sky.pairs.design_m)
    steady = np.ones((len(grid.nodes_hz), 1), dtype=np.float32)
    low, high = (grid.at_baselines(steady * each, baselines_m, middle)[:, 0] for each in images)
    sizes = np.abs(low + high) / 2
    design = wavenumber(grid.freqs_hz[middle]) * baselines_m * sizes[:, None]
    shift = np.linalg.lstsq(design, np.angle(high * low.conj()) * sizes)[0]
    return shift / (np.ptp(grid.nodes_hz) or np.inf)


class Gains(Unknown):
    """A step frees the gains in every channel. The smooth model is then fitted to them.

    The mean amplitude, and the mean and tilts of the phase, are held at zero in the polynomials.
    Holding each channel would hand every antenna the mean of the others' reflections.
    A dense array's raw phases set `has_shared`: the tilts then keep the sky under the beam.
    """

    name, by_default = "gains", True
    faults = ("gain_error", "delay_error", "bandpass_error", "gains", "reflection", "stages")

    def __init__(self, visibilities: Visibilities, calibration: Calibration) -> None:
        super().__init__(visibilities, calibration)
        self.model = calibration.gain_model
        self.spectra = GainSpectra.plain(np.zeros((len(self.freqs_hz), self.antennas), complex), 1)
        self.gain_errors = np.zeros((2, len(self.freqs_hz), self.antennas))
        # The fraction of the chi-squared that free gains would remove, and would of noise alone.
        self.roughness, self.has_shared = np.zeros(2), False

    @property
    def log_gains(self) -> Complexes:
        return self.spectra.log_gains(self.freqs_hz)

    def add(self, log_gains: Complexes) -> None:
        self.spectra = replace(self.spectra, smooth=self.spectra.smooth + log_gains)

    def set_free(self) -> None:
        self.model, self.spectra = "free", GainSpectra.plain(self.log_gains, len(self.freqs_hz))

    def describe(self, instrument: Instrument) -> None:
        instrument.log_gains += self.log_gains

    def keep_phases(self, rises_m: Floats) -> None:
        """A rise has a cable's phase at the zenith, and a step fits only the rest of it."""
        if self.model != "flat":
            self.add(1j * wavenumber(1.0) * np.outer(self.freqs_hz, rises_m))

    def update(self, step: Step, columns: slice, instrument: Instrument) -> float:
        before, information = self.log_gains, step.information.sum(axis=0)
        shares, variance = information * inverse(step.total), _variances(step)
        smooth = self.spectra.smooth
        if self.model == "free":
            self.spectra = GainSpectra.plain(before + step.gains + step.mixed_gains, len(before))
            leverage = inverse(shares)
        else:
            aside = smooth - step.held.visible(smooth) + step.mixed_gains
            target, flat = before + step.gains - aside, self.model == "flat"
            found = fit_gains(
                target,
                shares,
                variance,
                self.freqs_hz,
                terms=(1, 1 if flat else self.calibration.gain_terms),
                most_reflections=0 if flat else self.calibration.gain_reflections,
                visible=step.held.visible,
            )
            left = shares * np.abs(step.held.visible(target - found.log_gains(self.freqs_hz))) ** 2
            compared = step.compared
            parts = np.array([left @ step.total, np.count_nonzero(shares, axis=1)])
            self.roughness = parts @ inverse(compared.channel_weights) / compared.channel_chi2.sum()
            self.spectra = replace(found, smooth=step.held.visible(found.smooth) + aside)
            leverage = found.leverage(shares, self.freqs_hz)
        if self.has_shared and self.model != "flat" and not step.compared.redundant:
            assert step.compared.sky is not None
            drift = _sky_drift(step.compared.sky, instrument.mean)
            # As a tilt of the delays, which is what the start has missed.
            middle_hz = self.freqs_hz.mean()
            self._move_sky(np.outer(middle_hz * (middle_hz / self.freqs_hz - 1), drift))
        more = np.where(step.total > 0, variance, 0) / 2 * (leverage - 1).clip(0)
        self.gain_errors = np.sqrt(step.errors.T[1::-1, None] ** 2 + more)
        moves = np.abs(step.held.visible(self.log_gains - before)) * inverse(
            np.hypot(*self.gain_errors)
        )
        return float(np.quantile(moves[shares > 0], 0.8))

    def _move_sky(self, shifts: Floats) -> None:
        """By (l, m) in each channel."""
        paths_m = shifts @ self.visibilities.design.positions_m[:, :2].T
        self.add(1j * wavenumber(1.0) * self.freqs_hz[:, None] * paths_m)

    def shared_columns(self, compared: Comparison, instrument: Instrument) -> list[Floats]:
        """A tilt of raw phases carries the beam along with the sky, as if it pointed there."""
        assert compared.sky is not None
        mean, axes = instrument.mean, (0, 1) if self.has_shared else ()
        return [compared.sky.column(mean, _pointed(mean, axis), 0) for axis in axes]

    def move_shared(self, changes: Floats, errors: Floats) -> bool:
        changes = changes.clip(-0.05, 0.05) * (np.abs(changes) > 2 * errors)
        self._move_sky(-changes[None])
        return bool(np.abs(changes).max() > _SMALL_SHIFT)

    def found(self) -> dict[str, Any]:
        return {
            "log_gains": self.log_gains,
            "gain_errors": self.gain_errors,
            "gain_terms": self.spectra.terms,
            "reflections": self.spectra.amplitudes,
            "reflection_delays_s": self.spectra.delays_s,
        }

    def restore(self, found: Mapping[str, Any]) -> None:
        self.spectra = GainSpectra.plain(found["log_gains"], 1)


class Drift(Unknown):
    """Flat in frequency, with as many terms in time as the data show.

    At another time it is interpolated, and beyond the solved times it keeps the nearest's value.
    """

    name, faults = "drift", ("gain_drift",)

    def __init__(self, visibilities: Visibilities, calibration: Calibration) -> None:
        super().__init__(visibilities, calibration)
        self.log_gains = np.zeros((len(visibilities.times_jd), self.antennas), dtype=complex)

    def describe(self, instrument: Instrument) -> None:
        instrument.log_gains += self.log_gains[:, None]

    def update(self, step: Step, columns: slice, instrument: Instrument) -> float:
        before, times_jd = self.log_gains, self.visibilities.times_jd
        shares, variance = step.information.sum(axis=1) * inverse(step.total), _variances(step)
        # With the gains held, as when a later field is followed, the mean is the drift's too.
        target = before + step.drift + (0 if step.by_channel else step.gains[0] + step.mixed_gains)
        self.log_gains = fit_gains(
            target,
            shares,
            variance,
            times_jd - times_jd[0],
            terms=(1, _MOST_DRIFT_TERMS),
            most_reflections=0,
            visible=step.held.visible,
        ).smooth
        moves = shares * np.abs(self.log_gains - before) ** 2 / variance
        return float(np.sqrt(np.mean(moves.sum(axis=0)) / len(times_jd)))

    def found(self) -> dict[str, Any]:
        return {"drift": self.log_gains, "drift_times_jd": self.visibilities.times_jd}

    def restore(self, found: Mapping[str, Any]) -> None:
        if "drift" in found:
            times_jd = self.visibilities.times_jd, found["drift_times_jd"]
            self.log_gains = np.transpose([np.interp(*times_jd, own) for own in found["drift"].T])
