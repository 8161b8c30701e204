"""The transcription that needs no sequence of events."""

import dataclasses
import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...mechanics._checks import is_concrete
from .._optimize import Guess, Transcription
from .._plan import Plan
from .._problem import ControlProblem
from ..dmoc._dmoc import DMOC, prepared
from ..dmoc._guess import draw_noise
from ..dmoc._review import warn_of
from ..dmoc._schedule import EventSchedule, make_schedule
from ..dmoc._start import known_contacts
from ._homotopy import SLACKNESSES, RelaxedMotion, first_guess, tightened
from ._polish import Polished, Polisher, least_violated

_NOISE = 0.3
"""In typical sizes. Larger detours end in poor optima, such as with a needless full turn."""
_COARSENING, _LEAST_STEPS = 4, 10
"""A phase of order 4 begins with this many times fewer steps than the whole relaxed motion."""


class ContactImplicit(Transcription):
    """Optimal control that finds its own sequence of impacts, releases, sticking and slipping.

    It solves a time-stepping scheme in which the contact laws are relaxed, tightens them, reads off
    the events, and solves for those by `DMOC` of order 4. So the plan obeys the exact laws, and
    `plan.sequence` names its events as `DMOC` takes them.

    It takes contacts, but no transitions. It needs float64, and runs on the host: to trace or
    differentiate a plan, solve again by `DMOC(plan.sequence)` with `guess=plan`.

    Attributes:
        steps: The equal steps of the relaxed motion. A phase must last a few of them to be found.
        starts: How many guesses to solve the relaxed problem from. The cheapest is polished first.
            The first are the guess given and straight lines, and the others are random.
        retries: How many further guesses to try if none of those leads to a plan.
        seed: The seed of the random guesses.
        tolerance: The violation to reach, relative to each equation's own size.
        max_iterations: The most Newton steps of one solve, relaxed or exact.
        replay: The share of the motion's range by which `simulate` may miss the plan's end. Until
            then the grid is refined, to at most 16 times the steps, and a plan that still misses
            is `too_coarse`. `None` saves that time.
    """

    steps: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    retries: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    replay: float | None = eqx.field(static=True)

    def __init__(
        self,
        steps: int = 100,
        *,
        starts: int = 1,
        retries: int = 7,
        seed: int = 0,
        tolerance: float = 1e-10,
        max_iterations: int = 200,
        replay: float | None = 1e-4,
    ) -> None:
        shared: Any = {"starts": starts, "tolerance": tolerance, "max_iterations": max_iterations}
        checked = DMOC((), steps, retries=retries, **shared)
        self.steps, self.starts, self.retries = checked.steps, checked.starts, checked.retries
        self.seed, self.tolerance, self.max_iterations = seed, tolerance, checked.max_iterations
        if not (replay is None or (isinstance(replay, numbers.Real) and 0 < replay < 1)):
            raise ValueError(f"replay must be a number between 0 and 1, or None, got {replay!r}.")
        self.replay = replay

    def solve(self, problem: ControlProblem, guess: Guess, progress: bool) -> Plan:
        problem, words = prepared(problem, "ContactImplicit")
        _check(problem, guess)
        closed, plastic = known_contacts(problem, words.layout)
        # One phase, with room for the force of every gap, and no point that must stick.
        schedule = make_schedule(words, [], np.zeros_like(closed), plastic, False)
        room: Any = dict.fromkeys(("most_closed", "struck"), len(closed))
        schedule = dataclasses.replace(schedule, slipping=~schedule.slipping, **room)
        iterations: list[int] = []

        def report(title: str, result: Any, detail: Any = "") -> None:
            if progress and not iterations:
                print(f"{'slackness':>9} {'cost':>16} {'violation':>10} {'iterations':>10}")
            iterations.append(int(result.iterations))
            if progress:
                figures = f"{result.cost:16.9g} {result.violation:10.1e} {iterations[-1]:10d}"
                print(f"{title:>9} {figures}  {detail}".rstrip(), flush=True)

        polisher = Polisher(
            *(problem, words, closed > 0 if problem.periodic is False else None, plastic),
            steps=max(self.steps // _COARSENING, _LEAST_STEPS),
            replay=self.replay,
            settings={"tolerance": self.tolerance, "max_iterations": self.max_iterations},
            report=lambda plan: report("exact", plan, list(plan.sequence)),
        )
        motions = self._motions(problem, schedule, guess, report)
        plan, findings, steps, miss = _first_plan(polisher, motions)
        warn_of(findings, steps, lambda n: f"DMOC(plan.sequence, steps={n}, order=4)")
        if miss is not None:
            warnings.warn(
                f"With {steps} intervals in each phase, a replay still misses the plan's end by "
                f"{miss:.2g} of the motion's range. Raise steps or replay, or give replay=None "
                "and track the plan.",
                stacklevel=4,
            )
        return dataclasses.replace(plan, iterations=0 * plan.iterations + sum(iterations))

    def _motions(
        self, problem: ControlProblem, schedule: EventSchedule, guess: Guess, report: Any
    ) -> Iterator[RelaxedMotion]:
        """Those of the `starts`, the best first, and then those of the retries."""
        count, size = self.starts + self.retries, problem.start.v.size + problem.inputs
        noise = _NOISE * draw_noise(self.seed, count, 1, size)
        noise[: 1 + (guess is not None)] = 0

        def solve(number: int) -> RelaxedMotion:
            z, y, scale = first_guess(problem, schedule, self.steps, noise[number])
            slacknesses = SLACKNESSES
            if number == 0 and guess is not None:
                # The loosest stage would forget the guess.
                z = DMOC((), self.steps).warm_start(problem, schedule, guess).z
                slacknesses = SLACKNESSES[1:]
            given = problem, schedule, self.steps, z, y, scale
            return tightened(*given, slacknesses, self.max_iterations, report)

        yield from sorted(map(solve, range(self.starts)), key=RelaxedMotion.rank)
        yield from map(solve, range(self.starts, count))


def _first_plan(polisher: Polisher, motions: Iterator[RelaxedMotion]) -> Polished:
    """The first optimum that the motions lead to, or else the best failure."""
    failed, hopeless = [], []
    for motion in motions:
        if not motion.is_feasible:
            hopeless.append(motion)
        elif (found := polisher.plan(motion, persist=True)).converged:
            return found
        else:
            failed.append(found)
    if not failed:
        return polisher.plan(min(hopeless, key=RelaxedMotion.rank), persist=False)
    return least_violated(failed)


def _check(problem: ControlProblem, guess: Guess) -> None:
    if names := list(problem.system.transitions()):
        raise ValueError(
            "ContactImplicit finds the events of contacts, but the model has the transitions "
            f"{names}. Use search_sequences or Shooting, or give DMOC the sequence."
        )
    # Under jit even a new constant is traced.
    if not is_concrete(problem, guess, jnp.zeros(1)):
        raise TypeError(
            "ContactImplicit cannot be traced, as its sequence depends on the values. Find the "
            "plan first, then trace optimize(problem, DMOC(plan.sequence), guess=plan)."
        )
