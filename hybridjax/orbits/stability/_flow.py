"""The flow's Jacobian over time: the variational equation between events, saltation at them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import check_control
from ...mechanics._dynamics import impact_law
from ...mechanics._layout import Layout
from ...mechanics._model import Feedback, Model
from ...mechanics._sites import site_dynamics
from ...mechanics._snapshot import snapshot
from ...mechanics._space import moved
from ...mechanics._state import Point, State
from ...mechanics._surfaces import ActiveSet, contact_forces, geometry_at, stopping
from ...mechanics._system import System, with_parameters
from ...numerics._cones import length
from ...simulation._grid import positive_integer
from ...simulation._trajectory import Trajectory
from .._friction import Slips, holding
from .._vector import as_point, layout_for, rows_of, time_entry, vector_of, with_vector
from .._vector_field import independent
from ._saltation import EventInstant, check_run, field, instants_of, saltation_at
from ._slip_phases import SlipPhases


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

    A run with friction must be one of `Variational`, in which no slip in space begins or ends.

    Args:
        system: The model.
        trajectory: One of its runs.
        control: The control that the run had. A `Hold` must change only at saved rows.
        substeps: How many classical Runge-Kutta steps to take from one row to the next.
    """
    check_run(trajectory)
    substeps = positive_integer("substeps", substeps)
    check_control(control)
    system, control = snapshot(with_parameters(system), trajectory.final, with_parameters(control))
    rows = jax.device_get(_points(layout_for(system, trajectory.final), rows_of(trajectory)))
    found, _, phases = instants_of(system, control, trajectory)
    nodes = _nodes(rows, int(np.sum(trajectory.valid)), found, phases)
    starts, slips = jax.tree.map(lambda *values: np.stack(values), *(node[:2] for node in nodes))
    held = phases.start if phases else None
    first, steps, turns = jax.device_get(_between(system, control, starts, slips, held, substeps))
    if np.any(turns > 1):
        raise ValueError(
            f"Near t = {starts.t[np.argmax(turns > 1)]:.6g} a slip in space is too small for the "
            "variational equation, which is singular where one begins or ends. Raise substeps if "
            "it does neither, or use jax.jacfwd of simulate."
        )

    def across(instant: EventInstant) -> np.ndarray:
        return np.asarray(saltation_at(system, control, instant, trajectory.final.t - rows.t[0]))

    if phases is not None and np.any(phases.start.stuck != phases.loose.stuck):
        x, sides = nodes[0].x, (phases.start, phases.loose)
        first = across(EventInstant(x, x, np.int32(-1), x.closed & False, x.closed, sides)) @ first
    history = [(starts.t[0], first)]
    for (x, _, instant), step in zip(nodes[1:], steps, strict=True):
        history.append((x.t, step @ history[-1][1]))
        if instant is not None:
            history.append((x.t, across(instant) @ history[-1][1]))
    times, matrices = map(np.stack, zip(*history, strict=True))
    size = time_entry(rows)
    return FlowJacobian(times, matrices[:, :size, :size])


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
    system: System, control: Any, starts: Point, slips: Any, held: Slips | None, substeps: int
) -> tuple[Array, Array, Array]:
    """The projection at the first point, and the flow's Jacobian from each point to the next.

    With them comes how far friction could turn a slip in space within one of those steps.
    """
    first = jax.tree.map(lambda stack: stack[0], starts)
    model = Model(system, first, control)

    def flow(x: Point, slips: Slips | None, duration: Array) -> tuple[Array, Array]:
        def rate(y: Array) -> Array:
            """The rates of the state and of Φ, side by side."""
            f, derivative = jax.linearize(lambda z: field(model, with_vector(x, z), slips), y[:, 0])
            return jnp.column_stack([f, jax.vmap(derivative, 1, 1)(y[:, 1:])])

        z = vector_of(x)
        start = jnp.column_stack([z, jnp.eye(len(z), dtype=z.dtype)])
        step = lambda _, y: _runge_kutta(rate, y, duration / substeps)  # noqa: E731
        end = lax.fori_loop(0, substeps, step, start)
        rates = jax.vmap(lambda z: _turning_rate(model, with_vector(x, z), slips))
        return end[:, 1:], jnp.max(rates(jnp.stack([z, end[:, 0]]))) * duration / substeps

    points, modes = jax.tree.map(lambda stack: stack[:-1], (starts, slips))
    steps, turns = jax.vmap(flow)(points, modes, jnp.diff(starts.t))
    return jax.jacfwd(lambda z: _projected(model, first, held, z))(vector_of(first)), steps, turns


def _turning_rate(model: Model, x: Point, slips: Slips | None) -> Float[Array, ""]:
    """The stiffness of friction across the slips in space: its acceleration, over the slip."""
    if slips is None or not (spatial := model.friction.spatial).size:
        return jnp.zeros_like(x.t)
    active, sites = holding(model, x, slips), site_dynamics(model, x)
    mobility = jnp.sum(sites.rows * sites.response, axis=2)[model.layout.constraints :, 1:]
    pull = length(contact_forces(active, x).tangential) * jnp.max(mobility, axis=1)
    rates = jnp.where(~slips.stuck & (pull != 0), pull / length(model.friction.slips(x)), 0)
    return jnp.max(jnp.nan_to_num(rates[spatial], nan=jnp.inf))


def _runge_kutta(rate: Any, y: Array, h: Array) -> Array:
    """A classical step. The stages are a loop, so that `rate` is compiled once."""

    def stage(slope: Array, ahead: Array) -> tuple[Array, Array]:
        return (rate(y + h * ahead * slope),) * 2

    _, slopes = lax.scan(stage, jnp.zeros_like(y), jnp.array([0, 0.5, 0.5, 1], y.dtype))
    return y + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def _projected(model: Model, like: Point, slips: Slips | None, z: Array) -> Array:
    """`z` moved onto the closed contacts, constraints and stuck slips, in the kinetic metric."""
    active, x = ActiveSet(model, independent(model, like)), with_vector(like, z)

    def correction(x: Point, of: str) -> Array:
        geometry = geometry_at(model, x)
        error = active.of(getattr(geometry, of))
        return impact_law(geometry.mass, active.of(geometry.rows), error, jnp.zeros_like(error))[0]

    x = moved(x, correction(x, "value"))
    change = correction(x, "speed") if slips is None else stopping(holding(model, x, slips), x)
    return vector_of(x._replace(v=x.v + change))
