"""The rows of a trajectory: states on the grid, or at chosen times.

The loop does not end a step at a chosen time. It saves the start of the step that holds it, and
the row is one more partial step from there, so asking for rows does not change the motion.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..compiler._kernel import kernel
from ..integrators._guards import Probe
from ..integrators._interface import MethodState, Span
from ..integrators._step import differentiable_step
from ..numerics._table import select
from ._run import Result
from ._search import Roles
from ._task import Task


def rows_of(task: Task, result: Result) -> tuple[MethodState, Int[Array, ""], Int[Array, ""]]:
    """The stacked states, how many come before the final one, and the run's status code."""
    saved = result.counters.saved
    if result.rows is None:
        return jax.tree.map(lambda leaf: leaf[None], result.final), saved, result.code
    final = result.final, result.guess
    guesses = result.guesses and result.guesses.take(slice(-1))
    rows, guesses = _padded((result.rows.take(slice(-1)), guesses), saved, final)
    if task.save_at is None:
        return rows, saved, result.code

    end = result.final.x.t
    reached = task.save_at <= end + task.time_rounding(end)
    arguments = rows, guesses, jnp.where(reached, task.save_at, end)
    rows, codes = for_each_row(_partial_step, task, arguments, result.code)
    # No step follows the event that stops a run, so a row at its time is the final state.
    stopped = result.tally.stopped | (result.code != 0)
    rows = _padded(rows, jnp.where(stopped, saved, jnp.sum(reached)), result.final)
    code = jnp.where(result.code == 0, jnp.max(codes), result.code)
    return rows, jnp.where(stopped, saved, len(reached)), code


def for_each_row(
    function: Callable[[Task, PyTree], PyTree], task: Task, rows: PyTree, code: Int[Array, ""]
) -> PyTree:
    """`function(task, row)` for a stack of rows, without a derivative if the run failed.

    A failed run's rows may be NaN, which would reach the gradient that a batch shares.
    """
    inputs = task.without_tables(), rows
    inputs = select(code == 0, inputs, lax.stop_gradient(inputs))
    return jax.vmap(kernel(function), (None, 0))(*inputs)


def _partial_step(task: Task, row: tuple[MethodState, PyTree, Array]) -> tuple[MethodState, Array]:
    state, solver, t = row
    h = t - state.x.t
    # A row that rounding has put before the start of its step is at that start.
    h -= lax.stop_gradient(jnp.minimum(h, 0))
    zeros = jnp.zeros(len(Roles.of(task).contacts), h.dtype)
    probe, dt = Probe(jnp.zeros_like(h), zeros, zeros), task.time_scale(solver)
    span = Span(h, h, dt, t, jnp.array(False), probe, jnp.int32(0))
    method: Any = task.method
    if task.is_controlled:
        # A part of an accepted step needs no check of its error.
        method, solver = method.method, solver.inner
    return differentiable_step(method, task.model, state, solver, span)[::2]


def _padded(rows: PyTree, count: Int[Array, ""], filler: PyTree) -> PyTree:
    def pad(stack: Array, last: Array) -> Array:
        reached = jnp.arange(len(stack)) < count
        return jnp.where(reached.reshape(-1, *[1] * last.ndim), stack, last)

    return jax.tree.map(pad, rows, filler)
