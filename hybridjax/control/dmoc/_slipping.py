"""Which contact points slip in each phase, and which way.

The sequence says whether a point slips. A planar slip also keeps one sign through its phase, which
no smooth solver can change: it is read off the guess, unless the start or a reversal settles it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import mass_matrix, normals
from ...mechanics._state import Point
from ...numerics._linear import solve
from .._problem import TracedProblem
from ._coulomb import SlipMode, rough_directions
from ._events import EventFlags
from ._schedule import EventSchedule
from ._start import is_slipping


def slip_modes(problem: TracedProblem, schedule: EventSchedule, instants: EventFlags) -> SlipMode:
    """The mode of each phase and of the node after them, still without headings."""
    model, start, periodic = problem.model, problem.start, problem.periodic is not None
    moving = is_slipping(model, start) & (not periodic)

    def advance(slipping: Array, now: EventFlags) -> tuple[Array, Array]:
        after = slipping & ~now.stick & ~on_points(now.struck, slipping) | now.slip
        stops = slipping & (now.stick | now.slip) & ~now.jumps
        return after, jnp.stack([after, now.slip & ~now.jumps, stops])

    first = schedule.slipping | moving
    later, from_rest, to_rest = jnp.unstack(lax.scan(advance, first, instants)[1], axis=1)
    slipping, rough = jnp.vstack([first, later]), rough_directions(model, start)
    # A cycle's first phase follows its last event.
    begins = from_rest[jnp.maximum(schedule.count - 1, 0)] if periodic else ~moving
    return SlipMode(
        rough=jnp.broadcast_to(rough, (len(slipping), *rough.shape)),
        slipping=slipping,
        heading=jnp.ones(slipping.shape, start.q.dtype),
        from_rest=jnp.vstack([first & begins, from_rest]),
        to_rest=jnp.vstack([to_rest, jnp.zeros_like(first)]),
    )


def headings(
    problem: TracedProblem, points: Point, steps: int, instants: EventFlags, modes: SlipMode
) -> Float[Array, "phases points"]:
    """The sign of each planar slip, from the state at every node."""
    slips = jax.vmap(problem.model.friction.slips)(points)[..., 0]
    firsts = np.arange(0, len(slips), steps + 1)
    early = np.minimum(firsts[:, None] + np.arange(steps // 2 + 1), len(slips) - 1)
    # A contact that bounces slips only at the instant of its impact.
    bounced = jax.vmap(lambda closed: on_points(~closed, slips[0]))(points.closed[firsts])
    guessed = jnp.where(bounced, slips[firsts], jnp.sum(slips[early], axis=1))
    initial = problem.model.friction.slips(problem.start)[:, 0]
    for fallback in (initial, _downhill(problem)):
        guessed = jnp.where(guessed == 0, fallback, guessed)
    given = ~modes.from_rest[0] & (problem.periodic is None)
    first = jnp.where(given, initial, guessed[0])
    signs = jnp.where(guessed.at[0].set(first) < 0, -1, 1).astype(slips.dtype)

    def advance(heading: Array, phase: tuple) -> tuple[Array, Array]:
        now, slipped, sign = phase
        after = jnp.where(slipped & ~now.jumps, jnp.where(now.slip, -heading, heading), sign)
        return after, after

    _, later = lax.scan(advance, signs[0], (instants, modes.slipping[:-1], signs[1:]))
    return jnp.vstack([signs[0], later])


def on_points(gaps: Bool[Array, " gaps"], like: Array) -> Bool[Array, " points"]:
    """A flag for each contact point, which is false for those without a gap."""
    return jnp.pad(gaps, (0, len(like) - len(gaps)))


def _downhill(problem: TracedProblem) -> Float[Array, " points"]:
    """The slips of a move that lowers the cost, for a guess that stands still."""

    def cost(x: Point) -> Array:
        return (problem.final_cost(x) + problem.longest * problem.running_cost(x))[None]

    x = problem.start
    move = -solve(mass_matrix(problem.model, x), normals(cost, x)[0])
    slips = jax.jvp(lambda v: problem.model.friction.slips(x._replace(v=v)), (x.v,), (move,))[1]
    return slips[:, 0]
