"""Marches from one event to the next. Each turn of the loop tries one step or partial step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..integrators._equations import Equations
from ..integrators._predictor import Predictor
from ..integrators._step import Step, solve_step
from ..integrators._variational import Variational
from ..mechanics._surfaces import ActiveSet
from ..numerics._table import Table, get, select
from ._guards import Least, Reading, read_guards
from ._phase import Phase, by_kind
from ._record import Task
from ._search import MOST_TRIALS, Search, Verdict, is_negative, judge, narrowed
from ._status import first_failure
from ._tape import TO_GRID, TO_INPUT, Stride, Tape, balance_after, most_entries

MARCHING = -2
"""In place of a guard's number: none has fired yet."""
_SMALLEST_FRACTION = 2.0**-20
_CALM_STEPS = 16
"""Subdivided steps keep their length for so long, as steps that vary make the energy drift."""


class March(NamedTuple):
    """The state of the loop.

    Attributes:
        phase: Where the current step starts.
        p: The momentum there.
        predictor: Newton's first guess.
        search: What is known of the events in this step.
        stale: Whether the guards have yet to be read at `phase`. A step of length zero does that.
        rising: The transitions that a reset left at zero and rising, until they are armed.
        least: The least magnitudes of the contacts' guards, as of the last event.
        longest: The longest step to try. It is infinite until a step fails.
        calm: How many steps in a row could have been twice as long.
        grid: The next grid point.
        inputs: How many of the held inputs have begun.
        saved: The number of rows saved.
        entries: The number of steps and jumps taken.
        guard: The guard that has fired, or `MARCHING`.
        residue: How far from zero that guard may still be.
        code: A failure, or zero.
    """

    phase: Phase
    p: Float[Array, " n"]
    predictor: Predictor
    search: Search
    stale: Bool[Array, ""]
    rising: Bool[Array, " transitions"]
    least: Least
    longest: Float[Array, ""]
    calm: Int[Array, ""]
    grid: Int[Array, ""]
    inputs: Int[Array, ""]
    saved: Int[Array, ""]
    entries: Int[Array, ""]
    guard: Int[Array, ""]
    residue: Float[Array, ""]
    code: Int[Array, ""]


class Pages(NamedTuple):
    """What the march writes. Each turn writes the next free row, and only sometimes keeps it."""

    rows: Table | None
    tape: Tape | None

    def mention(self, phase: Phase, entry: Int[Array, ""]) -> PyTree:
        """How a phase is stored: by its place on the tape, if there is one."""
        return (phase.x, phase.held) if self.tape is None else entry


