"""Turns a relaxed motion into a plan that obeys the exact contact laws."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...simulation._simulate import simulate
from .._motion import AT_REST, flat_aux, states_of
from .._plan import Plan, PlanStatus
from .._problem import ControlProblem
from ..dmoc._dmoc import DMOC, trimmed
from ..dmoc._events import SequenceEntry, Vocabulary
from ..dmoc._resample import Samples, TimedGuess
from ..dmoc._review import Findings
from ..dmoc._schedule import EventSchedule, make_schedule, padded
from ._homotopy import RelaxedMotion
from ._phases import Phase, read_phases, sequence_of, without

_READINGS = ((3e-3, 0), (3e-3, 1), (1e-2, 2))
"""The factor that counts as zero, and the most steps of a phase that is taken for an instant."""
_COLLAPSED = 1e-5
"""The share of the whole time below which a phase has vanished."""
_SAME_COST = 1e-4
"""The share by which a plan without such phases may cost more, as it has fewer intervals."""
_READ, _SOLVED = 1e-3, 1e-5
"""The solver's first accuracy, from a relaxed optimum and from an exact one on another grid."""
_ROOM = 4
"""Schedules have room for a multiple of this many phases, so that they share compilations."""
_REPLAY_RTOL = 1e-11
"""Far below a grid's error, which the replay is there to show."""
_FINER, _FINEST = 4, 16
"""The multiples of the steps for a plan that is too coarse or does not replay."""


class Polished(NamedTuple):
    """A plan, and what to warn of.

    Attributes:
        plan: The plan.
        findings: Those of its review.
        steps: Its intervals in each phase.
        miss: By what share of the motion's range a replay misses its end, if that is too much.
    """

    plan: Plan
    findings: Findings
    steps: int
    miss: float | None = None

    @property
    def converged(self) -> bool:
        """Whether it is an optimum on its grid, which may be too coarse."""
        return bool(self.plan.ok or self.plan.status == PlanStatus.too_coarse)


