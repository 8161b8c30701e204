"""QuadraticModel solves from several guesses, of which the best is kept."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

_LARGEST = 1e300
"""Stands for a value that is NaN, so that it loses to any other of its rank."""


class RankedResult(NamedTuple):
    """The result of a local solve. The lower rank is better, and within a rank the lower value.

    `counts`, such as of iterations, are summed over all solves and given to the best.
    """

    result: PyTree
    rank: Int[Array, ""]
    value: Float[Array, ""]
    counts: PyTree


class Multistart(NamedTuple):
    """How far the search has come.

    Attributes:
        best: The best result so far, with the counts of all.
        latest: The last result.
        improved: Whether that became the best.
        guesses: How many guesses have been solved from.
        restarts: How many solves from an earlier result have followed the last guess.
        restarting: Whether the next solve is such a one, rather than one from a new guess.
        running: Whether there is a next solve.
    """

    best: RankedResult
    latest: PyTree
    improved: Bool[Array, ""]
    guesses: Int[Array, ""]
    restarts: Int[Array, ""]
    restarting: Bool[Array, ""]
    running: Bool[Array, ""]


def multistart(
    solve: Callable[[Multistart], RankedResult],
    wants_guess: Callable[[Multistart], Any],
    wants_restart: Callable[[Multistart], Any],
    like: RankedResult,
    while_loop: Callable[..., Multistart] = lax.while_loop,
) -> RankedResult:
    """The best of a series of solves. `solve` is traced once.

    Args:
        solve: The next solve: from guess number `guesses`, or from a result if `restarting`.
        wants_guess: Whether to go on with a new guess.
        wants_restart: Whether to solve again from a result first.
        like: A result of the right shapes, whose counts are zero.
        while_loop: `on_host` for a solver that cannot be traced.
    """

    def advance(search: Multistart) -> Multistart:
        found = solve(search)
        pair = jax.tree.map(lambda *both: jnp.stack(both), search.best, found)
        improved = (search.guesses == 0) | (_best_index(pair) == 1)
        search = search._replace(
            best=_taken(pair, improved.astype(int)),
            latest=found.result,
            improved=improved,
            guesses=search.guesses + ~search.restarting,
            restarts=jnp.where(search.restarting, search.restarts + 1, 0),
        )
        restarting = jnp.asarray(wants_restart(search))
        return search._replace(restarting=restarting, running=restarting | wants_guess(search))

    no, zero = jnp.asarray(False), jnp.int32(0)
    start = Multistart(like, like.result, no, zero, zero, no, ~no)
    return while_loop(lambda search: search.running, advance, start).best


def best_of(batch: RankedResult) -> RankedResult:
    """The best of a stack of results."""
    return _taken(batch, _best_index(batch))


def on_host(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop` as a loop of Python."""
    while condition(state):
        state = body(state)
    return state


def _best_index(batch: RankedResult) -> Int[Array, ""]:
    value = jnp.nan_to_num(batch.value, nan=_LARGEST, posinf=_LARGEST)
    return jnp.argmin(jnp.where(batch.rank == jnp.min(batch.rank), value, jnp.inf))


def _taken(batch: RankedResult, index: Int[Array, ""]) -> RankedResult:
    counts = jax.tree.map(lambda x: jnp.sum(x, axis=0, dtype=x.dtype), batch.counts)
    return jax.tree.map(lambda leaf: leaf[index], batch)._replace(counts=counts)
