"""The scales of rounding errors at an event, and the tolerances that are measured in them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._model import Model
from ._state import Point
from ._surfaces import (
    Geometry,
    force_magnitude,
    surface_scales,
    velocity_scale,
)

# Each tolerance is a power of epsilon, relative to a `Scales`. The figures are for float64.
SIMULTANEOUS = 0.8
"""A gap below this (3e-13) closes with the one that was located: their roundings add up."""
AS_TYPED = 0.55
"""A start within this (2e-9) of a surface was meant to be on it: people type ten digits."""
INSIDE_OBSTACLE = 0.4
"""A gap below minus this (5e-7) is a mistake, not a rounded number."""
OFF_CONSTRAINT = 0.25
"""Within this (1e-4) of a constraint, one linear projection leaves an error of √eps."""
_GAP_AS_SPEED = 0.15
"""With `SIMULTANEOUS`, this makes a speed zero if a step moves its gap by a few roundings."""
_MOST_TURN = 16
"""A gap's normal may turn by so many radians in a step, and still blur the gap by its rounding."""


class Scales(NamedTuple):
    """The scales of the rounding errors in each surface's value, speed and acceleration.

    `speed` includes the value's rounding over a step. `motion` is the size of the speed's own
    terms, which may be far less at a short step or far from the origin.
    """

    value: Float[Array, " surfaces"]
    speed: Float[Array, " surfaces"]
    acceleration: Float[Array, " surfaces"]
    motion: Float[Array, " surfaces"]

    def negligible_speed(self, share: Array | float) -> Float[Array, " surfaces"]:
        """That share of the speeds at hand, or else one that rounding would hide."""
        eps = float(jnp.finfo(self.value.dtype).eps)
        return jnp.maximum(share * self.motion, eps**SIMULTANEOUS * self.speed)

    @property
    def lowest_bounce(self) -> Float[Array, " surfaces"]:
        """The speed of a bounce that rises by 32 roundings of the gap, and can just be seen."""
        return jnp.sqrt(64 * jnp.finfo(self.value.dtype).eps * self.acceleration * self.value)


def scales_at(model: Model, x: Point, geometry: Geometry, dt: Array) -> Scales:
    """The scales at an event."""
    v_scale = velocity_scale(geometry.mass, x.v)
    value, speed = surface_scales(model, x, v_scale)
    acceleration = force_magnitude(model, x) @ jnp.abs(geometry.response)
    # At the centre of a bearing, or where a profile is vertical, the normal is all rounding. That
    # must not blur the gap, nor hide an impact.
    bound = _MOST_TURN * (value / dt + jnp.abs(geometry.rows) @ v_scale + jnp.abs(geometry.speed))
    is_gap = np.arange(len(value)) >= model.layout.constraints
    speed = jnp.where(is_gap, jnp.minimum(speed, bound), speed) + dt * acceleration
    # A speed is also unknown by the gap's rounding over a step.
    blurred = speed + value / dt * float(jnp.finfo(dt.dtype).eps) ** _GAP_AS_SPEED
    return Scales(value + dt * speed, blurred, acceleration, speed)


def as_force(geometry: Geometry, acceleration: Array) -> Float[Array, " surfaces"]:
    """The force on each surface that alone would give it that acceleration."""
    mobility = jnp.sum(geometry.rows * geometry.response.T, axis=1)
    return acceleration / jnp.where(mobility > 0, mobility, jnp.inf)
