"""Newton's method on the return map, damped by a trust region.

The first shot shows which equalities hold on the section, and the second starts from the guess
moved onto them. Where Newton's method is stuck, the motion itself is followed for some cycles.
There is one call of the return map, as each takes seconds to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import energy, mass_matrix
from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._system import System
from ...numerics._linear import diagonal
from ...numerics._table import select
from ...simulation._status import Status
from .._orbit import OrbitStatus
from ._projection import Equalities, none_of, required, settle
from .._settings import Settings
from ._cycle import Shot, residual, residual_slope, shoot
from .._vector import entries, finite, rounding, vector_of, with_vector

_WIDEST = 0.75
"""The largest step, in typical sizes. It is below one, so that no step stops the motion dead."""
_PATIENCE = 24
"""How many Newton steps are tried before following the motion."""
_FAR = 0.1
"""An orbit this far from the guess may have a nearer, stable neighbour, beyond a fold."""
_SECOND_LOOK = 4
"""How many cycles of the motion to follow before looking for that neighbour."""
_RESTING = 1e-8
"""The kinetic energy, against the guess's, at which the motion has died out."""


class Orders(NamedTuple):
    """How to search. Continuation asks for single shots, and so shares the search's compilation.

    Attributes:
        most_shots: The budget.
        as_given: Whether the first shot counts as the orbit, if it returns.
        wanted: Equalities to move the guess onto before that shot.
        scale: The sizes to measure that move in, if `as_given`.
        free: The entries that it should move.
    """

    most_shots: Any
    as_given: Any
    wanted: Equalities
    scale: Any
    free: Any

    @classmethod
    def plain(cls, layout: Layout, section: str, x: Point, most_shots: int) -> "Orders":
        """For a guess of which nothing is known."""
        ones = np.ones(len(entries(x)), x.q.dtype)
        budget = np.asarray(most_shots, np.int32)
        return cls(budget, np.asarray(False), none_of(layout, section), ones, ones > 0)


class _Search(NamedTuple):
    """The state of the loop.

    Attributes:
        best: The shot that the next trial is built from.
        trial: The start of the next shot, before it is moved onto the section.
        radius: Of the trust region.
        coasting: How many shots are yet to be taken whatever their residual.
        tries: Newton steps since the last of those.
        restarts: How often Newton's method has been stuck.
        shots: Shots so far.
        vigour: That of the guess.
        converged: Whether `best` closes.
        stopped: Whether there is nothing left to try.
    """

    best: Shot
    trial: Point
    radius: Float[Array, ""]
    coasting: Int[Array, ""]
    tries: Int[Array, ""]
    restarts: Int[Array, ""]
    shots: Int[Array, ""]
    vigour: Float[Array, ""]
    converged: Bool[Array, ""]
    stopped: Bool[Array, ""]


def search(
    system: System, settings: Settings, guess: Point, orders: Orders
) -> tuple[Shot, OrbitStatus, Int[Array, ""]]:
    """The best shot, how the search ended, and the number of shots."""
    model, section = Model(system, guess, settings.control), settings.section
    level, rough = energy(model, guess), _rough_sizes(model, guess, settings)
    rough = jnp.where(orders.as_given, orders.scale, rough)
    least = jax.tree.map(jnp.logical_or, required(model, section, guess), orders.wanted)
    fire = jax.jit(lambda x: shoot(system, settings, x))

    def iterate(state: _Search) -> _Search:
        best, early = state.best, state.shots < 2
        wanted = select(state.shots == 0, least, best.equalities)
        scale, free = select(early, (rough, orders.free), (best.scale, best.symmetry.free))
        shot = fire(settle(model, section, state.trial, wanted, scale, free))
        return _judged(state, shot, guess, level)

    def attempt(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        kept, spent, _ = carry
        is_second = spent > 0
        state = lax.while_loop(
            lambda s: ~s.converged & ~s.stopped & (spent + s.shots < orders.most_shots),
            iterate,
            begin._replace(coasting=begin.coasting + _SECOND_LOOK * is_second),
        )
        distance = _distance(state.best, guess)
        is_nearer = state.converged & (distance < _distance(kept.best, guess))
        again = ~is_second & state.converged & (distance > _FAR)
        return select(~is_second | is_nearer, state, kept), spent + state.shots, again

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fire, guess))
    zero, no, radius = jnp.int32(0), jnp.array(False), jnp.asarray(_WIDEST, level.dtype)
    begin = _Search(blank, guess, radius, zero + 2, zero, zero, zero, 0 * radius, no, no)
    state, spent, _ = lax.while_loop(lambda carry: carry[2], attempt, (begin, zero, ~no))
    given = orders.as_given & state.best.usable & state.best.symmetry.found
    return state.best, _status(state._replace(converged=state.converged | given)), spent


