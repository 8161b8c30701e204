"""Primitives that XLA hands to a library, as JAX functions of those that can be replayed.

They serve the small matrices and short lists in a model. Larger ones are left to XLA.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float, Int

_LONGEST = 64
"""The largest matrix, and the longest list, that is decomposed."""


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Each element goes to its rank: the number of those before it. NaNs are last, and equal."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    positions = jnp.arange(rows[0].shape[-1])
    before = positions < positions[:, None]
    for key in reversed(rows[:num_keys]):
        other, own = key[..., None, :], key[..., None]
        less = (other < own) | ((other == other) & (own != own))
        before = less | (before & ((other == own) | ((other != other) & (own != own))))
    order = jnp.argmax(jnp.sum(before, axis=-1)[..., None, :] == positions[:, None], axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in rows]


def _cholesky(matrix: Float[Array, "n n"], **_: Any) -> Float[Array, "n n"]:
    positions = jnp.arange(len(matrix))

    def add_column(k: Array, factor: Array) -> Array:
        column = matrix[:, k] - factor @ factor[k]
        root = jnp.sqrt(jnp.where(column[k] > 0, column[k], jnp.nan))
        return factor.at[:, k].set(jnp.where(positions >= k, column / root, 0))

    factor = lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix))
    return jnp.where(jnp.isnan(factor[-1, -1]), jnp.nan, factor)


def _lu(matrix: Float[Array, "m n"]) -> tuple[Array, Int[Array, " k"], Int[Array, " m"]]:
    """With partial pivoting: the factors in one matrix, the rows swapped, and their permutation."""
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)

    def clear_column(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(state[0][:, k]), -1)).astype(jnp.int32)
        table, order = (x.at[k].set(x[best]).at[best].set(x[k]) for x in state)
        factors = table[:, k] / jnp.where(table[k, k] == 0, 1, table[k, k])
        cleared = jnp.where(columns == k, factors[:, None], table - factors[:, None] * table[k])
        return (jnp.where((rows[:, None] > k) & (columns >= k), cleared, table), order), best

    (table, order), swaps = lax.scan(clear_column, (matrix, rows), rows[: min(matrix.shape)])
    return table, swaps, order


def _triangular_solve(
    matrix: Float[Array, "n n"],
    rhs: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        matrix, lower = matrix.T, not lower
    positions = jnp.arange(len(matrix))

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        row = x[k] if unit_diagonal else x[k] / matrix[k, k]
        later = (positions > k if lower else positions < k)[:, None]
        return jnp.where(later, x - matrix[:, k, None] * row, x).at[k].set(row), None

    x = lax.scan(substitute, rhs if left_side else rhs.T, positions, reverse=not lower)[0]
    return x if left_side else x.T


def _linear_solve(*args: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    first = const_lengths.matvec + const_lengths.vecmat
    operands = *args[first : first + const_lengths.solve], *args[sum(const_lengths) :]
    return jaxpr_as_fun(jaxprs.solve)(*operands)


def _over_stacks(function: Callable[..., Any]) -> Callable[..., Any]:
    def stacked(*matrices: Array, **params: Any) -> Any:
        mapped = functools.partial(function, **params)
        for _ in range(matrices[0].ndim - 2):
            mapped = jax.vmap(mapped)
        return mapped(*matrices)

    return stacked


DENSE: dict[str, Callable[..., Any]] = {
    "cholesky": _over_stacks(_cholesky),
    "lu": _over_stacks(_lu),
    "sort": _sort,
    "triangular_solve": _over_stacks(_triangular_solve),
}
_DECOMPOSITIONS = DENSE | {"custom_linear_solve": _linear_solve}


def _order(equation: Any) -> int:
    """The length of what is sorted, or the size of the matrix."""
    name, shape = equation.primitive.name, equation.invars[0].aval.shape
    if name == "sort":
        return shape[equation.params["dimension"]]
    return max(shape[-2:]) if name in DENSE else 0


def decomposed(equation: Any) -> Any:
    """The jaxpr that stands for an equation, or None if it has none."""
    function, types = (
        _DECOMPOSITIONS.get(equation.primitive.name),
        [x.aval for x in equation.invars],
    )
    if equation.primitive.name == "call_hi_primitive":
        function = equation.primitive.to_lojax  # JAX has its own, for `searchsorted` and others.
    elif function is None or _order(equation) > _LONGEST:
        return None
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in types]
    return jax.make_jaxpr(functools.partial(function, **equation.params))(*shapes)
