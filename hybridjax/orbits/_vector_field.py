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
from ._friction import Slips, holding, on_its_side
from ._vector import vector_of


def vector_field(model: Model, x: Point, slips: Slips | None = None) -> Float[Array, " states"]:
    """The rates of q, v and aux, on the constraints and the closed contacts.

    Friction acts only if its `slips` are given.
    """
    y = x if slips is None else on_its_side(model, x, slips)
    rates = [q_rate(x), acceleration(active_set(model, y, slips), y)[0]]
    return jnp.concatenate(rates if x.aux is None else [*rates, model.aux_rates(x)])


def field(model: Model, x: Point, slips: Slips | None = None) -> Float[Array, " m"]:
    """The rate of the whole vector (q, v, aux, t, memory)."""
    rates = jnp.append(vector_field(model, x, slips), 1)
    return jnp.pad(rates, (0, len(vector_of(x)) - len(rates)))


def active_set(model: Model, x: Point, slips: Slips | None) -> ActiveSet:
    """What holds the motion at `x`."""
    return ActiveSet(model, independent(model, x)) if slips is None else holding(model, x, slips)


def friction_acceleration(model: Model, x: Point, run: Trajectory, row: int) -> Float[Array, " n"]:
    """The acceleration that the friction in that row of `run` adds at `x`."""

    def power(v: Array) -> Array:
        slips, total, first = model.friction.slips(x._replace(v=v)), jnp.zeros_like(x.t), 0
        for patch in model.friction.patches:
            if patch.components:
                own = slips[first : first + patch.points, : patch.components]
                total += own.ravel() @ run.friction_force[patch.name][row].ravel()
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
