"""The rotations that leave a model unchanged along a cycle, and the one that closes the cycle.

A top precesses and a wheel rolls along an arc, so their cycles end turned about the vertical. Such
a turn is an affine map of the vector z. Its generator is a combination of elementary ones: turns
of a quaternion about an axis of space or of the body, turns of two neighbouring coordinates into
each other, and translations. The combinations that change none of the model's scalars, and that
the return map carries along, are symmetries.

Maps here act on (u, 1), where u = (z - start) / scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import free_force, mass_matrix
from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...numerics._implicit import with_derivatives
from ...numerics._linear import solve
from .._svd import svd
from .._tolerance import INVARIANT, Tolerance
from .._vector import entries, finite, vector_of, with_vector
from ._samples import CycleSamples

_OFF_MOTION = 0.03
"""How far the probes are moved, in typical sizes. A steady motion hides what is no symmetry."""
_SPEEDS = 1e-3
"""The weight of the velocities in the distance. Against an angle's, theirs has local minima."""
_CORRECTIONS = 12
_SQUARINGS, _TERMS = 12, 8
"""Of the matrix exponential, which is then exact to rounding for angles up to 300."""
_INDEPENDENT = Tolerance(0.35)
"""A symmetry whose direction differs by less from those of the others adds nothing to them."""


