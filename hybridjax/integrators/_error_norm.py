"""How far a step is from its tolerances: above one, it is too long."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..mechanics._dynamics import mass_matrix, momentum
from ..mechanics._model import Model, reads
from ..mechanics._space import coordinate_sizes, displacement, displacement_sizes, moved
from ..mechanics._state import Point
from ..mechanics._surfaces import (
    force_magnitude,
    on_points,
    potential_force,
    surface_speeds,
    surfaces,
)
from ..numerics._jacobian import with_jacobian
from ..numerics._linear import diagonal, solve
from ..numerics._rounding import magnitude
from ._guards import CLEARLY

_ROUNDINGS = 4
"""Two ways of taking a step differ by up to so many roundings, however short it is."""
_MOST_BLUR = 0.01
"""The rounding of the time excuses no more than this part of a motion."""
_QUIET = 1e-3
"""Rounding from afar matters only to a coordinate that moves less than this part of the others."""
_DRIVEN = 1e-3
"""The part of a force's effect that counts as the size of a motion from rest."""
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
        v = _DRIVEN * time * force_magnitude(model, x) / diagonal(mass_matrix(model, x))
        return self._replace(q=jnp.maximum(self.q, time * v), v=jnp.maximum(self.v, v))


def may_peak_at_events(model: Model) -> bool:
    """Whether a force may have a narrow peak just where a step ends, as in Stribeck's law.

    A longer step passes over that peak, so its test says nothing of one that ends on the event.
    """
    return reads(model.guards, "v") or model.friction.varies_with_speed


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
    now = Sizes.of(start).including(end)
    scales = _rounding_scales(model, end, now, sizes, h)
    entries = zip(misses[:2], sizes, now, scales, strict=False)
    return jnp.max(jnp.concatenate([_error(*entry, rtol, atol) for entry in entries]))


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
    scale = recent + h * magnitude(model.aux_rates, end) * aux_memory(model, end, h)
    return _error(misses.aux, sizes.aux, recent, scale, rtol, atol)


def aux_memory(model: Model, x: Point, h: Array) -> Float[Array, " aux"]:
    """The part of an error in its rate that each auxiliary state still has after a step."""
    decay = diagonal(jax.jacfwd(lambda aux: model.aux_rates(x._replace(aux=aux)))(x.aux))
    return 1 / (1 + h * jnp.abs(decay))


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


def _error(
    miss: Array, size: Array, recent: Array, scale: Array, rtol: Array, atol: Array | None
) -> Array:
    """Misses over their tolerances. Rounding is excused, as no step would lessen it."""
    precision = jnp.finfo(miss.dtype)
    # Near underflow, the terms of a step are flushed to zero.
    rounding = _ROUNDINGS * precision.eps * scale + precision.tiny / precision.eps
    return _ratio(miss, (rtol * size if atol is None else atol + rtol * recent) + rounding)


def _rounding_scales(model: Model, x: Point, now: Sizes, sizes: Sizes, h: Array) -> Sizes:
    """The scales of the rounding errors that a step to `x` leaves in `q` and `v`.

    Each coordinate has its own, and what the mass, the forces and the surfaces pass on to it.
    """
    mass, eps = mass_matrix(model, x), jnp.finfo(h.dtype).eps
    inverse = jnp.abs(solve(mass, jnp.eye(len(mass), dtype=mass.dtype)))

    def impulses(y: Point) -> Array:
        return momentum(model, y) + h * _forces(model, y)

    def terms(function: Callable[[Point], Array], q: Array, v: Array, size: Array) -> Array:
        scale = magnitude(function, x, x._replace(q=jnp.abs(x.q) + coordinate_sizes(x, q), v=v))
        return _unless_blurred(function, x, scale, size) if _reads_time(model) else scale

    q, momenta = h * now.v, jnp.abs(mass) @ sizes.v
    if not (model.layout.constraints or model.layout.gaps or model.layout.frictional):
        v = inverse @ terms(impulses, q, now.v, momenta)
    else:

        def speeds(y: Point) -> Array:
            return _holding(model, x.closed, surface_speeds(model, y), model.friction.slips(y))

        def values(y: Point) -> Array:
            none = jnp.zeros_like(model.friction.slips(x))
            return _holding(model, x.closed, surfaces(model, y), none)

        def reactions(y: Point) -> Array:
            return jax.vjp(lambda v: speeds(y._replace(v=v)), y.v)[1](loads)[0]

        rows = with_jacobian(lambda v: speeds(x._replace(v=v)), x.v)[1]
        shares, rows = _shares(mass, rows), jnp.abs(rows)
        q += shares @ terms(values, q, now.v, rows @ sizes.q)
        free = terms(impulses, q, now.v, momenta)
        loads = free @ shares
        v = inverse @ (free + magnitude(reactions, x))
        v += shares @ terms(speeds, q, v, rows @ sizes.v)
    if len(mass) > 2:
        root = jnp.sqrt(diagonal(mass))
        is_quiet = jnp.min(root * sizes.v) < _QUIET * jnp.max(root * sizes.v)
        v = lax.cond(is_quiet, lambda: _through_forces(model, x, v, root, h), lambda: v)
    # Ahead of a wave, coordinates grow from nothing through hundreds of powers of ten.
    v += eps * jnp.max(sizes.v)
    return Sizes(now.q + q + h * v, v, None)


