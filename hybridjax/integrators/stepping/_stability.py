"""Notices when explicit steps are too long for the motion."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...mechanics._model import Model
from ...mechanics._sites import Scalar
from ...mechanics._state import Point
from ...numerics._linear import diagonal
from .._balance import Balance
from .._interface import Span
from ._state import NO_SLIP, Motion, is_short

_MOST_SWINGS = 12
"""No resolved motion reverses its acceleration, and makes it grow, in so many steps in a row."""
_GROWTH = 1.05
"""The least growth that counts, so that a steady chatter does not."""
_RIPPLE = 2
"""A stable vibration's energy swings by less than so many times Δv·M·Δv of one step."""


class Stability(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        swings: In how many steps in a row the acceleration has reversed and grown, as it does if
            they are too long for a spring or a damper.
        balance: The energy. Gyroscopic forces, taken at the old velocity, add to it, and the
            projection onto curved surfaces takes from it.
        ripple: How far it may swing without drifting.
    """

    swings: Int[Array, ""]
    balance: Balance
    ripple: Scalar

    @classmethod
    def at_start(cls, x: Point) -> "Stability":
        """No sign of trouble."""
        return cls(jnp.int32(0), Balance.at_start(x), jnp.zeros_like(x.t))

    @property
    def is_lost(self) -> Bool[Array, ""]:
        """Whether the motion owes too much to the steps."""
        return (self.swings > _MOST_SWINGS) | self.balance.has_drifted(self.ripple)

    def after_step(self, x: Point, motion: Motion, old: Array, span: Span) -> "Stability":
        """With one more step from `x`, given the `old` acceleration."""
        (v, energy, mass, v_scale, new, works), h = motion, span.h
        weighted = diagonal(mass) * old
        rounding = float(jnp.finfo(h.dtype).eps) ** NO_SLIP * diagonal(mass) @ v_scale**2
        swung = (weighted @ new < -_GROWTH * weighted @ old) & (h * h * weighted @ old > rounding)
        swings = jnp.where(is_short(h, span.dt), self.swings, jnp.where(swung, self.swings + 1, 0))
        kinetic, change = v @ mass @ v / 2, v - x.v
        balance, _ = self.balance.after_step(energy, kinetic, works)
        ripple = jnp.maximum(self.ripple, _RIPPLE * change @ mass @ change + rounding)
        # A jump of the input may reverse the acceleration at every step.
        return Stability(jnp.where(span.new_input, 0, swings), balance, ripple)

    def after_jump(self, model: Model, x: Point, starting: Bool[Array, ""]) -> "Stability":
        """With a jump to `x`."""
        return Stability(jnp.int32(0), self.balance.after_jump(model, x, starting), self.ripple)
