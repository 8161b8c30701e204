"""The variational equation Φ' = Df Φ from one point of a run to the next, with error control.

The unknown `y` has the state in its first column and Φ in the others. A step ends at each switch,
where Φ takes a saltation matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import impact_law
from ...mechanics._jump import apply_reset
from ...mechanics._model import Model
from ...mechanics._space import moved
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, geometry_at, stopping
from ...mechanics._vector import saltation
from ...numerics._table import select
from .._friction import Slips, holding
from .._tolerance import Tolerance
from .._vector import vector_of, with_vector
from .._vector_field import field, independent
from ._switching import left_margins, margin_normals, rounding_along

ACCURACY = Tolerance(0.65)
"""The error of a step, relative and absolute: 7e-11 in float64, and 3e-5 in float32."""
MOST_STEPS = 200_000
"""The most extra steps from one point to the next. Explicit ones span about 3 time constants."""
_MARGIN_ERROR = 1e-4
"""The relative error of a margin in a step. It need only be small enough to show each turn."""

# Dormand and Prince's pair of orders 5 and 4. The last stage is at the end of the step.
_STAGES = np.zeros((7, 7))
_STAGES[np.tril_indices(7, -1)] = [
    *(1 / 5, 3 / 40, 9 / 40, 44 / 45, -56 / 15, 32 / 9),
    *(19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    *(9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    *(35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


class Variation(NamedTuple):
    """The solution so far.

    Attributes:
        y: The state and Φ.
        pieces: Those that the switches are held in.
        remaining: The time that is left, which is positive at the end only after a failure.
        h: The length of step that the error allows.
        bracket: A time within which a switch is crossed, or infinity.
        steps: How many were tried.
        travel: How far each entry of the state has moved, to and fro.
    """

    y: Float[Array, "m m+1"]
    pieces: Int[Array, " switches"] | None
    remaining: Float[Array, ""]
    h: Float[Array, ""]
    bracket: Float[Array, ""]
    steps: Int[Array, ""]
    travel: Float[Array, " m"]


def vary(
    model: Model, x: Point, slips: Slips | None, duration: Array, substeps: Array
) -> Variation:
    """Solve from `x` and Φ = I, in at least `substeps` steps."""
    z, longest = vector_of(x), duration / substeps
    band = None if model.switches is None else rounding_along(margin_normals(model, x), z)

    def step(now: Variation) -> Variation:
        like = x._replace(pieces=now.pieces)

        def rate(y: Array) -> Array:
            f, slope = jax.linearize(lambda z: field(model, with_vector(like, z), slips), y[:, 0])
            return jnp.column_stack([f, jax.vmap(slope, 1, 1)(y[:, 1:])])

        # Bisection narrows the bracket until one step may cross it.
        is_narrow = now.bracket <= ACCURACY(z) * duration
        h = jnp.minimum(now.h, jnp.where(is_narrow, now.bracket, now.bracket / 2))
        h = jnp.minimum(h, now.remaining)
        stages, slopes, error = _dormand_prince(rate, now.y, h)
        if band is not None:
            margins_at = jax.vmap(lambda z: model.switches.margins(with_vector(like, z)))
            margins, changes = jax.jvp(margins_at, (stages[:, :, 0],), (h * slopes[:, :, 0],))
            # A margin need not be smooth, so the shortest steps are exempt.
            is_long = h > ACCURACY(z) * duration
            error = jnp.maximum(
                error, jnp.where(is_long, _margin_error(margins + band, changes), 0)
            )
        is_accurate = error <= 1
        allowed = h * jnp.clip(0.9 * error**-0.2, 0.1, 5)
        allowed = jnp.where(is_accurate & (h < now.h), now.h, jnp.minimum(allowed, longest))
        now = now._replace(h=allowed, steps=now.steps + 1)
        onward = now._replace(
            y=stages[-1],
            remaining=now.remaining - h,
            bracket=jnp.where(h < now.bracket, now.bracket - h, jnp.inf),
            travel=now.travel + jnp.abs(stages[-1, :, 0] - now.y[:, 0]),
        )
        if band is None:
            return select(is_accurate, onward, now)
        beyond = margins < -band
        is_too_far = jnp.any(beyond) & ~is_narrow
        onward = _crossed(model, x, slips, onward, beyond[-1] & is_narrow & is_accurate)
        return select(is_accurate, select(is_too_far, now._replace(bracket=h), onward), now)

    def goes_on(now: Variation) -> Bool[Array, ""]:
        return (now.remaining > 0) & (now.steps < substeps + MOST_STEPS) & (now.h > 0)

    y, far = jnp.column_stack([z, jnp.eye(len(z), dtype=z.dtype)]), jnp.full((), jnp.inf, z.dtype)
    start = Variation(y, x.pieces, duration, longest, far, jnp.int32(0), jnp.zeros_like(z))
    return lax.while_loop(goes_on, step, start)


def arrived(model: Model, x: Point, slips: Slips | None, now: Variation, end: Point) -> Variation:
    """`now` in the pieces of `end`. The run's error may put a switch on either side of a point."""
    if model.switches is None:
        return now
    return _crossed(model, x, slips, now, left_margins(x._replace(pieces=now.pieces), end))


