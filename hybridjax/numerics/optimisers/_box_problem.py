"""A dense problem with bounds on its unknowns, and its solution, for either inner solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ._augmented_lagrangian import Rows, Scalar
from ._box_step import Values, Vector

MOST_SUBPROBLEMS = 40
"""The length of the history. The penalty is at its stiffest long before."""
_NO_SIZE = 1e-10
"""A row that the guess moves less than this, against the largest, has no size of its own."""


class BoxProblem(NamedTuple):
    """A problem whose unknowns are scaled to changes near one.

    Attributes:
        evaluate: The cost and the rows, NaN where they do not exist.
        linearise: The same, their Jacobian, and anything else to keep of the solution.
        lower: The least value of each unknown.
        upper: The greatest.
        one_sided: The rows that stay non-negative. The others vanish.
        cost_size: A size of the cost, to add to what its value and gradient at the guess show.
    """

    evaluate: Callable[[Vector], Values]
    linearise: Callable[[Vector], tuple[Values, Array, PyTree]]
    lower: Vector
    upper: Vector
    one_sided: Bool[np.ndarray, " rows"]
    cost_size: Scalar


class StoppingRule(NamedTuple):
    """When to stop: at a scaled violation and a relative gain or gradient, or for the budget."""

    tolerance: Any
    optimality: Any
    max_iterations: Any


class Checkpoint(NamedTuple):
    """An iterate, in the problem's own units, and the evaluations of the problem until then."""

    z: Vector
    cost: Scalar
    violation: Scalar
    evaluations: Int[Array, ""]


class BoxSolution(NamedTuple):
    """Where a solve ended.

    Attributes:
        end: The solution, or the best point that was found.
        y: The rows' multipliers, in their own units.
        stationarity: The scaled gradient of the Lagrangian.
        iterations: The number of steps.
        history: The end of each subproblem, stacked. The rest repeat `end`.
        subproblems: How many there were.
        code: The termination code.
        extra: What `linearise` gave at the solution.
    """

    end: Checkpoint
    y: Rows
    stationarity: Scalar
    iterations: Int[Array, ""]
    history: Checkpoint
    subproblems: Int[Array, ""]
    code: Int[Array, ""]
    extra: PyTree


def blank_solution(z: Vector, rows: int, extra: PyTree) -> BoxSolution:
    """A result with the guess `z`, and zeros for the rest."""
    zero, count = jnp.zeros((), z.dtype), jnp.int32(0)
    end = Checkpoint(z, zero, zero, count)
    history = Checkpoint(*(jnp.stack([x] * MOST_SUBPROBLEMS) for x in end))
    return BoxSolution(end, jnp.zeros(rows, z.dtype), zero, count, history, count, count, extra)


def recorded(result: BoxSolution, solved: Any) -> BoxSolution:
    """The result with its iterate as the end of this subproblem and of all later ones."""
    later = jnp.arange(MOST_SUBPROBLEMS) >= jnp.minimum(result.subproblems, MOST_SUBPROBLEMS - 1)
    pairs = zip(result.end, result.history, strict=True)
    history = Checkpoint(*(jnp.where(later.reshape(-1, *[1] * x.ndim), x, xs) for x, xs in pairs))
    return result._replace(history=history, subproblems=result.subproblems + solved)


def usable_sizes(measured: Values, cost_size: Scalar) -> Values:
    """The sizes of the cost and the rows, from those `measured` at the guess. One without is 1."""
    sizes = measured.at[0].add(cost_size)
    # The cost has other units than the rows, so it sets no floor for them, nor they for its effort.
    floor = _NO_SIZE * jnp.max(sizes[1:], initial=0)
    is_effort = (np.arange(len(sizes)) == 0) & (cost_size > 0)
    return jnp.where((sizes > floor) | is_effort, sizes, 1)
