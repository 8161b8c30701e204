"""A backtracking line search that accepts progress in either the residual or the objective.

This is the filter of Fletcher and Leyffer (2002), with the switch to an Armijo test near
feasibility of Wächter and Biegler (2006). It needs no weight between the two measures.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

_REMEMBERED = 16
"""The filter's length, which must be fixed. Older pairs are forgotten."""
_HALVINGS = 10
"""A step that needs more has the wrong direction, and is better damped."""
_ROUNDING = 500
"""In eps: the noise of an objective that is a sum over the whole grid."""
_ARMIJO, _MARGIN = 1e-4, 1e-5
"""The part of the predicted decrease, and of the residual, that counts as progress."""
_SLOPE_POWER, _RESIDUAL_POWER, _NEARLY_FEASIBLE = 2.3, 1.1, 5e-5
"""Wächter and Biegler's switching condition, with the residual as a share of its limit."""


class LineSearchFilter(NamedTuple):
    """Recent (residual, objective) pairs that a new point must beat, and the residual's limit."""

    pairs: Float[Array, "remembered 2"]
    limit: Float[Array, ""]


def empty_filter(limit: Float[Array, ""]) -> LineSearchFilter:
    """A filter that only keeps the residual below `limit`."""
    return LineSearchFilter(jnp.full((_REMEMBERED, 2), jnp.inf, limit.dtype), limit)


def backtrack(
    trial: Callable[[Array], tuple[Float[Array, " 2"], PyTree]],
    here: tuple[Float[Array, " 2"], PyTree],
    slope: Float[Array, ""],
    longest: Float[Array, ""],
    past: LineSearchFilter,
) -> tuple[Float[Array, ""], PyTree, LineSearchFilter]:
    """The accepted step length, or zero; what `trial` returned there; and the new filter.

    Args:
        trial: From a step length to the residual and the objective, with anything else.
        here: Its value at zero.
        slope: The objective's derivative along the step.
        longest: The first length to try.
        past: The filter.
    """
    residual, objective = here[0]
    rounding = _ROUNDING * jnp.finfo(objective.dtype).eps * (1 + jnp.abs(objective))

    def descending(length: Array) -> Bool[Array, ""]:
        predicted = length * jnp.maximum(-slope, 0) ** _SLOPE_POWER
        return (predicted > residual**_RESIDUAL_POWER) & (residual < _NEARLY_FEASIBLE * past.limit)

    def acceptable(length: Array, pair: Array) -> Bool[Array, ""]:
        theta, phi = pair[0], pair[1] - rounding
        new = jnp.all((theta < past.pairs[:, 0]) | (phi < past.pairs[:, 1]))
        armijo = phi <= objective + _ARMIJO * length * slope
        either = (theta <= (1 - _MARGIN) * residual) | (phi <= objective - _MARGIN * residual)
        sound = jnp.isfinite(phi) & (theta < past.limit)
        return sound & new & jnp.where(descending(length), armijo, either)

    def halve(carry: tuple) -> tuple:
        length = carry[0] / 2
        pair, found = trial(length)
        return length, acceptable(length, pair), found

    length, accepted, found = lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] > longest / 2 ** (_HALVINGS - 1)),
        halve,
        (2 * longest, jnp.asarray(False), here[1]),
    )
    added = jnp.concatenate([here[0][None], past.pairs[:-1]])
    pairs = jnp.where(accepted, jnp.where(descending(length), past.pairs, added), jnp.inf)
    return jnp.where(accepted, length, 0), found, past._replace(pairs=pairs)
