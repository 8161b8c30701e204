"""How far a subdivided step must resolve a damper.

The errors of a vibration add up, so a subdivided step is far shorter than its period. Those of a
decay die away with it, so one time constant m / c in a step is enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import mass_matrix
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...numerics._linear import diagonal, solve


class Damping(NamedTuple):
    """The dampers at a point.

    Attributes:
        coefficients: -∂force/∂v of each coordinate, where that is positive.
        rate: The fastest decay that one of them causes, with the other coordinates free.
    """

    coefficients: Float[Array, " n"]
    rate: Float[Array, ""]


def damping_at(model: Model, x: Point, subdivided: Bool[Array, ""]) -> Damping:
    """Zero unless the step is `subdivided`, so that an ordinary one does not pay for it."""
    none = Damping(jnp.zeros_like(x.v), jnp.zeros_like(x.t))
    if not reads(model.force, "v"):
        return none

    def measured() -> Damping:
        slopes = -diagonal(jax.jacfwd(lambda v: model.force(x._replace(v=v)))(x.v))
        own = jnp.where(jnp.isfinite(slopes) & (slopes > 0), slopes, 0)
        return Damping(own, jnp.max(diagonal(solve(mass_matrix(model, x), jnp.diag(own)))))

    return lax.cond(subdivided, measured, lambda: none)
