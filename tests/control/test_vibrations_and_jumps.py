"""A unit mass goes from rest to rest, on a spring that is fast for the grid or past a switch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj

METHOD = hj.DMOC(steps=50)


def transfer(system, duration=1.0, to=1.0):
    start, to = hj.State([0.0], [0.0]), jnp.asarray(to)
    return hj.ControlProblem(
        system, start, 1, duration, lambda s, u: u @ u / 2, goal=lambda s: [s.q - to, s.v]
    )


class Spring(hj.System):
    stiffness: float = 0.0
    gravity: float = 0.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 - self.stiffness * s.q @ s.q / 2 + self.gravity * jnp.cos(s.q[0])


def miss(plan, stiffness):
    """The exact distance from the goal in (ωq, v), against the plan's largest velocity."""
    omega, times = np.sqrt(stiffness), np.append(plan.control.times, 1)
    end = np.diff(np.exp(1j * omega * (times - 1))) @ np.ravel(plan.control.values) / (1j * omega)
    return abs(end + 1j * omega) / np.abs(plan.trajectory.v).max()


@pytest.mark.parametrize("stiffness", [2500.0, 1e4])
def test_a_plan_out_of_phase_is_too_coarse(stiffness):
    with pytest.warns(UserWarning, match="vibration") as caught:
        plan = hj.optimize(transfer(Spring(stiffness)), METHOD)
    assert plan.status == hj.PlanStatus.too_coarse and miss(plan, stiffness) > 0.5
    assert caught[0].filename == __file__


def test_the_steps_that_a_warning_names_suffice():
    problem = transfer(Spring(400.0))
    with pytest.warns(UserWarning, match="vibration") as caught:
        plan = hj.optimize(problem, METHOD)
    assert plan.ok and 0.1 < miss(plan, 400) < 0.5
    steps = int(re.search(r"steps=(\d+)", str(caught[0].message))[1])
    plan = hj.optimize(problem, hj.DMOC(steps=steps))
    assert plan.ok and 0.03 < miss(plan, 400) < 0.06


def test_a_batch_has_the_status_and_spares_resolved_and_unstable_motions():
    solved = jax.vmap(lambda k: hj.optimize(transfer(Spring(k)), METHOD).ok)
    assert solved(jnp.array([200.0, -400.0, 2500.0])).tolist() == [True, True, False]


