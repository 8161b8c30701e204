"""The outer loop, around an inner solver that it knows nothing of."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from hybridjax.numerics.optimisers import _augmented_lagrangian as augmented

ONE_SIDED = np.array([False, True, True])


def cost(x):
    return x @ x / 2


def rows(x, ceiling):
    return jnp.array([x[0] + x[1] - 2, x[0] - 1.5, ceiling - x[0]])


@jax.jit
@jax.value_and_grad
def subproblem(x, outer, ceiling):
    return augmented.augmented_lagrangian(outer, cost(x), rows(x, ceiling), ONE_SIDED)


def solve(ceiling):
    x, outer = np.zeros(2), augmented.first_outer(jnp.zeros(3), 0.1, 0.1)
    for _ in range(30):
        x = minimize(subproblem, x, (outer, ceiling), jac=True, tol=1e-12).x
        values, gradient = rows(x, ceiling), subproblem(x, outer, ceiling)[1]
        y = augmented.multipliers(outer, values, ONE_SIDED)
        errors = augmented.errors_of(values, ONE_SIDED, y, *map(np.linalg.norm, (gradient, x)))
        outer = augmented.next_outer(outer, y, errors.violation, 1e-7)
        if (code := augmented.termination(outer, errors, 1e-7, 1e-5)) != augmented.RUNNING:
            break
    return x, y, code


def test_finds_the_minimum_and_its_multipliers():
    x, y, code = solve(ceiling=5.0)
    assert code == augmented.CONVERGED
    np.testing.assert_allclose(x, [1.5, 0.5], atol=1e-6)
    np.testing.assert_allclose(y, [0.5, 1, 0], atol=1e-5)


def test_conflicting_rows_end_at_the_least_violation():
    x, _, code = solve(ceiling=1.0)
    assert code == augmented.INFEASIBLE
    np.testing.assert_allclose(x[0], 1.25, atol=1e-3)
