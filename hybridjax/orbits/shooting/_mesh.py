"""Where the nodes of multiple shooting go: evenly in time, on the grid, and clear of events."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...mechanics._layout import Layout
from ...mechanics._state import Point
from ...simulation._trajectory import Trajectory
from .._vector import as_point, rows_of, vector_of
from ._guess import GIVEN, Nodes

_SHIFTS = np.linspace(-0.3, 0.3, 13)
"""How far a node may move from its even place to avoid an event, in lengths of a segment."""
_CLEAR = 0.2
"""The distance from events that is enough, likewise. An event that passes a node voids it."""


def points_at(layout: Layout, run: Trajectory, times: Float[Array, " k"]) -> Point:
    """The rows nearest to those times, stacked."""
    rows = jnp.argmin(jnp.abs(run.t - times[:, None]), axis=1)
    return jax.vmap(lambda s: as_point(layout, s))(jax.tree.map(lambda x: x[rows], rows_of(run)))


def distance_to_events(run: Trajectory, times: Float[Array, "*k"]) -> Float[Array, "*k"]:
    """The time from each of `times` to the nearest event, or end of the run."""
    marks = jnp.concatenate([run.events.t, run.t[:1], run.final.t[None]])
    return jnp.nanmin(jnp.abs(times[..., None] - marks), axis=-1)


def nodes_along(
    layout: Layout, run: Trajectory, first: Point, last: Point, segments: int, laps: int = 1
) -> Nodes:
    """Nodes for the part of `run` from `first` to `last`, if it is gone through `laps` times."""
    period, shifts = last.t - first.t, _SHIFTS.astype(first.t.dtype)
    length = laps * period / segments
    places = (jnp.arange(1, segments, dtype=shifts.dtype)[:, None] + shifts) * length
    lap, times = jnp.floor(places / period), first.t + places % period
    merit = jnp.minimum(distance_to_events(run, times) / length, _CLEAR) - np.abs(shifts) / 100
    chosen = jnp.arange(segments - 1), jnp.argmax(merit, axis=1)
    points, lap = points_at(layout, run, times[chosen]), lap[chosen]
    z = jax.vmap(vector_of)(points) + lap[:, None] * (vector_of(last) - vector_of(first))
    durations = jnp.diff(points.t + lap * period, prepend=first.t)
    return Nodes(z, durations, jnp.full(segments - 1, GIVEN, jnp.int32))


def is_uneven(nodes: Nodes, period: Float[Array, ""], dt: float) -> Bool[Array, ""]:
    """Whether the period has changed so much that the nodes should be placed anew."""
    durations = jnp.append(nodes.durations, period - jnp.sum(nodes.durations))
    even = period / len(durations)
    return (jnp.min(durations) < even / 5 - dt) | (jnp.max(durations) > 2 * even + dt)
