"""The direction of a slip in space, which is an unknown of each stage.

The force -μ N γ / |γ| is infinitely stiff where the slip γ begins or ends. So a stage has the
direction d ∝ d₀ + τ d₀⊥, with d₀ that of the step's start, and the equation d × γ = 0 for its
*turn* τ. That is smooth through γ = 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._friction import FrictionMode
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet
from ...numerics._cones import direction, length
from ...numerics._rounding import magnitude

# Each tolerance is a power of epsilon, relative to `slip_scale`. The figures are for float64.
_BLURRED = 0.85
"""A slip of this size (5e-14) is mostly rounding, and keeps its direction."""
DISTINCT = 0.8
"""From this size on (3e-13), a slip says itself where it is heading."""
YOUNG = 0.4
"""Below this size (5e-7), a guess of the velocities says little about the slip's direction."""


def slip_scale(model: Model, x: Point, mode: FrictionMode) -> Float[Array, " points"]:
    """The scale of the rounding error in each slip."""
    slips, x, least = lax.stop_gradient((model.friction.slips, x, mode.speed_scale))
    return jnp.sum(magnitude(slips, x), axis=1) + least


def guess_turns(active: ActiveSet, stages: int, dtype: Any) -> Float[Array, "s spatial"] | None:
    """No turn, if the model has slips in space."""
    if active.friction is None or not active.model.friction.spatial.size:
        return None
    return jnp.zeros((stages, active.model.friction.spatial.size), dtype)


def with_turns(active: ActiveSet, turns: Float[Array, " spatial"] | None) -> ActiveSet:
    """The active set of a stage."""
    if turns is None or active.friction is None:
        return active
    mode, spatial = active.friction, active.model.friction.spatial
    heading = lax.stop_gradient(mode.heading)
    turns = jnp.where(mode.sliding, turns @ np.eye(len(heading), dtype=turns.dtype)[spatial], 0)
    turned = (heading + turns[:, None] * _left_of(heading)) * lax.rsqrt(1 + turns**2)[:, None]
    return ActiveSet(active.model, active.mask, mode._replace(heading=turned))


def misalignment(active: ActiveSet, x: Point, turns: Array) -> Float[Array, " spatial"]:
    """Zero if the slips at the stage `x` have those turns."""
    model, mode, spatial = active.model, active.friction, active.model.friction.spatial
    assert mode is not None
    heading, slips = lax.stop_gradient(mode.heading), model.friction.slips(x)
    along, across = (jnp.sum(axis * slips, axis=1) for axis in (heading, _left_of(heading)))
    scale = slip_scale(model, x, mode)
    along += float(jnp.finfo(scale.dtype).eps) ** _BLURRED * jnp.where(scale > 0, scale, 1)
    return jnp.where(mode.sliding[spatial], turns * along[spatial] - across[spatial], turns)


def aligned(model: Model, x: Point, mode: FrictionMode, least: float = DISTINCT) -> FrictionMode:
    """The mode with its slips in space heading as they do at `x`; backwards, once past zero."""
    if not model.friction.spatial.size:
        return mode
    slips, eps = model.friction.slips(x), float(jnp.finfo(x.q.dtype).eps)
    distinct = mode.sliding & (length(slips) > eps**least * slip_scale(model, x, mode))
    forwards = jnp.sum(mode.heading * slips, axis=1, keepdims=True) >= 0
    own = direction(jnp.where(distinct[:, None], jnp.where(forwards, slips, -slips), 1))
    return mode._replace(heading=jnp.where(distinct[:, None], own, mode.heading))


def steered(active: ActiveSet, x: Point) -> ActiveSet:
    """The active set with headings that follow `x`, where their rates are more than rounding."""
    if active.friction is None:
        return active
    return ActiveSet(active.model, active.mask, aligned(active.model, x, active.friction, YOUNG))


def starts_from_zero(active: ActiveSet, x: Point) -> Bool[Array, ""]:
    """Whether a slip in space has only just begun, or is about to end."""
    model, mode = active.model, active.friction
    assert mode is not None
    least = float(jnp.finfo(x.q.dtype).eps) ** YOUNG * slip_scale(model, x, mode)
    young = mode.sliding & (length(model.friction.slips(x)) <= least)
    return jnp.any(young[model.friction.spatial])


def _left_of(vectors: Float[Array, "points 2"]) -> Float[Array, "points 2"]:
    return jnp.stack([-vectors[:, 1], vectors[:, 0]], axis=1)
