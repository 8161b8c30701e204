"""Friction in the continuous theory: the forces at a point, once it is known what sticks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..mechanics._friction import FrictionMode
from ..mechanics._model import Model
from ..mechanics._scales import SIMULTANEOUS
from ..mechanics._sites import independent_sites, site_dynamics
from ..mechanics._state import Point
from ..mechanics._surfaces import ActiveSet, contact_forces, on_points
from ..numerics._cones import direction, length
from ..numerics._rounding import magnitude
from ..simulation._trajectory import Trajectory
from ._tolerance import Tolerance

_DISTINCT = Tolerance(SIMULTANEOUS)
"""A larger slip, against the terms that it is computed from, has a direction of its own."""


class Slips(NamedTuple):
    """What the contact points do between two events.

    Attributes:
        stuck: The points that do not slip.
        heading: The direction in which each other one slides. In space it counts only while the
            slip is zero.
    """

    stuck: Bool[Any, " points"]
    heading: Float[Any, "points width"]


def has_slip_events(run: Trajectory) -> bool:
    """Whether the run's method has located where friction sticks and slips."""
    return any({f"{name}.stick", f"{name}.slip"} <= set(run.events.names) for name in run.slip)


def sticking_rows(model: Model, run: Trajectory) -> Bool[Array, "rows points"]:
    """`run.sticking` for all contact points."""
    columns = [
        run.sticking[p.name] if p.components else jnp.zeros((len(run.t), p.points), bool)
        for p in model.friction.patches
    ]
    return jnp.concatenate([column.reshape(len(run.t), -1) for column in columns], axis=1)


def in_contact(model: Model, x: Point) -> Bool[Array, " points"]:
    """The points that have friction and are closed."""
    return on_points(model, x.closed, True) & np.greater(model.friction.components, 0)


def holding(model: Model, x: Point, slips: Slips) -> ActiveSet:
    """The closed contacts, with friction as in `slips`. Redundant rows bear nothing."""
    friction, loaded = model.friction, in_contact(model, x)
    stuck, values = slips.stuck & loaded, friction.slips(x)
    sites = lax.stop_gradient(site_dynamics(model, x))
    slick = stuck & (friction.coefficients(x, True) <= 0)
    held = (stuck & ~slick)[:, None] * friction.in_use
    mask, basis = independent_sites(model, sites, 2.0 * x.closed, held)
    turns = np.equal(friction.components, 2) & (length(values) > _least_slip(model, x))
    heading = jnp.where(turns[:, None], direction(values), slips.heading) * ~stuck[:, None]
    zeros = jnp.zeros_like(heading[:, 0])
    mode = FrictionMode(loaded, stuck, basis, heading, zeros[: model.layout.gaps], zeros, slick)
    if model.layout.sliders:
        pressed = contact_forces(ActiveSet(model, mask, mode), x).normal > 0
        pressed |= stuck | on_points(model, x.closed, False)
        mode = mode._replace(loaded=loaded & pressed)
    return ActiveSet(model, mask, mode)


def on_its_side(model: Model, x: Point, slips: Slips) -> Point:
    """`x`, in which each planar slip has the sign of its heading, by a constant change of `v`.

    A law in |slip| has a kink at zero, where a phase begins and ends. This picks the phase's slope.
    """
    fixed, y = lax.stop_gradient((model, x))
    sites, first = site_dynamics(fixed, y), model.layout.constraints
    rows, response = sites.rows[first:, 1], sites.response[first:, 1]
    slides = in_contact(model, x) & ~slips.stuck & np.equal(model.friction.components, 1)
    sign, mobility = slips.heading[:, 0], jnp.sum(rows * response, axis=1)
    least = _least_slip(fixed, y) + jnp.finfo(x.v.dtype).tiny ** 0.5
    lack = jnp.maximum(least - sign * sites.speeds[first:, 1], 0)
    impulses = jnp.where(slides & (mobility > 0), sign * lack / mobility, 0)
    return x._replace(v=x.v + lax.stop_gradient(impulses @ response))


def cone_room(model: Model, x: Point, slips: Slips) -> Float[Array, " points"]:
    """How far each stuck point is from breaking loose; one for all other points.

    Redundant points break loose together, so they get all the friction that they can bear.
    """
    active, friction = holding(model, x, slips), model.friction
    mode: Any = active.friction
    bears = jnp.any(mode.basis, axis=1)
    if len(friction.rough) > 1:
        loose = mode._replace(loaded=mode.sliding, basis=jnp.zeros_like(mode.basis))
        free = contact_forces(ActiveSet(model, active.mask, loose), x).acceleration
        sites = site_dynamics(model, x)
        rates = (sites.bias + sites.rows @ free)[model.layout.constraints :, 1:]
        heading = jnp.where((mode.stuck & ~bears)[:, None], direction(rates), mode.heading)
        active = ActiveSet(model, active.mask, mode._replace(heading=heading))
    forces = contact_forces(active, x)
    room = friction.coefficients(x, True) * forces.normal - length(forces.tangential)
    return jnp.where(bears, room, 1)


def _least_slip(model: Model, x: Point) -> Float[Array, " points"]:
    return _DISTINCT(x.v) * jnp.sum(magnitude(*lax.stop_gradient((model.friction.slips, x))), 1)
