"""The first guess of a search, from what the user gave: a state, a stack of them, or a run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import check_state, is_concrete
from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point, Space, State
from ...mechanics._system import System
from ...numerics._table import select
from ...simulation._trajectory import Trajectory
from .._settings import OrbitSettings
from .._vector import as_point, rows_of, vector_of
from ._collocation import advance_of, fitted
from ._guess import GIVEN, UNSET, Anchor, CycleGuess, Nodes, unset_nodes
from ._mesh import nodes_along

_DEFAULT_SEGMENTS = 8


def first_state(guess: Any) -> State:
    """The first state of a guess. Raises for a malformed guess."""
    if isinstance(guess, Trajectory):
        if guess.t.ndim != 1 or len(guess.t) < 3 or guess.events.after is None:
            raise ValueError(
                "A guess must be a single run with its rows. Simulate with save_every=1, and use "
                "jax.vmap for a batch."
            )
        guess = jax.tree.map(lambda stack: stack[0], rows_of(guess))
    elif _is_stack(guess):
        guess = jax.tree.map(lambda stack: stack[0], _stacked(guess))
    check_state(guess, "guess")
    return guess


def default_segments(guess: State | Trajectory) -> int:
    """One for a single state. More states are of use only with more segments."""
    return _DEFAULT_SEGMENTS if isinstance(guess, Trajectory) or _is_stack(guess) else 1


def initial_guess(
    system: System, layout: Layout, settings: OrbitSettings, guess: State | Trajectory
) -> CycleGuess:
    """The start and the nodes. `system` and `settings` hold snapshots."""
    x = as_point(layout, first_state(guess))
    start, nodes = x, unset_nodes(x, settings)
    if isinstance(guess, Trajectory):
        start, nodes = _from_run(_constant(settings), _constant(guess), layout)
        x = start
    elif _is_stack(guess):
        start, nodes = _from_stack(*_constant((system, settings, _stacked(guess), layout)))
    return CycleGuess(start, nodes, Anchor.at(x))


def _constant(tree: Any) -> Any:
    """The orbit does not depend on how its guess was made."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def _is_stack(guess: Any) -> bool:
    return isinstance(guess, State) and jnp.ndim(guess.q) == 2


def _stacked(guess: State) -> State:
    """The stack, in which a mode or a contact's flag that is given once stands in every row."""
    count = len(guess.q)
    if np.shape(guess.t) != (count,) or count < 2:
        raise ValueError(
            f"A guess with q of shape {guess.q.shape} is a stack of states along one cycle, and "
            f"needs a time for each, but t has shape {np.shape(guess.t)}. Use jax.vmap for a batch."
        )
    if is_concrete(guess.t) and not np.all(np.diff(np.asarray(guess.t)) > 0):
        raise ValueError("The times of the guess must increase along the cycle.")
    for name in "memory", "aux":
        if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(getattr(guess, name))):
            raise ValueError(f"The {name} of the guess needs a row for each of its {count} states.")
    mode, closed = jax.tree.map(
        lambda x: x if x.ndim else jnp.full(count, x), (guess.mode, guess.closed)
    )
    return guess.replace(mode=mode, closed=closed, memory=jax.tree.map(jnp.asarray, guess.memory))


@insulated_jit
def _from_run(settings: OrbitSettings, run: Trajectory, layout: Layout) -> tuple[Point, Nodes]:
    """The last whole cycle between crossings of the section, or else the whole run."""
    rows = jax.vmap(lambda s: as_point(layout, s))(rows_of(run))
    first, last, count = _row(rows, 0), as_point(layout, run.final), settings.crossings
    if not (callable(settings.section) or settings.section in run.events.names):
        return first, nodes_along(layout, run, first, last, settings.segments)
    crossings, crossing = _crossings(settings, layout, run, rows)
    period = last.t - first.t
    ends_there = (crossings == count) & (last.t - crossing(-1).t < period / settings.segments / 4)
    is_whole = (crossings > count) | ends_there
    first = select(crossings > count, crossing(-1 - count), first)
    last = select(is_whole, crossing(-1), last)
    whole = first, nodes_along(layout, run, first, last, settings.segments)
    # A run with too few crossings is taken for one cycle that starts off the section.
    advance = advance_of(rows, period)
    turned = crossing(0), _nearest_nodes(rows, crossing(0), period, advance, settings)
    return select(is_whole | (crossings == 0), whole, turned)