def _dormand_prince(rate: Callable[[Array], Array], y: Array, h: Array) -> tuple[Array, ...]:
    """The stages, their slopes, and the error over its tolerance. A loop compiles `rate` once."""

    def stage(slopes: Array, i: Array) -> tuple[Array, Array]:
        at = y + h * jnp.tensordot(jnp.asarray(_STAGES, y.dtype)[i], slopes, 1)
        return slopes.at[i].set(rate(at)), at

    slopes, stages = lax.scan(stage, jnp.zeros((7, *y.shape), y.dtype), jnp.arange(7))
    error = h * jnp.tensordot(_ERROR.astype(y.dtype), slopes, 1) / (ACCURACY(y) * (1 + jnp.abs(y)))
    return stages, slopes, jnp.max(jnp.where(jnp.isfinite(error), jnp.abs(error), jnp.inf))


def _margin_error(margins: Float[Array, "7 margins"], changes: Float[Array, "7 margins"]) -> Array:
    """Above one if a margin may be negative between the stages, though it is at none of them.

    `changes` are the margins' rates times the step. The state's error does not show this, as the
    switches are held in their pieces.
    """
    error = jnp.abs(_ERROR.astype(changes.dtype) @ changes) / (_MARGIN_ERROR * margins.max(axis=0))
    # Around a minimum, a margin stays above the point where its tangents at both ends meet.
    fall, rise = -changes[0], changes[-1]
    may_dip = (fall > 0) & (rise > 0) & (margins[0] / fall + margins[-1] / rise < 1)
    error = jnp.maximum(error, may_dip * 2**5)  # At fifth order, this halves the step.
    return jnp.max(jnp.where(jnp.all(margins > 0, axis=0) & jnp.isfinite(error), error, 0))


def _crossed(
    model: Model, like: Point, slips: Slips | None, now: Variation, beyond: Bool[Array, " margins"]
) -> Variation:
    """`now` across the first of the margins that it is `beyond`, if there is one."""
    z, margin = now.y[:, 0], jnp.argmax(beyond).astype(jnp.int32)
    x = with_vector(like._replace(pieces=now.pieces), z)

    def jump(z: Array) -> tuple[Array, Point]:
        after = apply_reset(model, with_vector(x, z), len(model.resets) + margin)
        if model.switches.may_jolt:
            after = projected(model, after, slips)
        return vector_of(after), after

    def cross() -> Variation:
        slope, after = jax.jacfwd(jump, has_aux=True)(z)
        sides = jax.tree.map(lambda *pair: jnp.stack(pair), x, after)
        old, new = lax.map(lambda side: field(model, side, slips), sides)
        normal = margin_normals(model, x)[margin]
        is_transversal = jnp.abs(normal @ old) > rounding_along(normal, old)
        matrix = jnp.where(is_transversal, saltation(slope, normal, old, new), slope)
        y = jnp.column_stack([vector_of(after), matrix @ now.y[:, 1:]])
        return now._replace(y=y, pieces=after.pieces, bracket=jnp.full_like(now.h, jnp.inf))

    return lax.cond(jnp.any(beyond), cross, lambda: now)


def projected(model: Model, x: Point, slips: Slips | None) -> Point:
    """`x` moved onto the closed contacts, constraints and stuck slips, in the kinetic metric."""
    active = ActiveSet(model, independent(model, x))
    x = moved(x, correction(model, active, x, "value"))
    if slips is None:
        return x._replace(v=x.v + correction(model, active, x, "speed"))
    return x._replace(v=x.v + stopping(holding(model, x, slips), x))


def correction(model: Model, active: ActiveSet, x: Point, of: str) -> Float[Array, " n"]:
    """The least change in the kinetic metric that cancels the active `"value"` or `"speed"`."""
    geometry = geometry_at(model, x)
    error = active.of(getattr(geometry, of))
    return impact_law(geometry.mass, active.of(geometry.rows), error, jnp.zeros_like(error))[0]
