"""How near a cycle is to grazing: the guards that it nearly meets, and those that it barely does.

The guards here are the transitions', then the open gaps, then the forces of the closed ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Polynomial

from ...compiler._insulation import insulated_jit
from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point, State
from ...mechanics._system import System
from ...simulation._trajectory import Trajectory
from .._vector import as_point, rows_of, vector_of, with_vector
from .._vector_field import field
from ._family import CurvePoint, Family

TANGENT = 0.01
"""A guard whose clearance or rate of crossing is below this share of its range is grazed."""
_FLAT = 1e-12
"""A guard that bends less from row to row, against its range, is constant but for rounding."""
_REACH = 3
"""The rows on each side through which a polynomial is laid. Its error is below the method's."""


class NearMiss(NamedTuple):
    """An extremum at which a guard turns back before zero.

    Attributes:
        clearance: Its distance from zero, against the guard's range over the cycle.
        guard: The guard's position.
    """

    clearance: float
    guard: int


def near_misses(family: Family, point: CurvePoint) -> list[NearMiss]:
    """Those of a cycle, the narrowest first."""
    run, dt = point.orbit.trajectory, family.settings.dt
    system, settings = family.snapshot_at(point.parameters)
    values, live = jax.device_get(_guards_along(system, settings.control, family.layout, run))
    rows = run.valid & (np.diff(run.t, append=np.inf) > dt / 10) | (
        np.arange(len(run.t)) == np.sum(run.valid) - 1
    )
    t, values, live = run.t[rows].astype(float), values[rows].astype(float), live[rows]
    own = family.layout.logging(run.events.names).events
    is_own = (run.events.kind >= 0) & (run.events.kind < len(own))
    phases = np.sum(run.events.t[is_own] <= t[:, None], axis=1)
    # A section that is no event interrupts no phase, so an extremum may lie right on it.
    is_open_ended = settings.event not in own
    misses = []
    for guard, (column, span) in enumerate(zip(values.T, np.ptp(values, axis=0), strict=True)):
        size = np.pad(np.abs(column), 1, constant_values=np.inf if is_open_ended else 0)
        for i in np.flatnonzero(
            (size[1:-1] <= size[:-2]) & (size[1:-1] < size[2:]) & live[:, guard]
        ):
            smooth = np.flatnonzero((phases == phases[i]) & live[:, guard])
            near = np.sort(smooth[np.argsort(np.abs(smooth - i))[: 2 * _REACH + 1]])
            is_inside = near[0] <= max(i - 1, 0) and near[-1] >= min(i + 1, len(t) - 1)
            if is_inside and len(near) > 2 and span > 0:
                least = _minimum((t[near] - t[i]) / dt, column[near] * np.sign(column[i]) / span)
                misses += [NearMiss(least, guard)] if least is not None else []
    return sorted(misses)


def _minimum(steps: Any, values: np.ndarray) -> float | None:
    """The minimum of the polynomial through the values, if it has one within a step of zero."""
    curve = Polynomial.fit(steps, values, len(steps) - 1)
    roots = curve.deriv().roots()
    roots = roots.real[(np.abs(roots) <= 1) & (roots.imag == 0)]
    roots = roots[curve.deriv(2)(roots) > _FLAT]
    return float(np.min(curve(roots))) if len(roots) else None


def crossing_rates(family: Family, point: CurvePoint) -> Float[np.ndarray, " events"]:
    """For each entry of the log, how far its guard would move in a period, against its range."""
    return _crossings(family, point)[1] * point.orbit.period


def crossing_speeds(family: Family, point: CurvePoint) -> Float[np.ndarray, " events"]:
    """The same in the guard's own units. It is smooth, unlike a range that is read off the rows."""
    return _crossings(family, point)[0]


def _crossings(family: Family, point: CurvePoint) -> Float[np.ndarray, "2 events"]:
    system, settings = family.snapshot_at(point.parameters)
    return np.asarray(_rates(system, settings.control, family.layout, point.orbit.trajectory))


def _guards(model: Model, x: Point) -> Float[Array, " k"]:
    return jnp.concatenate([model.guards(x), model.gaps(x)])


@insulated_jit
def _guards_along(
    system: System, control: Any, layout: Layout, run: Trajectory
) -> tuple[Float[Array, "rows k"], Bool[Array, "rows k"]]:
    """The guards at each row, and whether they could fire there."""
    model = Model(system, as_point(layout, run.final), control)

    def at(s: State) -> tuple[Array, Array]:
        x = as_point(layout, s)
        return _guards(model, x), jnp.concatenate([model.allowed(x), ~x.closed, x.closed])

    values, live = jax.vmap(at)(rows_of(run))
    forces = [run.contact_force[name].reshape(len(run.t), -1) for name, _ in layout.contacts]
    return jnp.concatenate([values, *forces], axis=1), live


@insulated_jit
def _rates(system: System, control: Any, layout: Layout, run: Trajectory) -> Array:
    model, events = Model(system, as_point(layout, run.final), control), run.events

    def rate(s: State) -> Array:
        x = as_point(layout, s)
        z, change = vector_of(x), field(model, x)
        return jax.jvp(lambda z: _guards(model, with_vector(x, z)), (z,), (change,))[1]

    assert events.before is not None
    spans = jnp.ptp(jax.vmap(lambda s: _guards(model, as_point(layout, s)))(rows_of(run)), axis=0)
    kinds, components = (table[: len(spans)] for table in layout.logging(events.names).sources())
    own = (events.kind[:, None] == kinds) & (events.component[:, None] == components)
    speeds = jnp.abs(jax.vmap(rate)(events.before))
    rates = jnp.stack([speeds, speeds / spans])
    return jnp.min(jnp.where(own, rates, jnp.inf), axis=-1, initial=jnp.inf)
