"""The real numbers of a point as one vector z = (q, v, t, memory), and its change at an event."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._state import Point


def vector_of(x: Point) -> Float[Array, " m"]:
    """The coordinates, velocities, time and real memory of `x`."""
    reals = [leaf.ravel() for leaf in jax.tree.leaves(x.memory) if eqx.is_inexact_array(leaf)]
    parts = [x.q, x.v, x.t[None], *reals]
    on_host = all(isinstance(part, np.ndarray) for part in parts)
    return (np if on_host else jnp).concatenate(parts)  # type: ignore[return-value]


def with_vector(x: Point, z: Float[Array, " m"]) -> Point:
    """`x` with the real numbers `z`."""
    n = x.q.size
    leaves, structure = jax.tree.flatten(x.memory)
    start = 2 * n + 1
    for i, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[i] = z[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
    memory = jax.tree.unflatten(structure, leaves)
    return x._replace(q=z[:n], v=z[n : 2 * n], t=z[2 * n], memory=memory)


def saltation(
    jump: Float[Array, "m m"], normal: Float[Array, " m"], before: Array, after: Array
) -> Float[Array, "m m"]:
    """S = Dg + (f⁺ - Dg f⁻) ∇h / (∇h · f⁻), for a jump g at the zero of h, between two fields."""
    return jump + jnp.outer(after - jump @ before, normal) / (normal @ before)
