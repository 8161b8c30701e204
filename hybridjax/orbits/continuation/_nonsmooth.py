"""Nonsmooth bifurcations, where the events of a cycle change: a grazing, or a vanishing phase."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point, State
from ...mechanics._system import System
from ...simulation._events import Events
from .._orbit import Orbit, snapshot_with
from .._vector import as_point, layout_for, rows_of
from .._vector_field import vector_field
from ._branch import Kind

_VANISHED = 0.03
"""The share of the period below which a phase is taken to vanish, where a branch stops."""
_TANGENT = 0.01
"""The same for a guard's clearance or its rate of crossing, against its range."""


def _essential(events: Events) -> Int[np.ndarray, " k"]:
    """The entries of the log, but for the impacts that lead up to a closing, as they vary."""
    kept, closing = [], set()
    for i in reversed(range(int(np.sum(events.kind >= 0)))):
        contact, _, what = events.names[events.kind[i]].rpartition(".")
        key = (contact, int(events.component[i]))
        if what == "close":
            closing.add(key)
        elif what == "release":
            closing.discard(key)
        if what != "impact" or key not in closing:
            kept.append(i)
    return np.array(kept[::-1], int)


def event_signature(orbit: Orbit) -> list[tuple[int, int]]:
    """Which events a cycle has, and how often. The branch is smooth while this stays the same."""
    events = orbit.trajectory.events
    return sorted((int(events.kind[i]), int(events.component[i])) for i in _essential(events))


def _shortest_phase(orbit: Orbit) -> float:
    events = orbit.trajectory.events
    times = np.append(orbit.state.t, events.t[_essential(events)])
    shares = np.diff(times) / orbit.period
    return float(np.min(shares[shares > 0], initial=1))


def kind_of_end(system: System, earlier: Orbit, last: Orbit) -> Kind | None:
    """Why no orbit lies beyond `last`, given an `earlier` one with the same events."""
    shortest = _shortest_phase(last)
    if shortest < _VANISHED and shortest < _shortest_phase(earlier) / 2:
        return "end"
    system, last = snapshot_with(system, last)
    clearance, rates = jax.device_get(_tangency(system, layout_for(system, last.state), last))
    if min(clearance, *rates[_essential(last.trajectory.events)]) < _TANGENT:
        return "grazing"
    return "end" if shortest < _VANISHED or last.period < _VANISHED * earlier.period else None


@eqx.filter_jit
def _tangency(
    system: System, layout: Layout, orbit: Orbit
) -> tuple[Float[Array, ""], Float[Array, " events"]]:
    """The narrowest miss of a guard or gap, and each event's rate of crossing, both relative."""
    run, events = orbit.trajectory, orbit.trajectory.events
    model = Model(system, as_point(layout, orbit.state), orbit.settings.control)

    def guards(x: Point) -> Array:
        return jnp.concatenate([model.guards(x), model.gaps(x)])

    def monitored(s: State) -> tuple[Array, Array]:
        x = as_point(layout, s)
        return guards(x), jnp.concatenate([model.allowed(x), ~x.closed])

    def rate(s: State) -> Array:
        x = as_point(layout, s)
        change = (*jnp.split(vector_field(model, x), 2), jnp.ones_like(x.t))
        return jax.jvp(lambda q, v, t: guards(x._replace(q=q, v=v, t=t)), x[:3], change)[1]

    values, live = jax.vmap(monitored)(rows_of(run))
    forces = [run.contact_force[name].reshape(len(run.t), -1) for name, _ in layout.contacts]
    count, spans = values.shape[1], jnp.ptp(values, axis=0)
    values = jnp.concatenate([values, *forces], axis=1)
    live = jnp.concatenate([live, ~live[:, len(layout.transitions) :]], axis=1)
    passed = jnp.sum(events.t <= run.t[:, None], axis=1)
    smooth = (passed[2:] == passed[:-2]) & run.valid[2:]

    assert events.before is not None
    kinds, components = (table[:count] for table in layout.sources())
    own = (events.kind[:, None] == kinds) & (events.component[:, None] == components)
    rates = jnp.abs(jax.vmap(rate)(events.before)) * orbit.period / spans
    clearance = _narrowest(values, live[1:-1] & smooth[:, None])
    return clearance, jnp.min(jnp.where(own, rates, jnp.inf), axis=1)


def _narrowest(values: Float[Array, "rows k"], among: Bool[Array, "rows-2 k"]) -> Float[Array, ""]:
    """The extremum nearest to zero, from parabolas through three rows, against the range."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    spans, curvature = jnp.ptp(values, axis=0), before - 2 * here + after
    turns = among & ((here - before) * (after - here) <= 0) & (curvature * here > 0)
    turns &= jnp.abs(curvature) > 1e-12 * spans
    extremum = here - (after - before) ** 2 / (8 * curvature)
    return jnp.min(jnp.where(turns, jnp.abs(extremum) / spans, jnp.inf), initial=jnp.inf)
