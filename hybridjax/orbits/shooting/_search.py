"""Newton's method on the return map, damped by a trust region.

The first cycle shows which equalities hold on the section, and the second starts from the guess
moved onto them. Where Newton's method is stuck, the motion itself is followed for some cycles.
The return map is called in one place only, as each call is traced and compiled by itself.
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
from .._settings import OrbitSettings
from .._tolerance import CLOSED, RANK, Tolerance
from .._vector import entries, finite, vector_of, with_vector
from ._cycle import Cycle, residual, residual_slope, run_cycle
from ._projection import Equalities, none_of, project, required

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
_CONVERGED = Tolerance(0.8)
"""A residual at the level of one cycle's rounding, which no further step could reduce."""
_STUCK = 1e-3
"""Newton's method is stuck if its next step can remove only this share of the residual."""


class SearchOptions(NamedTuple):
    """How to search. Continuation asks for single cycles, and so shares the search's compilation.

    Attributes:
        max_cycles: The budget.
        as_given: Whether the first cycle counts as the orbit, if it returns.
        wanted: Equalities to move the guess onto before that cycle.
        scale: The sizes to measure that move in, if `as_given`.
        free: The entries that it should move.
    """

    max_cycles: Any
    as_given: Any
    wanted: Equalities
    scale: Any
    free: Any

    @classmethod
    def plain(cls, layout: Layout, section: str, x: Point, max_cycles: int) -> "SearchOptions":
        """For a guess of which nothing is known."""
        ones = np.ones(len(entries(x)), x.q.dtype)
        budget = np.asarray(max_cycles, np.int32)
        return cls(budget, np.asarray(False), none_of(layout, section), ones, ones > 0)


class _NewtonState(NamedTuple):
    """The state of the loop.

    Attributes:
        best: The cycle that the next trial is built from.
        trial: The start of the next cycle, before it is moved onto the section.
        radius: Of the trust region.
        plain_cycles: How many cycles are yet to be taken whatever their residual.
        tries: Newton steps since the last of those.
        restarts: How often Newton's method has been stuck.
        cycles: Cycles so far.
        energy_scale: That of the guess.
        converged: Whether `best` closes.
        stopped: Whether there is nothing left to try.
    """

    best: Cycle
    trial: Point
    radius: Float[Array, ""]
    plain_cycles: Int[Array, ""]
    tries: Int[Array, ""]
    restarts: Int[Array, ""]
    cycles: Int[Array, ""]
    energy_scale: Float[Array, ""]
    converged: Bool[Array, ""]
    stopped: Bool[Array, ""]


def search(
    system: System, settings: OrbitSettings, guess: Point, options: SearchOptions
) -> tuple[Cycle, OrbitStatus, Int[Array, ""]]:
    """The best cycle, how the search ended, and the number of cycles."""
    model, section = Model(system, guess, settings.control), settings.section
    level, rough = energy(model, guess), _rough_sizes(model, guess, settings)
    rough = jnp.where(options.as_given, options.scale, rough)
    least = jax.tree.map(jnp.logical_or, required(model, section, guess), options.wanted)
    evaluate = jax.jit(lambda x: run_cycle(system, settings, x))

    def iterate(state: _NewtonState) -> _NewtonState:
        best, early = state.best, state.cycles < 2
        wanted = select(state.cycles == 0, least, best.equalities)
        scale, free = select(early, (rough, options.free), (best.scale, best.symmetry.free))
        cycle = evaluate(project(model, section, state.trial, wanted, scale, free))
        return _accept_or_reject(state, cycle, guess, level)

    def attempt(carry: tuple[_NewtonState, Array, Array]) -> tuple[_NewtonState, Array, Array]:
        kept, spent, _ = carry
        is_second = spent > 0
        state = lax.while_loop(
            lambda s: ~s.converged & ~s.stopped & (spent + s.cycles < options.max_cycles),
            iterate,
            begin._replace(plain_cycles=begin.plain_cycles + _SECOND_LOOK * is_second),
        )
        distance = _distance(state.best, guess)
        is_nearer = state.converged & (distance < _distance(kept.best, guess))
        again = ~is_second & state.converged & (distance > _FAR)
        return select(~is_second | is_nearer, state, kept), spent + state.cycles, again

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, guess))
    zero, no, radius = jnp.int32(0), jnp.array(False), jnp.asarray(_WIDEST, level.dtype)
    begin = _NewtonState(blank, guess, radius, zero + 2, zero, zero, zero, 0 * radius, no, no)
    state, spent, _ = lax.while_loop(lambda carry: carry[2], attempt, (begin, zero, ~no))
    given = options.as_given & state.best.usable & state.best.symmetry.found
    return state.best, _status(state._replace(converged=state.converged | given)), spent


def _distance(cycle: Cycle, guess: Point) -> Float[Array, ""]:
    """How far the guess is from a cycle's start, against the range of each entry over the cycle."""
    run, known = cycle.trajectory, cycle.time + 1
    ranges = jnp.concatenate([jnp.ptp(run.q, axis=0), jnp.max(jnp.abs(run.v), axis=0)])
    sizes = jnp.maximum(jnp.append(ranges, cycle.period), cycle.scale[:known] / 10)
    return jnp.linalg.norm((vector_of(cycle.start) - vector_of(guess))[:known] / sizes)


