"""Follows a model from each row of a finished run to the next, and measures how far it misses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._sites import site_dynamics
from ...mechanics._state import Point, State
from ...mechanics._surfaces import contact_forces
from ...mechanics._switches import with_switches
from ...mechanics._system import System
from ...numerics._cones import length
from ...numerics._table import select
from ...simulation._trajectory import Trajectory
from .._friction import Slips, holding
from .._tolerance import Tolerance
from .._vector import as_point, entries, layout_for, rows_of, vector_of, with_vector
from ._instants import EventInstant
from ._slip_phases import SlipPhases
from ._switching import in_pieces
from ._variation import ACCURACY, Variation, arrived, vary

_SINGULAR = Tolerance(0.4)
"""A slip in space is zero if friction could turn it within this part of the run."""


class Legs(NamedTuple):
    """The motion from each node to the next.

    Attributes:
        times: Those of the nodes.
        solutions: Of the variational equation over each leg.
        singular: Whether that equation is singular there.
        shares: How far each entry of the state misses the run, against the motion of all legs.
    """

    times: Float[np.ndarray, " nodes"]
    solutions: Variation
    singular: Bool[np.ndarray, " legs"]
    shares: Float[np.ndarray, "legs m"]


class Node(NamedTuple):
    """A point to go on from, with its friction, and the instant that led to it if one did."""

    x: Point
    slips: Slips | None
    instant: EventInstant | None


def nodes_of(
    system: System, run: Trajectory, found: list[EventInstant], phases: SlipPhases | None
) -> list[Node]:
    """The run's rows, and the instants after the first of them, in order."""
    rows = jax.device_get(_points(layout_for(system, run.final), rows_of(run)))
    count = int(np.sum(run.valid))
    times = np.array([instant.before.t for instant in found])
    nodes = [Node(c.after, c.slips[1], c) for c in found if c.before.t > rows.t[0]]
    for i, t in enumerate(rows.t[:count]):
        if i == 0 or t not in times:
            slips = phases.after(int(np.sum(times <= t)), t) if phases else None
            nodes.append(Node(jax.tree.map(lambda stack, i=i: stack[i], rows), slips, None))
    nodes.sort(key=lambda node: node.x.t)
    if phases is not None:
        nodes = [n._replace(slips=n.slips and phases.gripping(n.slips, n.x.t)) for n in nodes]
    # Between events the contacts stay as the last event left them, Zeno tails included.
    for i, node in enumerate(nodes[1:]):
        if node.instant is None:
            nodes[i + 1] = node._replace(x=node.x._replace(closed=nodes[i].x.closed))
    return nodes


def legs_between(
    system: System, control: Any, run: Trajectory, nodes: list[Node], substeps: int = 1
) -> Legs:
    """The legs between nodes of `run`. One that leads back in time is skipped."""
    starts, slips = jax.tree.map(lambda *values: np.stack(values), *(node[:2] for node in nodes))
    ends = [node.instant.before if node.instant else node.x for node in nodes]
    ends = jax.tree.map(lambda *values: np.stack(values), *ends)
    duration, lengths = run.final.t - run.t[0], np.diff(starts.t)
    jumps = np.array([node.instant is not None for node in nodes]) | np.append(True, lengths < 0)
    parts = np.maximum(lengths, 0) / (float(duration) or 1)
    # Error control alone would step over a brief force that the run has met.
    taken = 0 if run.steps is None else int(run.steps)
    counts = np.maximum(np.ceil(taken * parts), substeps).astype(np.int32)
    legs = _between(system, control, starts, ends, slips, jumps, duration, counts)
    solutions, singular, misses = jax.device_get(legs)
    is_followed = (lengths >= 0) & ~np.logical_or.accumulate(singular | (solutions.remaining > 0))
    misses = np.where(is_followed[:, None], misses, 0)
    return Legs(starts.t, solutions, singular, _shares(nodes[0].x, solutions, misses, parts.sum()))


