"""One interval of the grid: its path, and the equations that hold whatever its contacts do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...integrators.variational._auxiliary import aux_residual
from ...integrators.variational._legendre import (
    Scheme,
    chart_terms,
    momentum_balance,
    over_stages,
    stages_of,
    tableau_of,
)
from ...mechanics._dynamics import momentum
from ...mechanics._space import moved, transported, velocity_in_chart
from ...mechanics._state import Point
from .._problem import aux_of
from ._nodes import NodeGrid, PhaseState

_LOBATTO_WEIGHTS = {2: (1 / 2, 1 / 2), 4: (1 / 6, 2 / 3, 1 / 6)}


class Costates(NamedTuple):
    """How the least cost from a node onwards changes with `q`, the momentum and `aux` there."""

    q: Float[Array, "*batch coordinates"]
    momentum: Float[Array, "*batch n"]
    aux: Float[Array, "*batch aux"]


class Interval:
    """The step from the node `a` to the node `b`, whose states are `x0` and `x1`."""

    def __init__(self, grid: NodeGrid, phase: PhaseState, left: Array, right: Array) -> None:
        self.grid, self.model, self.scheme = grid, grid.problem.model, Scheme(grid.order)
        self.a, self.b = a, b = grid.unflatten(left), grid.unflatten(right)
        self.h, self.x0 = a.duration / grid.steps, grid.point(a, phase)
        self.x1 = grid.point(b, phase)._replace(
            t=a.t + self.h, u=grid.input_at(a, 1), memory=self.x0.memory
        )
        self.table, self.velocities = tableau_of(self.scheme, self.x0), grid.velocities(a)
        self.inputs = grid.input_at(a, self.table.nodes[:, None])
        self.changes = None if self.x0.aux is None else a.changes.reshape(grid.stages + 1, -1)
        self.offsets = self.h * (self.table.to_lobatto @ self.velocities)

    def at_stages(self, function: Callable[[Point], Any]) -> Any:
        """A function at the Gauss points, stacked."""
        step = self.x0, self.h, self.velocities, self.inputs, self.changes
        return over_stages(function, self.scheme, *step)

    def lobatto_points(self) -> list[Point]:
        """The two ends, and for order 4 the middle. The surfaces hold, and push, there."""
        x0, x1 = self.x0, self.x1
        if self.grid.order == 2:
            return [x0, x1]
        # The cubic through the ends and the two stages.
        v, aux = jax.tree.map(
            lambda stages, first, last: (3 * jnp.sum(stages, axis=0) - first - last) / 4,
            self.at_stages(lambda x: (x.v, x.aux)),
            (x0.v, x0.aux),
            (x1.v, x1.aux),
        )
        middle = moved(x0, self.offsets[1])._replace(v=v, aux=aux, t=x0.t + self.h / 2)
        return [x0, middle._replace(u=self.grid.input_at(self.a, 1 / 2)), x1]

    def discrete_euler_lagrange(self, reactions: list[Float[Array, " n"]]) -> list[Array]:
        """Zero for a step of `Variational`, with those generalised forces at the Lobatto points."""
        scheme, model, x, h, table = self.scheme, self.model, self.x0, self.h, self.table
        shares = zip(_LOBATTO_WEIGHTS[scheme.order], reactions, strict=True)
        impulses = jnp.stack([h * weight * force for weight, force in shares])
        terms = jax.vmap(lambda stage, u: chart_terms(scheme, model, x._replace(u=u), h, stage))(
            stages_of(scheme, x, h, self.velocities, self.changes), self.inputs
        )
        earlier = self.offsets[:-1], impulses[:-1]
        in_chart = jax.vmap(lambda offset, p: velocity_in_chart(x, -offset, p))(*earlier)
        at_start = jax.vmap(lambda offset, p: transported(x, offset, p))(*earlier)
        step = scheme, x, momentum(model, x), h, self.velocities
        residual, end = momentum_balance(*step, terms, in_chart, at_start)
        return [
            self.b.q - moved(x, self.offsets[-1]).q,
            -residual,
            # With the mean residual added, this row mirrors the last one in time.
            momentum(model, self.x1) - impulses[-1] - end - table.weights @ residual,
            *self._auxiliary(),
        ]

    def velocity_constraints(self) -> list[Array]:
        """Their values at the stages."""
        count = self.model.layout.velocity_constraints
        return [self.at_stages(self.model.velocity_constraints)] if count else []

    def copies(self) -> list[Array]:
        """Zero if the next node has the time, and all that is passed on unchanged."""
        a, b = self.a, self.b
        return [
            b.t - self.x1.t,
            b.duration - a.duration,
            b.memory - a.memory,
            b.initial - a.initial,
        ]

    def bounds(self) -> list[Array]:
        """Positive if the duration is, and the input within its bounds."""
        (lower, upper), u = self.grid.input_bounds, self.a.u
        return [
            self.a.duration,
            where_applicable((lower < upper) & jnp.isfinite(lower), u - lower),
            where_applicable((lower < upper) & jnp.isfinite(upper), upper - u),
        ]

    def cost(self) -> Float[Array, ""]:
        """The integral of the running cost."""
        return self.h * (self.table.weights @ self.at_stages(self.grid.problem.running_cost))

    def _auxiliary(self) -> list[Array]:
        if self.changes is None:
            return []
        inputs = self.grid.input_at(self.a, self.table.radau[:, None])
        step = self.x0, self.h, self.velocities, self.changes, inputs
        arrival = self.b.aux - self.a.aux - self.changes[-1]
        return [aux_residual(self.scheme, self.model, *step), arrival]


def costates_of(grid: NodeGrid, y: Float[Array, "intervals rows"]) -> Costates:
    """Those at each interval's end: the multipliers of `discrete_euler_lagrange`'s rows for it."""
    x, s = grid.problem.start, grid.stages
    n, aux = x.v.size, aux_of(x).size
    ends = np.cumsum([x.q.size, s * n, n, (s + 1) * aux, aux])
    of_q, _, of_momentum, _, of_aux, _ = jnp.split(y, ends, axis=1)
    return Costates(of_q, of_momentum, of_aux)


def where_applicable(applies: Bool[Array, "..."], values: Array) -> Array:
    """Inequalities, with those that do not apply replaced by one that holds."""
    return jnp.where(applies, values, 1)


def join(parts: list[Array]) -> Float[Array, " rows"]:
    """All values in one vector."""
    return jnp.concatenate([part.ravel() for part in parts])
