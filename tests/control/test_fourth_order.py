"""DMOC of order 4. The cart-pole and the biped are those of Kelly (2017)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj


class CartPole(hj.System):
    def lagrangian(self, s):
        (speed, rate), cos = s.v, jnp.cos(s.q[1])
        swing = 0.15 * speed * rate * cos + 0.0375 * rate**2
        return 1.3 * speed**2 / 2 + swing + 0.15 * 9.81 * cos

    def actuation(self, s, u):
        return jnp.append(u, 0)


def effort(s, u):
    return u @ u


UP = np.array([1, np.pi])
SWING_UP = hj.ControlProblem(
    CartPole(),
    hj.State([0, 0], [0, 0]),
    1,
    2.0,
    effort,
    goal=lambda s: [s.q - UP, s.v],
    input_bounds=(-20, 20),
)


def test_the_cart_pole_and_its_replay():
    """Pontryagin's conditions, solved with SciPy, give 58.808."""
    plan = hj.optimize(SWING_UP, hj.DMOC(steps=50, order=4))
    assert plan.ok
    assert_allclose(plan.cost, 58.808, rtol=1e-4)
    assert_allclose(2 * np.mean(plan.control.values**2), 58.808, rtol=2e-4)

    def miss(plan):
        end = hj.simulate(CartPole(), SWING_UP.start, 2.0, 0.005, control=plan.control).final
        return np.linalg.norm([end.q - UP, end.v])

    coarse = hj.optimize(SWING_UP, hj.DMOC(steps=25, order=4), plan)
    assert abs(np.log2(miss(coarse) / miss(plan)) - 4) < 0.3

    weak = hj.optimize(SWING_UP.replace(input_bounds=(-10, 10)), hj.DMOC(steps=50, order=4), plan)
    assert weak.ok and weak.cost > plan.cost and 9.999 < np.abs(weak.control.values).max() <= 10


class Bead(hj.System):
    """A unit mass on the unit circle, without gravity, with a torque on it and a spring."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 - jnp.arctan2(s.q[1], s.q[0]) ** 2 / 2

    def constraints(self, s):
        return (s.q @ s.q - 1) / 2

    def actuation(self, s, u):
        return u * jnp.array([-s.q[1], s.q[0]])


def test_the_order_with_a_constraint():
    """θ'' = -θ + u reaches θ = 1 at rest in the time π at the cost 2 / π, by its Gramian."""

    def error(steps):
        goal = lambda s: [jnp.arctan2(s.q[1], s.q[0]) - 1, s.v[1]]  # noqa: E731
        problem = hj.ControlProblem(Bead(), hj.State([1, 0], [0, 0]), 1, np.pi, effort, goal=goal)
        return abs(hj.optimize(problem, hj.DMOC(steps=steps, order=4)).cost - 2 / np.pi)

    assert abs(np.log2(error(10) / error(20)) - 4) < 0.2


class Block(hj.System):
    gravity: float = 9.81

    def lagrangian(self, s):
        return s.v @ s.v / 2 - self.gravity * s.q[0]

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[0])}


def test_a_linear_input_is_exact_through_an_impact_and_a_release():
    """A lift by h in the time T costs g²T + 12h²/T³, which is least at T⁴ = 36h²/g²."""

    def cost(g):
        goal = lambda s: [s.q - 0.5, s.v]  # noqa: E731
        problem = hj.ControlProblem(Block(g), hj.State([1.0], [0.0]), 1, 2.0, effort, goal=goal)
        return hj.optimize(problem, hj.DMOC(["floor.impact", "floor.release"], 4, order=4)).cost

    rise = (9 / 9.81**2) ** 0.25
    exact = [9.81**2 * rise + 3 / rise**3, 2 * 9.81 * rise]
    assert_allclose(jax.value_and_grad(cost)(9.81), exact, 1e-6)


def test_other_orders_are_refused():
    with pytest.raises(ValueError, match="order must be 2 or 4"):
        hj.DMOC(order=6)