def _shares(like: Point, solutions: Variation, misses: np.ndarray, part: float) -> np.ndarray:
    """The misses against the travel, and the size, of legs that take that `part` of the run."""
    sizes = np.abs(solutions.y[:, :, 0])
    misses = np.maximum(misses - 10 * ACCURACY(sizes) * (1 + sizes), 0)
    motion = solutions.travel.sum(axis=0) + misses.sum(axis=0) + part * sizes.max(axis=0, initial=0)
    shares = np.zeros_like(misses)
    for own in (entries(like, name) for name in ("q", "v", "aux")):
        shares[:, own] = misses[:, own] / (motion[own].max(initial=0) or 1)
    return shares


@insulated_jit
def _points(layout: Layout, states: State) -> Point:
    return jax.vmap(lambda s: as_point(layout, s))(states)


@insulated_jit
def _between(
    system: System,
    control: Any,
    starts: Point,
    ends: Point,
    slips: Slips | None,
    jumps: np.ndarray,
    duration: Array,
    substeps: np.ndarray,
) -> tuple[Variation, Array, Array]:
    """The solution from each point to the next, whether it is singular, and how far it misses.

    The motion arrives at a point's `ends` and leaves its `starts`. They differ where it `jumps`.
    """
    first = jax.tree.map(lambda stack: stack[0], starts)
    model, first = with_switches(Model(system, first, control), first)

    def leg(carry: tuple, given: tuple) -> tuple[tuple, tuple]:
        z, pieces, was_astride, has_failed = carry
        x, slips, has_jumped, end, will_jump, count = given
        end = in_pieces(model, end._replace(closed=x.closed), slips, -duration)
        x = select(has_jumped, in_pieces(model, x, slips, duration), x._replace(pieces=pieces))
        x = select(was_astride, with_vector(x, z), x)
        sides = jax.tree.map(lambda *pair: jnp.stack(pair), x, end)
        turning = jax.vmap(lambda side: _turning_rate(model, side, slips))(sides)
        singular = (jnp.max(turning) * duration * _SINGULAR(x.q) > 1) & (end.t > x.t)
        # One failure decides the result, and the next could take as long.
        time = jnp.where(has_failed | singular, 0, end.t - x.t)
        found = vary(model, x, slips, time, count)
        last = x._replace(pieces=found.pieces)
        found = arrived(model, x, slips, found, select(will_jump, end, last))
        # Where the mass jumps at a row, its velocity may be that of either side, so it is skipped.
        is_astride = ~will_jump & ~was_astride & _is_astride(model, found, end, slips, duration)
        z, has_failed = found.y[:, 0], has_failed | singular | (found.remaining > 0)
        miss = jnp.where(is_astride, 0, jnp.abs(z - vector_of(end)))
        return (z, found.pieces, is_astride, has_failed), (found, singular, miss)

    leaving = jax.tree.map(lambda stack: stack[:-1], (starts, slips, jumps))
    arriving = jax.tree.map(lambda stack: stack[1:], (ends, jumps))
    carry = vector_of(first), first.pieces, jnp.asarray(False), jnp.asarray(False)
    return lax.scan(leg, carry, (*leaving, *arriving, substeps))[1]


def _is_astride(
    model: Model, found: Variation, row: Point, slips: Slips | None, duration: Array
) -> Array:
    """Whether a switch of the Lagrangian may lie at the row, or between it and what was found."""
    if model.switches is None or not model.switches.may_jolt:
        return jnp.asarray(False)
    ahead = in_pieces(model, row, slips, duration)
    return jnp.any(jnp.logical_or(found.pieces != row.pieces, found.pieces != ahead.pieces))


def _turning_rate(model: Model, x: Point, slips: Slips | None) -> Float[Array, ""]:
    """The stiffness of friction across the slips in space: its acceleration, over the slip."""
    if slips is None or not (spatial := model.friction.spatial).size:
        return jnp.zeros_like(x.t)
    active, sites = holding(model, x, slips), site_dynamics(model, x)
    mobility = jnp.sum(sites.rows * sites.response, axis=2)[model.layout.constraints :, 1:]
    pull = length(contact_forces(active, x).tangential) * jnp.max(mobility, axis=1)
    rates = jnp.where(~slips.stuck & (pull != 0), pull / length(model.friction.slips(x)), 0)
    return jnp.max(jnp.nan_to_num(rates[spatial], nan=jnp.inf))
