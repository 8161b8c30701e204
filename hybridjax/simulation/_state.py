"""The state of the loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..integrators._interface import START, MethodState
from ._log import Tally
from ._search import Roles, Search
from ._sliding import Chatter
from ._task import Task


class Counters(NamedTuple):
    """How far a run is.

    Attributes:
        grid: The next grid point.
        inputs: How many of the held inputs have begun.
        saved: The number of rows saved.
        steps: The number of steps taken, not counting those of length zero.
        entries: The number of all accepted steps and jumps, each an entry of a derivative's tape.
    """

    grid: Int[Array, ""]
    inputs: Int[Array, ""]
    saved: Int[Array, ""]
    steps: Int[Array, ""]
    entries: Int[Array, ""]


class LoopState(NamedTuple):
    """All that a run needs to go on, and so also a checkpoint.

    Attributes:
        state: Where the current step starts.
        solver: The integrator's solver state.
        search: The search for the first event in this step.
        counters: How far the run is.
        tally: A summary of the event log.
        chatter: How often switches have fired, if the model has any.
        guard: The guard whose jump is due, `START` or `NO_GUARD`.
        residue: A bound on that guard's distance from zero, as it was located.
        code: A failure, or zero.
        idles: Whether an input has begun on a grid point, to which no step is left to take.
    """

    state: MethodState
    solver: PyTree
    search: Search
    counters: Counters
    tally: Tally
    chatter: Chatter | None
    guard: Int[Array, ""]
    residue: Float[Array, ""]
    code: Int[Array, ""]
    idles: Bool[Array, ""]

    @classmethod
    def begin(cls, task: Task) -> "LoopState":
        """Before anything has happened."""
        x, zero, dtype = task.start, jnp.int32(0), task.dt.dtype
        begun = zero if task.hold is None else jnp.sum(task.hold.times <= x.t, dtype=jnp.int32)
        return cls(
            *task.method.init(task.model, x),
            search=Search.begin(Roles.of(task), dtype),
            counters=Counters(zero, begun, zero, zero, zero),
            tally=Tally.begin(task),
            chatter=None if task.model.switches is None else Chatter.begin(x.t),
            guard=jnp.int32(START),
            residue=jnp.zeros((), dtype),
            code=task.code,
            idles=jnp.array(False),
        )

    def is_spent(self, task: Task) -> Bool[Array, ""]:
        """Whether the run has too many steps, besides those of switches, readings and dampers."""
        free = 0 if self.chatter is None else 3 * self.chatter.total
        free += 0 if task.sampled is None else 4 * self.counters.inputs
        free += task.method._free_steps(self.solver)
        return self.counters.entries - free >= task.most_entries

    def is_running(self, task: Task) -> Bool[Array, ""]:
        """Whether the run has neither failed, stopped, nor reached its end."""
        return (self.code == 0) & ~self.tally.stopped & (self.counters.grid <= task.steps)