def _rough_sizes(model: Model, x: Point, settings: OrbitSettings) -> Float[Array, " m"]:
    """The proportions of the vector's entries, before any cycle is known."""
    speed, time = diagonal(mass_matrix(model, x)) ** -0.5, settings.max_period / 8
    known = jnp.concatenate([speed * time, speed, jnp.full(1, time, speed.dtype)])
    return jnp.pad(known, (0, int(entries(x, "memory").sum())))


def _accept_or_reject(
    state: _NewtonState, cycle: Cycle, guess: Point, level: Array
) -> _NewtonState:
    """Keep or reject a cycle, and choose the next."""
    first, plain_cycles = state.cycles == 0, state.plain_cycles > 0
    before, after = (jnp.linalg.norm(residual(s, level, state.best)) for s in (state.best, cycle))
    better = cycle.usable & cycle.symmetry.found & (after < before)
    # If the guess cannot be moved onto the section, its first return is still there to go on from.
    retreats = (state.cycles == 1) & ~cycle.usable
    best = select(jnp.where(plain_cycles, ~retreats, better), cycle, state.best)
    length = jnp.linalg.norm((vector_of(state.trial) - vector_of(state.best.start)) / best.scale)
    radius = jnp.where(better, jnp.maximum(state.radius, 2 * length), length / 3)
    radius = jnp.where(plain_cycles, _WIDEST, jnp.minimum(radius, _WIDEST))

    error = finite(residual(best, level, best))
    step, reducible = _damped_step(finite(residual_slope(best)), error, radius)
    size, loose = jnp.linalg.norm(error), CLOSED(error)
    at_floor = ~plain_cycles & ~(better & (after < before / 2)) & (reducible <= loose)
    converged = best.usable & best.symmetry.found & (size <= jnp.maximum(loose, best.energy_drift))
    converged &= ~first & ~retreats & (at_floor | (reducible <= _CONVERGED(error)))

    tries = jnp.where(plain_cycles, 0, state.tries + 1)
    stuck = (
        (tries >= _PATIENCE)
        | (radius < _STUCK * jnp.minimum(size, 1))
        | (reducible < _STUCK * size)
    )
    stuck &= ~plain_cycles & (size > best.energy_drift)
    left = jnp.where(stuck, 4**state.restarts, state.plain_cycles - plain_cycles)
    left = jnp.maximum(left, retreats | ~best.symmetry.found)
    onward = _moved_back(best)
    newton = with_vector(best.start, vector_of(best.start) + step * best.scale)
    trial = select(first, guess, select(left > 0, onward, newton))
    energy_scale = jnp.where(state.cycles < 2, best.energy_scale, state.energy_scale)
    lost = jnp.where(first, ~cycle.returned, plain_cycles & ~retreats & ~cycle.usable)
    return _NewtonState(
        best=best,
        trial=trial._replace(closed=best.end.closed),
        radius=radius,
        plain_cycles=left,
        tries=tries,
        restarts=state.restarts + stuck,
        cycles=state.cycles + 1,
        energy_scale=energy_scale,
        converged=converged,
        stopped=lost | (best.energy_scale < _RESTING * energy_scale),
    )


def _moved_back(cycle: Cycle) -> Point:
    """The end of a cycle, carried back by the symmetry to where it started."""
    like = select(cycle.symmetry.found, cycle.start, cycle.end)
    return with_vector(like, vector_of(cycle.end) - cycle.symmetry.shift)


def _damped_step(slope: Array, error: Array, radius: Array) -> tuple[Array, Array]:
    """The least damped Levenberg-Marquardt step within `radius`, and the error in Newton's reach.

    Directions in which the map is neutral are left alone.
    """
    left, singular, right = jnp.linalg.svd(slope, full_matrices=False)
    kept = singular > RANK(error) * jnp.maximum(singular[0], 1)
    parts, singular = (error @ left) * kept, jnp.where(kept, singular, 1)
    damping = np.append(0, np.geomspace(1e-14, 1e14, 200)).astype(error.dtype)[:, None]
    steps = -parts * singular / (singular**2 + damping)
    return steps[jnp.argmax(jnp.linalg.norm(steps, axis=1) <= radius)] @ right, jnp.linalg.norm(
        parts
    )


def _status(state: _NewtonState) -> OrbitStatus:
    best, run = state.best, state.best.trajectory
    faded = (best.energy_scale <= _RESTING**0.5 * state.energy_scale) | (
        best.returned & ~best.usable
    )
    status: Any = OrbitStatus.no_convergence
    reason: Any
    for holds, reason in (
        (~best.symmetry.found, OrbitStatus.not_periodic),
        (~best.returned, OrbitStatus.no_return),
        (faded & (state.cycles > 1), OrbitStatus.at_rest),
        (~run.ok, OrbitStatus.simulation_failed),
        (run.status == Status.zeno, OrbitStatus.at_rest),
        (
            state.converged & (best.energy_scale >= _RESTING * state.energy_scale),
            OrbitStatus.successful,
        ),
    ):
        status = OrbitStatus.where(holds, reason, status)
    return status
