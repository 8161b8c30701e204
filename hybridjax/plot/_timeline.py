"""A trajectory's rows, with the states on both sides of each event put among them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..mechanics._state import State, with_keys, without_keys
from ..simulation._trajectory import Trajectory
from ._axes import check_single


class Timeline(NamedTuple):
    """States in the order of time.

    Attributes:
        states: The states, stacked in NumPy arrays.
        jumps: For each but the last, whether an event lies between it and the next.
        quaternions: Where in `q` they begin.
    """

    states: State
    jumps: Bool[np.ndarray, " rows-1"]
    quaternions: tuple[int, ...]

    def at(self, t: float) -> State:
        """The state at that time: `q`, `v` and `aux` interpolated, the rest as before it."""
        times = np.asarray(self.states.t)
        first = int(np.clip(np.searchsorted(times, t, side="right") - 1, 0, len(times) - 1))
        a, b = self.row(first), self.row(min(first + 1, len(times) - 1))
        share = np.clip((t - a.t) / (b.t - a.t), 0, 1) if b.t > a.t else 0.0
        ends = [(s.q, s.v, s.aux) for s in (a, b)]
        q, v, aux = jax.tree.map(lambda x, y: x + share * (y - x), *ends)
        for own in (slice(i, i + 4) for i in self.quaternions):
            # A quaternion and its negative are the same rotation, and a reset may swap them.
            q[own] = (1 - share) * a.q[own] + np.copysign(share, a.q[own] @ b.q[own]) * b.q[own]
            q[own] /= np.linalg.norm(q[own])
        return a.replace(q=q, v=v, t=t, aux=aux)

    def row(self, index: Any) -> State:
        """One of the states."""
        return with_keys(jax.tree.map(lambda stack: stack[index], self.states))


def trajectory_of(result: Any) -> Trajectory:
    """A single trajectory, or that of an orbit or a plan, in NumPy arrays."""
    trajectory = getattr(result, "trajectory", result)
    if not isinstance(trajectory, Trajectory):
        raise TypeError(f"Expected a Trajectory, an Orbit or a Plan, got {type(result).__name__}.")
    check_single("trajectory", trajectory.t, 1)
    if trajectory.events.before is None:
        raise ValueError("A run with save_every=None keeps no motion to plot. Save some rows.")
    return jax.tree.map(np.asarray, without_keys(trajectory))


def events_among_rows(trajectory: Trajectory) -> Int[np.ndarray, " k"]:
    """The entries of the log from the first row to the last. The motion beyond is unknown."""
    times, events = trajectory.t[trajectory.valid], trajectory.events
    first, last = np.min(times, initial=np.inf), np.max(times, initial=-np.inf)
    return np.flatnonzero((events.kind >= 0) & (events.t >= first) & (events.t <= last))


def timeline_of(trajectory: Trajectory) -> Timeline:
    """Merge the rows with the events."""
    events: Any = trajectory.events
    used = events_among_rows(trajectory)
    # Events that are resolved together share their states.
    sides = np.column_stack([events.t, events.before.q, events.before.v, events.after.v])[used]
    used = used[np.any(np.diff(sides, axis=0, prepend=np.nan) != 0, axis=1)]
    # A row at the time of an event is one of its two sides already.
    rows = np.flatnonzero(np.asarray(trajectory.valid) & ~np.isin(trajectory.t, events.t[used]))

    def merged(on_grid: Any, before: Any, after: Any) -> np.ndarray:
        pairs = np.stack([before[used], after[used]], axis=1)
        return np.concatenate([on_grid[rows], pairs.reshape(2 * len(used), *before.shape[1:])])

    fields = ("q", "v", "t", "mode", "closed", "memory", "aux")
    grid = jax.tree.leaves([getattr(trajectory, name) for name in fields])
    order = np.argsort(merged(trajectory.t, events.t, events.t), kind="stable")
    stacks = zip(grid, jax.tree.leaves(events.before), jax.tree.leaves(events.after), strict=True)
    states = jax.tree.unflatten(
        jax.tree.structure(events.before), [merged(*x)[order] for x in stacks]
    )
    jumps = (order >= len(rows)) & ((order - len(rows)) % 2 == 0)
    return Timeline(states, jumps[:-1], trajectory.quaternions)
