"""Other ways to write a switch. Each is held against the function as it was written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from hybridjax.mechanics._holding import Holding
from hybridjax.numerics._roots import with_finite_slopes
from hybridjax.numerics._squares import with_abs_and_sign
from hybridjax.numerics._traced import Traced


def running(x):
    def body(total, entry):
        return total + jnp.abs(entry - x[0] / 2), total

    return lax.scan(body, 0.0, x, reverse=True)


WITH_SWITCHES = {
    "root": (lambda x: jnp.sqrt((x[0] - 1) * (x[0] - 1)), 1),
    "scaled root": (lambda x: (jnp.exp(x[1]) * x**2 / 3) ** 0.5, 3),
    "root of two squares": (lambda x: jnp.sqrt(-jnp.square(x[0]) * x[1] ** 2.0 / -(x[2] ** 4)), 3),
    "inverse root": (lambda x: -3 * x * lax.rsqrt(2 * x * x), 3),
    "norm": (lambda x: -x[1] * x[:1] / jnp.linalg.norm(x[:1]), 1),
    "norms": (lambda x: jnp.linalg.norm(x[:, None], axis=1), 3),
    "dot": (lambda x: jnp.sqrt(x[1:2] @ x[1:2]) / x[1:2], 1),
    "quotients": (lambda x: x[0] / jnp.abs(-x[0]) * x[1] / jnp.abs(x[1]), 2),
    "reversed": (lambda x: (x[1] - x[0]) / jnp.linalg.norm(x[:1] - x[1]), 1),
    "unlike": (lambda x: (2 * x - 2) / jnp.abs(x - 1), 3),
    "in a branch": (lambda x: lax.cond(x[0] > 0, lambda: x / jnp.sqrt(x * x), lambda: x), 4),
    "sort": (lambda x: jnp.sort(jnp.stack([x, x**2], axis=1), axis=0), 6),
    "argsort": (lambda x: jnp.argsort(x, descending=True), 3),
    "top": (lambda x: lax.top_k(x, 2), 3),
    "running minimum": (lambda x: lax.cummin(x, reverse=True), 2),
    "relu6": (lambda x: jax.nn.hard_sigmoid(4 * x), 6),
    "moving knots": (lambda x: jnp.searchsorted(x[0] + jnp.arange(3.0), x[1]), 1),
    "complex angle": (lambda x: jnp.angle(jnp.exp(4j * x)), 3),
    "scan": (running, 3),
    "loop": (lambda x: lax.fori_loop(0, 2, lambda k, y: jnp.maximum(y, x[k]) - 1, x[2]), 2),
}
WITHOUT = {
    "norm of three": lambda x: x / jnp.linalg.norm(x),
    "product of two": lambda x: jnp.sqrt(jnp.exp(x[0]) * jnp.exp(x[1])),
    "outer product": lambda x: jnp.sqrt(jnp.exp(x)[:, None] * jnp.exp(x)[None]),
    "modulus": lambda x: jnp.abs(jnp.sqrt(x[0] + 1j * x[1])),
    "softplus": lambda x: jax.nn.softplus(x),
    "smooth loop": lambda x: lax.fori_loop(0, 3, lambda k, y: y * x[k], 1.0),
    "long loop": lambda x: lax.fori_loop(0, 17, lambda _, y: jnp.abs(y - 1), x[0]),
    "long sort": lambda x: jnp.sort(jnp.concatenate([x, 2 * x, 3 * x])),
}
CASES = WITH_SWITCHES | {name: (function, 0) for name, function in WITHOUT.items()}


@pytest.mark.parametrize("function, switches", CASES.values(), ids=CASES)
def test_the_switches_are_found_and_the_values_kept(function, switches):
    points = np.random.default_rng(0).normal(size=(20, 3))
    traced = with_abs_and_sign(Traced(function, points[0]))

    def both(x):
        return Holding(None, True, 64, x.dtype).evaluate(traced, x, [True]), function(x)

    held, written = jax.jit(jax.vmap(both))(points)
    assert held.pieces.shape == (20, switches)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-14), held.value, written)


@pytest.mark.parametrize("name", ["reversed", "unlike"])
def test_a_quotient_is_zero_on_its_switch(name):
    x = jnp.ones(3)
    assert_allclose(with_abs_and_sign(Traced(CASES[name][0], x))(x), 0)


@pytest.mark.parametrize(
    "outer, inner, switches",
    [(jnp.arctan, jnp.tan, 1), (jnp.arcsin, jnp.sin, 1), (jnp.arccos, jnp.cos, 2)],
)
def test_a_wave_written_with_an_inverse_has_switches(outer, inner, switches):
    points = np.linspace(-9.3, 9.8, 20)
    traced = with_abs_and_sign(Traced(lambda x: outer(inner(x)), points[0]))
    held = jax.jit(jax.vmap(lambda x: Holding(None, True, 64, x.dtype).evaluate(traced, x, [True])))
    assert held(points).pieces.shape == (20, switches)
    assert_allclose(held(points).value, outer(inner(points)), atol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(jnp.isnan(jnp.sqrt(x)), 3 * x, jnp.sqrt(x)),
        lambda x: jnp.where(jnp.isfinite(x**0.5), x**0.5, 3 * x),
        lambda x: jnp.where(1 + jnp.sqrt(x) < 9, jnp.sqrt(x), 3 * x),
        lambda x: lax.cond(x < 9, lambda: jnp.nan_to_num(jnp.sqrt(x), nan=3 * x), lambda: x),
    ],
)
def test_the_root_of_a_negative_number_still_fails_its_tests(function):
    repaired = with_finite_slopes(Traced(function, 1.0), 1.0, [True], is_potential=False)
    both = jax.jit(jax.vmap(jax.value_and_grad(repaired)))(jnp.array([-1.0, 4.0]))
    assert_allclose(both, [[-3, 2], [3, 0.25]])
