"""What happens at an event or at the start: a reset, an impact, contacts that close or open."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...mechanics._jump import apply_reset, coupled, meets_kink, onto_surfaces
from ...mechanics._model import Model
from ...mechanics._scales import AS_TYPED, SIMULTANEOUS, scales_at
from ...mechanics._sites import Scalar, is_spatial, site_dynamics, site_speeds
from ...mechanics._state import Point
from ...mechanics._surfaces import geometry_at
from ...numerics._cones import length
from .._failures import all_finite, check_point, first_failure
from .._interface import START, Jump, Trigger
from ..stepping._forces import Forces, Support, forces_at
from ..stepping._grip import held_after_jump
from ..stepping._guards import BAND
from ..stepping._impact import collide, has_bad_restitution
from ..stepping._state import Trend
from ._state import Choices, MoreauState, no_choices

_LOWEST_BOUNCE = 2.0**-9
"""A bounce ends in contact if the forces at hand could undo it in this part of a step."""
_SLOWEST_BOUNCE = 0.4
"""So does one slower than eps to this power (5e-7) of the speeds at hand."""
_MOST_RATTLES = 32
"""Impacts that shake a closed gap turn plastic once they outnumber the steps by so many. With
friction, a body could otherwise rock from edge to edge for ever."""


def resolve(model: Model, before: MoreauState, solver: Trend, trigger: Trigger) -> Jump:
    """Resolve the event of a transition's or a gap's guard, or the start."""
    (guard, _, declared, dt), first = trigger, model.layout.constraints
    eps, starting = float(jnp.finfo(dt.dtype).eps), guard == START
    own = jnp.arange(model.layout.gaps, dtype=jnp.int32) == guard - model.crossings
    replaced = guard < model.crossings
    x = apply_reset(model, before.x, guard)
    geometry = geometry_at(model, x)
    scales = scales_at(model, x, geometry, dt)
    code = check_point(model, x, geometry, scales, starting, replaced)
    gap, speed, size = (y[first:] for y in (geometry.value, geometry.speed, scales.value))

    lenient = before.touching | (starting & (declared != 0))
    touching = gap <= jnp.where(lenient, eps**AS_TYPED, eps**SIMULTANEOUS) * size
    touching |= own | (before.touching & ~replaced)
    as_typed, still = (scales.negligible_speed(share)[first:] for share in (eps**AS_TYPED, 0))
    still = jnp.where(starting & lenient, as_typed, still)
    # A strike that this event's own contact cannot feel keeps its own time: it fires next.
    kinked = meets_kink(model, guard, before.touching & touching, speed, still)
    involved = coupled(
        model, geometry, kinked | (own & ~before.touching), touching & (speed <= still)
    )
    struck = involved & (kinked | ~before.x.closed) & (speed < -still)
    shakes = jnp.any(struck) & jnp.any(involved & before.x.closed)
    rattles = before.rattles + shakes
    involved |= touching & before.x.closed & (speed <= still)
    collides = jnp.any(involved & (speed < -still))
    rebounds = struck & ~(shakes & (rattles > _MOST_RATTLES))
    choices = no_choices(model, before)._replace(involved=involved & collides, struck=rebounds)
    code = first_failure(code, invalid_input=has_bad_restitution(model, x, struck))
    x, impact = collide(model, x, dt, choices.involved, rebounds, None)

    lowest = jnp.maximum(_LOWEST_BOUNCE * dt * scales.acceleration, scales.lowest_bounce)
    lowest = jnp.maximum(lowest, scales.negligible_speed(eps**_SLOWEST_BOUNCE))
    slow = jnp.where(involved & collides, lowest[first:], still)
    leaving = site_speeds(model, x)[first:][: len(gap), 0]
    resting = touching & (leaving <= slow) & (involved | (leaving >= -still))
    resting |= own & before.near
    opening = jnp.where(starting, declared == 0, ~before.x.closed & ~involved)
    stopped = jnp.where(
        replaced | collides, impact.modes.stuck | _has_no_slip(model, x, dt), before.still
    )
    choices = choices._replace(
        impulses=impact, support=Support(resting, resting & ~opening, stopped)
    )
    end, contacts = _come_to_rest(model, x, dt, choices, before.forces, before)
    closed = resting & (
        contacts.margin > jnp.where(opening, 1, -1) * (BAND / 2) * contacts.tolerance
    )
    closed = jnp.where(own & before.touching, before.near, closed)
    near = (resting | (before.near & ~replaced & ~collides)) & ~closed
    held = held_after_jump(model, end.x, dt, choices.support)
    end = end._replace(x=end.x._replace(closed=closed), near=near, held=held, rattles=rattles)

    was_closed = jnp.where(starting, closed & (declared != 0), before.x.closed)
    released = jnp.where(starting, (declared == 1) & resting, was_closed) & ~closed
    code = first_failure(
        code,
        non_finite=~all_finite(end.x.q, end.x.v, end.slip, contacts.acceleration),
        contact_failure=~impact.solved | ~contacts.solved,
    )
    solver = Trend(contacts.acceleration, solver.stability.after_jump(model, end.x, starting))
    events = jnp.concatenate([struck, closed & ~was_closed, released])
    return Jump(end, choices._replace(forces=contacts.solutions), solver, events, code)


def apply_jump(
    model: Model, before: MoreauState, guard: Int[Array, ""], dt: Scalar, known: Choices
) -> tuple[MoreauState, Choices]:
    """The smooth map of a jump whose choices are known. Only the reals of its result count."""
    x = apply_reset(model, before.x, guard)
    x, impact = collide(model, x, dt, known.involved, known.struck, known.impulses)
    end, contacts = _come_to_rest(model, x, dt, known, known.forces, before)
    return end, known._replace(impulses=impact, forces=contacts.solutions)


def _come_to_rest(
    model: Model, x: Point, dt: Scalar, choices: Choices, guess: Any, before: MoreauState
) -> tuple[MoreauState, Forces]:
    if model.layout.constraints or model.layout.gaps:
        x = onto_surfaces(model, x, choices.support.resting)
    contacts = forces_at(model, x, dt, choices.support, guess)
    slip = site_speeds(model, x)[:, 1:]
    return MoreauState(
        x,
        choices.support.resting,
        contacts.forces,
        slip,
        choices.support.still | contacts.jamming,
        contacts.sticking,
        before.held,
        before.stopped,
        before.rattles,
    ), contacts


def _has_no_slip(model: Model, x: Point, dt: Scalar) -> Bool[Array, " sites"]:
    """A step leaves a sticking spatial contact with the slip that `dt / 2` of its bias gives."""
    geometry, eps = site_dynamics(model, x), float(jnp.finfo(dt.dtype).eps)
    sizes = jnp.abs(geometry.rows) @ (jnp.abs(x.v) + dt * jnp.abs(geometry.acceleration))
    allowed = eps**AS_TYPED * sizes + jnp.where(is_spatial(model), dt * jnp.abs(geometry.bias), 0)
    return length(geometry.speeds[:, 1:]) <= length(allowed[:, 1:])
