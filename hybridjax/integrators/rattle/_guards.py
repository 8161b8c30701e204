"""The guards of `Rattle`, and which gaps have left their surface."""

import jax.numpy as jnp
from jaxtyping import Array

from ...mechanics._dynamics import rate
from ...mechanics._model import Model
from ...mechanics._surfaces import velocity_scale
from .._guards import CLEARLY, Guards
from .._interface import Span
from ..stepping._guards import model_guards, with_slopes
from ._state import RattleState
from ._step import RattleStep

_PATIENCE = 16
"""After so many trials in one step, slips are no longer searched for their zeros."""
_LIFTED = 0.6
"""A resting gap has opened once it exceeds eps to this power (4e-10) of its terms."""
_LOWEST_FALL = 1 / 8
"""A gap is clear above this part of its deceleration times dt²: a fall of half a step."""


def read_guards(
    model: Model, step: RattleStep, acceleration: Array, gap_scale: Array, span: Span
) -> tuple[RattleState, Guards]:
    """The end of a step with its gaps sorted anew, and the guards there.

    Only at a grid point do gaps get clear, and is the log told of those that have closed or opened.
    So each gap ends a step early at most once between two of them.
    """
    end, dt, first = step.end, span.dt, model.layout.constraints
    x, v_scale = end.x._replace(t=span.end), velocity_scale(step.motion.mass, step.motion.v_scale)
    speed = rate(model.gaps, x)
    gaps = Guards.of(model.gaps(x), speed, gap_scale[first:], jnp.abs(speed), dt)

    arrives = (span.h == span.remaining) & (span.h > 0)
    lifted = gaps.value > float(jnp.finfo(dt.dtype).eps) ** _LIFTED * gap_scale[first:]
    resting = end.resting & ~lifted
    high = span.h * (gaps.value + dt * speed) > _LOWEST_FALL * dt**2 * (step.before - speed)
    near = end.near & ~(arrives & lifted & high & ~x.closed)
    end = end._replace(
        x=x, resting=resting, near=near, stopped=jnp.where(arrives, end.sticking, end.stopped)
    )

    # A near gap's guard stays at zero, where the least slope fires it at once.
    zeros, falls = jnp.zeros_like(gaps.value), arrives & (resting != x.closed)
    signal = Guards.of(zeros, -(falls / dt).astype(dt.dtype), zeros, zeros, dt)._replace(
        tolerance=zeros + 1
    )
    gaps = select_each(near, signal, gaps._replace(is_gap=~near))
    slips, watched = step.stops.guards(model, dt)
    guards = Guards.joined(model_guards(model, x, acceleration, v_scale, dt), gaps, slips)
    without_rate = jnp.pad(watched, (model.crossings + len(near), 0))
    guards = with_slopes(guards, without_rate, span, _PATIENCE)
    is_signal = jnp.pad(near, (model.crossings, len(watched)))
    is_smooth = ~is_signal & (jnp.abs(guards.value) <= CLEARLY * guards.tolerance)
    return end, guards._replace(is_smooth=is_smooth)


def select_each(mask: Array, chosen: Guards, otherwise: Guards) -> Guards:
    return Guards(*(jnp.where(mask, a, b) for a, b in zip(chosen, otherwise, strict=True)))
