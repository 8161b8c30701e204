"""A loop that fills large tables, at a cost under `vmap` that is linear in its length.

When the members of a batch stop at different times, `lax.while_loop` selects between the old and
the new value of all that it carries, in every iteration. With a table that is quadratic.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from ._table import select


def while_loop(
    condition: Callable[[PyTree], Array],
    body: Callable[[PyTree, PyTree, Array], tuple[PyTree, PyTree]],
    state: PyTree,
    tables: PyTree,
) -> tuple[PyTree, PyTree]:
    """`state, tables = body(state, tables, live)` while `condition(state)` holds.

    In a batch the body also runs for members that have finished, with `live` false. Their state
    is kept, but their tables are not: the body must then write only to rows that are not in use.
    """

    def iterate(carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        _, live = _poll(condition(carry[0]))
        state, tables = body(*carry, live)
        return select(live, state, carry[0]), tables

    return lax.while_loop(lambda carry: _poll(condition(carry[0]))[0], iterate, (state, tables))


@custom_vmap
def _poll(goes_on: Bool[Array, ""]) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether any member goes on; and, given that, whether this one does."""
    return goes_on, jnp.array(True)


@_poll.def_vmap
def _poll_batch(_: int, batched: Any, goes_on: Array) -> Any:
    return (_poll(jnp.any(goes_on))[0], goes_on), (False, batched[0])
