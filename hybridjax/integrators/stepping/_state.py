"""What the time-stepping methods know of a step, besides its end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._sites import Scalar

# Each tolerance is a power of epsilon. The figures are for float64.
SHORT = 0.4
"""Below this part (5e-7) of a whole step, impulse over length gives a force of few digits."""
NO_SLIP = 0.75
"""A slip below this part (2e-12) of its terms is what the solver leaves of sticking."""
_BRIEF = 1 / 64
"""A slip that has stopped is not watched for this part of a step, lest its stops pile up."""


class Trend(NamedTuple):
    """The solver state: the latest acceleration, and the `Stability` of the steps so far."""

    acceleration: Float[Array, " n"]
    stability: Any


class Motion(NamedTuple):
    """A step, as the check of its stability sees it.

    Attributes:
        v: The velocity at its end.
        energy: The energy there.
        mass: A mass matrix from within it.
        v_scale: The scales of the rounding errors in its velocities.
        acceleration: The latest that it knows.
        works: The work that each kind of force has done.
    """

    v: Float[Array, " n"]
    energy: Scalar
    mass: Float[Array, "n n"]
    v_scale: Float[Array, " n"]
    acceleration: Float[Array, " n"]
    works: Float[Array, " k"]


def is_short(h: Scalar, dt: Scalar) -> Bool[Array, ""]:
    """Whether rounding hides the forces of a step, which then keeps those from before."""
    return h < float(jnp.finfo(h.dtype).eps) ** SHORT * dt


def is_brief(h: Scalar, dt: Scalar) -> Bool[Array, ""]:
    """Whether the slips that had stopped before a step stay unwatched after it."""
    return h < _BRIEF * dt
