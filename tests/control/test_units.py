"""Optima that depend neither on the units nor on the origin. Expected values are closed forms."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj


class Body(hj.System):
    mass: float = 1.0

    def lagrangian(self, s):
        return self.mass * s.v @ s.v / 2


def effort(s, u):
    return u @ u / 2


def miss(weight, target, s):
    return weight * (s.q[0] - target) ** 2


@pytest.mark.parametrize("method", [hj.DMOC(steps=30), hj.Shooting(steps=30)])
@pytest.mark.parametrize(
    ("length", "time", "mass", "origin", "bound"),
    [
        (1.0, 1e3, 1.0, 0.0, np.inf),
        (1e-6, 1e-3, 1e-9, 0.0, np.inf),
        (1e3, 1.0, 1e3, 0.0, np.inf),
        (1.0, 1.0, 1.0, 1e4, np.inf),
        (1.0, 1.0, 1.0, 0.0, 1e6),
    ],
)
def test_a_final_cost_draws_a_body_half_way(method, length, time, mass, origin, bound):
    """Reaching x takes an effort of 3 x² / 2, and the miss costs 3 (x - 1)² / 2."""
    unit = (mass * length / time**2) ** 2 * time
    final = eqx.Partial(miss, jnp.array(1.5 * unit / length**2), jnp.array(origin + length))
    settings = {"running_cost": effort, "final_cost": final, "input_bounds": (-bound, bound)}
    problem = hj.ControlProblem(Body(mass), hj.State([origin], [0.0]), 1, time, **settings)
    plan = hj.optimize(problem, method)
    assert plan.ok and float(plan.cost) / unit == pytest.approx(0.75, rel=2e-4)
    assert (float(plan.trajectory.final.q[0]) - origin) / length == pytest.approx(0.5, abs=1e-4)


def late_effort(time, s, u):
    return effort(s, u) * (1 + 9 * s.t / time)


def arrival(length, s):
    return [s.q - length, s.v]


@pytest.mark.parametrize(("length", "time", "mass"), [(1e3, 1e3, 1e-3), (1e-6, 1e-3, 1e-9)])
def test_a_cost_far_below_the_goal_s_size_is_still_minimised(length, time, mass):
    """With held inputs, this is a problem of least weighted norm."""
    middles = (np.arange(30) + 0.5) / 30
    rows = np.stack([1 - middles, np.ones(30)])
    least = np.linalg.inv(rows / (1 + 9 * middles) @ rows.T / 30)[0, 0] / 2
    cost, goal = eqx.Partial(late_effort, jnp.array(time)), eqx.Partial(arrival, jnp.array(length))
    start = hj.State([0.0], [0.0])
    problem = hj.ControlProblem(Body(mass), start, 1, time, running_cost=cost, goal=goal)
    plan = hj.optimize(problem, hj.Shooting(steps=30))
    assert plan.ok
    assert float(plan.cost) / (mass * length) ** 2 * time**3 == pytest.approx(least, rel=1e-4)
