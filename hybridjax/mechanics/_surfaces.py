"""The surfaces that bound a motion, and the forces of those that hold it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics._complementarity import pack, unpack
from ..numerics._linear import diagonal, solve
from ..numerics._rounding import magnitude
from ._dynamics import (
    Surfaces,
    constrained_solve,
    free_force,
    lagrangian_gradients,
    mass_matrix,
    normals,
    rate,
)
from ._friction import FrictionMode
from ._model import Model, reads
from ._sliding import sliding_solve
from ._space import coordinate_sizes, gyroscopic
from ._state import Point


class ActiveSet(eqx.Module):
    """The constraints and the gaps in `mask`, as a function of a `Point`.

    The gaps must be independent, so they need no more rows than there are coordinates. Rows
    that are not in use are zero, and so is a constraint that the mode has switched off.

    With `friction`, the slips that stick follow in further rows, as constraints on velocities.
    """

    model: Model
    mask: Bool[Array, " gaps"]
    friction: FrictionMode | None = None

    def __call__(self, x: Point) -> Float[Array, " k"]:
        return self.of(surfaces(self.model, x))

    def speeds(self, x: Point) -> Float[Array, " k"]:
        """As `surface_speeds`, for these rows."""
        return self._plus_velocity_rows(rate(self, x), x, lambda f, x: f(x))

    def rows(self, x: Point) -> Float[Array, "k n"]:
        """The derivatives of those speeds in `v`."""
        return self._plus_velocity_rows(normals(self, x), x, _by_velocity)

    @property
    def sticking_rows(self) -> int:
        """How many of the last rows are for slips."""
        slips = 0 if self.friction is None else self.friction.basis.size
        return min(slips, self.model.layout.dimension)

    def held_slips(self, x: Point) -> Float[Array, " sticking_rows"]:
        """The slips in those rows."""
        assert self.friction is not None
        held = (self.friction.basis & self.model.friction.in_use).ravel()
        return pack(held, self.model.friction.slips(x).ravel(), self.sticking_rows)

    def force(self, x: Point) -> Float[Array, " n"]:
        """The generalised force of friction at the points that slide."""
        assert self.friction is not None
        friction, mode = self.model.friction, self.friction
        if np.all(friction.rough >= self.model.layout.gaps) and not friction.loads.degree(-1):
            normal = jnp.concatenate([mode.borne, friction.loads(x, jnp.zeros_like(x.v))])
        else:
            normal = contact_forces(self, x).normal
        return jnp.where(mode.sliding, normal, 0) @ _drag(self, x)[1]

    def pack(self, values: Float[Array, "gaps *k"]) -> Array:
        """A value for each gap, in the rows after the constraints."""
        return pack(self.mask, values, self.model.layout.dimension)

    def unpack(self, values: Float[Array, " k"]) -> Float[Array, " gaps"]:
        """A value for each gap, from one for each row."""
        first, stop = self.model.layout.constraints, len(values) - self.sticking_rows
        return unpack(self.mask, values[first:stop])

    def of(self, values: Float[Array, "surfaces *k"]) -> Array:
        """A value for each row, from one for each constraint and gap."""
        constraints, gaps = jnp.split(values, [self.model.layout.constraints])
        parts = [constraints, self.pack(gaps)]
        if self.sticking_rows:
            parts.append(jnp.zeros((self.sticking_rows, *values.shape[1:]), values.dtype))
        return jnp.concatenate(parts)

    def _plus_velocity_rows(
        self, values: Array, x: Point, of: Callable[[Surfaces, Point], Array]
    ) -> Array:
        values = _plus_velocity_constraints(self.model, values, x, of)
        if self.friction is None:
            return values
        return jnp.concatenate([values[: -self.sticking_rows], of(self.held_slips, x)])


class ContactForces(NamedTuple):
    """The dynamics in one mode of friction.

    Attributes:
        acceleration: That of the coordinates.
        normal: The force on each gap, then the loads of the `Friction` points, of either sign.
        tangential: The force of friction at each point.
        margin: The distance from Painlevé's paradox, as in `Sliding`.
    """

    acceleration: Float[Array, " n"]
    normal: Float[Array, " points"]
    tangential: Float[Array, "points width"]
    margin: Float[Array, ""]


class Geometry(NamedTuple):
    """The local geometry of all surfaces: the constraints, then every gap.

    A constraint on velocities has a speed and a row, but its value is always zero.

    Attributes:
        mass: The mass matrix M.
        value: The surfaces g.
        speed: Their time derivatives ġ.
        rows: The normals G = ∂g/∂q.
        response: M⁻¹Gᵀ, the change of velocity for a unit impulse on each surface.
    """

    mass: Float[Array, "n n"]
    value: Float[Array, " surfaces"]
    speed: Float[Array, " surfaces"]
    rows: Float[Array, "surfaces n"]
    response: Float[Array, "n surfaces"]


def surfaces(model: Model, x: Point) -> Float[Array, " surfaces"]:
    """The holonomic constraints, a zero for each constraint on velocities, then every gap."""
    return jnp.concatenate([model.constraints(x), model.gaps(x)])


def surface_speeds(model: Model, x: Point) -> Float[Array, " surfaces"]:
    """The time derivatives of `surfaces`, with the constraints on velocities in their places."""
    speeds = rate(eqx.Partial(surfaces, model), x)
    return _plus_velocity_constraints(model, speeds, x, lambda f, x: f(x))


def _plus_velocity_constraints(
    model: Model, values: Array, x: Point, of: Callable[[Surfaces, Point], Array]
) -> Array:
    """`values` with `of(velocity_constraints, x)` in the rows of those constraints."""
    stop, count = model.layout.constraints, model.layout.velocity_constraints
    if not count:
        return values
    return jnp.concatenate(
        [values[: stop - count], of(model.velocity_constraints, x), values[stop:]]
    )


def _by_velocity(speeds: Surfaces, x: Point) -> Float[Array, "k n"]:
    return jax.jacfwd(lambda v: speeds(x._replace(v=v)))(x.v)


@jax.jit
def geometry_at(model: Model, x: Point) -> Geometry:
    """The geometry at `x`."""
    values = eqx.Partial(surfaces, model)
    mass = mass_matrix(model, x)
    rows = _plus_velocity_constraints(model, normals(values, x), x, _by_velocity)
    return Geometry(mass, values(x), surface_speeds(model, x), rows, solve(mass, rows.T))


def velocity_scale(mass: Float[Array, "n n"], v: Float[Array, " n"]) -> Float[Array, " n"]:
    """The scale of each velocity's rounding error, which it shares with those it is coupled to."""
    return jnp.abs(mass) @ jnp.abs(v) / diagonal(mass)


