"""Forward-mode Jacobians that compute the point's own terms once."""

from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree


def with_jacobian(function: Callable[[Array], PyTree], x: Array) -> tuple[PyTree, PyTree]:
    """`function(x)`, and its Jacobian as `jax.jacfwd` gives it."""
    return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1]