def turn(
    method: Variational,
    task: Task,
    log_full: Array,
    march: March,
    pages: Pages,
    quick: bool = False,
) -> tuple[March, Pages]:
    """Try one length. Keep the step if it reaches its target or an event, with nothing before.

    If `quick`, the step is kept unseen, so that the next need not wait for the verdict. The result
    is then void unless its `code` is zero.
    """
    model, phase, dt = task.model, march.phase, task.dt
    target, to_input = task.next_target(march.grid, march.inputs)
    way = target - phase.x.t
    divided = way > march.longest
    whole = jnp.where(divided, way / jnp.ceil(way / march.longest), way)
    negligible = jnp.abs(way) <= task.time_rounding(target)
    h = jnp.where(march.stale & ~negligible, 0, jnp.minimum(march.search.length, whole))

    equations = Equations(method, ActiveSet(model, phase.held), phase.x, march.p, h, dt)
    step = solve_step(equations, march.predictor.guess(equations))
    complete = quick | (h == whole)
    arrives = complete & ~divided
    end = step.x._replace(t=jnp.where(arrives, target, step.x.t))
    balance = balance_after(model, phase, h, step.unknowns.velocities, end, target)
    after = phase._replace(x=end, balance=balance)
    reading = read_guards(model, after, step.pace, march.least, dt, quick)
    flaw = _flaw(step, reading, march.longest < dt)
    sound = flaw == 0

    search, verdict, rising = _watch(task, march, after, h, reading)
    fires = sound & (march.grid > 0) & jnp.any(verdict.hits)
    guard = jnp.argmax(jnp.append(verdict.hits, True)).astype(jnp.int32)
    fired = jnp.arange(verdict.hits.size) == guard
    located = fires & jnp.any(fired & verdict.transversal)
    transitions = by_kind(model.layout, is_negative(reading))[0]
    code = first_failure(
        jnp.where(h <= _SMALLEST_FRACTION * dt, flaw, 0),
        # The bounce that a reset began was too small to be seen.
        zeno=sound & verdict.clear & jnp.any(rising & transitions),
        max_events=fires & log_full,
        step_too_long=(march.entries >= most_entries(task)) | (search.trials > MOST_TRIALS),
    )
    keeps = sound & (code == 0) & verdict.clear & (fires | complete)
    if quick:
        code = (~keeps | fires).astype(code.dtype)
        sound = keeps = jnp.array(True)
        fires = located = jnp.array(False)
    arrives &= keeps & ~located
    if task.hold is not None:
        begun = get(task.hold.values, jnp.minimum(march.inputs, len(task.hold.times) - 1))
        after = after._replace(x=end._replace(u=jnp.where(arrives & to_input, begun, end.u)))

    # After an event on a grid point, the row is saved by a further step of length zero.
    on_grid = arrives & ~to_input & ~fires
    stride = Stride(
        kind=jnp.where(to_input, TO_INPUT, TO_GRID).astype(jnp.int32),
        target=jnp.where(to_input, march.inputs, march.grid),
        guard=jnp.where(located, guard, -1),
        fraction=jnp.where(arrives, 1, jnp.where(h == 0, 0, h / way)),
        h=h,
        unknowns=step.unknowns,
        impulse=step.impulse,
    )
    informative = sound & ~negligible & (h != 0)
    feels_input = jnp.any(phase.resting) | bool(model.resets)
    calm = jnp.where(sound & (step.strain < 1 / 40), march.calm + keeps, 0)
    new = March(
        phase=select(keeps, after, phase),
        p=jnp.where(keeps, step.p, march.p),
        predictor=select(
            informative, march.predictor.after(equations, step, keeps), march.predictor
        ),
        search=select(keeps | ~sound, search.moved_on(), search),
        stale=~sound | (march.grid == 0) | (arrives & to_input & feels_input),
        rising=rising,
        least=march.least,
        longest=jnp.where(sound, jnp.where(calm == _CALM_STEPS, 2, 1) * march.longest, 0.501 * h),
        calm=jnp.where(calm == _CALM_STEPS, 0, calm),
        grid=march.grid + on_grid,
        inputs=march.inputs + (arrives & to_input),
        saved=march.saved + (on_grid & task.is_saved(march.grid)),
        entries=march.entries + keeps,
        guard=jnp.where(keeps & fires, guard, MARCHING),
        residue=jnp.sum(jnp.where(fired, jnp.abs(reading.value) + reading.zero, 0)),
        code=code,
    )
    armed = jnp.where(fires, verdict.hits & ~fired, sound & search.armed)
    return new._replace(search=new.search._replace(armed=armed)), _write(
        pages, march, after, stride
    )


def _flaw(step: Step, reading: Reading, divided: Bool[Array, ""]) -> Int[Array, ""]:
    """Why a step cannot be used, as a status code; zero if it can."""
    finite = jnp.all(jnp.isfinite(jnp.concatenate([step.x.q, step.x.v, reading.value])))
    return first_failure(
        0,
        non_finite=~finite,
        singular_mass=~step.regular,
        no_convergence=~step.converged,
        # Where the length is ours to choose, the step should be accurate and not merely sound.
        step_too_long=step.strain > jnp.where(divided, 1 / 8, 1),
    )


def _watch(
    task: Task, march: March, after: Phase, h: Array, reading: Reading
) -> tuple[Search, Verdict, Bool[Array, " transitions"]]:
    """Advance the search for events by one partial step."""
    layout = task.model.layout
    own, contacts, tail = by_kind(layout, jnp.ones(reading.value.shape, bool))
    binding = jnp.concatenate([~own, contacts, tail])
    opens = jnp.concatenate([~own, ~after.resting, ~tail])
    allowed = jnp.concatenate([task.model.allowed(after.x), contacts, tail])

    search = select(march.stale, march.search.restarted(reading), march.search)
    verdict = judge(search, h, reading, binding, opens, task.dt)
    search = narrowed(search, h, reading, verdict.clear, binding, task.dt)
    search = search._replace(armed=search.armed & ~(verdict.hits & ~allowed))

    lifts = ~is_negative(reading) & (reading.rate > reading.still) & allowed
    rising = march.rising & by_kind(layout, (lifts | ~march.stale) & ~search.armed)[0]
    hits = (verdict.hits & allowed) | (verdict.sunk & verdict.clear & ~search.bracketed)
    return search, verdict._replace(hits=hits), rising


def _write(pages: Pages, march: March, after: Phase, stride: Stride) -> Pages:
    rows, tape = pages
    if rows is not None:
        rows = rows.write(march.saved, pages.mention(after, march.entries + 1))
    if tape is not None:
        tape = tape._replace(
            phases=tape.phases.write(march.entries, march.phase),
            strides=tape.strides.write(march.entries, stride),
        )
    return Pages(rows, tape)
