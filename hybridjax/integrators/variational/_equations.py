"""The equations of one variational step on the active surfaces.

The surfaces hold at the Lobatto points, through impulses there. The last
impulse puts the end velocity on them too. For one stage this is RATTLE. With constraints on
velocities it is the discrete Lagrange-d'Alembert principle. docs/mathematics.md has the
equations, with `s` stages and `n` coordinates; `k` counts the rows of the active set.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...mechanics._dynamics import momentum, rate
from ...mechanics._space import moved, transported, velocity_in_chart
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet
from ...numerics._linear import diagonal
from ...numerics._table import with_reals
from ._auxiliary import aux_residual
from ._heading import misalignment
from ._legendre import (
    Scheme,
    Stage,
    Stages,
    Terms,
    chart_terms,
    momentum_balance,
    over_stages,
    stage_jacobians,
    stages_of,
    tableau_of,
)

_SHORT_STEP = 1 / 3
"""At eps to this power of a whole step, the rounding eps / h equals the trapezoid's error h²."""


class Unknowns(NamedTuple):
    """What a step solves for.

    Attributes:
        velocities: Those of the stages.
        impulses: Those at all but the last Lobatto point.
        aux: The changes of the auxiliary states up to each Radau point, if there are any.
        turns: How far each slip in space has turned at each stage, if there are any.
    """

    velocities: Stages
    impulses: Float[Array, "s k"]
    aux: Any = None
    turns: Any = None

    def ravel(self) -> Float[Array, " unknowns"]:
        """One vector, with the impulses last, as an elimination without pivoting needs."""
        parts = jax.tree.leaves((self.velocities, self.aux, self.turns, self.impulses))
        return jnp.concatenate([part.ravel() for part in parts])

    def like(self, flat: Float[Array, " unknowns"]) -> "Unknowns":
        """The reverse of `ravel`."""
        parts = self.velocities, self.aux, self.turns, self.impulses
        velocities, aux, turns, impulses = with_reals(parts, flat)
        return Unknowns(velocities, impulses, aux, turns)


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
        scheme, active = self.scheme, self.active
        terms = functools.partial(chart_terms, scheme, active.model, self.x, self.h, active=active)
        return self._residual(z, jax.vmap(terms)(self.stages(z)))

    def stages(self, z: Unknowns) -> Stage:
        """Stacked."""
        return stages_of(self.scheme, self.x, self.h, z.velocities, z.aux, z.turns)

    def linearised(self, z: Unknowns) -> tuple[tuple[Array, Array], ...]:
        """`discrete_euler_lagrange`, its Jacobians in `z.ravel()`, and each stage's F and ∂P/∂V."""
        terms, jacobians = stage_jacobians(
            self.scheme, self.active, self.x, self.h, z.velocities, z.aux, z.turns
        )
        widen = ((0, 0), (0, 0), (0, z.impulses.size))
        columns = jax.tree.map(lambda jacobian: jnp.pad(jacobian, widen), jacobians)

        def column(dz: Array, d_terms: Terms) -> Any:
            return jax.jvp(self._residual, (z, terms), (z.like(dz), d_terms))

        directions = jnp.eye(z.ravel().size, dtype=self.h.dtype)
        values, by_z = jax.vmap(column, -1, (None, -1))(directions, columns)
        inertia = diagonal(jacobians.momentum.reshape(z.velocities.size, -1))
        return values, by_z, (terms.force, inertia.reshape(z.velocities.shape))

    def arrival(self, z: Unknowns) -> Point:
        """The end of the step, still with the old velocity."""
        x, mean = self.x, tableau_of(self.scheme, self.x).weights @ z.velocities
        aux = None if z.aux is None else x.aux + z.aux[-1]
        return moved(x, self.h * mean)._replace(t=x.t + self.h, aux=aux)

    def _residual(self, z: Unknowns, terms: Terms) -> tuple[Array, Float[Array, " n"]]:
        """`discrete_euler_lagrange`, given the stages' terms."""
        x, h = self.x, self.h
        reactions, torques, violations = self._reactions(z)
        step = self.scheme, x, self.p, h, z.velocities
        residual, end = momentum_balance(*step, terms, reactions, torques)
        aux = (
            None
            if z.aux is None
            else aux_residual(self.scheme, self.active.model, x, h, z.velocities, z.aux)
        )
        across = None
        if z.turns is not None:
            across = jax.vmap(lambda stage: misalignment(self.active, stage.point(x), stage.turns))(
                self.stages(z)
            )
        return Unknowns(residual, violations, aux, across).ravel(), end

    def _reactions(self, z: Unknowns) -> tuple[Stages, Stages, Float[Array, "s k"]]:
        """The impulses as generalised ones, in the chart and in the start's axes; and the
        surfaces' values at their points over h."""
        if z.impulses.size == 0:
            return jnp.zeros_like(z.velocities), jnp.zeros_like(z.velocities), z.impulses
        table, x, h, active = tableau_of(self.scheme, self.x), self.x, self.h, self.active
        paths = table.to_lobatto @ z.velocities

        def surfaces_at(path: Array, fraction: Array) -> tuple[Array, ...]:
            y = moved(x, h * path)._replace(v=jnp.zeros_like(path), t=x.t + h * fraction)
            rows = active.rows(y)
            in_chart = jax.vmap(lambda row: velocity_in_chart(x, -h * path, row))(rows)
            at_start = jax.vmap(lambda row: transported(x, h * path, row))(rows)
            return active(y), in_chart, at_start, rate(active, y)

        values, rows, at_start, drifts = jax.vmap(surfaces_at)(paths, jnp.asarray(table.lobatto))
        # On a very short step g / h is mostly rounding, so the trapezoid rule for it takes over.
        short = jnp.abs(h) < float(jnp.finfo(h.dtype).eps) ** _SHORT_STEP * self.dt
        slopes = jnp.sum((rows + rows[0]) * paths[:, None], axis=2)
        trapezoid = (slopes + (drifts + drifts[0]) * table.lobatto[:, None]) / 2
        violations = jnp.where(short, trapezoid, values * (1 / jnp.where(short, 1, h)))[1:]
        violations = self._with_velocity_constraints(z, violations)
        reactions = (jnp.sum(g[:-1] * z.impulses[:, :, None], axis=1) for g in (rows, at_start))
        # An unused row gets the equation Λ = 0, which keeps the Jacobian regular.
        return *reactions, jnp.where(jnp.any(rows[0] != 0, axis=1), violations, z.impulses)  # type: ignore[return-value]

    def _with_velocity_constraints(self, z: Unknowns, violations: Array) -> Float[Array, "s k"]:
        """A constraint on velocities holds at the stages. Its integrals stand for a value."""
        model, table = self.active.model, tableau_of(self.scheme, self.x)
        for speeds, stop, count in (
            (
                model.velocity_constraints,
                model.layout.constraints,
                model.layout.velocity_constraints,
            ),
            (self.active.held_slips, violations.shape[1], self.active.sticking_rows),
        ):
            if count:
                slips = over_stages(speeds, self.scheme, self.x, self.h, z.velocities)
                before, after = violations[:, : stop - count], violations[:, stop:]
                violations = jnp.concatenate([before, table.to_lobatto[1:] @ slips, after], axis=1)
        return violations


def end_conditions(
    active: ActiveSet, x: Point, p: Float[Array, " n"], impulse: Float[Array, " k"]
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """Zero when `x.v` has the momentum `p` plus the last impulse, and follows the surfaces."""
    return momentum(active.model, x) - p - impulse @ active.rows(x), active.speeds(x)
