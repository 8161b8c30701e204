"""Plans for models with quaternions, constraints on velocities and auxiliary states."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj


class Body(hj.System):
    """The input is the torque, in the body."""

    quaternions = (0,)

    def lagrangian(self, s):
        return jnp.array([1.0, 2.0, 3.0]) @ s.v**2 / 2


class Unicycle(hj.System):
    """A force along the heading drives it through a motor with a lag, and a torque turns it."""

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def velocity_constraints(self, s):
        return s.v[1] * jnp.cos(s.q[2]) - s.v[0] * jnp.sin(s.q[2])

    def actuation(self, s, u):
        return jnp.array([s.aux[0] * jnp.cos(s.q[2]), s.aux[0] * jnp.sin(s.q[2]), u[1]])

    def aux_rates(self, s, u):
        return (u[:1] - s.aux) / 0.2


def effort(s, u):
    return u @ u


def turn(axis, angle):
    target = jnp.append(
        np.cos(angle / 2), np.sin(angle / 2) * np.array(axis) / np.linalg.norm(axis)
    )
    start = hj.State([1, 0, 0, 0], [0, 0, 0])
    return hj.ControlProblem(Body(), start, 3, 2.0, effort, goal=lambda s: [s.q - target, s.v])


PARKING = hj.ControlProblem(
    Unicycle(),
    hj.State([0, 0, 0], [0, 0, 0], aux=[0.0]),
    inputs=2,
    duration=5.0,
    running_cost=effort,
    goal=lambda s: [s.q - jnp.array([0.0, 1.0, 0.0]), s.v, s.aux],
)
FOURTH = hj.DMOC(steps=40, order=4)


def miss(problem, control, start=None):
    run = hj.simulate(problem.system, start or problem.start, problem.duration, control=control)
    return np.abs(np.concatenate(problem.goal(run.final))).max()


def test_a_turn_about_the_lightest_axis_costs_what_a_slide_does():
    """12 I² θ² / T³."""
    plan = hj.optimize(turn([1, 0, 0], 2.0), FOURTH)
    assert plan.ok
    assert_allclose(plan.cost, 12 * 2.0**2 / 2.0**3, 1e-8)


def test_a_body_is_reoriented_and_held_there(tmp_path):
    problem = turn([1, 2, -2], 2.5)
    hj.optimize(problem, FOURTH).save(tmp_path / "plan")
    plan = hj.Plan.load(tmp_path / "plan")
    assert plan.ok and plan.trajectory.quaternions == (0,) and miss(problem, plan.control) < 1e-5
    control = hj.track(Body(), plan, Q=100.0, R=0.01)
    # The other sign of a quaternion is the same orientation.
    pushed = hj.State([-0.995, 0.1, 0, 0], [0, 0.3, 0])
    end = hj.simulate(Body(), pushed, 12.0, 0.005, control=control).final
    assert_allclose(
        np.append(-end.q, end.v), np.append(plan.trajectory.final.q, [0] * 3), atol=1e-4
    )


@pytest.fixture(scope="module")
def parked():
    return hj.optimize(PARKING, FOURTH)


def test_a_unicycle_is_parked_sideways(parked):
    assert parked.ok and miss(PARKING, parked.control) < 1e-4
    pushed = PARKING.start.replace(q=[0.1, 0.05, 0.1])
    control = hj.track(Unicycle(), parked, Q=100.0, R=0.1)
    assert miss(PARKING, control, pushed) < miss(PARKING, parked.control, pushed) / 4


def test_shooting_agrees(parked):
    plan = hj.optimize(PARKING, hj.Shooting(100, 50), parked)
    assert plan.ok and miss(PARKING, plan.control) < 1e-4
    assert_allclose(plan.cost, parked.cost, 2e-2)
