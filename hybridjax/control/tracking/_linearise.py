"""The dynamics near a reference, on the vector z = (q, v, aux, t, memory).

Closed contacts, and points that stick, act as constraints. Sliding friction is a given force.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._dynamics import constrained_solve, free_force, impact_law, mass_matrix, rate
from ...mechanics._jump import apply_reset, with_constraints
from ...mechanics._model import Model, reads
from ...mechanics._space import coordinate_sizes, displacement, moved, q_rate
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, release_guards, surface_speeds, surfaces
from ...mechanics._vector import saltation
from .._problem import aux_of
from ._reference import Jumps, Knots
from ._vector import vector_of, with_vector

_RANK = 1e-6
"""Rows of unit length count as redundant beyond this, which allows for float32."""
_GRAZING = 1e-6
"""A guard that is crossed this slowly, against its terms, has no derivative of its time."""


class Linearisation(NamedTuple):
    """At each knot.

    Attributes:
        z: The state.
        field: Its rate f.
        by_state: A = ∂f/∂z.
        by_input: B = ∂f/∂u.
        tangent: The projection onto the changes of z that keep to the constraints.
        masses: The diagonal of the mass matrix, for the entries of `q` and then of `v`.
        bend: The second derivative of `q`.
        error: The displacement, velocity and `aux` of a change of z.
    """

    z: Float[Array, "knots m"]
    field: Float[Array, "knots m"]
    by_state: Float[Array, "knots m m"]
    by_input: Float[Array, "knots m inputs"]
    tangent: Float[Array, "knots m m"]
    masses: Float[Array, "knots q_and_v"]
    bend: Float[Array, "knots coordinates"]
    error: Float[Array, "knots errors m"]


@insulated_jit
def linearise(model: Model, knots: Knots) -> Linearisation:
    """The linearisation at every knot."""

    def at(knot: Knots) -> Linearisation:
        def field(z: Array, u: Array) -> Array:
            return _field(model, knot._replace(x=with_vector(knot.x, z)._replace(u=u)))

        def error(z: Array) -> Array:
            y = with_vector(knot.x, z)
            return jnp.concatenate([displacement(knot.x, y.q), y.v, aux_of(y)])

        z, u, mass = vector_of(knot.x), knot.x.u, jnp.diag(mass_matrix(model, knot.x))
        tangent = jax.jacfwd(lambda z: _projected(model, knot, z))(z)
        by_state, by_input = jax.jacfwd(field, (0, 1))(z, u)
        f, masses = field(z, u), jnp.append(coordinate_sizes(knot.x, mass), mass)
        bend = jax.jvp(lambda z: q_rate(with_vector(knot.x, z)), (z,), (f,))[1]
        return Linearisation(z, f, by_state, by_input, tangent, masses, bend, jax.jacfwd(error)(z))

    return jax.vmap(at)(knots)


@insulated_jit
def saltations(model: Model, knots: Knots, jumps: Jumps) -> Float[Array, "instants m m"]:
    """The saltation matrix of every instant."""

    def at(jump: Jumps) -> Array:
        before, after = (jax.tree.map(lambda x, i=i: x[jump.knot + i], knots) for i in (0, 1))
        z = vector_of(before.x)
        by_state = jax.jacfwd(lambda z: _jump(model, with_vector(before.x, z), after, jump))(z)
        normal = jax.grad(lambda z: _guards(model, with_vector(before.x, z))[jump.cause])(z)
        # The feedback does not wait for a release, so its input is the same on both sides.
        is_release = jump.cause >= len(model.resets) + model.layout.gaps
        after = after._replace(x=after.x._replace(u=jnp.where(is_release, before.x.u, after.x.u)))
        fields = _field(model, before), _field(model, after)
        crosses = jnp.abs(normal @ fields[0]) > _GRAZING * jnp.linalg.norm(
            normal
        ) * jnp.linalg.norm(fields[0])
        return jnp.where(crosses, saltation(by_state, normal, *fields), by_state)

    return jax.vmap(at)(jumps)


def _field(model: Model, knot: Knots) -> Float[Array, " m"]:
    x, speeds = knot.x, _speeds(model, knot)
    sliding = jnp.where(knot.sticking[:, None], 0, knot.friction)
    friction = jax.grad(lambda v: jnp.sum(sliding * model.friction.slips(x._replace(v=v))))(x.v)
    rows, target = _independent(_rows(speeds, x), -rate(speeds, x))
    a, _ = constrained_solve(mass_matrix(model, x), rows, free_force(model, x) + friction, target)
    aux = a[:0] if x.aux is None else model.aux_rates(x)
    rates = jnp.concatenate([q_rate(x), a, aux, jnp.ones(1, a.dtype)])
    return jnp.pad(rates, (0, len(vector_of(x)) - len(rates)))


def _jump(model: Model, x: Point, after: Knots, jump: Jumps) -> Float[Array, " m"]:
    x = apply_reset(model, x, jump.cause)
    speeds = _speeds(model, after._replace(x=after.x._replace(closed=after.x.closed | jump.struck)))
    bounces = with_constraints(model, 0, jnp.where(after.x.closed, 0, model.restitution(x)))
    miss = speeds(x) * (1 + jnp.pad(bounces, (0, after.friction.size)))
    return vector_of(x._replace(v=x.v + _correction(model, x, _rows(speeds, x), miss)))


def _guards(model: Model, x: Point) -> Array:
    """In the order of `Jumps.cause`. A release changes the field only if the force knows of it."""
    releases = jnp.zeros(model.layout.gaps, x.q.dtype)
    if model.layout.gaps and reads(model.force, "closed"):
        releases = release_guards(ActiveSet(model, x.closed), x)
    return jnp.concatenate([model.guards(x), model.gaps(x), releases, jnp.zeros(1, x.q.dtype)])


def _projected(model: Model, knot: Knots, z: Array) -> Float[Array, " m"]:
    """`z` moved onto the constraints at `knot`, in the kinetic metric."""
    x, speeds = with_vector(knot.x, z), _speeds(model, knot)
    active = with_constraints(model, True, knot.x.closed)
    rows, values = _rows(speeds, knot.x), jnp.where(active, surfaces(model, x), 0)
    x = moved(x, _correction(model, knot.x, rows[: len(values)], values))
    return vector_of(x._replace(v=x.v + _correction(model, knot.x, rows, speeds(x))))


def _speeds(model: Model, knot: Knots) -> Callable[[Point], Array]:
    """The speeds that vanish at `knot`, with zeros for the rest: the surfaces', then the slips."""
    active = with_constraints(model, True, knot.x.closed)

    def speeds(x: Point) -> Array:
        normal = jnp.where(active, surface_speeds(model, x), 0)
        return jnp.append(normal, jnp.where(knot.sticking[:, None], model.friction.slips(x), 0))

    return speeds


def _rows(speeds: Callable[[Point], Array], x: Point) -> Float[Array, "k n"]:
    return jax.jacfwd(lambda v: speeds(x._replace(v=v)))(x.v)


def _correction(model: Model, x: Point, rows: Array, miss: Array) -> Float[Array, " n"]:
    rows, miss = _independent(rows, miss)
    return impact_law(mass_matrix(model, x), rows, miss, jnp.zeros_like(miss))[0]


def _independent(rows: Float[Array, "k n"], values: Array) -> tuple[Array, Array]:
    """Combinations of the rows that are independent or zero, and the same of the values."""
    if not len(rows):
        return rows, values
    lengths = jnp.linalg.norm(lax.stop_gradient(rows), axis=1)
    weights = jnp.where(lengths > 0, 1 / lengths, 0)
    left, singular, _ = jnp.linalg.svd(lax.stop_gradient(rows) * weights[:, None], False)
    combinations = jnp.where(singular[:, None] > _RANK, left.T * weights, 0)
    return combinations @ rows, combinations @ values
