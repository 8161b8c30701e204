"""Derivatives of time-stepping through stops, reversals, landings and what they break loose."""

import pytest

import hybridjax as hj
from experiments.soak_gradients import verdicts


@pytest.mark.parametrize(
    "family, method", [("blocks", hj.Moreau()), ("plank", hj.Rattle()), ("box", hj.Rattle())]
)
def test_random_runs_have_the_slopes_of_finite_differences(family, method):
    counts = verdicts(family, method, 120)
    assert counts["differ"] == 0 and counts["agree"] > 110
