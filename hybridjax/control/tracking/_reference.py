"""The motion to track, as a list of knots on the host: its rows, and both sides of each event."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...mechanics._model import Model
from ...mechanics._state import Point
from ...simulation._trajectory import Trajectory
from .._motion import points_of, states_of

SAME_TIME = 1e-9
"""Times this close, as a share of the whole motion, are one instant."""


class Knots(NamedTuple):
    """States in order of time. An instant with events has two, one on either side.

    Attributes:
        x: The states, with the input there.
        sticking: Which contact points stick.
        friction: The force of friction at each.
    """

    x: Point
    sticking: Bool[Any, "knots points"]
    friction: Float[Any, "knots points width"]


class Jumps(NamedTuple):
    """The instants with events.

    Attributes:
        knot: The knot just before each.
        cause: What set its time: a transition's number, then a gap's, then a release's; or -1.
        struck: The gaps that it strikes.
    """

    knot: Int[Any, " instants"]
    cause: Int[Any, " instants"]
    struck: Bool[Any, "instants gaps"]


def knots_of(model: Model, run: Trajectory) -> tuple[Knots, Jumps]:
    """The knots of a run, still without inputs, and its instants after the start."""
    events, count = run.events, int(np.sum(run.valid))
    assert events.before is not None and events.after is not None
    times, near = run.t[:count], SAME_TIME * (run.final.t - run.t[0])
    used = np.flatnonzero(events.kind >= 0)
    groups = np.split(used, np.flatnonzero(np.diff(events.t[used]) > near) + 1) if len(used) else []

    # A knot is a place among the rows, the states before events and those after them, and the
    # row whose friction it has.
    free = np.flatnonzero(np.all(np.abs(times[:, None] - events.t[used]) > near, axis=1))
    entries: list[Any] = [(times[row], 0, row, row) for row in free]
    groups_by_place = {}
    for group in groups:
        time, before = events.t[group[0]], len(run.t) + group[0]
        earlier, later = map(int, np.searchsorted(times, [time - near, time + near]))
        if time > times[0] + near:
            entries.append((time, 0, before, earlier - 1))
            groups_by_place[before] = group
        entries.append((time, 1, len(run.t) + len(events.t) + group[-1], min(later, count - 1)))
    t, _, places, rows = map(np.array, zip(*sorted(entries), strict=True))

    states = states_of(run), events.before, events.after
    points = (points_of(model.layout, stack, 0) for stack in states)
    x = jax.tree.map(lambda *stacks: np.concatenate(stacks)[places], *points)._replace(t=t)
    sticking, friction = _friction(model, run)
    at = np.flatnonzero(np.isin(places, list(groups_by_place)))
    fired = [_sources(model, run, groups_by_place[place]) for place in places[at]]
    return Knots(x, sticking[rows], friction[rows]), _jumps(model, at, fired)


def _friction(model: Model, run: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """For each row and contact point: whether it sticks, and its force, padded with zeros."""
    components = model.friction.components
    sticking = np.zeros((len(run.t), len(components)), bool)
    forces, first = np.zeros((*sticking.shape, max(components, default=0)), run.q.dtype), 0
    for patch in model.friction.patches:
        own, first = slice(first, first + patch.points), first + patch.points
        if patch.components:
            sticking[:, own] = run.sticking[patch.name].reshape(len(run.t), -1)
            shape = len(run.t), patch.points, patch.components
            forces[:, own, : patch.components] = run.friction_force[patch.name].reshape(shape)
    return sticking, forces


def _sources(model: Model, run: Trajectory, entries: np.ndarray) -> np.ndarray:
    """Which of `Layout.sources` those entries of the log are."""
    count = len(model.layout.sources()[0])
    kinds, components = (x[:count] for x in model.layout.logging(run.events.names).sources())
    kind, component = run.events.kind[entries, None], run.events.component[entries, None]
    return np.any((kind == kinds) & (component == components), axis=0)


def _jumps(model: Model, knots: np.ndarray, fired: list[np.ndarray]) -> Jumps:
    layout = model.layout
    table = np.array(fired, bool).reshape(len(knots), len(layout.sources()[0]))
    splits = len(layout.transitions) + layout.gaps * np.arange(3)
    transitions, struck, _, released = np.split(table, splits, axis=1)
    causes = np.concatenate(
        [np.zeros((len(knots), 1), bool), transitions, struck, released], axis=1
    )
    return Jumps(knots, np.argmax(causes, axis=1) - 1, struck)
