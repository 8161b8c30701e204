"""How far a step is from its tolerances: above one, it is too long."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..mechanics._dynamics import mass_matrix
from ..mechanics._model import Model
from ..mechanics._space import displacement, displacement_sizes
from ..mechanics._state import Point
from ..mechanics._surfaces import force_magnitude, velocity_scale
from ..numerics._linear import diagonal
from ..numerics._rounding import magnitude
from ._guards import CLEARLY

_ROUNDINGS = 1024
"""Two ways of taking a step differ by up to so many roundings, however short it is. Solving for
the impulses that hold a body at rest amplifies that of its load."""
_QUIET = 1e-3
"""A coordinate that moves less than this part of the others is measured by them."""
_GUARD_MISS = 0.03
"""The search interpolates each guard by a cubic, which may miss by this part of the guard's
distance from zero or of its change."""
_CLEAR_MISS = 0.3
"""Or by this part of its least value, if it stays positive: a kink far from zero is harmless."""


class Sizes(NamedTuple):
    """A magnitude for each coordinate, velocity and auxiliary state."""

    q: Float[Array, " n"]
    v: Float[Array, " n"]
    aux: Any

    @classmethod
    def of(cls, x: Point) -> "Sizes":
        """Those of one point."""
        return cls(displacement_sizes(x), *jax.tree.map(jnp.abs, (x.v, x.aux)))

    @classmethod
    def between(cls, x: Point, other: Point) -> "Sizes":
        """Those of the difference of two points."""
        aux = None if x.aux is None else other.aux - x.aux
        return jax.tree.map(jnp.abs, cls(displacement(x, other.q), other.v - x.v, aux))

    def including(self, x: Point) -> "Sizes":
        """The larger of these and those of a point."""
        return jax.tree.map(jnp.maximum, self, Sizes.of(x))

    def driven(self, model: Model, x: Point, time: Array) -> "Sizes":
        """At least a small part of what the forces at `x` alone would give in that time."""
        v = _QUIET * time * force_magnitude(model, x) / diagonal(mass_matrix(model, x))
        return self._replace(q=jnp.maximum(self.q, time * v), v=jnp.maximum(self.v, v))


def state_error(
    model: Model,
    start: Point,
    end: Point,
    misses: Sizes,
    sizes: Sizes,
    h: Array,
    rtol: Array,
    atol: Array | None,
) -> Float[Array, ""]:
    """The largest of the misses of `q` and `v` at a step's end, over its tolerance."""
    mass, rounding = mass_matrix(model, end), _ROUNDINGS * jnp.finfo(h.dtype).eps
    inertia, now = diagonal(mass), Sizes.of(start).including(end)

    def shared(size: Array) -> Array:
        """The size of the whole motion in each coordinate's units, unless it is much lighter."""
        return jnp.minimum(jnp.sqrt(inertia @ size**2 / inertia), jnp.max(size))

    v_scale = velocity_scale(mass, now.v + h * force_magnitude(model, end) / inertia)
    ratios = []
    scales = now.q + h * v_scale, v_scale
    for miss, size, recent, scale in zip(misses, sizes, now, scales, strict=False):
        if atol is None:
            tolerance = rtol * jnp.maximum(size, _QUIET * shared(size))
        else:
            tolerance = atol + rtol * recent
        ratios.append(_ratio(miss, tolerance + rounding * shared(scale)))
    return jnp.max(jnp.concatenate(ratios))


def aux_error(
    model: Model,
    start: Point,
    end: Point,
    misses: Sizes,
    sizes: Sizes,
    h: Array,
    rtol: Array,
    atol: Array | None,
) -> Float[Array, " aux"]:
    """The same for each auxiliary state."""
    recent = jnp.maximum(jnp.abs(start.aux), jnp.abs(end.aux))
    tolerance = rtol * sizes.aux if atol is None else atol + rtol * recent
    decay = diagonal(jax.jacfwd(lambda aux: model.aux_rates(end._replace(aux=aux)))(end.aux))
    scale = recent + h * magnitude(model.aux_rates, end) / (1 + h * jnp.abs(decay))
    rounding = _ROUNDINGS * jnp.finfo(h.dtype).eps * scale
    return _ratio(misses.aux, tolerance + rounding)


def guard_error(start: Any, middle: Any, end: Any, h: Array) -> Float[Array, ""]:
    """How far the guards at a step's middle are from the cubic through its ends, likewise."""
    a, b, da, db = start.value, end.value, h * start.rate, h * end.rate
    value, slope = (a + b) / 2 + (da - db) / 8, 1.5 * (b - a) - (da + db) / 4
    miss = jnp.abs(middle.value - value) + jnp.abs(h * middle.rate - slope) / 4
    distance = jnp.minimum(jnp.abs(middle.value), jnp.abs(b))
    change = jnp.maximum(jnp.abs(da), jnp.abs(db)) / 4
    rounding = CLEARLY * (middle.tolerance + end.tolerance)
    clearance = jnp.minimum(jnp.minimum(a, b), middle.value)
    allowed = jnp.maximum(_GUARD_MISS * jnp.maximum(distance, change), _CLEAR_MISS * clearance)
    ratios = _ratio(miss, allowed + rounding)
    # A guard without a rate is idle, is held by a surface, or changes only by jumps. The middle
    # lies a little off the surfaces, where a guard may jump or have no value.
    moves = jnp.maximum(jnp.abs(start.rate), jnp.abs(end.rate)) > end.rate_tolerance
    counts = moves & middle.is_smooth & ~jnp.isnan(ratios)
    return jnp.max(jnp.append(jnp.where(counts, ratios, 0), 0))


def _ratio(error: Array, tolerance: Array) -> Array:
    return jnp.where(error == 0, 0, error / tolerance)
