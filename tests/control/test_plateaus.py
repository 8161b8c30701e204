"""Shooting from a guess whose gradient static friction or a missed contact hides."""

import jax.numpy as jnp
import numpy as np

import hybridjax as hj
from tests.systems import MIDPOINT, Discs


class CartPole(hj.System):
    """A pole on a cart whose friction is at most 2: an example of nosnoc."""

    def lagrangian(self, s):
        (speed, rate), cos = s.v, jnp.cos(s.q[1])
        return 1.1 * speed**2 / 2 + 0.1 * speed * rate * cos + 0.05 * rate**2 + 0.981 * cos

    def actuation(self, s, u):
        return jnp.append(u, 0)

    def contacts(self):
        return {"rail": hj.Friction(lambda s: s.v[0], 1.0, lambda s, a: 2.0)}


def distance(s, weights):
    return np.array(weights) @ jnp.concatenate([s.q - np.array([0, np.pi]), s.v]) ** 2


SWING_UP = hj.ControlProblem(
    CartPole(),
    hj.State([1.0, 0.0], [0.0, 0.0]),
    inputs=1,
    duration=5.0,
    running_cost=lambda s, u: distance(s, [10, 100, 1, 1]) + u @ u,
    final_cost=lambda s: distance(s, [500, 100, 10, 10]),
    path=lambda s, u: [5 - s.q[0], 5 + s.q[0]],
    input_bounds=(-30, 30),
)


def test_a_cart_at_rest_is_no_optimum():
    """Hanging still costs 5 (10 + 100 π²) + 500 + 100 π² = 6471.8."""
    still = hj.optimize(SWING_UP, hj.Shooting(knots=20, retries=0))
    assert still.status == hj.PlanStatus.flat
    np.testing.assert_allclose(still.cost, 550 + 600 * np.pi**2)
    plan = hj.optimize(SWING_UP, hj.Shooting(knots=20))
    assert plan.ok and plan.cost <= 3315


def test_rest_is_flat_if_no_guess_breaks_loose():
    plan = hj.optimize(SWING_UP.replace(input_bounds=(-1, 1)), hj.Shooting(knots=20))
    assert plan.status == hj.PlanStatus.flat
    np.testing.assert_allclose(plan.cost, 550 + 600 * np.pi**2, 1e-9)


def test_a_contact_that_the_guess_misses_is_found():
    """Task 3 of Zhong, Han and Brikis (2022). Without the impact it costs 2."""
    costs = {"running_cost": lambda s, u: 0.1 * u @ u, "final_cost": lambda s: s.q[2:] @ s.q[2:]}
    problem = hj.ControlProblem(Discs(), hj.State([-2, -2, -1, -1], [0] * 4), 2, 1.0, **costs)
    method = hj.Shooting(240, method=MIDPOINT)
    plan = hj.optimize(problem, method)
    assert plan.ok and plan.sequence == ["discs.impact"] and plan.cost < 1.396542 * 1.003

    there = problem.replace(start=hj.State([-2, -2, 0, 0], [0] * 4))
    assert hj.optimize(there, hj.Shooting(240, method=MIDPOINT, retries=0)).ok
