"""The period of a model's forcing: the least shift of time that leaves its values unchanged."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...mechanics._model import Model
from ...mechanics._sampled import unsampled
from ...mechanics._space import moved
from ...mechanics._state import Point
from ...mechanics._system import System
from ...numerics._implicit import with_derivatives
from .._tolerance import INVARIANT
from .._vector import finite
from ._guess import UNKNOWN
from ._samples import SPREAD, model_values, reads_time

_MOST_SHIFTS = 4096
"""How many shifts are scanned at most. Otherwise there is one for each step."""
_CANDIDATES = 16
"""How many minima of that scan are refined, from the shortest shift on."""
_PROMISING = 0.1
"""A minimum is refined if it is below this share of the scan's mean."""
_CORRECTIONS = 8


def strobe_period(
    system: System, control: Any, x: Point, longest: float, dt: float, estimate: Float[Array, ""]
) -> Float[Array, ""]:
    """The period of the forcing, as below; without any, that of a `Sampled` control."""
    period = _forcing_period(Model(system, x, control), x, longest, dt, estimate)
    sampling = unsampled(control)[1]
    return period if sampling is None else jnp.where(period > 0, period, sampling).astype(x.t.dtype)


def _forcing_period(
    model: Model, x: Point, longest: float, dt: float, estimate: Float[Array, ""]
) -> Float[Array, ""]:
    """The period nearest to `estimate`, or the least if that is `UNKNOWN`; zero if there is none.

    The least is looked for up to `longest`. It is differentiable in the model's parameters.
    """
    if not reads_time(model, x):
        return jnp.zeros_like(estimate)
    fixed, x, estimate = lax.stop_gradient((model, x, estimate))
    times = x.t + SPREAD.astype(x.t.dtype) * jnp.where(estimate > 0, estimate, longest)
    # Off the given state, at which a parametric forcing may vanish.
    offsets = (SPREAD[::-1, None] * np.cos(np.arange(x.v.size)) / 100).astype(x.t.dtype)

    @jax.jit
    def values(model: Model, shift: Array) -> Array:
        def at(t: Array, offset: Array) -> Array:
            y = moved(x, offset)._replace(v=x.v + offset, t=t + shift)
            return finite(jnp.concatenate(model_values(model, y)))

        return jax.vmap(at)(times, offsets)

    here, slope = jax.jvp(lambda shift: values(fixed, shift), (0 * x.t,), (1 + 0 * x.t,))
    ranges = jnp.ptp(here, axis=0)
    varies = ranges > INVARIANT(here) * jnp.max(jnp.abs(here), axis=0)
    weights = jnp.where(varies, 1 / jnp.where(varies, ranges, 1), 0)
    slope = finite(slope * weights).ravel()
    inverse = finite(slope / (slope @ slope))

    def mismatch(shift: Array) -> Array:
        return ((values(fixed, shift) - here) * weights).ravel()

    def refined(shift: Array) -> Array:
        """Gauss-Newton, whose slope at every period is that at zero. Zero if it fails."""
        shift = lax.fori_loop(0, _CORRECTIONS, lambda _, s: s - inverse @ mismatch(s), shift)
        found = jnp.max(jnp.abs(mismatch(shift))) <= INVARIANT(here)
        return jnp.where(found & jnp.any(slope != 0) & (shift > dt), shift, 0)

    count = min(max(round(longest / dt), 64), _MOST_SHIFTS)
    shifts = (np.arange(count + 2) * longest / count).astype(x.t.dtype)

    def least() -> Array:
        periods = jax.vmap(refined)(_minima(mismatch, shifts))
        return periods[jnp.argmax(periods > 0)]

    period = lax.cond(estimate == UNKNOWN, least, lambda: refined(estimate))

    def correction(shift: Array) -> Array:
        change = (values(model, shift) - values(model, 0 * shift)) * weights
        return inverse @ change.ravel() * (period > 0)

    return with_derivatives(correction, period)


def _minima(mismatch: Callable[[Array], Array], shifts: np.ndarray) -> Float[Array, " candidates"]:
    """The first of the shifts at which the mismatch has a deep minimum, padded with zeros."""
    errors = lax.map(lambda shift: jnp.sum(mismatch(shift) ** 2), jnp.asarray(shifts))
    here = errors[1:-1]
    deep = (here <= errors[:-2]) & (here < errors[2:]) & (here < _PROMISING * jnp.mean(errors))
    (found,) = jnp.nonzero(deep, size=_CANDIDATES, fill_value=-1)
    return jnp.asarray(shifts)[found + 1]
