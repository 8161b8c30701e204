"""The record of a run that derivatives are taken along: every step and jump, as it was taken."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..integrators._collision import discrete_energies
from ..integrators._equations import Unknowns
from ..integrators._predictor import Predictor
from ..integrators._variational import Variational
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..mechanics._surfaces import ActiveSet
from ..numerics._table import Table
from ._jump import Impact, Jump, Rest
from ._phase import Phase
from ._record import Task

JUMP, TO_GRID, TO_INPUT = 0, 1, 2
"""The kinds of entry: a jump, or a step towards a grid point or a change of the held input."""


class Stride(NamedTuple):
    """A step as it was taken.

    Attributes:
        kind: What it headed for. Zero, as in a row never written, marks a jump instead.
        target: The number of that grid point or input.
        guard: The guard whose zero ended it, or -1.
        fraction: Otherwise, how much of the way it went.
        h: Its length.
        unknowns: The solution of its equations.
        impulse: Its last impulse.
    """

    kind: Int[Array, ""]
    target: Int[Array, ""]
    guard: Int[Array, ""]
    fraction: Float[Array, ""]
    h: Float[Array, ""]
    unknowns: Unknowns
    impulse: Float[Array, " k"]


class Tape(NamedTuple):
    """Entry `i` is a `Stride` or a `Jump`, and leads from phase `i` to phase `i + 1`."""

    phases: Table
    strides: Table
    jumps: Table


def most_entries(task: Task) -> int:
    """How many steps and jumps a run may take, with room for subdividing some steps."""
    inputs = 0 if task.hold is None else len(task.hold.times)
    return 2 * task.steps + inputs + max(2 * task.capacity, 2048) + 16


def first_phase(method: Variational, task: Task) -> Phase:
    """The start, before its contacts are resolved."""
    x, none = task.start, jnp.zeros(task.declared.shape, bool)
    balance = jnp.zeros(2 if method.collision == "energy" else 0, x.q.dtype)
    return Phase(x._replace(closed=none), none, none, jnp.zeros(none.shape, x.q.dtype), balance)


def empty_tape(method: Variational, task: Task) -> Tape:
    """A tape with room for `most_entries`."""
    phase, rows, zero = first_phase(method, task), most_entries(task) + 2, jnp.int32(0)
    velocities, impulses, h, *_ = Predictor.constant(
        method, ActiveSet(task.model, phase.held), phase.x
    )
    stride = Stride(zero, zero, zero, h, h, Unknowns(velocities, impulses), impulses[0])
    jump = Jump(zero, Impact(*[phase.held] * 3), Rest(*[phase.held] * 4))
    return Tape(*(Table.zeros(example, rows, h.dtype) for example in (phase, stride, jump)))


def balance_after(
    model: Model, phase: Phase, h: Array, velocities: Array, end: Point, target: Array
) -> Float[Array, " two_or_none"]:
    """`Phase.balance` after a step from `phase` to `end`, on the way to the time `target`."""
    if phase.balance.size == 0:
        return phase.balance
    return jnp.stack([discrete_energies(model, phase.x, h, velocities[0])[1], target - end.t])
