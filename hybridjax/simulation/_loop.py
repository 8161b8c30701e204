"""The one loop: step until a guard fires, jump, and so on to the end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..numerics._loops import while_loop
from ..numerics._table import Table, select
from ._advance import past_idle_step, take_jump, try_step
from ._fast_path import fast_steps
from ._log import append, empty_log, log_entry
from ._state import LoopState
from ._tape import JUMP, NO_GUARD, Entry, Header, StepEntry
from ._task import Task

_MANY_GAPS, _LONGEST_WAIT = 8, 4
"""In a batch, a member whose jump is due waits while others step. With so many gaps their events
are scattered, so all pause after so many trials. That changes no result."""


class Outputs(NamedTuple):
    """The tables that the loop fills. It skips those that are `None`.

    Every trial writes the next free row, and the loop's counters decide whether it is kept.

    Attributes:
        rows: The saved states. For a row at a chosen time, it is the start of its step.
        guesses: For such a row, the solver state there.
        log: The events.
        tape: The steps and jumps, for a derivative.
        origin: The number of the run's entry that the tape begins with.
    """

    rows: Table | None = None
    guesses: Table | None = None
    log: Table | None = None
    tape: Table | None = None
    origin: Int[Array, ""] | None = None

    @classmethod
    def for_results(cls, task: Task, loop: LoopState) -> "Outputs":
        """Empty rows and an empty log."""
        rows, guesses = (Table.zeros(x, task.rows + 1, task.dt.dtype) for x in loop[:2])
        if task.save_at is None:
            return cls(None if task.save_every is None else rows, None, empty_log(task))
        return cls(rows, guesses, empty_log(task))

    def after_step(
        self,
        task: Task,
        before: LoopState,
        after: LoopState,
        entry: StepEntry,
        guess: PyTree,
        passed: Array | None,
    ) -> "Outputs":
        """With a trial step, and the events that it has `passed` over."""
        log, first, stop = self.log, before.counters.saved, after.counters.saved
        if log is not None and passed is not None:
            x = after.state.x
            states = log_entry(task, x._replace(closed=before.state.x.closed), x)
            log = append(log, before.tally.logged, passed, states)
        outputs = self._replace(log=log, tape=self._taped(entry.kind, before, after, step=entry))
        if self.guesses is None:
            return outputs._replace(rows=self.rows and self.rows.write(first, after.state))

        def write(row: Array, tables: tuple[Table, Table], _: Array) -> tuple[Array, tuple]:
            return row + 1, (tables[0].write(row, before.state), tables[1].write(row, guess))

        _, (rows, guesses) = while_loop(lambda row: row < stop, write, first, self[:2])
        return outputs._replace(rows=rows, guesses=guesses)

    def after_jump(
        self, task: Task, before: LoopState, after: LoopState, record: PyTree, fired: Array
    ) -> "Outputs":
        """With a jump, and the events that it `fired`."""
        entry = log_entry(task, before.state.x, after.state.x)
        log = self.log and append(self.log, before.tally.logged, fired, entry)
        tape = self._taped(jnp.int32(JUMP), before, after, jump=(before.guard, record))
        return self._replace(log=log, tape=tape)

    def _taped(self, kind: Array, before: LoopState, after: LoopState, **part: Any) -> Table | None:
        if self.tape is None or self.origin is None:
            return None
        row = jnp.minimum(before.counters.entries - self.origin, len(self.tape.reals) - 1)
        header = _header(kind, before, after)
        entry = self.tape.blank()._replace(header=header, state=before.state, **part)
        return self.tape.write(row, entry)


def _header(kind: Array, before: LoopState, after: LoopState) -> Header:
    rows = before.counters.saved, after.counters.saved
    return Header(kind, rows, (before.tally.logged, after.tally.logged))


def empty_tape(task: Task, loop: LoopState, capacity: int, fill: Callable = jnp.zeros) -> Table:
    """A tape with room for so many entries. `fill` makes its arrays."""
    step, jump = try_step.eval_shape(task, loop)[1], take_jump.eval_shape(task, loop)[1]
    example = Entry(_header(loop.guard, loop, loop), loop.state, step, (loop.guard, jump))
    return Table.zeros(example, capacity + 1, task.dt.dtype, fill)


def run_while(
    task: Task, wanted: Callable[[LoopState], Array], loop: LoopState, outputs: Outputs
) -> tuple[LoopState, Outputs]:
    """Go on with a run until it ends, or is no longer `wanted`."""

    def goes_on(loop: LoopState) -> Bool[Array, ""]:
        return loop.is_running(task) & wanted(loop)

    def steps_then_jump(loop: LoopState, outputs: Outputs, _: Array) -> tuple[LoopState, Outputs]:
        (loop, _), outputs = while_loop(steps_on, step, (loop, jnp.int32(0)), outputs)
        is_due = goes_on(loop) & (loop.guard != NO_GUARD)
        record, fired = jax.tree.map(jnp.zeros_like, take_jump.eval_shape(task, loop)[1:])
        after, record, fired = lax.cond(
            is_due, lambda: take_jump(task, loop), lambda: (loop, record, fired)
        )
        return after, outputs.after_jump(task, loop, after, record, fired)

    def is_stepping(loop: LoopState) -> Bool[Array, ""]:
        return goes_on(loop) & (loop.guard == NO_GUARD)

    def steps_on(carry: tuple[LoopState, Array]) -> Bool[Array, ""]:
        loop, trials = carry
        return is_stepping(loop) & (task.model.layout.gaps < _MANY_GAPS or trials < _LONGEST_WAIT)

    def step(carry: tuple[LoopState, Array], outputs: Outputs, _: Array) -> tuple[tuple, Outputs]:
        loop, outputs = fast_steps(task, is_stepping, carry[0], outputs)
        after, *trial = try_step(task, loop)
        if task.has_inputs and outputs.tape is None:
            after = past_idle_step(task, after)
        elif task.has_inputs:
            # Only a derivative needs an idle step, as the input's time may move off the grid.
            after = select(loop.idles, past_idle_step(task, loop), after)
        return (after, carry[1] + 1), outputs.after_step(task, loop, after, *trial)

    return while_loop(goes_on, steps_then_jump, loop, outputs)
