"""The auxiliary states within a step, by Radau collocation along the step's path.

With one point more than the step has stages, that keeps the step's order. Unlike Gauss's rule it
is L-stable: a stiff state settles within a step, where it would otherwise ring.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._model import Model
from ...mechanics._state import Point
from ...numerics._linear import diagonal
from ._legendre import Scheme, Stage, Stages, tableau_of

Changes = Float[Array, "s+1 aux"]


def aux_residual(
    scheme: Scheme,
    model: Model,
    x: Point,
    h: Array,
    velocities: Stages,
    changes: Changes,
    inputs: Array | None = None,
) -> Changes:
    """Zero if the changes up to the Radau points are the integrals of the rates there.

    `inputs` gives each of those points its own `u`.
    """
    table = tableau_of(scheme, x)
    powers = table.radau[:, None] ** np.arange(1, len(velocities) + 1)
    points = Stage(
        offset=h * (table.to_radau @ velocities),
        velocity=x.v + powers.astype(h.dtype) @ table.from_start @ (velocities - x.v),
        aux=x.aux + changes,
        t=x.t + h * table.radau,
    )

    def rate(stage: Stage, u: Array | None) -> Array:
        return model.aux_rates(stage.point(x if u is None else x._replace(u=u)))

    rates = jax.vmap(rate)(points, inputs)
    return changes - h * (table.radau_integrals @ rates)


def aux_slopes(scheme: Scheme, x: Point, jacobian: Array, first: int) -> Float[Array, "aux aux"]:
    """h ∂rates/∂aux at a step's end, from its Jacobian, whose auxiliary rows begin at `first`."""
    integrals = tableau_of(scheme, x).radau_integrals
    last = slice(first + (len(integrals) - 1) * x.aux.size, first + len(integrals) * x.aux.size)
    return (jnp.eye(x.aux.size, dtype=jacobian.dtype) - jacobian[last, last]) / integrals[-1, -1]


def unresolved(slopes: Float[Array, "aux aux"]) -> Float[Array, ""]:
    """(hλ)² of the fastest growth or lasting oscillation, as far as pairs of states show it.

    The rule would damp those if the step were too long for them. Fast decay needs no short step.
    """
    own = diagonal(slopes)
    mean, spread = (own[:, None] + own) / 2, (own[:, None] - own) / 2
    discriminant = spread**2 + slopes * slopes.T * (1 - jnp.eye(len(own), dtype=own.dtype))
    growth = jnp.maximum(mean + jnp.sqrt(jnp.maximum(discriminant, 0)), 0)
    return jnp.max(jnp.maximum(growth**2, -discriminant - jnp.minimum(mean, 0) ** 2))
