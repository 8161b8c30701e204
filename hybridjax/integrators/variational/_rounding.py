"""The rounding that gaps and coordinates inherit from the surfaces that hold them.

A gap such as `q[1]` at zero, on a coordinate without a force, has no size to measure its rounding
by. But if a constraint or other contacts tie that coordinate to others, it is left with theirs.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._model import Model
from ...mechanics._scales import Scales, as_force
from ...mechanics._surfaces import Geometry
from ...numerics._linear import diagonal, solve


def through_constraints(model: Model, geometry: Geometry, scales: Scales) -> Scales:
    """The scales of rounding that the constraints pass on to each gap; zero for themselves."""
    first = model.layout.constraints
    if not (first and model.layout.gaps):
        return Scales(*map(jnp.zeros_like, scales))
    delassus = geometry.rows @ geometry.response[:, :first]
    own = delassus[:first] + jnp.diag((diagonal(delassus[:first]) == 0).astype(delassus.dtype))
    # How far each gap moves when one constraint's error is removed. Dependent constraints give no
    # number, and are reported elsewhere.
    shares = jnp.nan_to_num(jnp.abs(solve(own, delassus[first:].T)), nan=0, posinf=0)
    return Scales(*(jnp.pad(scale[:first] @ shares, (first, 0)) for scale in scales))


def in_coordinates(model: Model, geometry: Geometry, scales: Scales) -> Float[Array, " n"]:
    """The scale of the rounding that the constraints leave in each coordinate."""
    first = model.layout.constraints
    return jnp.abs(geometry.response[:, :first]) @ as_force(geometry, scales.value)[:first]


def compliance(model: Model, geometry: Geometry) -> Float[Array, " gaps"]:
    """The root of each gap's inverse mass. Gaps divided by it have one unit, and compare."""
    inverse_mass = jnp.sum(geometry.rows * geometry.response.T, axis=1)
    return jnp.sqrt(inverse_mass[model.layout.constraints :])


def through_contacts(
    scale: Float[Array, " gaps"], compliance: Float[Array, " gaps"], active: Bool[Array, " gaps"]
) -> Float[Array, " gaps"]:
    """For a redundant gap, the larger of its own scale and what the active ones may pass on."""
    common = jnp.max(jnp.where(active & (compliance > 0), scale / compliance, 0), initial=0)
    return jnp.maximum(scale, common * compliance)
