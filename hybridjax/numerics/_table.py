"""A growing stack of small pytrees."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ._interpreter import is_real


class Table(eqx.Module):
    """Rows of one pytree structure, packed so that a write is two contiguous copies."""

    reals: Float[Array, "rows reals"]
    integers: Int[Array, "rows integers"]
    structure: Any = eqx.field(static=True)
    types: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    @classmethod
    def zeros(cls, example: PyTree, rows: int, dtype: Any, fill: Callable = jnp.zeros) -> "Table":
        """A table shaped like `example`, with reals of that `dtype`. `fill` makes its arrays."""
        leaves, structure = jax.tree.flatten(example)
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        reals = sum(leaf.size for leaf in leaves if is_real(leaf))
        integers = sum(leaf.size for leaf in leaves) - reals
        wide = any(not is_real(leaf) and leaf.dtype.itemsize > 4 for leaf in leaves)
        return cls(
            fill((rows, reals), dtype),
            fill((rows, integers), jnp.int64 if wide else jnp.int32),
            structure,
            types,
        )

    def write(self, row: Int[Array, ""], value: PyTree) -> "Table":
        """The table with one row replaced. The row must be in range."""
        leaves = jax.tree.leaves(value)
        reals = put(self.reals, row, [leaf for leaf in leaves if is_real(leaf)])
        integers = put(self.integers, row, [leaf for leaf in leaves if not is_real(leaf)])
        return Table(reals, integers, self.structure, self.types)

    def blank(self) -> PyTree:
        """A row of zeros."""
        return jax.tree.unflatten(self.structure, [np.zeros(x.shape, x.dtype) for x in self.types])

    def with_reals(self, reals: Array) -> "Table":
        """The table with other reals, such as their tangents."""
        return Table(reals, self.integers, self.structure, self.types)

    def read(self, row: Int[Array, ""]) -> PyTree:
        """One row, which must be in range."""
        return self.unpack(get(self.reals, row), get(self.integers, row))

    def take(self, rows: Int[Array, " k"] | slice) -> PyTree:
        """Several rows, stacked."""
        return self.unpack(self.reals[rows], self.integers[rows])

    def unpack(self, reals: Array, integers: Array) -> PyTree:
        """The pytree of packed rows."""
        leaves, used = [], {True: 0, False: 0}
        for like in self.types:
            real = is_real(like)
            packed, start = reals if real else integers, used[real]
            used[real] += like.size
            part = lax.slice_in_dim(packed, start, used[real], axis=packed.ndim - 1)
            leaves.append(part.reshape(packed.shape[:-1] + like.shape).astype(like.dtype))
        return jax.tree.unflatten(self.structure, leaves)


def reals_of(value: PyTree, dtype: Any = None) -> Float[Array, " reals"]:
    """The real part of a row, as a `Table` packs it. `dtype` is that of an empty one."""
    parts = [leaf.ravel() for leaf in jax.tree.leaves(value) if is_real(leaf)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def with_reals(value: PyTree, reals: Float[Array, " reals"]) -> PyTree:
    """`value` with its real leaves taken from a packed row."""
    leaves, structure = jax.tree.flatten(value)
    parts = iter(lax.split(reals, [leaf.size for leaf in leaves if is_real(leaf)]))
    leaves = [next(parts).reshape(leaf.shape) if is_real(leaf) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def zero_tangent(leaf: Array) -> Array | np.ndarray:
    """No change of an array, in the type that `custom_jvp` wants."""
    return jnp.zeros_like(leaf) if is_real(leaf) else np.zeros(leaf.shape, jax.float0)


def get(stack: Array, row: Int[Array, ""]) -> Array:
    """`stack[row]` for a row that is in range."""
    return lax.dynamic_index_in_dim(stack, row, 0, keepdims=False, allow_negative_indices=False)


def put(stack: Array, row: Int[Array, ""], parts: list[Array]) -> Array:
    """`stack` with a row, which must be in range, replaced by the flattened `parts`."""
    if stack.size == 0:
        return stack
    new = jnp.concatenate([jnp.ravel(part).astype(stack.dtype) for part in parts])
    new = new.reshape(stack.shape[1:])
    return lax.dynamic_update_index_in_dim(stack, new, row, 0, allow_negative_indices=False)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`where` for pytrees, with a scalar condition."""
    return jax.tree.map(
        lambda a, b: a if a is b else lax.select(condition, jnp.asarray(a, b.dtype), b),
        chosen,
        otherwise,
    )
