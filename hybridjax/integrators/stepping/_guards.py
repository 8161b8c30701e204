"""The guards that the time-stepping methods share: those of the model, and one for each slip."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import rate
from ...mechanics._model import Model, reads, reads_aux
from ...mechanics._sites import Scalar, components
from ...mechanics._state import Point
from ...numerics._cones import Law, Modes, Sites, direction, length
from ...numerics._rounding import magnitude
from .._guards import CLEARLY, Guards, Probe, switch_noise
from .._interface import Span
from ._state import SHORT

BAND = 16
"""A force turns this many tolerances past zero, where an unloaded redundant one never is."""
_NARROW = 0.6
"""Over less than eps to this power (4e-10) of a step, a difference quotient is mostly rounding."""
_GAP_SLACK = 0.25
"""A gap may end a search at eps to minus this power (8000) times its tolerance."""
_FOUND = 2 * CLEARLY
"""A search leaves a slip within so many tolerances of zero, as `with_slopes` may double them."""
_STRAIGHT = 0.6
"""A spatial slip that turns by less than that angle in a step passes through zero."""


class Stops(NamedTuple):
    """The guards that fall through zero when a slip does.

    Attributes:
        slip: What going on sliding would leave of each slip, in the direction that it began with.
        value: That where it is `watched`, and elsewhere something positive.
        tolerance: A value within this of zero is zero.
        watched: The sites that slide on a straight line, as every planar one does. A curved path
            misses zero unless it ends there, and then the whole step has the right derivative.
        pace: How fast each slip has fallen, on average over the step. Zero for other guards.
    """

    slip: Float[Array, " sites"]
    value: Float[Array, " sites"]
    tolerance: Float[Array, " sites"]
    watched: Bool[Array, " sites"]
    pace: Float[Array, " sites"]

    @classmethod
    def of(
        cls,
        law: Law,
        speeds: tuple[Sites, Sites],
        impulses: Sites,
        zero: Array,
        sliding: Array,
        h: Scalar,
    ) -> "Stops":
        """Of the `sliding` sites, from the speeds before and after a step and its last impulses."""
        before, after = speeds
        slip, trial = before[:, 1:], law.trial(impulses, after)
        heading, inertia = direction(slip), law.inertia[:, -1]
        radius = law.coefficient * jnp.where(trial[:, 0] > 0, trial[:, 0], 0)
        resisted = jnp.sum(heading * trial[:, 1:], axis=1) + radius
        watched = sliding & (length(slip) > BAND * zero) & (law.coefficient > 0)
        if slip.shape[1] == 2:
            across = heading[:, 0] * trial[:, 2] - heading[:, 1] * trial[:, 1]
            straight = float(jnp.finfo(zero.dtype).eps) ** _STRAIGHT * length(trial[:, 1:])
            watched &= jnp.abs(across) <= straight + inertia * zero
        left = -resisted / inertia
        value = jnp.where(watched, left, length(after[:, 1:]) + BAND * zero)
        pace = jnp.where(watched, jnp.abs(length(slip) - left) * (1 / h), 0)
        return cls(left, value, zero, watched, pace)

    def ending_within(self, least: Array, span: Span) -> "Stops":
        """A slip that a whole step leaves too small to be watched again stops at its end."""
        least += 2 * float(jnp.finfo(least.dtype).eps) ** SHORT * span.dt * self.pace
        ends = self.watched & (self.value > 0) & (self.value <= least) & (span.h == span.remaining)
        return self._replace(value=jnp.where(ends, 0, self.value))

    def rounding(self, dt: Scalar) -> Float[Array, " sites"]:
        """The tolerance with that of the step's length, which early in a step is the larger."""
        return self.tolerance + 16 * jnp.finfo(dt.dtype).eps * dt * self.pace

    def arriving(self, dt: Scalar) -> Bool[Array, " sites"]:
        """The sites that slide up to the step's end, or stop just there."""
        return self.watched & (self.value > -_FOUND * self.rounding(dt))

    def stopping(self, dt: Scalar) -> Bool[Array, " sites"]:
        """The sites that stop at the step's end, or before."""
        return self.watched & (self.value <= _FOUND * self.rounding(dt))

    def guards(self, model: Model, dt: Scalar) -> tuple[Guards, Bool[Array, " rough"]]:
        """Those of the sites with friction, without their rates; and which are watched."""
        value, tolerance, watched = (
            where_rough(model, y) for y in (self.value, self.rounding(dt), self.watched)
        )
        zeros = jnp.zeros_like(value)
        return Guards.of(value, zeros, zeros, zeros, dt)._replace(tolerance=tolerance), watched

    def with_own_rates(self, model: Model, guards: Guards) -> Guards:
        """The `guards`, which end with its own, with the pace as the rate of a slip at its zero.

        A slope from another trial is of no use there: that may have jammed, or lie too close.
        """
        pace = where_rough(model, self.pace)
        pace = jnp.pad(pace, (len(guards.value) - len(pace), 0))
        is_found = (pace > 0) & ~guards.is_positive & ~guards.is_negative
        return guards._replace(rate=jnp.where(is_found, -pace, guards.rate))


