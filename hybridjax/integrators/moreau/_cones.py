"""Moreau's midpoint rule for measure differential inclusions.

With everything evaluated at q + h v / 2 and the old velocity, a step solves

    M (v⁺ - v) = h f + Wᵀ P,    -γ(v⁺) ∈ N_C(P),    q⁺ = q + h (v + v⁺) / 2

for the impulses P in their friction cones C.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._model import Model
from ...mechanics._sites import Scalar, contact_problem, is_spatial, site_dynamics
from ...mechanics._state import Point
from ...numerics._cones import Cones


def step_cones(
    model: Model, x: Point, h: Scalar, touching: Array, dt: Scalar, still: Array
) -> Cones:
    """The contact problem of a step of length `h`, at most `dt`, in which some gaps are `touching`.

    The laws hold for the speeds at the step's end, which `bias` reaches from the midpoint. Only
    spatial slips are taken `dt / 2` earlier, which in a whole step is Moreau's own choice.
    """
    middle = x._replace(q=x.q + h / 2 * x.v, t=x.t + h / 2)
    sites = site_dynamics(model, middle)
    offset = sites.speeds + (h - jnp.where(is_spatial(model), dt, 0)) / 2 * sites.bias
    return contact_problem(model, middle, sites, h, offset, touching, dt, still)


def step_end(x: Point, h: Scalar, change: Float[Array, " n"]) -> Point:
    """The end of a step that changes the velocity by `change`."""
    return x._replace(q=x.q + h * (x.v + change / 2), v=x.v + change, t=x.t + h)


def force_cones(model: Model, x: Point, h: Scalar, touching: Array, still: Array) -> Cones:
    """The problem whose impulses are the forces at `x` itself, times a short time `h`.

    The `touching` gaps have no normal speed, and the sites that are `still` no slip.
    """
    sites = site_dynamics(model, x)
    slipping = ~still[:, None] & (np.arange(sites.speeds.shape[1]) > 0)
    offset = jnp.where(slipping, sites.speeds, 0) + h * sites.bias
    cones = contact_problem(model, x, sites, h, offset, touching, h, still)
    return eqx.tree_at(lambda c: c.noise, cones, h * jnp.abs(sites.bias))
