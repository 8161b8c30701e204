"""Derivatives of a run: a linear sweep along its tape, forwards or backwards.

Each step is differentiated by the implicit function theorem at its recorded solution, with its
length as one more unknown, so the shift of event times is included. The sweeps are smooth in the
tape, which has a derivative itself, so they can be differentiated again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..integrators._equations import Equations
from ..integrators._step import step_derivative
from ..integrators._variational import Variational
from ..mechanics._dynamics import momentum
from ..mechanics._surfaces import ActiveSet
from ..numerics._table import get, put, reals_of
from ._guards import guard_values
from ._jump import apply_jump
from ._phase import Phase, guard_count, only
from ._record import Task
from ._tape import JUMP, TO_INPUT, Stride, Tape, balance_after, first_phase

Row = Float[Array, " reals"]


class Recording(NamedTuple):
    """A task with the tape of its run, and how many entries that has."""

    task: Task
    tape: Tape
    entries: Int[Array, ""]


class Change(NamedTuple):
    """The changes that one entry depends on. `None` stands for what is not varied.

    Attributes:
        task: Of the model and the grid.
        phase: Of the phase that it starts from.
        input: Of the time and the value of the held input that it heads for.
    """

    task: Task
    phase: Row
    input: tuple[Array | None, Array | None]


def push_forward(
    method: Variational, recording: Recording, d_task: Task, bounded: bool
) -> tuple[Array, Array]:
    """The changes of the tape's phases and strides, given that of the task."""
    task, tape, _ = recording
    shared, inputs = _split(d_task)

    def entry(i: Array, carry: tuple[Row, Array, Array]) -> tuple[Row, Array, Array]:
        d_phase, phases, strides = carry
        row = _input_row(recording, i)
        change = Change(shared, d_phase, jax.tree.map(lambda stack: get(stack, row), inputs))
        d_phase, d_stride = _by_kind(method, recording, i, lambda linear: linear(change))
        return d_phase, put(phases, i + 1, [d_phase]), put(strides, i, [d_stride])

    d_start = _linear(lambda task: reals_of(first_phase(method, task)), task, shared)(shared)
    phases = put(jnp.zeros_like(tape.phases.reals), jnp.int32(0), [d_start])
    return _sweep(entry, (d_start, phases, jnp.zeros_like(tape.strides.reals)), recording, bounded)[
        1:
    ]


def pull_back(
    method: Variational, like: Task, recording: Recording, given: tuple[Array, Array], bounded: bool
) -> Task:
    """The transpose of `push_forward`, for the leaves of the task that `like` has."""
    task, _, entries = recording
    phases, strides = given
    shared, inputs = _split(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like))

    def entry(count: Array, carry: tuple[Row, Task, Any]) -> tuple[Row, Task, Any]:
        d_phase, total, inputs = carry
        i = entries - 1 - count
        row = _input_row(recording, i)
        example = Change(shared, d_phase, jax.tree.map(lambda stack: get(stack, row), inputs))
        pulled = (d_phase, get(strides, i))
        (change,) = _by_kind(
            method, recording, i, lambda linear: jax.linear_transpose(linear, example)(pulled)
        )
        inputs = jax.tree.map(lambda s, x: put(s, row, [get(s, row) + x]), inputs, change.input)
        return change.phase + get(phases, i), jax.tree.map(jnp.add, total, change.task), inputs

    d_start, total, inputs = _sweep(
        entry, (get(phases, entries), shared, inputs), recording, bounded
    )
    start = _linear(lambda task: reals_of(first_phase(method, task)), task, shared)
    total = jax.tree.map(jnp.add, total, *jax.linear_transpose(start, shared)(d_start))
    hold = like.hold and jax.tree.unflatten(jax.tree.structure(task.hold), inputs)
    return _with_hold(total, hold)


def _sweep(entry: Callable[..., Any], carry: Any, recording: Recording, bounded: bool) -> Any:
    """`entry` for each entry of the tape. Reverse mode needs a loop of a fixed length."""
    if not bounded:
        return lax.fori_loop(jnp.int32(0), recording.entries, entry, carry)

    @jax.checkpoint
    def masked(carry: Any, i: Array) -> tuple[Any, None]:
        return lax.cond(i < recording.entries, entry, lambda _, carry: carry, i, carry), None

    return lax.scan(masked, carry, jnp.arange(len(recording.tape.phases.reals), dtype=jnp.int32))[0]


def _with_hold(task: Task, hold: Any) -> Task:
    return dataclasses.replace(task, hold=hold)


def _split(d_task: Task) -> tuple[Task, tuple[Array | None, Array | None]]:
    """The held input goes apart, so that an entry touches only its own row of it."""
    hold = d_task.hold
    return _with_hold(d_task, None), (None, None) if hold is None else (hold.times, hold.values)


def _input_row(recording: Recording, i: Array) -> Int[Array, ""]:
    stride = recording.tape.strides.read(i)
    return jnp.where(stride.kind == TO_INPUT, stride.target, 0)


def _varied(task: Task, change: Task) -> tuple[Task, Task]:
    """The leaves of the task that `change` varies, and the others."""
    mask = jax.tree.map(lambda leaf: leaf is not None, change, is_leaf=lambda leaf: leaf is None)
    return eqx.partition(_with_hold(task, None), mask, is_leaf=lambda leaf: leaf is None)


