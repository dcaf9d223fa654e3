"""One loop over whatever unknowns it is given.

Each pass takes the gains and the coupling out of the data, improves the smooth sky, and steps
every antenna against it. Only the data, the positions and the nominal beam are used.
"""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wedgeless.corrections.calibration.comparison import Comparison
from wedgeless.corrections.calibration.instrument import Instrument, Slope, in_slices
from wedgeless.corrections.calibration.options import Calibration
from wedgeless.corrections.calibration.pairs import Pairs
from wedgeless.corrections.calibration.reach import grid_for
from wedgeless.corrections.calibration.shared import SharedFit
from wedgeless.corrections.calibration.sky.smooth import SmoothSky
from wedgeless.corrections.calibration.step import Step
from wedgeless.corrections.calibration.unknowns import KINDS, Coupling, Gains
from wedgeless.corrections.calibration.weighting import PRECISION
from wedgeless.instrument.baselines import vectors_m
from wedgeless.support.arrays import Bools, Floats
from wedgeless.support.resources import require_memory
from wedgeless.visibilities.visibilities import Visibilities

_LOG = logging.getLogger(__name__)
# Before any fit, the antennas are taken to differ by this fraction of the sky's power.
_FIRST_MISFIT = 1e-3
# A sky that is only a main lobe misses this fraction of the visibilities' power.
_LOBE_RIDGE = 1e-3
# The residuals' variance has stopped falling if a pass leaves this fraction of it, and moves
# the antennas by this many standard errors.
_SETTLED, _NEARLY_SETTLED, _SMALL_MOVE = 0.8, 0.55, 1.5
_QUICK_PIXELS = 200


