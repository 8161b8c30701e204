import jax
import numpy as np
import pytest

from hybridjax.numerics.optimisers._banded import solve_banded

BLOCKS = 6


@pytest.mark.parametrize("width", [3, 17])
def test_solution_and_definiteness_agree_with_the_dense_matrix(width):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(BLOCKS, 2 * width, 2 * width))
    fronts, rhs = roots @ roots.transpose(0, 2, 1), rng.normal(size=(BLOCKS, width))
    dense = np.zeros(2 * [(BLOCKS + 1) * width])
    for k, front in enumerate(fronts):
        dense[k * width : (k + 2) * width, k * width : (k + 2) * width] += front
    dense = dense[:-width, :-width]
    least, solve = np.linalg.eigvalsh(dense)[0], jax.jit(solve_banded)

    solution, definite = solve(fronts, np.full(rhs.shape, -0.99 * least), rhs)
    expected = np.linalg.solve(dense - 0.99 * least * np.eye(len(dense)), rhs.ravel())
    assert definite
    np.testing.assert_allclose(solution.ravel(), expected, rtol=1e-7)
    assert not solve(fronts, np.full(rhs.shape, -1.01 * least), rhs)[1]
