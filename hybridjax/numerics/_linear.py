"""Dense linear solves that stay inside a compiled loop.

They are primitives, which a kernel compiles into an elimination that skips the matrix's zeros.
There is no pivoting: order the unknowns so that the leading blocks are regular (mass matrix first,
multipliers last).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

_LOOPED = 32
"""The largest system that array code solves without LAPACK, whose calls cost more than that."""


def solve(matrix: Float[Array, "n n"], rhs: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """Solve `matrix @ x = rhs`. A zero pivot gives non-finite values."""
    if rhs.size == 0:
        return rhs
    size, dtype = rhs.shape[0], jnp.result_type(matrix, rhs)
    columns = rhs.reshape(size, -1).astype(dtype)
    return _solve_p.bind(matrix.astype(dtype), columns).reshape(rhs.shape)


def pivots(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The pivots of a symmetric matrix: all positive exactly when it is positive definite.

    They have no derivative.
    """
    return _pivots_p.bind(lax.stop_gradient(matrix))


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal, as a slice, which is cheaper to trace and run than a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (matrix.shape[1] + 1,))


def _eliminate(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    size = matrix.shape[0]
    if size > _LOOPED:
        return jnp.linalg.solve(matrix, rhs)

    def clear_column(i: Any, table: Array) -> Array:
        row = lax.dynamic_slice_in_dim(table, i, 1, axis=0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(table, i, 1, axis=1, allow_negative_indices=False)
        row = row * (1 / lax.dynamic_slice_in_dim(row, i, 1, 1, allow_negative_indices=False))
        return jnp.where(jnp.arange(size)[:, None] == i, row, table - column * row)

    table = jnp.concatenate([matrix, rhs], axis=1)
    return lax.fori_loop(0, size, clear_column, table, unroll=size <= 2)[:, size:]


def _pivots_of(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    if matrix.shape[0] > _LOOPED:
        return jnp.diagonal(jnp.linalg.cholesky(matrix)) ** 2

    def clear_column(table: Array, i: Array) -> tuple[Array, Array]:
        return table - table[:, i, None] * (table[i] * (1 / table[i, i])), table[i, i]

    return lax.scan(clear_column, matrix, jnp.arange(len(matrix)), unroll=len(matrix) <= 2)[1]


def _on_arrays(matrix: Array, rhs: Array) -> Array:
    return jnp.vectorize(_eliminate, signature="(n,n),(n,k)->(n,k)")(matrix, rhs)


def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix, rhs), (d_matrix, d_rhs) = primals, tangents
    x = _solve_p.bind(matrix, rhs)
    if type(d_matrix) is not ad.Zero:
        d_rhs = -d_matrix @ x if type(d_rhs) is ad.Zero else d_rhs - d_matrix @ x
    return x, _solve_p.bind(matrix, d_rhs)


def _transpose(cotangent: Any, matrix: Array, _: Any) -> list[Array | None]:
    if type(cotangent) is ad.Zero:
        return [None, None]
    return [None, _solve_p.bind(matrix.mT, cotangent)]


def _batch(args: Any, axes: Any) -> tuple[Array, int]:
    (matrix, rhs), (matrix_axis, rhs_axis) = args, axes
    if matrix_axis is None:
        rhs = jnp.moveaxis(rhs, rhs_axis, -1)
        x = _solve_p.bind(matrix, rhs.reshape(*rhs.shape[:-2], -1))
        return x.reshape(rhs.shape), rhs.ndim - 1
    matrix = jnp.moveaxis(matrix, matrix_axis, 0)
    rhs = lax.broadcast(rhs, (len(matrix),)) if rhs_axis is None else jnp.moveaxis(rhs, rhs_axis, 0)
    return _solve_p.bind(matrix, rhs), 0


_solve_p = Primitive("hybridjax_solve")
_solve_p.def_impl(jax.jit(_on_arrays))
_solve_p.def_abstract_eval(lambda matrix, rhs: rhs.update(weak_type=False))
mlir.register_lowering(_solve_p, mlir.lower_fun(_on_arrays, multiple_results=False))
ad.primitive_jvps[_solve_p] = _jvp
ad.primitive_transposes[_solve_p] = _transpose
batching.primitive_batchers[_solve_p] = _batch

_pivots_on_arrays = jnp.vectorize(_pivots_of, signature="(n,n)->(n)")
_pivots_p = Primitive("hybridjax_pivots")
_pivots_p.def_impl(jax.jit(_pivots_on_arrays))
_pivots_p.def_abstract_eval(lambda matrix: jax.core.ShapedArray(matrix.shape[:-1], matrix.dtype))
mlir.register_lowering(_pivots_p, mlir.lower_fun(_pivots_on_arrays, multiple_results=False))
batching.primitive_batchers[_pivots_p] = lambda args, axes: (
    _pivots_p.bind(jnp.moveaxis(args[0], axes[0], 0)),
    0,
)
