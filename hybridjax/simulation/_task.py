"""What the loop is given: a checked call of `simulate`, with its grid of times."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..integrators._interface import AbstractIntegrator
from ..mechanics._hold import Hold
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..numerics._table import get


class Task(eqx.Module):
    """A checked call of `simulate`.

    Attributes:
        method: The integrator.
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

    method: AbstractIntegrator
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

    @property
    def most_entries(self) -> int:
        """How many steps and jumps a run may take: room to split every step, and for its events."""
        inputs = 0 if self.hold is None else len(self.hold.times)
        points = len(self.model.friction.components)
        return 2 * self.steps + inputs + max(2 * self.capacity, 2048) + 16 * (points + 1)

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
