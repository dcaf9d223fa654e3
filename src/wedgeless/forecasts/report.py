"""The parts of forecasts' reports, as plain text."""

import textwrap
from collections.abc import Mapping, Sequence

from wedgeless.forecasts.net import Net
from wedgeless.forecasts.outcome import Outcome

_WIDTH = 100
OUTCOME_TITLES = ("Sigma", "In the wedge", "No foregrounds", "Lowest clean k_par", "Wedge clean")


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, break_long_words=False)


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if at < text_columns else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def described(descriptions: Mapping[str, Mapping[str, str]]) -> str:
    """The `description` of one array or several, by label. What they share is said once."""
    rows = []
    for subject in dict.fromkeys(key for each in descriptions.values() for key in each):
        said = {label: each[subject] for label, each in descriptions.items() if subject in each}
        lines = [*dict.fromkeys(said.values())]
        if len(lines) > 1 and subject != "Array":
            lines = [f"{label}: {text}" for label, text in said.items()]
        rows += [(subject * (at == 0), line) for at, line in enumerate(lines)]
    return table(rows, 2)


def sigma_cell(sigma: float) -> str:
    """A faint detection is not rounded to none."""
    return f"{sigma:.1g}" if 0 < sigma < 0.1 else f"{sigma:.1f}"


def outcome_cells(outcome: Outcome) -> list[str]:
    """Under `OUTCOME_TITLES`."""
    lowest = outcome.lowest_clean_k_par
    sigmas = outcome.significance, outcome.significance_below_horizon, outcome.without_foregrounds
    return [
        *(sigma_cell(sigma) for sigma in sigmas),
        "none" if lowest is None else f"{lowest:.3f} h/Mpc",
        f"{outcome.clean_share_below_horizon:.0%}",
    ]


def spread(net: Net) -> str:
    each = [claim.significance for claim in net.each]
    return f"{min(each):.3g} to {max(each):.3g}"


def claimed(net: Net | None) -> list[str]:
    if net is None:
        return ["No net significance: with random errors it needs --draws 2 or more."]
    if not net.estimator_weights:
        return ["Net significance: 0 sigma. No estimator measures a mode."]
    used = [f"{name} {part:.0%}" for name, part in net.estimator_weights.items() if part >= 0.005]
    lines = [
        f"Net significance: {net.significance:.3g} sigma. With no signal, the same analysis finds "
        f"{net.null:.2g} sigma.",
        f"Noise and sample variance alone allow it {net.statistical:.3g} sigma, and foregrounds "
        f"bias it by {100 * net.bias:,.3g}% of the signal.",
        f"Its weight by estimator: {'; '.join(used)}.",
    ]
    if len(net.field_weights) > 1:
        lines[-1] += f" By field: {', '.join(f'{part:.0%}' for part in net.field_weights)}."
    if net.unseen:
        lines.append(
            f"The {len(net.each)} draws give {spread(net)} sigma, each by an analysis chosen "
            "without it."
        )
    elif len(net.each) > 1:
        lines.append("The errors are alike in every draw, so the analysis was chosen knowing them.")
    return lines
