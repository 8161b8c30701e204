"""What sticks and what slides in each phase of a finished run, from its rows and its log."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...compiler._insulation import insulated_jit
from ...integrators._interface import START, Trigger
from ...integrators.variational._method import Variational
from ...mechanics._model import Model
from ...mechanics._scales import AS_TYPED
from ...mechanics._state import Point
from ...mechanics._surfaces import contact_forces
from ...mechanics._system import System
from ...numerics._cones import direction
from ...simulation._trajectory import Trajectory
from .._friction import Slips, in_contact, sticking_rows
from .._tolerance import AT_SURFACE, Tolerance
from .._vector import as_point, layout_for, rows_of

_MOVING = Tolerance(AS_TYPED)
"""A row's slip has a sign if it is this part of that point's largest."""


class SlipPhases:
    """The `Slips` of a run with friction, over time.

    Args:
        system: A snapshot of the model.
        control: The control that the run had.
        run: The run.
        ends: The point just after each instant of its log.
        logged: For each instant, the points with friction that stick there, then those that slip.

    Attributes:
        start: As the run begins.
        loose: Just after that. A start on the edge of a cone breaks loose without an event.
    """

    def __init__(
        self,
        system: System,
        control: Any,
        run: Trajectory,
        ends: Sequence[Point],
        logged: Sequence[np.ndarray],
    ) -> None:
        self._rows, self._times = np.asarray(run.t), [end.t for end in ends]
        first, rough, sticking, slips, loads = jax.device_get(_read_rows(system, control, run))
        self._unloaded = sticking & (loads <= AT_SURFACE(loads) * loads.max(initial=0))
        sizes = np.linalg.norm(slips, axis=2)
        self._slips = np.where((sizes > _MOVING(sizes) * sizes.max(axis=0))[..., None], slips, 0)
        events = np.zeros((len(ends), 2, sticking.shape[1]), bool)
        events[:, :, rough] = np.reshape(logged, (len(ends), 2, len(rough)))
        dt = (run.final.t - run.t[0]) / len(run.t)

        def decided(x: Point, breaking: np.ndarray) -> tuple[Slips, np.ndarray]:
            return jax.device_get(_decided(system, control, x, breaking, dt))

        afters = [decided(end, slides) for end, (_, slides) in zip(ends, events, strict=True)]
        breaks = sticking[0] & self._unlogged(sticking, events, [closed for _, closed in afters])
        self.loose = decided(first, breaks)[0]._replace(stuck=sticking[0] & ~breaks)
        self.start = self.loose._replace(stuck=sticking[0])
        self._after: list[Slips] = []
        stuck = self.loose.stuck
        for end, (sticks, slides), (found, closed) in zip(ends, events, afters, strict=True):
            # The run may have stopped before a slip that ends at the same instant was logged.
            is_last = end is ends[-1] and end.t == run.final.t
            stuck = (stuck | sticks | (found.stuck & is_last)) & ~slides & closed
            self._after.append(found._replace(stuck=stuck))

    def after(self, count: int, t: Any = -np.inf) -> Slips:
        """After so many instants, and then the rows up to the time `t`.

        A slip without a load can reverse with no event.
        """
        slips = self._after[count - 1] if count else self.loose
        since, heading = self._times[count - 1] if count else -np.inf, slips.heading
        for row in self._slips[(self._rows > since) & (self._rows <= t)][-2:]:
            size = np.linalg.norm(row, axis=1, keepdims=True)
            heading = np.where(size > 0, row / np.where(size > 0, size, 1), heading)
        return slips._replace(heading=heading)

    def gripping(self, slips: Slips, t: Any) -> Slips:
        """`slips` without the points that bear no load from the row before `t` to the next.

        They happen not to slip, but nothing would stop them.
        """
        row = max(int(np.searchsorted(self._rows, t, side="right")) - 1, 0)
        free = slips.stuck & np.all(self._unloaded[row : row + 2], axis=0)
        return Slips(slips.stuck & ~free, slips.heading * ~free[:, None])

    def _unlogged(
        self, sticking: np.ndarray, events: np.ndarray, closed: Sequence[np.ndarray]
    ) -> Bool[np.ndarray, " points"]:
        """The points that are seen to slide, or to stick again, before the log lets them go."""
        found, is_held = np.zeros_like(sticking[0]), np.ones_like(sticking[0])
        for t, (sticks, slides), touches in zip(self._times, events, closed, strict=True):
            found |= is_held & (sticks | ~np.all(sticking[self._rows < t], axis=0))
            is_held &= touches & ~slides
        return found | (is_held & ~np.all(sticking, axis=0))


@insulated_jit
def _read_rows(
    system: System, control: Any, run: Trajectory
) -> tuple[Point, Array, Array, Array, Array]:
    """The first point, the numbers of those with friction, and each row's flags, slips and loads.

    A point's load is the largest of its contact, as redundant points share theirs arbitrarily.
    """
    layout = layout_for(system, run.final)
    points = jax.vmap(lambda s: as_point(layout, s))(rows_of(run))
    first = jax.tree.map(lambda stack: stack[0], points)
    model = Model(system, first, control)
    slips = jax.vmap(model.friction.slips)(points)
    loads = [
        jnp.max(run.contact_force[patch.name].reshape(len(run.t), -1), axis=1)
        for patch in model.friction.patches
        for _ in range(patch.points)
    ]
    rough = jnp.asarray(model.friction.rough)
    return first, rough, sticking_rows(model, run), slips, jnp.stack(loads, axis=1)


@insulated_jit
def _decided(
    system: System, control: Any, x: Point, breaking: np.ndarray, dt: Array
) -> tuple[Slips, Bool[Array, " points"]]:
    """What a run from `x` would begin with, and the points in contact.

    The `breaking` points have lost their static friction. One that is still stuck is on the edge
    of its cone, and heads against its force.
    """
    model, method = Model(system, x, control), Variational(2)
    if (static := model.friction.static) is not None:
        lowered = jax.tree_util.Partial(_either, breaking, model.friction.kinetic, static)
        model = eqx.tree_at(lambda m: m.friction.static, model, lowered)
    trigger = Trigger(jnp.int32(START), 0 * dt, x.closed.astype(jnp.int8), dt)
    state = method.jump(model, *method.init(model, x), trigger).state
    mode, force = state.friction, contact_forces(state.active_set(model), state.x).tangential
    heading = jnp.where(mode.stuck[:, None], -direction(force), mode.heading)
    return Slips(mode.stuck, heading), in_contact(model, x)


def _either(chosen: Array, first: Any, second: Any, x: Point) -> Float[Array, " points"]:
    return jnp.where(chosen, first(x), second(x))
