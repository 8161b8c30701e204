"""The jump map: a reset, then an impact, then a projection onto the active surfaces.

These maps are smooth. Whoever calls them has chosen the contacts that take part.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..numerics._linear import solve
from ._crossing import across_switches
from ._dynamics import impact_law
from ._model import Model
from ._space import moved
from ._state import Point
from ._surfaces import ActiveSet, Geometry, geometry_at


def jump_map(
    model: Model,
    x: Point,
    transition: Int[Array, ""],
    active: Bool[Array, " gaps"],
    restitution: Float[Array, " gaps"],
) -> tuple[Point, Float[Array, " gaps"]]:
    """The point after an event, and the impulse on each gap.

    The constraints always take part, so one that the reset switches on stops what violates it.

    Args:
        model: The system.
        x: The point before.
        transition: The number of the transition that fires; any other number for none.
        active: The independent gaps that take an impulse.
        restitution: The coefficient that applies to each; zero for one that ends up closed.
    """
    x = apply_reset(model, x, transition)
    dq, dv, impulses = collide(ActiveSet(model, active), geometry_at(model, x), restitution)
    return moved(x, dq)._replace(v=x.v + dv), impulses


@jax.jit
def apply_reset(model: Model, x: Point, guard: Int[Array, ""]) -> Point:
    """The point after the reset or the switch of the guard with that number, if it has one."""
    after = x
    if model.resets:
        index = jnp.where((guard >= 0) & (guard < len(model.resets)), guard + 1, 0)
        after = lax.switch(index, [lambda x: x, *(lambda x, f=f: f(x) for f in model.resets)], x)
    if model.switches is None:
        return after
    applies = (guard >= 0) & (guard < model.crossings)
    return lax.cond(applies, lambda: across_switches(model, x, after, guard), lambda: after)


def meets_kink(
    model: Model, guard: Array, closed: Array, speed: Array, still: Array
) -> Bool[Array, " gaps"]:
    """The closed contacts that a switch has turned against their surface, which they strike."""
    is_switch = (guard >= len(model.resets)) & (guard < model.crossings)
    return is_switch & closed & (speed < -still)


@jax.jit
def collide(
    active: ActiveSet, geometry: Geometry, restitution: Float[Array, " gaps"]
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " gaps"]]:
    """The changes of `q` and `v` in an impact on the active surfaces, and each gap's impulse.

    The change of `q` only removes what rounding has left of their values.
    """
    rows = active.of(geometry.rows)
    restitution = active.of(with_constraints(active.model, 0, restitution))
    dq, _ = impact_law(geometry.mass, rows, active.of(geometry.value), jnp.zeros_like(restitution))
    dv, impulses = impact_law(geometry.mass, rows, active.of(geometry.speed), restitution)
    return dq, dv, active.unpack(impulses)


@jax.jit
def onto_surfaces(model: Model, x: Point, gaps: Bool[Array, " gaps"]) -> Point:
    """`x` moved onto the constraints and those gaps, which may be redundant, and at rest on them.

    The projection is in the kinetic metric. It applies a penalty of stiffness 1 / √eps twice,
    which leaves an error of eps.
    """
    geometry = geometry_at(model, x)
    mobility = lax.stop_gradient(jnp.sum(geometry.rows * geometry.response.T, axis=1))
    used = with_constraints(model, True, gaps) & (mobility > 0)
    softness = float(jnp.finfo(x.q.dtype).eps) ** 0.5 * jnp.where(used, mobility, 1)
    springs = geometry.rows.T * jnp.where(used, 1 / softness, 0)
    stiffened = geometry.mass + springs @ geometry.rows

    def correction(miss: Array) -> Float[Array, " n"]:
        first = solve(stiffened, springs @ miss)
        return first + solve(stiffened, springs @ (miss - geometry.rows @ first))

    return moved(x, -correction(geometry.value))._replace(v=x.v - correction(geometry.speed))


def with_constraints(model: Model, value: float, gaps: Array) -> Array:
    """A value for each surface, the same for all constraints."""
    return jnp.concatenate([jnp.full(model.layout.constraints, value, gaps.dtype), gaps])


def coupled(model: Model, geometry: Geometry, seed: Array, among: Array) -> Bool[Array, " gaps"]:
    """`seed`, with the contacts `among` that an impulse on it reaches, however indirectly."""
    if len(seed) <= 1:
        return seed
    among = with_constraints(model, True, among)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, _ = state
        shaken = jnp.any((geometry.response != 0) & reached, axis=1)
        wider = reached | (among & jnp.any((geometry.rows != 0) & shaken, axis=1))
        return wider, jnp.any(wider != reached)

    start = (with_constraints(model, False, seed), jnp.any(seed))
    return lax.while_loop(lambda state: state[1], spread, start)[0][model.layout.constraints :]
