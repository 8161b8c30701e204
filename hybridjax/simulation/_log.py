"""The event log, and what follows from it: a stop, a spent budget, a Zeno point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..integrators._failures import first_failure
from ..mechanics._state import Point
from ..numerics._loops import while_loop
from ..numerics._table import Table
from ._task import Task

_ACCUMULATING = 4096
"""A transition that repeats within so many roundings of the time is at a Zeno point."""


class Tally(NamedTuple):
    """The events so far, in brief.

    Attributes:
        logged: How many there are in the log.
        matched: How many of them `until` names.
        stopped: Whether one has ended the run.
        latest: When each transition last fired.
        checksum: A hash of their order.
    """

    logged: Int[Array, ""]
    matched: Int[Array, ""]
    stopped: Bool[Array, ""]
    latest: Float[Array, " transitions"]
    checksum: Int[Array, ""]

    @classmethod
    def begin(cls, task: Task) -> "Tally":
        """No events."""
        never = jnp.full(len(task.model.layout.transitions), -jnp.inf, task.dt.dtype)
        return cls(jnp.int32(0), jnp.int32(0), jnp.array(False), never, jnp.int32(0))

    def is_full(self, task: Task) -> Bool[Array, ""]:
        """Whether another event would not fit in the log."""
        return (self.logged >= task.capacity) & (task.capacity > 0)

    def after(
        self, task: Task, t: Array, dt: Array, fired: Bool[Array, " sources"]
    ) -> tuple["Tally", Int[Array, ""]]:
        """With the events of one instant; and a failure's code, or zero."""
        layout = task.model.layout

        def any_of(events: list[int] | tuple[int, ...]) -> Array:
            return jnp.any(fired & np.isin(layout.sources()[0], events))

        logged = self.logged + jnp.sum(fired, dtype=jnp.int32)
        matched = self.matched + any_of(task.until)
        stopped = any_of([*map(layout.event, layout.terminal)]) | (matched >= task.occurrences)
        transitions, eps = fired[: len(layout.transitions)], jnp.finfo(t.dtype).eps
        soon = jnp.minimum(_ACCUMULATING * eps * (jnp.abs(t) + dt), dt / 16)
        code = first_failure(
            0,
            max_events=logged > task.capacity,
            zeno=~stopped & jnp.any(transitions & (t - self.latest <= soon)),
        )
        latest = jnp.where(transitions, t, self.latest)
        numbers = jnp.where(fired, np.arange(1, fired.size + 1, dtype=np.int32), 0)
        checksum = self.checksum + (self.logged + 1) * jnp.sum(numbers, dtype=jnp.int32)
        return Tally(jnp.minimum(logged, task.capacity), matched, stopped, latest, checksum), code


def log_entry(task: Task, before: Point, after: Point) -> PyTree:
    """What the log holds of an event besides its source: its time, and with rows its states."""
    return before.t, None if task.save_every is None else (before, after)


def empty_log(task: Task) -> Table:
    """With a spare row, for `append` to write to when it has nothing to write."""
    example = jnp.int32(0), log_entry(task, task.start, task.start)
    return Table.zeros(example, task.capacity + 1, task.dt.dtype)


def append(log: Table, row: Array, fired: Bool[Array, " sources"], entry: PyTree) -> Table:
    """The log with the events of one instant from that row on, as far as they fit."""
    if fired.size == 0:
        return log

    def has_more(cursor: tuple[Array, Array]) -> Bool[Array, ""]:
        return jnp.any(cursor[1]) & (cursor[0] < len(log.reals) - 1)

    def write(cursor: tuple[Array, Array], log: Table, _: Array) -> tuple[tuple, Table]:
        row, waiting = cursor
        source = jnp.argmax(waiting).astype(jnp.int32)
        others = np.arange(fired.size, dtype=np.int32) != source
        return (row + 1, waiting & others), log.write(row, (source, entry))

    return while_loop(has_more, write, (row, fired), log)[1]