def _crossings(
    settings: OrbitSettings, layout: Layout, run: Trajectory, rows: Point
) -> tuple[Array, Any]:
    """How often `run` crosses the section, and the point after the k-th time as a function."""
    if isinstance(settings.section, str):
        name = settings.section
        return run.events.count(name), lambda k: as_point(layout, run.events.states(name, k)[1])
    values = jax.vmap(settings.section)(rows_of(run))
    passed = jnp.cumsum(jnp.append(False, (values[:-1] > 0) & (values[1:] <= 0)))
    return passed[-1], lambda k: _row(rows, jnp.argmax(passed > (k + passed[-1] if k < 0 else k)))


@insulated_jit
def _from_stack(
    system: System, settings: OrbitSettings, states: State, layout: Layout
) -> tuple[Point, Nodes]:
    """The states go once around the cycle. The last may repeat the first."""
    points = jax.vmap(lambda s: as_point(layout, s))(states)
    model, period = Model(system, _row(points, 0), settings.control), _period_of(points)
    transitions = system.transitions()
    has_jumps = any(transition.reset is not None for transition in transitions.values())
    is_bound = layout.gaps or layout.constraints or layout.frictional
    if not (has_jumps or is_bound) and layout.space == Space():
        points, period = fitted(model, points, period)
    guard, first = settings.section, jnp.zeros((), int)
    if isinstance(guard, str):
        guard = transitions[guard].guard if guard in transitions and not has_jumps else None
    if guard is not None:
        values = jax.vmap(lambda x: guard(layout.state(x)))(points)
        falls = (jnp.roll(values, 1) > 0) & (values <= 0)
        first = jnp.argmax(falls)
        first -= jnp.any(falls) & (values[first - 1] < -values[first])
    start = _row(points, first)
    return start, _nearest_nodes(points, start, period, advance_of(points, period), settings)


def _period_of(points: Point) -> Float[Array, ""]:
    """The time to the last point, plus that which the way back to the first should take."""
    ranges = jnp.ptp(points.v, axis=0), jnp.ptp(points.q, axis=0)
    spacing = points.t[-1] - points.t[-2]
    y = jnp.hstack([points.v, points.q * (advance_of(points, points.t[-1] - points.t[0]) == 0)])
    y /= jnp.where(jnp.concatenate(ranges) > 0, jnp.concatenate(ranges), 1)
    repeats = jnp.linalg.norm(y[-1] - y[0]) <= jnp.linalg.norm(y[-1] - y[-2]) / 4
    return points.t[-1] - points.t[0] + jnp.where(repeats, 0, spacing)


def _nearest_nodes(
    points: Point, start: Point, period: Array, advance: Array, settings: OrbitSettings
) -> Nodes:
    """For each even place after `start`, the nearest point if it is near enough."""
    length, wrapped = period / settings.segments, points.t < start.t
    times = points.t + wrapped * period - start.t
    places = jnp.arange(1, settings.segments) * length
    nearest = jnp.argmin(jnp.abs(times - places[:, None]), axis=1)
    is_near = jnp.abs(times[nearest] - places) < 0.4 * length
    offsets = jnp.round(jnp.where(is_near, times[nearest], places) / settings.dt) * settings.dt
    chosen = _row(points, nearest)
    chosen = chosen._replace(q=chosen.q + wrapped[nearest, None] * advance, t=start.t + offsets)
    events = jnp.where(is_near, GIVEN, UNSET).astype(jnp.int32)
    return Nodes(jax.vmap(vector_of)(chosen), jnp.diff(offsets, prepend=0), events)


def _row(points: Point, index: Any) -> Point:
    return jax.tree.map(lambda stack: stack[index], points)
