"""Shooting with either integrator and either optimizer. Expected values are closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from hybridjax.control.shooting._program import _in_order_of_time
from tests.systems import MIDPOINT, Discs


class Particle(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2


class Block(Particle):
    def contacts(self):
        return {"floor": hj.Friction(lambda s: s.v, 0.3, lambda s, a: 10.0)}


def time_or_effort(weight, s, u):
    return weight + (1 - weight) * u @ u


def at_one(s):
    return s.q - 1, s.v


def push(fastest, duration, most):
    cost = eqx.Partial(time_or_effort, jnp.array(float(fastest)))
    settings = {"running_cost": cost, "goal": at_one, "input_bounds": (-most, most)}
    return hj.ControlProblem(Block(), hj.State([0.0], [0.0]), 1, duration, **settings)


GRADIENT = hj.Shooting(steps=80, knots=40)


def test_it_breaks_loose_and_finds_that_sticking_pays():
    """Sliding for a time τ against a friction f costs f² τ + 12 / τ³, which is least at √2."""
    problem = push(False, (2.0, 2.0), 20.0)
    plan = hj.optimize(problem, GRADIENT)
    assert plan.ok and float(plan.cost) == pytest.approx(12 * 2**0.5, rel=5e-3)
    assert np.mean(plan.trajectory.sticking["floor"]) == pytest.approx(1 - 2**-0.5, abs=0.07)
    end = hj.simulate(Block(), problem.start, 2.0, steps=80, control=plan.control).final
    np.testing.assert_allclose([end.q[0], end.v[0]], [1, 0], atol=1e-7)

    for guess in (plan, plan.control, plan.trajectory):
        again = hj.optimize(problem, GRADIENT, guess)
        assert again.ok and again.cost < plan.cost * (1 + 1e-4)


@pytest.mark.parametrize("waits", [0.1, 0.6, 0.9])
def test_a_needless_wait_is_no_optimum(waits):
    """Static friction hides the wait of the guess. Sliding for all of 1 s costs f² + 12."""
    times, rest = np.arange(40) / 40, 1 - waits
    inputs = np.where(times < waits, 0, 3 + 6 / rest**2 * (1 - 2 * (times - waits) / rest))
    plan = hj.optimize(push(False, (1.0, 1.0), 1000.0), GRADIENT, hj.Hold(times, inputs[:, None]))
    assert plan.ok and float(plan.cost) == pytest.approx(21, rel=5e-3)


def test_hops_leave_a_local_optimum():
    """The cost is least near x = 1, and has a poorer minimum near -1, where the guess ends."""

    def wells(s):
        return (s.q[0] ** 2 - 1) ** 2 + 0.1 * (s.q[0] - 1) ** 2

    start, effort = hj.State([-1.0], [0.0]), lambda s, u: 1e-4 * u @ u
    problem = hj.ControlProblem(Particle(), start, 1, 2.0, effort, wells, input_bounds=(-8, 8))
    ends = [hj.optimize(problem, hj.Shooting(10, hops=n)).trajectory.final.q[0] for n in (0, 12)]
    np.testing.assert_allclose(ends, [-(1 + 0.8**0.5) / 2, 1], atol=1e-3)


def test_the_fastest_push_is_bang_bang():
    """Accelerating at 1 and braking at 7 covers a distance of 1 in √(16 / 7)."""
    plan = hj.optimize(push(True, (0.5, 4.0), 4.0), GRADIENT)
    assert plan.ok and float(plan.duration) == pytest.approx((16 / 7) ** 0.5, rel=1e-5)
    np.testing.assert_allclose(plan.control.values[:, 0], [4] * 35 + [-4] * 5, atol=1e-3)
    assert plan.history["duration"][-1] == pytest.approx(float(plan.duration))


def test_a_force_below_static_friction_is_infeasible():
    plan = hj.optimize(push(True, (0.5, 4.0), 2.0), GRADIENT)
    assert plan.status == hj.PlanStatus.infeasible and plan.violation == 1


def test_nelder_mead_solves_a_stick_slip_problem():
    """With two knots the block accelerates at 1 for half of the time, and brakes alike."""
    method = hj.Shooting(steps=10, knots=2, optimizer="nelder-mead")
    plan = hj.optimize(push(True, (0.5, 4.0), 4.0), method)
    assert plan.ok and plan.violation < 1e-5
    np.testing.assert_allclose([plan.duration, *plan.control.values[:, 0]], [2, 4, 2], atol=1e-3)
    with pytest.raises(ValueError, match="Nelder-Mead runs in SciPy"):
        jax.jit(lambda most: hj.optimize(push(True, (0.5, 4.0), most), method).cost)(4.0)


def test_a_shot_through_an_impact():
    """Task 3 of Zhong, Han and Brikis (2022), whose optimum is 1.396542."""
    costs = {"running_cost": lambda s, u: 0.1 * u @ u, "final_cost": lambda s: s.q[2:] @ s.q[2:]}
    problem = hj.ControlProblem(Discs(), hj.State([-2, -2, -1, -1], [0] * 4), 2, 1.0, **costs)
    plan = hj.optimize(problem, hj.Shooting(240, method=MIDPOINT), hj.Hold([0.0], [[3.0, 3.0]]))
    assert plan.ok and plan.sequence == ["discs.impact"]
    assert 1.396542 < plan.cost < 1.396542 * 1.003


def test_a_path_constraint_in_a_batch_and_its_price():
    """Bryson and Denham's problem costs 4 / (9 l) with the wall at l, and brakes at 2 / (3 l)."""

    def solve(wall):
        problem = hj.ControlProblem(
            Particle(),
            hj.State([0.0], [1.0]),
            inputs=1,
            duration=1.0,
            running_cost=lambda s, u: u @ u / 2,
            goal=lambda s: (s.q, s.v + 1),
            path=lambda s, u: wall - s.q,
        )
        plan = hj.optimize(problem, hj.Shooting(60, method=MIDPOINT))
        return jnp.stack([plan.cost, plan.control.values[0, 0]]), (plan.cost, plan.ok)

    walls = np.array([0.12, 0.125])  # The wall is reached at 3 l, which must lie between two knots.
    slopes, (costs, ok) = jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True)))(walls)
    assert ok.all()
    np.testing.assert_allclose(costs, 4 / (9 * walls), rtol=2e-3)
    np.testing.assert_allclose(slopes, np.outer(walls**-2, [-4 / 9, 2 / 3]), rtol=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 10, "knots": 20}, "more knots"),
        ({"optimizer": "simplex"}, "optimizer must be"),
        ({"tolerance": 0}, "tolerance must be"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        hj.Shooting(**settings)


def test_events_are_merged_with_the_rows_in_order_of_time():
    """An event comes before a row at its time, but never before the start."""
    events, rows = np.array([0.0, 0.3, 0.4, 1.0, 2.0, 2.0]), np.array([0.0, 1.0, 2.0])
    order, steps = _in_order_of_time(events, rows)
    assert order.tolist() == [6, 0, 1, 2, 3, 7, 4, 5, 8]
    assert steps.tolist() == [0, 0, 0, 0, 0, 1, 1, 1, 2]
