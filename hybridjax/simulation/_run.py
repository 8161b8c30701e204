"""A whole run as one kernel, with its derivative attached."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..compiler._insulation import standard_promotion, tuned_for_tracing
from ..compiler._kernel import lazy_kernel, member_shapes
from ..integrators._interface import MethodState
from ..numerics._custom_jvp import lasting_jvp
from ..numerics._derivative import derivative
from ..numerics._table import Table, with_reals, zero_tangent
from ._checkpoints import pull_back, push_forward
from ._log import Tally
from ._loop import Outputs, empty_tape, run_while
from ._progress import in_stages
from ._segments import Baseline, is_worth_recording, tape_capacity
from ._state import LoopState
from ._sweep import Changes
from ._tape import Recording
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


def run(task: Task) -> Result:
    """Simulate."""
    return _run(task, records=False)[0]


@lasting_jvp
def _run(task: Task, *, records: bool) -> tuple[Result, Recording | None]:
    """A batch never `records`: each member would hold a tape, where each thread needs only one."""

    def begin(task: Task) -> tuple[LoopState, Outputs]:
        loop = LoopState.begin(task)
        outputs = Outputs.for_results(task, loop)
        if not records:
            return loop, outputs
        tape = empty_tape(task, loop, tape_capacity(task))
        return loop, outputs._replace(tape=tape, origin=loop.counters.entries)

    def results(loop: LoopState, outputs: Any) -> tuple[Result, Recording | None]:
        (rows, guesses, log, tape, _), count = outputs, loop.counters
        guess = None if guesses is None else loop.solver
        result = Result(loop.state, rows, guesses, guess, log, count, loop.tally, loop.code)
        return result, tape and Recording(tape, count.entries <= tape_capacity(task))

    def to_end(task: Task) -> tuple[Result, Recording | None]:
        return results(*in_stages(task, run_while, *begin(task)))

    like = member_shapes(lambda task: results(*begin(task)), task)
    return lazy_kernel(to_end, task, like, optional=len(jax.tree.leaves(like[1])))


@_run.def_jvp
@standard_promotion()
@tuned_for_tracing
def _run_jvp(primals: tuple[Task], tangents: tuple[Task], *, records: bool) -> tuple[Any, Any]:
    (task,), (d_task,) = primals, tangents
    result, recording = _run(task, records=is_worth_recording(task))
    recording = lax.stop_gradient(recording)
    baseline = Baseline(task, result.counters.entries, result.tally.checksum, recording)
    # A recording has no derivative, so one of higher order takes the run again.
    kept = recording._replace(is_whole=jnp.array(False)) if records and recording else None
    d_result, d_kept = jax.tree.map(zero_tangent, (result, kept))
    # The times of the rows only choose which states are saved.
    d_baseline = Baseline(
        dataclasses.replace(d_task, save_at=None), recording=jax.tree.map(lambda _: None, recording)
    )
    if jax.tree.leaves(d_baseline):
        like = Changes.shaped_like(result.final, result.rows, result.log)
        changes = derivative(push_forward, pull_back, baseline, d_baseline, like)
        d_result = d_result._replace(
            final=with_reals(d_result.final, changes.final),
            rows=d_result.rows and d_result.rows.with_reals(changes.rows),
            log=d_result.log.with_reals(changes.log),
        )
    return (result, kept), (d_result, d_kept)