def _distance(shot: Shot, guess: Point) -> Float[Array, ""]:
    """How far the guess is from a shot's start, against the range of each entry over the cycle."""
    run, known = shot.trajectory, shot.time + 1
    ranges = jnp.concatenate([jnp.ptp(run.q, axis=0), jnp.max(jnp.abs(run.v), axis=0)])
    sizes = jnp.maximum(jnp.append(ranges, shot.period), shot.scale[:known] / 10)
    return jnp.linalg.norm((vector_of(shot.start) - vector_of(guess))[:known] / sizes)


def _rough_sizes(model: Model, x: Point, settings: Settings) -> Float[Array, " m"]:
    """The proportions of the vector's entries, before any cycle is known."""
    speed, time = diagonal(mass_matrix(model, x)) ** -0.5, settings.max_period / 8
    known = jnp.concatenate([speed * time, speed, jnp.full(1, time, speed.dtype)])
    return jnp.pad(known, (0, int(entries(x, "memory").sum())))


def _judged(state: _Search, shot: Shot, guess: Point, level: Array) -> _Search:
    """Keep or reject a shot, and choose the next."""
    first, coasting = state.shots == 0, state.coasting > 0
    before, after = (jnp.linalg.norm(residual(s, level, state.best)) for s in (state.best, shot))
    better = shot.usable & shot.symmetry.found & (after < before)
    # If the guess cannot be moved onto the section, its first return is still there to go on from.
    retreats = (state.shots == 1) & ~shot.usable
    best = select(jnp.where(coasting, ~retreats, better), shot, state.best)
    length = jnp.linalg.norm((vector_of(state.trial) - vector_of(state.best.start)) / best.scale)
    radius = jnp.where(better, jnp.maximum(state.radius, 2 * length), length / 3)
    radius = jnp.where(coasting, _WIDEST, jnp.minimum(radius, _WIDEST))

    error = finite(residual(best, level, best))
    step, reducible = _damped_step(finite(residual_slope(best)), error, radius)
    size, loose = jnp.linalg.norm(error), rounding(error, 0.5)
    at_floor = ~coasting & ~(better & (after < before / 2)) & (reducible <= loose)
    converged = best.usable & best.symmetry.found & (size <= jnp.maximum(loose, best.leak))
    converged &= ~first & ~retreats & (at_floor | (reducible <= rounding(error, 0.8)))

    tries = jnp.where(coasting, 0, state.tries + 1)
    stuck = (tries >= _PATIENCE) | (radius < 1e-3 * jnp.minimum(size, 1)) | (reducible < size / 1e3)
    stuck &= ~coasting & (size > best.leak)
    left = jnp.where(stuck, 4**state.restarts, state.coasting - coasting)
    left = jnp.maximum(left, retreats | ~best.symmetry.found)
    onward = _moved_back(best)
    newton = with_vector(best.start, vector_of(best.start) + step * best.scale)
    trial = select(first, guess, select(left > 0, onward, newton))
    vigour = jnp.where(state.shots < 2, best.vigour, state.vigour)
    lost = jnp.where(first, ~shot.returned, coasting & ~retreats & ~shot.usable)
    return _Search(
        best=best,
        trial=trial._replace(closed=best.end.closed),
        radius=radius,
        coasting=left,
        tries=tries,
        restarts=state.restarts + stuck,
        shots=state.shots + 1,
        vigour=vigour,
        converged=converged,
        stopped=lost | (best.vigour < _RESTING * vigour),
    )


def _moved_back(shot: Shot) -> Point:
    """The end of a shot, carried back by the symmetry to where it started."""
    like = select(shot.symmetry.found, shot.start, shot.end)
    return with_vector(like, vector_of(shot.end) - shot.symmetry.shift)


def _damped_step(slope: Array, error: Array, radius: Array) -> tuple[Array, Array]:
    """The least damped Levenberg-Marquardt step within `radius`, and the error in Newton's reach.

    Directions in which the map is neutral are left alone.
    """
    left, singular, right = jnp.linalg.svd(slope, full_matrices=False)
    kept = singular > rounding(error, 0.6) * jnp.maximum(singular[0], 1)
    parts, singular = (error @ left) * kept, jnp.where(kept, singular, 1)
    damping = np.append(0, np.geomspace(1e-14, 1e14, 200)).astype(error.dtype)[:, None]
    steps = -parts * singular / (singular**2 + damping)
    return steps[jnp.argmax(jnp.linalg.norm(steps, axis=1) <= radius)] @ right, jnp.linalg.norm(
        parts
    )


def _status(state: _Search) -> OrbitStatus:
    best, run = state.best, state.best.trajectory
    faded = (best.vigour <= _RESTING**0.5 * state.vigour) | (best.returned & ~best.usable)
    status: Any = OrbitStatus.no_convergence
    reason: Any
    for holds, reason in (
        (~best.symmetry.found, OrbitStatus.not_periodic),
        (~best.returned, OrbitStatus.no_return),
        (faded & (state.shots > 1), OrbitStatus.at_rest),
        (~run.ok, OrbitStatus.simulation_failed),
        (run.status == Status.zeno, OrbitStatus.at_rest),
        (state.converged & (best.vigour >= _RESTING * state.vigour), OrbitStatus.successful),
    ):
        status = OrbitStatus.where(holds, reason, status)
    return status
