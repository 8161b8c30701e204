"""The flow's Jacobian over time: the variational equation between events, saltation at them."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._layout import Layout
from ...mechanics._model import Feedback, Model
from ...mechanics._sites import site_dynamics
from ...mechanics._snapshot import snapshot
from ...mechanics._state import Point, State
from ...mechanics._surfaces import contact_forces
from ...mechanics._switches import with_switches
from ...mechanics._system import System, with_parameters
from ...numerics._cones import length
from ...numerics._table import select
from ...simulation._grid import positive_integer
from ...simulation._trajectory import Trajectory
from .._friction import Slips, holding
from .._tolerance import Tolerance
from .._vector import as_point, entries, layout_for, rows_of, time_entry, vector_of, with_vector
from ._instants import EventInstant, check_run, check_unsampled, instants_of
from ._saltation import checked_saltation
from ._slip_phases import SlipPhases
from ._switching import in_pieces
from ._variation import ACCURACY, MOST_STEPS, Variation, arrived, projected, vary

_DOUBTFUL, _FOREIGN = 1e-3, 0.1
"""The shares of the motion by which it may miss the run's rows before a warning, and an error."""
_SINGULAR = Tolerance(0.4)
"""A slip in space is zero if friction could turn it within this part of the run."""


class FlowJacobian(NamedTuple):
    """The Jacobian of a motion in its start, over time.

    Attributes:
        t: The run's grid times, and each event's time twice: before its saltation and after.
        matrix: ∂(q, v)(t) / ∂(q, v)(start) at those times. Any auxiliary states follow `v`.
    """

    t: Float[np.ndarray, " rows"]
    matrix: Float[np.ndarray, "rows 2n 2n"]


def flow_jacobian(
    system: System, trajectory: Trajectory, *, control: Feedback | None = None, substeps: int = 1
) -> FlowJacobian:
    """Solve the variational equation Φ' = Df Φ along a run, with a saltation matrix at each event.

    For `orbit.trajectory` the last matrix is the monodromy matrix, by a route that shares no
    derivative with `find_orbit`. A start's perturbations are first projected onto its constraints
    and closed contacts, as `simulate` does, and onto the slips that stick. Not traceable.

    Each row is a new start, from which error-controlled steps lead to the next, so the rows may be
    far apart. A step's error is 1e-10 (3e-5 in float32) of one plus each entry, and none is longer
    than the run's mean step. Switches are located, also if one is entered and left between rows.

    A run with friction must be one of `Variational`, in which no slip in space begins or ends.

    Args:
        system: The model.
        trajectory: One of its runs.
        control: The control that the run had.
        substeps: The fewest steps to take from one row to the next.

    Raises:
        ValueError: If the model and the control miss the run's rows by a tenth of the motion, or
            cannot be integrated between them. A miss by a thousandth gives a warning.
    """
    check_run(trajectory)
    substeps = positive_integer("substeps", substeps)
    check_unsampled(control)
    system, control = snapshot(with_parameters(system), trajectory.final, with_parameters(control))
    rows = jax.device_get(_points(layout_for(system, trajectory.final), rows_of(trajectory)))
    found, _, phases = instants_of(system, control, trajectory)
    nodes = _nodes(rows, int(np.sum(trajectory.valid)), found, phases)
    starts, slips = jax.tree.map(lambda *values: np.stack(values), *(node[:2] for node in nodes))
    ends = [node.instant.before if node.instant else node.x for node in nodes]
    ends = jax.tree.map(lambda *values: np.stack(values), *ends)
    jumps = np.array([True] + [node.instant is not None for node in nodes[1:]])
    duration = trajectory.final.t - rows.t[0]
    # Error control alone would step over a brief force that the run has met.
    taken = 0 if trajectory.steps is None else int(trajectory.steps)
    counts = np.ceil(taken * np.diff(starts.t) / (float(duration) or 1))
    counts = np.maximum(counts, substeps).astype(np.int32)
    legs = _between(system, control, starts, ends, slips, jumps, duration, counts)
    steps, singular, misses = jax.device_get(legs)
    _check_solved(starts.t, steps, singular)
    _check_rows(nodes[0].x, starts.t, steps, misses)

    def across(instant: EventInstant) -> np.ndarray:
        return checked_saltation(system, control, instant, trajectory)

    def onto(x: Point, held: Slips | None) -> np.ndarray:
        return np.asarray(_projection(system, control, x, held))

    x = nodes[0].x
    first = onto(x, phases.gripping(phases.start, x.t) if phases else None)
    if phases is not None and np.any(phases.start.stuck != phases.loose.stuck):
        sides = phases.start, phases.loose
        first = across(EventInstant(x, x, np.int32(-1), x.closed & False, x.closed, sides)) @ first
    history = [(x.t, first)]
    for last, (x, held, instant), step in zip(nodes, nodes[1:], steps.y[:, :, 1:], strict=False):
        history.append((x.t, step @ history[-1][1]))
        if instant is not None:
            history.append((x.t, across(instant) @ history[-1][1]))
        if held and last.slips:
            # A point that gains a load grips, which is no event.
            stuck = instant.slips[0].stuck if instant and instant.slips[0] else held.stuck
            if np.any(held.stuck & stuck & ~last.slips.stuck):
                history[-1] = x.t, onto(x, held) @ history[-1][1]
    times, matrices = map(np.stack, zip(*history, strict=True))
    size = time_entry(rows)
    return FlowJacobian(times, matrices[:, :size, :size])


