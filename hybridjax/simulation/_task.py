"""What the loop is given: a checked call of `simulate`, with its grid of times."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..integrators._error_control import ErrorControl
from ..integrators._interface import AbstractIntegrator
from ..mechanics._hold import Hold
from ..mechanics._model import Model
from ..mechanics._sampled import Sampled
from ..mechanics._state import Point
from ..numerics._table import get
from ._grid import DEFAULT_ROWS

_MOST_CONTROLLED = 2**24
"""The most error-controlled steps of a run, which is minutes of work."""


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
        save_at: The times of the rows, if they are not grid points.
        progress: The key of a progress bar for the loop to advance, if one is shown.
        sampled: The feedback that sets the held input, in place of `hold`, if there is one.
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
    save_at: Float[Array, " rows"] | None = None
    progress: Int[Array, ""] | None = None
    sampled: Sampled | None = None

    @property
    def is_controlled(self) -> bool:
        """Whether the steps are error-controlled."""
        return isinstance(self.method, ErrorControl)

    @property
    def has_inputs(self) -> bool:
        """Whether an input is held."""
        return self.hold is not None or self.sampled is not None

    @property
    def rows(self) -> int:
        """The number of chosen times, or of the grid points 0, `save_every`, ... and the end."""
        if self.save_at is not None:
            return len(self.save_at)
        return 1 if self.save_every is None else -(-self.steps // self.save_every) + 1

    @property
    def capacity(self) -> int:
        """How many events the log has room for."""
        return self.max_events if self.model.layout.events else 0

    @property
    def most_entries(self) -> int:
        """How many steps and jumps a run may take: room to split every step, and for its events."""
        inputs = 0 if self.hold is None else len(self.hold.times)
        points = len(self.model.friction.components)
        steps = 2 * self.steps + inputs + _MOST_CONTROLLED * self.is_controlled
        # A slip in space halves in each step on its way to zero.
        if self.model.layout.slip_events and self.model.friction.spatial.size:
            steps += 64 * self.capacity
        return steps + max(2 * self.capacity, 2048) + 16 * (points + 1)

    def without_tables(self) -> "Task":
        """Without the arrays of which a step needs at most one row."""
        return dataclasses.replace(self, hold=None, save_at=None)

    @property
    def grid_step(self) -> Float[Array, ""]:
        """`dt`, unless time is so late that grid points coincide, and its rounding is the step."""
        latest = jnp.maximum(jnp.abs(self.start.t), jnp.abs(self.t1))
        return jnp.maximum(self.dt, jnp.finfo(self.dt.dtype).eps * lax.stop_gradient(latest))

    def time_scale(self, solver: PyTree) -> Float[Array, ""]:
        """The length of a whole step, which tolerances are measured in."""
        return jnp.minimum(solver.scale, self.dt) if self.is_controlled else self.grid_step

    def grid_time(self, k: Int[Array, ""]) -> Float[Array, ""]:
        """The time of grid point `k`."""
        time = self.start.t + k.astype(self.dt.dtype) * self.dt
        return jnp.where((k < self.steps) & (time < self.t1), time, self.t1)

    def reading_time(self, k: Int[Array, ""]) -> Float[Array, ""] | int:
        """The time of the sampled feedback's reading number `k`, or zero if there is none."""
        return (
            0
            if self.sampled is None
            else self.start.t + k.astype(self.dt.dtype) * self.sampled.period
        )

    def time_rounding(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """Times within this of `t` are `t`. However late that is, no step or row is lost in it."""
        rounding = 4 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + jnp.abs(self.start.t) + self.dt)
        has_grid = self.steps > 1 or not self.is_controlled
        return jnp.minimum(rounding, self.dt / (4 if has_grid else 4 * DEFAULT_ROWS))

    def next_target(self, grid: Array, inputs: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The next time that a step must end at, and whether the held input changes there."""
        time = self.grid_time(grid)
        if self.hold is not None:
            count = len(self.hold.times)
            change, is_left = get(self.hold.times, jnp.minimum(inputs, count - 1)), inputs < count
        elif self.sampled is not None:
            change, is_left = jnp.asarray(self.reading_time(inputs)), jnp.array(True)
        else:
            return time, jnp.array(False)
        rounding = jnp.where(grid < self.steps, 1, -1) * self.time_rounding(time)
        first = is_left & (grid > 0) & (change <= time + rounding)
        return jnp.where(first, change, time), first

    def saved_after(
        self, saved: Array, grid: Array, on_grid: Array, t: Array, may_jump: Array | bool = True
    ) -> Int[Array, ""]:
        """How many rows are saved after a step to the time `t`, which may be `on_grid`.

        If the state or the input `may_jump` there, a row within rounding of `t` waits for that.
        """
        if (times := self.save_at) is not None:
            last, before = len(times) - 1, t - jnp.where(may_jump, self.time_rounding(t), 0)
            return lax.while_loop(
                lambda k: (k <= last) & (get(times, jnp.minimum(k, last)) < before),
                lambda k: k + 1,
                saved,
            )
        if self.save_every is None:
            return saved
        is_due = grid % self.save_every == 0 if self.save_every > 1 else True
        return saved + (on_grid & is_due & (grid < self.steps))
