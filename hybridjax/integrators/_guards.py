"""Guards are the functions whose zeros are events. This is how the event search sees them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..mechanics._dynamics import mass_matrix, rate
from ..mechanics._friction import FrictionMode
from ..mechanics._model import Model, reads, reads_aux
from ..mechanics._space import q_rate
from ..mechanics._state import Point
from ..mechanics._surfaces import ActiveSet, acceleration, force_magnitude, state_scales
from ..numerics._linear import diagonal
from ..numerics._rounding import magnitude

CLEARLY = 4
"""How many tolerances from zero a guard must be, to be on one side beyond doubt."""
_ROUNDINGS = 4
"""A value's tolerance, in *roundings*: eps times the size of the terms it is computed from."""
_COUPLED = 16
"""Constraints and friction pass the rounding of a force on to other coordinates, so amplified."""
_SLOWEST = 16
"""A guard stands still if a whole step would move it by fewer tolerances than this."""


class Guards(NamedTuple):
    """All guards at one point: those of the transitions and switches, then the integrator's own.

    Attributes:
        value: Each falls through zero at its event.
        rate: Its time derivative.
        tolerance: A value within this of zero is zero.
        rate_tolerance: A rate within this of zero is zero.
        is_gap: Whether it is the gap of an open contact.
        may_sink: Whether a step may end with it slightly negative but rising, for a jump to lift
            it. After a release a gap grows as t³, which is as small as the midpoint rule's error.
        is_smooth: Whether its zero can fix the time of an event, in derivatives.
    """

    value: Float[Array, " guards"]
    rate: Float[Array, " guards"]
    tolerance: Float[Array, " guards"]
    rate_tolerance: Float[Array, " guards"]
    is_gap: Bool[Array, " guards"]
    may_sink: Bool[Array, " guards"]
    is_smooth: Bool[Array, " guards"]

    @classmethod
    def of(cls, value: Array, rate: Array, scale: Array, rate_scale: Array, dt: Array) -> "Guards":
        """Given the scales of the rounding errors in the values and in the rates."""
        rate, rate_scale = (jnp.where(jnp.isfinite(x), x, 0) for x in (rate, rate_scale))
        tolerance = _ROUNDINGS * jnp.finfo(value.dtype).eps * (scale + dt * rate_scale)
        every = jnp.ones(value.shape, bool)
        return cls(value, rate, tolerance, tolerance * (_SLOWEST / dt), ~every, ~every, every)

    @classmethod
    def joined(cls, *parts: "Guards") -> "Guards":
        """One after the other."""
        return cls(*map(jnp.concatenate, zip(*parts, strict=True)))

    @property
    def is_positive(self) -> Bool[Array, " guards"]:
        """Those that are clearly above zero."""
        return self.value > CLEARLY * self.tolerance

    @property
    def is_negative(self) -> Bool[Array, " guards"]:
        """Those that are clearly below zero."""
        return self.value < -CLEARLY * self.tolerance


class Probe(NamedTuple):
    """The guards' values and rates after a partial step of length `h`."""

    h: Float[Array, ""]
    value: Float[Array, " guards"]
    rate: Float[Array, " guards"]


def along_motion(
    function: Callable[[Point], Array], active: ActiveSet, x: Point
) -> tuple[Array, Array]:
    """`function(x)` and its time derivative, for the motion on the active surfaces."""

    def at(q: Array, v: Array, t: Array, aux: Array | None) -> Array:
        return function(x._replace(q=q, v=v, t=t, aux=aux))

    aux_rates = None if x.aux is None else active.model.aux_rates(x)
    rates = q_rate(x), acceleration(active, x)[0], jnp.ones_like(x.t), aux_rates
    return jax.jvp(at, (x.q, x.v, x.t, x.aux), rates)


def transition_guards(
    model: Model, x: Point, gaps: Bool[Array, " gaps"], dt: Array, mode: FrictionMode | None = None
) -> Guards:
    """The transitions' guards, for the motion on the constraints and on those independent gaps."""
    active = ActiveSet(model, gaps, mode)
    if reads(model.guards, "v") or reads_aux(model, model.guards):
        value, change = along_motion(model.guards, active, x)
    else:
        value, change = model.guards(x), rate(model.guards, x)
    is_held = model.layout.gaps + model.layout.constraints + active.sticking_rows
    scales = state_scales(active, x, dt) if is_held else x
    size = magnitude(model.guards, x, scales) + switch_noise(model, x, dt)
    return Guards.of(value, change, size, jnp.abs(change), dt)


def switch_noise(
    model: Model, x: Point, dt: Array, mass: Float[Array, "n n"] | None = None
) -> Float[Array, " crossings"] | float:
    """The scale of the rounding that forces leave in the switches on velocities, as in |v| v.

    At rest a velocity is nothing but that rounding, and its sign changes at random. A `mass` from
    nearby saves working one out.
    """
    if model.switches is None or not reads(model.switches.margins, "v"):
        return 0.0
    mass = mass_matrix(model, x) if mass is None else mass
    noise = dt * jnp.max(force_magnitude(model, x) / diagonal(mass))
    slopes = jnp.abs(jax.jacfwd(lambda v: model.switches.margins(x._replace(v=v)))(x.v))
    sizes = _COUPLED * noise * jnp.sum(jnp.where(jnp.isfinite(slopes), slopes, 0), axis=1)
    return jnp.pad(sizes, (len(model.resets), 0))
