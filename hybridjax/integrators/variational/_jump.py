"""What an event does to the state, once it is known which contacts take part.

These maps are smooth, and derivatives through events are theirs. `_resolve` makes the choices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import curvature, normals, restitution_of
from ...mechanics._friction import FrictionMode
from ...mechanics._jump import apply_reset, collide
from ...mechanics._model import Model
from ...mechanics._sites import impact_cones
from ...mechanics._space import moved
from ...mechanics._state import Point
from ...mechanics._surfaces import (
    ActiveSet,
    Geometry,
    acceleration,
    geometry_at,
    on_points,
    stopping,
    surface_speeds,
    surfaces,
)
from ...numerics._cone_solver import ConeSolution, solve_cones
from ...numerics._linear import diagonal, solve
from ._collision import energy_collision
from ._heading import aligned
from ._state import VariationalState

_OWN_HEADING = 0.5
"""After an event, a slip above eps to this power (1e-8) of its scale is no remnant of a stop."""


class Impact(NamedTuple):
    """The contacts of an impact.

    Attributes:
        struck: Those that rebound by their restitution.
        leaving: Those that keep their speed, and are only lifted back onto their surface.
        basis: Independent contacts that take the impulse. Those of them that are neither `struck`
            nor `leaving` take it with zero restitution.
        involved: With friction, the gaps that may take an impulse.
        collides: With friction, whether there is more to remove than rounding.
        collision: With friction, the impulses in Coulomb's cones.
    """

    struck: Bool[Array, " gaps"]
    leaving: Bool[Array, " gaps"]
    basis: Bool[Array, " gaps"]
    involved: Any = None
    collides: Any = None
    collision: ConeSolution | None = None

    def restitution(self, model: Model, x: Point) -> Float[Array, " gaps"]:
        """The coefficient that applies to each gap. With -1, the impact law keeps its speed."""
        keeps_speed = -self.leaving.astype(x.q.dtype)
        return jnp.where(self.struck, restitution_of(model, x, self.struck), keeps_speed)


class Rest(NamedTuple):
    """The contacts after an event, as in `VariationalState`, and the Zeno tails `beginning` now.

    With friction, the independent slips that are `halted` are put at exactly zero. Those that
    are `pinned` would be zero in a nearby motion too. The others only lose their rounding.
    """

    closed: Bool[Array, " gaps"]
    resting: Bool[Array, " gaps"]
    active: Bool[Array, " gaps"]
    beginning: Bool[Array, " gaps"]
    friction: FrictionMode | None = None
    halted: Any = None
    pinned: Any = None


class JumpChoices(NamedTuple):
    """The contacts that take part in one event."""

    impact: Impact
    rest: Rest


def apply_jump(
    model: Model, state: VariationalState, guard: Int[Array, ""], choices: JumpChoices, dt: Array
) -> tuple[VariationalState, JumpChoices]:
    """The state after the event of that guard, and the choices with their derivatives."""
    state = state._replace(x=apply_reset(model, state.x, guard))
    geometry = geometry_at(model, state.x)
    dq, dv = strike(model, state, geometry, choices.impact)
    dv, impact = with_friction(model, state.x, dv, choices.impact, dt)
    # Halting a slip also removes its derivative, which only a pinned one may lose.
    nearby = choices._replace(rest=choices.rest._replace(halted=choices.rest.pinned))
    return come_to_rest(model, state, geometry, dq, dv, nearby), choices._replace(impact=impact)


def with_friction(
    model: Model, x: Point, dv: Array, impact: Impact, dt: Array
) -> tuple[Float[Array, " n"], Impact]:
    """The change of `v` by the impact's `collision` if it has one, in place of `dv`."""
    if (known := impact.collision) is None:
        return dv, impact

    def collision() -> tuple[Array, ConeSolution]:
        cones = impact_cones(model, x, impact.involved, impact.struck, dt)
        solution, _ = solve_cones(cones, known)
        return solution.change, solution

    dv, solution = lax.cond(impact.collides, collision, lambda: (dv, known))
    return dv, impact._replace(collision=solution)


def strike(
    model: Model, state: VariationalState, geometry: Geometry, impact: Impact
) -> tuple[Array, Array]:
    """The changes of `q` and `v` in an impact. That of `q` only removes rounding from the gaps."""
    restitution = impact.restitution(model, state.x)
    dq, dv, _ = collide(ActiveSet(model, impact.basis), geometry, restitution)
    if state.discrete_energy.size == 0 or model.layout.constraints or not model.layout.gaps:
        return dq, dv
    elastic = impact.struck & (restitution == 1)
    alone = (jnp.sum(impact.basis) == 1) & jnp.all(impact.basis == elastic)
    chosen = elastic.astype(dq.dtype)
    return dq, lax.cond(
        alone & ~jnp.any(state.resting),
        lambda: energy_collision(
            model, state.x, chosen @ geometry.rows, chosen @ geometry.speed, *state.discrete_energy
        ),
        lambda: dv,
    )


