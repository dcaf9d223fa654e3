"""Simulate, calibrate and analyse the draws of a mock survey.

The amplitude is A = sum(w (P - N)) / sum(w S) over the bins, with P the measured power, N the
noise's expected power and S the signal's. Taking N out stands for crossing many pairs of days.
No analysis sees the true sky or errors: the planned one takes its smooth modes and weights from a
forecast with other seeds, and the blind one takes its modes from the data.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from wedgeless.forecasts.forecast import run_forecast
from wedgeless.forecasts.mock import ANALYSES, Amplitudes, Mock, MockSurvey
from wedgeless.forecasts.net import CROSSED, Bins, Draw, chosen_weights, judge
from wedgeless.forecasts.request import Request
from wedgeless.forecasts.scan import Seen
from wedgeless.forecasts.self_calibration import SelfCalibration
from wedgeless.forecasts.significance import evolving_power
from wedgeless.forecasts.survey import plan_fields
from wedgeless.instrument.directions import zenith_rad
from wedgeless.layouts.coverage import find_lattice
from wedgeless.observing.observation import Observation
from wedgeless.observing.simulate import simulate
from wedgeless.skies.eor.lightcone import GaussianField, lightcone_sky
from wedgeless.skies.eor.table import PowerTable
from wedgeless.skies.load import DEFAULT_SKIES
from wedgeless.skies.sky import Sky
from wedgeless.skies.spectra import TabulatedSpectra
from wedgeless.spectra.analysis import Analysis
from wedgeless.spectra.candidates import candidates
from wedgeless.spectra.estimate import as_spectrum, estimation
from wedgeless.spectra.estimators.filtered.estimator import Sets, blind_count
from wedgeless.spectra.estimators.filtered.quadratic import RingPower
from wedgeless.spectra.estimators.filtered.sampler import SkyView
from wedgeless.spectra.spherical import error_of_sums
from wedgeless.support.arrays import Floats, Ints
from wedgeless.support.errors import WedgelessError, collected_warnings, warn
from wedgeless.support.parallel import in_threads
from wedgeless.support.progress import progress_bar
from wedgeless.support.units import HI_FREQ_HZ, SPEED_OF_LIGHT_M_S
from wedgeless.visibilities.noise import Noise, add_noise
from wedgeless.visibilities.visibilities import Visibilities

# The signal's sky holds multipoles to 2.75 nside. A dish's width reaches beyond its baseline.
_NSIDE_PER_WAVELENGTH = 2 * np.pi / 2.75
_SIGNAL_TOLERANCE = _UNSEEN_POWER = 1e-3


@dataclass(frozen=True, eq=False)
class _Plan:
    """The forecast's analysis: the `counts` of smooth modes in each ring, and each bin's `fade`.

    That is the fraction of its weight that a bin keeps for its expected bias.
    """

    analysis: Analysis
    counts: Ints
    fade: Floats
    with_residuals: bool

    @classmethod
    def of(cls, analysis: Analysis, each: Sequence[Bins]) -> "_Plan":
        """A drift gives one spectrum, so the bias is the mean over the fields and the draws."""
        counts = max((bins.counts for bins in each), key=min)
        fields = [
            replace(bins, bias=bins.bias[[at]], removed=(bins.bias - bins.left)[[at]])
            for bins in (one.with_counts(counts) for one in each)
            for at in range(len(bins.bias))
        ]
        bins = fields[0].expecting(fields)
        bins = replace(bins, modes=bins.modes * len(each[0].bias))
        weights, whole = chosen_weights({"": bins})[""][0], bins.signal * bins.precision[0]
        fade = np.divide(weights, whole, out=np.zeros(whole.shape), where=whole > 0)
        counts = bins.counts[fade.sum(axis=2).argmax(axis=0)]
        return cls(analysis, counts, fade.sum(axis=0), each[0].removed.ndim > 0)


def _signal_sky(request: Request, like: Visibilities, seed: int) -> Sky:
    """A Gaussian sky with the signal's power, wherever the beam of `like` sees it."""
    observation, k = request.observation, np.geomspace(1e-3, 30, 400)
    band_hz = np.linspace(observation.top_freq_hz * 1.01, observation.start_freq_hz * 0.99, 32)
    redshifts = HI_FREQ_HZ / band_hz - 1
    table = PowerTable(redshifts, k, np.array([request.signal.held(k, z) for z in redshifts]))
    across_m = float(np.linalg.norm(np.ptp(request.layout.positions_m, axis=0)))
    longest_m = min(request.simulated.range_m(request.layout)[1], across_m)
    wavelengths = (longest_m + (request.layout.diameter_m or 0)) * band_hz[0] / SPEED_OF_LIGHT_M_S
    nside = 16 * int(np.ceil(_NSIDE_PER_WAVELENGTH * wavelengths / 16))
    sky = lightcone_sky(GaussianField(table, seed), request.signal.label, nside=nside)
    view = SkyView.of(like.beam, like.freqs_hz[:1])
    enclosed = np.cumsum(view.areas_sr * view.response[:, 0] ** 2) / view.squared_sr[0]
    lowest = np.sqrt(1 - np.interp(1 - _UNSEEN_POWER, enclosed, view.sines) ** 2)
    seen = np.zeros(len(sky), dtype=bool)
    for ra_rad, dec_rad in (zenith_rad(like.site, at) for at in like.times_jd):
        across = np.cos(sky.dec_rad) * np.cos(dec_rad) * np.cos(sky.ra_rad - ra_rad)
        seen |= across + np.sin(sky.dec_rad) * np.sin(dec_rad) > lowest
    rows, sky = np.flatnonzero(seen), sky.sampled_for(like.channel_width_hz, 0)
    spectra = TabulatedSpectra(sky.name, like.freqs_hz, sky.spectra.flux_jy(like.freqs_hz, rows))
    return Sky(sky.name, sky.ra_rad[rows], sky.dec_rad[rows], spectra, synthetic=True)


