"""The equations of one variational step on the active surfaces.

The surfaces hold at the Lobatto points, through impulses there. The last
impulse puts the end velocity on them too. For one stage this is RATTLE. docs/mathematics.md has the
equations, with `s` stages and `n` coordinates; `k` counts the rows of the active set.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...mechanics._dynamics import momentum, normals, rate
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet
from ...numerics._jacobian import with_jacobian
from ...numerics._linear import diagonal
from ._legendre import (
    Scheme,
    Stages,
    over_stages,
    stage_jacobians,
    stage_terms,
    tableau_of,
)

_SHORT_STEP = 1 / 3
"""At eps to this power of a whole step, the rounding eps / h equals the trapezoid's error h²."""


class Unknowns(NamedTuple):
    """What a step solves for: stage velocities, and impulses at all but the last Lobatto point."""

    velocities: Stages
    impulses: Float[Array, "s k"]

    def ravel(self) -> Float[Array, " unknowns"]:
        """One vector, velocities first."""
        return jnp.concatenate([self.velocities.ravel(), self.impulses.ravel()])

    def like(self, flat: Float[Array, " unknowns"]) -> "Unknowns":
        """The reverse of `ravel`."""
        velocities, impulses = jnp.split(flat, [self.velocities.size])
        return Unknowns(velocities.reshape(self[0].shape), impulses.reshape(self[1].shape))


class Equations(eqx.Module):
    """A step of length `h` from `x`, whose momentum is `p`. `dt` is the length of a full step."""

    scheme: Scheme
    active: ActiveSet
    x: Point
    p: Float[Array, " n"]
    h: Float[Array, ""]
    dt: Float[Array, ""]

    def discrete_euler_lagrange(self, z: Unknowns) -> tuple[Array, Float[Array, " n"]]:
        """The residual, and the momentum at the end before the last impulse."""
        forces, momenta = over_stages(
            lambda stage: stage_terms(self.scheme, self.active.model, stage, self.h),
            *(self.scheme, self.x, self.h, z.velocities),
        )
        residual, impulse = self._momentum_residual(forces, momenta - self.p, *self._reactions(z))
        return residual, self.p + impulse

    def linearised(self, z: Unknowns) -> tuple[tuple[Array, Array], ...]:
        """`discrete_euler_lagrange`, its Jacobians in `z.ravel()`, and each stage's F and ∂P/∂V."""
        (forces, momenta), jacobians = stage_jacobians(
            self.scheme, self.active.model, self.x, self.h, z.velocities
        )
        widen = ((0, 0), (0, 0), (0, z.impulses.size))
        columns = [jnp.pad(jacobian.reshape(*forces.shape, -1), widen) for jacobian in jacobians]
        reactions, by_z = with_jacobian(lambda y: self._reactions(z.like(y)), z.ravel())
        columns += by_z
        residual, impulse = self._momentum_residual(forces, momenta - self.p, *reactions)
        inertia = diagonal(jacobians[1].reshape(forces.size, -1)).reshape(forces.shape)
        by_z = jax.vmap(self._momentum_residual, -1, -1)(*columns)
        return (residual, self.p + impulse), by_z, (forces, inertia)

    def arrival(self, velocities: Stages) -> Point:
        """The end of the step, still with the old velocity."""
        mean = tableau_of(self.scheme, self.x).weights @ velocities
        return self.x._replace(q=self.x.q + self.h * mean, t=self.x.t + self.h)

    def _momentum_residual(
        self, forces: Stages, gained: Stages, reactions: Stages, violations: Array
    ) -> tuple[Array, Array]:
        """The residual of the momentum balance and the step's impulse, linear in the arguments.

        `gained` is Pᵢ - p₀, and `violations` are the surfaces' equations.
        """
        table = tableau_of(self.scheme, self.x)
        felt = (self.h * table.integrals) @ forces + table.reactions @ reactions
        residual = jnp.concatenate([(gained - felt).ravel(), violations.ravel()])
        return residual, self.h * (table.weights @ forces) + jnp.sum(reactions, axis=0)

    def _reactions(self, z: Unknowns) -> tuple[Stages, Float[Array, "s k"]]:
        """The impulses as generalised ones, and the surfaces' values at their points over h."""
        if z.impulses.size == 0:
            return jnp.zeros_like(z.velocities), z.impulses
        table, x, h = tableau_of(self.scheme, self.x), self.x, self.h
        paths = table.to_lobatto @ z.velocities

        def surfaces_at(path: Array, fraction: Array) -> tuple[Array, Array, Array]:
            y = x._replace(q=x.q + h * path, v=jnp.zeros_like(path), t=x.t + h * fraction)
            return self.active(y), normals(self.active, y), rate(self.active, y)

        values, rows, drifts = jax.vmap(surfaces_at)(paths, jnp.asarray(table.lobatto))
        # On a very short step g / h is mostly rounding, so the trapezoid rule for it takes over.
        short = jnp.abs(h) < float(jnp.finfo(h.dtype).eps) ** _SHORT_STEP * self.dt
        slopes = jnp.sum((rows + rows[0]) * paths[:, None], axis=2)
        trapezoid = (slopes + (drifts + drifts[0]) * table.lobatto[:, None]) / 2
        violations = jnp.where(short, trapezoid, values * (1 / jnp.where(short, 1, h)))[1:]
        reactions = jnp.sum(rows[:-1] * z.impulses[:, :, None], axis=1)
        # An unused row gets the equation Λ = 0, which keeps the Jacobian regular.
        return reactions, jnp.where(jnp.any(rows[0] != 0, axis=1), violations, z.impulses)


def end_conditions(
    active: ActiveSet, x: Point, p: Float[Array, " n"], impulse: Float[Array, " k"]
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """Zero when `x.v` has the momentum `p` plus the last impulse, and follows the surfaces."""
    return momentum(active.model, x) - p - impulse @ normals(active, x), rate(active, x)
