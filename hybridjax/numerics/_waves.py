"""arcsin(sin x), arccos(cos x) and arctan(tan x), written with the switches that they hide.

They are how people write a triangle wave, a sawtooth or a wrapped angle.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array


def _sawtooth(x: Array) -> Array:
    return x - jnp.pi * jnp.round(x / jnp.pi)


def _triangle(x: Array) -> Array:
    half_turns = jnp.round(x / jnp.pi)
    return (1 - 2 * (half_turns % 2)) * (x - jnp.pi * half_turns)


WAVES: dict[tuple[str, str], Callable[[Array], Array]] = {
    ("atan", "tan"): _sawtooth,
    ("asin", "sin"): _triangle,
    ("acos", "cos"): lambda x: 2 * jnp.abs(_sawtooth(x / 2)),
}
"""By the names of the outer and the inner operation."""
INVERSES = tuple(outer for outer, _ in WAVES)