@jax.jit
def surface_scales(
    model: Model, x: Point, v_scale: Float[Array, " n"]
) -> tuple[Float[Array, " surfaces"], Float[Array, " surfaces"]]:
    """The scales of the rounding errors in each surface's value and speed."""
    values, speeds = eqx.Partial(surfaces, model), eqx.Partial(surface_speeds, model)
    return magnitude(values, x), magnitude(speeds, x._replace(v=v_scale))


def state_scales(active: ActiveSet, x: Point, dt: Array) -> Point:
    """The scales of the rounding errors in `q` and `v`.

    A coordinate that the surfaces hold at zero has no size of its own, but is left with the
    rounding of the forces and of the other coordinates.
    """
    model, mass, rows = active.model, mass_matrix(active.model, x), jnp.abs(active.rows(x))
    response = rows / diagonal(mass)
    mobility = jnp.sum(rows * response, axis=1)

    def spread(scales: Float[Array, " k"]) -> Float[Array, " n"]:
        return velocity_scale(mass, scales / jnp.where(mobility > 0, mobility, 1) @ response)

    v = velocity_scale(mass, jnp.abs(x.v) + dt * force_scale(model, x) / diagonal(mass))
    values, speeds = map(active.of, surface_scales(model, x, v))
    v += spread(speeds)
    return x._replace(q=jnp.abs(x.q) + coordinate_sizes(x, dt * v + spread(values)), v=v)


def force_magnitude(model: Model, x: Point) -> Float[Array, " n"]:
    """The scale of the rounding error in each force. `force_scale` is a cheaper estimate."""
    potential = magnitude(lambda y: potential_force(model, y), x)
    return potential + magnitude(model.force, x)


def force_scale(model: Model, x: Point) -> Float[Array, " n"]:
    """The size of the forces on each coordinate, before they cancel each other."""
    return jnp.abs(potential_force(model, x)) + jnp.abs(model.force(x))


