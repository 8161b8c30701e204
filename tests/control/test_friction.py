"""DMOC through sticking and slipping, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj

G = 10.0


class Puck(hj.System):
    """A unit mass on a table, in one dimension or two."""

    friction: float = 0.3
    static: float | None = None

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def contacts(self):
        load = lambda s, a: G  # noqa: E731
        return {
            "table": hj.Friction(lambda s: s.v, self.friction, load, static_friction=self.static)
        }


class Brick(hj.System):
    """A unit mass in a vertical plane, which the input pushes sideways."""

    friction: float = 0.2

    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q[1]

    def actuation(self, s, u):
        return jnp.append(u, 0)

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[1], 0.0, self.friction, lambda s: s.v[0])}


def effort(s, u):
    return u @ u


def slide(target, system=None):
    """To rest at the target, within 3 s."""
    target = jnp.array(target)
    start = hj.State(0 * target, 0 * target)
    goal = lambda s: s.q - target  # noqa: E731
    return hj.ControlProblem(system or Puck(), start, len(target), 3.0, effort, goal=goal)


@pytest.mark.parametrize("target", [[-1.0], [0.6, -0.8]])
def test_a_puck_slides_to_a_target(target):
    """Sliding a length of 1 for a time τ against a friction f costs f² τ + 12 / τ³."""
    method = hj.DMOC(["table.stick"], steps=8, order=4)
    plan = hj.optimize(slide(target), method)
    assert plan.ok
    np.testing.assert_allclose(plan.durations[0], 2**0.5, 1e-4)
    np.testing.assert_allclose(plan.cost, 12 * 2**0.5, 1e-7)
    motion = plan.trajectory
    assert motion.sticking["table"].tolist() == [False] * 9 + [True] * 9
    np.testing.assert_allclose(motion.friction_force["table"][4], -3 * np.array(target), 1e-6)
    np.testing.assert_allclose(motion.contact_force["table"], G)
    np.testing.assert_allclose(motion.events.times("table.stick"), 2**0.5, 1e-4)


def test_the_cost_has_a_derivative_in_the_coefficient():
    """By the envelope theorem it is 2 f g τ."""

    def cost(friction):
        return hj.optimize(slide([1.0], Puck(friction)), hj.DMOC(["table.stick"], steps=100)).cost

    np.testing.assert_allclose(jax.grad(cost)(0.3), 2 * 3 * G * 2**0.5, 1e-3)


def test_static_friction_must_be_overcome():
    problem, method = slide([1.0], Puck(0.3, 0.8)), hj.DMOC(["table.slip", "table.stick"], 40)
    plan = hj.optimize(problem, method)
    assert plan.ok
    np.testing.assert_allclose(plan.control.values[40], 8, 1e-4)
    run = hj.simulate(problem.system, problem.start, 3.0, control=plan.control)
    np.testing.assert_allclose(run.final.q, 1, 1e-6)
    weak = hj.optimize(problem.replace(input_bounds=(-7, 7)), method)
    assert not weak.ok


@pytest.mark.parametrize("speed", [3.0, -3.0, 0.5])
def test_a_brick_lands_and_skids_unless_it_is_slow(speed):
    """It lands at 4 m/s, so the impact takes up to 0.8 m/s off its speed."""
    problem = hj.ControlProblem(Brick(), hj.State([0, 0.8], [speed, 0]), 1, 2.0, effort)
    left = max(abs(speed) - 0.8, 0)
    landing = ["floor.impact", "floor.close"]
    plan = hj.optimize(problem, hj.DMOC(landing + ["floor.stick"] * (left > 0), steps=5))
    assert plan.ok and plan.cost < 1e-8
    distance = 0.4 * speed + np.sign(speed) * left**2 / 4
    np.testing.assert_allclose(plan.trajectory.final.q, [distance, 0], atol=1e-4)


def test_a_landing_that_must_stick_is_slowed_into_the_cone():
    problem = hj.ControlProblem(Brick(), hj.State([0, 0.8], [3, 0]), 1, 2.0, effort)
    plan = hj.optimize(problem, hj.DMOC(["floor.impact", "floor.close"], steps=5))
    assert plan.ok
    np.testing.assert_allclose(plan.cost, 2.2**2 / 0.4, 1e-7)
