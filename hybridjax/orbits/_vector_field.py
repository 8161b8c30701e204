"""The right-hand side f of the equations of motion, between events."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..mechanics._dynamics import constrained_solve, mass_matrix
from ..mechanics._model import Model
from ..mechanics._space import q_rate
from ..mechanics._state import Point
from ..mechanics._surfaces import ActiveSet, acceleration, geometry_at
from ..numerics._complementarity import complementarity
from ..simulation._trajectory import Trajectory


def vector_field(model: Model, x: Point) -> Float[Array, " states"]:
    """The rates of q, v and aux, on the constraints and the closed contacts, without friction."""
    rates = [q_rate(x), acceleration(ActiveSet(model, independent(model, x)), x)[0]]
    return jnp.concatenate(rates if x.aux is None else [*rates, model.aux_rates(x)])


def friction_acceleration(model: Model, x: Point, run: Trajectory) -> Float[Array, " n"]:
    """The acceleration that friction adds at `x`, the end of `run`."""

    def power(v: Array) -> Array:
        slips, total, first = model.friction.slips(x._replace(v=v)), jnp.zeros_like(x.t), 0
        for patch in model.friction.patches:
            if patch.components:
                own = slips[first : first + patch.points, : patch.components]
                total += own.ravel() @ run.friction_force[patch.name][-1].ravel()
            first += patch.points
        return total

    rows = ActiveSet(model, independent(model, x)).rows(x)
    return constrained_solve(mass_matrix(model, x), rows, jax.grad(power)(x.v), rows[:, 0] * 0)[0]


def independent(model: Model, x: Point) -> Bool[Array, " gaps"]:
    """The closed contacts, without those that are redundant."""
    if model.layout.gaps + model.layout.constraints <= 1 or not model.layout.gaps:
        return x.closed
    geometry = lax.stop_gradient(geometry_at(model, x))
    active = jnp.concatenate([jnp.ones(model.layout.constraints, bool), x.closed])
    nothing = jnp.zeros_like(geometry.value)
    found = complementarity(
        geometry.rows, geometry.response, nothing, nothing, active & False, active
    )
    return found.basis[model.layout.constraints :]
