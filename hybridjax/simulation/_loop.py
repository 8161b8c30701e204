"""The event-driven loop: resolve an event, march to the next one, and so on to the end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..integrators._predictor import Predictor
from ..integrators._variational import Variational
from ..mechanics._dynamics import momentum
from ..mechanics._surfaces import ActiveSet
from ..numerics._table import Table, select
from ._cruise import cruise, is_worth_compiling
from ._guards import Least
from ._ledger import Ledger
from ._march import MARCHING, March, Pages, turn
from ._phase import START, Phase, guard_count
from ._progress import in_stages
from ._record import Task
from ._resolve import Outcome, resolve
from ._search import Search
from ._status import first_failure
from ._tape import empty_tape, first_phase, most_entries


class Run(NamedTuple):
    """The state of the loop, and in the end its result.

    Attributes:
        march: Where the run is.
        pages: The saved rows, and the tape.
        ledger: The events.
        fastest: The fastest impact on each gap.
    """

    march: March
    pages: Pages
    ledger: Ledger
    fastest: Float[Array, " gaps"]


def begin(method: Variational, task: Task, taped: bool) -> Run:
    """The run before anything has happened."""
    layout, phase, dtype = task.model.layout, first_phase(method, task), task.dt.dtype
    zero, transitions = jnp.int32(0), len(layout.transitions)
    begun = zero if task.hold is None else jnp.sum(task.hold.times <= phase.x.t, dtype=jnp.int32)
    march = March(
        phase=phase,
        p=jnp.zeros_like(phase.x.v),
        predictor=Predictor.constant(method, ActiveSet(task.model, phase.held), phase.x),
        search=Search.begin(jnp.zeros(guard_count(layout), bool), dtype),
        stale=jnp.array(True),
        rising=jnp.zeros(transitions, bool),
        least=Least(phase.due, phase.due),
        longest=jnp.full((), jnp.inf, dtype),
        calm=zero,
        grid=zero,
        inputs=begun,
        saved=zero,
        entries=zero,
        guard=jnp.int32(START),
        residue=jnp.zeros((), dtype),
        code=task.code,
    )
    pages = Pages(None, empty_tape(method, task) if taped else None)
    if task.save_every is not None:
        pages = pages._replace(rows=Table.zeros(pages.mention(phase, zero), task.rows + 1, dtype))
    return Run(
        march,
        pages,
        Ledger.empty(task, _note(task, pages, march, phase)),
        jnp.zeros_like(phase.due),
    )


def run_to_end(method: Variational, task: Task, taped: bool) -> Run:
    """The whole run."""

    def run_to(last: Int[Array, ""], run: Run) -> Run:
        def is_on(march: March) -> Bool[Array, ""]:
            return (march.code == 0) & (march.grid <= last)

        def advance(full: Array, march: March, pages: Pages) -> tuple[March, Pages]:
            if is_worth_compiling(method, task):
                march, pages = cruise(method, task, last, march, pages)
            return turn(method, task, full, march, pages)

        def event_then_march(run: Run) -> Run:
            run = _event(method, task, run)
            full = run.ledger.is_full(task)
            march, pages = lax.while_loop(
                lambda state: is_on(state[0]) & ~run.ledger.stopped & (state[0].guard == MARCHING),
                lambda state: advance(full, *state),
                (run.march, run.pages),
            )
            return run._replace(march=march, pages=pages)

        return lax.while_loop(
            lambda run: is_on(run.march) & ~run.ledger.stopped, event_then_march, run
        )

    run = in_stages(run_to, begin(method, task, taped), task, lambda run: run.march.grid)
    if (tape := run.pages.tape) is not None:
        tape = tape._replace(phases=tape.phases.write(run.march.entries, run.march.phase))
    return run._replace(pages=run.pages._replace(tape=tape))


def _event(method: Variational, task: Task, run: Run) -> Run:
    """Resolve and log the event that ended the march."""
    march = run.march
    outcome = resolve(task, march.phase, march.guard, march.residue, run.fastest)
    # With a progress bar, a march also pauses without an event.
    happens = jnp.array(True) if task.progress is None else march.guard != MARCHING
    code = first_failure(outcome.code * happens, step_too_long=march.entries >= most_entries(task))
    done = happens & (code == 0)
    note = _note(task, run.pages, march, outcome.phase)
    ledger, failure = run.ledger.enter(task, march.phase.x.t, outcome.fired & done, note)
    after = march._replace(
        phase=outcome.phase,
        p=momentum(task.model, outcome.phase.x),
        predictor=Predictor.constant(
            method, ActiveSet(task.model, outcome.phase.held), march.phase.x
        ),
        stale=jnp.array(True),
        rising=jnp.full_like(march.rising, march.guard != START),
        least=outcome.least,
        entries=march.entries + 1,
    )
    code = jnp.where(code == 0, failure, code)
    return Run(
        march=select(done, after, march)._replace(guard=jnp.int32(MARCHING), code=code),
        pages=_with_jump(run.pages, march, outcome),
        ledger=ledger,
        fastest=jnp.where(done, outcome.fastest, run.fastest),
    )


def _with_jump(pages: Pages, march: March, outcome: Outcome) -> Pages:
    if (tape := pages.tape) is not None:
        tape = tape._replace(
            phases=tape.phases.write(march.entries, march.phase),
            jumps=tape.jumps.write(march.entries, outcome.jump),
        )
    return pages._replace(tape=tape)


def _note(task: Task, pages: Pages, march: March, after: Phase) -> PyTree:
    """What the log holds of an event: its time and states, or its place on the tape."""
    if pages.tape is not None:
        return march.entries
    return march.phase.x.t, None if task.save_every is None else (march.phase.x, after.x)
