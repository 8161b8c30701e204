"""Fits a rough cycle of a smooth model to its equations of motion, by collocation.

From a rough state near a very unstable orbit the motion may escape to infinity within one
segment, which leaves shooting nothing to work with. Collocation integrates nothing.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...mechanics._dynamics import mass_matrix
from ...mechanics._model import Model
from ...mechanics._space import q_rate
from ...mechanics._state import Point
from ...numerics._linear import diagonal
from ...numerics._table import select
from .._tolerance import Tolerance
from .._vector import entries, finite
from .._vector_field import vector_field
from ._samples import reads_time

_MOST_UNKNOWNS = 768
"""The fit solves dense systems, so a large model gets fewer than `_MOST_POINTS` points."""
_MOST_POINTS = 96
_MOST_ITERATIONS = 100
_WIDEST = 0.5
"""The largest step, against the size of the cycle."""
_FITTED = 1e-5
"""The relative defects at which the fit is good enough for shooting to take over."""
_LEAST_DAMPING = Tolerance(0.7)
"""Keeps steps from sliding along the cycle or a family, which the equations leave free."""


def fitted(model: Model, points: Point, period: Float[Array, ""]) -> tuple[Point, Float[Array, ""]]:
    """More points, that solve the Hermite-Simpson equations around the cycle, and their period.

    If the fit fails, the given points are only interpolated.
    """
    x = jax.tree.map(lambda stack: stack[0], points)
    count = min(_MOST_POINTS, _MOST_UNKNOWNS // (2 * x.q.size))
    if count <= len(points.t):
        return points, period
    shares = jnp.arange(count, dtype=period.dtype) / count
    given, shift = _interpolated(points, period, shares)
    sizes, is_forced = _sizes(model, x, given, period), reads_time(model, x)

    def unpacked(w: Array) -> tuple[Array, Array]:
        return given + w[:-1].reshape(given.shape) * sizes, period * jnp.exp(
            w[-1] * (not is_forced)
        )

    @jax.jit
    @jax.vmap
    def field(y: Array, t: Array) -> Array:
        return vector_field(model, x._replace(q=y[: x.q.size], v=y[x.q.size :], t=t))

    def defects(w: Array) -> tuple[Array, Array]:
        y, period = unpacked(w)
        h, t, ahead = period / count, x.t + shares * period, jnp.vstack([y[1:], y[0] + shift])
        first, last = field(y, t), field(ahead, t + h)
        middle = field((y + ahead) / 2 + h / 8 * (first - last), t + h / 2)
        return (((ahead - y - h / 6 * (first + 4 * middle + last)) / sizes).ravel(),) * 2

    def correct(state: tuple) -> tuple:
        """A Levenberg-Marquardt step, which is taken if it lowers the defects."""
        w, damping, _, tries = state
        slope, error = map(finite, jax.jacfwd(defects, has_aux=True)(w))
        normal = slope @ slope.T + damping * jnp.eye(len(error), dtype=error.dtype)
        trial = w - slope.T @ jax.scipy.linalg.solve(normal, error, assume_a="pos")
        before, after = jnp.linalg.norm(error), jnp.linalg.norm(defects(trial)[0])
        is_better = (after < before) & (jnp.max(jnp.abs(trial - w)) < _WIDEST)
        damping = jnp.maximum(damping * jnp.where(is_better, 0.3, 4), _LEAST_DAMPING(error))
        return (
            jnp.where(is_better, trial, w),
            damping,
            jnp.where(is_better, after, before),
            tries + 1,
        )

    start = (
        jnp.zeros(given.size + 1, period.dtype),
        jnp.full_like(period, 0.1),
        jnp.ones_like(period),
        0,
    )
    w, _, size, _ = lax.while_loop(
        lambda s: (s[2] > _FITTED) & (s[3] < _MOST_ITERATIONS), correct, start
    )
    # An equilibrium solves the equations too, and so does a period of zero.
    spread = jnp.max(jnp.ptp(unpacked(w)[0], axis=0) / sizes)
    y, period = unpacked(select((size <= _FITTED) & (spread > 0.01), w, start[0]))
    stack = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], count, axis=0), x)
    return stack._replace(q=y[:, : x.q.size], v=y[:, x.q.size :], t=x.t + shares * period), period


def advance_of(points: Point, period: Float[Array, ""]) -> Float[Array, " n"]:
    """How far the coordinates advance in a cycle: not at all, unless they never turn back."""
    steps = jnp.diff(points.q, axis=0)
    onward = jnp.all(steps >= 0, axis=0) | jnp.all(steps <= 0, axis=0)
    onward &= ~entries(jax.tree.map(lambda stack: stack[0], points), "quaternions")[: len(onward)]
    rates = jax.vmap(q_rate)(points)
    rest = (rates[0] + rates[-1]) / 2 * (points.t[0] + period - points.t[-1])
    advance = points.q[-1] + rest - points.q[0]
    turns = 2 * jnp.pi * jnp.round(advance / (2 * jnp.pi))
    return onward * jnp.where(jnp.abs(advance - turns) < 0.15 * jnp.abs(turns), turns, advance)


def _interpolated(points: Point, period: Array, shares: Array) -> tuple[Array, Array]:
    """(q, v) at those shares of the period, and what one cycle adds to it."""
    shift = jnp.concatenate([advance_of(points, period), 0 * points.v[0]])
    y = jnp.hstack([points.q, points.v])
    known = jnp.append((points.t - points.t[0]) / period, 1)
    columns = jnp.vstack([y, y[0] + shift])
    return jax.vmap(lambda column: jnp.interp(shares, known, column), 1, 1)(columns), shift


def _sizes(model: Model, x: Point, y: Array, period: Array) -> Float[Array, " 2n"]:
    """Each velocity's size is that at which it alone would hold the peak kinetic energy."""
    masses = diagonal(mass_matrix(model, x))
    speeds = jnp.sqrt(jnp.max(y[:, x.q.size :] ** 2 @ masses) / masses)
    return jnp.concatenate([speeds * period / (2 * jnp.pi), speeds])
