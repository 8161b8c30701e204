"""The first-order conditions of one subproblem, with a barrier on the slacks.

With the outer loop's estimate ŷ and inverse penalty δ, slacks s for the one-sided rows, and a
barrier μ that falls with the outer loop's accuracy, a subproblem's solution satisfies

    ∇cost - Jᵀy = 0,    rows - s + δ (y - ŷ) = 0,    s y = μ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._augmented_lagrangian import OuterIterate, Rows, Scalar
from ._scaling import Nodes, ScaledProgram

_LONE_WEIGHT = 0.1
"""The barrier's weight on a row that stands alone, against 1 for all the rows along a grid."""
_LEAST_BARRIER = 10
"""In accuracies, for when the multipliers are small or still unknown."""
_TO_BOUNDARY = 0.99, 1 - 1e-8
"""The range of the part of the way to a bound that a step may go. It grows with the accuracy."""


class PrimalDual(NamedTuple):
    """The variables, multipliers and slacks, with the cost and the rows there."""

    z: Nodes
    y: Rows
    slack: Rows
    cost: Scalar
    rows: Rows


class BarrierEquations:
    """The equations in the module's docstring. Rows along a grid count by their share of it."""

    def __init__(
        self, problem: ScaledProgram, outer: OuterIterate, size: Scalar, barrier_scale: Scalar
    ) -> None:
        self.one_sided, bound, self.share = problem.program.rows()
        self.estimate = outer.estimate
        self.inverse_penalty = outer.inverse_penalty * np.where(bound, 0, self.share)
        weight = np.where(self.share < 1, self.share, _LONE_WEIGHT)
        self.barrier = (
            outer.accuracy
            * jnp.maximum(_LEAST_BARRIER, barrier_scale * size)
            * (weight * self.one_sided)
        )
        self.barrier_unit = size * weight

    def positive(self, values: Rows) -> Rows:
        """`values` on the one-sided rows, and 1 on the others, to divide by."""
        return jnp.where(self.one_sided, values, 1)

    def residual(self, x: PrimalDual) -> Rows:
        """The second equation."""
        return x.rows - x.slack + self.inverse_penalty * (x.y - self.estimate)

    def measures(self, x: PrimalDual) -> Array:
        """The residual's norm, and an objective that is the subproblem's where that is zero."""
        terms = self.inverse_penalty * x.y**2 / 2 - self.barrier * jnp.log(self.positive(x.slack))
        return jnp.stack(
            [jnp.sqrt(jnp.sum(self.residual(x) ** 2 / self.share)), x.cost + jnp.sum(terms)]
        )

    def error(self, x: PrimalDual, stationarity: Scalar) -> Scalar:
        """The largest error of the three equations, given that of the first."""
        centring = jnp.max(jnp.abs(x.slack * x.y - self.barrier) / self.barrier_unit)
        return jnp.max(jnp.stack([stationarity, self.measures(x)[0], centring]))

    def fraction_to_boundary(self, values: Rows, change: Rows, accuracy: Scalar) -> Scalar:
        """The longest step that keeps the one-sided entries of `values` positive."""
        closing = jnp.max(jnp.where(self.one_sided, -change / self.positive(values), 0))
        return 1 / jnp.maximum(1, closing / jnp.clip(1 - accuracy, *_TO_BOUNDARY))
