"""Moreau's midpoint rule for measure differential inclusions.

With everything evaluated at q + h v / 2 and the old velocity, a step solves

    M (v⁺ - v) = h f + Wᵀ P,    -γ(v⁺) ∈ N_C(P),    q⁺ = q + h (v + v⁺) / 2

for the impulses P in their friction cones C.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...mechanics._model import Model
from ...mechanics._sites import Scalar, is_spatial, linear_problem, site_dynamics
from ...mechanics._space import moved
from ...mechanics._state import Point
from ...numerics._cones import Cones
from ..stepping._auxiliary import with_aux_after


def midpoint(model: Model, x: Point, h: Scalar) -> Point:
    """Half a step on, with the old velocity."""
    return moved(with_aux_after(model, x, h / 2), h / 2 * x.v)._replace(t=x.t + h / 2)


def step_cones(
    model: Model, middle: Point, h: Scalar, touching: Array, dt: Scalar, still: Array
) -> Cones:
    """The contact problem of a step of length `h`, at most `dt`, in which some gaps are `touching`.

    The laws hold for the speeds at the step's end, which `bias` reaches from the midpoint. Only
    spatial slips are taken `dt / 2` earlier, which in a whole step is Moreau's own choice.
    """
    sites = site_dynamics(model, middle)
    offset = sites.speeds + (h - jnp.where(is_spatial(model), dt, 0)) / 2 * sites.bias
    time = h + jnp.finfo(dt.dtype).eps ** 2 * dt  # Loads divide by it.
    return linear_problem(
        model, middle, time, h * sites.force, offset, touching, still, jnp.abs(middle.v)
    )


def step_end(model: Model, middle: Point, h: Scalar, change: Float[Array, " n"]) -> Point:
    """The end of a step that changes the velocity by `change`."""
    v = middle.v + change
    return with_aux_after(model, moved(middle, h / 2 * v)._replace(v=v, t=middle.t + h / 2), h / 2)
