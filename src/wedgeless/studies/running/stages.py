"""One case's way from a layout to visibilities, and on to a spectrum."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from wedgeless.corrections.calibration.options import UncalibratableError
from wedgeless.corrections.repair import UnrepairableError, repair_targets
from wedgeless.forecasts.bands import forecast_bands
from wedgeless.forecasts.forecast import forecast
from wedgeless.forecasts.mock_survey import mock_survey
from wedgeless.forecasts.request import with_quiet_repair
from wedgeless.forecasts.self_calibration import SelfCalibration
from wedgeless.forecasts.survey import plan_survey
from wedgeless.layouts.assumed import dishes_and_site
from wedgeless.layouts.layout import Layout
from wedgeless.observing.simulate import simulate
from wedgeless.skies.sky import Sky
from wedgeless.spectra.estimate import power_spectrum
from wedgeless.spectra.spectrum import Spectrum
from wedgeless.studies.planning.case import Case
from wedgeless.studies.planning.scene import IF_POSSIBLE
from wedgeless.support.arrays import Floats
from wedgeless.support.errors import warn
from wedgeless.visibilities.noise import add_noise
from wedgeless.visibilities.visibilities import Visibilities

# The key of a forecast's `Draw`s among the findings. The store keeps them in files of their own.
DRAWS = "draws"


@dataclass(frozen=True, eq=False)
class Observed:
    """The visibilities of each of a case's skies, and the findings made on the way."""

    skies: list[Visibilities]
    findings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Findings:
    """The JSON-ready result of a case that has no spectrum."""

    record: dict[str, Any]


def _simulated(case: Case, layout: Layout, skies: Sequence[Sky], seed: int) -> Observed:
    seen, findings = [], {}
    for sky in skies:
        errors = case.faults, case.effects, seed
        solver = SelfCalibration(layout, case.calibration, *errors, case.analysis.repair)
        wanted = solver.observation(case.observation) if case.scene.calibrate else case.observation
        one = simulate(layout, sky, wanted, faults=case.faults, effects=case.effects, seed=seed)
        if case.scene.calibrate:
            (one,) = solver.corrected(one, case.observation, case.noise, noisy=case.scene.noise)
            findings["calibration"] = solver.report
        elif case.scene.noise:
            one = add_noise(one, case.noise, seed=seed)
        seen.append(one)
    return Observed(seen, findings)


def _receivers(case: Case) -> dict[str, Any]:
    return {"system_temperature_k": case.noise.system_temperature_k, "sefd_jy": case.noise.sefd_jy}


def _forecast(case: Case, layout: Layout, skies: Sequence[Sky], seed: int) -> Observed:
    if case.analysis.repair:  # So that an array with no fine lattice is not simulated twice.
        range_m, top_hz = case.observation.range_m(layout), case.observation.top_freq_hz
        repair_targets(layout, range_m, top_hz, math.comb(len(layout), 2), case.analysis)
    # Left to itself, a forecast also uses the baselines that are shorter than the design's.
    shortest_m = case.observation.shortest_m if "min_baseline" in case.typed else None
    settings: dict[str, Any] = _receivers(case) | {
        "observation": replace(case.observation, shortest_m=shortest_m),
        "faults": case.faults,
        "effects": case.effects,
        "analysis": case.analysis,
        "survey": case.survey,
        "calibrate": case.calibration if case.scene.calibrate else False,
        "seed": seed,
        "estimators": case.forecast_estimator,
        "fields": case.scene.simulated_fields,
        "margin": case.margin,
        "signal": case.scene.signal,
    }
    if case.whole_job:
        job: Any = {"bands": forecast_bands, "mock": mock_survey}[case.whole_job]
        settings[case.whole_job] = getattr(case, case.whole_job)
        summary = job(layout, skies, **settings).summary()
        telescope = _telescope(case.observation.placed(layout), summary["band_hz"])
        return Observed([], {case.whole_job: summary, "telescope": telescope})
    seen: list[Visibilities] = []
    draws = 2 if case.has_random_errors and not case.shares_draws else 1
    found = forecast(layout, skies, draws=draws, on_field=seen.append, **settings)
    numbers: dict[str, Any] = found.summary() | {"name": found.best.name}
    findings = {"forecast": numbers, "calibration": numbers.pop("provenance").get("calibration")}
    for each in numbers["estimators"].values():
        del each["spherical"]
    # The net figures depend on the other realisations, so they are found from the stored draws.
    for name in ("net", "net_significance", "null_significance"):
        del numbers[name]
    findings[DRAWS] = found.draws
    return Observed(seen, findings)


def observe(case: Case, layout: Layout, skies: Sequence[Sky], seed: int) -> Observed:
    """Simulate and calibrate, leaving out a correction that was asked for only if possible."""
    try:
        return (_forecast if case.has_full_forecast else _simulated)(case, layout, skies, seed)
    except UncalibratableError as error:
        if case.scene.calibrate != IF_POSSIBLE:
            raise
        warn(f"{error} It is measured without calibration.")
        case = replace(case, scene=replace(case.scene, calibrate=False))
    except UnrepairableError as error:
        case = _without_repair(case, error)
    return observe(case, layout, skies, seed)


def _without_repair(case: Case, error: UnrepairableError) -> Case:
    if case.scene.repair != IF_POSSIBLE:
        raise error
    warn(f"{error} It is measured without repair.")
    scene = replace(case.scene, repair=False)
    return replace(case, scene=scene, analysis=replace(case.analysis, repair=False))


def _telescope(layout: Layout, freqs_hz: Sequence[float] | Floats) -> str:
    return f"{dishes_and_site(layout)}, {freqs_hz[0] / 1e6:g} to {freqs_hz[-1] / 1e6:g} MHz"


def _spectrum(seen: Visibilities, case: Case, cache: Path | None) -> Spectrum:
    analysis, survey = case.analysis, None
    if case.has_full_forecast:
        shortest_m, longest_m = case.observation.range_m(seen.design)
        analysis = with_quiet_repair(analysis, case.faults)  # As the forecast repaired it.
        analysis = replace(analysis, shortest_m=shortest_m, longest_m=longest_m)
    elif case.scene.forecast:
        survey = plan_survey(seen, analysis, case.survey, **_receivers(case))
    try:
        spectrum = power_spectrum(
            seen, analysis, noise=survey.noise if survey else None, cache=cache
        )
    except UnrepairableError as error:
        return _spectrum(seen, _without_repair(case, error), cache)
    record = {
        "antennas": len(seen.design),
        "design": seen.design.provenance,
        "telescope": _telescope(seen.design, seen.freqs_hz),
        "survey": survey and asdict(case.survey) | {"fields": survey.fields},
    }
    return replace(spectrum, provenance=spectrum.provenance | {"case": record})


def analyse(observed: Observed, case: Case, cache: Path | None) -> Spectrum:
    """The spectrum with the highest wedge, of those of the case's skies."""
    spectra = [_spectrum(seen, case, cache) for seen in observed.skies]
    worst = max(spectra, key=lambda one: -math.inf if math.isnan(x := one.wedge_level()) else x)
    return replace(
        worst,
        sky_label=" and ".join(one.sky_label for one in spectra),
        synthetic=any(one.synthetic for one in spectra),
        provenance=worst.provenance | {"case": worst.provenance["case"] | observed.findings},
    )
