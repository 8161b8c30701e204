"""The search for a fixed point of the return map.

The first cycle shows which equalities hold on the section, and the second starts from the guess
moved onto them. Newton's method follows. The return map is called in one place only, as each call
is traced and compiled by itself. The algebra around it is in kernels, which compile sooner.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiler._kernel import kernel
from ...mechanics._dynamics import energy
from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._system import System
from ...numerics._table import select
from ...simulation._status import Status
from .._orbit import OrbitStatus
from .._settings import OrbitSettings
from .._tolerance import Tolerance
from .._vector import entries, finite, model_of, vector_of
from ._cycle import Cycle, cycle_of
from ._guess import (
    GIVEN,
    Anchor,
    CycleGuess,
    rough_sizes,
    with_section,
)
from ._mesh import distance_to_events, points_at
from ._newton import RESTING, NewtonState, newton_update
from ._projection import Equalities, none_of, project, required
from ._segments import Segments, run_segments

_FAR = 0.1
"""An orbit this far from the guess may have a nearer, stable neighbour, beyond a fold."""
_SECOND_LOOK = 4
"""How many cycles of the motion to follow before looking for that neighbour."""
_SAME_INSTANT = Tolerance(0.4)
"""Events within this share of the period are told apart by rounding and the cycle's residual."""
_FEWER_LAPS = 0.75
"""A period below this share of another has fewer laps: the ratio is then a half at most."""


class SearchOptions(NamedTuple):
    """How to search. Continuation asks for single cycles, and so shares the search's compilation.

    Attributes:
        max_cycles: The budget.
        as_given: Whether the first cycle counts as the orbit, if it returns.
        wanted: Equalities to move the guess onto before that cycle.
        scale: The sizes to measure that move in, if `as_given`.
        free: The entries that it should move.
    """

    max_cycles: Any
    as_given: Any
    wanted: Equalities
    scale: Any
    free: Any

    @classmethod
    def plain(
        cls, layout: Layout, settings: OrbitSettings, x: Point, max_cycles: int
    ) -> "SearchOptions":
        """For a guess of which nothing is known. `layout` is that of the user's system."""
        if settings.event not in layout.logging([settings.event]).events:
            layout = dataclasses.replace(layout, transitions=(*layout.transitions, settings.event))
        ones = np.ones(len(entries(x)), x.q.dtype)
        budget = np.asarray(max_cycles, np.int32)
        return cls(budget, np.asarray(False), none_of(layout, settings.event), ones, ones > 0)


class _Outcome(NamedTuple):
    """How an attempt ended.

    Attributes:
        cycle: Its best cycle.
        status: Whether that is an orbit.
        distance: Of that orbit from the guess; infinite if the attempt did not converge.
    """

    cycle: Cycle
    status: OrbitStatus
    distance: Float[Array, ""]


class _Attempts(NamedTuple):
    """The state of the loop.

    Attributes:
        state: That of the attempt under way.
        kept: The end of the best attempt so far.
        spent: The cycles of finished attempts.
        running: Whether the last is still to finish.
        spare: Another plane, on the motion that follows the guess.
    """

    state: NewtonState
    kept: _Outcome
    spent: Any
    running: Any
    spare: CycleGuess

    @classmethod
    def initial(cls, like: Cycle, guess: CycleGuess) -> "_Attempts":
        """Before the first cycle, of which `like` has the shapes."""
        blank = jax.tree.map(lambda x: lax.full(x.shape, 0, x.dtype), like)
        status: Any = OrbitStatus.no_convergence
        nothing = _Outcome(blank, status, blank.energy)
        state = NewtonState.initial(blank, guess)
        return cls(state, nothing, np.int32(0), np.bool_(True), guess)


def search(
    system: System, settings: OrbitSettings, guess: CycleGuess, options: SearchOptions
) -> tuple[Cycle, OrbitStatus, Int[Array, ""]]:
    """The best cycle, how the search ended, and the number of cycles."""

    def traced(anchor: Anchor) -> tuple[System, Model]:
        sectioned = with_section(system, settings, anchor)
        return sectioned, model_of(sectioned, guess.start, settings.control)

    whole, model = traced(guess.anchor)
    layout, event, level = model.layout, settings.event, energy(model, guess.anchor.point)
    rough = jnp.where(options.as_given, options.scale, rough_sizes(model, guess.start, settings))
    least = jax.tree.map(jnp.logical_or, required(model, event, guess.start), options.wanted)

    @jax.jit
    def run(trial: CycleGuess, cycles: Array, *known: Any) -> tuple[CycleGuess, Segments]:
        """What is `known` are the best cycle's equalities, its scale and its free entries."""
        sectioned, own = traced(trial.anchor) if settings.section is None else (whole, model)
        wanted = select(cycles == 0, least, known[0])
        sizes = select(cycles < 2, (rough, options.free), known[1:])
        trial = trial._replace(start=kernel(project)(own, event, trial.start, wanted, *sizes))
        return trial, run_segments(sectioned, own, settings, trial.start, trial.nodes)

    @jax.jit
    def analysed(trial: CycleGuess, segments: Segments) -> Cycle:
        own = traced(trial.anchor)[1] if settings.section is None else model
        return cycle_of(own, settings, trial, segments)

    def advance(carry: _Attempts) -> _Attempts:
        state, best = carry.state, carry.state.best
        ran = run(state.trial, state.cycles, best.equalities, best.scale, best.symmetry.free)
        return kernel(update, hot=False)(carry, *ran)

    def update(carry: _Attempts, trial: CycleGuess, segments: Segments) -> _Attempts:
        state = newton_update(carry.state, analysed(trial, segments), level, layout, settings)
        return _attempts_after(carry._replace(state=state), guess, options, layout, settings)

    first = guess, np.int32(0), least, rough, options.free
    like = jax.eval_shape(lambda *args: analysed(*run(*args)), *first)
    last = lax.while_loop(lambda carry: carry.running, advance, _Attempts.initial(like, guess))
    return last.kept.cycle, last.kept.status, last.spent


