"""What a simulation loop is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..mechanics._hold import Hold
from ..mechanics._layout import Layout
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..numerics._kernel import kernel
from ..numerics._table import get, select


class Task(eqx.Module):
    """A checked call of `simulate`.

    Attributes:
        model: The system, with any feedback control inside its force.
        start: The start, with the input that is held there.
        declared: The start's `closed`, as `Layout.declared` gives it.
        dt: The grid's spacing. The last step is shorter if `dt` does not divide the interval.
        t1: The end.
        hold: The held input, if there is one.
        code: A failure that is known before the first step, or zero.
        steps: The number of grid steps.
        save_every: The grid steps between saved rows; `None` saves none.
        max_events: The length of the event log.
        until: The positions in `Layout.events` of the events to stop at.
        occurrences: How many of those must happen before the run stops.
        progress: The key of a progress bar for the loop to advance, if one is shown.
    """

    model: Model
    start: Point
    declared: Int[Array, " gaps"]
    dt: Float[Array, ""]
    t1: Float[Array, ""]
    hold: Hold | None
    code: Int[Array, ""]
    steps: int = eqx.field(static=True)
    save_every: int | None = eqx.field(static=True)
    max_events: int = eqx.field(static=True)
    until: tuple[int, ...] = eqx.field(static=True)
    occurrences: int = eqx.field(static=True)
    progress: Int[Array, ""] | None = None

    @property
    def rows(self) -> int:
        """How many rows a loop saves: grid points 0, `save_every`, ... short of the end."""
        return 0 if self.save_every is None else -(-self.steps // self.save_every)

    @property
    def capacity(self) -> int:
        """How many events the log has room for."""
        return self.max_events if self.model.layout.events else 0

    def grid_time(self, k: Int[Array, ""]) -> Float[Array, ""]:
        """The time of grid point `k`."""
        time = self.start.t + k.astype(self.dt.dtype) * self.dt
        return jnp.where((k < self.steps) & (time < self.t1), time, self.t1)

    def time_rounding(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """Times within this of `t` are `t`."""
        return 4 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + jnp.abs(self.start.t) + self.dt)

    def next_target(self, grid: Array, inputs: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The next time that a step must end at, and whether the held input changes there."""
        time = self.grid_time(grid)
        if self.hold is None:
            return time, jnp.array(False)
        count = len(self.hold.times)
        change = get(self.hold.times, jnp.minimum(inputs, count - 1))
        rounding = jnp.where(grid < self.steps, 1, -1) * self.time_rounding(time)
        first = (inputs < count) & (grid > 0) & (change <= time + rounding)
        return jnp.where(first, change, time), first

    def is_saved(self, grid: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether a grid point gets a row."""
        if self.save_every is None:
            return jnp.array(False)
        return (grid % self.save_every == 0 if self.save_every > 1 else True) & (grid < self.steps)


class Log(NamedTuple):
    """The events. Entries from `used` on are undefined.

    `source` is a position in `Layout.sources`. The states are kept unless `save_every` is `None`.
    """

    used: Int[Array, ""]
    t: Float[Array, " capacity"]
    source: Int[Array, " capacity"]
    before: Point | None
    after: Point | None


class Sample(NamedTuple):
    """A state with what the contacts do there, each dict as in `Trajectory`."""

    x: Point
    contact_force: dict[str, Array]
    friction_force: dict[str, Array]
    slip: dict[str, Array]
    sticking: dict[str, Array]


class Record(NamedTuple):
    """The result of a loop.

    Attributes:
        samples: `Task.rows + 1` samples, stacked. From row `saved` on they are the final one.
        saved: How many of the `Task.rows` grid points were reached.
        log: The events.
        code: The status code.
    """

    samples: Sample
    saved: Int[Array, ""]
    log: Log
    code: Int[Array, ""]


def padded(rows: PyTree, saved: Int[Array, ""], final: PyTree) -> PyTree:
    """A stack with `final` in every row from `saved` on."""

    def pad(stack: Array, last: Array) -> Array:
        reached = jnp.arange(len(stack)) < saved
        return jnp.where(reached.reshape(-1, *[1] * last.ndim), stack, last)

    return jax.tree.map(pad, rows, final)


def for_each_row(
    function: Callable[[Model, PyTree], PyTree], model: Model, rows: PyTree, code: Int[Array, ""]
) -> PyTree:
    """`function(model, row)` for a stack of rows, without a derivative if the run failed.

    A failed run's rows may be NaN, which would reach the gradient that a batch shares.
    """
    inputs = select(code == 0, (model, rows), lax.stop_gradient((model, rows)))
    return jax.vmap(kernel(function, model.longest_unrolled), (None, 0))(*inputs)


def raises(layout: Layout, events: tuple[int, ...], fired: Bool[Array, " sources"]) -> Array:
    """Whether any of `events` is among the sources that fired."""
    return jnp.any(fired & np.isin(layout.sources()[0], events))


def zero_tangent(leaf: Array) -> Array | np.ndarray:
    """No change of a result, in the type that `custom_jvp` wants."""
    return jnp.zeros_like(leaf) if eqx.is_inexact_array(leaf) else np.zeros(leaf.shape, jax.float0)