def _added(parts: Sequence[Visibilities]) -> Visibilities:
    """The skies together, if every effect is linear in the sky."""
    names = "data_jy", "autos_jy", "polarised_jy", "polarised_autos_jy"
    held = [name for name in names if getattr(parts[0], name) is not None]
    sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in held}
    return replace(parts[0], **sums)


def _calibration(request: Request) -> SelfCalibration:
    assert request.calibration is not None
    errors = request.faults, request.effects, request.seed
    return SelfCalibration(request.layout, request.calibration, *errors, request.analysis.repair)


def _drift(request: Request, mock: Mock) -> Observation:
    step_s = request.survey.time_per_day_s / mock.snapshots
    drift = replace(request.simulated, integrations=mock.snapshots, integration_s=step_s)
    if request.calibration:
        return _calibration(request).observation(drift)
    exact = find_lattice(request.layout) and not np.ptp(request.layout.positions_m[:, 2])
    return replace(drift, redundant="average" if exact and not request.errors else "all")


def _measured(
    given: Sequence[Seen], noise: Noise, plan: _Plan, request: Request, *, signal: bool
) -> dict[str, tuple[float, float]]:
    """Each analysis's amplitude and error bar, from one data set or from the cross of two."""
    first, second = given[0].data, given[1].data if len(given) > 1 else None
    residuals = [each.residuals for each in given if each.residuals]
    job = replace(estimation(first, plan.analysis, second, residuals), noise=noise)
    rings, seen = plan.analysis.method.rings(job), job.visibilities
    sets = Sets.of(job, rings)
    power, known = evolving_power(rings.k, seen.freqs_hz, request.signal)

    def estimate(at: int) -> dict[str, tuple[RingPower, Floats]]:
        ring = rings.ring(at, power[at].mean(axis=1))
        coefficients, sky = ring.coefficients(sets.series), ring.sky_covariance(power[at])
        blind = plan.analysis.smooth_modes
        blind = blind_count(ring, coefficients[:, 0]) if blind is None else blind
        found = {}
        for name, count in zip(ANALYSES, (plan.counts[at], blind), strict=True):
            filtered = ring.without(count)
            parts = sets.factors[:, None] * filtered.power(coefficients)
            # The pairs' errors still scatter once their own power is removed.
            errors = ring.sky_covariance(np.maximum(-parts[sets.measured :].sum(axis=0), 0))
            scatters = [filtered.scatter(signal * sky + errors), *sets.noise_scatters(filtered, 1)]
            net = parts.sum(axis=0) - filtered.noise * (second is None)
            found[name] = filtered.result(net, scatters, scatters[0]), filtered.expected(sky)
        return found

    each = dict(zip(rings.filled, in_threads(estimate, rings.filled, "Filtering"), strict=True))
    results = {}
    for name, fade in zip(ANALYSES, (plan.fade, 1), strict=True):
        binned = rings.ties.binned({at: found[name][0] for at, found in each.items()})
        model = rings.ties.stacked({at: found[name][1] for at, found in each.items()}, 0)
        spectrum = as_spectrum(binned, seen, plan.analysis, job.k_perp_edges, noise)
        weights = binned.extras["weights"] * model * known * fade
        if not weights.any():
            raise WedgelessError(
                f"The mock survey of '{seen.design.label}' measures no bin that its analysis "
                "uses. Use finer channels or fewer --smooth-modes."
            )
        weights /= np.sum(weights * model)
        error = error_of_sums(spectrum, weights[None])[0]
        results[name] = float(np.nansum(weights * spectrum.power)), float(error)
    return results


