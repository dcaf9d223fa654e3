"""Tolerances are checked against wedge levels that follow a known law."""

import math
from types import SimpleNamespace

import pytest

from wedgeless.studies.outcome import Outcome
from wedgeless.studies.study import read_study
from wedgeless.studies.tolerances import find_tolerances, refinements


def outcome(entry, law):
    level = law(entry.case.faults)
    measures = {"log10_wedge_level": math.log10(level), "eor_level_mk2": 4.0, "antennas": 1000}
    known = SimpleNamespace(entry=entry, measures=[measures], spectra=[None])
    known.spread = lambda measure: Outcome.spread(known, measure)
    known.median = lambda measure: Outcome.median(known, measure)
    return known


def solve(path, law, rounds):
    checked = read_study(path)
    outcomes = [outcome(entry, law) for entry in checked.entries]
    for _ in range(rounds):
        outcomes += [outcome(entry, law) for entry in refinements(checked, outcomes)]
    [tolerance] = find_tolerances(checked, outcomes)
    return tolerance


def square_law(faults):
    return 1e-9 + (faults.position_error_m / 1e-3) ** 2


@pytest.mark.parametrize(
    ("sizes", "rounds", "answer"),
    [
        ('"0.1mm", "2mm"', 0, "0.632mm (0.1mm passes, 2mm fails)"),
        ('"2mm", "2cm"', 0, "less than 2mm, the smallest tried"),
        ('"0.01mm", "0.1mm"', 0, "at least 0.1mm, the largest tried"),
        ('"2cm", "20cm"', 3, "0.632mm"),
        ('"0.01mm", "0.1mm"', 20, "0.632mm"),
    ],
)
def test_the_largest_position_error(study, sizes, rounds, answer):
    tolerance = solve(study(f"position_error = [{sizes}]"), square_law, rounds)
    assert tolerance.answer.startswith(answer)


def test_the_margin_scales_it(study):
    tolerance = solve(study('margin = 1\nposition_error = ["1mm", "1cm"]'), square_law, 0)
    assert tolerance.largest == pytest.approx(2e-3)


@pytest.mark.parametrize(
    ("per_antenna", "largest", "answer"),
    [(0.11, 0.003, "0.3%"), (5, 0, "none: one lost antenna is too many")],
)
def test_the_largest_loss_is_a_whole_number_of_antennas(study, per_antenna, largest, answer):
    def law(faults):
        return 1e-9 + per_antenna * round(1000 * faults.antenna_loss)

    tolerance = solve(study('antenna_loss = [0, "1%", "5%"]'), law, 10)
    assert tolerance.largest == pytest.approx(largest)
    assert tolerance.answer.startswith(answer)
