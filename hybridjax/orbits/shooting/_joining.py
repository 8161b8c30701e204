"""One trajectory from the runs of several segments."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...simulation._events import Events
from ...simulation._trajectory import Trajectory

_SAME_ROW = 1e-3
"""A row within this share of a step before a run's start is that start itself."""


def blank(like: Trajectory, t: Float[Array, ""], spare_rows: int) -> Trajectory:
    """A trajectory without rows or events, to which runs shaped `like` can be joined."""
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
    rows = jnp.zeros(len(zeros.t) + spare_rows, int)
    run = _map_rows(lambda x: x[rows], zeros)
    log = zeros.events
    events = dataclasses.replace(log, names=log.names[:-1], t=log.t * jnp.nan, kind=log.kind - 1)
    return dataclasses.replace(run, t=run.t + t, events=events)


def joined(earlier: Trajectory, run: Trajectory, dt: float) -> Trajectory:
    """`earlier` and then `run`, without the last of its kinds of event, which marks a node."""
    index = jnp.arange(len(earlier.t))
    kept = jnp.sum(earlier.valid & (earlier.t < run.t[0] - _SAME_ROW * dt))
    rows = jnp.where(index < kept, index, len(index) + jnp.minimum(index - kept, len(run.t) - 1))
    both = _map_rows(lambda new, old: jnp.concatenate([old, new])[rows], run, earlier)
    valid = both.valid & (index - kept < len(run.t))
    events, steps = _joined_log(earlier.events, run.events), earlier.steps + run.steps  # type: ignore[operator]
    return dataclasses.replace(both, valid=valid, events=events, steps=steps)


def _map_rows(function: Callable[..., Array], run: Trajectory, *others: Trajectory) -> Trajectory:
    """`run` with `function` applied to all that has a value for each row."""

    def rows(x: Trajectory) -> Any:
        return dataclasses.replace(x, final=None, events=None)  # type: ignore[arg-type]

    mapped = jax.tree.map(
        lambda x, *rest: function(x, *rest) if x.ndim else x, rows(run), *map(rows, others)
    )
    return dataclasses.replace(mapped, final=run.final, events=run.events)


def _joined_log(earlier: Events, later: Events) -> Events:
    later = dataclasses.replace(later, names=earlier.names)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, later)
    used = (both.kind >= 0) & (both.kind < len(earlier.names))
    (entries,) = jnp.nonzero(used, size=len(earlier.t))
    events, used = (
        jax.tree.map(lambda x: x[entries], both),
        jnp.arange(len(entries)) < jnp.sum(used),
    )
    return dataclasses.replace(
        events, t=jnp.where(used, events.t, jnp.nan), kind=jnp.where(used, events.kind, -1)
    )
