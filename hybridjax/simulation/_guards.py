"""The functions whose zeros are events: their values, rates and rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..mechanics._dynamics import rate
from ..mechanics._model import Model, reads
from ..mechanics._state import Point
from ..mechanics._surfaces import (
    ActiveSet,
    acceleration,
    release_guards,
    state_scales,
    surface_scales,
)
from ..numerics._rounding import magnitude
from ._phase import Phase


class Reading(NamedTuple):
    """All guards at one point.

    Attributes:
        value: Each falls through zero at its event.
        rate: Its time derivative.
        zero: A value within this of zero is zero.
        still: A rate within this of zero is zero.
    """

    value: Float[Array, " guards"]
    rate: Float[Array, " guards"]
    zero: Float[Array, " guards"]
    still: Float[Array, " guards"]


class Least(NamedTuple):
    """Magnitudes that the forces give each contact, which at rest has none of its own."""

    speed: Float[Array, " gaps"]
    force: Float[Array, " gaps"]


def guard_values(model: Model, phase: Phase) -> Float[Array, " guards"]:
    """The guards whose zeros fix the time of an event, for differentiation."""
    x = phase.x
    if not model.layout.gaps:
        return model.guards(x)
    forces = release_guards(ActiveSet(model, phase.held), x)
    contacts = jnp.where(phase.held, forces, model.gaps(x))
    return jnp.concatenate([model.guards(x), contacts, _until_due(phase)])


def read_guards(
    model: Model, phase: Phase, pace: Float[Array, " n"], least: Least, dt: Array, quick: bool
) -> Reading:
    """Read every guard at `phase`, whose velocities have the magnitudes `pace`.

    If `quick`, there is no branch: a small model's contact forces cost less than avoiding them.
    """
    parts = [_transitions(model, phase, dt)]
    if model.layout.gaps:
        parts += [_contacts(model, phase, pace, least, dt, quick), _tail(phase, dt)]
    return Reading(*map(jnp.concatenate, zip(*parts, strict=True)))


def _reading(value: Array, change: Array, size: Array, speed: Array, dt: Array) -> Reading:
    """A reading, given the magnitudes behind the value and behind the rate."""
    eps = jnp.finfo(value.dtype).eps
    change, speed = (jnp.where(jnp.isfinite(x), x, 0) for x in (change, speed))
    zero = 4 * eps * (size + dt * speed)
    return Reading(value, change, zero, zero * (16 / dt))


def _along_motion(
    function: Callable[[Point], Array], held: ActiveSet, x: Point
) -> tuple[Array, Array]:
    def at(q: Array, v: Array, t: Array) -> Array:
        return function(x._replace(q=q, v=v, t=t))

    return jax.jvp(at, (x.q, x.v, x.t), (x.v, acceleration(held, x)[0], jnp.ones_like(x.t)))


def _transitions(model: Model, phase: Phase, dt: Array) -> Reading:
    x, held = phase.x, ActiveSet(model, phase.held)
    if reads(model.guards, "v"):
        value, change = _along_motion(model.guards, held, x)
    else:
        value, change = model.guards(x), rate(model.guards, x)
    sizes = state_scales(held, x, dt) if model.layout.gaps + model.layout.constraints else x
    return _reading(value, change, magnitude(model.guards, x, sizes), jnp.abs(change), dt)


def _contacts(
    model: Model, phase: Phase, pace: Array, least: Least, dt: Array, quick: bool
) -> Reading:
    """An open contact watches its gap, and a held one its force."""
    x, held, first = phase.x, ActiveSet(model, phase.held), model.layout.constraints
    size, speed = (scale[first:] for scale in surface_scales(model, x, pace))
    gaps = _reading(model.gaps(x), rate(model.gaps, x), size, speed + least.speed, dt)

    def with_forces() -> Reading:
        value, change = _along_motion(lambda y: release_guards(held, y), held, x)
        forces = _reading(value, change, least.force + jnp.abs(value), jnp.abs(change), dt)
        # A contact that rests without being held is redundant, as long as its gap stays zero.
        band = gaps.zero * float(jnp.finfo(dt.dtype).eps) ** -0.2
        redundant = gaps._replace(value=band - jnp.abs(gaps.value), rate=jnp.zeros_like(value))
        return jax.tree.map(
            lambda a, b, c: jnp.where(phase.held, a, jnp.where(phase.resting, b, c)),
            *(forces, redundant, gaps),
        )

    return with_forces() if quick else lax.cond(jnp.any(phase.resting), with_forces, lambda: gaps)


def _until_due(phase: Phase) -> Float[Array, " 1"]:
    first = jnp.arange(phase.due.size) == jnp.argmin(jnp.where(phase.in_tail, phase.due, jnp.inf))
    return jnp.sum(jnp.where(first, phase.due, 0), keepdims=True) - phase.x.t


def _tail(phase: Phase, dt: Array) -> Reading:
    waiting = jnp.any(phase.in_tail, keepdims=True)
    value, change = jnp.where(waiting, _until_due(phase), dt), -waiting.astype(dt.dtype)
    return _reading(value, change, jnp.abs(phase.x.t)[None], -change, dt)