def _forces(model: Model, x: Point) -> Float[Array, " n"]:
    return potential_force(model, x) + model.force(x)


def _through_forces(model: Model, x: Point, v: Array, root: Array, h: Array) -> Float[Array, " n"]:
    """The scales `v` with what chains of forces pass on. `root` is that of each inertia."""

    def impulses(dv: Array) -> Array:
        return h * _forces(model, moved(x, h * dv / root)._replace(v=x.v + dv / root)) / root

    slopes = jnp.nan_to_num(jnp.abs(jax.jacfwd(impulses)(jnp.zeros_like(v))), nan=0)
    # However short the step, a coordinate on a spring comes to follow the spring's other end.
    own = diagonal(slopes)[:, None]
    gains = jnp.minimum(slopes / jnp.where(own > 0, jnp.minimum(own, 1), 1), 1)

    def further(scales: tuple[Array, Array]) -> tuple[Array, Array]:
        return scales[1], jnp.maximum(scales[1], jnp.max(gains * scales[1], axis=1))

    return lax.while_loop(lambda s: jnp.any(s[1] > s[0]), further, (0 * v, root * v))[1] / root


def _holding(model: Model, closed: Bool[Array, " gaps"], normal: Array, slips: Array) -> Array:
    """Values of the surfaces and then of the slips, with zeros for open contacts."""
    normal = jnp.where(
        jnp.pad(closed, (model.layout.constraints, 0), constant_values=True), normal, 0
    )
    if not model.layout.frictional:
        return normal
    rubs = on_points(model, closed, True)[:, None] & model.friction.in_use
    return jnp.append(normal, jnp.where(rubs, slips, 0))


def _shares(mass: Float[Array, "n n"], rows: Float[Array, "k n"]) -> Float[Array, "n k"]:
    """|M⁻¹Gᵀ (G M⁻¹Gᵀ)⁻¹|: how far each coordinate moves when one row's error is removed.

    The rows are taken as stiff springs, so they may be redundant.
    """
    mobility = rows**2 @ (1 / diagonal(mass))
    springs = rows.T / jnp.where(mobility > 0, mobility, 1)
    return jnp.abs(solve(jnp.finfo(mass.dtype).eps ** 0.5 * mass + springs @ rows, springs))


def _reads_time(model: Model) -> bool:
    functions = model.lagrangian, model.force, model.constraints, model.gaps
    return any(reads(f, "t") for f in (*functions, model.velocity_constraints))


def _unless_blurred(
    function: Callable[[Point], Array], x: Point, scale: Array, size: Array
) -> Array:
    """A function's scale of rounding, but less where that of the time would swamp its `size`."""
    value, blur = jax.jvp(lambda t: function(x._replace(t=t)), (x.t,), (x.t,))
    most = _MOST_BLUR / (_ROUNDINGS * jnp.finfo(value.dtype).eps) * (size + jnp.abs(value))
    return jnp.where(jnp.abs(blur) > most, most, scale)


def _ratio(error: Array, tolerance: Array) -> Array:
    return jnp.where(error == 0, 0, error / tolerance)
