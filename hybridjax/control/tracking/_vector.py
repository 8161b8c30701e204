"""The state that is tracked: the vector z = (q, v, aux, t, memory).

A quaternion keeps its four entries. It is compared with the nearer of the reference's two signs.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...mechanics._state import Point
from .._problem import free_state, with_free_state


def vector_of(x: Point) -> Float[Array, " m"]:
    """The real numbers of `x`."""
    reals = [leaf.ravel() for leaf in jax.tree.leaves(x.memory) if eqx.is_inexact_array(leaf)]
    return jnp.concatenate([free_state(x), x.t[None], *reals])


def with_vector(x: Point, z: Float[Array, " m"]) -> Point:
    """`x` with the real numbers `z`."""
    size, (reals, others) = free_state(x).size, eqx.partition(x.memory, eqx.is_inexact_array)
    if len(z) > size + 1:
        x = x._replace(memory=eqx.combine(ravel_pytree(reals)[1](z[size + 1 :]), others))
    return with_free_state(x, z[:size])._replace(t=z[size])


def nearer_signs(quaternions: tuple[int, ...], z: Any, reference: Any) -> Float[Array, " m"]:
    """-1 for the entries of each quaternion whose negative is nearer to the reference, else 1."""
    signs = jnp.ones_like(z)
    for i in quaternions:
        signs = signs.at[i : i + 4].set(jnp.where(z[i : i + 4] @ reference[i : i + 4] < 0, -1, 1))
    return signs
