import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from tests.systems import MIDPOINT, Ball, Discs, fly, thrown

G = 9.81


def outcomes(x):
    height, speed, restitution, gravity, t1 = x
    run = fly(Ball(restitution, gravity), thrown(height, speed), t1, max_events=128, throw=False)
    times = [run.events.time("floor.impact"), run.events.time("floor.close")]
    return jnp.stack([run.final.q[1], *times, run.q[10, 1], run.energy[-1]])


@pytest.fixture(scope="module", params=[jax.jacfwd, jax.jacrev])
def jacobians(request):
    """By name, the derivatives of `outcomes` for all members of one batch."""
    members = {
        "zhong": [0.9, -2, 1, 0, 1],
        "drop": [1, 0, 0.8, G, 1],
        "high": [10, 0, 0.8, G, 1],
        "zeno": [1, 0, 0.5, G, 2],
        "bad": [np.nan, 0, 0.5, G, 2],
    }
    batch = jax.jit(jax.vmap(request.param(outcomes)))(np.array(list(members.values())))
    return dict(zip(members, batch, strict=True))


def test_task_1_of_zhong_han_and_brikis(jacobians):
    """The impact falls on a grid point."""
    assert_allclose(jacobians["zhong"][0, [0, 1, 2, 4]], [-1, -1, 1.1, 2], 1e-12)


def test_an_event_time(jacobians):
    assert_allclose(jacobians["drop"][1, 0], 1 / np.sqrt(2 * G), 1e-12)


def test_members_with_different_events(jacobians):
    fall = np.sqrt(2 / G)
    assert_allclose(jacobians["drop"][0, 0], 1.8 * (1 / fall - 2) + 1, 1e-12)
    assert_allclose(jacobians["high"][0], [1, 1, 0, -0.5, -G], 1e-12)
    assert_allclose(jacobians["high"][3], [1, 0.5, 0, -0.125, -G / 4], 1e-12)
    assert_allclose(jacobians["high"][4], [G, 0, 0, 10, 0], atol=1e-12)


def test_the_zeno_time(jacobians):
    fall = np.sqrt(2 / G)
    assert_allclose(
        jacobians["zeno"][2], [1.5 * fall, 1 / G, 8 * fall, -1.5 * fall / G, 0], 1e-9, 1e-14
    )


def test_a_failed_member_leaves_a_shared_gradient_alone():
    def total(ball):
        def member(height, speed):
            run = fly(ball, thrown(height, speed), 0.1, max_events=8, throw=False)
            return jnp.where(run.ok, run.final.q[1] + run.energy[-1], 0)

        return jax.vmap(member)(jnp.array([1, np.nan, -1, 2]), jnp.array([0, 0, 0, 0.0])).sum()

    value, gradient = jax.value_and_grad(total)(Ball())
    assert_allclose(value, 3 + 3 * G - 0.01 * G)
    assert_allclose([gradient.gravity, gradient.mass], [3 - 0.01, 3 * G])


def height_after_a_bounce(x):
    ball = hj.models.BouncingBall(restitution=x[1])
    settings = {"steps": 3, "method": MIDPOINT, "save_every": None, "max_events": 2}
    return hj.simulate(ball, hj.State([x[0]], [0]), 1.0, **settings).final.q[0]


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jacrev(jax.jacfwd(f))])
def test_a_hessian_through_an_impact(second):
    def exact(x):
        fall = jnp.sqrt(2 * x[0] / G)
        return x[1] * G * fall * (1 - fall) - G * (1 - fall) ** 2 / 2

    x = jnp.array([1.0, 0.8])
    assert_allclose(jax.jit(second(height_after_a_bounce))(x), jax.hessian(exact)(x), 1e-11, 1e-12)


