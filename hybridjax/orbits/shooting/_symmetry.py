"""The translations of (q, t, memory) that leave a model unchanged along a cycle.

A motion is periodic if one cycle translates its start by such a symmetry. Continuous ones are the
passing of time, a runner's position with its foothold, and a clock. Discrete ones are a period of
the forcing, a full turn, and the next stair. All are found by comparing the model's values at
some states of the cycle with those at their translates. A cycle that ends turned is turned back
first: see `_turning.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._model import Model
from ...mechanics._state import Point
from ...numerics._implicit import with_derivatives
from ...numerics._jacobian import with_jacobian
from ...numerics._table import select
from .._svd import pinv
from .._tolerance import INVARIANT, Tolerance
from .._vector import discrete_of, entries, finite, time_entry, vector_of, with_vector
from ._samples import SPREAD, CycleSamples, model_values, value_weights
from ._turning import Turn, can_turn, nearest_turn, without_turns

# Where to look for a multiple of the forcing period, in units of the time of return.
_PERIODS = (1.0, 0.85, 1.15, 0.7, 1.35, 0.55, 1.7)
_MOST_CORRECTIONS = 24
_ASIDE = 0.02
"""The part of its size by which a probe leaves a state of rest. Its fourth power is no rounding."""
_CONVERGED = Tolerance(0.75)
"""The rounding of the model's values: smaller steps and singular values carry no information."""


class Symmetry(NamedTuple):
    """The symmetry nearest to a cycle's translation.

    Attributes:
        shift: That translation. Its advancing entries are the cycle's own.
        found: Whether there is one. If not, `shift` is only the continuous part.
        free: The unknowns of the search: all entries but one for each continuous symmetry, and
            but the memory that no reset writes.
        translations: Columns that span the continuous translations, in units of `scale`.
        quotient: The projection onto the free entries, along the continuous symmetries.
        turn: What is applied to the end before the shift; `None` for a model that cannot turn.
    """

    shift: Float[Array, " m"]
    found: Bool[Array, ""]
    free: Bool[Array, " m"]
    translations: Float[Array, "m m"]
    quotient: Float[Array, "m m"]
    turn: Turn | None

    def turned_back(self, end: Point) -> Float[Array, " m"]:
        """The vector of a cycle's end, without its turn."""
        return vector_of(end) if self.turn is None else self.turn(vector_of(end))


def nearest_symmetry(
    model: Model,
    samples: CycleSamples,
    jacobian: Float[Array, "m m"],
    scale: Float[Array, " m"],
) -> Symmetry:
    """The symmetry nearest to the translation from `samples.start` to `samples.end`."""
    x, probes = samples.start, _off_rest(samples.probes, scale)
    moved = (vector_of(samples.end) - vector_of(x)) / scale
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    stretch = lax.stop_gradient(finite(jacobian * scale / scale[:, None] - identity))
    constant = entries(x, "memory") & (moved == 0) & jnp.all(stretch == 0, axis=1)
    movable, turn = ~entries(x, "v", "quaternions") & ~constant, None
    if can_turn(model.layout):
        turn = nearest_turn(model, samples, jacobian, scale, constant)
        moved = (turn(vector_of(samples.end)) - vector_of(x)) / scale

    @jax.jit
    def read(y: Point, shift: Array) -> Array:
        return jnp.concatenate(model_values(model, with_vector(y, vector_of(y) + shift * scale)))

    here, slopes, weights = _weighted_slopes(read, samples._replace(probes=probes), scale)
    slopes *= movable

    # The return map has a say too, as it has felt any force that falls between the probes.
    felt = stretch / (100 * jnp.maximum(jnp.linalg.norm(stretch), 1))
    evidence = jnp.concatenate([lax.stop_gradient(slopes), felt * movable])
    advancing = movable & _redundant(evidence, x)
    bounded = movable & ~advancing
    inverse = pinv(slopes * bounded, _CONVERGED(scale)) * bounded[:, None]
    carried = (identity - inverse @ slopes) * advancing

    @jax.jit
    def mismatch(shift: Array) -> Array:
        def at(y: Point, value: Array, weight: Array) -> Array:
            change = read(counted_on(y, x, samples.end), shift) - value
            return jnp.where(weight > 0, change * weight, 0)

        return lax.map(lambda probe: at(*probe), (probes, here, weights)).ravel()

    seen = bounded & (jnp.linalg.norm(slopes, axis=0) > INVARIANT(scale))
    starts = _starts(x, carried @ moved, moved, seen)
    shift, found = _closest(mismatch, time_entry(x), *lax.stop_gradient((inverse, starts, moved)))
    found &= _same_flags(x, samples.end)
    shift = jnp.where(advancing, moved, jnp.where(found, shift, carried @ moved))
    shift = with_derivatives(lambda d: lax.stop_gradient(inverse) @ mismatch(d) * found, shift)

    free = ~advancing & ~constant
    quotient = (identity - carried) * free[:, None]
    translations = (identity - quotient) * advancing
    if turn is not None:
        quotient, free = without_turns(x, turn, quotient, free)
    quotient *= scale[:, None] / scale
    return Symmetry(shift * scale, found, free, translations, quotient, turn)


