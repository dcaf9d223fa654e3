"""A study's summary as tables of text, for the terminal and for one self-contained page."""

import base64
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_OPTIONAL_COLUMNS = {
    "wedge_share_below_eor": ("Below EoR", ".0%"),
    "repair_noise_amplification": ("Repair noise x", ".2f"),
    "significance": ("Sigma", ".1f"),
}


@dataclass(frozen=True)
class TextTable:
    """The first `text_columns` hold words and the rest numbers."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int


def shown(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and math.isfinite(value) else "n/a"


def cases_table(summary: Mapping[str, Any]) -> TextTable:
    cases = summary["cases"]
    extra = {key: how for key, how in _OPTIONAL_COLUMNS.items() if any(key in c for c in cases)}
    rows = [
        [
            case["sky"],
            case["case"],
            shown(case.get("antennas"), ",.0f"),
            str(case["realisations"]) + (f" ({len(case['errors'])} failed)" * bool(case["errors"])),
            shown(case.get("log10_wedge_level"), ".2f"),
            " to ".join(shown(end, ".2f") for end in case["log10_wedge_spread"])
            * (case["realisations"] > 1),
            shown(math.log10(case.get("eor_level_mk2", math.nan)), ".2f"),
            *(shown(case.get(key), form) for key, (_, form) in extra.items()),
        ]
        for case in sorted(cases, key=lambda case: case["sky"])
    ]
    header = ["Sky", "Case", "Antennas", "Draws", "Wedge level", "16th to 84th", "EoR"]
    return TextTable(header + [title for title, _ in extra.values()], rows, 2)


def tolerances_table(summary: Mapping[str, Any]) -> TextTable:
    rows = [
        [one["fault"].replace("_", " "), one["sky"], one["case"], one["answer"]]
        for one in summary["tolerances"]
    ]
    return TextTable(["Fault", "Sky", "Case", "Largest"], rows, 4)


def messages(summary: Mapping[str, Any], kind: str) -> list[str]:
    """The "errors" or "warnings". Of a case's that differ only in their numbers, the first."""
    distinct: dict[tuple[str, str], tuple[str, dict[str, None]]] = {}
    for case in summary["cases"]:
        for text in case[kind]:
            words = "".join(letter for letter in text if letter.isalpha())
            distinct.setdefault((case["case"], words), (text, {}))[1][case["sky"]] = None
    return [f"{key[0]} on {' and '.join(skies)}: {text}" for key, (text, skies) in distinct.items()]


def report_html(summary: Mapping[str, Any], figures: Mapping[str, Path]) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    pages = Environment(
        loader=PackageLoader("wedgeless.studies", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    return pages.get_template("report.html").render(
        summary=summary,
        cases=cases_table(summary),
        tolerances=tolerances_table(summary),
        errors=messages(summary, "errors"),
        warnings=messages(summary, "warnings"),
        figures={name: base64.b64encode(p.read_bytes()).decode() for name, p in figures.items()},
    )
