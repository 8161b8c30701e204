"""Discrete mechanics and optimal control: the transcription for a given sequence of events."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...compiler._insulation import insulated_jit
from ...integrators.variational._method import Variational
from ...mechanics._checks import is_concrete
from ...mechanics._state import in_precision
from ...numerics.optimisers._interior_point import COLD_START
from ...numerics.optimisers._sensitivity import differentiable
from ...simulation._grid import positive_integer
from ...simulation._simulate import cached_layout, simulate
from ...simulation._trajectory import Trajectory
from .._optimize import Guess, Transcription, snapshot_of_guess
from .._plan import EventSequence, Plan, plan_status
from .._problem import ControlProblem, snapshot_of
from ._events import SequenceEntry, Vocabulary
from ._guess import draw_noise
from ._nodes import Resolution
from ._program import DMOCProgram
from ._readout import read_out
from ._resample import TimedGuess, resampled, stretched
from ._review import Findings, reviewed, warn_of
from ._schedule import EventSchedule, make_schedule
from ._solve import DMOCBudget, Optimum, WarmStart, best_attempt, is_feasible
from ._start import known_contacts

_NEARBY, _WARM = COLD_START / 10, 1e-5
"""The first accuracy for a guess of the motion, and for one with multipliers too."""
_ROWS = (
    *("t", "q", "v", "energy", "mode", "memory", "aux", "valid"),
    *("closed", "contact_force", "friction_force", "slip", "sticking"),
)


class DMOC(Transcription):
    """Discrete mechanics and optimal control, through a given sequence of events.

    Each phase between two events has a free duration and `steps` equal intervals. The unknowns obey
    the discrete Euler-Lagrange equations of `Variational(order)`, and the running cost is taken at
    its Gauss points. At every node, gaps stay non-negative, closed contacts push, and no other
    transition fires. A transition's `when` is made to hold at its event, as far as it compares real
    numbers. A closed contact with friction sticks, within its cone, unless the sequence lets it
    slip. It needs float64.

    Attributes:
        sequence: The events in order, named as `simulate` names them; `"feet[1].impact"` is one
            gap of several. A tuple of names is one instant. An impact closes its contact if its
            `close` follows at once, if its release comes next, or if it is plastic and that
            contact's last event; `("c.impact", "c.release")` is one that detaches at once.
            `"c.slip"` breaks a contact loose or reverses its slip, and `"c.stick"` ends a slip. An
            impact sticks unless `"c.slip"` shares its instant or `"c.stick"` comes next.
        steps: The number of intervals in each phase.
        starts: How many guesses to solve from, in one batch. The best plan wins. The first are
            the guess given and the default one, and the others are random.
        retries: How many further guesses each start may try if it finds no optimum.
        seed: The seed of the random guesses.
        tolerance: The violation to reach, relative to each equation's own size.
        max_iterations: The most Newton steps for one guess.
        order: 2 holds one input over each interval. With 4 the input is linear on each, and
            `plan.control` holds eight values for it, whose replay keeps that order.
    """

    sequence: EventSequence = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    retries: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __init__(
        self,
        sequence: Sequence[SequenceEntry] = (),
        steps: int = 100,
        *,
        starts: int = 1,
        retries: int = 3,
        seed: int = 0,
        tolerance: float = 1e-10,
        max_iterations: int = 200,
        order: int = 2,
    ) -> None:
        self.sequence = _checked_sequence(sequence)
        self.steps = positive_integer("steps", steps)
        self.starts = positive_integer("starts", starts)
        self.max_iterations = positive_integer("max_iterations", max_iterations)
        if not isinstance(retries, numbers.Integral) or retries < 0:
            raise ValueError(f"retries must be an integer, 0 or more, got {retries!r}.")
        if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
            raise ValueError(f"tolerance must be a number between 0 and 1, got {tolerance!r}.")
        if not isinstance(order, numbers.Integral) or order not in (2, 4):
            raise ValueError(f"DMOC's order must be 2 or 4, got {order!r}.")
        self.retries, self.seed, self.tolerance, self.order = retries, seed, tolerance, int(order)

    @property
    def _resolution(self) -> Resolution:
        return Resolution(self.steps, self.order)

    def solve(self, problem: ControlProblem, guess: Guess, progress: bool) -> Plan:
        problem, words = prepared(problem)
        known = known_contacts(problem, words.layout)
        schedule = make_schedule(words, words.read(self.sequence), *known, problem.periodic)
        rows = schedule.phases * (self.steps + 1) + int(schedule.ends_at_event)
        plan, _, findings = self.solve_schedule(problem, schedule, guess, rows, progress)
        warn_of(findings, self.steps, lambda steps: f"DMOC(steps={steps})")
        return plan

    def solve_schedule(
        self,
        problem: ControlProblem,
        schedule: EventSchedule,
        guess: Guess | TimedGuess,
        rows: int,
        progress: bool,
    ) -> tuple[Plan, Bool[Array, ""], Findings]:
        """The reviewed plan, with `rows` trajectory rows, whether it is feasible, and findings."""
        guesses = max(8, self.starts * (self.retries + 1))
        noise = draw_noise(
            self.seed, guesses, schedule.phases, problem.start.v.size + problem.inputs
        )
        budget = DMOCBudget(
            *map(np.asarray, (self.tolerance, self.max_iterations, self.retries, noise))
        )
        given = self.warm_start(problem, schedule, guess)
        plan, feasible, optimum = _solve(
            problem, schedule, given, budget, self._resolution, self.starts, rows, progress
        )
        plan, findings = reviewed(plan, (problem, schedule, self._resolution), optimum)
        return dataclasses.replace(plan, prescribed=self.sequence), feasible, findings

    def warm_start(
        self, problem: ControlProblem, schedule: EventSchedule, guess: Guess | TimedGuess
    ) -> WarmStart:
        """A guess as the unknowns of that schedule."""
        blank = _no_guess(problem, schedule, self._resolution)
        if guess is None:
            return blank
        if isinstance(guess, TimedGuess):
            z = _from_nodes(problem, schedule, self._resolution, *guess.on_grid(self.steps))
            return blank._replace(z=z, accuracy=np.asarray(guess.accuracy))  # type: ignore[arg-type]
        guess = _without_derivatives(snapshot_of_guess(problem, guess))
        control: Any = None
        if isinstance(guess, Plan):
            shapes = [jax.tree.map(jnp.shape, x) for x in (guess.warm_start, blank)]
            if guess.prescribed == self.sequence and shapes[0] == shapes[1]:
                return guess.warm_start
            control, guess = guess.control, guess.trajectory
        elif not isinstance(guess, Trajectory):
            steps = 2 * schedule.phases * self.steps
            guess, control = _roll_out(_without_derivatives(problem), guess, steps), guess
        if guess.q.ndim != 2 or len(guess.q) < 2 or guess.q.shape[1] != problem.start.q.size:
            raise ValueError(
                f"The guess must be one motion of {problem.start.q.size} coordinates with saved "
                f"rows, but its q has shape {guess.q.shape}."
            )
        return blank._replace(**_from_motion(problem, schedule, self._resolution, guess, control))


def prepared(problem: ControlProblem, solver: str = "DMOC") -> tuple[ControlProblem, Vocabulary]:
    """The problem's snapshot, and the names of its model's events."""
    problem = snapshot_of(problem, solver)
    return problem, Vocabulary(cached_layout(problem.system, problem.start))


def trimmed(plan: Plan, schedule: EventSchedule, steps: int) -> Plan:
    """A finished plan without the padding of its schedule."""
    phases = int(schedule.live_phases)

    def first(count: int, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[:count]), tree)

    rows = phases * (steps + 1) + int(schedule.ends_at_event)
    motion = {name: first(rows, getattr(plan.trajectory, name)) for name in _ROWS}
    return dataclasses.replace(
        plan,
        durations=first(phases, plan.durations),
        control=first(phases * len(plan.control.times) // schedule.phases, plan.control),
        trajectory=dataclasses.replace(plan.trajectory, **motion),
        warm_start=None,
    )


@insulated_jit
def _solve(
    problem: ControlProblem,
    schedule: EventSchedule,
    given: WarmStart,
    budget: DMOCBudget,
    resolution: Resolution,
    starts: int,
    rows: int,
    progress: bool,
) -> tuple[Plan, Bool[Array, ""], Optimum]:
    program = DMOCProgram(problem, schedule, resolution)
    fixed, given, budget = lax.stop_gradient((program, given, budget))
    solution, discrete, scale = optimum = best_attempt(fixed, given, budget, starts, progress)
    z, cost = differentiable(program.banded(discrete, scale), program.pinned(solution.z), solution)
    feasible, ok = is_feasible(solution, budget.tolerance), solution.code == 0
    durations, control, trajectory = read_out(program, z, discrete.phases, rows, feasible)
    plan = Plan(
        cost=cost,
        duration=jnp.sum(durations),
        durations=durations,
        control=control,
        trajectory=trajectory,
        violation=solution.violation,
        stationarity=solution.errors.stationarity,
        iterations=solution.iterations,
        status=plan_status(solution.code),
        # The multipliers of a failed solve are the penalty's, and would mislead the next.
        warm_start=WarmStart(
            solution.z,
            jnp.where(ok, solution.y, 0),
            jnp.where(ok, _WARM, _NEARBY).astype(cost.dtype),
        ),
        input_bounds=(program.grid.problem.lower, program.grid.problem.upper),
        periodic=program.grid.problem.periodic is not None,
    )
    return plan, feasible, optimum


@insulated_jit
def _no_guess(
    problem: ControlProblem, schedule: EventSchedule, resolution: Resolution
) -> WarmStart:
    """Zeros in the shapes of a guess, so that solves with and without one share a compilation."""
    program = DMOCProgram(problem, schedule, resolution)
    z = jnp.zeros((program.grid.nodes, program.grid.width))
    rows = program.banded(program.placeholder(), z[0]).rows()[0]
    return WarmStart(z, jnp.zeros(rows.shape), jnp.zeros(()))


@insulated_jit
def _from_motion(
    problem: ControlProblem,
    schedule: EventSchedule,
    resolution: Resolution,
    motion: Trajectory,
    control: Any,
) -> dict[str, Array]:
    z = resampled(
        DMOCProgram(problem, schedule, resolution), in_precision(motion, jnp.float64), control
    )
    return lax.stop_gradient({"z": z, "accuracy": jnp.asarray(_NEARBY, z.dtype)})


@insulated_jit
def _from_nodes(
    problem: ControlProblem, schedule: EventSchedule, resolution: Resolution, *nodes: Array
) -> Array:
    return stretched(DMOCProgram(problem, schedule, resolution), *nodes)


def _roll_out(problem: ControlProblem, control: Any, steps: int) -> Trajectory:
    longest = problem.duration[1] if isinstance(problem.duration, tuple) else problem.duration
    system, start = problem.system, problem.start
    method = None if cached_layout(system, start).frictional else Variational(order=2)
    return simulate(
        system,
        start,
        start.t + longest,
        steps=steps,
        method=method,
        control=control,
        throw=False,
    )


def _without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda x: x if is_concrete(x) else lax.stop_gradient(x), tree)


def _checked_sequence(sequence: Any) -> EventSequence:
    def is_names(value: Any) -> bool:
        return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)

    if not isinstance(sequence, list | tuple) or not all(
        isinstance(entry, str) or (is_names(entry) and entry) for entry in sequence
    ):
        raise TypeError(
            f'sequence must be a list of event names, as in ["low.impact"]: {sequence!r}.'
        )
    return EventSequence(entry if isinstance(entry, str) else tuple(entry) for entry in sequence)
