"""Root bracketing for guards, by cubic Hermite interpolation between two trial steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..integrators._guards import CLEARLY, Probe

_INTERPOLATIONS = 8
"""A simple root takes fewer trials. Later every other one bisects, for flat or kinked ones."""


class Sought(NamedTuple):
    """The guard whose event a search closes in on.

    Attributes:
        is_kinked: Whether its slope changes at its zero, as that of a slip which sticks there does.
            Then only its tangent from before points to the root.
    """

    armed: Bool[Array, ""]
    binding: Bool[Array, ""]
    is_kinked: Bool[Array, ""]
    tolerance: Float[Array, ""]


def resolution(dt: Array) -> Float[Array, ""]:
    """Lengths this close cannot be told apart, so a sign change between them is the event."""
    return 8 * jnp.finfo(dt.dtype).eps * dt


def crossed(end: Probe, armed: Array, binding: Any, tolerance: Array) -> Bool[Array, " guards"]:
    """The guards that are past their event."""
    return (armed | binding) & (end.value < _level(armed, tolerance) - tolerance)


def may_cross(first: Probe, last: Probe, armed: Array, tolerance: Array) -> Bool[Array, " guards"]:
    """Whether an armed guard may dip below zero in between, or another rise above it and fall.

    The cubic through both ends stays within its Bézier control values, and a guard that bends
    one way stays on one side of its two tangents.
    """
    width = last.h - first.h
    a, b, da, db = first.value, last.value, width * first.rate, width * last.rate
    near, far, margin = a + da * (1 / 3), b - db * (1 / 3), CLEARLY * tolerance
    turns = jnp.where(armed, (da < 0) & (db > 0), (da > 0) & (db < 0) & (b <= margin))
    tangents_meet_beyond = a * db - b * da + da * db < -margin * jnp.abs(db - da)
    dip = ((near < -margin) | (far < -margin)) & (b >= -tolerance)
    bump = (near > margin) & ((far < -margin) | (b <= margin)) | ((far > margin) & (b <= margin))
    return jnp.where(armed, dip, bump) | (turns & tangents_meet_beyond)


def earliest(first: Probe, last: Probe, past: Array, doubtful: Array) -> Int[Array, ""]:
    """Of the guards that are `past` their event or may be, the one that seems to be first."""
    # A guard that rises first, as in a bounce, is taken to follow a parabola.
    rise = (last.h - first.h) * first.rate
    height = jnp.where(rise > first.value, rise, first.value)
    fraction = jnp.where(past, height / (height - last.value), jnp.where(doubtful, 0.5, jnp.inf))
    return jnp.argmin(fraction).astype(jnp.int32)


def next_length(first: Probe, last: Probe, guard: Sought, trials: Array, dt: Array) -> Array:
    """The length to try between two probes of one guard: its root, or else its turning point."""
    armed, binding, is_kinked, tolerance = guard
    width, level = last.h - first.h, _level(armed, tolerance)
    interpolates = (trials < _INTERPOLATIONS) | (trials % 2 == 0)
    turns = (first.rate * last.rate < 0) & interpolates
    # The clip keeps the trial off the ends, so that the bracket shrinks.
    turn = jnp.where(turns, jnp.clip(first.rate / (first.rate - last.rate), 0.01, 0.9), 0.5)
    a, da = first.value - level, width * first.rate
    root = _falling_root(a, last.value - level, da, width * last.rate)
    root = jnp.where(is_kinked & (a > 0) & (a < -0.99 * da), -a / da, root)
    useful = (root > 0) & (root < 1) & interpolates
    is_past = crossed(last, armed, binding, tolerance)
    root = jnp.where(is_past, jnp.where(useful, root, 0.5), 1)
    # A dip that has been seen below zero has its root before its lowest point.
    fraction = jnp.where(may_cross(first, last, armed, tolerance) & ~(armed & is_past), turn, root)
    least = resolution(dt) / 4
    inside = jnp.clip(first.h + fraction * width, first.h + least, last.h - least)
    return jnp.where((fraction < 1) & (width > resolution(dt)), inside, last.h)


def _level(armed: Array, tolerance: Array) -> Float[Array, " guards"]:
    """A contact that starts at zero fires a little below it, so that rounding does not fire it."""
    return jnp.where(armed, 0, -2 * tolerance)


def _falling_root(a: Array, b: Array, da: Array, db: Array) -> Float[Array, ""]:
    """The zero in (0, 1) of the cubic with values `a > 0 > b` and slopes `da`, `db` at 0 and 1."""
    # The root of the parabola through a, da and b starts two Newton iterations on the cubic.
    square = b - a - da
    spread = jnp.sqrt(da * da - 4 * square * a)
    root = jnp.where(da > 0, (da + spread) / (-2 * square), 2 * a / (spread - da))
    cubic = da + db - 2 * (b - a)
    for _ in range(2):
        value = a + root * (da + root * (square - cubic + root * cubic))
        better = root - value / (da + root * (2 * (square - cubic) + 3 * root * cubic))
        root = jnp.where((better > 0) & (better < 1), better, root)
    return root
