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


RARE = {
    "two ends stop early in a step": ("plank", hj.Moreau(), 3, 7),
    "a stop releases the other end": ("plank", hj.Moreau(), 3, 209),
    "a stop is bracketed too closely for a slope": ("plank", hj.Moreau(), 3, 462),
    "a gap hovers although it has a speed": ("plank", hj.Moreau(), 3, 258),
    "forces have a pole as it lands flat in the corner": ("plank", hj.Moreau(), 20, 288),
    "the wall drives a stuck end to its limit": ("plank", hj.Moreau(), 20, 477),
    "both ends stop a little off their zero": ("plank", hj.Moreau(), 20, 1109),
    "a trial beyond a stop jams": ("plank", hj.Rattle(), 3, 694),
    "a slip reverses just before its load sets in": ("blocks", hj.Moreau(), 3, 781),
    "a slip stops twice in a step": ("blocks", hj.Moreau(), 11, 86),
    "an edge lands as a corner is unloaded": ("box", hj.Rattle(), 3, 438),
    "rounding presses the fourth corner": ("box", hj.Rattle(), 3, 476),
    "the fourth corner is pressed without a load": ("box", hj.Rattle(), 12, 1498),
    "the fourth corner lands with the third": ("box", hj.Rattle(), 11, 311),
    "it is at zero at the end of a whole step": ("box", hj.Rattle(), 12, 832),
}


@pytest.mark.parametrize("case", RARE)
def test_rare_runs_have_the_slopes_of_finite_differences(case):
    assert verdict_on(*RARE[case]) == "agree"
