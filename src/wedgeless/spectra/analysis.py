"""How visibilities are turned into a power spectrum: the settings, and what an estimator is."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from wedgeless.corrections.repair.options import RepairOptions
from wedgeless.cosmology import BandGeometry, as_cosmology
from wedgeless.instrument.ranges import require_range
from wedgeless.spectra.options import FilterOptions, GriddedOptions, MapOptions, TaperOptions
from wedgeless.support.arrays import Floats
from wedgeless.support.errors import WedgelessError, warn
from wedgeless.support.plugins import fingerprint, load_object, names_object, object_name
from wedgeless.support.settings import require_choice, setting, settings_class, settings_of

if TYPE_CHECKING:
    from wedgeless.spectra.spectrum import BinnedPower
    from wedgeless.visibilities.noise import Noise
    from wedgeless.visibilities.visibilities import Visibilities

# Each is a class in `estimators/`, imported on first use so that --help stays quick.
_BUILT_IN = {
    "image": "image:ImageEstimator",
    "gridded": "gridded:GriddedEstimator",
    "delay": "delay:DelayEstimator",
    "hera-pspec": "hera:HeraEstimator",
    "filtered": "filtered.estimator:FilteredEstimator",
}
ESTIMATORS = tuple(_BUILT_IN)
FEWEST_CHANNELS = 4
# Released commands took these with any estimator, so they are reported and not refused.
_ONLY_REPORTED = ("ra_taper", "dec_taper", "channel_weights")


class UnsuitedError(WedgelessError):
    """The estimator cannot work on this array. A forecast goes on to the next."""


def keys_of(group: Any) -> tuple[str, ...]:
    return tuple(item.key for item in settings_of(group).values())


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimation:
    """All that an `Estimator` is given.

    Parameters
    ----------
    visibilities
        The baselines in range, repaired and in-painted if the analysis asks for that.
    measured
        The same baselines before those corrections. For a cross spectrum, the two sets' mean.
    analysis
        The settings.
    k_perp_edges
        The bins to fill, in h/Mpc.
    noise
        The receivers whose expected noise power is wanted. A forecast always gives them.
    cache
        A folder in which to share slow results between processes.
    difference
        For an estimator that `filters`: half the difference of two data sets whose mean is
        `visibilities`, when their cross spectrum is wanted.
    residuals
        For such an estimator: those of `measured` and of any difference, if each pair's own power
        is to be left out.
    """

    visibilities: Visibilities
    measured: Visibilities
    analysis: Analysis
    k_perp_edges: Floats
    noise: Noise | None = None
    cache: Path | None = None
    difference: Visibilities | None = None
    residuals: Sequence[Visibilities] = ()

    @property
    def geometry(self) -> BandGeometry:
        """The conversions from angles and frequencies to distances."""
        return self.analysis.geometry(self.visibilities.freqs_hz)

    @property
    def k_par(self) -> Floats:
        """The bins along the line of sight, in h/Mpc: a real FFT's, over the channels."""
        channels, width_hz = len(self.visibilities.freqs_hz), self.visibilities.channel_width_hz
        return self.geometry.k_par_per_s / (channels * width_hz) * np.arange(channels // 2 + 1)


@dataclass(frozen=True)
class ArrayTraits:
    """What decides which analyses a forecast tries on an array.

    Parameters
    ----------
    dense, complete
        Whether its baselines lie on a fine lattice or are repaired onto one, and fill it.
    overlapping
        Whether most redundant groups have another within half a dish.
    baselines
        How many were simulated.
    shortest_m
        Where the lattice starts. The scattered baselines below would bring the wedge back.
    """

    dense: bool
    complete: bool
    overlapping: bool
    baselines: int
    shortest_m: float


@runtime_checkable
class Estimator(Protocol):
    """Turns visibilities into power in bins of k, for `Analysis(estimator=...)` and `forecast`.

    Only `power` is required: any object that has it will do, and so will that function alone.
    The other members have the defaults below, which a subclass also inherits.

    Attributes
    ----------
    name
        In reports and files. By default, the class's or the function's.
    tapered
        Whether it applies ``analysis.tapers[2]`` along frequency. That sets the wedge's lowest
        bin, and how the signal's evolution along the band is averaged. False by default.
    coherent
        Whether it adds snapshots and overlapping baselines as visibilities, and not as powers.
        False by default.
    filters
        Whether it fits smooth modes around the flags, forms cross spectra itself and has `rings`,
        from which a forecast chooses the modes to remove. False by default.
    settings
        The keys that it reads among those of the tapers, the gridding and the filter.
    """

    name: str = ""
    tapered: bool = False
    coherent: bool = False
    filters: bool = False
    settings: tuple[str, ...] = ()

    def power(self, job: Estimation) -> BinnedPower:
        """The power in mK^2 (Mpc/h)^3 and the mode counts; with `job.noise`, its power too.

        It must be quadratic in the data: cross spectra are formed from a sum and a difference.
        """

    def k_perp_edges(self, visibilities: Visibilities, analysis: Analysis) -> Floats:
        """The bins, in h/Mpc. By default the map's, widened if they would drop a baseline."""
        from wedgeless.spectra.field import edges_holding_baselines

        return edges_holding_baselines(visibilities, analysis)

    def field_width_rad(self, visibilities: Visibilities, analysis: Analysis) -> float:
        """The width along RA of one independent field. By default, the beam sets it."""
        from wedgeless.spectra.field import field_width_rad

        return field_width_rad(visibilities, analysis)

    def variants(
        self, analysis: Analysis, array: ArrayTraits, named: bool
    ) -> dict[str, Analysis | str]:
        """By name, the analyses that a forecast should try, or the reason for leaving one out.

        `named` says that the user asked for this estimator. By default, `analysis` as it is.
        """
        return {analysis.method.name: analysis}

    def rings(self, job: Estimation) -> Any:
        """The series in k_perp rings, if the estimator `filters`."""
        raise UnsuitedError(f"The {self.name} estimator removes no smooth modes.")


class _Completed(Estimator):
    """A user's object, with the defaults for the members that it lacks."""

    def __init__(self, given: Any) -> None:
        self._power: Callable[[Estimation], BinnedPower] = getattr(given, "power", given)
        for member in {*Estimator.__annotations__, *vars(Estimator)} - {"power"}:
            if not member.startswith("_") and hasattr(given, member):
                setattr(self, member, getattr(given, member))
        self.name = self.name or object_name(given)
        if self.name in _BUILT_IN:
            self.name += " (the user's)"
        self.settings = (*self.settings, *keys_of(TaperOptions) * self.tapered)

    def power(self, job: Estimation) -> BinnedPower:
        return self._power(job)


def _resolved(value: Any) -> Any:
    return load_object(value) if names_object(value) else value


def as_estimator(value: Any) -> Estimator:
    """From a built-in's name, "module:name", or a user's object or function."""
    value = _resolved(value)
    if isinstance(value, str):
        require_choice("estimator", value, ESTIMATORS)
        module, name = _BUILT_IN[value].split(":")
        return getattr(importlib.import_module(f"{__package__}.estimators.{module}"), name)()
    if isinstance(value, type):
        raise WedgelessError(f"The estimator is a class. Pass an instance: {value.__name__}().")
    if not callable(getattr(value, "power", value)):
        raise WedgelessError(
            f"An estimator is one of {', '.join(ESTIMATORS)}, or an object with a method "
            f"power(job), not {type(value).__name__}. See wedgeless.Estimator."
        )
    return _Completed(value)


def idle_settings(keys: Iterable[str], estimators: Iterable[Any]) -> dict[str, list[str]]:
    """The `keys` that none of these estimators reads, each with the built-in ones that do."""
    optional = {*keys_of(TaperOptions), *keys_of(GriddedOptions), *keys_of(FilterOptions)}
    idle = optional.intersection(keys)
    for estimator in estimators if idle else ():
        idle -= set(as_estimator(estimator).settings)
    return {
        key: [name for name in ESTIMATORS if key in as_estimator(name).settings]
        for key in sorted(idle)
    }


def check_settings(keys: Iterable[str], estimators: Iterable[Any]) -> None:
    """Refuse the flags that would be passed over in silence."""
    for key, readers in idle_settings(keys, estimators).items():
        message = (
            f"--{key.replace('_', '-')} has no effect without --estimator {' or '.join(readers)}. "
            "Add that, or drop it."
        )
        if key not in _ONLY_REPORTED:
            raise WedgelessError(message)
        warn(message)


def _typed_estimator(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) and not names_object(value) else value


@settings_class
class Analysis(FilterOptions, GriddedOptions, TaperOptions, MapOptions, RepairOptions):
    """The estimator and its settings. The defaults are the paper's."""

    estimator: Any = setting(
        "image",
        "estimator",
        "name",
        f"One of: {', '.join(ESTIMATORS)}; or your own Estimator, as module:name.",
        parse=_typed_estimator,
    )
    repair: bool = setting(
        False, "repair", "switch", "Map the visibilities onto the complete design lattice first."
    )
    shortest_m: float | None = setting(
        None, "min_baseline", "length", "Keep longer baselines. [default: as simulated, or 20m]"
    )
    longest_m: float | None = setting(
        None,
        "max_baseline",
        "length",
        "Keep baselines up to this. [default: as simulated, or 200m]",
    )
    inpaint: bool = setting(False, "inpaint", "switch", "Fill flagged channels with smooth modes.")

    def __post_init__(self) -> None:
        if not (isinstance(self.estimator, str) and self.estimator in ESTIMATORS):
            as_estimator(self.estimator)
        for part in Analysis.__bases__:
            part.__post_init__(self)  # type: ignore[attr-defined]
        require_range(self.shortest_m, self.longest_m)
        if self.repair and self.weighting == "natural":
            raise WedgelessError(
                "Natural weighting would undo the repair, which needs every lattice point to "
                "count alike. Drop one of them."
            )

    @property
    def method(self) -> Estimator:
        """The estimator as an object."""
        return as_estimator(self.estimator)

    @property
    def applied_freq_taper(self) -> str:
        """The taper along frequency that the estimator applies: "none" if it does not taper."""
        return self.tapers[2] if self.method.tapered else "none"

    def require_channels(self, channels: int) -> None:
        """Refuse a band that is too short for this analysis."""
        if channels < FEWEST_CHANNELS:
            raise WedgelessError(
                f"A spectrum needs {FEWEST_CHANNELS} channels or more, not {channels}."
            )
        if (self.smooth_modes or 0) >= channels:
            raise WedgelessError(
                f"Removing {self.smooth_modes} smooth modes leaves nothing of {channels} "
                "channels. Lower --smooth-modes."
            )

    def record(self) -> dict[str, Any]:
        """The settings, ready for JSON. A user's estimator is given by name and fingerprint."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        record["cosmology"] = as_cosmology(self.cosmology).name
        if not isinstance(own := _resolved(self.estimator), str):
            record |= {"estimator": self.method.name, "estimator_fingerprint": fingerprint(own)}
        return record
