"""The guards of time-stepping: one for each transition, each gap and each slip."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import rate
from ...mechanics._model import Model, reads
from ...mechanics._sites import Scalar, components
from ...mechanics._state import Point
from ...mechanics._surfaces import surface_scales, velocity_scale
from ...numerics._rounding import magnitude
from .._guards import CLEARLY, Guards, switch_noise
from .._interface import Span
from ._state import MoreauState, StepRecord
from ._step import MidpointStep

BAND = 16
"""A force turns this many tolerances past zero, where an unloaded redundant one never is."""
_PATIENCE = 128
"""After so many trials in one step, forces and slips are no longer searched for their zeros."""
_NARROW = 0.6
"""Over less than eps to this power (4e-10) of a step, a difference quotient is mostly rounding."""


def read_guards(
    model: Model, step: MidpointStep, acceleration: Array, span: Span
) -> tuple[Guards, Bool[Array, " gaps"]]:
    """Every guard at the end of a step, and which gaps are clearly positive there."""
    x, contacts, stops, dt = step.end.x, step.contacts, step.stops, span.dt
    v_scale, first = velocity_scale(step.mass, step.v_scale), model.layout.constraints
    size, speed = (
        s[first:] for s in surface_scales(model, x, v_scale + dt * jnp.abs(acceleration))
    )
    gaps = Guards.of(model.gaps(x), rate(model.gaps, x), size, speed, dt)

    # A closed gap watches for a pull, and a near one for a push.
    margin, touching = contacts.margin, step.end.touching
    margin = jnp.where(x.closed, margin, jnp.where(step.choices.resting, -margin, jnp.abs(margin)))
    value, tolerance, watched = (_where_rough(model, y) for y in stops[1:])
    zeros = jnp.zeros_like(value)
    slips = Guards.of(value, zeros, zeros, zeros, dt)._replace(tolerance=tolerance)
    guards = Guards.joined(
        _transitions(model, x, acceleration, v_scale, dt),
        gaps._replace(
            value=jnp.where(touching, margin + BAND * contacts.tolerance, gaps.value),
            tolerance=jnp.where(touching, contacts.tolerance, gaps.tolerance),
            rate_tolerance=jnp.where(touching, 0, gaps.rate_tolerance),
            is_gap=~touching,
        ),
        slips,
    )
    without_rate = jnp.concatenate([jnp.zeros(model.crossings, bool), touching, watched])
    guards = _with_slopes(guards, without_rate, span)
    # Forces jump in a jam, and a jump across zero says nothing about its own time.
    is_smooth = jnp.abs(guards.value) <= CLEARLY * guards.tolerance
    return guards._replace(is_smooth=is_smooth), gaps.is_positive


def guard_values(model: Model, end: MoreauState, record: StepRecord) -> Float[Array, " guards"]:
    """The guards at the end of a step, up to constants, for differentiation."""
    x, margin = end.x, record.margin
    gaps = jnp.where(x.closed, margin, jnp.where(end.near, -margin, model.gaps(x)))
    return jnp.concatenate([model.guards(x), gaps, _where_rough(model, record.slip)])


def rough_sites(model: Model) -> np.ndarray:
    """The sites with friction."""
    return np.flatnonzero(components(model))


def _where_rough(model: Model, values: Array) -> Array:
    """By slices, as a gather would transpose to a scatter."""
    return jnp.concatenate([values[:0], *(values[i : i + 1] for i in rough_sites(model))])


def _with_slopes(guards: Guards, without_rate: Array, span: Span) -> Guards:
    """Forces and slips have no rate of their own, and get the slope from the last safe length."""
    assert span.safe is not None
    safe, eps = span.safe, float(jnp.finfo(span.dt.dtype).eps)
    width, tired = span.h - safe.h, span.trials > _PATIENCE
    wide = width > eps**_NARROW * span.dt
    slope = jnp.where(wide, (guards.value - safe.value) * (1 / width), safe.rate)
    # Where all forces vanish together, only their rate is left to measure them by.
    steady = 16 * eps * span.dt * jnp.minimum(jnp.abs(slope), jnp.abs(safe.rate))
    tolerance = guards.tolerance + jnp.where(without_rate, steady, 0)
    # In Painlevé's paradox these guards can flicker between two solutions. The step needs neither.
    positive = jnp.abs(guards.value) + BAND * tolerance
    return guards._replace(
        value=jnp.where(without_rate & tired, positive, guards.value),
        rate=jnp.where(without_rate, jnp.where(tired, 0, slope), guards.rate),
        tolerance=tolerance,
    )


def _transitions(
    model: Model, x: Point, acceleration: Float[Array, " n"], v_scale: Array, dt: Scalar
) -> Guards:
    change, size = rate(model.guards, x), magnitude(model.guards, x)
    if reads(model.guards, "v"):
        gradient = jax.jacfwd(lambda v: model.guards(x._replace(v=v)))(x.v)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        # A guard on a velocity that friction brings to rest must fire together with the slip's.
        change, size = change + gradient @ acceleration, size + 16 * jnp.abs(gradient) @ v_scale
        size += switch_noise(model, x, dt)
    return Guards.of(model.guards(x), change, size, jnp.abs(change), dt)
