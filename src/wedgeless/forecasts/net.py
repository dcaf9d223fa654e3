"""What an observer could claim: an analysis chosen from some draws, and judged on another.

The signal's amplitude is A = sum(w P) / sum(w S), over the bins of all fields, where P is the
measured power and S the signal's. With B the foregrounds' power and V the variance of P,

    sigma = sum(w S) / sqrt(sum(w^2 V)),    b = sum(w B) / sum(w S),
    net = (sigma^-2 + b^2)^-1/2,            null = b sigma.

The bias adds coherently over bins and fields. The weights w >= 0 that give the most net
significance are w = max(0, S - price B) / V, where price = sum(w B). So a bin fades out as its
bias grows, and no margin is needed.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from wedgeless.support.arrays import Floats, Ints
from wedgeless.support.errors import WedgelessError, in_brief, require_positive
from wedgeless.support.storage import PathLike, atomic_path

CROSSED = ", different pairs"
_LOWEST_PRICE = 1e-20
_BISECTIONS = 32


@dataclass(frozen=True, eq=False)
class Bins:
    """One estimator's bins in one draw, for each number of smooth modes that it may remove.

    Parameters
    ----------
    counts
        Those numbers, rising. An estimator with nothing to choose has one.
    k_perp_edges
        In h/Mpc.
    signal, noise
        The expected powers, with shape (count, k_perp, k_par).
    modes
        The same shape: the independent modes in the part of the survey that one simulated field
        stands for. Modes that bins share are divided among them, so V = P^2 / modes adds over
        bins. Zero where nothing is measured.
    bias
        Shape (field, count, k_perp, k_par): the power of all the skies together.
    removed
        The same shape, or zero: what crossing only different pairs takes from the bias. That part
        still scatters.
    """

    counts: Ints
    k_perp_edges: Floats
    signal: Floats
    noise: Floats
    modes: Floats
    bias: Floats
    removed: Floats = field(default_factory=lambda: np.zeros(()))

    @cached_property
    def left(self) -> Floats:
        """B. It is negative where too much is removed."""
        return self.bias - self.removed

    def expecting(self, others: Sequence["Bins"]) -> "Bins":
        """An observer knows their own signal and noise, but has the bias only from simulations.

        Those are not trusted to balance a negative bias against a positive one.
        """
        known = np.sum([other.modes > 0 for other in others], axis=0)
        bias, left = (
            np.sum([getattr(other, name) * (other.modes > 0) for other in others], axis=0)
            / np.maximum(known, 1)
            for name in ("bias", "left")
        )
        return replace(self, bias=bias, removed=bias - np.abs(left), modes=self.modes * (known > 0))

    def with_counts(self, counts: Ints) -> "Bins":
        kept = np.isin(self.counts, counts)
        sliced = {name: getattr(self, name)[kept] for name in ("signal", "noise", "modes")}
        sliced["removed"] = self.removed[:, kept] if self.removed.ndim else self.removed
        return replace(self, counts=self.counts[kept], bias=self.bias[:, kept], **sliced)

    @property
    def precision(self) -> Floats:
        """1 / V, in each field. A Gaussian mode's power scatters by its mean."""
        squared = (self.signal + self.noise + self.bias) ** 2
        return np.divide(self.modes, squared, out=np.zeros(squared.shape), where=squared > 0)


@dataclass(frozen=True, eq=False)
class Draw:
    """All that the net significance needs of one simulation. It is small, and can be pickled.

    Parameters
    ----------
    seed
        Of the errors. None if the simulation has no random ones.
    bins
        By the estimator's name.
    """

    seed: int | None
    bins: dict[str, Bins]

    def write(self, path: PathLike) -> None:
        """Store it as an .npz file, for `read_draw`."""
        arrays: dict[str, Any] = {
            f"{at}.{item.name}": getattr(bins, item.name)
            for at, bins in enumerate(self.bins.values())
            for item in fields(Bins)
        }
        seeds = [] if self.seed is None else [self.seed]
        with atomic_path(path) as partial, partial.open("wb") as file:
            np.savez_compressed(file, seeds=seeds, names=list(self.bins), **arrays)


