"""Notices the two ways in which explicit steps make a motion blow up."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...mechanics._dynamics import free_force
from ...mechanics._model import Model
from ...mechanics._sites import Scalar
from ...mechanics._state import Point
from ...numerics._linear import diagonal
from .._interface import Span
from ._step import MidpointStep, is_short

_MOST_SWINGS = 12
"""No resolved motion reverses its acceleration, and makes it grow, in so many steps in a row."""
_GROWTH = 1.05
"""The least growth that counts, so that a steady chatter does not."""


class Stability(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        swings: In how many steps in a row the acceleration has reversed and grown, as it does if
            they are too long for a spring or a damper.
        spurious: The work of gyroscopic forces, which do none but for being taken at the old
            velocity.
        supplied: The kinetic energy that has come from anywhere else.
    """

    swings: Int[Array, ""]
    spurious: Scalar
    supplied: Scalar

    @classmethod
    def at_start(cls, x: Point) -> "Stability":
        """No sign of trouble."""
        return cls(jnp.int32(0), *jnp.zeros(2, x.q.dtype))

    @property
    def is_lost(self) -> Bool[Array, ""]:
        """Whether the motion owes more to the steps than to the model."""
        return (self.swings > _MOST_SWINGS) | (self.spurious > self.supplied)

    def after(
        self, model: Model, x: Point, step: MidpointStep, old: Array, span: Span
    ) -> "Stability":
        """With one more step from `x`, given the `old` acceleration."""
        h, dt, new = span.h, span.dt, step.contacts.acceleration
        weighted = diagonal(step.mass) * old
        rounding = jnp.finfo(h.dtype).eps * diagonal(step.mass) @ step.v_scale**2
        swung = (weighted @ new < -_GROWTH * weighted @ old) & (h * h * weighted @ old > rounding)
        swings = jnp.where(is_short(h, dt), self.swings, jnp.where(swung, self.swings + 1, 0))

        middle, v = x._replace(q=x.q + h / 2 * x.v, t=x.t + h / 2), step.end.x.v
        still = middle._replace(v=jnp.zeros_like(v))
        moving, resting = (free_force(model, y) - model.force(y) for y in (middle, still))
        work = h / 2 * (moving - resting) @ (v - x.v)
        spurious, momentum = self.spurious + work, step.mass @ v
        gained = (momentum @ v - x.v @ step.mass @ x.v) / 2 - work
        supplied = jnp.maximum(self.supplied + jnp.maximum(gained, 0), momentum @ v / 2 - spurious)
        return Stability(swings, spurious, jnp.maximum(supplied, rounding))

    def restarted(self, jumps: Bool[Array, ""]) -> "Stability":
        """Jumps of the state or the input may reverse the acceleration at every step."""
        return self._replace(swings=jnp.where(jumps, 0, self.swings))
