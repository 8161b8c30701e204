"""A whole run as one kernel, with its derivative attached."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Int, PyTree

from ..compiler._insulation import standard_promotion
from ..compiler._kernel import lazy_kernel
from ..integrators._interface import MethodState
from ..numerics._derivative import derivative
from ..numerics._table import Table, with_reals, zero_tangent
from ._advance import LoopState
from ._checkpoints import Baseline, pull_back, push_forward
from ._log import Tally
from ._loop import Outputs, run_while
from ._progress import in_stages
from ._sweep import Changes
from ._task import Task


class Result(NamedTuple):
    """What is kept of a run.

    Attributes:
        final: The last sound state.
        rows: The saved states, of which the first `counters.saved` are in use.
        guesses: With rows at chosen times, the solver state for each.
        guess: And that of the final state.
        log: The events, of which the first `tally.logged` are in use.
        counters: The loop's `Counters`.
        tally: A summary of the event log.
        code: A failure, or zero.
    """

    final: MethodState
    rows: Table | None
    guesses: Table | None
    guess: PyTree
    log: Table
    counters: Any
    tally: Tally
    code: Int[Array, ""]


@eqx.filter_custom_jvp
def run(task: Task) -> Result:
    """Simulate. No tape is kept: a derivative takes the run again, a segment at a time."""

    def begin(task: Task) -> tuple[LoopState, Outputs]:
        loop = LoopState.begin(task)
        return loop, Outputs.for_results(task, loop)

    def result(loop: LoopState, outputs: Any) -> Result:
        rows, guesses, log = outputs[:3]
        guess = None if guesses is None else loop.solver
        return Result(loop.state, rows, guesses, guess, log, loop.counters, loop.tally, loop.code)

    def to_end(task: Task) -> Result:
        return result(*in_stages(task, run_while, *begin(task)))

    like = jax.eval_shape(lambda task: result(*begin(task)), task)
    return lazy_kernel(to_end, task, like)


@run.def_jvp
@standard_promotion()
def _run_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Result, Result]:
    (task,), (d_task,) = primals, tangents
    result = run(task)
    baseline = Baseline(task, result.counters.entries, result.tally.checksum)
    like = Changes.shaped_like(result.final, result.rows, result.log)
    # The times of the rows only choose which states are saved.
    d_baseline = Baseline(dataclasses.replace(d_task, save_at=None), None, None)
    if not jax.tree.leaves(d_baseline):
        return result, jax.tree.map(zero_tangent, result)
    changes = derivative(push_forward, pull_back, baseline, d_baseline, like)
    zeros = jax.tree.map(zero_tangent, result)
    return result, zeros._replace(
        final=with_reals(zeros.final, changes.final),
        rows=zeros.rows and zeros.rows.with_reals(changes.rows),
        log=zeros.log.with_reals(changes.log),
    )
