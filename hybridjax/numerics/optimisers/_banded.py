"""Symmetric block-tridiagonal systems, solved in time linear in the number of blocks.

The matrix is given as a sum of overlapping fronts: front `k` acts on blocks `k` and `k + 1`. A
sweep forwards eliminates one block from each front and passes the Schur complement on.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._kernel import kernel
from .._table import get, put


@kernel
def solve_banded(
    fronts: Float[Array, "blocks pair pair"],
    diagonal: Float[Array, "blocks width"],
    rhs: Float[Array, "blocks width"],
) -> tuple[Float[Array, "blocks width"], Bool[Array, ""]]:
    """The solution, and whether the matrix is positive definite. If not, the solution is void.

    `diagonal` is added to the matrix. The last front has no second block, so only its leading
    quarter counts.
    """
    width = rhs.shape[1]

    def forwards(passed: Array, stage: tuple) -> tuple[Array, tuple]:
        front, shift, b = stage
        square = front[:width, :width] + passed[:, :width] + jnp.diag(shift)
        table = jnp.hstack([square, front[:width, width:], (b + passed[:, width])[:, None]])
        rows, pivots = _eliminate(table)
        removed = (rows[:, width:-1] * pivots[:, None]).T @ rows[:, width:]
        return jnp.pad(front[width:, width:], ((0, 0), (0, 1))) - removed, (rows, pivots)

    def backwards(following: Array, rows: Array) -> tuple[Array, Array]:
        x = _substitute(rows, following)
        return x, x

    nothing = jnp.zeros((width, width + 1), rhs.dtype)
    _, (rows, pivots) = lax.scan(forwards, nothing, (fronts, diagonal, rhs))
    _, solution = lax.scan(backwards, jnp.zeros_like(rhs[0]), rows, reverse=True)
    return solution, jnp.all(pivots > 0)


def _eliminate(table: Float[Array, "width columns"]) -> tuple[Array, Float[Array, " width"]]:
    """The rows of Lᵀ in L D Lᵀ without their unit diagonal, and the pivots D.

    Only the upper triangle is read, as the matrix is symmetric.
    """

    def next_row(known: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        rows, pivots = known
        top = get(table, i) - (rows[:, i] * pivots) @ rows
        pivot = get(top, i)
        row = jnp.where(jnp.arange(len(top)) > i, top, 0) * (1 / pivot)
        return (put(rows, i, [row]), put(pivots, i, [pivot])), None

    nothing = jnp.zeros_like(table), jnp.zeros_like(table[:, 0])
    return lax.scan(next_row, nothing, jnp.arange(len(table)))[0]


def _substitute(rows: Array, following: Float[Array, " width"]) -> Float[Array, " width"]:
    """A block of the solution from its eliminated rows and the block after it."""
    width = following.shape[0]

    def subtract(x: Array, i: Array) -> tuple[Array, None]:
        return x - rows[:, i] * x[i], None

    x = rows[:, -1] - rows[:, width:-1] @ following
    return lax.scan(subtract, x, jnp.arange(1, width), reverse=True)[0]
