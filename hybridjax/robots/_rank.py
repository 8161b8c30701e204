"""Which rows of a matrix are independent, if its entries come from rounded numbers."""

import numpy as np
from jaxtyping import Float, Int

ROUNDING = 2e-3
"""The relative error of a file's numbers that is put down to rounding, as in 3.14 for π."""


def independent_rows(
    matrix: Float[np.ndarray, "rows columns"], scales: Float[np.ndarray, "rows columns"]
) -> Int[np.ndarray, " rank"]:
    """A largest set that errors of `ROUNDING * scales` in the entries could not make dependent.

    This is Gaussian elimination, whose pivot is the entry that is largest beside its own error.
    Unlike a bound on singular values, that does not depend on the units of rows or columns.
    """
    matrix, kept = np.where(scales > 0, matrix, 0), list[int]()
    left, right = (np.eye(n) for n in matrix.shape)
    for _ in range(min(matrix.shape)):
        # What elimination has left of the matrix, and the root mean square of its errors.
        rest, errors = left @ matrix @ right, np.sqrt(left**2 @ scales**2 @ right**2)
        ratios = np.abs(rest) / np.where(errors > 0, errors, np.inf)
        i, j = np.unravel_index(np.argmax(ratios), ratios.shape)
        if not ratios[i, j] > ROUNDING:
            break
        kept.append(int(i))
        left -= np.outer(rest[:, j] / rest[i, j], left[i])
        right -= np.outer(right[:, j], rest[i] / rest[i, j])
    return np.array(sorted(kept), int)
