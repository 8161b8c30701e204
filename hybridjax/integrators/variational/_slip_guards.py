"""The guards of friction, and what else a step must watch while points slide.

Each frictional point has two guards. The first is its load. The second is the room in its cone
while it sticks, and its slip while it slides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import mass_matrix, normals
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, contact_forces, may_be_redundant, on_points
from ...numerics._cones import length
from ...numerics._linear import diagonal
from ...numerics._rounding import magnitude
from .._guards import CLEARLY, Guards, along_motion
from ._heading import DISTINCT, YOUNG, slip_scale, steered
from ._state import SlipWatch, VariationalState

# Each tolerance is a power of epsilon. The figures are for float64.
_ARRIVED = 0.7
"""A slip in space has ended at this part (1e-11) of its scale, where it still has a direction."""
_DRIFT = 0.72
"""A stuck slip without a row may drift to this part (5e-12) before the rows are chosen anew."""
_GRIPS = 0.5
"""A cone without width holds again once its coefficient, and its load over its scale, exceed this
(1e-8). A coefficient that grows with the slip is still below it after such a drift."""
_PARADOX = 0.25
"""Below this margin (1e-4), friction raises a normal force so much that the contact jams."""
_SHARING = 0.25
"""Sharing a load otherwise must change the acceleration by less than this part (1e-4) of what
that force alone would. The directions of slips that end are not much more accurate."""
_APPROACH = 0.5
"""A step may shrink or turn a slip in space by this part of it. The motion is not smooth where
that slip is zero, so each step has to keep its distance."""
_COLLAPSE = 0.1
"""A step that leaves only this part of a slip in space has come too near after all."""


class SlipReading(NamedTuple):
    """Friction at the end of a step.

    Attributes:
        guards: The loads of the frictional points, then their cones or slips.
        watch: For the next step.
        collapsed: Whether the step has come too near to the end of a slip in space.
        undecided: Whether Coulomb's law does not determine the motion here.
    """

    guards: Guards
    watch: SlipWatch
    collapsed: Bool[Array, ""]
    undecided: Bool[Array, ""]


def slip_guard_values(model: Model, state: VariationalState, x: Point) -> Float[Array, " guards"]:
    """The guards at `x`, up to constants. One that is idle is one."""
    active, friction = steered(state.active_set(model), x), model.friction
    mode, forces = active.friction, contact_forces(active, x)
    assert mode is not None
    # A gap is released when it is unloaded, unless the forces of the open contact hold it shut.
    may_unload = on_points(model, state.resting & reads(model.force, "closed"), True)
    load = jnp.where(may_unload, jnp.where(mode.loaded, forces.normal, -forces.normal), 1)
    room = friction.coefficients(x, True) * forces.normal - length(forces.tangential)
    slip = jnp.sum(mode.heading * friction.slips(x), axis=1)
    own = jnp.where(mode.sliding, slip, jnp.where(mode.stuck & jnp.any(mode.basis, 1), room, 1))
    return jnp.concatenate([load[friction.rough], own[friction.rough]])


def read_slips(
    model: Model,
    state: VariationalState,
    watch: SlipWatch,
    passed: Array,
    v_scale: Array,
    dt: Array,
) -> SlipReading:
    """Friction at the end of a step, along which the slips were at most as large as `passed`."""
    x, active, friction, mode = state.x, state.active_set(model), model.friction, state.friction
    assert mode is not None
    eps, rough, forces = float(jnp.finfo(dt.dtype).eps), friction.rough, contact_forces(active, x)
    value, change = along_motion(lambda y: slip_guard_values(model, state, y), active, x)
    slips, scale = friction.slips(x), slip_scale(model, x._replace(v=v_scale), mode)
    normal_scale = watch.force_scale[:, 0] + jnp.abs(forces.normal)
    loads = magnitude(lambda y: friction.loads(*y), (x, forces.acceleration))
    normal_scale += jnp.pad(loads, (model.layout.gaps, 0))
    coefficients = friction.coefficients(x, True)
    cone_scale = watch.force_scale[:, 1] + coefficients * normal_scale
    sizes = jnp.concatenate([normal_scale[rough], jnp.where(mode.stuck, cone_scale, scale)[rough]])
    guards = Guards.of(value, change, sizes, jnp.abs(change), dt)

    # A force's guard fires just beyond its zero, so that the next mode starts on its right side.
    # A force that begins on the edge of its cone is armed, so that derivatives see it break loose.
    beyond = np.repeat([2, CLEARLY + 2], len(rough)).astype(dt.dtype)
    load, own = jnp.split(guards.value + beyond * guards.tolerance, 2)
    is_spatial = np.equal(friction.components, 2)
    arrived = jnp.where(
        is_spatial, jnp.minimum(watch.peak / 4, eps**_ARRIVED * (scale + watch.peak)), 0
    )
    own = jnp.where(mode.sliding[rough], value[len(rough) :] - arrived[rough], own)
    drifted = (mode.stuck & (length(slips) > eps**_DRIFT * scale))[rough]
    drifted &= jnp.any(friction.in_use & ~mode.basis, axis=1)[rough]
    grips = (coefficients > eps**_GRIPS) & (forces.normal > eps**_GRIPS * normal_scale)
    drifted |= (mode.slick & grips)[rough]
    # A slip that has only just begun ends by its value, as its rate may be all rounding.
    begins = (mode.sliding & (watch.peak <= eps**DISTINCT * scale))[rough]
    begins &= jnp.abs(own) <= guards.tolerance[len(rough) :]
    load_rate, rate = jnp.split(guards.rate, 2)
    rate = jnp.where(begins, jnp.maximum(rate, 0), rate)
    # One in space that grows from zero has no rate: an error in its heading changes that wholly.
    along = jnp.sum(mode.heading * slips, axis=1)
    rate = jnp.where(
        (mode.sliding & is_spatial & (along >= watch.peak))[rough] & (rate > 0), 0, rate
    )
    # Without forces a cone has no scale, but its guard must still be negative to fire.
    outside = -jnp.where(cone_scale > 0, cone_scale, 1)[rough]
    guards = guards._replace(
        rate=jnp.concatenate([load_rate, rate]),
        value=jnp.concatenate([load, jnp.where(drifted, outside, own)]),
        is_smooth=jnp.concatenate([jnp.ones_like(drifted), ~drifted]),
    )

    collapsed = mode.sliding & (along < _COLLAPSE * passed) & (passed > 4 * eps**_ARRIVED * scale)
    margin = jnp.where(jnp.any(mode.sliding), forces.margin, 1)
    watch = watch._replace(
        peak=jnp.maximum(watch.peak, along), horizon=horizon(active, x), margin=margin
    )
    undecided = (margin < eps**_PARADOX) | _sharing_matters(state.resting, active, x)
    return SlipReading(guards, watch, jnp.any(collapsed & is_spatial), undecided)


def horizon(active: ActiveSet, x: Point) -> Float[Array, ""]:
    """The longest step that the slips in space allow from `x`."""
    model, mode, eps = active.model, active.friction, float(jnp.finfo(x.q.dtype).eps)
    assert mode is not None
    if not model.friction.spatial.size:
        return jnp.full_like(x.t, jnp.inf)
    slips, rates = along_motion(model.friction.slips, active, x)
    size, scale = length(slips), slip_scale(model, x, mode)
    growth = jnp.sum(mode.heading * rates, axis=1)
    turning = jnp.where(
        size > eps**YOUNG * scale, length(rates - growth[:, None] * mode.heading), 0
    )
    speed = jnp.sqrt(jnp.minimum(growth, 0) ** 2 + turning**2)
    limits = mode.sliding & (size > eps**DISTINCT * scale) & (speed > 0)
    return jnp.min(jnp.where(limits, _APPROACH * size / speed, jnp.inf)[model.friction.spatial])


def _sharing_matters(resting: Array, active: ActiveSet, x: Point) -> Bool[Array, ""]:
    """Whether the acceleration would change if redundant contacts shared their load otherwise."""
    model, mode, eps = active.model, active.friction, float(jnp.finfo(x.q.dtype).eps)
    assert mode is not None
    friction = model.friction
    if not may_be_redundant(model):
        return jnp.array(False)

    def generic(mask: Array) -> Array:
        return jnp.where(
            mask, 1 + np.sin(np.arange(mask.size), dtype=x.q.dtype).reshape(mask.shape) / 2, 0
        )

    def acceleration(borne: Array, heading: Array) -> Array:
        shared = mode._replace(borne=borne, heading=heading)
        return contact_forces(ActiveSet(model, active.mask, shared), x).acceleration

    normal, mass = contact_forces(active, x).normal, mass_matrix(model, x)
    d_borne = generic(resting & ~active.mask) * jnp.max(jnp.abs(normal))
    d_heading = generic(mode.stuck[:, None] & ~mode.basis & friction.in_use)
    change = jax.jvp(acceleration, (mode.borne, mode.heading), (d_borne, d_heading))[1]
    d_friction = (friction.coefficients(x, True) * normal)[:, None] * d_heading
    squares = d_borne**2 @ normals(model.gaps, x) ** 2
    squares += jnp.tensordot(d_friction**2, friction.rows(x) ** 2, 2)
    return change @ mass @ change > eps ** (2 * _SHARING) * jnp.sum(squares / diagonal(mass))
