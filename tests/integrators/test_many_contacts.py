"""Redundant contacts, large friction and extreme masses, under both time-steppers."""

import jax
import numpy as np
import pytest

import hybridjax as hj
from tests import boxes

both = pytest.mark.parametrize("method", [hj.Rattle(), hj.Moreau()], ids=["Rattle", "Moreau"])


@both
def test_dropped_boxes_come_to_rest(method):
    @jax.jit
    def drop(box, start):
        run = hj.simulate(box, start, 2.0, 1e-3, method=method, throw=False)
        return boxes.faults(box, run) | {"ok": run.ok}

    random = np.random.default_rng(0)
    draws = [boxes.random_drop(random) for _ in range(531)]
    # Under Moreau, those of the list once stopped without end, or rocked for ever.
    chosen = [*range(60), 243, 322, 366, 407, 530]
    found = jax.tree.map(lambda *x: np.array(x), *(drop(*draws[i]) for i in chosen))
    assert found["ok"].all() and found["rests"].mean() > 0.8
    assert found["depth"].max() < 1e-8 and found["creep"].max() < 1e-12
    assert found["gain"].max() < (1e-6 if isinstance(method, hj.Rattle) else 1e-3)


@both
def test_a_stack_of_extreme_masses_rests(method):
    stack = boxes.Stack(np.array([1, 1e9, 1, 1, 1e9]))
    run = hj.simulate(stack, stack.start(), 0.1, 1e-3, method=method)
    weights = boxes.G * np.cumsum(stack.masses[::-1])[::-1]
    np.testing.assert_allclose(run.contact_force["faces"][-1], weights, rtol=1e-6)
    assert np.abs(run.q - run.q[0]).max() < 1e-12


def test_a_leg_with_large_friction_falls_without_failing():
    leg, random = boxes.Leg(), np.random.default_rng(0)
    low, high = [0, 1.8, -0.5, -0.5, -0.5, -0.5], [0, 2.1, 0.5, 0, 0, 0.5]
    for _ in range(20):
        start = hj.State(random.uniform(low, high), random.normal(size=6))
        run = hj.simulate(leg, start, 3.0, 2e-3, method=hj.Rattle())
        assert boxes.depth(leg, run) < 1e-10 and np.diff(run.energy).max() < 1e-5 * run.energy[0]


@both
def test_four_sliding_corners_share_the_load_as_elastic_ones(method):
    """Whichever lands first, their loads are then linear in their places, as under a beam."""
    sides, mu, heading = np.array([0.3, 0.2, 0.05]), 0.3, np.array([0.6, 0.8])
    start = boxes.dropped(np.array([1, 0.02, 0.01, 0]), 0.035, np.r_[3 * heading, np.zeros(4)])
    run = hj.simulate(boxes.solid(sides, mu), start, 0.3, 1e-3, method=method)
    feet, loads = (x[::2] for x in (boxes.CORNERS * sides, run.contact_force["floor"][-1]))
    assert np.all(loads > 0)
    assert float(np.sum(loads)) == pytest.approx(boxes.G, rel=1e-9)
    assert abs(loads @ np.sign(feet[:, 0] * feet[:, 1])) < 1e-5 * boxes.G