class Pair(hj.System):
    """Two masses on a soft spring, joined by a stiff one, and pushed almost alike."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 - 100 * s.q @ s.q - 2500 * (s.q[0] - s.q[1]) ** 2

    def actuation(self, s, u):
        return u * jnp.array([1.0, 0.9])


def test_a_stiff_spring_that_hardly_vibrates_is_fine():
    start = hj.State([0.0, 0.0], [0.0, 0.0])
    problem = hj.ControlProblem(
        Pair(), start, 1, 1.0, lambda s, u: u @ u, goal=lambda s: [s.q.sum() - 2, s.v.sum()]
    )
    assert hj.optimize(problem, METHOD).ok


def test_a_coarse_swing_up_only_warns():
    with pytest.warns(UserWarning, match="vibration"):
        assert hj.optimize(transfer(Spring(gravity=9.81), 12.0, np.pi), METHOD).ok


class Switched(hj.System):
    brake: float = 0.0
    edge: float = 0.5
    groove: float = 0.0
    gust: float = 0.0
    drag: float = 0.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 - self.groove * jnp.abs(s.q[0] - self.edge)

    def force(self, s):
        kinks = jnp.abs(s.v - 1) * (s.v - 1) + jnp.clip(s.q, 0.2, 0.7)
        jumps = jnp.where(s.t > 0.4, self.gust, 0) - jnp.where(s.q > self.edge, self.brake, 0)
        return jumps - self.drag * kinks


@pytest.mark.parametrize("system", [Switched(brake=10.0), Switched(groove=1.0)])
def test_a_jump_in_the_state_warns_with_its_time(system):
    with pytest.warns(UserWarning, match="Transition") as caught:
        plan = hj.optimize(transfer(system), METHOD)
    time = float(re.search(r"t = ([\d.]+)", str(caught[0].message))[1])
    assert plan.status == (hj.PlanStatus.too_coarse if system.brake else hj.PlanStatus.successful)
    assert_allclose(np.interp(time, plan.trajectory.t, plan.trajectory.q[:, 0]), 0.5, atol=1e-3)


@pytest.mark.parametrize(
    "system", [Switched(drag=3.0), Switched(gust=5.0), Switched(brake=10.0, edge=2.0)]
)
def test_kinks_timed_switches_and_jumps_out_of_reach_do_not_warn(system):
    assert hj.optimize(transfer(system), METHOD).ok


def test_a_timed_switch_warns_if_the_duration_is_free():
    with pytest.warns(UserWarning, match=r"t = 0\.4 "):
        hj.optimize(transfer(Switched(gust=5.0), (0.5, 1.0)), METHOD)


class Braked(Spring):
    brake: float = 0.0
    edge: float = 0.5

    def force(self, s):
        return -jnp.where(s.q > self.edge, self.brake, 0)


def least_effort(brake, edge, toll=0):
    """Two cubics, which meet at the edge at the best time `t` and speed `w`."""
    t, w = np.linspace(0.01, 0.99, 2000)[:, None], np.linspace(0, 6, 2000)

    def cubic(length, time):
        return 6 * length**2 / time**3 - 6 * length * w / time**2 + 2 * w**2 / time

    beyond = (brake**2 / 2 + toll) * (1 - t) - brake * w
    return np.min(cubic(edge, t) + cubic(1 - edge, 1 - t) + beyond)


def test_a_batch_fails_the_plans_that_a_jump_spoils_and_knows_the_slope_in_its_place():
    """The jump is that of a brake, or that of a toll in the running cost."""

    def solved(edge, brake, toll):
        def cost(s, u):
            return u @ u / 2 + jnp.where(s.q[0] > jnp.where(toll > 0, edge, 2), toll, 0)

        problem = transfer(Braked(brake=brake, edge=jnp.where(brake > 0, edge, 2)))
        plan = hj.optimize(problem.replace(running_cost=cost), METHOD)
        return plan.cost, plan.ok

    edges = np.tile([0.2, 0.5], 4)
    brakes, tolls = np.array([[0.3, 1, 3, 10, 0, 0, 0, 0], [0, 0, 0, 0, 1, 3, 30, 30]])
    (costs, ok), slopes = jax.vmap(jax.value_and_grad(solved, has_aux=True))(edges, brakes, tolls)
    excess = costs / np.array(list(map(least_effort, brakes, edges, tolls))) - 1
    assert ok.tolist() == (excess < 0.01).tolist() == [True, True, False, False] * 2
    for k in (0, 4):
        low, high = (least_effort(brakes[k], edge, tolls[k]) for edge in (0.19, 0.21))
        assert_allclose(slopes[k], (high - low) / 0.02, 0.05)


def test_a_search_calls_no_coarse_plan_optimal():
    with pytest.warns(UserWarning, match="too_coarse") as caught:
        (plan,) = hj.search_sequences(transfer(Spring(2500.0)), METHOD, max_events=0)
    assert plan.label == "feasible" and miss(plan, 2500) > 0.5
    assert caught[0].filename == __file__


def test_a_jump_that_falls_within_a_long_interval_is_too_coarse():
    """From t = 0.009, the switch is 0.009 before a node. That changes the speed by 0.45."""
    late = transfer(Switched(gust=50.0)).replace(start=hj.State([0.0], [0.0], 0.009))
    with pytest.warns(UserWarning, match="place a jump"):
        assert hj.optimize(late, METHOD).status == hj.PlanStatus.too_coarse


def test_contact_implicit_is_reviewed_and_refined():
    def solved(replay=None, **parameters):
        return hj.optimize(transfer(Braked(**parameters)), hj.ContactImplicit(40, replay=replay))

    with pytest.warns(UserWarning, match="Transition") as caught:
        plan = solved(brake=10.0)
    assert plan.status == hj.PlanStatus.too_coarse and plan.cost > 1.4 * least_effort(10, 0.5)
    assert caught[0].filename == __file__
    plan = solved(stiffness=1600.0)
    assert plan.ok and miss(plan, 1600) < 0.1
    with pytest.warns(UserWarning, match="replay still misses") as caught:
        plan = solved(1e-6, stiffness=1600.0)
    assert plan.status == hj.PlanStatus.too_coarse and miss(plan, 1600) > 1e-5
    assert caught[0].filename == __file__
