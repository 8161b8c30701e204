"""The flow's Jacobian over time: the variational equation between events, saltation at them."""

import itertools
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
from ...mechanics._snapshot import snapshot
from ...mechanics._space import moved
from ...mechanics._state import Point, State
from ...mechanics._surfaces import ActiveSet, geometry_at
from ...mechanics._system import System, with_parameters
from ...simulation._grid import positive_integer
from ...simulation._trajectory import Trajectory
from .._vector import as_point, layout_for, rows_of, time_entry, vector_of, with_vector
from .._vector_field import independent
from ._saltation import check_run, field, instants_of, saltation_at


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
    and closed contacts, as `simulate` does. Not traceable, and not for friction.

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
    found, _ = instants_of(system, trajectory)
    count = int(np.sum(trajectory.valid))

    # Each node is a point to go on from, and the instant that led to it, if one did.
    instants = {float(instant.before.t) for instant in found}
    nodes: list[tuple[Point, Any]] = [(c.after, c) for c in found if c.before.t > rows.t[0]]
    for i in range(count):
        if i == 0 or float(rows.t[i]) not in instants:
            nodes.append((jax.tree.map(lambda stack, i=i: stack[i], rows), None))
    nodes.sort(key=lambda node: node[0].t)
    # Between events the contacts stay as the last event left them, Zeno tails included.
    points = list(
        itertools.accumulate(
            nodes[1:],
            lambda last, node: node[0] if node[1] else node[0]._replace(closed=last.closed),
            initial=nodes[0][0],
        )
    )
    starts = jax.tree.map(lambda *values: np.stack(values), *points)
    first, steps = jax.device_get(_between(system, control, starts, substeps))

    history = [(starts.t[0], first)]
    for (x, instant), step in zip(nodes[1:], steps, strict=True):
        history.append((x.t, step @ history[-1][1]))
        if instant is not None:
            jump = np.asarray(saltation_at(system, control, instant))
            history.append((x.t, jump @ history[-1][1]))
    times, matrices = map(np.stack, zip(*history, strict=True))
    size = time_entry(rows)
    return FlowJacobian(times, matrices[:, :size, :size])


@insulated_jit
def _points(layout: Layout, states: State) -> Point:
    return jax.vmap(lambda s: as_point(layout, s))(states)


@insulated_jit
def _between(system: System, control: Any, starts: Point, substeps: int) -> tuple[Array, Array]:
    """The projection at the first point, and the flow's Jacobian from each point to the next."""
    first = jax.tree.map(lambda stack: stack[0], starts)
    model = Model(system, first, control)

    def flow(x: Point, duration: Array) -> Array:
        def rate(y: Array) -> Array:
            """The rates of the state and of Φ, side by side."""
            f, derivative = jax.linearize(lambda z: field(model, with_vector(x, z)), y[:, 0])
            return jnp.column_stack([f, jax.vmap(derivative, 1, 1)(y[:, 1:])])

        z = vector_of(x)
        start = jnp.column_stack([z, jnp.eye(len(z), dtype=z.dtype)])
        step = lambda _, y: _runge_kutta(rate, y, duration / substeps)  # noqa: E731
        return lax.fori_loop(0, substeps, step, start)[:, 1:]

    steps = jax.vmap(flow)(jax.tree.map(lambda stack: stack[:-1], starts), jnp.diff(starts.t))
    return jax.jacfwd(lambda z: _projected(model, first, z))(vector_of(first)), steps


def _runge_kutta(rate: Any, y: Array, h: Array) -> Array:
    """A classical step. The stages are a loop, so that `rate` is compiled once."""

    def stage(slope: Array, ahead: Array) -> tuple[Array, Array]:
        return (rate(y + h * ahead * slope),) * 2

    _, slopes = lax.scan(stage, jnp.zeros_like(y), jnp.array([0, 0.5, 0.5, 1], y.dtype))
    return y + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def _projected(model: Model, like: Point, z: Array) -> Array:
    """`z` moved onto the closed contacts and the constraints, in the kinetic metric."""
    active, x = ActiveSet(model, independent(model, like)), with_vector(like, z)

    def correction(x: Point, of: str) -> Array:
        geometry = geometry_at(model, x)
        error = active.of(getattr(geometry, of))
        return impact_law(geometry.mass, active.of(geometry.rows), error, jnp.zeros_like(error))[0]

    x = moved(x, correction(x, "value"))
    return vector_of(x._replace(v=x.v + correction(x, "speed")))
