"""Calibration in a simulation: solve on noisy data, and correct data whose noise is left out.

The solutions' errors, and those of the fitted sky, then show as foreground bias.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wedgeless.corrections.calibration.fit import Fit
from wedgeless.corrections.calibration.options import Calibration
from wedgeless.corrections.calibration.residuals import residuals
from wedgeless.corrections.calibration.sky.smooth import SmoothSky
from wedgeless.corrections.calibration.solutions import Solutions
from wedgeless.corrections.calibration.solve import Solver
from wedgeless.corrections.calibration.unknowns import KINDS, Apertures, Coupling, Drift, Gains
from wedgeless.instrument.effects import Effects
from wedgeless.instrument.faults import Faults
from wedgeless.instrument.fringes import Fringes
from wedgeless.layouts.lattice import in_annulus
from wedgeless.layouts.layout import Layout
from wedgeless.observing.observation import Observation
from wedgeless.support.settings import settings_of
from wedgeless.visibilities.noise import Noise, add_noise
from wedgeless.visibilities.visibilities import Visibilities

_INJECTED_SOURCES = 2000
# The sky is poorly known within this many dishes of the longest baseline that is fitted.
_RIM_DISHES = 2


def signal_kept(fit: Fit) -> float:
    """The fraction of a white sky's power that is left once the antennas have been fitted to it.

    The fit is linear in so faint a signal, so one step measures this.
    """
    pairs, beam, rng = fit.compared.pairs, fit.visibilities.beam, np.random.default_rng(0)
    planar = rng.normal(0, 0.2, (_INJECTED_SOURCES, 2)).clip(-0.7, 0.7)
    directions = np.c_[planar, np.sqrt(1 - np.sum(planar**2, axis=1))]
    baselines_m = pairs.group_baselines_m(pairs.design_m)
    fringes = Fringes.of(np.c_[baselines_m, np.zeros(len(baselines_m))], 1e-3)
    signal = np.empty(fit.compared.shape, dtype=np.complex64)
    for channel, freq_hz in enumerate(fit.visibilities.freqs_hz):
        strengths = beam.power(directions, freq_hz) * rng.standard_normal(len(directions))
        signal[:, channel] = fringes.over_sky(directions, strengths, freq_hz)[pairs.group]
    # A dense array's aperture modes have a step of their own. Each takes at most one real value.
    apertures = fit.unknowns[Apertures.name]
    assert isinstance(apertures, Apertures)
    own = apertures.modes * fit.working.sum() / (2 * signal.size) * (not fit.compared.redundant)
    return float((1 - fit.step.absorbed(signal) - own) ** 2)


@dataclass(eq=False)
class SelfCalibration:
    """One draw of an array. Its first field is solved, and any later ones use those solutions.

    If `calibration` names no unknowns, each fault that is switched on is solved for. With `repair`,
    a dense array's pairs are moved to their design baselines.
    """

    layout: Layout
    calibration: Calibration
    faults: Faults
    effects: Effects
    seed: int
    repair: bool = False
    report: dict[str, Any] = field(default_factory=dict)
    _solutions: Solutions | None = None
    _sky: SmoothSky | None = None
    _dense: bool = False
    _fields: int = 0

    @property
    def unknowns(self) -> list[str]:
        if not self.calibration.chooses:
            return str(self.calibration.solve).split(",")
        faults = settings_of(Faults).items()
        on = {item.key for name, item in faults if getattr(self.faults, name)}
        on |= set(self.effects.changed())
        if on & set(Apertures.faults):
            on.discard("pointing_error")  # It is a tilt of the aperture.
        return [kind.name for kind in KINDS if kind is Gains or on & set(kind.faults)]

    def _fitted_to_m(self, pointing: Observation) -> float:
        diameter_m = pointing.placed(self.layout).diameter_m or 0
        return pointing.range_m(self.layout)[1] + _RIM_DISHES * diameter_m

    def observation(self, pointing: Observation) -> Observation:
        """`pointing` with every pair that the fit needs. Coupling mixes them all, and the autos."""
        coupled, longest_m = Coupling.name in self.unknowns, self._fitted_to_m(pointing)
        across_m = float(np.linalg.norm(np.ptp(self.layout.positions_m, axis=0))) + 1
        return replace(
            pointing,
            redundant="all",
            autos=pointing.autos or coupled,
            shortest_m=0.0,
            longest_m=max(across_m * coupled, longest_m),
            commanded_only=False,
        )

    def corrected(
        self,
        seen: Visibilities,
        pointing: Observation,
        noise: Noise | None,
        *,
        noisy: bool = False,
        with_residuals: bool = False,
    ) -> list[Visibilities]:
        """Noise-free `seen`, of `observation(pointing)`, corrected and cut to the pointing's range.

        Its residuals follow, if they are asked for. The fit has one draw of `noise`. With `noisy`,
        that stays in the result. With no `noise`, the data have their own.
        """
        observed = add_noise(seen, noise, seed=self.seed + 2**20 * self._fields) if noise else seen
        self._fields += 1
        if self._solutions is None:
            solver = Solver(observed, self.calibration, self._fitted_to_m(pointing), self.unknowns)
            fit, self._solutions = solver.run().fit, solver.solutions()
            self.report.update(self._solutions.summary(), signal_kept=signal_kept(fit))
            self._sky, self._dense = fit.compared.sky, fit.has_whole_sky
            self.report["solve"] = self._solutions.calibration.solve
        else:
            # The gains have drifted since, and this field's own data find them again.
            free = [Drift.name] * (Drift.name in self.unknowns)
            with_sky = self._dense and (self.repair or with_residuals)
            fit = self._solutions.followed(observed, free, with_sky=with_sky, spare_sky=self._sky)
        done = self._solutions.corrected_by(fit, observed if noisy else seen, self.repair)
        sets = [done]
        if with_residuals:
            sets.append(residuals(done, fit, self.repair or self.calibration.at_design))
        range_m = pointing.range_m(self.layout)
        kept = in_annulus(np.linalg.norm(done.design_m, axis=1), *range_m)
        kept &= done.compact_samples.any(axis=(0, 1))
        return [replace(each.select(kept), range_m=range_m) for each in sets]
