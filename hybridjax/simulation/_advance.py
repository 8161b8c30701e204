"""The loop's two moves: a trial step, and a jump.

`jax.jit` here lets a run and its derivative share one trace of each.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..integrators._failures import first_failure
from ..integrators._guards import Guards
from ..integrators._interface import START, MethodState, Span, Trigger
from ..integrators._step import complete_step
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..numerics._table import get, select
from ._log import Tally
from ._search import MOST_TRIALS, Roles, Search
from ._sliding import MOST_CROSSINGS, Chatter, released, slides_between_modes
from ._state import Counters, LoopState
from ._tape import NO_GUARD, TO_GRID, TO_INPUT, StepEntry
from ._task import Task

_IMMINENT = 1e-5
"""A gap that closes within this part of a step does so at the same instant, to a contact solver."""


@functools.partial(jax.jit, static_argnames="speculative")
def try_step(
    task: Task, loop: LoopState, speculative: bool = False
) -> tuple[LoopState, StepEntry, PyTree, Bool[Array, " sources"] | None]:
    """Take one trial step, and accept it if it is whole or ends at an event, with no event before.

    Otherwise the state stays, and the search or the integrator proposes another length. A
    `speculative` step is accepted at once, so that the next need not wait for the search. The
    caller rolls it back if the result's `code` is not zero.

    Returns:
        The loop's new state, the step's entry for a tape, the solver state for another step
        from the same start, and the events to log, if the method's steps have any.
    """
    roles, count = Roles.of(task), loop.counters
    span, is_whole, to_input = _next_span(task, loop, speculative)
    step = complete_step(task.method, task.model, loop.state, loop.solver, span)
    assert step.guards is not None
    sound = step.rejected == 0
    allowed = task.model.allowed(step.state.x)
    search, verdict = loop.search.observe(roles, span.h, step.guards, allowed, span.dt)

    # Row 0 holds the start, so nothing fires before it is saved.
    hits = verdict.hits & sound & (count.grid > 0)
    # Of several hits only the first fires now. The others follow, by steps of length zero.
    guard = jnp.argmax(jnp.append(hits, True)).astype(jnp.int32)
    numbers = jnp.arange(hits.size, dtype=jnp.int32)
    fired = numbers == guard
    jumps = jnp.any(fired & (roles.transitions | roles.binding))
    code = first_failure(
        step.code,
        zeno=sound & verdict.lost_bounce,
        max_events=jnp.any(fired & (roles.transitions | roles.contacts)) & loop.tally.is_full(task),
        step_too_long=loop.is_spent(task) | (search.trials > MOST_TRIALS),
    )
    settles = step.stale & (span.h == 0) & ~span.new_input & (count.grid > 0)
    keeps = sound & (code == 0) & verdict.clear & (jnp.any(hits) | is_whole | settles)
    if speculative:
        logs = step.contact_events is not None and jnp.any(step.contact_events)
        code = (~keeps | jnp.any(hits) | step.stale | logs).astype(code.dtype)
        sound, keeps, jumps = jnp.array(True), jnp.array(True), jnp.array(False)
        hits = fired = jnp.zeros_like(hits)

    # Only a `located` event's time moves with its guard in derivatives.
    fires, located = jnp.any(hits), jnp.any(fired & verdict.transversal)
    # What an event or an input sets off at once keeps their time, even on a grid point or input.
    follows = settles | (fires & (span.h == 0))
    arrives = keeps & ~located & ~follows & (span.h == span.remaining)
    begins = arrives & to_input
    state = select(keeps, _next_start(task, loop, step.state, guard, begins), loop.state)
    # After a guard fires on a grid point, the row is saved by a further step of length zero.
    on_grid, tally, passed = arrives & ~to_input & ~fires, loop.tally, None
    if step.contact_events is not None:
        state, tally, code, passed = _passing(task, state, tally, code, step.contact_events & keeps)
        on_grid &= ~tally.stopped & (code == 0)
    search = search.after_firing(roles, fired, hits, step.guards)
    # A guard that only ends the step, and does so alone, leaves the others as they were read.
    changes = jumps | jnp.any(hits & ~fired) | step.stale
    search = search._replace(stale=(count.grid == 0) | (keeps & changes))
    may_jump = ~keeps | fires | (span.h == 0) | (span.h >= span.remaining)
    after = LoopState(
        state=state,
        solver=select(keeps, step.solver, step.retry),
        search=select(sound, select(keeps, search.moved_on(), search), loop.search.retried()),
        counters=Counters(
            grid=count.grid + on_grid,
            inputs=count.inputs + begins,
            saved=task.saved_after(count.saved, count.grid, on_grid, state.x.t, may_jump),
            steps=count.steps + (keeps & (span.h > 0)),
            entries=count.entries + keeps,
        ),
        tally=tally,
        chatter=loop.chatter,
        guard=jnp.where(keeps & jumps, guard, NO_GUARD),
        residue=jnp.sum(jnp.where(fired, jnp.abs(step.guards.value) + step.guards.tolerance, 0)),
        code=code,
        idles=jnp.array(False),
    )
    if task.has_inputs and not speculative:
        goes_on = begins & ~after.search.stale & after.is_running(task)
        _, remaining, to_next = _way(task, after)
        after = after._replace(idles=goes_on & (remaining == 0) & ~to_next)
    cuts_short = fired & ~arrives & (span.h > 0)
    timing = jnp.where(located, guard, _timing_guard(step.guards, cuts_short, span.dt))
    entry = StepEntry(
        kind=jnp.where(to_input, TO_INPUT, TO_GRID).astype(jnp.int32),
        target=jnp.where(to_input, count.inputs, count.grid),
        guard=timing,
        rate=jnp.sum(jnp.where(numbers == timing, step.guards.rate, 0)),
        fraction=jnp.where(arrives, 1, jnp.where(span.h == 0, 0, span.h / span.remaining)),
        h=span.h,
        remaining=span.remaining,
        record=step.record,
    )
    return after, entry, step.retry, passed


def past_idle_step(task: Task, loop: LoopState) -> LoopState:
    """If the loop `idles`, it goes on to its grid point and nothing else changes."""
    count, x = loop.counters, loop.state.x
    t = jnp.where(loop.idles, task.grid_time(count.grid), x.t)
    count = count._replace(
        grid=count.grid + loop.idles,
        saved=task.saved_after(count.saved, count.grid, loop.idles, x.t),
        entries=count.entries + loop.idles,
    )
    state = loop.state._replace(x=x._replace(t=t))
    return loop._replace(state=state, counters=count, idles=jnp.array(False))


def _timing_guard(guards: Guards, fired: Bool[Array, " guards"], dt: Array) -> Int[Array, ""]:
    """The guard that all but reaches zero as another, or it itself, jumps across; or `NO_GUARD`.

    Forces have a pole where contacts turn redundant, as when a ladder lands flat in a corner. And
    redundant slips stop together only as closely as their load is shared.
    """
    imminent = (guards.is_gap | fired) & (jnp.abs(guards.value) < -_IMMINENT * dt * guards.rate)
    imminent &= jnp.any(fired & ~guards.is_smooth)
    imminent &= guards.is_gap | ~jnp.any(imminent & guards.is_gap)
    numbers = np.arange(len(fired), dtype=np.int32)
    return jnp.max(jnp.where(imminent, numbers, NO_GUARD), initial=NO_GUARD)


@jax.jit
def take_jump(task: Task, loop: LoopState) -> tuple[LoopState, PyTree, Bool[Array, " sources"]]:
    """Resolve the event that is due. Also returns the jump's record, and the events to log."""
    trigger = Trigger(loop.guard, loop.residue, task.declared, task.time_scale(loop.solver))
    jump = task.method.jump(task.model, loop.state, loop.solver, trigger)
    code = first_failure(jump.code, step_too_long=loop.is_spent(task))
    fired = _sources(task, loop.guard, jump.contact_events) & (code == 0)
    tally, failure = loop.tally.after(task, loop.state.x.t, trigger.dt, fired)
    chatter, slides = _sliding(task, loop, jump.state, jnp.any(fired), trigger.dt)
    search = _in_new_pieces(task.model, loop, jump.state.x)
    after = loop._replace(
        state=jump.state,
        solver=jump.solver,
        search=search.after_jump(Roles.of(task), loop.guard == START, jump.guards),
        counters=loop.counters._replace(entries=loop.counters.entries + 1),
        tally=tally,
        chatter=chatter,
        guard=jnp.int32(NO_GUARD),
        code=first_failure(failure, sliding=slides & ~tally.stopped),
    )
    return select(code == 0, after, loop._replace(code=code)), jump.record, fired


