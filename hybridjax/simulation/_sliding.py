"""Notices a motion that would slide along a switch or between two modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..integrators._guards import CLEARLY, transition_guards
from ..mechanics._jump import apply_reset
from ..mechanics._model import Model, reads
from ..mechanics._state import FREE, Point
from ..mechanics._surfaces import ActiveSet, acceleration

_BRIEF = 2.0**-10
"""Switches that keep firing within this part of a step are chattering."""
_MOST_IN_A_BURST = 32
"""So many may fire in that time without chattering, besides twice each guard of a switch."""
MOST_CROSSINGS = 2**22
"""A run with more has a chatter that dies away too slowly to be seen otherwise."""


class Chatter(NamedTuple):
    """How often switches have fired.

    Attributes:
        total: In the whole run.
        burst: Since the time `since`, but for repeats of one guard, which go onwards in a table.
        since: When that burst began.
        guard: The latest guard.
    """

    total: Int[Array, ""]
    burst: Int[Array, ""]
    since: Float[Array, ""]
    guard: Int[Array, ""]

    @classmethod
    def begin(cls, t: Float[Array, ""]) -> "Chatter":
        """None yet."""
        return cls(jnp.int32(0), jnp.int32(0), t, jnp.int32(-1))

    def after(self, guard: Array, is_switch: Array, logs: Array, t: Array, dt: Array) -> "Chatter":
        """With one more jump. One that `logs` an event is bounded by the log, and ends a burst."""
        ends = logs | (t - self.since > _BRIEF * dt)
        burst, since = jnp.where(ends, 0, self.burst), jnp.where(ends, t, self.since)
        return Chatter(
            self.total + is_switch, burst + (is_switch & (guard != self.guard)), since, guard
        )

    def is_sliding(self, model: Model) -> Bool[Array, ""]:
        """Whether both sides of a switch push the motion back onto it."""
        return self.burst > _MOST_IN_A_BURST + 2 * (model.crossings - len(model.resets))


def released(model: Model, x: Point, guard: Array, sliding: Array) -> Point:
    """`x` with the switch of that guard no longer located, if the motion is `sliding` along it."""
    numbers = jnp.arange(len(model.resets), model.crossings, dtype=jnp.int32).reshape(2, -1)
    return x._replace(pieces=jnp.where(sliding & jnp.any(numbers == guard, axis=0), FREE, x.pieces))


def slides_between_modes(model: Model, before: Point, x: Point, dt: Array) -> Bool[Array, ""]:
    """Whether a transition has led to a point `x` from which another would lead straight back.

    That guard is at zero and falling, so it never fires; but it rose in the mode before, and
    its reset would make it rise again. Only a guard on velocities can be turned by forces.
    """
    if not model.resets or model.layout.frictional or not reads(model.guards, "v"):
        return jnp.array(False)
    guards, count = transition_guards(model, x, x.closed, dt), len(model.resets)
    at_zero = jnp.abs(guards.value) <= 4 * CLEARLY * guards.tolerance
    passes = (at_zero & (guards.rate < -guards.rate_tolerance))[:count] & model.allowed(x)
    which = jnp.argmax(passes).astype(jnp.int32)
    back = apply_reset(model, x, which)
    active = ActiveSet(model, x.closed)

    def rises_in_the_mode_of(y: Point) -> Bool[Array, " transitions"]:
        change = acceleration(active, y)[0] - acceleration(active, x)[0]
        turn = jax.jvp(lambda v: model.guards(x._replace(v=v)), (x.v,), (change,))[1]
        return (guards.rate + turn > guards.rate_tolerance)[:count]

    rises = rises_in_the_mode_of(before) & rises_in_the_mode_of(back) & (jnp.arange(count) == which)
    unmoved = [
        jnp.allclose(a, b, atol=0)
        for y in (before, back)
        for a, b in zip(x[:2], y[:2], strict=True)
    ]
    return jnp.any(passes & rises) & jnp.all(jnp.stack(unmoved))
