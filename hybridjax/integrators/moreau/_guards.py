"""The guards of time-stepping: one for each transition, each gap and each slip."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import rate
from ...mechanics._model import Model
from ...mechanics._sites import on_gaps
from ...mechanics._surfaces import surface_scales, velocity_scale
from .._guards import Guards
from .._interface import Span
from ..stepping._guards import BAND, is_at_zero, model_guards, where_rough, with_slopes
from ._state import MoreauState, StepRecord
from ._step import MidpointStep

_PATIENCE = 128
"""After so many trials in one step, forces and slips are no longer searched for their zeros, nor
gaps for dips."""


def read_guards(
    model: Model, step: MidpointStep, acceleration: Array, span: Span
) -> tuple[Guards, Bool[Array, " gaps"]]:
    """Every guard at the end of a step, and which gaps are clearly positive there."""
    x, contacts, stops, dt = step.end.x, step.contacts, step.stops, span.dt
    v_scale, first = velocity_scale(step.motion.mass, step.motion.v_scale), model.layout.constraints
    size, speed = (
        s[first:] for s in surface_scales(model, x, v_scale + dt * jnp.abs(acceleration))
    )
    gaps = Guards.of(model.gaps(x), rate(model.gaps, x), size, speed, dt)

    # Where a site sticks through a nearly singular row, a gap may hover whatever the step's length,
    # although it has a speed. That would look like a dip below zero for ever.
    assert span.safe is not None
    tired = span.trials > _PATIENCE
    gaps = gaps._replace(rate=jnp.where(tired & gaps.is_positive, 0, gaps.rate))

    # A closed gap watches for a pull, and a near one for a push.
    margin, touching = contacts.margin, step.end.touching
    margin = jnp.where(
        x.closed, margin, jnp.where(step.choices.support.resting, -margin, jnp.abs(margin))
    )
    slips, watched = stops.guards(model, dt)
    guards = Guards.joined(
        model_guards(model, x, acceleration, step.motion.mass, v_scale, dt),
        gaps._replace(
            value=jnp.where(touching, margin + BAND * contacts.tolerance, gaps.value),
            tolerance=jnp.where(touching, contacts.tolerance, gaps.tolerance),
            rate_tolerance=jnp.where(touching, 0, gaps.rate_tolerance),
            is_gap=~touching,
        ),
        slips,
    )
    without_rate = jnp.concatenate([jnp.zeros(model.crossings, bool), touching, watched])
    # Forces jump where a slip ends. A gap that this opens or closes does so at the time of that
    # stop, whose own guard has a derivative.
    pushed = on_gaps(model, step.choices.impulses.modes.pressed)
    waits = jnp.pad(step.slip_ends & (pushed | ~x.closed), (model.crossings, len(watched)))
    guards = with_slopes(guards, without_rate, span.safe, span, waits | tired)
    guards = stops.with_own_rates(model, guards)
    return guards._replace(is_smooth=is_at_zero(guards, dt)), gaps.is_positive


def guard_values(model: Model, end: MoreauState, record: StepRecord) -> Float[Array, " guards"]:
    """The guards at the end of a step, up to constants, for differentiation."""
    x, margin = end.x, record.margin
    gaps = jnp.where(x.closed, margin, jnp.where(end.near, -margin, model.gaps(x)))
    return jnp.concatenate([model.guards(x), gaps, where_rough(model, record.slip)])