@pytest.mark.parametrize("outer, steps", [(jax.jacfwd, 40), (jax.grad, 40), (jax.grad, 20)])
def test_a_second_derivative_through_a_scan_of_runs(outer, steps):
    """The longer runs keep their tapes."""

    def simulated(height):
        return hj.simulate(Ball(0.8), thrown(height), 0.7, steps=steps, method=MIDPOINT).final.q[1]

    def exact(height):
        fall = jnp.sqrt(2 * height / G)
        return 0.8 * G * fall * (0.7 - fall) - G * (0.7 - fall) ** 2 / 2

    def second(drop):
        def twice(height):
            return jax.lax.scan(lambda height, _: (drop(height) + 0.5, None), height, length=2)[0]

        return jax.jit(outer(jax.grad(twice)))(1.0)

    assert_allclose(second(simulated), second(exact), 1e-11)


def test_task_3_of_zhong_han_and_brikis():
    def loss(q, v, hold):
        run = hj.simulate(Discs(), hj.State(q, v), 1.0, steps=480, method=MIDPOINT, control=hold)
        effort = jnp.mean(jnp.sum(hold.values**2, 1))
        return jnp.sum(run.final.q[2:] ** 2) + 0.1 * effort, run.events.time("discs.impact")

    hold = hj.Hold(np.arange(480) / 480, np.full((480, 2), 3.0))
    start = jnp.array([-2.0, -2, -1, -1]), jnp.zeros(4)
    (value, impact), (dq, dv, dhold) = jax.value_and_grad(loss, (0, 1, 2), True)(*start, hold)
    assert_allclose([value, impact], [2.0591435, 0.6914513], atol=1e-7)
    expected = np.repeat([-0.3986686, -0.3212532, -0.4977908, -0.2221309], 2)
    assert_allclose(np.concatenate([dq, dv]), expected, atol=1e-6)
    # An early force acts like a speed, less the head start that it gives up.
    h = 1 / 480
    assert_allclose(dhold.values[0], h * (dv[:2] - h / 2 * dq[:2] + 0.6), 1e-9)
    assert_allclose(dhold.values[-1], 0.6 * h, 1e-9)


class Pair(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q.sum()

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q, 0.8)}


@jax.jit
@jax.jacfwd
def pair_jacobians(heights, t1):
    """Of the final heights, and of each ball's closing time."""
    run = fly(Pair(), hj.State(heights, [0, 0]), t1, max_events=256)
    closes = run.events.kind == run.events.names.index("floor.close")
    own = closes & (run.events.component == np.arange(2)[:, None])
    return run.final.q, jnp.sum(jnp.where(own, run.events.t, 0), axis=1)


def test_independent_simultaneous_impacts_keep_their_own_times():
    assert_allclose(pair_jacobians(jnp.ones(2), 1.0)[0], 1.3865022 * np.eye(2), atol=1e-7)


@pytest.mark.parametrize("roundings", [0, 4, 16, 64])
def test_independent_zeno_points_keep_their_own_times(roundings):
    """Each ball closes at 9 sqrt(2 h / g)."""
    heights = jnp.array([1, 1 + roundings * np.finfo(float).eps])
    assert_allclose(pair_jacobians(heights, 5.0)[1], 9 / np.sqrt(2 * G) * np.eye(2), atol=1e-9)


class Free(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2


def test_the_times_of_a_hold():
    def end(times):
        hold = hj.Hold(times, [[2.0], [-1.0]])
        return fly(Free(), hj.State([0], [0]), 1.0, control=hold).final.q[0]

    def exact(times):
        return (1 - times[0]) ** 2 - 1.5 * (1 - times[1]) ** 2

    times = jnp.array([0.123, 0.5])
    assert_allclose(
        jax.tree.leaves(jax.jvp(end, (times,), (times,))), jax.jvp(exact, (times,), (times,))
    )


def test_a_network_and_a_captured_gain():
    network = eqx.nn.MLP(2, 1, 40, 1, jnp.tanh, key=jax.random.key(0))

    @jax.jit
    @jax.value_and_grad
    def end(gain):
        def control(s):
            return gain * network(jnp.concatenate([s.q, s.v]))

        return fly(Free(), hj.State([1], [0]), 1.0, control=control).final.q[0]

    assert_allclose(end(2.0)[1], (end(2.0 + 1e-5)[0] - end(2.0 - 1e-5)[0]) / 2e-5, 1e-7)
