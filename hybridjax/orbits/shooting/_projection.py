"""The equalities that hold just after the section event, and the projection onto them.

A start that misses them by a hair is inside an obstacle, or crosses the section again at once.
Which of them hold is read off a returned state, so no coordinates on the section are needed.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, release_guards, surface_speeds, surfaces
from ...numerics._cones import direction
from .._friction import Slips, cone_room, in_contact
from .._svd import pinv
from .._tolerance import EPSILON, Tolerance
from .._vector import entries, finite, vector_of, with_vector

_MOST_PROJECTIONS = 12
_HOLDS = Tolerance(0.55)
"""An equality holds if the state is this near to it, which allows for the event's location."""
_LAST_RESORT = Tolerance(0.4)
"""The weight of entries that should not move. It is above `_DEPENDENT`, so that they still can."""
_DEPENDENT = Tolerance(0.5)
"""Equalities whose unit normals differ by less are the same one."""


class Equalities(NamedTuple):
    """An entry for each equality that a state on a section may satisfy.

    Attributes:
        touching: The constraints and gaps.
        still: Their rates.
        guards: The transitions' guards.
        unloaded: The contact forces, if the section is a release; otherwise empty.
        stuck: Two components of the slip at each contact point, if the model has friction.
        breaking: The room in each point's cone, if the section is where one begins to slip.
    """

    touching: Array
    still: Array
    guards: Array
    unloaded: Array
    stuck: Array
    breaking: Array

    def with_stuck(self, points: Bool[Array, " points"]) -> "Equalities":
        """With the slips of those points at zero."""
        return self._replace(stuck=jnp.repeat(points, 2))

    @property
    def stuck_points(self) -> Bool[Array, " points"]:
        """The reverse of `with_stuck`."""
        return self.stuck[::2]


def _values(model: Model, section: str, x: Point, held: Equalities) -> Equalities:
    """The forces are those that it takes to keep the gaps and slips in `held` at rest."""
    forces = stuck = room = x.q[:0]
    if _is_release(model.layout, section):
        resting = held.still[model.layout.constraints :]
        forces = release_guards(ActiveSet(model, resting), x._replace(closed=resting))
    if model.layout.frictional:
        slips = model.friction.slips(x)
        stuck = jnp.pad(slips, ((0, 0), (0, 2 - slips.shape[1]))).ravel()
        if _is_slip_event(model.layout, section, ".slip"):
            room = cone_room(model, x, Slips(held.stuck_points, direction(slips)))
    surface = surfaces(model, x), surface_speeds(model, x)
    return Equalities(*surface, model.guards(x), forces, stuck, room)


def _is_release(layout: Layout, section: str) -> bool:
    return section.endswith(".release") and section not in layout.transitions


def _is_slip_event(layout: Layout, section: str, ending: str = "") -> bool:
    return section.endswith(ending) and bool(layout.logging([section]).slip_events)


@eqx.filter_jit  # So that the projection and the reading of equalities share one trace.
def _linearised(
    model: Model, section: str, x: Point, held: Equalities, scale: Array
) -> tuple[Equalities, Equalities]:
    """The equalities' signed distances from `x` and their unit normals, in units of `scale`."""

    def twice(z: Array) -> tuple[Equalities, Equalities]:
        return (_values(model, section, with_vector(x, z), held),) * 2

    slopes, values = jax.jacfwd(twice, has_aux=True)(vector_of(x))
    lengths = [jnp.linalg.norm(rows * scale, axis=1) for rows in slopes]
    return (
        Equalities(*(value / size for value, size in zip(values, lengths, strict=True))),
        Equalities(*(rows * scale / n[:, None] for rows, n in zip(slopes, lengths, strict=True))),
    )


def none_of(layout: Layout, section: str) -> Equalities:
    """No equality at all."""
    count, releases = layout.constraints + layout.gaps, layout.gaps * _is_release(layout, section)
    points = (layout.gaps + sum(map(math.prod, layout.loads))) * bool(layout.frictional)
    cones = points * _is_slip_event(layout, section, ".slip")
    counts = (count, count, len(layout.transitions), releases, 2 * points, cones)
    return Equalities(*(np.zeros(count, bool) for count in counts))  # type: ignore[arg-type]


def required(model: Model, section: str, x: Point) -> Equalities:
    """What any start must satisfy: its constraints and closed contacts, and no penetration."""
    always = jnp.ones(model.layout.constraints, bool)
    return none_of(model.layout, section)._replace(
        touching=jnp.concatenate([always, x.closed | (model.gaps(x) < 0)]),
        still=jnp.concatenate([always, x.closed]),
    )


def satisfied(model: Model, section: str, x: Point, scale: Float[Array, " m"]) -> Equalities:
    """The equalities that hold at `x`, a state just after the section event."""

    def holding(held: Equalities) -> Equalities:
        distances, _ = _linearised(model, section, x, held, scale)
        return jax.tree.map(lambda distance: jnp.abs(distance) <= _HOLDS(x.q), distances)

    least = required(model, section, x)
    found = holding(least)
    touching = found.touching | least.touching
    if model.layout.frictional:
        # On any other section, a slip may begin or end as a parameter changes.
        is_kept = in_contact(model, x) & _is_slip_event(model.layout, section)
        is_zero = found.stuck.reshape(-1, 2)[:, : model.friction.in_use.shape[1]]
        found = found.with_stuck(is_kept & jnp.all(is_zero | ~model.friction.in_use, axis=1))
    found = found._replace(touching=touching, still=(touching & found.still) | least.still)
    if found.breaking.size:
        return found._replace(breaking=holding(found).breaking & found.stuck_points)
    if not found.unloaded.size:
        return found
    resting = found.still[model.layout.constraints :]
    return found._replace(unloaded=holding(found).unloaded & resting & ~x.closed)


def project(
    model: Model, section: str, x: Point, wanted: Equalities, scale: Array, free: Array
) -> Point:
    """The point nearest to `x`, in units of `scale`, that satisfies the wanted equalities.

    Time, and the entries that are not `free`, move only if nothing else can. Memory never moves.
    """
    reluctance = jnp.where(free & entries(x, "q", "v", "aux"), 1, _LAST_RESORT(x.q))
    scale = scale * reluctance * ~entries(x, "memory")
    mask = jnp.concatenate(wanted)
    if not mask.size:
        return x

    def correct(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        z, _, last, count = state
        distances, normals = _linearised(model, section, with_vector(x, z), wanted, scale)
        rows = finite(jnp.concatenate(normals)) * mask[:, None]
        inverse = pinv(rows, _DEPENDENT(z))
        step = inverse @ (finite(jnp.concatenate(distances)) * mask)
        return z - scale * step, last, jnp.linalg.norm(step), count + 1

    def is_shrinking(state: tuple[Array, Array, Array, int]) -> Array:
        _, before, last, count = state
        return (count < 2) | ((last < before) & (last > 0) & (count < _MOST_PROJECTIONS))

    zero = jnp.zeros((), x.q.dtype)
    z = lax.while_loop(is_shrinking, correct, (vector_of(x), zero, zero, 0))[0]
    # A gap that is a coordinate has no rounding, so what is left of it would count as real.
    return with_vector(x, jnp.where(jnp.abs(z) <= EPSILON(z) * scale, 0, z))
