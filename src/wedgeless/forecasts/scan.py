"""The noise-free foregrounds that a forecast judges: each sky, in fields across the drift scan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from wedgeless.corrections.calibration.options import Calibration
from wedgeless.forecasts.request import Request
from wedgeless.forecasts.survey import Survey, plan_fields
from wedgeless.instrument.directions import SIDEREAL_DAY_S
from wedgeless.layouts.coverage import find_lattice
from wedgeless.observing.observation import Observation
from wedgeless.observing.simulate import simulate
from wedgeless.skies.sky import Sky
from wedgeless.spectra.analysis import Analysis
from wedgeless.visibilities.visibilities import Visibilities


def field_observations(observation: Observation, survey: Survey, count: int) -> list[Observation]:
    """The middles of equal parts of the scan. The first is the observation's own pointing."""
    steps = (np.arange(count) + 1) // 2 * (-1) ** (np.arange(count) + 1)
    offsets_s = (steps * survey.time_per_day_s / count).tolist()
    if observation.time_jd is not None:
        return [replace(observation, time_jd=observation.time_jd + s / 86400) for s in offsets_s]
    return [
        replace(
            observation, zenith_ra_deg=(observation.zenith_ra_deg + 360 * s / SIDEREAL_DAY_S) % 360
        )
        for s in offsets_s
    ]


class Seen(NamedTuple):
    """One part of one field, and its residuals if it was calibrated."""

    data: Visibilities
    residuals: Visibilities | None = None


@dataclass(frozen=True, eq=False)
class Scan:
    """One draw. `report` gains the calibration's summary before the first field is given."""

    request: Request
    seed: int
    report: dict[str, Any] = field(default_factory=dict)

    @property
    def parts(self) -> Sequence[Sky | Sequence[Sky]]:
        """What is simulated apart in each field. Some effects are not linear in the sky, and nor
        is a calibration.
        """
        skies, effects = self.request.skies, self.request.effects
        together = effects.stages or effects.receiver_temperature_k or self.request.calibration
        return [skies] if together else skies

    def _observe(self, sky: Sky | Sequence[Sky], pointing: Observation) -> Visibilities:
        request, effects = self.request, self.request.effects
        return simulate(
            request.layout, sky, pointing, faults=request.faults, effects=effects, seed=self.seed
        )

    def observed(self) -> Iterator[Seen]:
        """Each of the `parts` in the first field, then in the next."""
        request = self.request
        pointings = field_observations(request.simulated, request.survey, request.judging.fields)
        if request.calibration:
            return self._calibrated(pointings, request.calibration)
        # Copies that differ by millimetres must stay apart: their mean is no visibility at all.
        displaced = request.faults.position_error_m or request.faults.height_error_m
        uneven = displaced or np.ptp(request.layout.positions_m[:, 2])
        redundant = "average" if find_lattice(request.layout) and not uneven else "all"
        return (
            Seen(self._observe(sky, replace(pointing, redundant=redundant)))
            for pointing in pointings
            for sky in self.parts
        )

    def _calibrated(
        self, pointings: Sequence[Observation], calibration: Calibration
    ) -> Iterator[Seen]:
        """Solved in the first field, with the time that the survey spends on one beam."""
        # The solver is slow to load, and most forecasts do without it.
        from wedgeless.forecasts.self_calibration import SelfCalibration

        request, one_beam = self.request, Analysis(estimator="delay")
        errors = request.faults, request.effects, self.seed
        solver = SelfCalibration(
            request.layout, calibration, *errors, request.analysis.repair, self.report
        )
        for pointing in pointings:
            seen = self._observe(request.skies, solver.observation(pointing))
            noise = plan_fields(seen, one_beam, request.survey, request.receivers).noise
            yield Seen(*solver.corrected(seen, pointing, noise, with_residuals=True))
