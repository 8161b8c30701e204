"""Derivatives of time-stepping through stops, reversals, landings and what they break loose."""

import jax
import numpy as np
import pytest

import hybridjax as hj
from experiments.soak_gradients import verdict_on, verdicts


@pytest.mark.parametrize(
    "family, method", [("blocks", hj.Moreau()), ("plank", hj.Rattle()), ("box", hj.Rattle())]
)
def test_random_runs_have_the_slopes_of_finite_differences(family, method):
    counts, _ = verdicts(family, method, 120)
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
    "it does so without a change of its speed": ("box", hj.Rattle(), 22, 92),
    "it is at zero at the end of a whole step": ("box", hj.Rattle(), 12, 832),
}


@pytest.mark.parametrize("case", RARE)
def test_rare_runs_have_the_slopes_of_finite_differences(case):
    assert verdict_on(*RARE[case]) == "agree"


class Puck(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2 - 2 * s.q[0]

    def contacts(self):
        return {"table": hj.Friction(lambda s: s.v, 0.5, lambda s, a: 1.0)}


@pytest.mark.parametrize("method", [hj.Moreau(), hj.Rattle()])
def test_a_slip_that_reverses_within_rounding_of_a_grid_point(method):
    """It slows by 2.5 until about t = 0.4, and then gains speed by 1.5."""

    def speed(start):
        return hj.simulate(Puck(), hj.State([0, 0.0], [start, 0]), 1.0, 0.01, method=method).final.v

    starts = 1 + np.append(0, np.outer([1, -1], np.logspace(-16, -6, 81)))
    np.testing.assert_allclose(jax.vmap(jax.jacfwd(speed))(starts)[:, 0], 0.6, rtol=1e-7)