def potential_force(model: Model, x: Point) -> Float[Array, " n"]:
    """The rate of the momentum that the Lagrangian alone gives."""
    by_q, p = lagrangian_gradients(model, x)
    return by_q + gyroscopic(x, p) if x.space.quaternions else by_q


@jax.jit
def acceleration(active: ActiveSet, x: Point) -> tuple[Float[Array, " n"], Float[Array, " gaps"]]:
    """The acceleration on the active surfaces, and each gap's force, positive when it pushes."""
    if active.friction is not None:
        forces = contact_forces(active, x)
        return forces.acceleration, forces.normal[: active.model.layout.gaps]
    mass, force = mass_matrix(active.model, x), free_force(active.model, x)
    result, multipliers = constrained_solve(mass, active.rows(x), force, -rate(active.speeds, x))
    return result, active.unpack(multipliers)


@jax.jit
def contact_forces(active: ActiveSet, x: Point) -> ContactForces:
    """The forces on an active set with friction."""
    model, mode = active.model, active.friction
    assert mode is not None
    friction, force, (shares, drag) = model.friction, free_force(model, x), _drag(active, x)
    borne = mode.borne if may_be_redundant(model) else jnp.zeros_like(mode.borne)

    def normal(a: Array, multipliers: Array) -> Array:
        return jnp.concatenate([active.unpack(multipliers) + borne, friction.loads(x, a)])

    a, multipliers, margin = sliding_solve(
        mass_matrix(model, x),
        active.rows(x),
        force + borne @ normals(model.gaps, x),
        -rate(active.speeds, x),
        drag[friction.rough],
        lambda *solution: normal(*solution)[friction.rough],
        is_linear=friction.loads.degree(-1) <= 1,
    )
    held = unpack((mode.basis & friction.in_use).ravel(), multipliers[-active.sticking_rows :])
    forces = normal(a, multipliers)
    return ContactForces(a, forces, held.reshape(shares.shape) + forces[:, None] * shares, margin)


@jax.jit
def stopping(active: ActiveSet, x: Point) -> Float[Array, " n"]:
    """The change of `v` that stops the rows of an active set with friction, while others slide."""
    model, rough = active.model, active.model.friction.rough
    return sliding_solve(
        mass_matrix(model, x),
        active.rows(x),
        jnp.zeros_like(x.v),
        -active.speeds(x),
        _drag(active, x)[1][rough],
        lambda _, impulses: on_points(model, active.unpack(impulses), 0)[rough],
        is_linear=True,
    ).change


def _drag(active: ActiveSet, x: Point) -> tuple[Array, Float[Array, "points n"]]:
    """Friction for a unit of each normal force: in the point's tangent plane, and generalised."""
    friction, mode = active.model.friction, active.friction
    assert mode is not None
    coefficients = jnp.where(mode.loaded, friction.coefficients(x, mode.stuck), 0)
    shares = jnp.where(friction.in_use, -coefficients[:, None] * mode.heading, 0)
    return shares, jnp.sum(shares[:, :, None] * friction.rows(x), axis=1)


def may_be_redundant(model: Model) -> bool:
    """Whether a gap may depend on other surfaces."""
    return model.layout.gaps + model.layout.constraints > 1


def on_points(model: Model, gaps: Array, others: bool | int) -> Array:
    """A value for each contact point, from one for each gap and one for all `Friction` points."""
    count = len(model.friction.components) - len(gaps)
    return jnp.concatenate([gaps, jnp.full(count, others, gaps.dtype)])


@jax.jit
def release_guards(active: ActiveSet, x: Point) -> Float[Array, " gaps"]:
    """Negative where an active contact pulls and opening would separate it.

    Opening separates a contact if it would also have to pull against the forces that act once it
    is open. That is a second condition only if the model's force depends on `closed`.
    """
    _, forces = acceleration(active, x)
    if not reads(active.model.force, "closed"):
        return forces

    def force_if_open(contact: Float[Array, " gaps"]) -> Float[Array, ""]:
        return acceleration(active, x._replace(closed=x.closed & (contact == 0)))[1] @ contact

    contacts = active.pack(jnp.eye(forces.size, dtype=forces.dtype))
    return jnp.maximum(forces, jax.vmap(force_if_open)(contacts) @ contacts)
