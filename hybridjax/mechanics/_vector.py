"""The real numbers of a point as one vector z = (q, v, aux, t, memory), and its saltation.

A quaternion has all four entries in it. Its length is a direction that every map forgets.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._state import Point


def vector_of(x: Point) -> Float[Array, " m"]:
    """The coordinates, velocities, auxiliary states, time and real memory of `x`."""
    reals = [leaf.ravel() for leaf in jax.tree.leaves(x.memory) if eqx.is_inexact_array(leaf)]
    parts = [x.q, x.v, *jax.tree.leaves(x.aux), x.t[None], *reals]
    on_host = all(isinstance(part, np.ndarray) for part in parts)
    return (np if on_host else jnp).concatenate(parts)  # type: ignore[return-value]


def time_entry(x: Point) -> int:
    """The position of the time in the vector: the number of entries that move between events."""
    return sum(leaf.shape[-1] for leaf in jax.tree.leaves((x.q, x.v, x.aux)))


def with_vector(x: Point, z: Float[Array, " m"]) -> Point:
    """`x` with the real numbers `z`, and its quaternions normalised."""
    n, time = x.q.size, time_entry(x)
    leaves, structure = jax.tree.flatten(x.memory)
    start = time + 1
    for i, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[i] = z[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
    memory = jax.tree.unflatten(structure, leaves)
    q, v, aux = z[:n], z[n : n + x.v.size], None if x.aux is None else z[n + x.v.size : time]
    for i in x.space.quaternions:
        own = np.isin(np.arange(n), range(i, i + 4)).astype(z.dtype)
        q = q * (own * (own @ q**2) ** -0.5 + (1 - own))
    return x._replace(q=q, v=v, t=z[time], memory=memory, aux=aux)


def saltation(
    jump: Float[Array, "m m"], normal: Float[Array, " m"], before: Array, after: Array
) -> Float[Array, "m m"]:
    """S = Dg + (f⁺ - Dg f⁻) ∇h / (∇h · f⁻), for a jump g at the zero of h, between two fields."""
    return jump + jnp.outer(after - jump @ before, normal) / (normal @ before)
