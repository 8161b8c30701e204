"""Tells an optimum from a plateau, where the gradient vanishes because nothing moves.

A block under static friction, or one that the finger has not touched, ignores any small input.
Doing nothing is then a local optimum, however bad it is.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import mass_matrix
from ...mechanics._space import coordinate_sizes
from ...numerics._linear import solve
from ...numerics.optimisers._box_step import Vector
from ...simulation._trajectory import Trajectory
from ._program import ShootingProgram

Run = Callable[[Vector], tuple]
"""From the unknowns to the values and the motion, as `ShootingProgram.run`. More may follow."""

_PROBE = 1e-4
"""A change of the input, against a large one: far above rounding, and too small to break loose."""
_NO_RESPONSE = 1e-7
"""Against the response of the free model. The contact solver lets a stuck body creep far less."""
_SAMPLES, _OCTAVES = 512, (-2, 4)
"""How many changes `way_off` simulates, and their sizes against a large one, as powers of two."""


def hidden_coordinates(
    program: ShootingProgram,
    run: Run,
    z: Vector,
    motion: Trajectory,
    large: Vector,
) -> tuple[Bool[Array, " n"], Bool[Array, ""]]:
    """The coordinates that the cost would move but that ignore the input, and whether that is all.

    Args:
        program: The problem.
        run: Its `run`.
        z: The unknowns.
        motion: What they cause.
        large: A large change of the inputs among them.
    """

    def cost(q: Array, v: Array) -> Float[Array, ""]:
        return program.values(program.control(z), dataclasses.replace(motion, q=q, v=v))[0]

    by_q, by_v = jax.grad(cost, (0, 1))(motion.q, motion.v)
    matters = jnp.any(by_q != 0, axis=0)
    matters |= coordinate_sizes(program.problem.start, jnp.any(by_v != 0, axis=0).astype(int)) > 0
    response = jnp.max(jnp.abs(run(z + _PROBE * large)[1].q - motion.q), axis=0)
    size = jnp.maximum(jnp.max(response), _free_response(program, z, _PROBE * large))
    hidden = matters & (response <= _NO_RESPONSE * size)
    return hidden, jnp.any(hidden) & jnp.all(hidden == matters)


def way_off(
    program: ShootingProgram,
    run: Run,
    z: Vector,
    motion: Trajectory,
    hidden: Array,
    large: Float[Array, "k m"],
) -> tuple[Vector, Bool[Array, ""]]:
    """Of many random changes of `z`, the cheapest that moves a `hidden` coordinate, if any does.

    A simulation costs far less than a solve, so this finds a target that a few guesses would miss.
    The changes are mixtures of the `large` ones.
    """
    random = np.random.default_rng(0)
    sizes = 2.0 ** random.uniform(*_OCTAVES, (_SAMPLES, 1)) / len(large) ** 0.5
    mixtures = sizes * random.standard_normal((_SAMPLES, len(large)))

    def changed(mixture: Array) -> Vector:
        return jnp.clip(z + mixture @ large, *program.bounds())

    def cost(mixture: Array) -> Float[Array, ""]:
        values, other = run(changed(mixture))[:2]
        response = jnp.max(jnp.abs(other.q - motion.q), axis=0)
        moves = jnp.any(hidden & (response > _NO_RESPONSE * jnp.max(response)))
        return jnp.where(moves & jnp.isfinite(values[0]), values[0], jnp.inf)

    costs = lax.map(cost, mixtures)
    return changed(jnp.asarray(mixtures)[jnp.argmin(costs)]), jnp.isfinite(jnp.min(costs))


def _free_response(program: ShootingProgram, z: Vector, change: Vector) -> Float[Array, ""]:
    """About how far that change of the inputs would move the start, were there no contacts."""
    model, x = program.problem.model, program.problem.start
    u = jnp.max(jnp.abs(program.control(change).values), axis=0)
    force = model.force(x._replace(u=u)) - model.force(x)
    return jnp.max(jnp.abs(solve(mass_matrix(model, x), force))) * program.duration(z) ** 2