def _off_rest(probes: Point, scale: Float[Array, " m"]) -> Point:
    """The probes, displaced a little in the coordinates and auxiliary states that stand still.

    Where a stiffness passes through zero, as in buckling, only the force beside the orbit shows
    that there is no symmetry.
    """
    z, reach = jax.vmap(vector_of)(probes), _ASIDE * lax.stop_gradient(scale)
    x = jax.tree.map(lambda stack: stack[0], probes)
    rests = entries(x, "q", "aux") & ~entries(x, "quaternions") & (jnp.ptp(z, axis=0) < reach)
    shares = np.resize(SPREAD, (len(z), 1)).astype(z.dtype)
    return jax.vmap(with_vector)(probes, z + shares * jnp.where(rests, reach, 0))


def _weighted_slopes(
    read: Callable[[Point, Array], Array], samples: CycleSamples, scale: Array
) -> tuple[Float[Array, "probes k"], Float[Array, "probes*k m"], Float[Array, "probes k"]]:
    """The model's values at the probes, their slopes times their weights, and those weights.

    The probes are taken in loops, as a kernel would otherwise write out the terms of each.
    """

    def linearised(y: Point) -> tuple[Array, Array, Array]:
        values, slopes = with_jacobian(lambda shift: read(y, shift), jnp.zeros_like(scale))
        return values, slopes, jnp.linalg.norm(slopes, axis=1) + jnp.abs(values)

    def weighted(slopes: Array, sizes: Array) -> tuple[Array, Array]:
        weights = jnp.where(jnp.isfinite(sizes), common, 0)
        return finite(slopes) * weights[:, None], weights

    values, slopes, sizes = lax.map(linearised, samples.probes)
    sizes = lax.stop_gradient(sizes)
    common = value_weights(samples, sizes, lax.stop_gradient(scale))
    slopes, weights = lax.map(lambda probe: weighted(*probe), (slopes, sizes))
    return values, slopes.reshape(-1, len(scale)), weights


def _redundant(matrix: Float[Array, "k m"], x: Point) -> Bool[Array, " m"]:
    """The columns spanned by those before them, in the order memory, coordinates, time.

    So it is the time or a coordinate that is taken to advance, and memory follows it.
    """
    order = np.argsort(entries(x, "q") + 2 * entries(x, "t"), kind="stable")

    def eliminate(rest: Array, column: Array) -> tuple[Array, Array]:
        length = jnp.linalg.norm(rest[:, column])
        spanned = length <= INVARIANT(rest)
        unit = jnp.where(spanned, 0, rest[:, column] / length)
        return rest - jnp.outer(unit, unit @ rest), spanned

    return lax.scan(eliminate, matrix, jnp.asarray(order))[1][np.argsort(order)]


def _starts(x: Point, carried: Array, moved: Array, seen: Array) -> Float[Array, "starts m"]:
    """Translations to start from: with and without the cycle's own turn, at several periods."""
    periods = np.asarray(_PERIODS, moved.dtype)[:, None]
    places = jnp.stack([carried, jnp.where(seen, moved, carried)])[:, None]
    return jnp.where(seen & entries(x, "t"), periods * moved, places).reshape(-1, len(moved))


def _closest(
    mismatch: Callable[[Array], Array], time: int, inverse: Array, starts: Array, moved: Array
) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """The symmetry closest to `moved` that Gauss-Newton reaches from `starts`.

    The model has the same slopes at every symmetry, so one `inverse` converges quadratically.
    """

    def correct(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        shift, _, _, count = state
        errors = lax.stop_gradient(mismatch(shift))
        step = inverse @ errors
        return shift - step, jnp.max(jnp.abs(errors)), jnp.max(jnp.abs(step)), count + 1

    def is_moving(state: tuple[Array, Array, Array, int]) -> Array:
        return (state[2] > _CONVERGED(moved)) & (state[3] < _MOST_CORRECTIONS)

    def closer(best: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        # Without forcing or turns, all starts are the same.
        is_new = ~jnp.any(jnp.all(starts == starts[i], axis=1) & (index < i))
        begin = starts[i], far, is_new.astype(far.dtype), 0
        shift, error, _, _ = lax.while_loop(is_moving, correct, begin)
        valid = (error <= INVARIANT(moved)) & (shift[time] >= moved[time] / 4)
        distance = jnp.linalg.norm(shift - moved)
        return select(valid & (distance < best[1]), (shift, distance), best), None

    index, far = jnp.arange(len(starts)), jnp.asarray(jnp.inf, moved.dtype)
    (shift, distance), _ = lax.scan(closer, (moved, far), index)
    return shift, distance < far


def counted_on(x: Point, start: Point, end: Point, cycles: int = 1) -> Point:
    """`x` with its mode and integer memory advanced as from `start` to `end`, so many times."""

    def advance(value: Array, first: Array, last: Array) -> Array:
        return (
            value + cycles * (last - first) if jnp.issubdtype(value.dtype, jnp.integer) else value
        )

    mode, memory = jax.tree.map(advance, *((y.mode, y.memory) for y in (x, start, end)))
    return x._replace(mode=mode, memory=memory)


def _same_flags(start: Point, end: Point) -> Bool[Array, ""]:
    pairs = zip(discrete_of(start), discrete_of(end), strict=True)
    return jnp.all(jnp.array([jnp.all(a == b) for a, b in pairs if a.dtype == bool], bool))