def read_draw(path: PathLike) -> Draw:
    from zipfile import BadZipFile

    try:
        with Path(path).open("rb") as file, np.load(file) as stored:
            bins = {
                str(name): Bins(*(stored[f"{at}.{item.name}"] for item in fields(Bins)))
                for at, name in enumerate(stored["names"])
            }
            return Draw(next(map(int, stored["seeds"]), None), bins)
    except (OSError, ValueError, KeyError, EOFError, TypeError, BadZipFile) as error:
        raise WedgelessError(f"'{path}' is not a forecast's draw: {in_brief(error)}") from error


@dataclass(frozen=True)
class Claim:
    """One draw, measured by an analysis that was chosen without it.

    Parameters
    ----------
    seed
        The draw's.
    statistical, bias
        The significance from noise and sample variance alone, and the amplitude's bias as a
        fraction of the signal.
    estimator_weights, field_weights
        The fraction of the amplitude that each estimator and each simulated field gives.
    """

    seed: int | None
    statistical: float
    bias: float
    estimator_weights: dict[str, float]
    field_weights: list[float]

    @property
    def null(self) -> float:
        """In sigma: what the same analysis finds when there is no signal."""
        return self.bias * self.statistical

    @property
    def significance(self) -> float:
        """In sigma, with the bias counted as an error."""
        return self.statistical / math.hypot(1, self.null)

    def summary(self) -> dict[str, Any]:
        return {"significance": self.significance, "null": self.null} | asdict(self)


@dataclass(frozen=True)
class Net(Claim):
    """All the draws together: the variance and the squared bias are their means.

    Parameters
    ----------
    each
        The draws' own claims, in order.
    unseen
        False if the draws do not differ, so that the analysis was chosen knowing the true bias.
    """

    each: tuple[Claim, ...]
    unseen: bool

    def summary(self) -> dict[str, Any]:
        """The numbers, ready for JSON."""
        numbers = super().summary() | {"each": [claim.summary() for claim in self.each]}
        return {key: value for key, value in numbers.items() if key != "seed"}


def _weights_at(price: float, group: Sequence[Bins], precisions: Sequence[Floats]) -> list[Floats]:
    """Each estimator takes one count in each ring and field, and each bin one estimator."""
    margins = [np.maximum(bins.signal - price * bins.left, 0) for bins in group]
    gains = [margin**2 * precision for margin, precision in zip(margins, precisions, strict=True)]
    taken, counts = np.zeros((len(group), *gains[0][:, 0].shape)), {}
    # An estimator's best count depends on which bins the others serve better.
    for at in [*range(len(group))] * min(len(group), 2):
        others = np.delete(taken, at, axis=0).max(axis=0, initial=0)[:, None]
        counts[at] = np.maximum(gains[at] - others, 0).sum(axis=3, keepdims=True).argmax(axis=1)
        taken[at] = np.take_along_axis(gains[at], counts[at][:, None], axis=1)[:, 0]
    winner = taken.argmax(axis=0)[:, None]
    return [
        np.where(
            (winner == at) & (np.arange(len(bins.counts))[:, None, None] == counts[at][:, None]),
            margins[at] * precisions[at],
            0,
        )
        for at, bins in enumerate(group)
    ]


def _claim(weights: dict[str, Floats], draw: Draw) -> Claim:
    parts, variance, bias = {}, 0.0, 0.0
    for name, own in weights.items():
        bins, used = draw.bins[name], own > 0
        parts[name] = (own * bins.signal).sum(axis=(1, 2, 3))
        variance += np.sum(own[used] ** 2 / bins.precision[used])
        bias += np.vdot(own, bins.left)
    by_field = np.sum(list(parts.values()), axis=0)
    if not (total := by_field.sum()) > 0:
        return Claim(draw.seed, 0.0, 0.0, {}, by_field.tolist())
    return Claim(
        draw.seed,
        float(total / np.sqrt(variance)),
        float(bias / total),
        {name: float(part.sum() / total) for name, part in parts.items() if part.any()},
        (by_field / total).tolist(),
    )


