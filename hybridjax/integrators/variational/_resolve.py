"""Resolves an event, or the start: which contacts strike, which come to rest, and what to log."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import momentum
from ...mechanics._jump import apply_reset, coupled, meets_kink
from ...mechanics._model import Model, reads
from ...mechanics._scales import AS_TYPED, SIMULTANEOUS, Scales, as_force, scales_at
from ...mechanics._sites import on_gaps
from ...mechanics._surfaces import Geometry, geometry_at, may_be_redundant
from .._failures import all_finite, check_point, first_failure
from .._interface import START, Jump, Trigger
from ._choice import Negligible, choose_impact, choose_rest, with_collision
from ._cusps import after_arrival, has_cusps
from ._jump import Impact, JumpChoices, Rest, come_to_rest, displaced, strike, with_friction
from ._rounding import compliance, in_coordinates, through_constraints, through_contacts
from ._slip_choice import choose_friction
from ._slip_events import propose_slips, slip_events, watch_after
from ._state import SolverState, VariationalState

_MOST_JUMPS = 256
"""With so many jumps at one instant, besides a few for each guard, the contacts have no mode to go
on in."""


class _Situation(NamedTuple):
    """The instant of an event, after its reset.

    Attributes:
        state: The state then.
        geometry: That of its surfaces.
        scales: Those of its rounding errors.
        inherited: The rounding that the constraints pass on to each gap, over eps.
        starting: Whether this is the start.
        own: The contact whose guard fired, if one did.
        touching: The gaps that are zero.
        still: The speed below which each gap counts as at rest.
    """

    state: VariationalState
    geometry: Geometry
    scales: Scales
    inherited: Float[Array, " gaps"]
    starting: Bool[Array, ""]
    own: Bool[Array, " gaps"]
    touching: Bool[Array, " gaps"]
    still: Float[Array, " gaps"]


def resolve(model: Model, before: VariationalState, solver: SolverState, trigger: Trigger) -> Jump:
    """Choose the contacts of the impact, apply it, and then choose those that stay at rest."""
    first, dt = model.layout.constraints, trigger.dt
    now = _situation(model, before, trigger)
    state, geometry, scales = now[:3]

    proposed = _proposed_impact(model, now)
    impact, impulses = choose_impact(model, state.x, geometry, scales, proposed)
    dq, dv = strike(model, state, geometry, impact)
    if state.friction is not None and geometry.value.size:
        involved = proposed.basis & ~proposed.leaving
        impact = with_collision(model, state.x, geometry, scales, involved, impact, dt)
        dv, _ = with_friction(model, state.x, dv, impact, dt)
    speed = geometry.speed[first:]
    strikes = impact.struck & (speed < -now.still)
    fastest = jnp.maximum(solver.fastest, jnp.where(strikes, -speed, 0))

    after = displaced(geometry, dq, dv)
    rounding = _eps(dt) ** SIMULTANEOUS * (jnp.abs(geometry.rows) @ jnp.abs(dv))[first:]
    stopped = now.touching & (jnp.abs(after.speed[first:]) <= now.still + rounding)
    restitution = impact.restitution(model, state.x)
    if impact.collision is not None:
        stopped |= on_gaps(model, impact.collision.modes.pressed) & (restitution == 0)
        impulses = impulses._replace(solved=impulses.solved & impact.collision.solved)
    slow = Negligible.of(model, scales, impact.struck, restitution, fastest)
    bouncing = now.touching & ~stopped & slow.includes(after.speed[first:]) & jnp.any(strikes)
    proposal = _proposed_rest(model, trigger, now, impact.struck, stopped, bouncing)
    x = state.x._replace(v=state.x.v + dv, closed=proposal.closed & ~proposal.active)
    solved = decided = jnp.array(True)
    if state.friction is None:
        residues = jnp.where(now.own & state.active, trigger.residue, 0)
        rest, solved = choose_rest(model, x, after, scales, proposal, slow, residues, dt)
    else:
        assert solver.watch is not None
        slips = propose_slips(model, before, x, impact, proposal, trigger, solver.watch)
        rest, force_scale, decided = choose_friction(model, x, proposal, slips, slow, dt)
    choices = JumpChoices(impact, rest)
    end = come_to_rest(model, state, geometry, dq, dv, choices)

    # `declared` is 1 for closed, 0 for open, and -1 if the start left the contact out.
    was_closed = jnp.where(now.starting, rest.closed & (trigger.declared != 0), before.x.closed)
    could_open = jnp.where(now.starting, (trigger.declared == 1) & stopped, was_closed)
    events = jnp.concatenate([strikes, rest.closed & ~was_closed, could_open & ~rest.closed])
    if (watch := solver.watch) is None:
        # Jumps that log nothing escape `max_events`, and error control allows millions of them.
        solved &= solver.jumps < _MOST_JUMPS + 4 * model.layout.gaps
        jumps = solver.jumps + (jnp.any(now.own) & ~jnp.any(events))
    else:
        # What the start's forces decide within their rounding is no event.
        begun = end.x.t - watch.start > _eps(dt) ** AS_TYPED * dt + 64 * _eps(dt) * jnp.abs(end.x.t)
        logs = begun | jnp.any(strikes)
        events = jnp.concatenate([events, logs & slip_events(model, before, end, slips)])
        decided &= solver.jumps < _MOST_JUMPS + 4 * (len(watch.peak) + model.crossings)
        jumps = jnp.where(jnp.any(strikes), 0, solver.jumps) + 1
        solver = solver._replace(watch=watch_after(model, end, watch, slips, force_scale))
    dependent = ~impulses.basis & jnp.any(geometry.rows != 0, axis=1)
    given = trigger.guard < model.crossings
    code = first_failure(
        check_point(model, state.x, geometry, scales, now.starting, given),
        invalid_input=jnp.any(strikes & ~((restitution >= 0) & (restitution <= 1))),
        inconsistent_state=jnp.any(dependent[:first]),
        contact_failure=~impulses.solved | ~solved,
        indeterminate=~decided,
        non_finite=~all_finite(end.x.q, end.x.v, end.tail_end),
    )
    solver = solver._replace(
        p=momentum(model, end.x),
        predictor=jax.tree.map(jnp.zeros_like, solver.predictor),
        # Steps measure the rounding of a Lagrangian that depends on time.
        balance=solver.balance.after_jump(
            model, end.x, now.starting, measures=not reads(model.lagrangian, "t")
        ),
        recent_miss=jnp.ones_like(dt),
        fastest=fastest,
        gap_scale=now.inherited,
        q_scale=in_coordinates(model, geometry, scales),
        compliance=compliance(model, geometry),
        jumps=jumps,
        speed_scale=dt * scales.acceleration[first:],
        force_scale=as_force(geometry, scales.acceleration)[first:],
    )
    if has_cusps(model):
        solver = after_arrival(solver, dt)
    return Jump(end, choices, solver, events, code)


def _eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def _situation(model: Model, before: VariationalState, trigger: Trigger) -> _Situation:
    eps, layout = _eps(trigger.dt), model.layout
    state = before._replace(x=apply_reset(model, before.x, trigger.guard))
    geometry = geometry_at(model, state.x)
    scales = scales_at(model, state.x, geometry, trigger.dt)
    passed_on = through_constraints(model, geometry, scales)
    scales = Scales(*map(jnp.maximum, scales, passed_on))
    speeds = (scales.negligible_speed(share) for share in (eps**AS_TYPED, 0))
    gap, size, as_typed, still = (
        x[layout.constraints :] for x in (geometry.value, scales.value, *speeds)
    )
    if may_be_redundant(model):
        holding, redundant = (
            (compliance(model, geometry), state.active),
            state.resting & ~state.active,
        )
        size, as_typed, still = (
            jnp.where(redundant, through_contacts(x, *holding), x) for x in (size, as_typed, still)
        )
    starting = trigger.guard == START
    own = jnp.arange(layout.gaps, dtype=jnp.int32) == trigger.guard - model.crossings
    lenient = state.active | (starting & (trigger.declared != 0))
    touching = gap <= jnp.where(lenient, eps**AS_TYPED, eps**SIMULTANEOUS) * size
    touching = jnp.where(own & ~state.active, ~state.resting | (gap <= 0), touching)
    still = jnp.where(starting & lenient, as_typed, still)
    if model.switches is not None:
        speed = geometry.speed[layout.constraints :]
        kinked = meets_kink(model, trigger.guard, state.resting & touching, speed, still)
        state = state._replace(resting=state.resting & ~kinked, active=state.active & ~kinked)
        own |= kinked
    inherited = passed_on.value[layout.constraints :]
    return _Situation(state, geometry, scales, inherited, starting, own, touching, still)


def _proposed_impact(model: Model, now: _Situation) -> Impact:
    """The contacts that may take an impulse.

    A simultaneous impact that is not coupled to the contact whose guard fired is left out. It
    fires as the next event, and so keeps its own time in derivatives.
    """
    geometry, resting, first = now.geometry, now.state.resting, model.layout.constraints
    gap, speed, size = (x[first:] for x in (geometry.value, geometry.speed, now.scales.value))
    pressing = now.touching & (speed <= now.still)
    involved = coupled(model, geometry, now.own & ~resting, pressing)
    sunk = now.own | (gap < -4 * _eps(gap) * size)
    leaving = now.touching & ~resting & sunk & (speed > 0)
    struck = involved & ~resting & (speed < 0)
    return Impact(struck, leaving, involved | leaving | (now.touching & resting))


def _proposed_rest(
    model: Model, trigger: Trigger, now: _Situation, struck: Array, stopped: Array, bouncing: Array
) -> Rest:
    """The candidates for `choose_rest`. In this proposal `active` marks those that are opening."""
    state = now.state
    in_tail = state.in_tail & ~_ending_tails(model, trigger, now)
    was_open = jnp.where(now.starting, trigger.declared == 0, ~state.resting & ~struck)
    opening = was_open | (now.own & state.active)
    return Rest(stopped & ~in_tail, stopped | bouncing, opening & stopped, bouncing)


def _ending_tails(model: Model, trigger: Trigger, now: _Situation) -> Bool[Array, " gaps"]:
    """The Zeno tail whose guard fired, and those coupled to it that end at the same time.

    Any other that is due fires as the next event, and so keeps its own time in derivatives.
    """
    state, gaps = now.state, model.layout.gaps
    if not gaps:
        return state.in_tail
    own = state.next_tail & (trigger.guard == model.crossings + gaps)
    rounding = 32 * _eps(trigger.dt) * (jnp.abs(state.tail_end) + trigger.dt)
    is_due = state.tail_end - state.x.t <= rounding
    return is_due & coupled(model, now.geometry, own, state.resting)
