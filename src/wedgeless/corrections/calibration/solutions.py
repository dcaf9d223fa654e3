"""What a calibration found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from wedgeless.corrections.calibration import reach
from wedgeless.corrections.calibration.fit import Fit
from wedgeless.corrections.calibration.options import Calibration
from wedgeless.corrections.calibration.pairs import Pairs
from wedgeless.corrections.calibration.residuals import residuals
from wedgeless.corrections.calibration.sky.smooth import SmoothSky
from wedgeless.layouts.layout import Layout
from wedgeless.support.arrays import Bools, Complexes, Floats, Ints
from wedgeless.support.errors import WedgelessError, warn
from wedgeless.support.plottable import Plottable
from wedgeless.support.storage import jsonable
from wedgeless.visibilities.visibilities import Visibilities

_MOST_PASSES = 8
_NOTABLE_WIDTH, _NOTABLE_PAIRS = 0.01, 0.02
_FACTS = "compared_with", "longest_m", "left_out", "measured_noise_jy", "chi2_over_noise"


def require_single_pairs(visibilities: Visibilities) -> None:
    """Refuse data whose rows are not each one pair's own."""
    if visibilities.pairs is None:
        raise WedgelessError("These visibilities are repaired. Calibrate before the repair.")
    kept = visibilities.provenance.get("observation", {}).get("redundant", "all")
    if kept != "all" or (visibilities.stands_for > 1).any():
        raise WedgelessError(
            f"Calibration needs every pair's own data, and those of '{visibilities.design.label}' "
            "have one row for each redundant group. Simulate with --redundant all."
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solutions(Plottable):
    """An array's gains, positions, coupling and beams, with their errors.

    Antennas are in the order of `design`. What was not solved for is ideal, with no error. Errors
    are standard deviations from the Fisher matrix, at the noise that the residuals show, and
    widened where those are not independent from channel to channel.

    Parameters
    ----------
    calibration
        The settings.
    design, surveyed_m
        The antennas as designed, and where they were believed to stand.
    freqs_hz, channel_width_hz, times_jd, integration_s
        The channels and times of the data. One solution holds for all the times.
    sky_label
        The data's sky, for figures.
    log_gains
        Shape (frequency, antenna): ln g, with its phase unwrapped. A pair measures
        g_first conj(g_second) V.
    gain_errors
        Shape (2, frequency, antenna): of the fractional amplitude, and of the phase in radians.
    gain_terms
        The number of polynomial terms in each antenna's gain, or of channels if the gains are free.
    reflections, reflection_delays_s
        Shape (antenna, reflection): complex amplitudes at the band's centre, zero where there is
        none; and delays, which are known only up to multiples of one over the channel width.
    shifts, shift_errors
        Shape (antenna, 6): the change of position (east, north, up) in metres, the fractional
        error of the beam's width, and its pointing (east, north) in radians.
    coupling, coupling_errors
        The complex reflection coefficient in each channel.
    skew
        Shape (frequency, 5): what the coupling shows of the degeneracies that are held at zero. Two
        phase tilts (east, north) in radians a metre, then the strains east-east, east-north and
        north-north. They are used only to take the coupling out.
    chi2
        Each antenna's chi-squared for each degree of freedom. For a broken antenna, it is how many
        times the usual one its own was when it was flagged.
    working, broken
        The antennas that have a solution, and those left out for their chi-squared. Any other had
        no data, or too few baselines to determine it.
    noise_jy
        Each channel's rms noise for one sample of one pair, as the residuals show it. NaN where
        no data were used: free gains have no solution there.
    passes
        How many times the solver went through the data.
    terms
        Empty. It stays for programs that were written against 0.2.0.
    ridge
        One pair's noise power over the sky's, at which `apply` fits the sky of other data.
    more
        Whatever else was found, by name: `ellipticity` (antenna, 2), `mean_beam` (width, two
        ellipticities and two pointings), `apertures` (antenna, Zernike mode) in metres, each with
        its `_errors`; `coupling_factors` (antenna); `drift` (time, antenna) in ln g; and the facts
        of the fit that `summary` gives.
    """

    calibration: Calibration
    design: Layout
    surveyed_m: Floats
    freqs_hz: Floats
    channel_width_hz: float
    times_jd: Floats
    integration_s: float
    sky_label: str
    log_gains: Complexes
    gain_errors: Floats
    gain_terms: Ints
    reflections: Complexes
    reflection_delays_s: Floats
    shifts: Floats
    shift_errors: Floats
    coupling: Complexes
    coupling_errors: Floats
    skew: Floats
    chi2: Floats
    working: Bools
    broken: Bools
    noise_jy: Floats
    passes: int
    terms: list[Any] = field(default_factory=list)
    ridge: float = 1e-6
    more: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, found: dict[str, Any], *, visibilities: Visibilities, more: dict[str, Any], **fit: Any
    ) -> "Solutions":
        """Gather what the unknowns found.

        Parameters
        ----------
        found, more
            The unknowns' values by name, and the facts of the fit.
        visibilities
            The data that were fitted.
        **fit
            The remaining fields.

        Returns
        -------
        Solutions
            With zero for the values, and NaN for the errors, of antennas that do not work.
        """
        found, working = dict(found), fit["working"]
        for ending, blank in ("", 0), ("_errors", np.nan):
            positions, beams = (found.pop(name + ending) for name in ("positions", "beams"))
            shifts = np.c_[positions, beams[:, [0, 3, 4]]]
            found["shift_errors" if ending else "shifts"] = np.where(
                working[:, None], shifts, blank
            )
            found["ellipticity" + ending] = np.where(working[:, None], beams[:, 1:3], blank)
        found["log_gains"] = found["log_gains"] * working
        found["reflections"] = found["reflections"] * working[:, None]
        found["gain_errors"] = np.where(working, found["gain_errors"], np.nan)
        names = [each.name for each in fields(cls)]
        return cls(
            **{name: getattr(visibilities, name) for name in names if hasattr(visibilities, name)},
            **{name: found.pop(name) for name in names if name in found},
            **fit,
            more=found | more,
        )

    def _found(self) -> dict[str, Any]:
        ellipticity = self.more.get("ellipticity", np.zeros((len(self.shifts), 2)))
        beams = np.c_[self.shifts[:, 3], ellipticity, self.shifts[:, 4:]]
        return self.more | vars(self) | {"positions": self.shifts[:, :3], "beams": beams}

    def __repr__(self) -> str:
        return (
            f"<Solutions for the {self.calibration.solve} of {self.design.label!r}: "
            f"{self.working.sum():,} antennas, {self.broken.sum()} broken>"
        )

    @property
    def gains(self) -> Complexes:
        """The complex gains, as (frequency, antenna)."""
        return np.exp(self.log_gains)

    @property
    def positions_m(self) -> Floats:
        """The solved positions: east, north and up, in metres."""
        return self.surveyed_m + self.shifts[:, :3]

    @property
    def layout(self) -> Layout:
        """The antennas at their solved positions."""
        label, record = f"{self.design.label}, as solved", {"solved_from": self.design.checksum()}
        return replace(
            self.design, positions_m=self.positions_m, label=label, lattice=None, design=record
        )

    def apply(self, visibilities: Visibilities) -> Visibilities:
        """Correct data of the same array and channels, from any time.

        Parameters
        ----------
        visibilities
            With a row for each pair. If coupling was solved, also the autocorrelations.

        Returns
        -------
        Visibilities
            Without the gains, the coupling and the beams' differences; at the solved positions;
            and with the pairs of antennas that have no solution flagged.
        """
        self._require_its_array(visibilities)
        return self.corrected_by(self.followed(visibilities), visibilities, tell=True)

    def residuals(self, visibilities: Visibilities) -> Visibilities:
        """What `apply` gives, less the sky that all the pairs share.

        Parameters
        ----------
        visibilities
            Uncorrected, as in `apply`.

        Returns
        -------
        Visibilities
            Each pair's noise and own errors, for the `residuals` of `power_spectrum`.
        """
        self._require_its_array(visibilities)
        fit = self.followed(visibilities, with_sky=self._is_dense)
        return residuals(self.corrected_by(fit, visibilities), fit, self.calibration.at_design)

    @property
    def _is_dense(self) -> bool:
        return self.more.get("compared_with", "smooth sky") == "smooth sky"

    def _require_its_array(self, visibilities: Visibilities) -> None:
        require_single_pairs(visibilities)
        same_band = len(visibilities.freqs_hz) == len(self.freqs_hz) and np.allclose(
            visibilities.freqs_hz, self.freqs_hz, rtol=1e-9, atol=0
        )
        if visibilities.design.numbers != self.design.numbers or not same_band:
            raise WedgelessError(
                f"These solutions are for the {len(self.design)} antennas of '{self.design.label}' "
                f"in {len(self.freqs_hz)} channels from {self.freqs_hz[0] / 1e6:g} MHz. The data "
                "have other antennas or channels."
            )

    def followed(
        self,
        visibilities: Visibilities,
        free: Sequence[str] = (),
        *,
        with_sky: bool = False,
        spare_sky: SmoothSky | None = None,
    ) -> Fit:
        """These solutions as a fit to other data, with the sky of those if the correction needs it.

        Parameters
        ----------
        visibilities
            As in `apply`.
        free
            Unknowns to solve again, such as the drift.
        with_sky
            Fit the sky in any case.
        spare_sky
            That of an earlier fit with these solutions, which is overwritten to save time.

        Returns
        -------
        Fit
            For `corrected_by`.
        """
        if self.calibration.solves("positions"):
            visibilities = replace(visibilities, surveyed_m=self.surveyed_m)
        fit = Fit(visibilities, self.calibration, self.working)
        fit.ridge, fit.spare_sky = self.ridge, spare_sky
        fit.restore(self._found())
        sky = with_sky or self.calibration.at_design or fit.instrument().unequal
        if sky or free:
            pairs = Pairs.of(visibilities, self.working)
            longest_m, dense = reach.choose(visibilities, pairs, self.more.get("longest_m", 0))
            if dense and not self._is_dense:
                longest_m, dense = reach.lobe_reach_m(visibilities), False
            kept = (pairs.lengths_m <= longest_m) & (dense | (pairs.copies[pairs.group] > 1))
            fit.compare(pairs.select(kept), free, redundant=not dense, sky=sky or dense)
            fit.run(_MOST_PASSES, lambda: False)
        return fit

    def corrected_by(
        self, fit: Fit, visibilities: Visibilities, at_design: bool = False, *, tell: bool = False
    ) -> Visibilities:
        """Correct data of a fit's own times.

        Parameters
        ----------
        fit
            It has these solutions, and the sky that they need.
        visibilities
            The fit's data, or the same with other noise.
        at_design
            As in `Calibration`.
        tell
            Warn of what the correction leaves in the data.

        Returns
        -------
        Visibilities
            As from `apply`.
        """
        if self.calibration.gain_model == "free" and np.isnan(self.noise_jy).any():
            solved = visibilities.compact_samples * np.isfinite(self.noise_jy)[:, None]
            samples = np.broadcast_to(solved, visibilities.samples.shape)
            visibilities = replace(visibilities, samples=samples)
        if tell:
            self._warn_of_what_stays(fit)
        start = replace(visibilities, surveyed_m=fit.visibilities.surveyed_m)
        provenance = visibilities.provenance | {"calibration": self.summary()}
        return replace(
            fit.corrected(start, to_design=at_design or self.calibration.at_design),
            provenance=provenance,
        )

    def _warn_of_what_stays(self, fit: Fit) -> None:
        label, width = self.design.label, self.more.get("mean_beam", [0])[0]
        if abs(width) > _NOTABLE_WIDTH:
            warn(
                f"The mean beam of '{label}' is {1 + width:.3f} times as wide as the nominal one, "
                "and the data keep it. A power spectrum scales with its area: give that beam."
            )
        if fit.instrument().unequal:
            longest_m = fit.compared.pairs.lengths_m.max()
            beyond = np.hypot(*fit.visibilities.design_m.T[:2]) > longest_m + 1
            if beyond.mean() > _NOTABLE_PAIRS:
                warn(
                    f"The beams of '{label}' are made equal only on baselines up to "
                    f"{longest_m:.0f} m. {beyond.mean():.0%} of its pairs are longer."
                )

    def summary(self) -> dict[str, Any]:
        """The settings, the rms of each solution and of its errors, and the flagged antennas.

        Returns
        -------
        dict
            Ready for JSON. Each `*_rms` has an `*_error` beside it, if it was solved for.
        """
        working, numbers = self.working, np.array(self.design.numbers)
        sizes: dict[tuple[str, str], Any] = {
            ("gains", "amplitude"): (self.log_gains.real, self.gain_errors[0]),
            ("gains", "phase_rad"): (self.log_gains.imag, self.gain_errors[1]),
            ("positions", "position_m"): (self.shifts.T[:2], self.shift_errors.T[:2]),
            ("positions", "height_m"): (self.shifts.T[2], self.shift_errors.T[2]),
            ("beams", "width"): (self.shifts.T[3], self.shift_errors.T[3]),
            ("beams", "pointing_deg"): np.degrees([self.shifts.T[4:], self.shift_errors.T[4:]]),
        }
        for unknown, key, name in (
            ("beams", "ellipticity", "ellipticity"),
            ("apertures", "apertures", "aperture_mode_m"),
        ):
            if key in self.more:
                sizes[unknown, name] = self.more[key].T, self.more[f"{key}_errors"].T
        summary = {key: self.more[key] for key in _FACTS if key in self.more} | {
            "settings": asdict(self.calibration),
            "antennas": working.sum(),
            "broken": numbers[self.broken],
            "unsolved": numbers[~working & ~self.broken],
            "passes": self.passes,
            "largest_chi2": np.nanmax(self.chi2[working], initial=0),
            "noise_jy": np.nanmedian(self.noise_jy),
        }
        for (unknown, name), pair in sizes.items():
            for ending, values in zip(("rms", "error"), pair, strict=True):
                if self.calibration.solves(unknown):
                    summary[f"{name}_{ending}"] = np.sqrt(np.nanmean(values[..., working] ** 2))
        if self.calibration.solves("gains"):
            summary["gain_terms"] = int(np.median(self.gain_terms[working]))
            summary["reflections"] = np.count_nonzero(self.reflections[working])
        if self.calibration.solves("coupling"):
            summary["coupling_rms"] = np.sqrt(np.mean(np.abs(self.coupling) ** 2))
            summary["coupling_error"] = np.sqrt(np.mean(self.coupling_errors**2))
            summary["coupling_spread"] = np.std(self.more.get("coupling_factors", 1))
        if self.calibration.solves("beams") and "mean_beam" in self.more:
            summary["mean_beam"] = self.more["mean_beam"]
        if self.calibration.solves("apertures") and "aperture_modes" in self.more:
            summary["aperture_modes"] = int(self.more["aperture_modes"])
        if self.calibration.solves("drift") and "drift" in self.more:
            summary["drift_rms"] = np.sqrt(
                np.mean(np.var(self.more["drift"][:, working], axis=0)) / 2
            )
        return dict(jsonable(summary))
