"""The singular value decomposition of small matrices, as code that a kernel can compile.

A call of LAPACK would leave the whole kernel around it to XLA, which takes many times as long.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._tolerance import EPSILON

_LARGEST = 48
"""The most singular values for which Jacobi's method is used. Beyond, LAPACK repays its cost."""
_MOST_SWEEPS = 30


def svd(matrix: Float[Array, "m n"]) -> tuple[Array, Array, Array]:
    """The thin U, σ and Vᵀ, by one-sided Jacobi rotations, in no order and without derivatives."""
    rows, count = matrix.shape
    if min(rows, count) > _LARGEST:
        return tuple(jnp.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]
    if rows < count:
        left, singular, right = svd(matrix.T)
        return right.T, singular, left.T
    eps, pairs = EPSILON(matrix), np.transpose(np.triu_indices(count, 1)).astype(np.int32)
    negligible = eps**2 * jnp.sum(matrix**2)

    def rotate(state: tuple[Array, Array], pair: Any) -> tuple[tuple[Array, Array], None]:
        """Make two columns orthogonal. Each is a row of `table`, followed by its column of V."""
        table, turned = state
        x, y = table[pair[0]], table[pair[1]]
        a, b, c = x[:rows] @ x[:rows], y[:rows] @ y[:rows], x[:rows] @ y[:rows]
        turns = (jnp.abs(c) > 4 * eps * jnp.sqrt(a) * jnp.sqrt(b)) & (
            jnp.minimum(a, b) > negligible
        )
        ratio = (b - a) / (2 * jnp.where(turns, c, 1))
        tangent = turns * jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio**2))
        cosine = lax.rsqrt(1 + tangent**2)
        table = table.at[pair[0]].set(cosine * (x - tangent * y))
        return (table.at[pair[1]].set(cosine * (y + tangent * x)), turned | turns), None

    def sweep(state: tuple) -> tuple:
        return *lax.scan(rotate, (state[0], jnp.array(False)), pairs)[0], state[2] + 1

    table = jnp.hstack([matrix.T, jnp.eye(count, dtype=matrix.dtype)])
    if count > 1:
        table = lax.while_loop(lambda s: s[1] & (s[2] < _MOST_SWEEPS), sweep, (table, True, 0))[0]
    singular = jnp.linalg.norm(table[:, :rows], axis=1)
    return table[:, :rows].T / jnp.where(singular > 0, singular, 1), singular, table[:, rows:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def pinv(matrix: Float[Array, "m n"], rtol: float) -> Float[Array, "n m"]:
    """The pseudo-inverse, without the singular values below `rtol` times the largest."""
    left, singular, right = svd(matrix)
    kept = singular > rtol * jnp.max(singular)
    return (right.T * kept / jnp.where(kept, singular, 1)) @ left.T


@pinv.defjvp
def _pinv_jvp(rtol: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """For a constant rank (Golub and Pereyra 1973)."""
    (a,), (da,) = primals, tangents
    p = pinv(a, rtol)
    outside, inside = p @ p.T @ da.T, da.T @ p.T @ p
    return p, -p @ da @ p + outside - outside @ a @ p + inside - p @ a @ inside