def may_rub(law: Law, modes: Modes) -> Bool[Array, " sites"]:
    """The sites whose slips are watched: those that are pressed, and all with a given load.

    If a slip were watched only once its load sets in, its guard could begin below zero, and end
    the step at a time that no zero fixes.
    """
    return modes.pressed | law.loaded


def rough_sites(model: Model) -> np.ndarray:
    """The sites with friction."""
    return np.flatnonzero(components(model))


def where_rough(model: Model, values: Array) -> Array:
    """By slices, as a gather would transpose to a scatter."""
    return jnp.concatenate([values[:0], *(values[i : i + 1] for i in rough_sites(model))])


def with_slopes(
    guards: Guards, without_rate: Array, other: Probe, span: Span, tired: Bool[Array, "*guards"]
) -> Guards:
    """Forces and slips have no rate of their own, and get the slope from an `other` length.

    The zeros of those that the search is `tired` of are no longer searched for.
    """
    width, eps = span.h - other.h, float(jnp.finfo(span.dt.dtype).eps)
    wide = jnp.abs(width) > eps**_NARROW * span.dt
    # A length that came close to a zero was given no slope, below, and has none to hand on.
    was_close = (other.rate == 0) & (other.value < 2 * BAND * guards.tolerance)
    wide |= was_close & (width > 0) & (guards.value < other.value) & ~guards.is_positive
    slope = jnp.where(wide, (guards.value - other.value) * (1 / width), other.rate)
    # Where all forces vanish together, only their rate is left to measure them by.
    steady = 16 * eps * span.dt * jnp.minimum(jnp.abs(slope), jnp.abs(other.rate))
    tolerance = guards.tolerance + jnp.where(without_rate, steady, 0)
    # A redundant site may stay at its limit. A slope there would look like a dip below zero.
    slope = jnp.where(guards.is_positive & (guards.value < 2 * BAND * tolerance), 0, slope)
    # In Painlevé's paradox these guards can flicker between two solutions. The step needs neither.
    positive = jnp.abs(guards.value) + BAND * tolerance
    return guards._replace(
        value=jnp.where(without_rate & tired, positive, guards.value),
        rate=jnp.where(without_rate, jnp.where(tired, 0, slope), guards.rate),
        tolerance=tolerance,
    )


def is_at_zero(guards: Guards, dt: Scalar) -> Bool[Array, " guards"]:
    """Forces jump in a jam, and a jump across zero says nothing about its own time.

    A gap does not jump so little. It may only have more rounding than its own terms show. And no
    guard can come closer than it moves in the rounding of the step's length.
    """
    eps = float(jnp.finfo(dt.dtype).eps)
    slack = jnp.where(guards.is_gap, eps**-_GAP_SLACK, CLEARLY) * guards.tolerance
    return jnp.abs(guards.value) <= slack + 16 * eps * dt * jnp.abs(guards.rate)


def model_guards(
    model: Model, x: Point, acceleration: Array, mass: Array, v_scale: Array, dt: Scalar
) -> Guards:
    """The guards of the transitions and switches."""
    change, size = rate(model.guards, x), magnitude(model.guards, x)
    if reads_aux(model, model.guards):
        moving = (x.aux,), (model.aux_rates(x),)
        change += jax.jvp(lambda aux: model.guards(x._replace(aux=aux)), *moving)[1]
    if reads(model.guards, "v"):
        gradient = jax.jacfwd(lambda v: model.guards(x._replace(v=v)))(x.v)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        # A guard on a velocity that friction brings to rest must fire together with the slip's.
        change, size = change + gradient @ acceleration, size + 16 * jnp.abs(gradient) @ v_scale
        size += switch_noise(model, x, dt, mass)
    return Guards.of(model.guards(x), change, size, jnp.abs(change), dt)
