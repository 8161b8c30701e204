"""Turns the result of a run into a `Trajectory`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..compiler._kernel import kernel
from ..mechanics._dynamics import energy
from ..numerics._table import select
from ._events import Events
from ._run import Result
from ._status import status_of
from ._task import Task
from ._trajectory import Trajectory


def assemble(task: Task, result: Result) -> Trajectory:
    """The trajectory that users see."""
    layout, rows = task.model.layout, _rows(result)
    states = layout.state(rows.x)

    def for_each_row(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree) -> PyTree:
        # A failed run's rows may be NaN, which would reach the gradient that a batch shares.
        inputs = select(result.code == 0, (shared, rows), lax.stop_gradient((shared, rows)))
        return jax.vmap(kernel(function), (None, 0))(*inputs)

    report = for_each_row(lambda both, row: both[0].report(both[1], row), (task.method, task.model))
    return Trajectory(
        t=states.t,
        q=states.q,
        v=states.v,
        energy=for_each_row(lambda model, row: energy(model, row.x), task.model),
        mode=states.mode,
        memory=states.memory,
        closed=states.closed,
        **report._asdict(),
        valid=jnp.arange(len(states.t)) <= result.counters.saved,
        final=layout.state(result.final.x),
        events=_events(task, result),
        status=status_of(result.code),
        coordinates=layout.coordinates,
    )


def _rows(result: Result) -> PyTree:
    """The saved states, with the final one in every row that was not reached."""
    if result.rows is None:
        return jax.tree.map(lambda leaf: leaf[None], result.final)
    return _padded(result.rows.take(slice(None)), result.counters.saved, result.final)


def _padded(rows: PyTree, count: Int[Array, ""], filler: PyTree) -> PyTree:
    def pad(stack: Array, last: Array) -> Array:
        reached = jnp.arange(len(stack)) < count
        return jnp.where(reached.reshape(-1, *[1] * last.ndim), stack, last)

    return jax.tree.map(pad, rows, filler)


def _events(task: Task, result: Result) -> Events:
    layout = task.model.layout
    source, (t, states) = result.log.take(slice(max(task.capacity, 1)))
    used = jnp.arange(len(t)) < result.tally.logged
    kinds, components = (jnp.append(table, 0)[source] for table in layout.sources())
    before, after = (None, None) if states is None else map(layout.state, states)
    return Events(
        names=layout.events,
        t=jnp.where(used, t, jnp.nan),
        kind=jnp.where(used, kinds, -1).astype(jnp.int32),
        component=jnp.where(used, components, 0).astype(jnp.int32),
        before=before,
        after=after,
    )
