"""The impact of time-stepping: Newton's law with Coulomb's, on contacts that may be redundant."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...mechanics._dynamics import restitution_of
from ...mechanics._model import Model
from ...mechanics._sites import Scalar, impact_cones, is_spatial
from ...mechanics._state import Point
from ...numerics._cone_solver import ConeSolution, solve_cones


def collide(
    model: Model, x: Point, dt: Scalar, involved: Array, struck: Array, known: ConeSolution | None
) -> tuple[Point, ConeSolution]:
    """The impact on the `involved` gaps, if any. If its solution is known, it has a derivative."""
    nothing = ConeSolution.nothing(x.v, jnp.zeros(is_spatial(model).shape, x.v.dtype))
    if not model.layout.gaps:
        return x, nothing

    def impact() -> ConeSolution:
        cones = impact_cones(model, x, involved, struck, dt)
        return solve_cones(cones, nothing[:2] if known is None else known)[0]

    solution = lax.cond(jnp.any(involved), impact, lambda: nothing)
    return x._replace(v=x.v + solution.change), solution


def has_bad_restitution(model: Model, x: Point, struck: Array) -> Bool[Array, ""] | bool:
    """Whether a function gives a `struck` gap a restitution outside [0, 1]."""
    if not model.restitution_varies:
        return False
    restitution = restitution_of(model, x, struck)
    return ~jnp.all((restitution >= 0) & (restitution <= 1))
