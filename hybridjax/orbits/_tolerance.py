"""Tolerances that follow the precision of the computation."""

import dataclasses
from typing import Any

import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """A power of the machine epsilon, so that one constant serves float32 and float64.

    In float64 the powers 0.25, 0.5 and 0.75 are about 1e-4, 1e-8 and 2e-12.
    """

    power: float

    def __call__(self, like: Any) -> float:
        """Its value in the precision of the array `like`."""
        return float(jnp.finfo(like.dtype).eps) ** self.power


EPSILON = Tolerance(1)
"""One rounding error."""
RANK = Tolerance(0.6)
"""A smaller singular value of a cycle's Jacobian is zero: thousands of steps have rounded it."""
CLOSED = Tolerance(0.5)
"""The largest residual of an orbit. It is accepted only once Newton's method gains no more."""
INVARIANT = Tolerance(0.5)
"""A map that changes the model's values by less, relatively, is a symmetry."""
AT_SURFACE = Tolerance(0.7)
"""A smaller gap or normal speed is zero: event location and impacts leave no more than this."""
