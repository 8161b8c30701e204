"""One iteration of Newton's method on the return map, damped by a trust region.

Where it is stuck, the motion itself is followed for some cycles. Such plain cycles are accepted
whatever their residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._layout import Layout
from ...mechanics._state import Point
from ...numerics._table import select
from .._settings import OrbitSettings
from .._svd import svd
from .._tolerance import CLOSED, RANK, Tolerance
from .._vector import finite, rows_of, with_vector
from ._cycle import Cycle, residual, residual_slope
from ._guess import CycleGuess, unknowns_of, with_unknowns
from ._mesh import is_uneven, nodes_along

_WIDEST = 0.75
"""The largest step, in typical sizes. It is below one, so that no step stops the motion dead."""
_PATIENCE = 24
"""How many Newton steps are tried before following the motion."""
RESTING = 1e-8
"""The kinetic energy, against the guess's, at which the motion has died out."""
_CONVERGED = Tolerance(0.8)
"""A residual at the level of one cycle's rounding, which no further step could reduce."""
_LOCAL = 1e-3
"""Below this residual, a step is also judged by the length of the Newton step that would follow."""
_STUCK = 1e-3
"""Newton's method is stuck if its next step can remove only this share of the residual."""


class NewtonState(NamedTuple):
    """The state of the search.

    Attributes:
        best: The cycle that the next trial is built from.
        trial: What the next cycle starts from, before it is moved onto the section.
        inverse: The pseudo-inverse of the slope of the residual of `best`.
        radius: Of the trust region.
        plain_cycles: How many cycles are yet to be accepted whatever their residual.
        tries: Newton steps since the last of those.
        restarts: How often Newton's method has been stuck.
        cycles: Cycles so far.
        energy_scale: That of the guess.
        converged: Whether `best` closes.
        stopped: Whether there is nothing left to try.
    """

    best: Cycle
    trial: CycleGuess
    inverse: Float[Array, "unknowns unknowns+1"]
    radius: Float[Array, ""]
    plain_cycles: Int[Array, ""]
    tries: Int[Array, ""]
    restarts: Int[Array, ""]
    cycles: Int[Array, ""]
    energy_scale: Float[Array, ""]
    converged: Bool[Array, ""]
    stopped: Bool[Array, ""]

    @classmethod
    def initial(cls, blank: Cycle, guess: CycleGuess) -> "NewtonState":
        """Before the two plain cycles from the guess: as it is, and on the section."""
        zero, no, radius = jnp.int32(0), jnp.array(False), jnp.asarray(_WIDEST, blank.scale.dtype)
        size = blank.scale.size * len(blank.jacobians)
        inverse = jnp.zeros((size, size + 1), radius.dtype)
        return cls(blank, guess, inverse, radius, zero + 2, zero, zero, zero, 0 * radius, no, no)


