"""The auxiliary states, which advance by half a step before the motion's step and after it."""

import jax.numpy as jnp

from ...mechanics._model import Model
from ...mechanics._sites import Scalar
from ...mechanics._state import Point
from ...numerics._jacobian import with_jacobian
from ...numerics._linear import solve


def with_aux_after(model: Model, x: Point, h: Scalar) -> Point:
    """`x` with its auxiliary states a time `h` later, while all else stands still.

    The rule replaces exp(z) by 1 / (1 - z + z²/2). It is of second order and L-stable: a stiff
    state settles within a step, where it would otherwise ring.
    """
    if x.aux is None:
        return x
    rates, slopes = with_jacobian(lambda aux: model.aux_rates(x._replace(aux=aux)), x.aux)
    z = h * jnp.where(jnp.isfinite(slopes), slopes, 0)
    matrix = jnp.eye(len(z), dtype=z.dtype) - z + z @ z / 2
    return x._replace(aux=x.aux + solve(matrix, h * (rates - z @ rates / 2)))