def _best_weights(expected: dict[str, Bins]) -> list[dict[str, Floats]]:
    """The weights on either side of the right price. They differ where a count changes there."""
    group = list(expected.values())
    precisions = [bins.precision for bins in group]
    clear = zip(_weights_at(0, group, precisions), group, strict=True)
    # The price is b net^2, which is less than any significance that these bins can give.
    low, high = _LOWEST_PRICE, math.sqrt(sum(np.sum(w * bins.signal) for w, bins in clear))
    for _ in range(_BISECTIONS):
        price = math.sqrt(low * high)
        weights = zip(_weights_at(price, group, precisions), group, strict=True)
        too_low = sum(np.vdot(w, bins.left) for w, bins in weights) > price
        low, high = (price, high) if too_low else (low, price)
    return [
        dict(zip(expected, _weights_at(price, group, precisions), strict=True))
        for price in (low, high)
    ]


def chosen_weights(expected: dict[str, Bins]) -> dict[str, Floats]:
    """The w that would be best if the bias were as expected. Each has the shape of its bias."""
    groups: dict[bytes, dict[str, Bins]] = {}
    for name, bins in expected.items():
        # Estimators can divide the modes only if they bin them alike. No mode is below any bin.
        groups.setdefault(bins.k_perp_edges[1:].round(9).tobytes(), {})[name] = bins
    tried = [weights for group in groups.values() for weights in _best_weights(group)]
    return max(tried, key=lambda weights: _claim(weights, Draw(None, expected)).significance)


def _in_common(draws: Sequence[Draw], leakage: float) -> list[Draw]:
    """The draws, cut to the estimators and counts that all of them have."""
    common: list[Draw] = [Draw(draw.seed, {}) for draw in draws]
    for name in draws[0].bins:
        each = [draw.bins[name] for draw in draws if name in draw.bins]
        if len({bins.bias[:, 0].shape for bins in each}) > 1:
            raise WedgelessError("These draws differ in their fields or bins. Give one case's.")
        if len(each) == len(draws):
            counts = np.array(sorted(set.intersection(*({*bins.counts} for bins in each))))
            for draw, bins in zip(common, each, strict=True):
                bins = bins.with_counts(counts)
                draw.bins[name] = replace(
                    bins, bias=leakage * bins.bias, removed=leakage * bins.removed
                )
    if not common[0].bins:
        raise WedgelessError("No estimator suits all of these draws. Give one case's.")
    return common


def judge(draws: Sequence[Draw], *, leakage: float = 1) -> Net:
    """The net significance, with each draw judged by the analysis that the others call for.

    Parameters
    ----------
    draws
        From the `draws` of forecasts that differ only in their seeds. One is enough if there are
        no random errors.
    leakage
        Multiplies the power of every foreground bias.

    Returns
    -------
    Net
    """
    require_positive("The leakage", leakage, or_zero=True)
    seeds = [draw.seed for draw in draws if draw.seed is not None]
    if not draws or (seeds and (len(seeds) < 2 or len(set(seeds)) < len(draws))):
        raise WedgelessError(
            "With random errors, the net significance needs two or more draws, each with a seed "
            f"of its own. These have the seeds {[draw.seed for draw in draws]}."
        )
    draws, each, unseen = _in_common(draws, leakage), [], False
    for draw in draws:
        others = [other for other in draws if other is not draw and seeds] or [draw]
        expected = {
            name: own.expecting([other.bins[name] for other in others])
            for name, own in draw.bins.items()
        }
        unseen |= not all(
            np.allclose(bins.bias, draw.bins[name].bias * (bins.modes > 0), rtol=1e-9, atol=0)
            for name, bins in expected.items()
        )
        each.append(_claim(chosen_weights(expected), draw))
    statistical = np.array([claim.statistical for claim in each])
    names = dict.fromkeys(name for claim in each for name in claim.estimator_weights)
    return Net(
        None,
        float(np.mean(statistical**-2) ** -0.5) if statistical.all() else 0.0,
        float(np.sqrt(np.mean([claim.bias**2 for claim in each]))),
        {n: float(np.mean([claim.estimator_weights.get(n, 0) for claim in each])) for n in names},
        np.mean([claim.field_weights for claim in each], axis=0).tolist(),
        tuple(each),
        unseen,
    )
