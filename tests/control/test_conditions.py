"""A transition's `when` steers the solver, and a reset into an obstacle is reported."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.numerics._margin import margin
from hybridjax.numerics._traced import Traced


class Gate(hj.System):
    """A free point that must pass x = 1 between two heights, and is then moved down."""

    lowest: float = 0.5
    drop: float = 0.0

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[1] + 1)}

    def transitions(self):
        def reset(s):
            return s.replace(q=s.q.at[1].add(-self.drop))

        def when(s):
            return (s.mode == 0) & (s.q[1] > self.lowest) & ~(s.q[1] >= 2)

        return {"gate": hj.Transition(lambda s: 1 - s.q[0], reset, when, terminal=True)}


def through(gate):
    problem = hj.ControlProblem(gate, hj.State([0, 0], [0, 0]), 2, 1.0, lambda s, u: u @ u)
    return hj.optimize(problem, hj.DMOC(["gate"], steps=4, order=4))


@pytest.mark.parametrize(("lowest", "height"), [(0.5, 0.5), (-0.5, 0.0)])
def test_a_when_that_compares_is_made_to_hold(lowest, height):
    """Going a distance d from rest in unit time costs 3 d²."""
    plan = through(Gate(lowest))
    assert plan.ok
    assert_allclose(plan.cost, 3 * (1 + height**2), 1e-5)
    run = hj.simulate(Gate(lowest), hj.State([0, 0], [0, 0]), 1.1, 0.1, control=plan.control)
    assert_allclose(run.events.times("gate"), [1], 1e-8)


def test_a_when_that_cannot_hold_is_no_success():
    assert not through(Gate(lowest=3.0)).ok


def test_a_reset_into_an_obstacle_is_reported():
    assert through(Gate(drop=1.4)).ok
    assert through(Gate(drop=1.6)).status == hj.PlanStatus.inside_obstacle


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda x: (x[0] < 0) | (x[1] <= 5), 3),
        (lambda x: jnp.all(x > 1.5), -0.5),
        (lambda x: jnp.any(jnp.abs(x) > 1.5), 0.5),
        (lambda x: jnp.logical_and(jnp.where(x[0] > 0, x[1] > 0, False), True), 2),
        (lambda x: (x[0] == 2) & (x[1] > 0), -np.inf),
    ],
)
def test_margins(condition, expected):
    x = jnp.array([1.0, 2.0])
    assert margin(Traced(condition, x), x) == expected
