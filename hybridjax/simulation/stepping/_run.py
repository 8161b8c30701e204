"""The time-stepping loop, with its derivative attached."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ...mechanics._model import Model
from ...numerics._kernel import lazy_kernel, linear_kernel
from ...numerics._table import Table
from .._record import Log, Record, Sample, Task, padded, zero_tangent
from ._derivative import Recording, pull_back, push_forward
from ._loop import Run, begin, run_to_end
from ._moment import Moment, Tape


class _Result(NamedTuple):
    """What is kept of a `Run`."""

    rows: Table | None
    saved: Int[Array, ""]
    final: PyTree
    log: Table
    logged: Int[Array, ""]
    code: Int[Array, ""]
    tape: Tape | None


def run_moreau(task: Task) -> Record:
    """Simulate by time-stepping."""
    rows, saved, log, code = _untaped(task)
    return Record(_samples(task.model, rows), saved, log, code)


def _samples(model: Model, rows: Moment) -> Sample:
    friction, first = model.friction, model.layout.constraints
    forces, slip, sticking = (x[:, first:] for x in (rows.forces, rows.slip, rows.sticking))
    closed = jnp.pad(
        rows.x.closed, ((0, 0), (0, forces.shape[1] - model.layout.gaps)), constant_values=True
    )
    forces = jnp.where(closed[:, :, None], forces, 0)
    return Sample(
        rows.x,
        contact_force=friction.by_contact(forces[:, :, 0], rough=False),
        friction_force=friction.like_slips(forces[:, :, 1:]),
        slip=friction.like_slips(slip),
        sticking=friction.by_contact(sticking & closed, rough=True),
    )


def _run(task: Task, taped: bool) -> _Result:
    def result(run: Run) -> _Result:
        march, pages, (log, logged, *_) = run[:3]
        final = pages.mention(march.moment, march.entries)
        return _Result(pages.rows, march.saved, final, log, logged, march.code, pages.tape)

    like = jax.eval_shape(lambda task: result(begin(task, taped)), task)
    return lazy_kernel(
        lambda task: result(run_to_end(task, taped)), task, like, task.model.longest_unrolled
    )


def _unpack(task: Task, result: _Result) -> tuple[Moment, Array, Log, Array]:
    """The rows with the final one, how many were reached, the log and the status code."""
    if result.rows is None:
        rows = jax.tree.map(lambda leaf: leaf[None], result.final)
    else:
        rows = padded(result.rows.take(slice(None)), result.saved, result.final)
    source, notes = result.log.take(slice(None))
    if result.tape is not None:
        moments = result.tape.moments
        rows, before, after = (moments.take(i) for i in (rows, notes, notes + 1))
        notes = before.x.t, None if task.save_every is None else (before.x, after.x)
    t, states = notes
    return rows, result.saved, Log(result.logged, t, source, *(states or (None, None))), result.code


@eqx.filter_custom_jvp
def _untaped(task: Task) -> Any:
    """A run that is not differentiated needs no tape, so its memory is that of its rows."""
    return _unpack(task, _run(task, taped=False))


@_untaped.def_jvp
def _untaped_jvp(primals: Any, tangents: Any) -> Any:
    result, d_result = _taped_jvp(primals, tangents)
    return jax.jvp(lambda result: _unpack(primals[0], result), (result,), (d_result,))


@eqx.filter_custom_jvp
def _taped(task: Task) -> _Result:
    return _run(task, taped=True)


def _taped_jvp(primals: Any, tangents: Any) -> tuple[_Result, _Result]:
    (task,), (d_task,) = primals, tangents
    result = _taped(task)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), d_task)
    recording = Recording(task, result.tape, result.final)
    backward, longest = functools.partial(pull_back, like), task.model.longest_unrolled
    changes = linear_kernel(push_forward, backward, recording, d_task, _reals(result), longest)
    return result, eqx.tree_at(_reals, jax.tree.map(zero_tangent, result), changes)


_taped.def_jvp(_taped_jvp)


def _reals(result: Any) -> tuple[Array, Array]:
    return result.tape.moments.reals, result.tape.entries.reals
