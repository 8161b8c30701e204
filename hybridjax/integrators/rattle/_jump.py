"""What happens at an event or at the start: a reset, an impact, contacts that close or open."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...mechanics._jump import apply_reset, coupled, meets_kink, onto_surfaces
from ...mechanics._model import Model
from ...mechanics._scales import AS_TYPED, Scales
from ...mechanics._sites import Scalar, site_rows, site_speeds
from ...mechanics._state import Point
from ...mechanics._surfaces import force_scale, geometry_at, surfaces
from ...numerics._cones import length
from ...numerics._linear import diagonal
from ...numerics._rounding import magnitude
from .._failures import all_finite, check_point, first_failure
from .._interface import START, Jump, Trigger
from ..stepping._forces import Support
from ..stepping._grip import held_after_jump
from ..stepping._impact import collide, has_bad_restitution
from ._guards import guards_after_jump
from ._state import JumpRecord, RattleState, Solver

_TOGETHER = 0.7
"""A gap or its speed is zero below eps to this power (1e-11) of its terms."""


def resolve(model: Model, before: RattleState, solver: Solver, trigger: Trigger) -> Jump:
    """Resolve the event of a transition's or a gap's guard, or the start."""
    (guard, _, declared, dt), first = trigger, model.layout.constraints
    eps, starting, replaced = (
        float(jnp.finfo(dt.dtype).eps),
        guard == START,
        guard < model.crossings,
    )
    own = (jnp.arange(model.layout.gaps, dtype=jnp.int32) == guard - model.crossings) & ~before.near
    x = apply_reset(model, before.x, guard)
    geometry = geometry_at(model, x)
    free = dt * force_scale(model, x) / diagonal(geometry.mass)
    v_scale = jnp.abs(geometry.rows) @ (jnp.abs(x.v) + free) + jnp.abs(geometry.speed)
    size = magnitude(eqx.Partial(surfaces, model), x)
    scales = Scales(size + dt * v_scale, v_scale, jnp.zeros_like(size), v_scale)
    # The rows are finite if the scales are.
    code = check_point(model, x, geometry._replace(rows=v_scale), scales, starting, replaced)
    gap, speed, size, v_scale = (y[first:] for y in (geometry.value, geometry.speed, *scales[:2]))

    lenient = before.resting | (starting & (declared != 0))
    zero = jnp.where(lenient, eps**AS_TYPED, eps**_TOGETHER).astype(dt.dtype)
    # A speed is also unknown by the gap's rounding over a step, more so once steps have held it.
    blur = jnp.where(starting, eps**_TOGETHER, zero) * eps**0.25 * size / dt
    touching, still = own | (gap <= zero * size), zero * v_scale + blur
    # A strike that this event's own contact cannot feel keeps its own time: it fires next.
    kinked = meets_kink(model, guard, before.resting & touching, speed, still)
    seeds = kinked | own | (replaced & touching & before.near & (speed < -still))
    involved = coupled(model, geometry, seeds, touching)
    struck = involved & (kinked | ~before.resting) & (speed < -still)
    involved &= jnp.any(involved & (speed < -still))
    code = first_failure(code, invalid_input=has_bad_restitution(model, x, struck))
    after, impact = collide(model, x, dt, involved, struck, None)
    after = _on_constraints(model, after)

    rows = geometry.rows[first:]
    still += zero * (jnp.abs(rows) @ jnp.abs(impact.change))
    speed += rows @ impact.change
    at_rest = touching & (jnp.abs(speed) <= still)
    closed = jnp.where(involved | replaced, at_rest & (involved | lenient), before.resting)
    near = closed | involved | own | (before.near & (touching | ~replaced)) | at_rest
    was_closed = jnp.where(starting, closed, before.x.closed)
    released = ~closed & jnp.where(starting, (declared == 1) & at_rest, was_closed)
    after = after._replace(closed=closed)
    no_slip = jnp.where(replaced | jnp.any(involved), _has_no_slip(model, after, free), before.held)
    end = before._replace(
        x=after,
        resting=closed,
        near=near,
        held=held_after_jump(model, after, dt, Support(closed, closed, no_slip)),
        jumped=before.jumped | replaced | jnp.any(involved),
    )
    code = first_failure(
        code, non_finite=~all_finite(after.q, after.v), contact_failure=~impact.solved
    )
    stability = solver.stability.after_jump(model, end.x, starting)
    solver = solver._replace(stability=stability, gap_scale=scales.value)
    events = jnp.concatenate([struck, closed & ~was_closed, released])
    guards = guards_after_jump(model, end, gap, speed, scales.value[first:], dt)
    return Jump(end, JumpRecord(impact, involved, struck), solver, events, code, guards)


def apply_jump(
    model: Model, before: RattleState, guard: Int[Array, ""], dt: Scalar, known: JumpRecord
) -> tuple[RattleState, JumpRecord]:
    """The smooth map of a jump whose choices are known. Only the reals of its result count."""
    x = apply_reset(model, before.x, guard)
    x, impact = collide(model, x, dt, known.involved, known.struck, known.impact)
    return before._replace(x=_on_constraints(model, x)), known._replace(impact=impact)


def _on_constraints(model: Model, x: Point) -> Point:
    """A start or a reset may be a little off them, and a reset may switch one on."""
    return onto_surfaces(model, x, jnp.zeros_like(x.closed)) if model.layout.constraints else x


def _has_no_slip(model: Model, x: Point, free: Array) -> Array | bool:
    """Only static friction needs to know before the next step."""
    if model.friction.static is None:
        return False
    sizes = jnp.abs(site_rows(model, x)) @ (jnp.abs(x.v) + free)
    zero = float(jnp.finfo(free.dtype).eps) ** AS_TYPED * length(sizes[:, 1:])
    return length(site_speeds(model, x)[:, 1:]) <= zero
