"""The forces of a known set of closed contacts, and Coulomb's law in a known mode.

A point sticks within its cone, or slips on its rim. A phase has *slots* for the points that can
have friction in it: its closed gaps, then the points of `Friction` contacts. Each slot's tangential
force is an unknown, as each surface's normal force is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import free_force, mass_matrix, rate
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...mechanics._surfaces import surface_speeds, surfaces
from ...numerics._linear import solve

Tangents = Float[Array, "slots directions"]

_ROUNDED = 0.1
"""The radius, in typical forces, within which a norm is rounded. The cone stays exact."""
_NO_SLIP = 1e-10
"""Keeps the direction of a slip of zero finite."""


class Forces(NamedTuple):
    """Those of the constraints and closed gaps, and those of friction. Or their speeds."""

    normal: Float[Array, "*points surfaces"]
    tangential: Float[Array, "*points slots directions"]


class SlipMode(NamedTuple):
    """What each contact point, or each slot, does in a phase.

    Attributes:
        rough: The directions in which it has friction.
        slipping: Whether it slips. For an open gap: whether it did in its last impact.
        heading: The sign of that slip, if it is planar.
        from_rest: Whether the slip begins at zero with the phase.
        to_rest: Whether it ends at zero with the phase.
    """

    rough: Bool[Array, "*phases points directions"]
    slipping: Bool[Array, "*phases points"]
    heading: Float[Array, "*phases points"]
    from_rest: Bool[Array, "*phases points"]
    to_rest: Bool[Array, "*phases points"]

    @property
    def stuck(self) -> Bool[Array, "points directions"]:
        """The directions in which the slip is zero."""
        return self.rough & ~self.slipping[..., None]

    @property
    def sliding(self) -> Bool[Array, " points"]:
        """The points that have friction and slip."""
        return self.rough[..., 0] & self.slipping

    @property
    def spatial(self) -> Bool[Array, " points"]:
        """Those with two directions."""
        return self.rough[..., -1] & (self.rough.shape[-1] == 2)

    def direction(self, slip: Tangents) -> Tangents:
        """The unit vector along each slip."""
        planar = self.heading[:, None] * (np.arange(slip.shape[1]) == 0)
        if slip.shape[1] == 1:
            return planar
        length = jnp.sqrt(jnp.sum(slip**2, axis=1, keepdims=True) + _NO_SLIP**2)
        return jnp.where(self.spatial[:, None], slip / length, planar)

    def forwards(self, slip: Tangents) -> Float[Array, " points"]:
        """Not negative if each planar slip has its heading."""
        return jnp.where(self.sliding & ~self.spatial, self.heading * slip[:, 0], 1)

    def on_rim(self, forces: Tangents, bound: Array, slip: Tangents) -> Tangents:
        """Zero if each sliding force is `bound` against the slip, and nothing across it."""
        along = self.direction(slip)
        rows = [jnp.sum(forces * along, axis=1) + bound]
        if forces.shape[1] == 2:
            rows.append(forces[:, 0] * along[:, 1] - forces[:, 1] * along[:, 0])
        return jnp.where(self.rough & self.slipping[:, None], jnp.stack(rows, axis=1), 0)

    def in_cone(self, forces: Tangents, bound: Array, size: Array) -> Float[Array, "2 points"]:
        """Not negative if each sticking force is within `bound`. `size` is a typical one."""
        upper, lower = bound - forces[:, 0], bound + forces[:, 0]
        if forces.shape[1] == 2:
            floor = (_ROUNDED * size) ** 2
            norm = jnp.sqrt(jnp.sum(forces**2, axis=1) + floor)
            upper = jnp.where(self.spatial, jnp.sqrt(bound**2 + floor) - norm, upper)
        stuck = self.stuck[:, 0]
        return jnp.where(jnp.stack([stuck, stuck & ~self.spatial]), jnp.stack([upper, lower]), 1)


class ClosedSet(NamedTuple):
    """The constraints, the gaps that the rows of `active` pick, and all `Friction` contacts."""

    model: Model
    active: Float[Array, "closed gaps"]

    @property
    def slots(self) -> Float[Array, "slots points"]:
        """A row for each slot that picks it from all contact points, or zeros if it is spare."""
        return block_diag(self.active, jnp.eye(sliders(self.model), dtype=self.active.dtype))

    def mode(self, mode: SlipMode) -> SlipMode:
        """That of each slot, from that of each contact point."""
        picked = (self.slots @ values.astype(self.active.dtype) for values in mode)
        return SlipMode(*(new.astype(old.dtype) for new, old in zip(picked, mode, strict=True)))

    def values(self, x: Point) -> Float[Array, " surfaces"]:
        """The holonomic constraints, a zero for each one on velocities, and the gaps."""
        return self._picked(surfaces(self.model, x))

    def slips(self, x: Point) -> Tangents:
        """The slip of each slot."""
        if not self.model.layout.frictional:
            return jnp.zeros((0, 0), x.q.dtype)
        return self.slots @ self.model.friction.slips(x)

    def speeds(self, x: Point) -> Forces:
        """The speeds of the surfaces, and the slips."""
        return Forces(self._picked(surface_speeds(self.model, x)), self.slips(x))

    def generalised(self, x: Point, forces: Forces) -> Float[Array, " n"]:
        """Gᵀλ + Wᵀf, the generalised force."""
        if not forces.normal.size + forces.tangential.size:
            return jnp.zeros_like(x.v)
        return jax.vjp(lambda v: self.speeds(x._replace(v=v)), x.v)[1](forces)[0]

    def acceleration(self, x: Point, forces: Forces) -> Float[Array, " n"]:
        """That at `x` under these forces."""
        total = free_force(self.model, x) + self.generalised(x, forces)
        return solve(mass_matrix(self.model, x), total)

    def loads(self, x: Point, forces: Forces, impact: Any = None) -> Float[Array, " slots"]:
        """The normal force of each slot. With `impact`, a jump of `v`, its normal impulse."""
        model = self.model
        if impact is not None:
            loads = model.friction.loads(x, impact) - model.friction.loads(x, 0 * impact)
        elif has_inertial_loads(model):
            loads = model.friction.loads(x, self.acceleration(x, forces))
        else:
            loads = model.friction.loads(x, jnp.zeros_like(x.v))
        return jnp.append(forces.normal[model.layout.constraints :], jnp.maximum(loads, 0))

    def coefficients(self, x: Point, still: Bool[Array, " points"] | bool) -> Array:
        """That of each slot: the static one for the contact points that are `still`."""
        return self.slots @ self.model.friction.coefficients(x, still)

    def _picked(self, values: Array) -> Array:
        constraints, gaps = jnp.split(values, [self.model.layout.constraints])
        return jnp.concatenate([constraints, self.active @ gaps])


def rate_under(speeds: Any, x: Point, acceleration: Array) -> Any:
    """The time derivative of a function of the state, while `v` changes at that rate."""
    by_velocity = jax.jvp(lambda v: speeds(x._replace(v=v)), (x.v,), (acceleration,))[1]
    return jax.tree.map(jnp.add, rate(speeds, x), by_velocity)


def sliders(model: Model) -> int:
    """The number of points of `Friction` contacts."""
    return len(model.friction.components) - model.layout.gaps


def directions(model: Model) -> int:
    """The most components of any slip."""
    return max(model.friction.components, default=0) if model.layout.frictional else 0


def rough_directions(model: Model, x: Point) -> Bool[Array, "points directions"]:
    """Where each contact point has friction. A coefficient that is always zero gives none."""
    rough = jnp.asarray(np.arange(directions(model)) < np.array(model.friction.components)[:, None])
    law = model.friction.static or model.friction.kinetic
    varies = any(law.degree(leaf) for leaf in range(len(law.jaxpr.invars)))
    return rough if varies else rough & (law(x) > 0)[:, None]


def has_inertial_loads(model: Model) -> bool:
    """Whether the load of a `Friction` contact depends on the acceleration."""
    return model.friction.loads.degree(-1) > 0


def feels_closing(model: Model) -> bool:
    """Whether the force depends on which contacts are closed."""
    return reads(model.force, "closed")