def _linear(function: Callable[[Task], Any], task: Task, like: Task) -> Callable[[Task], Any]:
    varied, fixed = _varied(task, like)
    return jax.linearize(lambda varied: function(eqx.combine(varied, fixed)), varied)[1]


def _by_kind(method: Variational, recording: Recording, i: Array, use: Callable[..., Any]) -> Any:
    """`use` of entry `i`'s linear map from a `Change` to the next phase's and the stride's."""
    return lax.cond(
        recording.tape.strides.read(i).kind == JUMP,
        lambda: use(lambda change: _through_jump(recording, i, change)),
        lambda: use(lambda change: _through_step(method, recording, i, change)),
    )


def _inputs(recording: Recording, i: Array, change: Change) -> tuple[PyTree, Callable[..., Any]]:
    """What entry `i` is differentiated in, and how the task and the phase follow from that."""
    phases = recording.tape.phases
    varied, fixed = _varied(recording.task, change.task)

    def unpack(varied: Task, row: Row) -> tuple[Task, Phase]:
        return eqx.combine(varied, fixed), phases.unpack(row, get(phases.integers, i))

    return (varied, get(phases.reals, i)), unpack


def _through_jump(recording: Recording, i: Array, change: Change) -> tuple[Row, Row]:
    inputs, unpack = _inputs(recording, i, change)

    def after(*inputs: Any) -> Row:
        task, phase = unpack(*inputs)
        return reals_of(apply_jump(task.model, phase, recording.tape.jumps.read(i)))

    _, d_phase = jax.jvp(after, inputs, (change.task, change.phase))
    return d_phase, jnp.zeros_like(recording.tape.strides.reals[0])


def _through_step(
    method: Variational, recording: Recording, i: Array, change: Change
) -> tuple[Row, Row]:
    task, tape, _ = recording
    stride: Stride = tape.strides.read(i)
    end: Phase = tape.phases.read(i + 1)
    inputs, unpack = _inputs(recording, i, change)
    to_input, layout = stride.kind == TO_INPUT, task.model.layout

    def equations(arguments: tuple[PyTree, Array]) -> Equations:
        varied, phase = unpack(*arguments[0])
        held, p = ActiveSet(varied.model, phase.held), momentum(varied.model, phase.x)
        return Equations(method, held, phase.x, p, arguments[1], task.dt)

    def arrived(inputs: PyTree, h: Array, q: Array, v: Array, velocities: Array) -> Phase:
        varied, phase = unpack(*inputs)
        x = phase.x._replace(q=q, v=v, t=phase.x.t + h)
        return phase._replace(
            x=x, balance=balance_after(varied.model, phase, h, velocities, x, x.t)
        )

    def guard(inputs: PyTree, *solution: Array) -> Array:
        values = guard_values(unpack(*inputs)[0].model, arrived(inputs, *solution))
        return jnp.sum(jnp.where(only(layout, stride.guard), values, 0))

    def way(*inputs: PyTree) -> Array:
        varied, phase = unpack(*inputs)
        return jnp.where(to_input, 0, varied.grid_time(stride.target)) - phase.x.t

    step = step_derivative(equations, (inputs, stride.h), stride.unknowns, stride.impulse, end.x.v)
    solution = (stride.h, end.x.q, end.x.v, stride.unknowns.velocities)
    d_inputs, (d_time, d_value) = (change.task, change.phase), change.input
    d_way = jax.jvp(way, inputs, d_inputs)[1]
    d_way = d_way if d_time is None else d_way + jnp.where(to_input, d_time, 0)
    # The fraction is a choice, not a result. It is zero for a step that a guard ended.
    dh = jnp.where(stride.guard < 0, lax.stop_gradient(stride.fraction), 0) * d_way
    changes = (dh, *step((d_inputs, dh)))

    def shifted_in_time() -> Any:
        """Add the change of length that keeps the guard at zero: the saltation, step by step."""
        _, d_guard = jax.linearize(guard, inputs, *solution)
        unchanged, one = jax.tree.map(jnp.zeros_like, inputs), jnp.ones_like(dh)
        by_length = (one, *step((unchanged, one)))
        slope = d_guard(unchanged, *by_length[:3], by_length[3].velocities)
        shift = -d_guard(d_inputs, *changes[:3], changes[3].velocities) * (1 / slope)
        return jax.tree.map(lambda change, rate: change + rate * shift, changes, by_length)

    if guard_count(layout):
        changes = lax.cond(stride.guard >= 0, shifted_in_time, lambda: changes)
    dh, dq, dv, dz, d_impulse = changes
    _, d_end = jax.jvp(arrived, (inputs, *solution), (d_inputs, dh, dq, dv, dz.velocities))
    if d_end.balance.size:
        d_end = d_end._replace(balance=jnp.stack([d_end.balance[0], d_way - dh]))
    begins = to_input & (stride.guard < 0) & (stride.fraction == 1)
    du = jnp.where(begins, 0 if d_value is None else d_value, d_end.x.u)
    d_end = d_end._replace(x=d_end.x._replace(u=du))
    return reals_of(d_end), reals_of((jnp.zeros_like(dh), dh, dz, d_impulse))
