"""The augmented Lagrangian method without derivatives: SciPy's Nelder-Mead on each subproblem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _augmented_lagrangian as augmented
from ._quasi_newton import MOST_SUBPROBLEMS, Bounded, Limits, Mark, Result

_FIRST_SOFTNESS, _FIRST_REACH = 1e-1, 0.25
_SHARES = 10
"""No subproblem gets more than this part of the budget, so that the multipliers are updated."""


def minimise(
    problem: Bounded, blank: Result, limits: Limits, report: Callable[..., None] | None = None
) -> Result:
    """A local minimum from `blank.end.z`, found on the host. An iteration is one evaluation.

    Each subproblem starts a new simplex, since the last one has collapsed. The solve has converged
    once that no longer improves a feasible point.
    """
    from scipy.optimize import minimize

    def evaluate(point: Any) -> np.ndarray:
        return np.asarray(problem.evaluate(point))

    z, lower, upper = (np.asarray(x) for x in (blank.end.z, problem.lower, problem.upper))
    free, one_sided = lower < upper, problem.one_sided
    simplex = _simplex(z, lower, upper, _FIRST_REACH)
    samples = np.array([evaluate(vertex) for vertex in simplex])
    sizes, spent = _sizes(samples, float(problem.cost_size)), len(simplex)
    merit = jax.jit(lambda outer, x: augmented.augmented_lagrangian(outer, x[0], x[1:], one_sided))

    def subproblem(moving: np.ndarray, outer: augmented.Outer) -> float:
        point = z.copy()
        point[free] = moving
        return float(np.nan_to_num(merit(outer, evaluate(point) / sizes), nan=np.inf))

    outer = augmented.first_outer(jnp.zeros_like(blank.y), _FIRST_SOFTNESS, 1e-2)
    marks = [Mark(z, samples[0, 0], _violation(samples[0], one_sided), spent)]  # type: ignore[arg-type]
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
        marks.append(Mark(z, raw[0], _violation(raw, one_sided), spent))  # type: ignore[arg-type]
        if report is not None:
            report(len(marks) - 2, raw[0], marks[-1].violation, np.nan)

        y = augmented.multipliers(outer, raw[1:] / sizes[1:], one_sided)
        gain = abs(marks[-2].cost - raw[0]) / sizes[0] if found.success else 1.0
        errors = augmented.errors_of(
            raw[1:] / sizes[1:], one_sided, y, 0 * y.sum(), 1 + 0 * y.sum()
        )
        errors = errors._replace(stationarity=gain + errors.stationarity)
        outer = augmented.updated(outer, y, errors.violation, limits.tolerance)
        code = int(augmented.verdict(outer, errors, limits.tolerance, limits.optimality))
        # A subproblem that was cut short says nothing about the problem.
        code = code if found.success else augmented.RUNNING
        if code == augmented.RUNNING and spent >= limits.max_iterations:
            code = augmented.MAX_ITERATIONS
        elif code == augmented.RUNNING and len(marks) > MOST_SUBPROBLEMS:
            code = augmented.STALLED
        simplex = _simplex(
            z, lower, upper, np.clip(moved, 100 * accuracy**2 + 10 * accuracy, _FIRST_REACH)
        )

    history = (marks[1:] + marks[-1:] * MOST_SUBPROBLEMS)[:MOST_SUBPROBLEMS]
    return blank._replace(
        end=Mark(*map(jnp.asarray, marks[-1])),
        y=outer.estimate * sizes[0] / sizes[1:],
        stationarity=blank.stationarity * jnp.nan,
        iterations=jnp.int32(spent),
        history=Mark(*(jnp.asarray(np.array(column)) for column in zip(*history, strict=True))),
        subproblems=jnp.int32(len(marks) - 1),
        code=jnp.int32(code),
    )


def _simplex(z: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: float) -> np.ndarray:
    """`z`, and a step from it along each free unknown towards the farther bound."""
    steps = np.where(upper - z >= z - lower, reach, -reach)
    return np.vstack([z, np.clip(z + np.diag(steps), lower, upper)[lower < upper]])


def _sizes(samples: np.ndarray, cost_size: float) -> np.ndarray:
    sizes = np.abs(np.nan_to_num(samples)).max(axis=0)
    sizes[0] += cost_size
    return np.where(sizes > 1e-10 * sizes.max(), sizes, 1)


def _violation(values: np.ndarray, one_sided: np.ndarray) -> float:
    return float(jnp.max(augmented.violations(jnp.asarray(values[1:]), one_sided), initial=0))