def _check_solved(times: np.ndarray, steps: Variation, singular: np.ndarray) -> None:
    """Raise unless the variational equation was solved up to each point."""
    if np.any(singular):
        raise ValueError(
            f"Near t = {times[np.argmax(singular)]:.6g} a slip in space begins or ends, where the "
            "variational equation is singular. Use jax.jacfwd of simulate."
        )
    if np.any(failed := steps.remaining > 0):
        raise ValueError(
            f"The variational equation was not solved from t = {times[np.argmax(failed)]:.6g} to "
            f"the next row in {MOST_STEPS} steps. The model is too stiff for rows so far apart, "
            "slides along a switch, or is not finite. Save more rows, or use jax.jacfwd of "
            "simulate."
        )


def _check_rows(like: Point, times: np.ndarray, steps: Variation, misses: np.ndarray) -> None:
    """Raise or warn if the steps' ends miss the run's rows, in sum and against its whole motion."""
    sizes = np.abs(steps.y[:, :, 0])
    misses = np.maximum(misses - 10 * ACCURACY(sizes) * (1 + sizes), 0)
    motion = steps.travel.sum(axis=0) + misses.sum(axis=0) + sizes.max(axis=0, initial=0)
    shares = np.zeros_like(misses)
    for own in (entries(like, name) for name in ("q", "v", "aux")):
        shares[:, own] = misses[:, own] / (motion[own].max(initial=0) or 1)
    if (share := shares.sum(axis=0).max()) <= _DOUBTFUL:
        return
    message = (
        f"This model and control miss the run's rows by {share:.2%} of its motion, most after "
        f"t = {times[np.argmax(shares.max(axis=1))]:.6g}, so the Jacobian is not that of the run. "
        "Pass the system and the control= that it had. If you did, its steps were too long: "
        "simulate with a shorter dt or a lower rtol."
    )
    if not share <= _FOREIGN:
        raise ValueError(message)
    warnings.warn(message, stacklevel=3)


class _Node(NamedTuple):
    """A point to go on from, with its friction, and the instant that led to it if one did."""

    x: Point
    slips: Slips | None
    instant: EventInstant | None


def _nodes(
    rows: Point, count: int, found: list[EventInstant], phases: SlipPhases | None
) -> list[_Node]:
    """So many rows, and the instants after the first of them, in order."""
    times = np.array([instant.before.t for instant in found])
    nodes = [_Node(c.after, c.slips[1], c) for c in found if c.before.t > rows.t[0]]
    for i, t in enumerate(rows.t[:count]):
        if i == 0 or t not in times:
            slips = phases.after(int(np.sum(times <= t)), t) if phases else None
            nodes.append(_Node(jax.tree.map(lambda stack, i=i: stack[i], rows), slips, None))
    nodes.sort(key=lambda node: node.x.t)
    if phases is not None:
        nodes = [n._replace(slips=n.slips and phases.gripping(n.slips, n.x.t)) for n in nodes]
    # Between events the contacts stay as the last event left them, Zeno tails included.
    for i, node in enumerate(nodes[1:]):
        if node.instant is None:
            nodes[i + 1] = node._replace(x=node.x._replace(closed=nodes[i].x.closed))
    return nodes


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


@insulated_jit
def _projection(system: System, control: Any, x: Point, slips: Slips | None) -> Array:
    """The Jacobian of the projection onto what holds the motion at `x`."""
    model = Model(system, x, control)
    return jax.jacfwd(lambda z: vector_of(projected(model, with_vector(x, z), slips)))(vector_of(x))


def _turning_rate(model: Model, x: Point, slips: Slips | None) -> Float[Array, ""]:
    """The stiffness of friction across the slips in space: its acceleration, over the slip."""
    if slips is None or not (spatial := model.friction.spatial).size:
        return jnp.zeros_like(x.t)
    active, sites = holding(model, x, slips), site_dynamics(model, x)
    mobility = jnp.sum(sites.rows * sites.response, axis=2)[model.layout.constraints :, 1:]
    pull = length(contact_forces(active, x).tangential) * jnp.max(mobility, axis=1)
    rates = jnp.where(~slips.stuck & (pull != 0), pull / length(model.friction.slips(x)), 0)
    return jnp.max(jnp.nan_to_num(rates[spatial], nan=jnp.inf))
