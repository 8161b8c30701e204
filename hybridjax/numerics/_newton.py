"""Newton's iteration, stopped as soon as it no longer contracts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, PyTree

MOST_ITERATIONS = 12


class Update(NamedTuple):
    """One Newton step.

    Attributes:
        iterate: The corrected iterate.
        size: The squared norm of the correction, or a vector of those of its unlike parts.
        converged: Whether the corrected iterate is as good as rounding allows.
        passable: Whether it will do, should the corrections have stopped shrinking.
    """

    iterate: PyTree
    size: Float[Array, "*parts"]
    converged: Bool[Array, ""]
    passable: Bool[Array, ""]


def newton(
    update: Callable[[PyTree], Update], guess: PyTree, dtype: DTypeLike, parts: tuple = ()
) -> tuple[PyTree, Array]:
    """The last iterate, and whether it converged.

    Every correction must be less than half of the one before. An iteration that wanders first may
    still reach a root, but not necessarily the one near the guess. If the size has the shape
    `parts`, one part must shrink so: each may begin to converge only once another has.
    """

    def iterate(state: tuple) -> tuple:
        current, previous, count, _, _ = state
        step = update(current)
        contracts = jnp.any(step.size < previous / 4)
        converged = step.converged | (~contracts & step.passable)
        go_on = ~converged & contracts & (count < MOST_ITERATIONS)
        return step.iterate, step.size, count + 1, converged, go_on

    start = (guess, jnp.full(parts, jnp.inf, dtype), jnp.int32(1), False, True)
    result, _, _, converged, _ = lax.while_loop(lambda state: state[-1], iterate, start)
    return result, jnp.asarray(converged)
