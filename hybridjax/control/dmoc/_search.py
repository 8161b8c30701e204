"""The outer search over sequences of events."""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...mechanics._checks import is_concrete
from ...mechanics._layout import check_known
from ...simulation._grid import positive_integer
from .._plan import EventSequence, Plan, PlanStatus
from .._problem import ControlProblem
from ._dmoc import DMOC, prepared, trimmed
from ._events import SequenceEntry, Vocabulary
from ._schedule import EventSchedule, aligned, make_schedule
from ._start import known_contacts


class _Candidate(NamedTuple):
    """A sequence, and the names of the gaps that are closed after it."""

    sequence: tuple[SequenceEntry, ...]
    closed: frozenset[str]


def search_sequences(
    problem: ControlProblem,
    method: DMOC,
    max_events: int = 3,
    *,
    events: Sequence[str] | None = None,
    keep: int = 16,
    progress: bool = False,
) -> list[Plan]:
    """Solve a problem for the sequences of up to `max_events` events. The best plan comes first.

    Sequences grow by one event at a time, and the `keep` best of each length are grown further,
    so a small search is exhaustive. Feasible plans are ordered by cost, those that are
    `too_coarse` last, and the others follow by violation; `plan.label` says which is which. All
    share one compilation. The search itself runs on the host, and cannot be jitted.

    Args:
        problem: What to achieve.
        method: The settings of each solve. Its own sequence must be empty.
        max_events: The most events. An impact and the closing that it causes count as one.
        events: The names of the events to consider; by default all.
        keep: How many sequences of each length to extend.
        progress: Whether to print a line for each sequence.
    """
    if not isinstance(problem, ControlProblem) or not isinstance(method, DMOC):
        raise TypeError("search_sequences needs a ControlProblem and a DMOC, in that order.")
    if method.sequence:
        raise ValueError("The search chooses the sequence. Leave it out, as in DMOC(steps=100).")
    if not is_concrete(problem):
        raise TypeError("search_sequences cannot be traced. Search first, then trace optimize.")
    if max_events != 0:
        positive_integer("max_events", max_events)
    keep = positive_integer("keep", keep)
    problem, words = prepared(problem)
    tree = _SequenceTree(problem, words, events)
    shapes = tree.sample(max_events, keep)
    solved: list[tuple[tuple, Plan]] = []
    level = [tree.root]
    for _ in range(max_events + 1):
        ranks = dict.fromkeys(level, (2, 0.0))
        for candidate in filter(tree.is_complete, level):
            schedule = aligned([tree.schedule(candidate), *shapes])[0]
            plan = _solved(problem, method, candidate, schedule)
            infeasible = plan.label == "infeasible"
            value = np.nan_to_num(float(plan.violation if infeasible else plan.cost), nan=np.inf)
            ranks[candidate] = (int(infeasible), value)
            solved.append((ranks[candidate], plan))
            if progress:
                print(f"{plan.label:<11}{plan.cost:16.9g}  {list(plan.sequence)}", flush=True)
        best = sorted(filter(tree.can_grow, level), key=ranks.__getitem__)[:keep]
        level = [child for candidate in best for child in tree.children(candidate)]
    return _best_first([plan for _, plan in sorted(solved, key=lambda pair: pair[0])])


def _best_first(plans: list[Plan]) -> list[Plan]:
    """Plans in order of cost, with those whose cost cannot be trusted behind the feasible rest."""

    def is_coarse(plan: Plan) -> bool:
        return bool(plan.status == PlanStatus.too_coarse)

    if is_coarse(plans[0]):
        warnings.warn(
            f"The cheapest plan, with the sequence {list(plans[0].sequence)}, is too_coarse, so "
            "the search may have missed the best one. Pass that sequence to optimize, which warns "
            "of the cause.",
            stacklevel=3,
        )
    best, *others = sorted(plans, key=lambda plan: (plan.label == "infeasible", is_coarse(plan)))
    return [dataclasses.replace(best, label="optimal") if best.ok else best, *others]


class _SequenceTree:
    """The sequences that can follow a problem's start."""

    def __init__(
        self, problem: ControlProblem, words: Vocabulary, events: Sequence[str] | None
    ) -> None:
        self.words, self.layout, self.gaps = words, words.layout, words.gaps
        layout, self.periodic = words.layout, problem.periodic
        self.events = words.logged if events is None else events
        check_known("event", self.events, words.logged)
        self.start, self.plastic = known_contacts(problem, layout)
        self.root = _Candidate((), frozenset(np.array(self.gaps, str)[self.start > 0].tolist()))

    def children(self, candidate: _Candidate) -> Iterator[_Candidate]:
        sequence, closed = candidate
        contacts = [name for name, shape in self.layout.contacts for _ in np.ndindex(shape)]
        for gap, contact, plastic in zip(self.gaps, contacts, self.plastic, strict=True):
            impact, close, release = f"{gap}.impact", f"{gap}.close", f"{gap}.release"
            if f"{contact}.{'release' if gap in closed else 'impact'}" not in self.events:
                continue
            if gap in closed:
                yield _Candidate((*sequence, release), closed - {gap})
            elif plastic:
                yield _Candidate((*sequence, impact, close), closed | {gap})
                yield _Candidate((*sequence, (impact, release)), closed)
            else:
                yield _Candidate((*sequence, impact), closed)
        for point in filter(None, self.words.points):
            if point in closed or point not in self.gaps:
                yield from self._changes_of_friction(candidate, point)
        for name in self.layout.transitions:
            if name in self.events:
                yield _Candidate((*sequence, name), closed)

    def _changes_of_friction(self, candidate: _Candidate, point: str) -> Iterator[_Candidate]:
        own = [f"{point}.{kind}" for kind in ("close", "slip", "stick")]
        last = next((entry for entry in reversed(candidate.sequence) if entry in own), None)
        for name in own[1:]:
            if re.sub(r"\[\d+\]", "", name) in self.events and not name == last == own[2]:
                yield candidate._replace(sequence=(*candidate.sequence, name))

    def can_grow(self, candidate: _Candidate) -> bool:
        return not (candidate.sequence and candidate.sequence[-1] in self.layout.terminal)

    def is_complete(self, candidate: _Candidate) -> bool:
        return self.periodic is False or candidate.closed == self.root.closed

    def schedule(self, candidate: _Candidate) -> EventSchedule:
        instants = self.words.read(candidate.sequence)
        return make_schedule(self.words, instants, self.start, self.plastic, self.periodic)

    def sample(self, depth: int, width: int) -> list[EventSchedule]:
        """A schedule with room for the sequences that the search is likely to meet."""
        level, seen = [self.root], [self.root]
        for _ in range(depth):
            parents = list(filter(self.can_grow, level))[:width]
            level = [child for candidate in parents for child in self.children(candidate)]
            seen += filter(self.is_complete, level)
        return aligned([self.schedule(candidate) for candidate in seen])[:1]


def _solved(
    problem: ControlProblem, method: DMOC, candidate: _Candidate, schedule: EventSchedule
) -> Plan:
    """The plan of a candidate, without the padding of its schedule."""
    rows = schedule.phases * (method.steps + 1) + 1
    plan, feasible, _ = method.solve_schedule(problem, schedule, None, rows, False)
    return dataclasses.replace(
        trimmed(plan, schedule, method.steps),
        prescribed=EventSequence(candidate.sequence),
        label="feasible" if feasible else "infeasible",
    )