def _attempts_after(
    carry: _Attempts,
    guess: CycleGuess,
    options: SearchOptions,
    layout: Layout,
    settings: OrbitSettings,
) -> _Attempts:
    """Go on, stop, or try again: for a nearer orbit, or on another plane if the first is unfit."""
    state, kept, spent, _, spare = carry
    is_first, has_plane = spent == 0, (settings.section is None) & (guess.anchor.period == 0)
    budget = jnp.where(
        is_first & has_plane, (options.max_cycles + 1) // 2, options.max_cycles - spent
    )
    ends = state.converged | state.stopped | (state.cycles >= budget)
    spent += ends * state.cycles
    may_retry = ends & is_first & (spent < options.max_cycles)

    far = jnp.asarray(jnp.inf, kept.distance.dtype)
    distance = lax.cond(state.converged, lambda: _distance(state.best, guess.start), lambda: far)
    outcome = _Outcome(state.best, _status(state, options.as_given), distance)
    is_shorter = state.converged & (state.best.period < _FEWER_LAPS * kept.cycle.period)
    has_leapt = has_plane & jnp.isfinite(kept.distance) & _ends_at_event(kept.cycle)
    is_better = jnp.where(has_leapt, is_shorter, distance < kept.distance)
    kept = select(ends & (is_first | is_better), outcome, kept)

    is_far = (distance > _FAR) & ~jnp.any(guess.nodes.events == GIVEN)
    # If a jump lands on the plane, rounding decides whether it crosses: laps may have been missed.
    is_found = state.converged & ~(has_plane & ~options.as_given & _ends_at_event(state.best))
    again, trial = may_retry & jnp.where(is_found, is_far, has_plane), guess
    if settings.section is None:
        at_guess, moves_on = is_first & (state.cycles == 1), again & ~is_found
        # Where the motion touches the plane, it returns at once and misses by nothing. Newton's
        # method is drawn there, so if it has not settled, its cycle may be no lap of the motion.
        renews = at_guess | (moves_on & (state.converged | (state.stopped & ~state.best.returned)))
        other_plane = functools.partial(_with_other_plane, layout, state.best)
        spare = lax.cond(renews, other_plane, lambda: carry.spare)
        trial = select(moves_on, spare, guess)
    second = NewtonState.initial(state.best, trial)
    second = second._replace(plain_cycles=second.plain_cycles + _SECOND_LOOK * is_found)
    return _Attempts(select(again, second, state), kept, spent, again | ~ends, spare)


def _ends_at_event(cycle: Cycle) -> Bool[Array, ""]:
    """Whether another event shares the instant of the return."""
    apart = jnp.abs(cycle.trajectory.events.t - cycle.end.t)
    return jnp.sum(apart <= _SAME_INSTANT(apart) * cycle.period) > 1


def _with_other_plane(layout: Layout, cycle: Cycle) -> CycleGuess:
    """A start on the cycle's motion, with a plane that depends on the velocities alone.

    A plane through the guess may miss the orbit, be jumped over at an impact, or be left behind.
    This one lies where the velocities change fast, far from any event.
    """
    run = cycle.trajectory
    changes = jnp.linalg.norm(
        jnp.diff(run.v, axis=0) / cycle.scale[entries(cycle.start, "v")], axis=1
    )
    clear = jnp.maximum(distance_to_events(run, run.t[:-1]) - 2 * jnp.diff(run.t), 0)
    time = run.t[jnp.argmax(finite(changes * clear))]
    x = jax.tree.map(lambda stack: stack[0], points_at(layout, run, time[None]))
    return CycleGuess(x, cycle.guess.nodes.unset(), Anchor(x, 0 * time, jnp.array(False)))


def _distance(cycle: Cycle, guess: Point) -> Float[Array, ""]:
    """How far the guess is from a cycle's start, against the range of each entry over the cycle."""
    run, known = cycle.trajectory, cycle.time + 1
    ranges = jnp.concatenate([jnp.ptp(run.q, axis=0), jnp.max(jnp.abs(run.v), axis=0)])
    ranges = jnp.append(jnp.pad(ranges, (0, cycle.time - len(ranges))), cycle.period)
    sizes = jnp.maximum(ranges, cycle.scale[:known] / 10)
    return jnp.linalg.norm((vector_of(cycle.start) - vector_of(guess))[:known] / sizes)


def _status(state: NewtonState, as_given: Array) -> OrbitStatus:
    best, run = state.best, state.best.trajectory
    faded = best.energy_scale <= RESTING**0.5 * state.energy_scale
    faded |= best.returned & ~best.usable
    moves = best.energy_scale >= RESTING * state.energy_scale
    status: Any = OrbitStatus.no_convergence
    reason: Any
    for holds, reason in (
        (~best.symmetry.found, OrbitStatus.not_periodic),
        (~best.returned, OrbitStatus.no_return),
        (faded & (state.cycles > 1), OrbitStatus.at_rest),
        (~run.ok, OrbitStatus.simulation_failed),
        (run.status == Status.zeno, OrbitStatus.at_rest),
        (
            (state.converged | (as_given & best.usable & best.symmetry.found)) & moves,
            OrbitStatus.successful,
        ),
    ):
        status = OrbitStatus.where(holds, reason, status)
    return status
