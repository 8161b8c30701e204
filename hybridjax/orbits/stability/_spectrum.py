"""Eigenvalues of a real matrix, on any backend, with derivatives that survive repeated ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ...compiler._kernel import lazy_kernel
from ...numerics._custom_jvp import lasting_jvp
from .._tolerance import EPSILON, Tolerance

_CONTOUR = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)
"""Eight points on the unit circle, for the trapezoidal rule around an eigenvalue."""
_TIE = Tolerance(0.7)
"""Moduli this close are equal but for rounding, and are ordered by the imaginary part."""
_REPEATED = Tolerance(0.4)
"""Eigenvalues this close are one: rounding splits a double one by the root of epsilon."""


@lasting_jvp
def spectrum(matrix: Float[Array, "m m"]) -> Complex[Array, " m"]:
    """The eigenvalues, largest modulus first; of a conjugate pair, the upper one first.

    Each of a repeated eigenvalue's copies has the derivative of their mean, which is smooth.
    """
    values = lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=_if_lowered)
    return values[jnp.argsort(-jnp.abs(values) - _TIE(matrix) * values.imag)]


@spectrum.def_jvp
def _spectrum_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dλ = tr(Π dA) / tr Π, with the spectral projector Π as an integral of the resolvent."""
    (matrix,), (change,) = primals, tangents
    values = spectrum(matrix)
    centres, size = lax.stop_gradient((values, jnp.linalg.norm(matrix)))
    size = jnp.where(size > 0, size, 1)
    distances = jnp.abs(centres[:, None] - centres)
    apart = jnp.min(jnp.where(distances > _REPEATED(matrix) * size, distances, size), axis=1)
    offsets = (apart[:, None] / 64 * _CONTOUR).astype(values.dtype)[..., None, None]
    shifted = (centres[:, None, None, None] + offsets) * jnp.eye(len(matrix), dtype=matrix.dtype)
    projectors = jnp.sum(offsets * jnp.linalg.inv(shifted - matrix), axis=1)
    weights = projectors / jnp.trace(projectors, axis1=1, axis2=2)[:, None, None]
    return values, jnp.einsum("kij,ji->k", weights, change.astype(values.dtype))


def _if_lowered(matrix: Float[Array, "m m"]) -> Complex[Array, " m"]:
    """`qr_eigenvalues`, which a program for CPUs then never traces."""
    like = jax.ShapeDtypeStruct(matrix.shape[:1], jnp.result_type(matrix, 1j))
    return lazy_kernel(qr_eigenvalues, matrix, like)


def qr_eigenvalues(matrix: Float[Array, "m m"]) -> Complex[Array, " m"]:
    """The eigenvalues by the shifted QR algorithm, for backends where `eig` cannot be exported."""
    size, a = len(matrix), matrix + 0j
    index, identity = jnp.arange(size), jnp.eye(size, dtype=a.dtype)
    negligible = EPSILON(matrix) * jnp.linalg.norm(matrix)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, last, tries = state
        active = (index[:, None] <= last) & (index <= last)
        shift = _wilkinson_shift(lax.dynamic_slice(a, (last - 1, last - 1), (2, 2)))
        coupling = jnp.linalg.norm(a[last] * (index < last))
        # An odd shift now and then breaks the cycles of matrices such as permutations.
        shift += jnp.where(tries % 8 == 7, (0.6 + 0.3j) * coupling, 0)
        q, r = jnp.linalg.qr(jnp.where(active, a - shift * identity, identity))
        done = (coupling <= negligible) | (tries >= 200)
        a = jnp.where(active & ~done, r @ q + shift * identity, a)
        return a, last - done, jnp.where(done, 0, tries + 1)

    if size > 1:
        a, _, _ = lax.while_loop(lambda s: s[1] > 0, sweep, (a, jnp.int32(size - 1), jnp.int32(0)))
    values = jnp.diagonal(a)
    return jnp.where(jnp.abs(values.imag) <= 64 * negligible, values.real, values)


def _wilkinson_shift(corner: Complex[Array, "2 2"]) -> Complex[Array, ""]:
    """The eigenvalue of `corner` that is nearer to its last entry."""
    half = (corner[0, 0] - corner[1, 1]) / 2
    root = jnp.sqrt(half**2 + corner[0, 1] * corner[1, 0])
    return corner[1, 1] + half - jnp.where((half.conj() * root).real < 0, -root, root)