class Turn(NamedTuple):
    """The rotation that takes the end of a cycle nearest to its start.

    Attributes:
        matrix: It takes (z, 1) to the turned z. Without such a symmetry it changes nothing.
        directions: Rows that span the symmetries' directions at the start, in units of `scale`.
    """

    matrix: Float[Array, "m m+1"]
    directions: Float[Array, "generators m"]

    def __call__(self, z: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.matrix[:, :-1] @ z + self.matrix[:, -1]


def can_turn(layout: Layout) -> bool:
    """Whether rotations are looked for. Other models have an angle that advances instead."""
    return bool(layout.space.quaternions or layout.velocity_constraints)


def nearest_turn(
    model: Model,
    samples: CycleSamples,
    jacobian: Float[Array, "m m"],
    scale: Float[Array, " m"],
    constant: Bool[Array, " m"],
) -> Turn:
    """The turn for a cycle whose return map has that Jacobian. `constant` entries never move."""
    x, origin = samples.start, lax.stop_gradient(vector_of(samples.start))

    def scaled(y: Point) -> Array:
        return jnp.append((vector_of(y) - origin) / scale, 1)

    start, end = scaled(x), scaled(samples.end)
    probes = jax.vmap(scaled)(samples.probes)
    offsets = np.sin(np.arange(1, probes.size + 1) ** 2).reshape(probes.shape)
    probes += (_OFF_MOTION * offsets * np.append(entries(x, "q", "v"), 0)).astype(scale.dtype)
    generators = _generators(x, origin, scale, constant, probes)

    def scalars_at(u: Array, like: Point) -> Array:
        return _scalars(model, samples, with_vector(like, origin + scale * u[:-1]))

    def read(turn: Array) -> Array:
        return lax.map(lambda pair: scalars_at(*pair), (probes @ turn.T, samples.probes))

    slopes = finite(lax.map(lambda pair: jax.jacfwd(scalars_at)(*pair), (probes, samples.probes)))
    here = read(jnp.eye(len(start), dtype=scale.dtype))
    sizes = jnp.max(jnp.linalg.norm(slopes, axis=-1) + finite(jnp.abs(here)), axis=0)
    weights = lax.stop_gradient(jnp.isfinite(here) / jnp.where(sizes > 0, sizes, 1))
    changes = jnp.einsum("pki,gij,pj->pkg", slopes * weights[..., None], generators, probes)
    changes = changes.reshape(-1, len(generators))
    inverse, identity = _inverse(changes), jnp.eye(len(generators), dtype=scale.dtype)

    # The return map has a say too, as it has felt every force, contact and reset of the cycle.
    stretch = finite(jacobian * scale / scale[:, None])
    lost = stretch @ (generators @ start)[:, :-1].T - (generators @ end)[:, :-1].T
    lost /= 100 * jnp.maximum(jnp.linalg.norm(stretch), 1)
    evidence = lax.stop_gradient(jnp.vstack([changes, lost]))
    symmetric = (identity - inverse @ changes) @ (identity - _inverse(evidence) @ evidence)
    symmetries = jnp.tensordot(symmetric.T, generators, 1)

    def mismatch(turn: Array) -> Array:
        return jnp.where(weights > 0, (read(turn) - here) * weights, 0).ravel()

    turn, aligning = _aligned(x, *lax.stop_gradient((symmetries, start, end, origin / scale)))
    found = jnp.max(jnp.abs(lax.stop_gradient(mismatch(turn)))) <= INVARIANT(scale)

    def nudged(amounts: Array) -> Array:
        small = jnp.tensordot(amounts, generators, 1)
        return turn + turn @ (small + small @ small / 2)

    def error(amounts: Array) -> Array:
        """Back to a symmetry, whose axis may move with a parameter, then along the symmetries."""
        broken = inverse @ mismatch(nudged(amounts))
        along = aligning @ (nudged(amounts - broken) @ end - start)
        return broken + lax.stop_gradient(symmetric) @ along

    closing = nudged(with_derivatives(error, jnp.zeros(len(generators), scale.dtype)))
    closing = jnp.where(found, closing, jnp.eye(len(start), dtype=scale.dtype))[:-1]
    linear = closing[:, :-1] * scale[:, None] / scale
    matrix = jnp.column_stack([linear, origin + scale * closing[:, -1] - linear @ origin])
    return Turn(matrix, (symmetries @ start)[:, :-1])


def without_turns(
    x: Point, turn: Turn, quotient: Float[Array, "m m"], free: Bool[Array, " m"]
) -> tuple[Float[Array, "m m"], Bool[Array, " m"]]:
    """The projection along the turns too, in units of `scale`, and the entries that stay free.

    Each independent turn takes the coordinate that it moves most, or else a velocity.
    """
    preference = np.where(entries(x, "q"), 1, _SPEEDS).astype(quotient.dtype)

    def eliminate(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        directions, quotient, free = state
        sizes = jnp.abs(directions) * (jnp.abs(directions) > _INDEPENDENT(quotient)) * preference
        row, entry = jnp.divmod(jnp.argmax(sizes), len(free))
        is_new = sizes[row, entry] > 0
        unit = is_new * directions[row] / jnp.where(is_new, directions[row, entry], 1)
        directions -= jnp.outer(directions[:, entry], unit)
        taken = is_new & (jnp.arange(len(free)) == entry)
        return (directions, quotient - jnp.outer(unit, quotient[entry]), free & ~taken), None

    state = turn.directions @ quotient.T, quotient, free
    return lax.scan(eliminate, state, length=min(turn.directions.shape))[0][1:]


def _scalars(model: Model, samples: CycleSamples, x: Point) -> Float[Array, " k"]:
    """Numbers that no symmetry changes. Those of what the cycle never used are zero."""
    force, layout = free_force(model, x), model.layout
    acceleration = solve(mass_matrix(model, x), force)
    resets = [model.lagrangian(reset(x)) for reset in model.resets]
    parts = [
        model.lagrangian(x),
        force @ x.v,
        force @ acceleration,
        jnp.sum(model.constraints(x) ** 2),
        jnp.sum(model.velocity_constraints(x) ** 2),
        jnp.where(samples.touched[layout.constraints :], model.gaps(x), 0),
        jnp.where(samples.fired, model.guards(x), 0),
        jnp.where(samples.fired, jnp.array(resets, x.t.dtype), 0),
    ]
    if x.aux is not None:
        parts.append(model.aux_rates(x))
    if layout.frictional:
        parts.append(jnp.sum(model.friction.slips(x) ** 2, axis=1))
    return jnp.hstack(parts)


def _generators(
    x: Point, origin: Array, scale: Array, constant: Array, probes: Array
) -> Float[Array, "generators m+1 m+1"]:
    """The elementary generators, each of which moves the probes by about one typical size."""
    linear, is_centred, offsets = _elementary(x)
    # Coordinates turn about the start, which keeps that turn distinct from the translations.
    moved = jnp.where(is_centred, 0, linear.astype(scale.dtype) @ origin) + offsets.astype(bool)
    scaled = jnp.concatenate([linear.astype(scale.dtype) * scale, moved[..., None]], axis=-1)
    scaled = jnp.pad(scaled / scale[:, None], ((0, 0), (0, 1), (0, 0)))
    sizes = jnp.sqrt(jnp.mean(jnp.sum((scaled @ probes.T) ** 2, axis=1), axis=1))
    usable = ~jnp.any((np.any(linear, axis=2) | (offsets > 0)) & constant, axis=1) & (sizes > 0)
    return lax.stop_gradient(scaled * jnp.where(usable, 1 / sizes, 0)[:, None, None])


def _elementary(x: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The generators dz = linear @ z + offset, and the entries that are places in space."""
    size, speeds = len(entries(x)), np.flatnonzero(entries(x, "v"))
    is_place = entries(x, "q", "memory") & ~entries(x, "quaternions")
    coordinates = np.flatnonzero(is_place & entries(x, "q"))
    spins = [start + k for start in x.space.spins for k in range(3)]
    speed_of = dict(zip(coordinates.tolist(), np.delete(speeds, spins).tolist(), strict=True))
    turns = []

    def add(*planes: tuple[int, int]) -> None:
        turns.append(np.zeros((size, size)))
        for i, j in planes:
            rate = 0.5 if entries(x, "quaternions")[i] else 1
            turns[-1][j, i], turns[-1][i, j] = rate, -rate

    for i in np.flatnonzero(is_place[:-1] & is_place[1:]).tolist():
        add((i, i + 1), *([(speed_of[i], speed_of[i + 1])] if i in speed_of else []))
    for w, spin in zip(x.space.quaternions, speeds[list(x.space.spins)], strict=True):
        for a, b, c in (0, 1, 2), (1, 2, 0), (2, 0, 1):
            add((w, w + 1 + a), (w + 1 + b, w + 1 + c))
            add((w, w + 1 + a), (w + 1 + c, w + 1 + b), (spin + c, spin + b))
    shifts = np.eye(size)[is_place]
    linear = np.stack(turns + [np.zeros((size, size))] * len(shifts))
    return linear, is_place, np.vstack([np.zeros((len(turns), size)), shifts])


def _aligned(
    x: Point, symmetries: Array, start: Array, end: Array, origin: Array
) -> tuple[Float[Array, "m+1 m+1"], Float[Array, "generators m+1"]]:
    """The symmetry that takes `end` nearest to `start`, by Gauss-Newton, and its last inverse."""
    weights = np.append(np.where(entries(x, "q"), 1, _SPEEDS), 0).astype(start.dtype)

    def correct(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        turn = state[0]
        for i in x.space.quaternions:
            # A quaternion and its negative are the same orientation.
            centre, rows = origin[i : i + 4], turn[i : i + 4]
            opposite = -rows.at[:, -1].add(2 * centre)
            is_nearer = (rows @ end + centre) @ (start[i : i + 4] + centre) >= 0
            turn = turn.at[i : i + 4].set(jnp.where(is_nearer, rows, opposite))
        inverse = _inverse(weights[:, None] * (turn @ (symmetries @ end).T)) * weights
        step = jnp.tensordot(inverse @ (start - turn @ end), symmetries, 1)
        return (turn @ _exponential(finite(step)), inverse), None

    identity = jnp.eye(len(start), dtype=start.dtype)
    return lax.scan(correct, (identity, 0 * symmetries[:, 0]), length=_CORRECTIONS)[0]


def _exponential(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """By scaling and squaring of eᴬ - 1. Padé's form would need LAPACK, which no kernel has."""
    small = matrix / 2**_SQUARINGS
    series = lax.fori_loop(
        0, _TERMS, lambda k, rest: (small + small @ rest) / (_TERMS - k), jnp.zeros_like(small)
    )
    change = lax.fori_loop(0, _SQUARINGS, lambda _, e: 2 * e + e @ e, series)
    return change + jnp.eye(len(matrix), dtype=matrix.dtype)


def _inverse(matrix: Float[Array, "k n"]) -> Float[Array, "n k"]:
    """The pseudo-inverse, as a constant. Singular values are measured against one."""
    left, singular, right = svd(lax.stop_gradient(finite(matrix)))
    kept = singular > INVARIANT(matrix)
    return (right.T * kept / jnp.where(kept, singular, 1)) @ left.T
