"""What an event means for friction: which slips are zero, and which of them stick or slip."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...mechanics._jump import coupled
from ...mechanics._model import Model
from ...mechanics._scales import AS_TYPED, SIMULTANEOUS
from ...mechanics._sites import on_gaps, site_dynamics
from ...mechanics._state import Point
from ...mechanics._surfaces import Geometry, contact_forces, on_points, velocity_scale
from ...numerics._cones import direction, length
from ...numerics._rounding import magnitude
from .._guards import along_motion
from .._interface import START, Trigger
from ._heading import slip_scale
from ._jump import Impact, Rest
from ._slip_choice import SlipProposal, site_scales
from ._slip_guards import horizon
from ._state import SlipWatch, VariationalState

_TURNED = 0.99
"""A slip that goes on from zero has a new direction if its cosine with the old one is less."""
_BLUR = 4
"""Friction and leverage turn a change of a normal speed into up to so much of a change of slip."""


def propose_slips(
    model: Model,
    before: VariationalState,
    x: Point,
    impact: Impact,
    proposal: Rest,
    trigger: Trigger,
    watch: SlipWatch,
) -> SlipProposal:
    """The candidates for `choose_friction` at `x`, the point after the reset and the impact."""
    friction, first, eps = model.friction, model.layout.constraints, float(jnp.finfo(x.q.dtype).eps)
    active, mode, starting = before.active_set(model), before.friction, trigger.guard == START
    assert mode is not None
    opening, (own_load, own) = proposal.active, _fired(model, trigger.guard)
    forces, (old, rates) = (
        contact_forces(active, before.x),
        along_motion(friction.slips, active, before.x),
    )
    sites, slips = site_dynamics(model, x), friction.slips(x)
    least = trigger.dt * site_scales(model, x, sites)[0][first:, 1]
    v_scale = velocity_scale(sites.mass, jnp.abs(x.v) + jnp.abs(x.v - before.x.v))
    scale = slip_scale(model, x._replace(v=v_scale), mode._replace(speed_scale=least))

    # A slip that ends by chance at the same instant fires next, and so keeps its own time.
    reach = jnp.sum(jnp.abs(sites.rows), axis=1), jnp.sum(jnp.abs(sites.response), axis=1).T
    geometry = Geometry(sites.mass, least, least, *reach)
    involved = coupled(model, geometry, own, on_points(model, before.resting, True))
    undisturbed = ~starting & (length(slips - old) <= eps**SIMULTANEOUS * scale)
    slides_on = mode.sliding & undisturbed
    lenient = starting | (undisturbed & (mode.stuck | involved))
    # A slip in space is stopped at a small part of its peak, and so are those that end with it.
    ending = jnp.where(np.equal(friction.components, 2), watch.peak, 0)
    limit = jnp.where(lenient, eps**AS_TYPED * (scale + ending), eps**SIMULTANEOUS * scale)
    still = length(slips) <= limit
    still = (still & (involved | ~slides_on)) | (undisturbed & (own | mode.stuck))
    if impact.collision is not None:
        # The bounces of a Zeno tail are dropped, which blurs the slips in space by their speed.
        speeds = jnp.abs(on_gaps(model, sites.speeds)[:, 0])
        dropped = jnp.max(jnp.where(proposal.beginning, speeds, 0), initial=0)
        is_blurred = np.equal(friction.components, 2) & (length(slips) < _BLUR * dropped)
        still |= is_blurred & on_points(model, proposal.resting, False)
        still |= impact.collision.modes.stuck[first:]
    still &= np.greater(friction.components, 0)

    growth = jnp.sum(mode.heading * rates, axis=1) * trigger.dt
    broken = still & slides_on & ~own & (growth >= -(eps**AS_TYPED) * scale)
    # The guard of a stuck point also fires if a redundant slip has drifted.
    room = friction.coefficients(before.x, True) * forces.normal - length(forces.tangential)
    breaks = own & mode.stuck & jnp.any(mode.basis, axis=1) & (room <= 0)
    heading = jnp.where(
        breaks[:, None], -forces.tangential, jnp.where(slides_on[:, None], mode.heading, slips)
    )
    any_way = np.arange(heading.shape[1]) == 0
    heading = jnp.where(length(heading)[:, None] > 0, direction(heading), any_way)

    # A load near zero leans to the side that it is on, unless its own guard has fired.
    loads = magnitude(lambda y: friction.loads(*y), (before.x, forces.acceleration))
    is_light = jnp.abs(forces.normal[len(opening) :]) <= eps**AS_TYPED * loads
    side = jnp.where(mode.loaded != own_load, 1, -1)
    lean = jnp.where(own_load | (jnp.pad(is_light, (len(opening), 0)) & ~starting), side, 0)
    lean = jnp.where(breaks | on_points(model, opening, False), -1, lean)
    is_own_gap = np.arange(len(opening)) == trigger.guard - model.crossings
    is_force = breaks | own_load | on_points(model, is_own_gap & before.active, False)
    # A force that has jumped far beyond its bound needs no more of a nudge than any other.
    excess = jnp.where(breaks, -room, jnp.where(own_load, side, -1) * forces.normal)
    residue = jnp.maximum(trigger.residue - jnp.maximum(excess, 0), eps * trigger.residue)
    guess = jnp.column_stack([jnp.maximum(forces.normal, 0), forces.tangential])
    return SlipProposal(
        still=still,
        halted=still & ~starting,
        ended=still & slides_on & ~broken,
        breaking=(breaks & (length(forces.tangential) > 0)) | broken,
        broken=broken,
        heading=heading,
        lean=lean.astype(x.q.dtype),
        kept=breaks,
        residue=jnp.where(is_force, residue, 0),
        guess=jnp.where(starting | ~jnp.isfinite(guess), 0, guess),
    )


def slip_events(
    model: Model, before: VariationalState, after: VariationalState, slips: SlipProposal
) -> Bool[Array, " sources"]:
    """The points that begin to stick; then those that begin to slip, or to slip another way."""
    old, new, rough = before.friction, after.friction, model.friction.rough
    assert old is not None and new is not None
    was_stuck, sticks = before.sticking(model), after.sticking(model)
    turns = slips.still & old.sliding & new.sliding
    turns &= jnp.sum(old.heading * new.heading, axis=1) < _TURNED
    slides = (was_stuck | turns) & ~sticks & on_points(model, after.x.closed, True)
    return jnp.concatenate([(sticks & ~was_stuck)[rough], slides[rough]])


def watch_after(
    model: Model, state: VariationalState, watch: SlipWatch, slips: SlipProposal, scales: Array
) -> SlipWatch:
    """The `SlipWatch` after a jump to `state`, whose forces have those scales."""
    size = length(model.friction.slips(state.x))
    return watch._replace(
        force_scale=scales,
        peak=jnp.where(slips.still, 0, jnp.maximum(size, watch.peak)),
        horizon=horizon(state.active_set(model), state.x),
    )


def _fired(model: Model, guard: Array) -> tuple[Bool[Array, " points"], Bool[Array, " points"]]:
    """The point whose load's guard has that number, and the one whose cone's or slip's has."""
    is_rough, gaps = np.greater(model.friction.components, 0), model.layout.gaps
    numbers = model.crossings + gaps + (gaps > 0) + np.cumsum(is_rough, dtype=np.int32) - 1
    return is_rough & (numbers == guard), is_rough & (numbers + int(is_rough.sum()) == guard)
