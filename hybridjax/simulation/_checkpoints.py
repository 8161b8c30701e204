"""The derivative of a whole run, in bounded memory.

Forward mode sweeps each segment as it comes. Reverse mode needs them last to first, and returns to
them from checkpoints.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..numerics._loops import while_loop
from ..numerics._table import Table, reals_of, select
from ._derivative import Row, varied_part
from ._segments import Baseline, is_long, next_segment, tape_capacity
from ._state import LoopState
from ._sweep import Changes, split_inputs, sweep_backwards, sweep_forwards, write_results
from ._task import Task

_FEW_CHECKPOINTS, _MANY_CHECKPOINTS = 16, 256
"""With fewer checkpoints than segments they are placed by bisection, for which these are plenty."""


def push_forward(baseline: Baseline, change: Baseline, like: Changes) -> Changes:
    """The JVP of a run: the tangents of its results, given that of its task."""
    task, d_task, start = baseline.task, change.task, LoopState.begin(baseline.task)

    def write(tables: Changes, _: Array, header: Any, *changes: Row) -> Changes:
        return write_results(task, start.state, tables, header, *changes[:2])

    def advance(carry: tuple[LoopState, Row], tables: Changes, _: Array) -> tuple[tuple, Changes]:
        loop, d_state = carry
        after, read, length = next_segment(baseline, loop, jnp.int32(tape_capacity(task)))
        d_state, tables = sweep_forwards(task, read, length, d_task, d_state, write, tables)
        return (after, d_state), tables

    shared, _ = split_inputs(d_task)
    carry, zeros = (start, _at_start(task, shared)(shared)), jax.tree.map(jnp.zeros_like, like)
    (end, d_final), tables = while_loop(lambda c: c[0].is_running(task), advance, carry, zeros)
    return tables._replace(final=d_final, log=tables.log * _if_same_events(baseline, end))


class _Reversal(NamedTuple):
    """The state of the reverse sweep.

    Attributes:
        loop: The start of the segment to take next.
        segment: Its number.
        due: The number of the last segment that is still to be swept. It begins beyond any.
        top: The row of the latest checkpoint.
        totals: The cotangents of the state after segment `due`, and of the task.
        factor: One, or NaN as in `_if_same_events`.
    """

    loop: LoopState
    segment: Int[Array, ""]
    due: Int[Array, ""]
    top: Int[Array, ""]
    totals: tuple[Row, Task]
    factor: Array


def pull_back(baseline: Baseline, given: Changes, like: Baseline) -> Baseline:
    """The VJP: the transpose of `push_forward`, for the leaves of the task that `like` has."""
    task, start, zero = baseline.task, LoopState.begin(baseline.task), jnp.int32(0)
    shared, inputs = split_inputs(jax.tree.map(jnp.zeros_like, like.task))
    room = _MANY_CHECKPOINTS if is_long(task) else _FEW_CHECKPOINTS
    # The last segment is the only one that is not taken twice, so the first is the short one.
    last, first_length = divmod(jnp.maximum(baseline.entries - 1, 0), tape_capacity(task))

    def advance(now: _Reversal, tables: tuple[Table, Any], live: Array) -> tuple[_Reversal, Any]:
        checkpoints, inputs = tables
        most = jnp.where(now.segment == 0, first_length + 1, tape_capacity(task))
        after, read, length = next_segment(baseline, now.loop, most)
        ended = ~after.is_running(task)
        sweeps = ended | (now.segment == now.due)
        length = jnp.where(sweeps & live, length, 0)
        totals, inputs = sweep_backwards(task, read, length, given, now.totals, inputs)

        latest, _ = checkpoints.read(now.top)
        left, free = jnp.minimum(now.due, last) - latest, room - 1 - now.top
        keeps = ~sweeps & _is_worth_keeping(now.segment + 1 - latest, left, free)
        checkpoints = checkpoints.write(now.top + 1, (now.segment + 1, after))
        top = jnp.maximum(now.top + keeps - (sweeps & (latest == now.segment)), 0)
        segment, loop = select(sweeps, checkpoints.read(top), (now.segment + 1, after))
        due = jnp.where(sweeps, now.segment - 1, now.due)
        factor = jnp.where(ended, _if_same_events(baseline, after), now.factor)
        return _Reversal(loop, segment, due, top, totals, factor), (checkpoints, inputs)

    d_final = jnp.zeros_like(reals_of(start.state)) if given.final is None else given.final
    first = _Reversal(start, zero, zero + 2**30, zero, (d_final, shared), jnp.ones_like(task.dt))
    checkpoints = Table.zeros((zero, start), room + 1, task.dt.dtype).write(zero, (zero, start))
    end, (_, inputs) = while_loop(lambda now: now.due >= 0, advance, first, (checkpoints, inputs))

    d_start, total = end.totals
    (from_start,) = jax.linear_transpose(_at_start(task, shared), shared)(d_start)
    hold = task.hold and jax.tree.unflatten(jax.tree.structure(task.hold), inputs)
    total = dataclasses.replace(jax.tree.map(jnp.add, total, from_start), hold=hold)
    factor = 1 if given.log is None else end.factor
    return Baseline(jax.tree.map(lambda leaf: leaf * factor, total))


def _is_worth_keeping(distance: Array, left: Array, free: Array) -> Bool[Array, ""]:
    """Whether to set a checkpoint so many segments after the latest, from which `left` remain."""
    return (free > 0) & ((left <= free) | (2 * distance >= left))


def _if_same_events(baseline: Baseline, end: LoopState) -> Array:
    """One, or NaN if the run had other events when it was taken again.

    Two compilations may round differently, which chaos can amplify. The derivative of a logged
    event would then be that of another one.
    """
    return jnp.where(end.tally.checksum == baseline.checksum, 1, jnp.nan).astype(end.residue.dtype)


def _at_start(task: Task, like: Task) -> Any:
    """The linear map from a change of the task to that of the first state."""
    varied, fixed = varied_part(task, like)

    def first_state(varied: Task) -> Row:
        task = eqx.combine(varied, fixed)
        return reals_of(task.method.init(task.model, task.start)[0])

    return jax.linearize(first_state, varied)[1]
