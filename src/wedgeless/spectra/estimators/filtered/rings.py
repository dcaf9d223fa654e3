"""A sampler's series in k_perp rings."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wedgeless.cosmology import BandGeometry, redshift
from wedgeless.skies.eor.signal import as_signal
from wedgeless.spectra.analysis import Analysis
from wedgeless.spectra.estimators.filtered.quadratic import Ring, alike_series
from wedgeless.spectra.estimators.filtered.sampler import Sampler, SkyView, mk_sr_per_jy
from wedgeless.spectra.estimators.filtered.smooth_modes import (
    beam_modes,
    horizon_modes,
    power_law_modes,
)
from wedgeless.spectra.estimators.filtered.ties import Ties
from wedgeless.spectra.field import bin_of, field_width_rad
from wedgeless.support.arrays import Complexes, Floats, Ints
from wedgeless.support.resources import require_memory, thread_count
from wedgeless.support.units import SPEED_OF_LIGHT_M_S
from wedgeless.visibilities.noise import Noise
from wedgeless.visibilities.visibilities import Visibilities

_BYTES_PER_MATRIX_ENTRY = 100
# Series share a filter if their variances agree to this, in rms, and their horizons to this many
# Fourier bins. Both grow with the channels beyond the usual number, where filters are dear.
_ALIKE_VARIANCE, _ALIKE_HORIZON, _USUAL_CHANNELS = 0.08, 1 / 16, 40


def model_power(k: Floats, freqs_hz: Floats) -> Floats:
    """The package's EoR model, held at its edges and averaged along the band.

    It only sets the weights, and biases nothing.
    """
    delta2_mk2 = np.mean([as_signal().held(k, z) for z in redshift(freqs_hz)], axis=0)
    # After reionisation the model is zero, and would leave the sample variance out.
    return 2 * np.pi**2 * np.maximum(delta2_mk2, 0.01 * np.minimum(k / 0.1, 1) ** 3) / k**3


@dataclass(frozen=True, eq=False)
class Rings:
    """`like` is any visibilities that `sampler` takes, and `noise` what the weights assume."""

    sampler: Sampler
    like: Visibilities
    edges: Floats
    noise: Noise
    analysis: Analysis

    @cached_property
    def _bare_view(self) -> SkyView:
        return SkyView.of(self.like.beam, self.like.freqs_hz)

    @cached_property
    def geometry(self) -> BandGeometry:
        return self.analysis.geometry(self.like.freqs_hz)

    @property
    def field_width_rad(self) -> float:
        sigma = self.sampler.window_rad
        return field_width_rad(
            self.like,
            self.analysis,
            lambda angles, beam: beam * np.exp(-0.5 * (np.sin(angles) / sigma) ** 2),
        )

    def record(self) -> dict[str, Any]:
        """What was filtered, for a spectrum's provenance."""
        window_rad = self.sampler.window_rad
        return {
            "kind": self.sampler.name,
            "band_hz": self.like.freqs_hz[[0, -1]].tolist(),
            "series": int(np.count_nonzero(self.index < self.shape[0])),
            "sky_window_deg": math.degrees(window_rad) if window_rad < np.inf else None,
        }

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges) - 1, len(self.like.freqs_hz) // 2 + 1

    @cached_property
    def k(self) -> Floats:
        step = self.geometry.k_par_per_s / (len(self.like.freqs_hz) * self.like.channel_width_hz)
        return np.hypot(
            (self.edges[1:, None] + self.edges[:-1, None]) / 2, step * np.arange(self.shape[1])
        )

    @cached_property
    def _lengths_m(self) -> Floats:
        return np.hypot(*self.sampler.uv.T) * SPEED_OF_LIGHT_M_S / self.like.freqs_hz.mean()

    @cached_property
    def index(self) -> Ints:
        """Each series's ring; one past the last for those that are not used."""
        rings = bin_of(self._lengths_m * self.geometry.k_perp_per_m, self.edges)
        return np.where(self.sampler.variance.any(axis=1), rings, self.shape[0])

    @property
    def filled(self) -> list[int]:
        """The rings that hold series."""
        return np.setdiff1d(self.index, self.shape[0]).tolist()

    @cached_property
    def _per_jy(self) -> Floats:
        """From Jy to units in which a white sky of unit power has unit variance."""
        volume_per_sr = self.geometry.volume_per_sr(self.like.channel_width_hz)
        return mk_sr_per_jy(self.like.freqs_hz) * np.sqrt(
            volume_per_sr / self.sampler.view.squared_sr
        )

    @cached_property
    def _variance(self) -> Floats:
        """One measurement's, in those units."""
        each_jy2 = [self.noise.variance_jy2(self.like, freq_hz) for freq_hz in self.like.freqs_hz]
        return self._per_jy**2 * each_jy2

    @property
    def one_pair_noise(self) -> float:
        """The noise power of one measurement alone. A bin's is lower by the pairs that it sums."""
        through_window = self.sampler.view.squared_sr / self._bare_view.squared_sr
        return float(np.mean(self._variance * through_window))

    @cached_property
    def _gain(self) -> Floats:
        return np.where(self.sampler.gain > 0, self.sampler.gain, 1)[:, None]

    @cached_property
    def _at_fixed_points(self) -> tuple[Floats, Floats]:
        """The smooth modes and the coherence that all rings share."""
        return power_law_modes(self.like.freqs_hz), self.sampler.view.coherence(0)

    def series(self, visibilities: Visibilities) -> Complexes:
        """In those units, each restored to the signal power that the sampler's view gives."""
        return self.sampler.take(visibilities) * self._per_jy / np.sqrt(self._gain)

    def ring(self, at: int, signal: Floats) -> Ring:
        """Ring `at`, weighted for the power `signal` in its k_par bins."""
        sampler, rows, freqs_hz = self.sampler, np.flatnonzero(self.index == at), self.like.freqs_hz
        noise = sampler.variance[rows] * self._variance / self._gain[rows]
        coarse, horizon_bins = np.sqrt(max(len(freqs_hz) / _USUAL_CHANNELS, 1)), np.zeros(len(rows))
        if sampler.horizon_m is not None:
            # Opposite edges of two dishes are a diameter further apart than their centres.
            reach_m = sampler.horizon_m[rows] + (self.like.design.diameter_m or 0)
            horizon_bins = reach_m / SPEED_OF_LIGHT_M_S * len(freqs_hz) * self.like.channel_width_hz
        steps = np.ceil(horizon_bins / (_ALIKE_HORIZON * coarse**2))
        kinds = np.column_stack([noise > 0, steps, np.ceil(2 * horizon_bins)]).astype(np.int32)
        family = alike_series(kinds, noise + signal.min(), _ALIKE_VARIANCE * coarse)
        count = family.max() + 1
        require_memory(
            _BYTES_PER_MATRIX_ENTRY * thread_count() * count * len(freqs_hz) ** 2.0,
            f"Making {count:,} filters of {len(freqs_hz):,} channels at once",
            "Use fewer channels or times, or more --k-perp-bins.",
        )
        if sampler.horizon_m is None:
            (modes, coherence), first = self._at_fixed_points, np.zeros(count, dtype=np.int64)
        else:
            longest = np.lexsort((horizon_bins, family))[np.cumsum(np.bincount(family)) - 1]
            modes, first = horizon_modes(len(freqs_hz), horizon_bins[longest])
            if self.analysis.baseline_modes == "beam":
                modes = beam_modes(self._bare_view, sampler.horizon_m[rows[longest]])
            coherence = sampler.view.coherence(
                float(self._lengths_m[rows].mean()), sampler.drift_rad
            )
        # The modes are those of brightness temperature, which the series's units rescale.
        modes = modes * (self._per_jy / mk_sr_per_jy(freqs_hz))[:, None]
        return Ring.of(rows, family, coherence, noise, signal, modes, first)

    @cached_property
    def ties(self) -> Ties:
        sky, noise = self.sampler.sky_correlation, self.sampler.noise_correlation
        return Ties(self.index, self.shape, (sky.power(2), 2 * sky.multiply(noise), noise.power(2)))
