"""Where a derivative gets its tape from.

A single run of fixed steps records itself, if it fits on a tape. Any other is taken again in
*segments*, each as long as the tape.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..compiler._kernel import kernel
from ..numerics._table import Table, put, reals_of, select, with_reals, zero_tangent
from ._derivative import Row
from ._loop import Outputs, empty_tape, run_while
from ._state import LoopState
from ._sweep import Reader, sweep_forwards
from ._tape import Entry, Recording
from ._task import Task

_LONGEST_TAPE = 2**16
"""Some 10 MB for a small model. Reverse mode takes a run that overflows its tape a third time."""
_SPARE_ENTRIES = 16
"""Room for a few events, however few the steps."""
_GAPS_PER_SHARE, _MOST_SHARES = 8, 6
"""Events get room for a quarter of the steps, and as much again for so many gaps, up to a limit."""
_CONTROLLED_ENTRIES = 2048
"""Room for error-controlled steps, whose number is not known when compiling."""


class Baseline(NamedTuple):
    """A task, and of its run the number of entries, the events' checksum and any recording."""

    task: Task
    entries: Any = None
    checksum: Any = None
    recording: Recording | None = None


def is_long(task: Task) -> bool:
    """Whether its tape has a size of its own, which may be far from what the run needs."""
    return task.is_controlled or tape_capacity(task) == _LONGEST_TAPE


def is_worth_recording(task: Task) -> bool:
    """Whether a run should fill its tape as it goes. A short one is sooner taken again."""
    return task.steps > 2 * _SPARE_ENTRIES and not is_long(task)


def tape_capacity(task: Task) -> int:
    """How many entries its tape has room for."""
    inputs = 0 if task.hold is None else len(task.hold.times)
    spare = _CONTROLLED_ENTRIES if task.is_controlled else _SPARE_ENTRIES
    events = task.steps // 4 * min(1 + task.model.layout.gaps // _GAPS_PER_SHARE, _MOST_SHARES)
    return min(task.steps + events + inputs + spare, _LONGEST_TAPE)


def next_segment(
    baseline: Baseline, loop: LoopState, most: Array
) -> tuple[LoopState, Reader, Array]:
    """Where it ends, its entries, and their number. A whole recording is the only segment."""
    if baseline.recording is None:
        after, tape = _segment(baseline.task, loop, most)
        return after, tape.read, after.counters.entries - loop.counters.entries
    recorded, is_whole = baseline.recording
    after, tape = _segment(baseline.task, loop, jnp.where(is_whole, 0, most))
    length = jnp.where(is_whole, baseline.entries, after.counters.entries - loop.counters.entries)
    ended = after.tally._replace(stopped=jnp.array(True), checksum=baseline.checksum)
    after = after._replace(tally=select(is_whole, ended, after.tally))
    return after, lambda i: _either(is_whole, recorded, tape, i), length


def _either(first: Bool[Array, ""], one: Table, other: Table, i: Int[Array, ""]) -> Entry:
    return lax.cond(first, lambda: one.read(i), lambda: other.read(i))


@eqx.filter_custom_jvp
def _segment(task: Task, loop: LoopState, most: Int[Array, ""]) -> tuple[LoopState, Table]:
    """Go on with a run for at `most` so many entries, which the tape has room for.

    The sweeps are smooth in the tape, and the tape has a derivative, so higher orders follow.
    """
    # As a kernel of its own it is written out as far as in a plain run, whatever the sweep's size.
    return kernel(_fill_tape)(task, loop, most)


def _fill_tape(task: Task, loop: LoopState, most: Int[Array, ""]) -> tuple[LoopState, Table]:
    origin = loop.counters.entries
    outputs = Outputs(tape=empty_tape(task, loop, tape_capacity(task), lax.empty), origin=origin)
    loop, outputs = run_while(task, lambda now: now.counters.entries - origin < most, loop, outputs)
    assert outputs.tape is not None
    return loop, outputs.tape


@_segment.def_jvp
def _segment_jvp(primals: Any, tangents: Any) -> Any:
    (task, loop, most), (d_task, d_loop, _) = primals, tangents
    after, tape = _segment(task, loop, most)
    d_state = reals_of(eqx.combine(d_loop.state, jax.tree.map(jnp.zeros_like, loop.state)))

    def write(d_reals: Array, i: Array, _: Any, d_before: Row, __: Row, *d_entry: Row) -> Array:
        return put(d_reals, i, [d_before, *d_entry])

    d_after, d_tape = jax.tree.map(zero_tangent, (after, tape))
    length = after.counters.entries - loop.counters.entries
    d_state, d_reals = sweep_forwards(task, tape.read, length, d_task, d_state, write, d_tape.reals)
    d_after = d_after._replace(state=with_reals(d_after.state, d_state))
    return (after, tape), (d_after, d_tape.with_reals(d_reals))
