"""Eigenvalues of a product of matrices, each to its own relative accuracy.

Forming the product would round away every eigenvalue below epsilon times the largest. Orthogonal
iteration through the factors gives a periodic Schur form instead, in which eigenvalues of
different sizes lie in different blocks of the diagonal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._tolerance import Tolerance
from ._spectrum import spectrum

_SWEEPS = 16
"""Passes through the factors. They part eigenvalues whose moduli differ by a factor of six."""
_PARTED = Tolerance(0.8)
"""Two invariant subspaces are apart once a pass mixes them by less than this."""
_ANNIHILATED = Tolerance(0.85)
"""A direction that one factor shrinks by more is mapped to zero, and only rounding is left."""


def generic_basis(size: int, dtype: np.dtype) -> Float[np.ndarray, "m m"]:
    """A fixed orthogonal matrix whose columns favour no invariant subspace."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0].astype(dtype)


def balanced_units(matrix: Float[Array, "m m"], units: Float[Array, " m"]) -> Float[Array, " m"]:
    """`units`, changed where they alone make entries of `matrix` large: Osborne's balancing.

    Against such an entry, as of a velocity per millisecond, a sound direction seems mapped to zero.
    """
    couplings = jnp.abs(matrix) * (1 - np.eye(len(units), dtype=units.dtype))

    def balance(k: Array, units: Array) -> Array:
        row = jnp.max(couplings[k] * units) / units[k]
        column = jnp.max(couplings[:, k] / units) * units[k]
        # No unit changes their product, and up to one they do no harm.
        allowed = jnp.maximum(jnp.sqrt(row * column), 1)
        return units.at[k].multiply(jnp.maximum(row, allowed) / jnp.maximum(column, allowed))

    return lax.fori_loop(0, len(units), balance, units)


def triangularised(
    matrix: Float[Array, "m m"], negligible: float
) -> tuple[Float[Array, "m m"], Float[Array, "m m"]]:
    """Q and R by Householder's method, with derivatives that stay finite if the rank is not full.

    What is left of a column counts as zero if it is `negligible` against the matrix.
    """
    index, floor = jnp.arange(len(matrix)), negligible**2 * jnp.sum(matrix**2)

    def reflect(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        q, r = pair
        column = r[:, k] * (index >= k)
        is_zero = column @ column <= floor
        length = jnp.sqrt(jnp.where(is_zero, 1, column @ column))
        normal = column + jnp.where(column[k] < 0, -length, length) * (index == k)
        scaled = jnp.where(is_zero, 0, 2 * normal / (normal @ normal))
        q, r = q - jnp.outer(q @ normal, scaled), r - jnp.outer(scaled, normal @ r)
        return (q, jnp.where((index[:, None] > k - is_zero) & (index == k), 0, r)), None

    return lax.scan(reflect, (jnp.eye(len(matrix), dtype=matrix.dtype), matrix), index)[0]


def product_spectrum(factors: Float[Array, "k m m"]) -> Complex[Array, " m"]:
    """The eigenvalues of factors[-1] @ ... @ factors[0], in the order of `spectrum`."""
    size = factors.shape[1]
    index, identity = jnp.arange(size), jnp.eye(size, dtype=factors.dtype)

    def through(pair: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], None]:
        q, r = triangularised(factor @ pair[0], _ANNIHILATED(factor))
        return (q, r @ pair[1]), None

    def sweep(state: tuple, _: None) -> tuple[tuple, None]:
        q, r = lax.scan(through, (state[0], identity), factors)[0]
        return (q, state[0].T @ q, r), None

    start = jnp.asarray(generic_basis(size, factors.dtype)), identity, identity
    _, turn, triangle = lax.scan(sweep, start, length=_SWEEPS)[0]

    # The product is similar to turn @ triangle. A block begins where `turn` has no lower corner.
    corners = (index[:, None] >= index[:, None, None]) & (index < index[:, None, None])
    begins = jnp.max(jnp.abs(turn) * corners, axis=(1, 2)) <= _PARTED(turn)
    first = lax.cummax(index * begins)

    def eigenvalue(i: Array) -> Array:
        own = first == first[i]
        inside = own[:, None] & own
        return spectrum((turn * inside) @ (triangle * inside))[i - first[i]]

    return jax.vmap(eigenvalue)(index)
