"""Linear sweeps along a tape: forwards for tangents, and backwards for cotangents."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..integrators._interface import MethodState
from ..numerics._loops import while_loop
from ..numerics._table import Table, get, put, reals_of, with_reals
from ._derivative import Perturbation, Row, through_jump, through_step
from ._log import log_entry
from ._tape import JUMP, TO_INPUT, Entry, Header
from ._task import Task

Inputs = tuple[Array | None, Array | None]
Reader = Callable[[Int[Array, ""]], Entry]


class Changes(NamedTuple):
    """Tangents or cotangents of a run's results, as packed reals. `None` stands for zero."""

    final: Any
    rows: Any
    log: Any

    @classmethod
    def shaped_like(cls, final: MethodState, rows: Table | None, log: Table) -> "Changes":
        """Only for their shapes."""
        return cls(jax.eval_shape(reals_of, final), rows and rows.reals, log.reals)


def split_inputs(d_task: Task) -> tuple[Task, Inputs]:
    """The held input goes apart, so that an entry touches only its own row of it."""
    hold = d_task.hold
    inputs = (None, None) if hold is None else (hold.times, hold.values)
    return d_task.without_tables(), inputs


def sweep_forwards(
    task: Task,
    read: Reader,
    length: Int[Array, ""],
    d_task: Task,
    d_state: Row,
    write: Callable[..., PyTree],
    tables: PyTree,
) -> tuple[Row, PyTree]:
    """The change of the state after `length` entries, given that before them.

    `write(tables, i, header, d_before, d_after, d_step, d_jump)` takes what it wants of each.
    """
    shared, inputs = split_inputs(d_task)

    def through(carry: tuple[Array, Row], tables: PyTree, live: Array) -> tuple[tuple, PyTree]:
        i, d_before = carry
        entry = read(i)
        header, row = _header(entry, live)
        change = Perturbation(shared, d_before, jax.tree.map(lambda x: get(x, row), inputs))
        changes = _with_linear_map(task, entry, lambda linear: linear(change))
        return (i + 1, changes[0]), write(tables, i, header, d_before, *changes)

    (_, d_state), tables = while_loop(
        lambda c: c[0] < length, through, (jnp.int32(0), d_state), tables
    )
    return d_state, tables


def write_results(
    task: Task, state: MethodState, tables: Changes, header: Header, d_before: Row, d_after: Row
) -> Changes:
    """The changes of the rows or the events that one entry wrote."""
    d_row = d_after if task.save_at is None else d_before
    return tables._replace(
        rows=None if tables.rows is None else _fill(tables.rows, *header.rows, d_row),
        log=_fill(tables.log, *header.events, _logged(task, state, header, d_before, d_after)),
    )


def sweep_backwards(
    task: Task,
    read: Reader,
    length: Int[Array, ""],
    given: Changes,
    totals: tuple[Row, Task],
    inputs: Inputs,
) -> tuple[tuple[Row, Task], Inputs]:
    """The transpose of `sweep_forwards` with `write_results`.

    `totals` has the cotangent of the state after the entries, and that of the task so far.
    """

    def through(carry: tuple, inputs: Inputs, live: Array) -> tuple[tuple, Inputs]:
        left, (d_after, d_task) = carry
        i = jnp.maximum(left - 1, 0)
        entry = read(i)
        header, row = _header(entry, live)
        from_before, from_after = _read_results(task, entry.state, given, header, d_after)
        like = Perturbation(d_task, d_after, jax.tree.map(lambda x: get(x, row), inputs))

        def transposed(linear: Callable) -> Perturbation:
            return jax.linear_transpose(lambda x: linear(x)[0], like)(d_after + from_after)[0]

        def added(stack: Array, part: Array) -> Array:
            return put(stack, row, [get(stack, row) + jnp.where(live, part, 0)])

        change = _with_linear_map(task, entry, transposed)
        totals = change.state + from_before, jax.tree.map(jnp.add, d_task, change.task)
        return (i, totals), jax.tree.map(added, inputs, change.input)

    (_, totals), inputs = while_loop(lambda c: c[0] > 0, through, (length, totals), inputs)
    return totals, inputs


def _read_results(
    task: Task, state: MethodState, given: Changes, header: Header, like: Row
) -> tuple[Row, Row]:
    """The transpose of `write_results`: cotangents of the states before and after an entry."""
    before = after = jnp.zeros_like(like)
    if given.log is not None:
        logged = functools.partial(_logged, task, state, header)
        transposed = jax.linear_transpose(logged, like, like)
        before, after = transposed(_total(given.log, *header.events))
    rows = 0 if given.rows is None else _total(given.rows, *header.rows)
    return (before, after + rows) if task.save_at is None else (before + rows, after)


def _header(entry: Entry, live: Array) -> tuple[Header, Int[Array, ""]]:
    """The header of an entry, and the row of the held input that it heads for."""
    header = entry.header
    row = jnp.where(header.kind == TO_INPUT, entry.step.target, 0)
    rows, events = ((first, jnp.where(live, stop, first)) for first, stop in header[1:])
    return Header(header.kind, rows, events), row


def _with_linear_map(task: Task, entry: Entry, use: Callable[[Callable], Any]) -> Any:
    """`use` of the map from a `Perturbation` to the changes of the next state and of the entry."""
    header, state, step, jump = entry
    no_step, no_jump = (jnp.zeros_like(reals_of(x, task.dt.dtype)) for x in (step, jump))

    def of_jump(change: Perturbation) -> tuple[Row, Row, Row]:
        d_state, d_jump = through_jump(task, state, jump, change)
        return d_state, no_step, d_jump

    def of_step(change: Perturbation) -> tuple[Row, Row, Row]:
        return *through_step(task, state, step, change), no_jump

    return lax.cond(header.kind == JUMP, lambda: use(of_jump), lambda: use(of_step))


def _logged(task: Task, state: MethodState, header: Header, before: Row, after: Row) -> Row:
    """A step logs its events at its end."""
    rows = jnp.where(header.kind == JUMP, before, after), after
    return reals_of(log_entry(task, *(with_reals(state, row).x for row in rows)))


def _fill(stack: Float[Array, "rows reals"], first: Array, stop: Array, value: Row) -> Array:
    def write(row: Array, stack: Array, live: Array) -> tuple[Array, Array]:
        # The last row is spare.
        return row + 1, put(stack, jnp.where(live, row, len(stack) - 1), [value])

    return while_loop(lambda row: row < stop, write, first, stack)[1]


def _total(stack: Float[Array, "rows reals"], first: Array, stop: Array) -> Row:
    zero = jnp.zeros(stack.shape[1], stack.dtype)
    return lax.fori_loop(first, stop, lambda row, total: total + get(stack, row), zero)
