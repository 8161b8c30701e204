"""Resolves an event, or the start: what the contacts do, what to log, and what went wrong."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..integrators._step import is_regular
from ..mechanics._jump import apply_reset
from ..mechanics._surfaces import (
    Geometry,
    geometry_at,
)
from ._choice import Negligible, choose_impact, choose_rest, coupled
from ._guards import Least
from ._jump import (
    Impact,
    Jump,
    Rest,
    collide,
    come_to_rest,
    displaced,
)
from ._phase import START, Phase, by_kind, only
from ._record import Task
from ._scales import INSIDE, OFF, TOGETHER, TYPED, Scales, as_force, scales_at
from ._status import first_failure


class Outcome(NamedTuple):
    """A resolved event.

    Attributes:
        phase: The phase after it.
        jump: The choices that were made.
        fired: What to log, in the order of `Layout.sources`.
        fastest: The fastest impact on each gap so far.
        least: The magnitudes that the forces give each contact.
        code: A failure, or zero.
    """

    phase: Phase
    jump: Jump
    fired: Bool[Array, " sources"]
    fastest: Float[Array, " gaps"]
    least: Least
    code: Int[Array, ""]


class _Scene(NamedTuple):
    """The instant of an event, after its reset.

    Attributes:
        phase: The phase then.
        frame: Its geometry.
        scales: Its magnitudes.
        starting: Whether this is the start.
        own: The contact whose guard fired, if one did.
        touching: The gaps that are zero.
        still: The speed below which each gap counts as at rest.
    """

    phase: Phase
    frame: Geometry
    scales: Scales
    starting: Bool[Array, ""]
    own: Bool[Array, " gaps"]
    touching: Bool[Array, " gaps"]
    still: Float[Array, " gaps"]


def resolve(task: Task, before: Phase, guard: Array, residue: Array, fastest: Array) -> Outcome:
    """Resolve the event of `guard`, whose value is still `residue` from zero."""
    model, first = task.model, task.model.layout.constraints
    scene = _survey(task, before, guard)
    phase, frame, scales = scene[:3]

    impact, impulses = choose_impact(model, frame, scales, _proposed_impact(task, scene))
    moved, kicked = collide(model, phase, frame, impact)
    speed = frame.speed[first:]
    strikes = impact.struck & (speed < -scene.still)
    fastest = jnp.maximum(fastest, jnp.where(strikes, -speed, 0))

    after = displaced(frame, moved, kicked)
    blur = _eps(task) ** TOGETHER * (jnp.abs(frame.rows) @ jnp.abs(kicked))[first:]
    stopped = scene.touching & (jnp.abs(after.speed[first:]) <= scene.still + blur)
    slow = Negligible.of(model, scales, impact.struck, fastest)
    bouncing = scene.touching & ~stopped & slow.includes(after.speed[first:]) & jnp.any(strikes)
    proposal = _proposed_rest(task, scene, impact.struck, stopped, bouncing)
    x = phase.x._replace(v=phase.x.v + kicked, closed=proposal.closed & ~proposal.held)
    residues = jnp.where(scene.own & phase.held, residue, 0)
    rest, solved = choose_rest(model, x, after, scales, proposal, slow, residues, task.dt)
    jump = Jump(guard, impact, rest)
    phase = come_to_rest(model, phase, frame, moved, kicked, jump)

    transitions = by_kind(model.layout, only(model.layout, guard))[0]
    was_closed = jnp.where(scene.starting, rest.closed & (task.declared != 0), before.x.closed)
    held_before = jnp.where(scene.starting, (task.declared == 1) & stopped, was_closed)
    fired = [transitions, strikes, rest.closed & ~was_closed, held_before & ~rest.closed]
    code = first_failure(
        _flaw(task, scene, scene.starting | jnp.any(transitions), impulses.basis),
        contact_failure=~impulses.solved | ~solved,
        non_finite=~_all_finite(phase.x.q, phase.x.v, phase.due),
    )
    least = task.dt * scales.acceleration[first:], as_force(frame, scales.acceleration)[first:]
    return Outcome(phase, jump, jnp.concatenate(fired), fastest, Least(*least), code)


def _eps(task: Task) -> float:
    return float(jnp.finfo(task.dt.dtype).eps)


def _survey(task: Task, before: Phase, guard: Array) -> _Scene:
    model, eps = task.model, _eps(task)
    phase = before._replace(x=apply_reset(model, before.x, guard))
    frame = geometry_at(model, phase.x)
    scales = scales_at(model, phase.x, frame, task.dt)
    gap, size, pace = (x[model.layout.constraints :] for x in (frame.value, *scales[:2]))
    starting, own = guard == START, by_kind(model.layout, only(model.layout, guard))[1]
    lenient = phase.held | (starting & (task.declared != 0))
    touching = gap <= jnp.where(lenient, eps**TYPED, eps**TOGETHER) * size
    touching = jnp.where(own & ~phase.held, ~phase.resting | (gap <= 0), touching)
    still = jnp.where(starting & lenient, eps**TYPED, eps**TOGETHER) * pace
    return _Scene(phase, frame, scales, starting, own, touching, still)


def _proposed_impact(task: Task, scene: _Scene) -> Impact:
    """The contacts that may take an impulse.

    A strike that this event's own contact cannot feel is left out. It fires next, and so keeps
    its own time in derivatives.
    """
    frame, resting, first = scene.frame, scene.phase.resting, task.model.layout.constraints
    gap, speed, size = (x[first:] for x in (frame.value, frame.speed, scene.scales.value))
    pressing = scene.touching & (speed <= scene.still)
    involved = coupled(task.model, frame, scene.own & ~resting, pressing)
    sunk = scene.own | (gap < -4 * _eps(task) * size)
    leaving = scene.touching & ~resting & sunk & (speed > 0)
    struck = involved & ~resting & (speed < 0)
    return Impact(struck, leaving, involved | leaving | (scene.touching & resting))


def _proposed_rest(
    task: Task, scene: _Scene, struck: Array, stopped: Array, bouncing: Array
) -> Rest:
    """The contacts that may rest, as `choose_rest` takes them."""
    phase = scene.phase
    rounding = 32 * _eps(task) * (jnp.abs(phase.due) + task.dt)
    in_tail = phase.in_tail & (phase.due - phase.x.t > rounding)
    was_open = jnp.where(scene.starting, task.declared == 0, ~phase.resting & ~struck)
    opening = was_open | (scene.own & phase.held)
    return Rest(stopped & ~in_tail, stopped | bouncing, opening & stopped, bouncing)


def _flaw(task: Task, scene: _Scene, replaced: Array, independent: Array) -> Int[Array, ""]:
    """What is wrong with the state, which the start or a reset may have `replaced`."""
    phase, frame, scales = scene[:3]
    eps, first = _eps(task), task.model.layout.constraints
    inside = frame.value < -(eps**INSIDE) * scales.value
    off = jnp.abs(frame.value) > eps**OFF * scales.value
    off |= scene.starting & (jnp.abs(frame.speed) > eps**OFF * scales.speed)
    dependent = ~independent & jnp.any(frame.rows != 0, axis=1)
    # A singular mass matrix makes the scales infinite, so it is looked at first.
    code = first_failure(
        0,
        non_finite=~_all_finite(phase.x.q, phase.x.t, frame[:4]),
        singular_mass=~is_regular(frame.mass),
    )
    return first_failure(
        code,
        non_finite=~_all_finite(scales),
        inside_obstacle=replaced & jnp.any(inside[first:]),
        inconsistent_state=jnp.any(((replaced & off) | dependent)[:first]),
    )


def _all_finite(*values: object) -> Bool[Array, ""]:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]))
