"""The outer loop of the augmented Lagrangian method, apart from how its subproblems are solved.

The problem is to minimise a cost subject to rows that vanish, or that stay non-negative where
they are `one_sided`. Cost and rows should be scaled to sizes near one. An inner solver minimises
`augmented_lagrangian` to the current `accuracy`; then `updated` sets up the next subproblem, until
`verdict` says to stop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

RUNNING, CONVERGED, INFEASIBLE, MAX_ITERATIONS, STALLED, NON_FINITE = range(-1, 5)
"""How a solve stands."""

Rows = Float[Array, " rows"]
Scalar = Float[Array, ""]


class Outer(NamedTuple):
    """One subproblem.

    Attributes:
        estimate: The estimate of the multipliers.
        softness: The reciprocal of the penalty.
        accuracy: How closely to solve it, relative to the multipliers.
        violation: The violation at the end of the previous subproblem.
        stalls: How many subproblems in a row have failed to reduce that.
    """

    estimate: Rows
    softness: Scalar
    accuracy: Scalar
    violation: Scalar
    stalls: Int[Array, ""]


class Errors(NamedTuple):
    """How far a point is from the first-order conditions.

    Attributes:
        violation: The largest violation of a row.
        stationarity: The gradient of the Lagrangian, relative to the multipliers.
        complementarity: The largest product of a slack row and its multiplier, likewise.
        pull: The gradient of the cost, likewise. It vanishes where the multipliers balance each
            other alone, which shows that no small move reduces the violation.
    """

    violation: Scalar
    stationarity: Scalar
    complementarity: Scalar
    pull: Scalar


def first_outer(estimate: Rows, softness: ArrayLike, accuracy: ArrayLike) -> Outer:
    """The first subproblem."""
    softness, accuracy, violation = jnp.array([softness, accuracy, jnp.inf], estimate.dtype)
    return Outer(estimate, softness, accuracy, violation, jnp.zeros((), jnp.int32))


def multipliers(outer: Outer, rows: Rows, one_sided: Bool[Any, " rows"]) -> Rows:
    """The y for which the augmented Lagrangian's gradient is ∇cost - Jᵀy."""
    y = outer.estimate - rows / outer.softness
    return jnp.where(one_sided, jnp.maximum(y, 0), y)


def augmented_lagrangian(outer: Outer, cost: Scalar, rows: Rows, one_sided: Any) -> Scalar:
    """The objective of a subproblem, after Powell, Hestenes and Rockafellar."""
    shift = outer.softness * outer.estimate
    excess = jnp.where(one_sided, jnp.minimum(rows, shift), rows)
    return cost + jnp.sum(excess * (excess / (2 * outer.softness) - outer.estimate))


def violations(rows: Rows, one_sided: Bool[Any, " rows"]) -> Rows:
    """By how much each row fails."""
    return jnp.abs(jnp.where(one_sided, jnp.minimum(rows, 0), rows))


def errors_of(rows: Rows, one_sided: Any, y: Rows, gradient: Scalar, pull: Scalar) -> Errors:
    """The errors, given the norms of the Lagrangian's `gradient` and of the cost's, `pull`."""
    size = jnp.max(jnp.abs(y), initial=1)
    slackness = jnp.max(jnp.where(one_sided, y * rows, 0), initial=0)
    violation = jnp.max(violations(rows, one_sided), initial=0)
    return Errors(violation, gradient / size, slackness / size, pull / size)


def updated(outer: Outer, y: Rows, violation: Scalar, tolerance: ArrayLike) -> Outer:
    """The next subproblem, after one that ended with the multipliers `y` and that violation."""
    fast = (violation < outer.violation / 4) | (violation < tolerance)
    stalled = (violation > 0.9 * outer.violation) & (violation > 1000 * tolerance)
    return Outer(
        estimate=y,
        softness=jnp.maximum(outer.softness * jnp.where(fast, 0.5, 0.1), _least_softness(y)),
        accuracy=jnp.maximum(jnp.minimum(outer.accuracy / 5, outer.accuracy**1.5), tolerance),
        violation=violation,
        stalls=jnp.where(stalled, outer.stalls + 1, 0),
    )


def verdict(outer: Outer, errors: Errors, tolerance: ArrayLike, optimality: ArrayLike) -> Array:
    """Whether to go on, given the violation and the first-order error that are acceptable.

    A problem is infeasible, near this point, once a rising penalty no longer reduces the
    violation although the cost has lost all influence.
    """
    optimal = (errors.stationarity <= optimality) & (errors.complementarity <= optimality / 100)
    code = jnp.where((outer.stalls >= 2) & (errors.pull < 1e-3), INFEASIBLE, RUNNING)
    code = jnp.where(optimal & (errors.violation <= tolerance), CONVERGED, code)
    return jnp.where(jnp.isfinite(sum(errors)), code, NON_FINITE).astype(jnp.int32)


def _least_softness(like: Array) -> float:
    """Beyond this penalty, rounding hides the cost's curvature."""
    return float(jnp.finfo(like.dtype).eps) ** 0.625
