"""Symmetric block-tridiagonal systems, solved in time linear in the number of blocks.

The matrix is given as a sum of overlapping fronts: front `k` acts on blocks `k` and `k + 1`. A
sweep forwards eliminates one block from each front and passes the Schur complement on.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._kernel import kernel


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
        square = front + jnp.pad(passed[:, :width] + jnp.diag(shift), (0, width))
        column = jnp.pad(b + passed[:, width], (0, width))
        table = jnp.concatenate([square, column[:, None]], axis=1)
        table, (rows, pivots) = lax.scan(_eliminate, table, jnp.arange(width))  # type: ignore[arg-type,var-annotated]
        return table[width:, width:], (rows, pivots)

    def backwards(following: Array, rows: Array) -> tuple[Array, Array]:
        x = _substitute(rows, following)
        return x, x

    nothing = jnp.zeros((width, width + 1), rhs.dtype)
    _, (rows, pivots) = lax.scan(forwards, nothing, (fronts, diagonal, rhs))
    _, solution = lax.scan(backwards, jnp.zeros_like(rhs[0]), rows, reverse=True)
    return solution, jnp.all(pivots > 0)


def _eliminate(table: Float[Array, "pair columns"], i: Array) -> tuple[Array, tuple[Array, Array]]:
    """The table without unknown `i`; that one's row over its pivot; and the pivot.

    Only the upper triangle is read, as the matrix is symmetric.
    """
    top = jnp.where(jnp.arange(table.shape[1]) > i, table[i], 0)
    row = top * (1 / table[i, i])
    return table - top[:-1, None] * row, (row, table[i, i])


def _substitute(rows: Array, following: Float[Array, " width"]) -> Float[Array, " width"]:
    """A block of the solution from its eliminated rows and the block after it."""
    width = following.shape[0]

    def subtract(x: Array, i: Array) -> tuple[Array, None]:
        return x - rows[:, i] * x[i], None

    x = rows[:, -1] - rows[:, width:-1] @ following
    return lax.scan(subtract, x, jnp.arange(1, width), reverse=True)[0]
