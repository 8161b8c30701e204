"""Derivatives of time-stepping through stops, reversals, landings and what they break loose."""

import pytest

import hybridjax as hj
from experiments.soak_gradients import verdict_on, verdicts


@pytest.mark.parametrize(
    "family, method", [("blocks", hj.Moreau()), ("plank", hj.Rattle()), ("box", hj.Rattle())]
)
def test_random_runs_have_the_slopes_of_finite_differences(family, method):
    counts = verdicts(family, method, 120)
    assert counts["differ"] == 0 and counts["agree"] > 110


@pytest.mark.parametrize(
    "family, method, number",
    [
        pytest.param("plank", hj.Moreau(), 7, id="two ends stop early in a step"),
        pytest.param("plank", hj.Moreau(), 209, id="a stop releases the other end"),
        pytest.param("plank", hj.Moreau(), 462, id="a stop is bracketed too closely for a slope"),
        pytest.param("plank", hj.Moreau(), 258, id="a gap hovers although it has a speed"),
        pytest.param("plank", hj.Rattle(), 694, id="a trial beyond a stop jams"),
        pytest.param("blocks", hj.Moreau(), 781, id="a slip reverses just before its load sets in"),
        pytest.param("box", hj.Rattle(), 438, id="an edge lands as a corner is unloaded"),
        pytest.param("box", hj.Rattle(), 476, id="rounding presses the fourth corner"),
    ],
)
def test_rare_runs_have_the_slopes_of_finite_differences(family, method, number):
    assert verdict_on(family, method, number) == "agree"