def _in_new_pieces(model: Model, loop: LoopState, after: Point) -> Search:
    """The search, for which a jump that is written in a guard is part of that guard's motion.

    Such a guard stays armed, unlike one that a jump of the state carries away.
    """
    safe, count = loop.search.safe, len(model.resets)
    if model.switches is None or "guards" not in model.switches.within:
        return loop.search
    values = model.guards(loop.state.x._replace(pieces=after.pieces))[:count]
    values = jnp.where(loop.guard >= count, values, safe.value[:count])
    return loop.search._replace(safe=safe._replace(value=safe.value.at[:count].set(values)))


def _sources(task: Task, guard: Any, contact_events: Array) -> Bool[Array, " sources"]:
    """The events of one instant: the transition of that guard, if it has one, and the contacts'."""
    transitions = jnp.arange(len(task.model.layout.transitions), dtype=jnp.int32) == guard
    return jnp.concatenate([transitions, contact_events])


def _passing(
    task: Task, state: MethodState, tally: Tally, code: Array, contact_events: Array
) -> tuple[MethodState, Tally, Array, Bool[Array, " sources"]]:
    """The state, tally and code after the events that a step has passed over, and those events."""
    x, fired = state.x, _sources(task, NO_GUARD, contact_events)
    _, closes, opens = contact_events[: 3 * len(x.closed)].reshape(3, -1)
    tally, code = lax.cond(
        jnp.any(fired), lambda: tally.after(task, x.t, task.dt, fired), lambda: (tally, code)
    )
    return state._replace(x=x._replace(closed=(x.closed | closes) & ~opens)), tally, code, fired


