"""Loops whose cost follows the entries of a mask that hold, and not its length.

The k-th active entry has the *slot* k. Tables that are kept by slot let the members of a batch read
the same address, whichever entries each has active.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ._table import get

_FEW = 3
"""So few entries are all written out, each in its own slot, which is faster than a loop."""
_IN_REGISTERS = 48
"""A kernel carries a larger array through a loop in memory."""

Slot = Any
"""An integer: a plain one where the entries are written out, and otherwise an array."""


def are_few(active: Bool[Array, " entries"]) -> bool:
    """Whether `over_slots` visits the inactive entries too, which must then add nothing."""
    return len(active) <= _FEW


def entry_in(active: Bool[Array, " entries"], slot: Slot) -> Slot:
    """The number of the entry in that slot."""
    if are_few(active):
        return slot
    return jnp.sum(jnp.cumsum(active, dtype=jnp.int32) <= slot, dtype=jnp.int32)


def row_of(arrays: PyTree, entry: Slot) -> PyTree:
    """That entry of each array. What is known to be the same for all stays a constant."""

    def row(values: Any) -> Any:
        if isinstance(entry, int):
            return values[entry]
        is_uniform = isinstance(values, np.ndarray) and np.all(values == values[0])
        return values[0] if is_uniform else get(jnp.asarray(values), entry)

    return jax.tree.map(row, arrays)


def over_slots(
    active: Bool[Array, " entries"],
    visit: Callable[[Slot, PyTree, PyTree], tuple[PyTree, PyTree]],
    totals: PyTree,
    tables: PyTree,
) -> tuple[PyTree, PyTree]:
    """`totals, tables = visit(slot, totals, tables)` for each slot that is in use."""
    if are_few(active):
        for slot in range(len(active)):
            totals, tables = visit(slot, totals, tables)
        return totals, tables

    leaves, structure = jax.tree.flatten(totals)

    def stored(memory: list[Array], totals: PyTree) -> list[Array]:
        pairs = zip(memory, jax.tree.leaves(totals), strict=True)
        return [lax.dynamic_update_slice(old, new.ravel(), (0,)) for old, new in pairs]

    def loaded(memory: list[Array]) -> PyTree:
        pairs = zip(memory, leaves, strict=True)
        parts = [x[: like.size].reshape(like.shape) for x, like in pairs]
        return jax.tree.unflatten(structure, parts)

    def one(carry: tuple) -> tuple:
        slot, memory, tables = carry
        totals, tables = visit(slot, loaded(memory), tables)
        return slot + 1, stored(memory, totals), tables

    # With an entry to spare, a large total is updated in place rather than copied at every slot.
    memory = [jnp.pad(x.ravel(), (0, int(x.size > _IN_REGISTERS))) for x in leaves]
    count = jnp.sum(active, dtype=jnp.int32)
    _, memory, tables = lax.while_loop(lambda c: c[0] < count, one, (jnp.int32(0), memory, tables))
    return loaded(memory), tables