def _as_analysed(noisy: Visibilities, request: Request, plan: _Plan) -> Seen:
    if not request.calibration:
        return Seen(replace(noisy, range_m=request.simulated.range_m(request.layout)))
    correct = _calibration(request).corrected
    return Seen(*correct(noisy, request.simulated, None, with_residuals=plan.with_residuals))


def _draw(
    request: Request, mock: Mock, plan: _Plan, seed: int, foregrounds: Visibilities | None
) -> tuple[dict[str, Amplitudes], Visibilities]:
    """Also the `foregrounds`, which serve again if there are no errors to draw."""
    drift = _drift(request, mock)

    def observed(skies: Sequence[Sky], observation: Observation) -> Visibilities:
        built: dict[str, Any] = {"faults": request.faults, "effects": request.effects}
        return simulate(request.layout, list(skies), observation, seed=seed, **built)

    if foregrounds is None or request.errors:
        foregrounds = observed(request.skies, drift)
    sky = _signal_sky(request, foregrounds, seed)
    if request.effects.stages:  # A user's stage need not be linear in the sky.
        with_signal = observed([*request.skies, sky], drift)
    else:
        with_signal = _added(
            [foregrounds, observed([sky], replace(drift, tolerance=_SIGNAL_TOLERANCE))]
        )
    parts = 1 + mock.halves
    survey = replace(request.survey, days=request.survey.days / parts)
    # A field as wide as the sky has the whole day's time.
    noise = plan_fields(foregrounds, plan.analysis, survey, request.receivers, 2 * np.pi).noise
    found = []
    for seen in (with_signal, foregrounds):
        sets = [
            _as_analysed(add_noise(seen, noise, seed=parts * seed + part), request, plan)
            for part in range(parts)
        ]
        found.append(_measured(sets, noise, plan, request, signal=seen is with_signal))
    return {name: Amplitudes(*found[0][name], *found[1][name]) for name in ANALYSES}, foregrounds


def mock_survey(
    layout: Any, skies: Any = DEFAULT_SKIES, *, mock: Mock | None = None, **settings: Any
) -> MockSurvey:
    """Simulate a drift scan many times, and fit the signal's amplitude with and without one.

    Each draw has its own errors, noise and Gaussian signal. It is calibrated if that is asked for,
    and measured by the kind of filtered estimator that the forecast relies on most.

    Parameters
    ----------
    layout, skies, **settings
        As in `forecast`, but for `estimators`.
    mock
        How many draws and snapshots. By default, 10 draws of 60.

    Returns
    -------
    MockSurvey
        With `summary`, `report` and `write`.
    """
    mock = mock or Mock(draws=10)
    if mock.draws == 0:
        raise WedgelessError("A mock survey needs two draws or more. Set mock_draws.")
    if settings.pop("estimators", None) not in (None, "filtered", ["filtered"], ("filtered",)):
        raise WedgelessError("A mock survey uses the filtered estimator. Drop the other.")
    request = Request.of(layout, skies, estimators="filtered", **settings)
    if request.survey.tracking_s:
        raise WedgelessError("A mock survey is a drift scan. Drop --tracking.")
    if request.analysis.record()["cosmology"] != Analysis.cosmology:
        raise WedgelessError("A mock survey's signal is laid out in WMAP9. Drop --cosmology.")
    first: list[Visibilities] = []
    forecast = run_forecast(request, lambda seen: first.append(seen) if not first else None)
    # Only halves can use their residuals.
    usable = [
        Draw(draw.seed, {n: b for n, b in draw.bins.items() if mock.halves or CROSSED not in n})
        for draw in forecast.draws
    ]
    weights = judge(usable).estimator_weights
    if not weights:
        raise WedgelessError(
            f"The forecast finds no usable mode for '{request.layout.label}', so a mock survey "
            "has nothing to test."
        )
    name = max(weights, key=lambda each: weights[each])
    analyses = candidates(first.pop(), request.analysis, ["filtered"], request.range_m)[0]
    plan = _Plan.of(
        analyses[name.removesuffix(CROSSED)], [draw.bins[name] for draw in forecast.draws]
    )
    expected = judge([Draw(draw.seed, {name: draw.bins[name]}) for draw in forecast.draws])

    seeds, draws, foregrounds = range(request.seeds.stop, request.seeds.stop + mock.draws), [], None
    progress = progress_bar(f"Mock surveys of {request.layout.label}", mock.draws)
    with progress as advance, collected_warnings() as messages:
        for seed in seeds:
            amplitudes, foregrounds = _draw(request, mock, plan, seed, foregrounds)
            draws.append(amplitudes)
            advance(1)
    for message in messages:
        warn(message)
    facts = request.facts() | asdict(mock) | {"estimator": name, "seeds": list(seeds)}
    facts["provenance"] = forecast.provenance
    return MockSurvey(facts, expected, {key: [each[key] for each in draws] for key in ANALYSES})
