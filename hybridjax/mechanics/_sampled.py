"""Feedback that is read at regular times, as by a digital controller."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._checks import check_control, is_concrete
from ._hold import Hold
from ._layout import Layout
from ._state import Point, State


class Sampled(eqx.Module):
    """A control that is read at `start.t + k * period`, and held until the next reading.

    Steps end at every reading, so the jumps of the input cost no accuracy. A reading logs no
    event. Derivatives pass through the readings, and `period` can be differentiated too.

    Attributes:
        control: `control(s) -> u`, a function or a module.
        period: The time between readings. It need not be a multiple of the step.
    """

    control: Callable[[State], Any]
    period: Any

    def __init__(self, control: Callable[[State], Any], period: Any) -> None:
        if control is None or isinstance(control, Hold | Sampled):
            raise TypeError(f"Sampled needs a function of the state, got {control!r}.")
        check_control(control)
        if np.ndim(period) or (is_concrete(period) and not 0 < float(period) < math.inf):
            raise ValueError(f"Sampled's period must be one positive number, got {period!r}.")
        self.control = control
        self.period = period if eqx.is_inexact_array(period) else 1.0 * period

    def read(self, layout: Layout, x: Point) -> Float[Array, "*inputs"]:
        """The input that a reading at `x` gives."""
        return jnp.asarray(self.control(layout.state(x)), x.q.dtype)


def unsampled(control: Any) -> tuple[Any, Any]:
    """The control that is read, and the time between its readings if it is `Sampled`."""
    return (control.control, control.period) if isinstance(control, Sampled) else (control, None)
