"""`optimize` under jit, vmap and differentiation, on a mass that is moved from rest to rest.

With N held inputs, moving a mass m by d in the time T takes the effort 6 m² d² / T³ / (1 - 1/N²).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj

STEPS = 20
METHOD = hj.DMOC(steps=STEPS)


class Mass(hj.System):
    mass: float = 1.0

    def lagrangian(self, s):
        return self.mass * s.v @ s.v / 2


def move(mass, start, target, time, leaving=0.0, arriving=0.0):
    return hj.ControlProblem(
        Mass(mass),
        hj.State([start], [leaving]),
        inputs=1,
        duration=time,
        running_cost=lambda s, u: u @ u / 2,
        goal=lambda s: [s.q - target, s.v - arriving],
    )


def effort(x):
    mass, start, target, time = x
    return 6 * (mass * (target - start)) ** 2 / time**3 / (1 - STEPS**-2)


@pytest.fixture(scope="module")
def batched():
    plans = jax.jit(jax.vmap(lambda x, speeds: hj.optimize(move(*x, *speeds), METHOD)))
    return lambda x, speeds=((0, 0),) * 3: plans(x, jnp.array(speeds, float))


def test_a_batch_has_the_same_accuracy_in_any_units(batched):
    x = jnp.array([[2, 0.5, 2, 3], [1e-26, 0, 1e-9, 1e-12], [1e9, 0, 1e6, 1e5]])
    plans = batched(x)
    assert plans.ok.all()
    np.testing.assert_allclose(plans.cost, effort(x.T), rtol=1e-7)


@pytest.mark.parametrize("distance", [0, 1e-3])
def test_a_motion_that_ends_where_it_began_at_another_speed(batched, distance):
    speeds = np.array([[1, -1], [0, 1], [1, 0]])
    plans = batched(jnp.array([[1.0, 0, distance, 1]] * 3), speeds)
    assert plans.ok.all()
    # A steady force makes the change of speed, and a move from rest to rest makes up the distance.
    steady, left = np.diff(speeds)[:, 0] ** 2 / 2, distance - speeds.mean(axis=1)
    np.testing.assert_allclose(plans.cost, steady + effort((1, 0, left, 1)), rtol=1e-7)


def test_bad_members_of_a_batch_leave_the_others_alone(batched):
    x = jnp.array([[2, 0.5, 2, 3], [jnp.nan, 0, 1, 1], [1, 0, 1, -1]])
    plans = batched(x)
    assert plans.ok.tolist() == [True, False, False]
    assert (plans.status == hj.PlanStatus.invalid_input)[2]
    np.testing.assert_allclose(plans.cost[0], effort(x[0]), rtol=1e-8)


def test_first_and_second_derivatives():
    def outputs(x):
        def cost(x):
            plan = hj.optimize(move(*x), METHOD)
            return plan.cost, plan.control.values[0, 0]

        found = jax.grad(cost, has_aux=True)(x)
        return found, found[0]

    def first_input(x):
        mass, start, target, time = x
        return 6 * mass * (target - start) / time**2 / (1 + 1 / STEPS)

    x = jnp.array([2.0, 0.5, 2.0, 3.0])
    (hessian, input_gradient), gradient = jax.jit(jax.jacfwd(outputs, has_aux=True))(x)
    np.testing.assert_allclose(gradient, jax.grad(effort)(x), rtol=1e-6)
    np.testing.assert_allclose(hessian, jax.hessian(effort)(x), rtol=1e-6)
    np.testing.assert_allclose(input_gradient, jax.grad(first_input)(x), rtol=1e-6)


def test_least_time_and_its_derivative_in_the_bound():
    """Full force one way and then the other takes T = 2 √(d / bound)."""

    def least_time(bound):
        problem = move(1.0, 0.0, 1.0, (0.1, 10.0)).replace(
            running_cost=None, final_cost=lambda s: s.t, input_bounds=(-bound, bound)
        )
        return hj.optimize(problem, METHOD).duration

    np.testing.assert_allclose(jax.value_and_grad(least_time)(4.0), [1, -1 / 8], rtol=1e-6)


def test_a_batch_of_starts_finds_the_better_of_two_optima(capsys):
    """Both ends meet the goal, and the nearer one is penalised."""
    problem = move(1.0, 0.0, 0.0, 1.0).replace(
        goal=lambda s: [(s.q - 1) * (s.q + 1.2), s.v], final_cost=lambda s: 10 * s.q[0]
    )
    plan = hj.optimize(problem, hj.DMOC(steps=STEPS, starts=16), progress=True)
    np.testing.assert_allclose(plan.cost, effort((1, 0, -1.2, 1)) - 12, rtol=1e-7)
    jax.effects_barrier()
    assert "stationarity" in capsys.readouterr().out