def come_to_rest(
    model: Model,
    state: VariationalState,
    geometry: Geometry,
    dq: Array,
    dv: Array,
    choices: JumpChoices,
) -> VariationalState:
    """The state after an impact, with the active contacts exactly at rest."""
    rest, active = choices.rest, ActiveSet(model, choices.rest.active)
    x = state.x._replace(v=state.x.v + dv, closed=rest.closed)
    after = displaced(geometry, dq, dv)
    tail_end = jnp.where(rest.resting & ~rest.closed, state.tail_end, 0)
    if model.layout.gaps:
        restitution = choices.impact.restitution(model, state.x)
        tail_end = lax.cond(
            jnp.any(rest.beginning),
            lambda: jnp.where(
                rest.beginning,
                x.t + zeno_tail(active, x, geometry, after, choices, restitution),
                tail_end,
            ),
            lambda: tail_end,
        )
        settled, stopped, _ = collide(active, after, jnp.zeros_like(tail_end))
        dq, x = dq + settled, x._replace(v=x.v + stopped) if rest.friction is None else x
    x, mode = moved(x, dq), rest.friction
    if model.layout.constraints:
        # A start that was typed with few digits needs a second step of Newton's method.
        y = x._replace(closed=state.x.closed)
        left = geometry._replace(value=surfaces(model, y), speed=surface_speeds(model, y))
        dq, dv, _ = collide(active, left, jnp.zeros_like(tail_end))
        x = moved(x, dq)._replace(v=x.v + dv if mode is None else x.v)
    if mode is not None:
        halting = ActiveSet(model, rest.active, mode._replace(basis=rest.halted))
        x = x._replace(v=x.v + stopping(halting, x))
        mode = aligned(model, x, mode, _OWN_HEADING)
    return VariationalState(x, rest.resting, rest.active, tail_end, state.discrete_energy, mode)


def displaced(geometry: Geometry, dq: Float[Array, " n"], dv: Float[Array, " n"]) -> Geometry:
    """The geometry after tiny changes of `q` and any of `v`."""
    return geometry._replace(
        value=geometry.value + geometry.rows @ dq, speed=geometry.speed + geometry.rows @ dv
    )


def zeno_tail(
    active: ActiveSet,
    x: Point,
    before: Geometry,
    after: Geometry,
    choices: JumpChoices,
    restitution: Array,
) -> Float[Array, " gaps"]:
    """The duration of all remaining bounces: a geometric series of flights 2u/a.

    Its ratio is that of successive speeds: the restitution for a contact that bounces by itself,
    or, for contacts that take turns, this one's speed over that of the one just struck.
    """
    model, begins, struck = active.model, choices.rest.beginning, choices.impact.struck
    arriving, leaving = (geometry.speed[model.layout.constraints :] for geometry in (before, after))
    if (mode := choices.rest.friction) is None:
        pressing = pressing_acceleration(active, after, acceleration(active, x)[1])
    else:
        pressing = _pressing_with_friction(ActiveSet(model, active.mask, mode), x)
    fastest = jnp.max(jnp.where(struck, -arriving, 0))
    ratio = jnp.where(struck, restitution, leaving / jnp.where(fastest > 0, fastest, 1))
    converges = begins & (ratio < 1) & (pressing > 0) & (fastest > 0)
    tail = jnp.where(converges, 2 * leaving / jnp.where(converges, pressing * (1 - ratio), 1), 0)
    # A redundant contact comes to rest with those that bear its load.
    return jnp.where(active.mask, tail, jnp.max(tail))


def _pressing_with_friction(active: ActiveSet, x: Point) -> Float[Array, " gaps"]:
    """As `pressing_acceleration`. A contact that is let go loses its friction too."""
    model, mode = active.model, active.friction
    assert mode is not None

    def closing(gap: Bool[Array, " gaps"]) -> Array:
        others = ~on_points(model, gap, False)
        left = mode._replace(loaded=mode.loaded & others, basis=mode.basis & others[:, None])
        a, _ = acceleration(ActiveSet(model, active.mask & ~gap, left), x)
        return -jnp.sum(jnp.where(gap, normals(model.gaps, x) @ a + curvature(model.gaps, x), 0))

    return lax.map(closing, jnp.eye(model.layout.gaps, dtype=bool))


@jax.jit
def pressing_acceleration(
    active: ActiveSet, geometry: Geometry, forces: Array
) -> Float[Array, " gaps"]:
    """How fast each active gap would close if it alone were let go, given the contact forces."""
    delassus = active.of(geometry.rows) @ active.of(geometry.response.T).T
    delassus += jnp.diag((diagonal(delassus) == 0).astype(forces.dtype))
    inverse = solve(delassus, jnp.eye(len(delassus), dtype=forces.dtype))
    return forces * active.unpack(1 / diagonal(inverse))
