"""The magnitudes at an event, and the tolerances that are measured in them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..mechanics._model import Model
from ..mechanics._state import Point
from ..mechanics._surfaces import (
    Geometry,
    force_magnitude,
    surface_scales,
    velocity_scale,
)

# Tolerances are powers of epsilon, times the magnitudes at the event. In float64:
TOGETHER = 0.8  # 3e-13: a gap that closes at the same instant as another.
TYPED = 0.55  # 2e-9: a start that was meant to be on a surface.
INSIDE = 0.4  # 5e-7: a start that is inside an obstacle.
OFF = 0.25  # 1e-4: a start that is too far from a constraint to be moved onto it.


class Scales(NamedTuple):
    """The magnitudes behind each surface's value, speed and acceleration."""

    value: Float[Array, " surfaces"]
    speed: Float[Array, " surfaces"]
    acceleration: Float[Array, " surfaces"]


def scales_at(model: Model, x: Point, frame: Geometry, dt: Array) -> Scales:
    """The magnitudes at an event."""
    value, speed = surface_scales(model, x, velocity_scale(frame.mass, x.v))
    acceleration = force_magnitude(model, x) @ jnp.abs(frame.response)
    speed += dt * acceleration
    # A speed is also unknown by the gap's rounding over a step.
    blurred = speed + value / dt * float(jnp.finfo(dt.dtype).eps) ** 0.15
    return Scales(value + dt * speed, blurred, acceleration)


def as_force(frame: Geometry, acceleration: Array) -> Float[Array, " surfaces"]:
    """The force on each surface that alone would give it that acceleration."""
    mobility = jnp.sum(frame.rows * frame.response.T, axis=1)
    return acceleration / jnp.where(mobility > 0, mobility, jnp.inf)
