"""The array operations that remain among the scalar ones."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

_FEW_PRODUCTS = 2**15


class Elements:
    """The elements of an array, sliced out only when they are asked for."""

    def __init__(self, array: jax.Array) -> None:
        self.flat = lax.reshape(array, (array.size,))

    def __getitem__(self, index: int) -> jax.Array:
        return lax.reshape(lax.slice(self.flat, (index,), (index + 1,)), ())


def stack(scalars: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
    """The reverse of `Elements`."""
    return lax.reshape(lax.concatenate([lax.reshape(x, (1,)) for x in scalars], 0), shape)


def bind(equation: Any, *args: jax.Array) -> Sequence[jax.Array]:
    """An equation's results."""
    results = equation.primitive.bind(*args, **equation.params)
    if equation.primitive in (lax.sin_p, lax.cos_p):
        # XLA takes a sine to be cheap, and evaluates it anew for each use. A quotient it does not.
        results = results / (0 * args[0] + 1)
    return results if equation.primitive.multiple_results else [results]


def product_in_loop(equation: Any, *args: jax.Array) -> Sequence[jax.Array]:
    """A `dot_general`, as a sum of products if it is a small one of two matrices.

    XLA would hand that to a library, and then no longer compile the loop as one kernel.
    """
    a, b = map(as_matrices, args, *equation.params["dimension_numbers"])
    if min(a.shape[1], b.shape[1]) < 2 or a.size * b.shape[1] > _FEW_PRODUCTS:
        return bind(equation, *args)
    like = equation.outvars[0].aval
    products = a.astype(like.dtype)[:, :, None] * b.astype(like.dtype)[:, None]
    return [jnp.sum(products, axis=3, dtype=like.dtype).reshape(like.shape)]


def as_matrices(x: Any, summed: Sequence[int], batch: Sequence[int]) -> Any:
    """An operand of `dot_general` with three axes: the batch, the free one and the summed one."""
    free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
    sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return x.transpose(*batch, *free, *summed).reshape(sizes)


def scan_as_loop(equation: Any, *args: jax.Array) -> list[jax.Array]:
    """A `scan` as a `while_loop`."""
    body, length = equation.params["jaxpr"], equation.params["length"]

    def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = count_unstacked(equation.outvars, body.out_avals)
    unstacked = count_unstacked(equation.invars, body.in_avals)
    fixed, start = args[: unstacked - carried], args[unstacked - carried : unstacked]
    stacks = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars[carried:]]
    at = {"axis": 0, "allow_negative_indices": False}

    def step(state: Any) -> Any:
        count, carry, stacks = state
        i = length - 1 - count if equation.params["reverse"] else count
        rows = [lax.dynamic_index_in_dim(x, i, keepdims=False, **at) for x in args[unstacked:]]
        results = jaxpr_as_fun(body)(*fixed, *carry, *rows)
        pairs = zip(stacks, results[carried:], strict=True)
        stacks = [lax.dynamic_update_index_in_dim(stack, row, i, **at) for stack, row in pairs]
        return count + 1, list(results[:carried]), stacks

    state = (np.int32(0), list(start), stacks)
    if length > 0:
        state = step(state) if length == 1 else lax.while_loop(lambda s: s[0] < length, step, state)
    return [*state[1], *state[2]]
