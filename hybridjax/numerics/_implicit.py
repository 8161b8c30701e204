"""The implicit function theorem, for a root that is already known."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._custom_jvp import lasting_jvp


def implicit(
    response: Callable[[PyTree, PyTree], PyTree], at: PyTree, residual: PyTree, like: PyTree
) -> PyTree:
    """Zeros shaped `like` the root. Added to it, they give it its derivative.

    `response(at, d_residual)` is the change of the root that cancels a change of the `residual`.
    Higher derivatives are right too, if the root in `at` and in `residual` has its own.
    """

    @eqx.filter_custom_jvp
    def correction(residual: PyTree, at: PyTree, like: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, like)

    @correction.def_jvp
    def correction_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        residual, at, like = primals
        change = eqx.combine(tangents[0], jax.tree.map(jnp.zeros_like, residual))
        return jax.tree.map(jnp.zeros_like, like), response(at, change)

    return correction(residual, at, like)


@lasting_jvp
def _unchanged(value: Array, corrected: Array) -> Array:
    return value


@_unchanged.def_jvp
def _unchanged_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    change = jnp.zeros_like(primals[0]) if tangents[1] is None else tangents[1]
    return _unchanged(*primals), change


def with_derivatives(error: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with its first two derivatives: those of two corrections, which move nothing."""
    corrected = root - error(root)
    return _unchanged(root, corrected - error(corrected))