@dataclasses.dataclass
class Polisher:
    """Solves the sequences that relaxed motions suggest, by `DMOC` of order 4.

    Attributes:
        problem: The snapshot of the problem.
        words: Its events.
        start: Which gaps are closed at first, or `None` for a cycle.
        plastic: Which gaps may have no restitution.
        steps: The intervals in each phase, until a replay asks for more.
        replay: By what share of the motion's range a replay may miss its end, if that matters.
        settings: The other arguments of `DMOC`.
        report: Is shown every plan.
        sizes: The largest static sizes of a schedule so far.
    """

    problem: ControlProblem
    words: Vocabulary
    start: np.ndarray | None
    plastic: np.ndarray
    steps: int
    replay: float | None
    settings: dict[str, Any]
    report: Callable[[Plan], None]
    sizes: dict[str, Any] = dataclasses.field(default_factory=dict)

    def plan(self, relaxed: RelaxedMotion, persist: bool) -> Polished:
        """The plan of the most literal reading that has one, if asked to `persist` for it."""
        t, tried, failed = relaxed.motion.t, [], []
        self.plastic = self.plastic & np.all(relaxed.restitution == 0, axis=0)
        for zero, steps in _READINGS if persist else _READINGS[:1]:
            phases = read_phases(relaxed, self.start, zero)
            lengths = np.diff([phase.begin for phase in phases], append=t[-1])
            phases = without(phases, lengths < (steps + 0.25) * (t[1] - t[0]))
            if (sequence := self._sequence(phases)) not in tried:
                tried.append(sequence)
                found = self._refined(*self._pruned(phases, relaxed.motion))
                if found.converged:
                    return found
                failed.append(found)
        return least_violated(failed)

    def _pruned(self, phases: list[Phase], motion: Samples) -> tuple[Polished, list[Phase]]:
        """The plan without the phases that the solver shrinks to nothing, and those that stay."""

        def solve(phases: list[Phase]) -> Polished:
            edges = np.array([*(phase.begin for phase in phases), motion.t[-1]])
            return self._solve(phases, TimedGuess(edges, motion, _READ), self.steps)

        found = solve(phases)
        while True:
            durations = np.asarray(found.plan.durations)
            if found.converged:
                guess = _as_guess(found.plan)
                motion = guess.motion
                phases = [p._replace(begin=t) for p, t in zip(phases, guess.edges, strict=False)]
            fewer = without(phases, durations < _COLLAPSED * durations.sum())
            if len(fewer) == len(phases):
                return found, phases
            shorter, cost = solve(fewer), float(found.plan.cost)
            as_good = shorter.converged and shorter.plan.cost <= cost + _SAME_COST * abs(cost)
            if found.converged and not as_good:
                return found, phases
            found, phases = shorter, fewer

    def _refined(self, found: Polished, phases: list[Phase]) -> Polished:
        """On finer grids, until the plan passes its review and replays, or else `too_coarse`."""
        while found.converged and not found.findings.wasteful:
            found = self._replayed(found)
            if found.plan.ok or found.steps == _FINEST * self.steps:
                break
            # The error falls with the fourth power, but the third leaves a margin.
            is_far = found.miss and self.replay and found.miss > _FINER**3 * self.replay
            steps = _FINEST * self.steps if is_far else _FINER * found.steps
            found = self._solve(phases, _as_guess(found.plan), steps)
        return found

    def _replayed(self, found: Polished) -> Polished:
        """`too_coarse` if a replay misses. An unstable motion magnifies a grid's error."""
        if self.replay is None or (miss := _miss(self.problem, found.plan)) <= self.replay:
            return found
        coarse: Any = PlanStatus.too_coarse
        return found._replace(plan=dataclasses.replace(found.plan, status=coarse), miss=miss)

    def _sequence(self, phases: list[Phase]) -> list[SequenceEntry]:
        return sequence_of(self.words, phases, self.plastic)

    def _solve(self, phases: list[Phase], guess: TimedGuess, steps: int) -> Polished:
        sequence = self._sequence(phases)
        instants = self.words.read(sequence)
        if self.start is None:
            # A cycle ends with an instant, though as a rule nothing happens in it.
            closing = self._closing(phases)
            instants += self.words.read(closing) or [self.words.instant(())]
            sequence += closing
        closed = phases[0].closed.astype(np.int8)
        schedule = make_schedule(self.words, instants, closed, self.plastic, self.problem.periodic)
        if self.start is None:
            schedule = dataclasses.replace(schedule, slipping=phases[0].slip != 0)
        schedule = self._roomy(schedule) if steps == self.steps else schedule
        edges = np.pad(guess.edges, (0, schedule.phases + 1 - len(guess.edges)), "edge")
        method = DMOC(sequence, steps, retries=0, order=4, **self.settings)
        rows = schedule.phases * (steps + 1) + 1
        guess = guess._replace(edges=edges)
        plan, _, findings = method.solve_schedule(self.problem, schedule, guess, rows, False)
        plan = trimmed(plan, schedule, steps)
        self.report(plan)
        return Polished(plan, findings, steps)

    def _closing(self, phases: list[Phase]) -> list[SequenceEntry]:
        """The events that lead back to the first phase, unless the cycle exchanges contacts."""
        first, last = phases[0], phases[-1]
        swapped = first.closed.sum() == last.closed.sum() and np.any(first.closed != last.closed)
        if swapped and callable(self.problem.periodic):
            return []
        return self._sequence([last, first._replace(struck=first.closed & ~last.closed)])

    def _roomy(self, schedule: EventSchedule) -> EventSchedule:
        phases = _ROOM * math.ceil(schedule.phases / _ROOM)
        least = {"phases": phases, "entries": max(schedule.entries, _ROOM * phases)}
        for name in ("phases", "entries", "most_closed", "struck", "releases"):
            size = least.get(name, getattr(schedule, name))
            self.sizes[name] = max(self.sizes.get(name, size), size)
        return padded(schedule, self.sizes["phases"], **self.sizes)


def least_violated(failed: list[Polished]) -> Polished:
    """The best of some plans that failed."""
    return min(failed, key=lambda found: np.nan_to_num(float(found.plan.violation), nan=np.inf))


def _as_guess(plan: Plan) -> TimedGuess:
    run, hold = jax.device_get((plan.trajectory, plan.control))
    edges = run.t[0] + np.append(0, np.cumsum(plan.durations))
    # An event's row has the input of its own side.
    earlier, later = np.searchsorted(hold.times, run.t), np.searchsorted(hold.times, run.t, "right")
    pieces = np.where(np.diff(run.t, append=run.t[-1]) > 0, later, earlier)
    u = hold.values[np.clip(pieces - 1, 0, len(hold.values) - 1)]
    return TimedGuess(edges, Samples(run.t, run.q, run.v, np.asarray(flat_aux(run)), u), _SOLVED)


def _miss(problem: ControlProblem, plan: Plan) -> float:
    """By what share of the motion's range `simulate` misses the plan's end."""
    motion, start = jax.device_get(plan.trajectory), problem.start
    if problem.periodic is not False:
        start = jax.tree.map(lambda leaf: leaf[0], states_of(motion)).replace(closed=None)
    settings: Any = {"control": plan.control, "rtol": _REPLAY_RTOL, "throw": False}
    end = simulate(problem.system, start, motion.final.t, save_at=motion.t[-1:], **settings).final
    pairs = [(end.q, motion.final.q, motion.q), (end.v, motion.final.v, motion.v)]
    # A replay may end on either side of a last impact.
    jumps = np.any(motion.events.t > motion.final.t - _COLLAPSED * np.ptp(motion.t))
    misses = [
        np.abs(found - wanted).max() / max(np.ptp(rows, axis=0).max(), AT_REST)
        for found, wanted, rows in jax.device_get(pairs[: 2 - int(jumps)])
    ]
    return float(np.nan_to_num(np.max(misses), nan=np.inf))