class Fit:
    """The unknowns of one array, and the `free` ones' progress.

    `ridge` is one pair's noise power over the sky's, which sets how far a sky is trusted.
    """

    def __init__(self, visibilities: Visibilities, calibration: Calibration, working: Bools):
        # A simulation's record holds the true faults.
        self.visibilities = visibilities = replace(visibilities, provenance={})
        self.calibration, self.working, self.ridge, self.passes = calibration, working, 1e-6, 0
        self.unknowns = {kind.name: kind(visibilities, calibration) for kind in KINDS}
        self.free: Sequence[str] = ()
        self._misfit = _FIRST_MISFIT
        self.data: np.ndarray | None = None
        self._compared: Comparison | None = None
        # Another field's sky. Its dear preparations serve again, if it has the same pairs.
        self.spare_sky: SmoothSky | None = None

    @property
    def gains(self) -> Gains:
        gains = self.unknowns[Gains.name]
        assert isinstance(gains, Gains)
        return gains

    @property
    def compared(self) -> Comparison:
        assert self._compared is not None
        return self._compared

    @property
    def has_whole_sky(self) -> bool:
        return self._compared is not None and not self._compared.redundant

    def found(self) -> dict[str, Any]:
        return {
            key: value for each in self.unknowns.values() for key, value in each.found().items()
        }

    def restore(self, found: Mapping[str, Any]) -> None:
        for unknown in self.unknowns.values():
            unknown.restore(found)

    def instrument(self) -> Instrument:
        instrument = Instrument.ideal(self.visibilities, self.working)
        for unknown in self.unknowns.values():
            unknown.describe(instrument)
        return instrument

    def compare(self, pairs: Pairs, free: Sequence[str], *, redundant: bool, sky: bool) -> None:
        """Turn to these pairs and unknowns."""
        self._compared, self.free, self.data = None, free, None
        self._owners = [each for each in self.unknowns.values() if each.name in free]
        for unknown in self.unknowns.values():
            unknown.free(unknown.name in free, redundant)
        (times, channels), count = self.visibilities.data_jy.shape[:2], pairs.antennas
        slopes = sum(each.values.shape[1] for each in self._owners)
        grid = grid_for(self.visibilities, pairs, not redundant) if sky else None
        nodes, pixels = (len(grid.nodes_hz), grid.size**2) if grid else (0, 0)
        require_memory(
            times
            * channels
            * (len(pairs) * (48.0 + 8 * slopes) + 8 * count**2 * (Coupling.name in free))
            + pixels * nodes * (8.0 * nodes + 4 * times + 8 * slopes + 300),
            f"Calibrating {count:,} antennas, {channels:,} channels and {times:,} times",
            "Use fewer channels or times, or solve for less.",
        )
        self._compared = compared = Comparison(self.visibilities, pairs, redundant=redundant)
        if self.spare_sky is not None and self.spare_sky.suits(pairs, compared.samples):
            compared.sky = self.spare_sky.cleared()
        elif grid is not None:
            compared.sky = SmoothSky(pairs, compared.samples, self.instrument(), grid)

    def _slopes(self, instrument: Instrument) -> tuple[list[Slope], Floats, list[slice]]:
        sloped = self._owners
        if not sloped and self.compared.redundant:
            # A main lobe's sky is no model, so other data's groups need their own free slopes.
            sloped = [each for each in self.unknowns.values() if each.values.any()]
        slopes = [slope for each in sloped for slope in each.slopes(instrument)]
        values = np.hstack([np.zeros((len(self.working), 0)), *(each.values for each in sloped)])
        ends = np.cumsum([0, *(each.values.shape[1] for each in sloped)])
        return slopes, values, [slice(*each) for each in itertools.pairwise(ends)]

    def _compare_again(self, instrument: Instrument, slopes: list[Slope], values: Floats) -> None:
        compared = self.compared
        if self._owners or self.data is None:
            self.data = instrument.levelled(self.visibilities, compared.pairs)
        if compared.sky is not None:
            # While the antennas are wrong, their errors are the noise. A large sky keeps its prior.
            wrong = (
                self._misfit / 100 * (bool(self._owners) and compared.sky.grid.size < _QUICK_PIXELS)
            )
            compared.sky.tune(instrument, max(self.ridge, wrong, _LOBE_RIDGE * compared.redundant))
        compared.predict(self.data, instrument, slopes, values)
        compared.weigh(self.data)
        self._misfit = min(compared.variance / float(np.median(compared.power)), self._misfit)

    def _one_pass(self, shared: SharedFit | None) -> float:
        """Returns the largest move, in standard errors."""
        instrument, self.passes = self.instrument(), self.passes + 1
        slopes, values, columns = self._slopes(instrument)
        self._compare_again(instrument, slopes, values)
        if not self._owners:
            return 0.0
        self.step = step = Step(self.compared, slopes, values, self.free)
        # Last first, since the coupling may improve the positions' step.
        moves = [
            each.update(step, own, instrument)
            for each, own in zip(self._owners[::-1], columns[::-1], strict=True)
        ][::-1]
        if Gains.name in self.free:
            self.gains.keep_phases(np.sum([each.piston_m for each in self._owners], axis=0))
        moves.append(step.largest_move())
        step.advance_model()
        if shared is not None:
            moves.append(shared.move(step, instrument))
        _LOG.debug(
            "pass %d, %d pairs: rms residual %.3g; moves %s",
            *(self.passes, len(self.compared.pairs), self.compared.misfit**0.5, np.round(moves, 1)),
        )
        return max(moves)

    def run(
        self, most: int, between: Callable[[], bool], *, shared: bool = False, loose: float = 1
    ) -> bool:
        """Passes, until they gain nothing or `between` stops them. Returns whether they converged.

        With `shared`, the numbers that all antennas share move too, once the rest have nearly
        settled. A pass that moves nothing by `loose` times its usual limit may be the last.
        """
        compared, before, fall = self.compared, np.inf, 0.0
        sharing = [each for each in self._owners if shared and each.has_shared]
        common = SharedFit(sharing, compared) if sharing else None
        for done in range(most):
            due = common is not None and not common.done and fall > _NEARLY_SETTLED
            move = self._one_pass(common if due else None)
            if between():
                return False
            fall, before = compared.misfit / before, compared.misfit or np.inf
            if self._at_rest(done, fall, move, loose, common):
                return True
            if due:
                before, fall = (np.inf if move == np.inf else before), 0.0
        return False

    def _at_rest(
        self, done: int, fall: float, move: float, loose: float, common: SharedFit | None
    ) -> bool:
        """After pass `done`, which left a fraction `fall` of the misfit and made this `move`."""
        compared = self.compared
        if compared.misfit < (3 * PRECISION) ** 2 * np.mean(compared.power):
            return True
        if loose > 1 and common is None and done >= 2:
            return True
        if (common is not None and not common.done) or done <= bool(self._owners) or fall >= 1.5:
            return False
        # Free slopes hide their mixtures from the residuals, so those get longer to settle.
        least, slow = (8, 0.98) if compared.redundant else (3, 0.92 if loose == 1 else 0.6)
        enough = slow if compared.redundant else _SETTLED
        if not self._owners:
            # A sky alone converges quickly: a pass that gains little leaves next to nothing.
            enough = _NEARLY_SETTLED
        settled = fall > enough and move < _SMALL_MOVE * loose
        return settled or (done > least and fall > slow and move < 10 * loose)

    def corrected(self, visibilities: Visibilities, *, to_design: bool = False) -> Visibilities:
        """Data of this fit's own times, without the gains, the coupling and the beams' differences.

        Only the model's departure from equal antennas is subtracted, so the signal is untouched to
        first order. With `to_design`, that includes the antennas' displacements.
        """
        assert visibilities.pairs is not None
        own = Fit(visibilities, self.calibration, self.working)
        for name, unknown in own.unknowns.items():
            unknown.follow(self.unknowns[name])
        instrument, ends = own.instrument(), np.ascontiguousarray(visibilities.pairs.T)
        first, second = ends
        with_autos = np.c_[ends, np.tile(np.arange(len(self.working)), (2, 1))]
        usable, compared = self.working[visibilities.pairs].all(axis=1), self._compared
        to_design = to_design and self.has_whole_sky
        if to_design and compared is not None:
            usable &= np.isin(np.arange(len(first)), compared.pairs.columns)
        samples = np.broadcast_to(visibilities.compact_samples * usable, visibilities.data_jy.shape)
        data_jy, autos_jy = np.empty_like(visibilities.data_jy), visibilities.autos_jy
        if autos_jy is not None:
            autos_jy = np.where(
                self.working, autos_jy / np.exp(2 * instrument.log_gains.real), np.nan
            )
        equalise = (
            compared is not None and compared.sky is not None and (to_design or instrument.unequal)
        )
        departures = compared.departures(instrument, to_design) if compared and equalise else None

        def correct(index: tuple[int, ...]) -> None:
            undo = self.working / np.exp(instrument.log_gains[index])
            values = visibilities.data_jy[index] * undo.take(first) * undo.conj().take(second)
            if instrument.coupled is not None and autos_jy is not None and samples[index].any():
                added_jy = instrument.coupled(index, with_autos)
                values -= added_jy[: len(first)]
                autos_jy[index] -= added_jy[len(first) :].real
            if departures is not None:
                departures(values, index)
            data_jy[index] = values * (samples[index] > 0)

        in_slices(correct, data_jy.shape)
        positions_m = visibilities.design.positions_m if to_design else instrument.positions_m
        return replace(
            visibilities,
            data_jy=data_jy,
            samples=samples,
            autos_jy=autos_jy,
            polarised_jy=None,
            polarised_autos_jy=None,
            surveyed_m=positions_m,
            baselines_m=vectors_m(positions_m, visibilities.pairs),
        )
