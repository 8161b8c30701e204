"""The outer loop of the augmented Lagrangian method, apart from how its subproblems are solved.

The problem is to minimise a cost subject to rows that vanish, or that stay non-negative where
they are `one_sided`. Cost and rows should be scaled to sizes near one. An inner solver minimises
`augmented_lagrangian` to the current `accuracy`; then `next_outer` sets up the next subproblem,
until `termination` says to stop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

RUNNING, CONVERGED, INFEASIBLE, MAX_ITERATIONS, STALLED, NON_FINITE = range(-1, 5)
"""How a solve stands."""

Rows = Float[Array, " rows"]
Scalar = Float[Array, ""]

_FAST_DECREASE, _NO_DECREASE = 0.25, 0.9
"""Ratios of one subproblem's violation to the last's. Unless it is fast, the penalty rises more."""
_GENTLE_RISE, _STEEP_RISE = 0.5, 0.1
"""The factors of the inverse penalty in those two cases."""
_CLEARLY_VIOLATED = 1000
"""In tolerances. A smaller violation may stall through rounding, which is no infeasibility."""
ACCURACY_GAIN = 5
"""Each subproblem is solved at least this much more closely than the last."""
_SUPERLINEAR = 1.5
"""The power of the accuracy near the end, as for the barrier of Wächter and Biegler (2006)."""
_COMPLEMENTARITY = 0.01
"""Its tolerance as a share of the gradient's. It is an error of the cost itself, not of a slope."""
_NEGLIGIBLE_COST = 1e-3
"""The cost's gradient, relative to the multipliers, at which they only balance each other."""
_STIFFEST = 0.625
"""The least inverse penalty as a power of eps. Beyond it, rounding hides the cost's curvature."""


class OuterIterate(NamedTuple):
    """One subproblem.

    Attributes:
        estimate: The estimate of the multipliers.
        inverse_penalty: The reciprocal of the penalty's weight.
        accuracy: How closely to solve it, relative to the multipliers.
        violation: The violation at the end of the previous subproblem.
        stalls: How many subproblems in a row have failed to reduce that.
    """

    estimate: Rows
    inverse_penalty: Scalar
    accuracy: Scalar
    violation: Scalar
    stalls: Int[Array, ""]


class KKTErrors(NamedTuple):
    """How far a point is from the first-order conditions.

    Attributes:
        violation: The largest violation of a row.
        stationarity: The gradient of the Lagrangian, relative to the multipliers.
        complementarity: The largest product of a slack row and its multiplier, likewise.
        cost_gradient: That of the cost, likewise. It vanishes where the multipliers balance each
            other alone, which shows that no small move reduces the violation.
    """

    violation: Scalar
    stationarity: Scalar
    complementarity: Scalar
    cost_gradient: Scalar


def first_outer(estimate: Rows, inverse_penalty: ArrayLike, accuracy: ArrayLike) -> OuterIterate:
    """The first subproblem."""
    inverse_penalty, accuracy, violation = jnp.array(
        [inverse_penalty, accuracy, jnp.inf], estimate.dtype
    )
    return OuterIterate(estimate, inverse_penalty, accuracy, violation, jnp.zeros((), jnp.int32))


def multipliers(outer: OuterIterate, rows: Rows, one_sided: Bool[Any, " rows"]) -> Rows:
    """The y for which the augmented Lagrangian's gradient is ∇cost - Jᵀy."""
    y = outer.estimate - rows / outer.inverse_penalty
    return jnp.where(one_sided, jnp.maximum(y, 0), y)


def augmented_lagrangian(outer: OuterIterate, cost: Scalar, rows: Rows, one_sided: Any) -> Scalar:
    """The objective of a subproblem, after Powell, Hestenes and Rockafellar."""
    shift = outer.inverse_penalty * outer.estimate
    excess = jnp.where(one_sided, jnp.minimum(rows, shift), rows)
    return cost + jnp.sum(excess * (excess / (2 * outer.inverse_penalty) - outer.estimate))


def violations(rows: Rows, one_sided: Bool[Any, " rows"]) -> Rows:
    """By how much each row fails."""
    return jnp.abs(jnp.where(one_sided, jnp.minimum(rows, 0), rows))


def errors_of(
    rows: Rows, one_sided: Any, y: Rows, gradient: Scalar, cost_gradient: Scalar
) -> KKTErrors:
    """The errors, given the norms of the Lagrangian's `gradient` and of the cost's."""
    size = jnp.max(jnp.abs(y), initial=1)
    slackness = jnp.max(jnp.where(one_sided, y * rows, 0), initial=0)
    violation = jnp.max(violations(rows, one_sided), initial=0)
    return KKTErrors(violation, gradient / size, slackness / size, cost_gradient / size)


def next_outer(
    outer: OuterIterate, y: Rows, violation: Scalar, tolerance: ArrayLike
) -> OuterIterate:
    """The next subproblem, after one that ended with the multipliers `y` and that violation."""
    fast = (violation < _FAST_DECREASE * outer.violation) | (violation < tolerance)
    stalled = (violation > _NO_DECREASE * outer.violation) & (
        violation > _CLEARLY_VIOLATED * tolerance
    )
    rise, stiffest = jnp.where(fast, _GENTLE_RISE, _STEEP_RISE), jnp.finfo(y.dtype).eps ** _STIFFEST
    accuracy = jnp.minimum(outer.accuracy / ACCURACY_GAIN, outer.accuracy**_SUPERLINEAR)
    return OuterIterate(
        estimate=y,
        inverse_penalty=jnp.maximum(outer.inverse_penalty * rise, stiffest),
        accuracy=jnp.maximum(accuracy, tolerance),
        violation=violation,
        stalls=jnp.where(stalled, outer.stalls + 1, 0),
    )


def termination(
    outer: OuterIterate, errors: KKTErrors, tolerance: ArrayLike, optimality: ArrayLike
) -> Array:
    """Whether to go on, given the violation and the first-order error that are acceptable.

    A problem is infeasible, near this point, once a rising penalty no longer reduces the
    violation although the cost has lost all influence.
    """
    optimal = errors.stationarity <= optimality
    optimal &= errors.complementarity <= _COMPLEMENTARITY * optimality
    code = jnp.where(
        (outer.stalls >= 2) & (errors.cost_gradient < _NEGLIGIBLE_COST), INFEASIBLE, RUNNING
    )
    code = jnp.where(optimal & (errors.violation <= tolerance), CONVERGED, code)
    return jnp.where(jnp.isfinite(sum(errors)), code, NON_FINITE).astype(jnp.int32)
