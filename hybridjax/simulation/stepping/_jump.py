"""What happens at an event or at the start: a reset, an impact, contacts that close or open."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...integrators._moreau import (
    Scalar,
    impact_cones,
    is_spatial,
    site_dynamics,
    site_speeds,
)
from ...integrators._step import is_regular
from ...mechanics._jump import apply_reset, onto_surfaces
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import geometry_at
from ...numerics._cone_solver import Solution, solve_cones
from ...numerics._cones import length
from .._choice import coupled
from .._record import Task
from .._scales import INSIDE, OFF, TOGETHER, TYPED, scales_at
from .._status import first_failure
from ._forces import Forces, forces_at
from ._guards import BAND
from ._moment import START, Choices, Moment, no_choices

_LOWEST_BOUNCE = 2.0**-9
"""A bounce ends in contact if the forces at hand could undo it in this part of a step."""


class Outcome(NamedTuple):
    """A resolved event.

    Attributes:
        end: The moment after it.
        acceleration: The acceleration there.
        choices: What was decided.
        fired: What to log, in the order of `Layout.sources`.
        code: A failure, or zero.
    """

    end: Moment
    acceleration: Float[Array, " n"]
    choices: Choices
    fired: Bool[Array, " sources"]
    code: Int[Array, ""]


def resolve(task: Task, before: Moment, guard: Int[Array, ""]) -> Outcome:
    """Resolve the event of `guard`, which is a transition's, a gap's, or `START`."""
    model, dt, first = task.model, task.dt, task.model.layout.constraints
    eps, starting = float(jnp.finfo(dt.dtype).eps), guard == START
    fired = jnp.arange(len(model.resets) + model.layout.gaps, dtype=jnp.int32) == guard
    transitions, own = jnp.split(fired, [len(model.resets)])
    replaced = starting | jnp.any(transitions)
    x = apply_reset(model, before.x, guard)
    frame = geometry_at(model, x)
    scales = scales_at(model, x, frame, dt)
    gap, speed, size, pace, pull = (y[first:] for y in (frame.value, frame.speed, *scales))

    lenient = before.touching | (starting & (task.declared != 0))
    touching = gap <= jnp.where(lenient, eps**TYPED, eps**TOGETHER) * size
    touching |= own | (before.touching & ~replaced)
    still = jnp.where(starting & lenient, eps**TYPED, eps**TOGETHER) * pace
    # A strike that this event's own contact cannot feel keeps its own time: it fires next.
    involved = coupled(model, frame, own & ~before.touching, touching & (speed <= still))
    struck = involved & ~before.x.closed & (speed < -still)
    involved |= touching & before.x.closed & (speed <= still)
    kicked = jnp.any(involved & (speed < -still))
    choices = no_choices(model, before)._replace(involved=involved & kicked, struck=struck)
    x, impact = _collide(model, x, dt, choices, kicked, None)

    lowest = jnp.maximum(_LOWEST_BOUNCE * dt * pull, jnp.sqrt(64 * eps * pull * size))
    slow = jnp.where(involved & kicked, jnp.maximum(lowest, eps**0.4 * pace), still)
    leaving = site_speeds(model, x)[first:][: len(gap), 0]
    resting = touching & (leaving <= slow) & (involved | (leaving >= -still))
    resting |= own & before.near
    opening = jnp.where(starting, task.declared == 0, ~before.x.closed & ~involved)
    stopped = jnp.where(
        replaced | kicked, impact.modes.stuck | _has_no_slip(model, x, dt), before.still
    )
    choices = choices._replace(
        impulses=impact, resting=resting, shut=resting & ~opening, still=stopped
    )
    end, contacts = _come_to_rest(model, x, dt, choices, before.forces)
    closed = resting & (contacts.margin > jnp.where(opening, 1, -1) * (BAND / 2) * contacts.zero)
    closed = jnp.where(own & before.touching, before.near, closed)
    near = (resting | (before.near & ~replaced & ~kicked)) & ~closed
    end = end._replace(x=end.x._replace(closed=closed), near=near)

    was_closed = jnp.where(starting, closed & (task.declared != 0), before.x.closed)
    released = jnp.where(starting, (task.declared == 1) & resting, was_closed) & ~closed
    off = jnp.abs(frame.value) > eps**OFF * scales.value
    off |= starting & (jnp.abs(frame.speed) > eps**OFF * scales.speed)
    code = first_failure(
        0,
        non_finite=~_all_finite(before.x.q, x.t, frame[:4]),
        singular_mass=~is_regular(frame.mass),
        inside_obstacle=replaced & jnp.any(gap < -(eps**INSIDE) * size),
        inconsistent_state=replaced & jnp.any(off[:first]),
    )
    code = first_failure(
        code,
        non_finite=~_all_finite(end.x.q, end.x.v, end.slip, contacts.acceleration),
        contact_failure=~impact.solved | ~contacts.solved,
    )
    fired = jnp.concatenate([transitions, struck, closed & ~was_closed, released])
    return Outcome(
        end, contacts.acceleration, choices._replace(forces=contacts.solutions), fired, code
    )


def repeat_jump(
    model: Model, before: Moment, guard: Int[Array, ""], dt: Scalar, known: Choices
) -> tuple[Moment, Choices]:
    """The smooth map of a jump whose choices are known. Only the reals of its result count."""
    x = apply_reset(model, before.x, guard)
    x, impact = _collide(model, x, dt, known, jnp.any(known.involved), known.impulses)
    end, contacts = _come_to_rest(model, x, dt, known, None)
    return end, known._replace(impulses=impact, forces=contacts.solutions)


def _collide(
    model: Model, x: Point, dt: Scalar, choices: Choices, kicked: Array, known: Solution | None
) -> tuple[Point, Solution]:
    nothing = Solution.nothing(choices.impulses.impulses)
    if not model.layout.gaps:
        return x, nothing

    def impact() -> tuple[Array, Solution]:
        cones = impact_cones(model, x, choices.involved, choices.struck, dt)
        solution = solve_cones(cones, nothing.impulses if known is None else known)
        return x.v + cones.change(solution.impulses), solution

    v, solution = lax.cond(kicked, impact, lambda: (x.v, nothing))
    return x._replace(v=v), solution


def _come_to_rest(
    model: Model, x: Point, dt: Scalar, choices: Choices, guess: Array | None
) -> tuple[Moment, Forces]:
    if model.layout.constraints or model.layout.gaps:
        x = onto_surfaces(model, x, choices.resting)
    contacts = forces_at(model, x, dt, choices, guess)
    slip = site_speeds(model, x)[:, 1:]
    return Moment(
        x,
        choices.resting,
        contacts.forces,
        slip,
        choices.still | contacts.jamming,
        contacts.sticking,
    ), contacts


def _has_no_slip(model: Model, x: Point, dt: Scalar) -> Bool[Array, " sites"]:
    """A step leaves a sticking spatial contact with the slip that `dt / 2` of its bend gives."""
    geometry, eps = site_dynamics(model, x), float(jnp.finfo(dt.dtype).eps)
    sizes = jnp.abs(geometry.rows) @ (jnp.abs(x.v) + dt * jnp.abs(geometry.acceleration))
    allowed = eps**TYPED * sizes + jnp.where(is_spatial(model), dt * jnp.abs(geometry.bend), 0)
    return length(geometry.speeds[:, 1:]) <= length(allowed[:, 1:])


def _all_finite(*values: object) -> Bool[Array, ""]:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]))