def _sliding(
    task: Task, loop: LoopState, after: MethodState, logs: Array, dt: Array
) -> tuple[Chatter | None, Bool[Array, ""]]:
    """The chatter after a jump, and whether the run must stop because the motion would slide."""
    model, guard, chatter = task.model, loop.guard, loop.chatter
    slides = slides_between_modes(model, loop.state.x, after.x, dt)
    slides &= (guard >= 0) & (guard < len(model.resets))
    if chatter is not None:
        is_switch = (guard >= len(model.resets)) & (guard < model.crossings)
        chatter = chatter.after(guard, is_switch, logs, after.x.t, dt)
        slides |= chatter.is_sliding(model) & (not task.method.steps_over_sliding)
        slides |= chatter.total > MOST_CROSSINGS + task.steps
    return chatter, slides


def _way(task: Task, loop: LoopState) -> tuple[Array, Array, Array]:
    """The time that the next step heads for, how far off that is, and if an input begins there."""
    target, to_input = task.next_target(loop.counters.grid, loop.counters.inputs)
    way = target - loop.state.x.t
    return target, jnp.where(way <= task.time_rounding(target), 0, way), to_input


def _next_span(task: Task, loop: LoopState, speculative: bool) -> tuple[Span, Array, Array]:
    """The step to try, whether it is a whole one, and whether it heads for a change of input."""
    search, t = loop.search, loop.state.x.t
    target, remaining, to_input = _way(task, loop)
    h = whole = remaining
    if not speculative:
        if (longest := task.method.longest_step(loop.solver)) is not None:
            part = _on_clock(t, remaining / jnp.ceil(remaining / longest))
            whole = jnp.where(remaining > longest, part, whole)
        h = jnp.where(search.stale, 0, jnp.minimum(search.h, whole))
    arrives = h == remaining
    end, new_input = jnp.where(arrives, target, t + h), arrives & to_input
    dt = task.time_scale(loop.solver)
    span = Span(h, remaining, dt, end, new_input, search.safe, search.trials, speculative)
    return span, h == whole, to_input


def _on_clock(t: Array, h: Array) -> Array:
    """A length near `h` that adds to `t` without rounding, so that the motion keeps its time."""
    exact = (t + h) - t
    return jnp.where(4 * jnp.abs(exact - h) < h, exact, h)


def _next_start(
    task: Task, loop: LoopState, end: MethodState, guard: Array, new_input: Array
) -> MethodState:
    """A step's end, with the input that begins there, and without a switch that it slides on."""
    x = end.x
    if task.hold is not None:
        u = get(task.hold.values, jnp.minimum(loop.counters.inputs, len(task.hold.times) - 1))
        x = x._replace(u=jnp.where(new_input, u, x.u))
    if task.sampled is not None:
        u = lax.cond(new_input, lambda: task.sampled.read(task.model.layout, x), lambda: x.u)  # type: ignore[union-attr]
        x = x._replace(u=u)
    if loop.chatter is not None and task.method.steps_over_sliding:
        x = released(task.model, x, guard, loop.chatter.is_sliding(task.model))
    return end._replace(x=x)
