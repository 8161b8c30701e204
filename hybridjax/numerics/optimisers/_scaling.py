"""A chain in units where its variables, rows and cost all have sizes near one."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ._augmented_lagrangian import Rows, Scalar
from ._banded import solve_banded
from ._banded_program import Chain, Derivatives

Nodes = Float[Array, "nodes width"]

_PROBES, _PERIOD = 8, 37
_NEAR, _FAR = 0.01, 0.3


class ScaledChain(eqx.Module):
    """A chain with its rows divided by `row_size` and its cost by `cost_size`.

    Points `z` stay in the chain's units; gradients and steps are in units of `chain.unit`.
    """

    chain: Chain
    row_size: Rows
    cost_size: Scalar

    @property
    def share(self) -> float:
        """The part of the whole that one node stands for."""
        return min(kind.share for kind in self.chain.links)

    def raw(self, y: Rows) -> Rows:
        """Multipliers in the chain's own units."""
        return y * self.cost_size / self.row_size

    def evaluate(self, z: Nodes) -> tuple[Scalar, Rows]:
        """The cost and the rows."""
        costs, rows = self.chain.evaluate(z)
        return jnp.sum(costs) / self.cost_size, rows / self.row_size

    def linearise(self, z: Nodes, y: Rows) -> list[Derivatives]:
        """What the methods below need to know of the point `z` with multipliers `y`."""
        return self.chain.linearise(z, self.raw(y))

    def gradient(self, derivatives: list[Derivatives], y: Rows) -> Nodes:
        """∇cost - Jᵀy."""
        return self.chain.gradient(derivatives, self.raw(y)) / self.cost_size

    def times(self, derivatives: list[Derivatives], step: Nodes) -> Rows:
        """J step."""
        return self.chain.times(derivatives, step) / self.row_size

    def fronts(self, derivatives: list[Derivatives], stiffness: Rows) -> Array:
        """H + Jᵀ diag(stiffness) J, in the form that `solve` takes."""
        return self.chain.fronts(derivatives, self.raw(stiffness) / self.row_size)

    def solve(self, fronts: Array, damping: Scalar, rhs: Nodes) -> tuple[Nodes, Bool[Array, ""]]:
        """Solve with `damping` on the diagonal, and say if the matrix was positive definite."""
        diagonal = jnp.where(self.chain.free, (damping + 1e-10) * self.share, 1)
        return solve_banded(fronts, diagonal * self.cost_size, rhs * self.cost_size)


def scaled(chain: Chain, z: Nodes) -> tuple[ScaledChain, Scalar, Rows]:
    """The chain scaled by how it responds to random moves from `z`, and its cost and rows there.

    Finite moves also see a term whose gradient happens to vanish at `z`, such as the square of
    an input that starts at zero.
    """
    lengths = np.array([0, _FAR, *[_NEAR] * _PROBES], z.dtype)[:, None, None]
    moves = lengths * np.random.default_rng(0).standard_normal((len(lengths), _PERIOD, z.shape[1]))
    node = np.arange(len(z)) % _PERIOD
    costs, rows = lax.map(
        lambda move: chain.evaluate(z + move[node] * chain.scale), moves.astype(z.dtype)
    )

    def response(values: Array) -> Array:
        return jnp.sqrt(jnp.mean(_finite(values[2:] - values[0]) ** 2, axis=0)) / _NEAR

    def averaged(sizes: Float[Array, "links rows"]) -> Array:
        mean = jnp.sum(sizes, axis=0) / jnp.maximum(jnp.sum(sizes > 0, axis=0), 1)
        return jnp.where(sizes > 0, mean, 1).ravel()

    row_size = jnp.concatenate([averaged(sizes) for sizes in chain.split(response(rows))])
    far = jnp.sum(jnp.abs(_finite(costs[1] - costs[0]))) / _FAR
    cost_size = jnp.maximum(jnp.sum(response(costs)), far)
    cost_size = jnp.where(cost_size > 0, cost_size, 1)
    return (
        ScaledChain(chain, row_size, cost_size),
        jnp.sum(costs[0]) / cost_size,
        rows[0] / row_size,
    )


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
