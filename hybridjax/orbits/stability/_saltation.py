"""Saltation matrices and the variational equation: derivatives by the continuous theory.

Nothing here differentiates the integrator, so it is an independent check of what does.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...compiler._insulation import insulated_jit
from ...mechanics._dynamics import impact_law, restitution_of
from ...mechanics._jump import apply_reset, with_constraints
from ...mechanics._model import Feedback, Model
from ...mechanics._sites import impact_cones, site_speeds
from ...mechanics._snapshot import snapshot
from ...mechanics._space import moved
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, geometry_at, release_guards, stopping
from ...mechanics._switches import with_switches
from ...mechanics._system import System, with_parameters
from ...mechanics._vector import saltation
from ...numerics._cone_solver import solve_cones
from ...numerics._table import select
from ...simulation._trajectory import Trajectory
from .._friction import Slips, cone_room, holding, in_contact
from .._tolerance import Tolerance
from .._vector import time_entry, vector_of, with_vector
from .._vector_field import active_set, field, independent
from ._instants import EventInstant, check_run, check_unsampled, instants_of
from ._legs import Node, legs_between, nodes_of
from ._switching import in_pieces, left_margins, margin_normals, rounding_along
from ._variation import correction

_ON_TIME = Tolerance(0.5)
"""A guard that would be zero within this part of the run is zero; a smaller jump is rounding."""
_TURNED = 0.99
"""A slip has a new direction if its cosine with the old one is less."""
_NEIGHBOURS, _DOUBTFUL = 4, 1e-2
"""The rows on either side of an event that check the control, and the miss that fails it."""


@insulated_jit
def saltation_at(
    system: System, control: Any, instant: EventInstant, start: Array, end: Array
) -> Float[Array, "m m"]:
    """The saltation matrix of one instant of a run between those times, on the whole vector."""
    model, _ = with_switches(Model(system, instant.before, control), instant.before)
    duration = end - start
    cause = instant.guard
    if model.switches is not None:
        instant, cause = _among_switches(model, instant, start, duration)
    x = instant.before
    taking = independent(model, instant.after._replace(closed=instant.struck | instant.stopped))
    with_friction = None if instant.slips[0] is None else _frictional_jump(model, instant)

    def jump(z: Array) -> Array:
        y = apply_reset(model, with_vector(x, z), instant.guard)
        y = y._replace(pieces=instant.after.pieces)
        active = ActiveSet(model, taking)
        if model.layout.gaps:
            # The impacts that a Zeno sequence leaves out would have brought the gap to zero.
            y = select(instant.settles, moved(y, correction(model, active, y, "value")), y)
        bounces = restitution_of(model, y, instant.struck & ~instant.stopped)
        geometry = geometry_at(model, y)
        rows = map(active.of, (geometry.rows, geometry.speed, with_constraints(model, 0, bounces)))
        v = y.v + impact_law(geometry.mass, *rows)[0]
        return vector_of(y._replace(v=v if with_friction is None else with_friction(y, v)))

    def guards(z: Array) -> Array:
        y = with_vector(x, z)
        forces = release_guards(active_set(model, y, old), y) if x.closed.size else y.q[:0]
        own = y.q[:0] if old is None else _slip_guards(model, y, old)
        return jnp.concatenate([model.guards(y), model.gaps(y), forces, own, y.t[None]])

    z, (old, new) = vector_of(x), instant.slips
    fields, normals = (
        (field(model, x, old), field(model, instant.after, new)),
        jax.jacfwd(guards)(z),
    )
    if old is not None:
        lags = guards(z) / (normals @ fields[0])
        cause = _cause(model, instant._replace(guard=cause), lags, duration)
    return saltation(jax.jacfwd(jump)(z), normals[cause], *fields)


def checked_saltation(
    system: System, control: Any, instant: EventInstant, run: Trajectory
) -> Float[np.ndarray, "m m"]:
    """`saltation_at` an instant of `run`, with a warning if there is none."""
    matrix = np.asarray(saltation_at(system, control, instant, run.t[0], run.final.t))
    if not np.all(np.isfinite(matrix)):
        warnings.warn(
            f"The saltation matrix at t = {instant.before.t:.6g} is not finite: the motion grazes "
            "the event's guard, or time-stepping has logged the event away from it. Simulate with "
            "method=Variational(), or use jax.jacfwd of simulate.",
            stacklevel=3,
        )
    return matrix


def _among_switches(
    model: Model, instant: EventInstant, start: Array, duration: Array
) -> tuple[EventInstant, Int[Array, ""]]:
    """The instant with its pieces, its guard numbered among the margins too, and what set its time.

    A switch sets the time of what it causes, as when a force jumps and so opens a contact, or a
    transition's guard jumps through zero.
    """
    (old, new), guard, first = instant.slips, instant.guard, len(model.resets)
    after = in_pieces(model, instant.after, new, duration)
    x = in_pieces(model, instant.before, old, jnp.where(after.t > start, -duration, duration))
    normals, f = margin_normals(model, x), field(model, x, old)
    reached = normals @ f < -rounding_along(normals, f)
    reached &= jnp.abs(model.switches.margins(x) / (normals @ f)) <= _ON_TIME(f) * duration
    falls, is_transition = reached & left_margins(x, after), (guard >= 0) & (guard < first)
    value, change = jax.jvp(lambda z: model.guards(with_vector(x, z))[guard], (vector_of(x),), (f,))
    has_jumped = is_transition & jnp.any(reached) & (value > -_ON_TIME(f) * duration * change)
    has_own_time = is_transition | jnp.any(instant.struck & ~x.closed)
    guard = jnp.where(guard < first, guard, guard + model.crossings - first)
    is_cause = jnp.any(falls) & ~has_own_time & (after.t > start)
    guard = jnp.where(is_cause, first + jnp.argmax(falls), guard).astype(jnp.int32)
    cause = jnp.where(has_jumped, first + jnp.argmax(reached), guard).astype(jnp.int32)
    return instant._replace(before=x, after=after, guard=guard), cause


def _slip_guards(model: Model, x: Point, slips: Slips) -> Float[Array, " points"]:
    """The room in the cone of each point that sticks, and the slip of each other one."""
    heading = lax.stop_gradient(holding(model, x, slips).friction.heading)  # type: ignore[union-attr]
    along = jnp.sum(heading * model.friction.slips(x), axis=1)
    return jnp.where(slips.stuck, cone_room(model, x, slips), along)


def _cause(model: Model, instant: EventInstant, lags: Array, duration: Array) -> Int[Array, ""]:
    """The guard that set the time, given how long each would take to reach zero.

    A change of friction makes forces jump, so other points may slip or lift off as its effect.
    """
    x, (old, new) = instant.before, instant.slips
    assert old is not None and new is not None
    turns = ~old.stuck & (jnp.sum(old.heading * new.heading, axis=1) < _TURNED)
    changes = in_contact(model, x) & ((old.stuck != new.stuck) | turns)
    first = model.crossings + model.layout.gaps
    possible = jnp.pad(jnp.append(x.closed & ~instant.after.closed, changes), (first, 1))
    lags = jnp.where(possible & jnp.isfinite(lags), jnp.abs(lags), jnp.inf)
    nearest = jnp.where(jnp.min(lags) <= _ON_TIME(lags) * duration, jnp.argmin(lags), -1)
    return jnp.where((instant.guard >= 0) & (instant.guard < first), instant.guard, nearest)


def _frictional_jump(model: Model, instant: EventInstant) -> Callable[[Point, Array], Array]:
    """The velocity after the instant, given the point after its reset and the frictionless one."""
    after, (old, new) = instant.after, instant.slips
    assert old is not None and new is not None
    involved = instant.struck | instant.stopped | instant.before.closed
    law, known = (involved, instant.struck & ~instant.stopped, jnp.ones_like(after.t)), None
    if model.layout.gaps or model.layout.constraints:
        reset = apply_reset(model, instant.before, instant.guard)
        nothing = jnp.zeros_like(after.v), jnp.zeros_like(site_speeds(model, after))
        known = solve_cones(impact_cones(model, reset, *law), nothing)[0]

    def velocity(y: Point, v: Array) -> Array:
        if known is not None:
            change = solve_cones(impact_cones(model, y, *law), known)[0].change
            jumps = jnp.max(jnp.abs(after.v - y.v)) > _ON_TIME(v) * jnp.max(jnp.abs(y.v))
            v = jnp.where(jnp.any(instant.struck) | jumps, y.v + change, v)
        y = after._replace(q=y.q, v=v, t=y.t, aux=y.aux, memory=y.memory)
        stops = jnp.any(new.stuck & ~old.stuck)
        return jnp.where(stops, v + stopping(holding(model, y, new), y), v)

    return velocity


def saltation_matrix(
    system: System,
    trajectory: Trajectory,
    event: str,
    k: int = 0,
    *,
    control: Feedback | None = None,
) -> Float[np.ndarray, "2n 2n"]:
    """How an event maps a perturbation of (q, v) just before it to one just after, at equal times.

    It accounts for the jump, the shift of the event's time, and the change of the vector field,
    so it is not the identity even where the state is continuous. Events of one instant share one
    matrix. A run with friction must be one of `Variational`. Not traceable.

    Args:
        system: The model.
        trajectory: One of its runs, such as `orbit.trajectory`.
        event: The name of the event.
        k: Which occurrence, from 0, or from the end if negative.
        control: The control that the run had. A run does not record it, so it is checked against
            the rows around the event, with a warning if it misses them by a hundredth.
    """
    check_run(trajectory)
    count = len(trajectory.events.times(event))
    if not -count <= k < count:
        raise ValueError(f"There is no occurrence {k} of {event!r}: the run has {count}.")
    check_unsampled(control)
    system, control = snapshot(with_parameters(system), trajectory.final, with_parameters(control))
    events = trajectory.events
    found, instants, phases = instants_of(system, control, trajectory)
    entry = np.flatnonzero(np.asarray(events.kind) == events.names.index(event))[k]
    instant, size = found[instants[entry]], time_entry(found[0].before)
    _check_control(
        system, control, trajectory, nodes_of(system, trajectory, found, phases), instant
    )
    return checked_saltation(system, control, instant, trajectory)[:size, :size]


def _check_control(
    system: System, control: Any, run: Trajectory, nodes: list[Node], instant: EventInstant
) -> None:
    """Warn unless the model and the control give the run's rows on both sides of the instant."""
    place = next((i for i, node in enumerate(nodes) if node.instant is instant), 0)
    # An orbit ends at its event, and what follows that is at its start.
    near = [nodes[(place + i) % len(nodes)] for i in range(-_NEIGHBOURS, _NEIGHBOURS + 1)]
    if (share := legs_between(system, control, run, near).shares.sum(axis=0).max()) > _DOUBTFUL:
        warnings.warn(
            f"Around t = {instant.before.t:.6g} this model and control miss the run's rows by "
            f"{share:.0%} of its motion, so the matrix is not that of the run. Pass the system and "
            "the control= that it had. If you did, its steps were too long: simulate with a "
            "shorter dt or a lower rtol.",
            stacklevel=3,
        )
