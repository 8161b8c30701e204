"""Turns the result of a run into a `Trajectory`."""

import jax.numpy as jnp

from ..mechanics._dynamics import energy
from ._events import Events
from ._rows import for_each_row, rows_of
from ._run import Result
from ._status import status_of
from ._task import Task
from ._trajectory import Trajectory


def assemble(task: Task, result: Result) -> Trajectory:
    """The trajectory that users see."""
    layout, (rows, before_final, code) = task.model.layout, rows_of(task, result)
    states = layout.state(rows.x)
    report = for_each_row(lambda task, row: task.method.report(task.model, row), task, rows, code)
    return Trajectory(
        t=states.t,
        q=states.q,
        v=states.v,
        energy=for_each_row(lambda task, row: energy(task.model, row.x), task, rows, code),
        mode=states.mode,
        memory=states.memory,
        closed=states.closed,
        **report._asdict(),
        valid=jnp.arange(len(states.t)) <= before_final,
        final=layout.state(result.final.x),
        events=_events(task, result),
        status=status_of(code),
        coordinates=layout.coordinates,
        steps=result.counters.steps,
        aux=states.aux,
        quaternions=layout.space.quaternions,
    )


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
