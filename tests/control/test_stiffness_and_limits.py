"""A robot's slider, with a damper that is stiff for the grid or with a motor that saturates."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj

SLIDER = """<mujoco><worldbody><body>
  <joint name="x" type="slide" axis="1 0 0"/>
  <inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
</body></worldbody><actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""
METHOD = hj.DMOC(steps=30)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    path = tmp_path_factory.mktemp("robots") / "slider.xml"
    path.write_text(SLIDER)
    robot = hj.load_robot(path)
    return hj.ControlProblem(
        robot, robot.start(), 1, 2.1, lambda s, u: u @ u, goal=lambda s: [s.q - 1, s.v]
    )


def test_a_robots_limits_bound_the_input(problem):
    """The optimum is a ramp between two saturated stretches, of half the width `ramp`."""
    plan, ramp = hj.optimize(problem, METHOD), np.sqrt(3 * (2.1**2 / 4 - 1))
    assert plan.ok and np.abs(plan.control.values).max() <= 1
    assert_allclose(plan.cost, 2.1 - 4 * ramp / 3, 3e-3)


def damped(problem, damping):
    return problem.replace(system=problem.system.replace(damping=damping, gear=1000.0))


def final_speed(plan, damping):
    speed, decay = 0, np.exp(-damping * 2.1 / len(plan.control.times))
    for u in np.ravel(plan.control.values):
        speed = decay * speed + (1 - decay) * 1000 * u / damping
    return speed


def test_a_plan_that_rings_is_too_coarse(problem):
    with pytest.warns(UserWarning, match=r"steps=210\)"):
        plan = hj.optimize(damped(problem, 100.0), METHOD)
    assert plan.status == hj.PlanStatus.too_coarse and final_speed(plan, 100.0) > 0.1


def test_one_time_constant_in_an_interval_is_enough(problem):
    plan = hj.optimize(damped(problem, 30 / 2.1), METHOD)
    assert plan.ok and abs(final_speed(plan, 30 / 2.1)) < 0.05 * plan.trajectory.v.max()


def test_a_stiff_damper_that_does_not_ring_is_fine(problem):
    cruise = hj.State([0.0], jnp.array([1 / 2.1]))
    steady = damped(problem, 100.0).replace(start=cruise, goal=lambda s: [s.q - 1, s.v - 1 / 2.1])
    assert hj.optimize(steady, METHOD).ok


class Lagged(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2

    def actuation(self, s, u):
        return s.aux

    def aux_rates(self, s, u):
        return (u - s.aux) / 1e-4


def test_a_lag_that_ends_at_the_last_held_value_misses_its_goal():
    start = hj.State([0.0], [0.0], aux=jnp.zeros(1))
    problem = hj.ControlProblem(
        Lagged(), start, 1, 2.0, lambda s, u: u @ u, goal=lambda s: [s.q - 1, s.v, s.aux]
    )
    with pytest.warns(UserWarning, match=r"steps=20000\)"):
        plan = hj.optimize(problem, hj.DMOC(steps=30, order=4))
    assert plan.status == hj.PlanStatus.too_coarse and abs(plan.control.values[-1, 0]) > 0.1
