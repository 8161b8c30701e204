"""A banded program in units where its variables, rows and cost all have sizes near one."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ._augmented_lagrangian import Rows, Scalar
from ._banded import solve_banded
from ._banded_program import BandedProgram, ElementDerivatives

Nodes = Float[Array, "nodes width"]

_PROBES, _PERIOD = 8, 37
"""How many random moves measure the response, and after how many nodes each repeats."""
_NEAR, _FAR = 0.01, 0.3
"""Their length in typical sizes, and that of one more, which sees the cost's curvature."""
_LEAST_DAMPING = 1e-10
"""Keeps the matrix regular in a variable that nothing depends on."""


class ScaledProgram(eqx.Module):
    """A banded program with its rows divided by `row_size` and its cost by `cost_size`.

    Points `z` stay in the program's units; gradients and steps are in units of `program.unit`.
    """

    program: BandedProgram
    row_size: Rows
    cost_size: Scalar

    @property
    def share(self) -> float:
        """The part of the whole that one node stands for."""
        return min(kind.share for kind in self.program.elements)

    def raw(self, y: Rows) -> Rows:
        """Multipliers in the program's own units."""
        return y * self.cost_size / self.row_size

    def evaluate(self, z: Nodes) -> tuple[Scalar, Rows]:
        """The cost and the rows."""
        costs, rows = self.program.evaluate(z)
        return jnp.sum(costs) / self.cost_size, rows / self.row_size

    def linearise(self, z: Nodes, y: Rows) -> list[ElementDerivatives]:
        """What the methods below need to know of the point `z` with multipliers `y`."""
        return self.program.linearise(z, self.raw(y))

    def gradient(self, derivatives: list[ElementDerivatives], y: Rows) -> Nodes:
        """∇cost - Jᵀy."""
        return self.program.gradient(derivatives, self.raw(y)) / self.cost_size

    def times(self, derivatives: list[ElementDerivatives], step: Nodes) -> Rows:
        """J step."""
        return self.program.times(derivatives, step) / self.row_size

    def fronts(self, derivatives: list[ElementDerivatives], stiffness: Rows) -> Array:
        """H + Jᵀ diag(stiffness) J, in the form that `solve` takes."""
        return self.program.fronts(derivatives, self.raw(stiffness) / self.row_size)

    def solve(self, fronts: Array, damping: Scalar, rhs: Nodes) -> tuple[Nodes, Bool[Array, ""]]:
        """Solve with `damping` on the diagonal, and say if the matrix was positive definite."""
        diagonal = jnp.where(self.program.free, (damping + _LEAST_DAMPING) * self.share, 1)
        return solve_banded(fronts, diagonal * self.cost_size, rhs * self.cost_size)


def scaled(program: BandedProgram, z: Nodes) -> tuple[ScaledProgram, Scalar, Rows]:
    """The program scaled by how it responds to random moves from `z`, and its cost and rows there.

    Finite moves also see a term whose gradient happens to vanish at `z`, such as the square of
    an input that starts at zero.
    """
    lengths = np.array([0, _FAR, *[_NEAR] * _PROBES], z.dtype)[:, None, None]
    moves = lengths * np.random.default_rng(0).standard_normal((len(lengths), _PERIOD, z.shape[1]))
    node = np.arange(len(z)) % _PERIOD
    costs, rows = lax.map(
        lambda move: program.evaluate(z + move[node] * program.scale), moves.astype(z.dtype)
    )

    def response(values: Array) -> Array:
        return jnp.sqrt(jnp.mean(_finite(values[2:] - values[0]) ** 2, axis=0)) / _NEAR

    def averaged(sizes: Float[Array, "elements rows"]) -> Array:
        mean = jnp.sum(sizes, axis=0) / jnp.maximum(jnp.sum(sizes > 0, axis=0), 1)
        return jnp.where(sizes > 0, mean, 1).ravel()

    row_size = jnp.concatenate([averaged(sizes) for sizes in program.split(response(rows))])
    far = jnp.sum(jnp.abs(_finite(costs[1] - costs[0]))) / _FAR
    cost_size = jnp.maximum(jnp.sum(response(costs)), far)
    cost_size = jnp.where(cost_size > 0, cost_size, 1)
    return (
        ScaledProgram(program, row_size, cost_size),
        jnp.sum(costs[0]) / cost_size,
        rows[0] / row_size,
    )


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
