"""Saltation matrices and the variational equation: derivatives by the continuous theory.

Nothing here differentiates the integrator, so it is an independent check of what does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import check_control, is_concrete
from ...mechanics._dynamics import impact_law, restitution_of
from ...mechanics._jump import apply_reset, with_constraints
from ...mechanics._layout import Layout
from ...mechanics._model import Feedback, Model
from ...mechanics._snapshot import snapshot
from ...mechanics._state import Point, State
from ...mechanics._surfaces import ActiveSet, geometry_at, release_guards
from ...mechanics._system import System, with_parameters
from ...mechanics._vector import saltation
from ...simulation._trajectory import Trajectory
from .._tolerance import AT_SURFACE
from .._vector import as_point, layout_for, time_entry, vector_of, with_vector
from .._vector_field import independent, vector_field


class EventInstant(NamedTuple):
    """The events of one instant.

    Attributes:
        before: The point just before. Contacts in the tail of a Zeno sequence count as closed.
        after: The point just after.
        guard: What set the time: a transition's number, then a gap's, then a release's; or -1.
        struck: The contacts that were struck.
        stopped: The contacts that are closed afterwards, or that a jump leaves at rest.
    """

    before: Point
    after: Point
    guard: Int[Any, ""]
    struck: Bool[Any, " gaps"]
    stopped: Bool[Any, " gaps"]


def field(model: Model, x: Point) -> Float[Array, " m"]:
    """The rate of the whole vector (q, v, aux, t, memory)."""
    rates = jnp.append(vector_field(model, x), 1)
    return jnp.pad(rates, (0, len(vector_of(x)) - len(rates)))


@insulated_jit
def saltation_at(system: System, control: Any, instant: EventInstant) -> Float[Array, "m m"]:
    """The saltation matrix of one instant, on the whole vector."""
    x, model = instant.before, Model(system, instant.before, control)
    taking = independent(model, instant.after._replace(closed=instant.struck | instant.stopped))

    def jump(z: Array) -> Array:
        y = apply_reset(model, with_vector(x, z), instant.guard)
        bounces = restitution_of(model, y, instant.struck & ~instant.stopped)
        geometry, active = geometry_at(model, y), ActiveSet(model, taking)
        rows = map(active.of, (geometry.rows, geometry.speed, with_constraints(model, 0, bounces)))
        return vector_of(y._replace(v=y.v + impact_law(geometry.mass, *rows)[0]))

    def guard(z: Array) -> Array:
        y = with_vector(x, z)
        forces = (
            release_guards(ActiveSet(model, independent(model, x)), y) if x.closed.size else y.q[:0]
        )
        values = jnp.concatenate([model.guards(y), model.gaps(y), forces, y.t[None]])
        return values[instant.guard]

    z = vector_of(x)
    fields = field(model, x), field(model, instant.after)
    return saltation(jax.jacfwd(jump)(z), jax.grad(guard)(z), *fields)


def check_run(run: Any) -> None:
    """Raise unless `run` is a single, finished trajectory that has kept its events' states."""
    if not isinstance(run, Trajectory):
        raise TypeError(
            f"Expected a Trajectory, such as orbit.trajectory, got {type(run).__name__}."
        )
    if not is_concrete(run) or run.t.ndim != 1:
        raise TypeError("This needs a single finished run. Under jit, use jax.jacfwd of simulate.")
    if run.events.before is None:
        raise ValueError("A run with save_every=None keeps no states. Simulate with save_every=1.")
    if run.slip:
        raise ValueError("The saltation of friction is not covered. Use jax.jacfwd of simulate.")


def instants_of(system: System, run: Trajectory) -> tuple[list[EventInstant], list[int]]:
    """The instants of a run's events, and for each entry of the log its instant."""
    layout, events = layout_for(system, run.final), jax.device_get(run.events)
    count = int(np.sum(events.kind >= 0))
    before, after, still = jax.device_get(_sides(system, layout, events.before, events.after))
    sources = list(zip(*layout.sources(), strict=True))
    groups: list[tuple[int, np.ndarray]] = []
    instants = []
    for i in range(count):
        same = i > 0 and all(np.array_equal(x[i], x[i - 1]) for x in (*before[:3], *after[:5]))
        if not same:
            groups.append((i, np.zeros(len(sources), bool)))
        # The crossing of an orbit's section may be logged, though it is no event of the model.
        if events.kind[i] < len(layout.events):
            groups[-1][1][sources.index((events.kind[i], events.component[i]))] = True
        instants.append(len(groups) - 1)

    found: list[EventInstant] = []
    closing = np.zeros(layout.gaps, bool)
    splits = len(layout.transitions) + layout.gaps * np.arange(3)
    for i, fired in reversed(groups):
        x, y = (jax.tree.map(lambda stack, i=i: stack[i], side) for side in (before, after))
        own, struck, closes, opens = np.split(fired, splits)
        y = y._replace(closed=y.closed | (closing & still[i]))
        closing = (closing & still[i] | closes) & ~struck
        causes = np.flatnonzero(np.concatenate([own, struck, opens]))
        guard = causes[0] if len(causes) and x.t > run.t[0] else -1
        stopped = y.closed | (still[i] & (struck | x.closed) & (own.any() | struck.any()))
        x = x._replace(closed=x.closed | closing)
        found.append(EventInstant(x, y, np.int32(guard), struck, stopped))
    return found[::-1], instants


@insulated_jit
def _sides(
    system: System, layout: Layout, before: State, after: State
) -> tuple[Point, Point, Array]:
    """The points around each event, and the gaps that do not move after it."""

    def sides(before: State, after: State) -> tuple[Point, Point, Array]:
        x, y = as_point(layout, before), as_point(layout, after)
        geometry = geometry_at(Model(system, y), y)
        speeds = jnp.abs(geometry.rows) @ (jnp.abs(x.v) + jnp.abs(y.v))
        still = jnp.abs(geometry.speed) <= AT_SURFACE(x.q) * speeds
        return x, y, still[layout.constraints :]

    return jax.vmap(sides)(before, after)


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
    matrix. Not traceable, and not for friction.

    Args:
        system: The model.
        trajectory: One of its runs, such as `orbit.trajectory`.
        event: The name of the event.
        k: Which occurrence, from 0, or from the end if negative.
        control: The control that the run had.
    """
    check_run(trajectory)
    count = len(trajectory.events.times(event))
    if not -count <= k < count:
        raise ValueError(f"There is no occurrence {k} of {event!r}: the run has {count}.")
    check_control(control)
    system, control = snapshot(with_parameters(system), trajectory.final, with_parameters(control))
    events = trajectory.events
    found, instants = instants_of(system, trajectory)
    entry = np.flatnonzero(np.asarray(events.kind) == events.names.index(event))[k]
    size = time_entry(found[0].before)
    return np.asarray(saltation_at(system, control, found[instants[entry]]))[:size, :size]
