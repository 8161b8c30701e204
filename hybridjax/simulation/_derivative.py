"""The derivative of one step or jump of the tape, with the shift of an event's time.

The integrator replays each as a smooth map. A step that a guard ended has its length as one more
unknown, which keeps that guard at zero. A *change* is a tangent, and a `Row` holds the real leaves
of a state or an entry in one vector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..integrators._interface import MethodState, Span
from ..numerics._table import reals_of, with_reals
from ._search import Roles
from ._tape import TO_INPUT, StepEntry
from ._task import Task

Row = Float[Array, " reals"]

_STALLED = 1 / 1024
"""A guard that falls with the step's length at less than this part of its rate came to rest on
zero earlier in the step, and does not fix the length."""


class Perturbation(NamedTuple):
    """The changes that one entry depends on. `None` stands for what is not varied.

    Attributes:
        task: Of the model and the grid, without the held input.
        state: Of the state that the entry starts from.
        input: Of the time and the value of the held input that it heads for.
    """

    task: Task
    state: Row
    input: tuple[Array | None, Array | None]


def through_jump(
    task: Task, state: MethodState, entry: tuple[Array, PyTree], change: Perturbation
) -> tuple[Row, Row]:
    """The changes of the state after a jump, and of its entry."""
    inputs, unpack = _inputs(task, state, change)

    def after(*inputs: Any) -> tuple[Row, Row]:
        task, start = unpack(*inputs)
        end, record = task.method.replay_jump(task.model, start, entry[0], task.grid_step, entry[1])
        return reals_of(end), reals_of(record, task.dt.dtype)

    return jax.jvp(after, inputs, change[:2])[1]


def through_step(
    task: Task, state: MethodState, entry: StepEntry, change: Perturbation
) -> tuple[Row, Row]:
    """The changes of the state after a step, and of its entry."""
    (inputs, unpack), (d_time, d_value) = _inputs(task, state, change), change.input
    to_input, located = entry.kind == TO_INPUT, entry.guard >= 0
    begins = to_input & ~located & (entry.fraction == 1)

    def way(*inputs: PyTree) -> Array:
        """The time left to the target. The time of a `Hold` is varied apart, by `d_time`."""
        task, start = unpack(*inputs)
        return (
            jnp.where(to_input, task.reading_time(entry.target), task.grid_time(entry.target))
            - start.x.t
        )

    def stepped(inputs: PyTree, remaining: Array, h: Array) -> tuple[Any, Any]:
        task, start = unpack(*inputs)
        span = Span(h, remaining, task.grid_step)
        end, record = task.method.replay_step(task.model, start, span, entry.record)
        x, sampled = end.x._replace(t=start.x.t + h), task.sampled
        if sampled is not None:
            x = x._replace(
                u=lax.cond(begins, lambda: sampled.read(task.model.layout, x), lambda: x.u)
            )
        end = end._replace(x=x)
        results = end, entry._replace(h=h, remaining=remaining, record=record)
        return tuple(map(reals_of, results)), results

    def guard(inputs: PyTree, rows: tuple[Row, Row]) -> Array:
        (task, _), (end, step) = unpack(*inputs), map(with_reals, results, rows)
        values = task.method.replay_guards(task.model, end, step.record)
        return jnp.sum(
            jnp.where(jnp.arange(len(values), dtype=jnp.int32) == entry.guard, values, 0)
        )

    d_inputs, d_way = change[:2], jax.jvp(way, inputs, change[:2])[1]
    d_way = d_way if d_time is None else d_way + jnp.where(to_input, d_time, 0)
    # A step without an event keeps its fraction of the way: step size control has no derivative.
    dh = jnp.where(located, 0, lax.stop_gradient(entry.fraction)) * d_way
    rows, d_step, results = jax.linearize(stepped, inputs, entry.remaining, entry.h, has_aux=True)
    changes = d_step(d_inputs, d_way, dh)

    def with_event_time() -> tuple[Row, Row]:
        unchanged = jax.tree.map(jnp.zeros_like, inputs)
        by_length = d_step(unchanged, jnp.zeros_like(dh), jnp.ones_like(dh))
        slope = jax.jvp(guard, (inputs, rows), (unchanged, by_length))[1]
        drift = jax.jvp(guard, (inputs, rows), (d_inputs, changes))[1]
        shift = event_time_shift(drift, slope, entry.rate, jnp.where(entry.fraction == 1, d_way, 0))
        return jax.tree.map(lambda change, rate: change + rate * shift, changes, by_length)

    # This mask has an entry for every guard, of whatever kind.
    if len(Roles.of(task).contacts):
        changes = lax.cond(located, with_event_time, lambda: changes)
    d_end, d_entry = changes
    if task.start.u.size and task.sampled is None:
        end = with_reals(state, d_end)
        du = jnp.where(begins, 0 if d_value is None else d_value, end.x.u)
        d_end = reals_of(end._replace(x=end.x._replace(u=du)))
    return d_end, d_entry


def event_time_shift(drift: Array, slope: Array, rate: Array, free: Array) -> Float[Array, ""]:
    """δh = -δg / (∂g/∂h): the change of a step's length that keeps its guard g at zero.

    `drift` is δg at a fixed length, `slope` is ∂g/∂h, and `rate` is the dg/dt that the search saw.
    If the guard does not fix the length, that changes by `free`: a whole step follows its target.
    """
    falls = slope < _STALLED * rate
    return jnp.where(falls, -drift * (1 / jnp.where(falls, slope, 1)), free)


def varied_part(task: Task, change: Task) -> tuple[Task, Task]:
    """The leaves of the task that `change` varies, and the others, both without the held input."""
    mask = jax.tree.map(lambda leaf: leaf is not None, change, is_leaf=lambda leaf: leaf is None)
    return eqx.partition(task.without_tables(), mask, is_leaf=lambda x: x is None)


def _inputs(task: Task, state: MethodState, change: Perturbation) -> tuple[PyTree, Callable]:
    """What an entry is differentiated in, and how the task and the state follow from that."""
    varied, fixed = varied_part(task, change.task)

    def unpack(varied: Task, row: Row) -> tuple[Task, MethodState]:
        return eqx.combine(varied, fixed), with_reals(state, row)

    return (varied, reals_of(state)), unpack
