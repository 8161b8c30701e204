"""One step on an augmented Lagrangian within bounds, for a few hundred dense unknowns.

The step minimises a model in which the cost is quadratic and the rows are linear, so the
penalty's curvature is exact and only the Lagrangian's has to be estimated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from .._table import select
from ._augmented_lagrangian import OuterIterate, Rows, Scalar, augmented_lagrangian, multipliers

Vector = Float[Array, " n"]
Values = Float[Array, " values"]
"""The cost, then the rows."""

_FREE_PIVOTS, _MOST_PIVOTS = 10, 40
"""Changes of the active set: those that may also free an unknown, and all."""
_CORRECTIONS, _MOST_TRIALS, _REFINEMENTS = 3, 24, 3
"""Second-order corrections at one length, lengths to try, and bisections after a success."""
_ARMIJO, _GOOD_DECREASE = 1e-3, 1 / 3
"""Parts of the predicted decrease: that which is accepted, and that which needs no correction."""
_ROUNDING = 16
"""In eps: the merit's noise. No step is cut so short that its decrease would be lost in it."""


class QuadraticModel(NamedTuple):
    """A subproblem near the point `z`, with an estimate of its Lagrangian's `curvature`."""

    z: Vector
    values: Values
    jacobian: Float[Array, "values n"]
    curvature: Float[Array, "n n"]
    lower: Vector
    upper: Vector
    outer: OuterIterate
    one_sided: Bool[np.ndarray, " rows"]

    def merit(self, values: Values) -> Scalar:
        """The augmented Lagrangian."""
        return augmented_lagrangian(self.outer, values[0], values[1:], self.one_sided)

    def predicted(self, step: Vector) -> Values:
        """The values after a step, to first order."""
        return self.values + self.jacobian @ step


class ModelStep(NamedTuple):
    """The model's minimum.

    Attributes:
        change: The step to it.
        y: The multipliers there.
        free: The unknowns that are not at a bound.
        active: The rows that the penalty acts on.
        factor: Cholesky's factor of the model's Hessian in the free unknowns.
    """

    change: Vector
    y: Rows
    free: Bool[Array, " n"]
    active: Bool[Array, " rows"]
    factor: Float[Array, "n n"]


def model_step(local: QuadraticModel, y: Rows) -> ModelStep:
    """Minimise the model by primal-dual active sets, beginning with those that `y` suggests."""
    gradient, rows = local.jacobian[0], local.jacobian[1:]
    below, above, inverse_penalty = (
        local.lower - local.z,
        local.upper - local.z,
        local.outer.inverse_penalty,
    )
    pulled = local.outer.estimate - local.values[1:] / inverse_penalty

    def pivot(state: tuple) -> tuple:
        (low, high, active), _, count, _ = state
        free, pinned = ~low & ~high, jnp.where(low, below, jnp.where(high, above, 0))
        hessian = local.curvature + rows.T @ (active[:, None] * rows) / inverse_penalty
        slope = gradient - jnp.where(active, pulled, 0) @ rows
        factor = jnp.linalg.cholesky(jnp.where(free & free[:, None], hessian, jnp.eye(len(free))))
        change = pinned - cho_solve((factor, True), jnp.where(free, slope + hessian @ pinned, 0))
        y = multipliers(local.outer, local.predicted(change)[1:], local.one_sided)
        # The sets can cycle, so in the end they only grow.
        force, keeps = slope + hessian @ change, count >= _FREE_PIVOTS
        sets = (
            jnp.where(low, keeps | (force > 0) | (above <= below), free & (change < below)),
            jnp.where(high, keeps | (force < 0), free & (change > above)),
            ~local.one_sided | (y > 0) | (keeps & active),
        )
        moved = jnp.any(jnp.concatenate(sets) != jnp.concatenate(state[0]))
        step = ModelStep(jnp.clip(change, below, above), y, free, active, factor)
        return sets, step, count + 1, moved & (count < _MOST_PIVOTS)

    force = gradient - y @ rows
    low = (below >= 0) & ((force > 0) | (above <= 0))
    sets = low, ~low & (above <= 0) & (force < 0), ~local.one_sided | (y > 0)
    blank = ModelStep(gradient, y, low, sets[2], local.curvature)
    return lax.while_loop(lambda state: state[-1], pivot, (sets, blank, 0, True))[1]


class _LinePoint(NamedTuple):
    z: Vector
    merit: Scalar


def line_search(
    local: QuadraticModel, step: ModelStep, evaluate: Callable[[Vector], Values]
) -> tuple[Vector, Any]:
    """A point along the step that lowers the merit, or else `local.z`; and the evaluations spent.

    It is nearly the farthest such point. At a kink that lies on the other side, which is how the
    estimate of the curvature learns of the kink (Lewis and Overton, 2013).
    """
    here = local.merit(local.values)
    promised = jnp.maximum(here - local.merit(local.predicted(step.change)), 0)
    rounding = _ROUNDING * jnp.finfo(here.dtype).eps * jnp.abs(here)

    def corrected(length: Scalar, spent: Array) -> tuple[_LinePoint, Array]:
        """The best of a few points that follow the rows' curvature, which the model lacks."""

        def attempt(state: tuple) -> tuple:
            best, correction, count, _ = state
            z = jnp.clip(local.z + length * step.change + correction, local.lower, local.upper)
            values = evaluate(z)
            defect = jnp.where(step.active, (values - local.predicted(z - local.z))[1:], 0)
            pull = (
                jnp.where(step.free, defect @ local.jacobian[1:], 0) / local.outer.inverse_penalty
            )
            trial = _LinePoint(z, local.merit(values))
            better = trial.merit < best.merit
            poor = (trial.merit > here - _GOOD_DECREASE * length * promised) & (
                count + 1 < _CORRECTIONS
            )
            onward = better & poor & jnp.any(pull != 0)
            return (
                select(better, trial, best),
                -cho_solve((step.factor, True), pull),
                count + 1,
                onward,
            )

        start = _LinePoint(local.z, jnp.full_like(here, jnp.inf)), jnp.zeros_like(local.z), 0, True
        best, _, count, _ = lax.while_loop(lambda state: state[-1], attempt, start)
        return best, spent + count

    def narrow(state: tuple) -> tuple:
        z, good, bad, length, trials, refined, spent = state
        trial, spent = corrected(length, spent)
        falls = trial.merit < here - _ARMIJO * length * promised
        good, bad = jnp.where(falls, length, good), jnp.where(falls, bad, length)
        length = jnp.where(good > 0, (good + bad) / 2, bad / 3)
        return (
            jnp.where(falls, trial.z, z),
            good,
            bad,
            length,
            trials + 1,
            refined + (good > 0),
            spent,
        )

    def goes_on(state: tuple) -> Bool[Array, ""]:
        _, good, bad, length, trials, refined, _ = state
        shows = length * promised > jnp.where(trials == 0, 0, rounding)
        return (good < bad) & (trials < _MOST_TRIALS) & (refined <= _REFINEMENTS) & shows

    one = jnp.ones_like(here)
    end = lax.while_loop(goes_on, narrow, (local.z, 0 * one, one, one, 0, 0, 0))
    return end[0], end[-1]
