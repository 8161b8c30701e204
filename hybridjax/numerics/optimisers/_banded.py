"""Symmetric block-tridiagonal systems, solved in time linear in the number of blocks.

The matrix is given as a sum of overlapping fronts: front `k` acts on blocks `k` and `k + 1`. A
sweep forwards eliminates one block from each front and passes the Schur complement on.
"""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Bool, Float

UNROLLED = 16
"""The widest block that is eliminated without LAPACK."""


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
    eliminate = _eliminate_unrolled if width <= UNROLLED else _eliminate_lapack

    def forwards(passed: Array, stage: tuple) -> tuple[Array, tuple]:
        front, shift, b = stage
        square = front + jnp.pad(passed[:, :width] + jnp.diag(shift), (0, width))
        column = jnp.pad(b + passed[:, width], (0, width))
        rows, passed, pivot = eliminate(jnp.concatenate([square, column[:, None]], axis=1))
        return passed, (rows, pivot)

    def backwards(following: Array, rows: Array) -> tuple[Array, Array]:
        x = _substitute(rows, following)
        return x, x

    nothing = jnp.zeros((width, width + 1), rhs.dtype)
    _, (rows, pivots) = lax.scan(forwards, nothing, (fronts, diagonal, rhs))
    _, solution = lax.scan(backwards, jnp.zeros_like(rhs[0]), rows, reverse=True)
    return solution, jnp.all(pivots > 0)


def _eliminate_unrolled(table: Float[Array, "pair columns"]) -> tuple[Array, Array, Array]:
    """The eliminated rows with a unit diagonal, the Schur complement, and the least pivot.

    Only the upper triangle is read, and only that of the complement is valid.
    """
    rows, least = [], table[0, 0]
    for i in range(table.shape[0] // 2):
        pivot, top = table[0, 0], table[0, 1:]
        row = top * (1 / pivot)
        table = table[1:, 1:] - top[:-1, None] * row
        rows.append(jnp.pad(row, (i + 1, 0)))
        least = jnp.minimum(least, pivot)
    return jnp.stack(rows), jnp.triu(table), least


def _eliminate_lapack(table: Float[Array, "pair columns"]) -> tuple[Array, Array, Array]:
    width = table.shape[0] // 2
    factor = jnp.linalg.cholesky(table[:width, :width].T, symmetrize_input=False)
    half = jax.scipy.linalg.solve_triangular(factor, table[:width, width:], lower=True)
    rows = jax.scipy.linalg.solve_triangular(factor, half, lower=True, trans="T")
    return rows, table[width:, width:] - half[:, :-1].T @ half, jnp.min(jnp.diagonal(factor))


def _substitute(rows: Array, following: Float[Array, " width"]) -> Float[Array, " width"]:
    """A block of the solution from its eliminated rows and the block after it."""
    width = following.shape[0]
    x = rows[:, -1] - jnp.sum(rows[:, -width - 1 : -1] * following, axis=1)
    for i in reversed(range(1, rows.shape[1] - width - 1)):
        x = x - rows[:, i] * x[i]
    return x
