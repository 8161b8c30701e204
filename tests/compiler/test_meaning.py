"""A model's functions mean what they mean under `jax.jit`, whatever JAX's settings are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import hybridjax as hj
from tests.systems import MIDPOINT, Ball, fly, thrown


def corners(q):
    """At q = (1, 0)."""
    nan, inf = q[1] / q[1], 1 / q[1]
    return jnp.stack(
        [
            jnp.arctan2(0 - q[1], 0 - q[0]),
            jnp.arctan2(0 * -q[0], -q[0]),
            jnp.min(q[:0], initial=1.0),
            jnp.argmax(jnp.array([q[0], nan, 2.0])),
            jnp.cos(5.5e17 * q[0]),
            1 / jnp.sin(-q[1]),
            1 / (-q @ q[::-1]),
            0 * inf,
            jnp.array([q[0], 0.0]) @ jnp.array([q[0], inf]),
            (q[0].astype(int) // q[1].astype(int)).astype(float),
        ]
    )


class Recorder(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2

    def transitions(self):
        def record(s):
            return s.replace(memory=corners(s.q))

        return {"record": hj.Transition(lambda s: 0.5 - s.t, record)}


def test_the_corners_of_arithmetic():
    start = hj.State([1.0, 0.0], [0.0, 0.0], memory=np.zeros(10))
    run = hj.simulate(Recorder(), start, 1.0, steps=3, method=MIDPOINT)
    assert_allclose(run.final.memory, jax.jit(corners)(start.q), 1e-15)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (doubled(x), None), lambda _, change: (2 * change,))


def halved_by_a_loop(x):
    """Half of x, as the sum of x / 4, x / 8 and so on, until the terms are lost in rounding."""

    def add_term(carry):
        return carry[0] + carry[1], carry[1] / 2

    return lax.while_loop(lambda carry: jnp.abs(carry[1]) > 1e-18, add_term, (0.0, x / 4))[0]


def by_indexing(x):
    table = jax.vmap(lambda i: jnp.zeros(3).at[i].set(x))(jnp.arange(3))
    return jnp.take_along_axis(table, jnp.arange(3)[:, None], 1).mean()


def by_lapack(x):
    matrix = jnp.array([[1.0, 2.0], [2.0, 5.0 + x * x]])
    factor = jnp.linalg.cholesky(matrix)
    return jnp.linalg.solve(factor @ factor.T, matrix @ jnp.array([1.0, x]))[1]


def by_a_callback(x):
    def on_the_host(x):
        return jax.pure_callback(np.sign, jax.typeof(x), x, vmap_method="sequential")

    return jnp.abs(x) * on_the_host(lax.stop_gradient(x))


class Spring(hj.System):
    def lagrangian(self, s):
        return s.v[0] ** 2 / 2

    def contacts(self):
        return {"wall": hj.Contact(jax.checkpoint(lambda s: 5 - s.q[0]))}


@pytest.mark.parametrize(
    "identity", [lambda x: by_lapack(by_indexing(doubled(halved_by_a_loop(x)))), by_a_callback]
)
def test_a_control_may_be_any_jax_code(identity):
    def position(gain):
        def control(s):
            return -gain * identity(s.q[0])[None]

        return hj.simulate(Spring(), hj.State([1.0], [0.0]), 1.0, 0.02, control=control).final.q[0]

    # x = cos(√gain t)
    assert_allclose(jax.value_and_grad(position)(4.0), [np.cos(2), -np.sin(2) / 4], 1e-7)


def height(start):
    return fly(Ball(), thrown(start), 0.3).final.q[1]


@pytest.mark.parametrize(
    "setting",
    [
        jax.debug_nans,
        jax.checking_leaks,
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
    ],
)
def test_a_healthy_run_under_strict_settings(setting):
    with setting():
        results = height(1.0), jax.grad(height)(1.0)
    assert_allclose(results, [1 - 9.81 * 0.3**2 / 2, 1], 1e-12)


def test_debug_nans_points_at_the_models_operation():
    class Leaky(Spring):
        def force(self, s):
            return jnp.log(1 - s.t)[None] * 0

    with jax.debug_nans(), pytest.raises(FloatingPointError) as caught:
        hj.simulate(Leaky(), hj.State([0.0], [1.0]), 2.0, 0.3, method=MIDPOINT)
    assert "force" in [entry.name for entry in caught.traceback]


def test_ordered_prints_come_in_order(capsys):
    def control(s):
        jax.debug.print("{}", s.t, ordered=True)
        return jnp.zeros(1)

    hj.simulate(Spring(), hj.State([0.0], [1.0]), 4.0, 1.0, method=MIDPOINT, control=control)
    jax.effects_barrier()
    times = np.array(capsys.readouterr().out.split(), float)
    midpoints = times[times % 1 == 0.5]
    assert_array_equal(np.unique(midpoints), [0.5, 1.5, 2.5, 3.5])
    assert np.all(np.diff(midpoints) >= 0)
