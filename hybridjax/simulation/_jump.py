"""What an event does to the state, once it is known which contacts take part.

These maps are smooth, and derivatives through events are theirs. `_resolve` makes the choices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..integrators._collision import energy_collision
from ..mechanics import _jump
from ..mechanics._jump import apply_reset
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..mechanics._surfaces import ActiveSet, Geometry, acceleration, geometry_at
from ..numerics._linear import diagonal, solve
from ._phase import Phase


class Impact(NamedTuple):
    """The contacts of an impact.

    Attributes:
        struck: Those that rebound by their restitution.
        leaving: Those that keep their speed, and are only lifted back onto their surface.
        basis: Independent contacts that take the impulse. The rest of them stop.
    """

    struck: Bool[Array, " gaps"]
    leaving: Bool[Array, " gaps"]
    basis: Bool[Array, " gaps"]

    def restitution(self, model: Model) -> Float[Array, " gaps"]:
        """The coefficient that applies to each gap."""
        keeps_speed = -self.leaving.astype(model.restitution.dtype)
        return jnp.where(self.struck, model.restitution, keeps_speed)


class Rest(NamedTuple):
    """The contacts after an event: as in `Phase`, and those whose tail is `beginning` now."""

    closed: Bool[Array, " gaps"]
    resting: Bool[Array, " gaps"]
    held: Bool[Array, " gaps"]
    beginning: Bool[Array, " gaps"]


class Jump(NamedTuple):
    """The choices of one event. `guard` is the number of the guard that fired."""

    guard: Int[Array, ""]
    impact: Impact
    rest: Rest


def apply_jump(model: Model, phase: Phase, jump: Jump) -> Phase:
    """The phase after an event."""
    phase = phase._replace(x=apply_reset(model, phase.x, jump.guard))
    frame = geometry_at(model, phase.x)
    moved, kicked = collide(model, phase, frame, jump.impact)
    return come_to_rest(model, phase, frame, moved, kicked, jump)


def collide(model: Model, phase: Phase, frame: Geometry, impact: Impact) -> tuple[Array, Array]:
    """The changes of `q` and `v` in an impact. That of `q` only removes rounding from the gaps."""
    moved, kicked, _ = _jump.collide(
        ActiveSet(model, impact.basis), frame, impact.restitution(model)
    )
    if phase.balance.size == 0 or model.layout.constraints or not model.layout.gaps:
        return moved, kicked
    elastic = impact.struck & (model.restitution == 1)
    alone = (jnp.sum(impact.basis) == 1) & jnp.all(impact.basis == elastic)
    chosen = elastic.astype(moved.dtype)
    return moved, lax.cond(
        alone & ~jnp.any(phase.resting),
        lambda: energy_collision(
            model, phase.x, chosen @ frame.rows, chosen @ frame.speed, *phase.balance
        ),
        lambda: kicked,
    )


def come_to_rest(
    model: Model, phase: Phase, frame: Geometry, moved: Array, kicked: Array, jump: Jump
) -> Phase:
    """The phase after an impact, with the held contacts exactly at rest."""
    rest, held = jump.rest, ActiveSet(model, jump.rest.held)
    x = phase.x._replace(v=phase.x.v + kicked, closed=rest.closed)
    after = displaced(frame, moved, kicked)
    due = jnp.where(rest.resting & ~rest.closed, phase.due, 0)
    if model.layout.gaps:
        due = lax.cond(
            jnp.any(rest.beginning),
            lambda: jnp.where(rest.beginning, x.t + zeno_tail(held, x, frame, after, jump), due),
            lambda: due,
        )
        settled, stopped, _ = _jump.collide(held, after, jnp.zeros_like(due))
        moved, x = moved + settled, x._replace(v=x.v + stopped)
    return Phase(x._replace(q=x.q + moved), rest.resting, rest.held, due, phase.balance)


def displaced(frame: Geometry, moved: Float[Array, " n"], kicked: Float[Array, " n"]) -> Geometry:
    """The frame after tiny changes of `q` and any of `v`."""
    return frame._replace(
        value=frame.value + frame.rows @ moved, speed=frame.speed + frame.rows @ kicked
    )


def zeno_tail(
    held: ActiveSet, x: Point, before: Geometry, after: Geometry, jump: Jump
) -> Float[Array, " gaps"]:
    """The duration of all remaining bounces: a geometric series of flights 2u/a.

    Its ratio is that of successive speeds: the restitution for a contact that bounces by itself,
    or, for contacts that take turns, this one's speed over that of the one just struck.
    """
    model, begins, struck = held.model, jump.rest.beginning, jump.impact.struck
    arriving, leaving = (frame.speed[model.layout.constraints :] for frame in (before, after))
    pressing = pressing_acceleration(held, after, acceleration(held, x)[1])
    fastest = jnp.max(jnp.where(struck, -arriving, 0))
    ratio = jnp.where(struck, model.restitution, leaving / jnp.where(fastest > 0, fastest, 1))
    converges = begins & (ratio < 1) & (pressing > 0) & (fastest > 0)
    tail = jnp.where(converges, 2 * leaving / jnp.where(converges, pressing * (1 - ratio), 1), 0)
    # A redundant contact comes to rest with those that bear its load.
    return jnp.where(held.mask, tail, jnp.max(tail))


@jax.jit
def pressing_acceleration(held: ActiveSet, frame: Geometry, forces: Array) -> Float[Array, " gaps"]:
    """How fast each held gap would close if it alone were let go, given the contact forces."""
    delassus = held.of(frame.rows) @ held.of(frame.response.T).T
    delassus += jnp.diag((diagonal(delassus) == 0).astype(forces.dtype))
    inverse = solve(delassus, jnp.eye(len(delassus), dtype=forces.dtype))
    return forces * held.unpack(1 / diagonal(inverse))