def newton_update(
    state: NewtonState, cycle: Cycle, level: Array, layout: Layout, settings: OrbitSettings
) -> NewtonState:
    """Accept or reject the trial's `cycle`, and choose the next trial."""
    first, is_plain = state.cycles == 0, state.plain_cycles > 0
    errors = jnp.stack([residual(c, level, state.best) for c in (state.best, cycle)])
    before, after = jnp.linalg.norm(errors, axis=1)
    # In a curved valley the residual may grow on the way to the root, while Newton's step shrinks.
    old_step, new_step = jnp.linalg.norm(errors @ state.inverse.T, axis=1)
    is_nearer = (after < before) | (
        (after < _LOCAL) & (before > CLOSED(errors)) & (new_step < old_step)
    )
    better = cycle.usable & cycle.symmetry.found & is_nearer
    # If the guess cannot be moved onto the section, its first return is still there to go on from.
    retreats = (state.cycles == 1) & ~cycle.usable
    best = select(jnp.where(is_plain, ~retreats, better), cycle, state.best)
    length = jnp.linalg.norm(
        (unknowns_of(state.trial) - unknowns_of(state.best.guess)) / best.sizes
    )
    radius = jnp.where(better, jnp.maximum(state.radius, 2 * length), length / 3)
    radius = jnp.where(is_plain, _WIDEST, jnp.minimum(radius, _WIDEST))

    error, slope = finite(residual(best, level, best)), finite(residual_slope(best))
    step, reducible, inverse = _damped_step(slope, error, radius)
    size, loose = jnp.linalg.norm(error), CLOSED(error)
    at_floor = ~is_plain & ~(better & (after < before / 2)) & (reducible <= loose)
    converged = best.usable & best.symmetry.found & (size <= jnp.maximum(loose, best.energy_drift))
    converged &= ~first & ~retreats & (at_floor | (reducible <= _CONVERGED(error)))

    tries = jnp.where(is_plain, 0, state.tries + 1)
    # Near a very unstable orbit, even a short step removes much of the residual.
    reach = radius * jnp.maximum(jnp.max(jnp.abs(slope)) / 10, 1)
    stuck = (tries >= _PATIENCE) | (reach < _STUCK * jnp.minimum(size, 1))
    stuck = (stuck | (reducible < _STUCK * size)) & ~is_plain & (size > best.energy_drift)
    left = jnp.where(stuck, 4**state.restarts, state.plain_cycles - is_plain)
    left = jnp.maximum(left, retreats | ~best.symmetry.found)

    onward = best.guess._replace(start=_moved_back(best), nodes=best.guess.nodes.unset())
    again = select(_is_near_section(best, settings), state.trial, onward)
    newton = with_unknowns(best.guess, unknowns_of(best.guess) + step * best.sizes)
    trial = select(first, again, select(left > 0, onward, newton))
    if settings.segments > 1:
        uneven = best.usable & ~first & is_uneven(best.guess.nodes, best.period, settings.dt)
        nodes = nodes_along(layout, best.trajectory, best.start, best.end, settings.segments)
        even = select(
            left > 0, onward._replace(nodes=nodes.unset()), best.guess._replace(nodes=nodes)
        )
        trial, left, converged = (
            select(uneven, even, trial),
            jnp.maximum(left, uneven),
            converged & ~uneven,
        )

    energy_scale = jnp.where(state.cycles < 2, best.energy_scale, state.energy_scale)
    lost = jnp.where(first, ~cycle.returned, is_plain & ~retreats & ~cycle.usable)
    return NewtonState(
        best=best,
        trial=trial._replace(start=trial.start._replace(closed=best.end.closed)),
        inverse=inverse,
        radius=radius,
        plain_cycles=left,
        tries=tries,
        restarts=state.restarts + stuck,
        cycles=state.cycles + 1,
        energy_scale=energy_scale,
        converged=converged,
        stopped=lost | (best.energy_scale < RESTING * energy_scale),
    )


def _is_near_section(cycle: Cycle, settings: OrbitSettings) -> Bool[Array, ""]:
    """Whether the cycle began near a crossing. Only for a function may it have begun elsewhere."""
    if not callable(settings.section):
        return jnp.array(True)
    first, second = jax.vmap(settings.section)(
        jax.tree.map(lambda x: x[:2], rows_of(cycle.trajectory))
    )
    is_near = jnp.abs(first) * settings.dt < (first - second) * cycle.period / 8
    return is_near | ~cycle.usable | (cycle.period < cycle.guess.nodes.durations[:1].sum())


def _moved_back(cycle: Cycle) -> Point:
    """The end of a cycle, carried back by the symmetry to where it started."""
    like = select(cycle.symmetry.found, cycle.start, cycle.end)
    return with_vector(like, cycle.symmetry.turned_back(cycle.end) - cycle.symmetry.shift)


def _damped_step(slope: Array, error: Array, radius: Array) -> tuple[Array, Array, Array]:
    """The least damped Levenberg-Marquardt step within `radius`.

    With it come the part of the error that Newton's method can remove, and the slope's inverse.
    Directions in which the map is neutral are left alone.
    """
    left, singular, right = svd(slope)
    kept = singular > RANK(error) * jnp.maximum(jnp.max(singular), 1)
    parts, singular = (error @ left) * kept, jnp.where(kept, singular, 1)
    damping = np.append(0, np.geomspace(1e-14, 1e14, 200)).astype(error.dtype)[:, None]
    steps = -parts * singular / (singular**2 + damping)
    chosen = jnp.argmax(jnp.linalg.norm(steps, axis=1) <= radius)
    return steps[chosen] @ right, jnp.linalg.norm(parts), (right.T * kept / singular) @ left.T
