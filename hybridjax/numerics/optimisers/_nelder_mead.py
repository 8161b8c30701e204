"""The augmented Lagrangian method without derivatives: SciPy's Nelder-Mead on each subproblem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _augmented_lagrangian as augmented
from ._box_problem import (
    MOST_SUBPROBLEMS,
    BoxProblem,
    BoxSolution,
    Checkpoint,
    StoppingRule,
    usable_sizes,
)

_FIRST_INVERSE_PENALTY, _FIRST_ACCURACY = 1e-1, 1e-2
"""Softer than with gradients, as a simplex crawls along a narrow valley."""
_WIDEST = 0.25
"""The edge of the first simplex, in scaled unknowns. Later ones follow the last move."""
_SHARES = 10
"""No subproblem gets more than this part of the budget, so that the multipliers are updated."""


def minimise(
    problem: BoxProblem,
    blank: BoxSolution,
    limits: StoppingRule,
    report: Callable[..., None] | None = None,
) -> BoxSolution:
    """A local minimum from `blank.end.z`, found on the host. An iteration is one evaluation.

    Each subproblem starts a new simplex, since the last one has collapsed. The solve has converged
    once that no longer improves a feasible point.
    """
    from scipy.optimize import minimize

    def evaluate(point: Any) -> np.ndarray:
        return np.asarray(problem.evaluate(point))

    z, lower, upper = (np.asarray(x) for x in (blank.end.z, problem.lower, problem.upper))
    free, one_sided = lower < upper, problem.one_sided
    simplex = _simplex(z, lower, upper, _WIDEST)
    samples = np.array([evaluate(vertex) for vertex in simplex])
    largest = jnp.asarray(np.abs(np.nan_to_num(samples)).max(axis=0))
    sizes, spent = np.asarray(usable_sizes(largest, problem.cost_size)), len(simplex)
    merit = jax.jit(lambda outer, x: augmented.augmented_lagrangian(outer, x[0], x[1:], one_sided))

    def subproblem(moving: np.ndarray, outer: augmented.OuterIterate) -> float:
        point = z.copy()
        point[free] = moving
        return float(np.nan_to_num(merit(outer, evaluate(point) / sizes), nan=np.inf))

    outer = augmented.first_outer(jnp.zeros_like(blank.y), _FIRST_INVERSE_PENALTY, _FIRST_ACCURACY)
    checkpoints = [Checkpoint(z, samples[0, 0], _violation(samples[0], one_sided), spent)]  # type: ignore[arg-type]
    code = augmented.RUNNING if np.isfinite(samples[0]).all() else augmented.NON_FINITE
    while code == augmented.RUNNING:
        accuracy = max(float(outer.accuracy), float(limits.tolerance))
        budget = min(
            max(limits.max_iterations // _SHARES, 2 * len(z)), limits.max_iterations - spent
        )
        options = {
            "initial_simplex": simplex[:, free],
            "maxfev": max(budget, 1),
            "adaptive": free.sum() > 2,
        }
        options |= {"xatol": accuracy, "fatol": accuracy**2}
        bounds = list(zip(lower[free], upper[free], strict=True))
        found = minimize(
            subproblem, z[free], (outer,), "Nelder-Mead", bounds=bounds, options=options
        )
        moved, z = np.abs(found.x - z[free]).max(), z.copy()
        z[free], spent = found.x, spent + found.nfev
        raw = evaluate(z)
        checkpoints.append(Checkpoint(z, raw[0], _violation(raw, one_sided), spent))  # type: ignore[arg-type]
        if report is not None:
            report(len(checkpoints) - 2, raw[0], checkpoints[-1].violation, np.nan)

        y = augmented.multipliers(outer, raw[1:] / sizes[1:], one_sided)
        gain = abs(checkpoints[-2].cost - raw[0]) / sizes[0] if found.success else 1.0
        errors = augmented.errors_of(
            raw[1:] / sizes[1:], one_sided, y, 0 * y.sum(), 1 + 0 * y.sum()
        )
        errors = errors._replace(stationarity=gain + errors.stationarity)
        outer = augmented.next_outer(outer, y, errors.violation, limits.tolerance)
        code = int(augmented.termination(outer, errors, limits.tolerance, limits.optimality))
        # A subproblem that was cut short says nothing about the problem.
        code = code if found.success else augmented.RUNNING
        if code == augmented.RUNNING and spent >= limits.max_iterations:
            code = augmented.MAX_ITERATIONS
        elif code == augmented.RUNNING and len(checkpoints) > MOST_SUBPROBLEMS:
            code = augmented.STALLED
        simplex = _simplex(
            z, lower, upper, np.clip(moved, 100 * accuracy**2 + 10 * accuracy, _WIDEST)
        )

    history = (checkpoints[1:] + checkpoints[-1:] * MOST_SUBPROBLEMS)[:MOST_SUBPROBLEMS]
    return blank._replace(
        end=Checkpoint(*map(jnp.asarray, checkpoints[-1])),
        y=outer.estimate * sizes[0] / sizes[1:],
        stationarity=blank.stationarity * jnp.nan,
        iterations=jnp.int32(spent),
        history=Checkpoint(
            *(jnp.asarray(np.array(column)) for column in zip(*history, strict=True))
        ),
        subproblems=jnp.int32(len(checkpoints) - 1),
        code=jnp.int32(code),
    )


def _simplex(z: np.ndarray, lower: np.ndarray, upper: np.ndarray, edge: float) -> np.ndarray:
    """`z`, and a step from it along each free unknown towards the farther bound."""
    steps = np.where(upper - z >= z - lower, edge, -edge)
    return np.vstack([z, np.clip(z + np.diag(steps), lower, upper)[lower < upper]])


def _violation(values: np.ndarray, one_sided: np.ndarray) -> float:
    return float(jnp.max(augmented.violations(jnp.asarray(values[1:]), one_sided), initial=0))
