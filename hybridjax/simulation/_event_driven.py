"""Simulation with `Variational`: the loop, with its derivative attached."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Int, PyTree

from ..integrators._variational import Variational
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..mechanics._surfaces import ActiveSet, acceleration
from ..numerics._kernel import lazy_kernel, linear_kernel
from ..numerics._table import Table
from ._derivative import Recording, pull_back, push_forward
from ._loop import Run, begin, run_to_end
from ._record import Log, Record, Sample, Task, for_each_row, padded, zero_tangent
from ._tape import Tape


class _Result(NamedTuple):
    """What is kept of a `Run`."""

    rows: Table | None
    saved: Int[Array, ""]
    final: PyTree
    log: Table
    logged: Int[Array, ""]
    code: Int[Array, ""]
    tape: Tape | None


def run_variational(method: Variational, task: Task) -> Record:
    """Simulate with located events."""
    rows, saved, log, code = _untaped(task, method)
    return Record(for_each_row(_sample, task.model, rows, code), saved, log, code)


def _sample(model: Model, row: tuple[Point, Array]) -> Sample:
    x, held = row
    forces = acceleration(ActiveSet(model, held), x)[1] if model.layout.gaps else model.restitution
    return Sample(x, model.layout.split(forces), {}, {}, {})


def _run(method: Variational, task: Task, taped: bool) -> _Result:
    def result(run: Run) -> _Result:
        march, pages, (log, logged, *_) = run[:3]
        final = pages.mention(march.phase, march.entries)
        return _Result(pages.rows, march.saved, final, log, logged, march.code, pages.tape)

    like = jax.eval_shape(lambda task: result(begin(method, task, taped)), task)
    longest = task.model.longest_unrolled
    return lazy_kernel(lambda task: result(run_to_end(method, task, taped)), task, like, longest)


def _unpack(task: Task, result: _Result) -> tuple[PyTree, Array, Log, Array]:
    """The rows with the final one, how many were reached, the log and the status code."""
    everything = slice(None)
    if result.rows is None:
        rows = jax.tree.map(lambda leaf: leaf[None], result.final)
    else:
        rows = padded(result.rows.take(everything), result.saved, result.final)
    if result.tape is None:
        source, (t, states) = result.log.take(everything)
    else:
        (source, entries), phases = result.log.take(everything), result.tape.phases
        reached, before = phases.take(rows), phases.take(entries).x
        rows, t = (reached.x, reached.held), before.t
        states = None if task.save_every is None else (before, phases.take(entries + 1).x)
    return rows, result.saved, Log(result.logged, t, source, *(states or (None, None))), result.code


@eqx.filter_custom_jvp
def _untaped(task: Task, method: Variational) -> Any:
    """A run that is not differentiated needs no tape, so its memory is that of its rows."""
    return _unpack(task, _run(method, task, taped=False))


@_untaped.def_jvp
def _untaped_jvp(primals: Any, tangents: Any) -> Any:
    (task, method), (d_task, _) = primals, tangents
    result, d_result = _taped_jvp((task, method), (d_task, None))
    return jax.jvp(lambda result: _unpack(task, result), (result,), (d_result,))


@eqx.filter_custom_jvp
def _taped(task: Task, method: Variational) -> _Result:
    return _run(method, task, taped=True)


def _taped_jvp(primals: Any, tangents: Any) -> tuple[_Result, _Result]:
    (task, method), (d_task, _) = primals, tangents
    result = _taped(task, method)
    tape = result.tape
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), d_task)
    changes = linear_kernel(
        functools.partial(push_forward, method),
        functools.partial(pull_back, method, like),
        Recording(task, tape, result.final),
        d_task,
        (tape.phases.reals, tape.strides.reals),
        task.model.longest_unrolled,
    )
    zeros = jax.tree.map(zero_tangent, result)
    return result, eqx.tree_at(
        lambda r: (r.tape.phases.reals, r.tape.strides.reals), zeros, changes
    )


_taped.def_jvp(_taped_jvp)
