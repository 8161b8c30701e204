"""The solves that make up one optimisation by shooting, and the plan of the best."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...compiler._insulation import insulated_jit
from ...compiler._kernel import kernel
from ...numerics.optimisers import _augmented_lagrangian as augmented
from ...numerics.optimisers import _nelder_mead as nelder_mead
from ...numerics.optimisers import _quasi_newton as quasi_newton
from ...numerics.optimisers._box_problem import (
    BoxProblem,
    BoxSolution,
    StoppingRule,
    blank_solution,
)
from ...numerics.optimisers._box_step import Values, Vector
from ...numerics.optimisers._multistart import Multistart, RankedResult, multistart, on_host
from ...simulation._status import Status
from ...simulation._trajectory import Trajectory
from .._optimize import Guess, print_progress
from .._plan import FLAT, INVALID_INPUT, INVALID_START, Plan, plan_status
from .._problem import ControlProblem
from ._guess import first_guess, pauses_last, scales, without_pauses
from ._plateau import Run, hidden_coordinates, way_off
from ._program import ShootingProgram
from ._sensitivity import ShootingOptimum, differentiable

_CUTS = 4
"""How often to solve again from an optimum that pauses: the second time with the pauses last, and
otherwise with them cut out."""
_NOISE, _MOST_DOUBLINGS = 0.25, 10
"""The size of a random guess against a large input, and how often retries may double it."""
_HOP_SIZES = 4
"""Hops take turns at so many sizes, each half the last. The first is that of a random guess."""


class ShootingBudget(NamedTuple):
    """The settings that can change without recompiling."""

    limits: StoppingRule
    starts: Any
    attempts: Any
    hops: Any


class _Tally(NamedTuple):
    """What is counted over the solves.

    Attributes:
        hidden: For each coordinate, the plateaus on which it was hidden from the gradient.
        iterations: The inner solver's.
        optima: Those that converged with nothing hidden from the gradient.
        plateaus: Those that converged with something hidden.
        flat: Those of the plateaus on which everything was.
    """

    hidden: Any
    iterations: Any = np.int32(0)
    optima: Any = np.int32(0)
    plateaus: Any = np.int32(0)
    flat: Any = np.int32(0)


@insulated_jit
def initial_unknowns(problem: ControlProblem, grid: tuple, guess: Guess) -> Vector:
    """The unknowns of the first guess."""
    return lax.stop_gradient(first_guess(ShootingProgram(problem, *grid), guess))


@insulated_jit
def by_gradients(
    problem: ControlProblem,
    grid: tuple,
    z: Vector,
    noise: Any,
    budget: ShootingBudget,
    progress: bool,
) -> Plan:
    """The best plan of quasi-Newton solves from `z`, and from `z` with noise."""
    program = ShootingProgram(problem, *grid)
    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, program)
    report = print_progress if progress else None
    best, unit = kernel(_best_of_solves)(fixed, z, noise, budget, report)
    return _plan(program, best, unit)


def _best_of_solves(
    program: ShootingProgram, z: Vector, noise: Any, budget: ShootingBudget, report: Any
) -> tuple[RankedResult, Vector]:
    """The best result, and the unit of its unknowns."""
    unit, cost_size = scales(program, z)
    lower, upper = (bound / unit for bound in program.bounds())
    linearised = jax.jit(lambda z: jax.linearize(program.run, z, has_aux=True))

    def run(z: Vector) -> tuple[Values, Trajectory, Callable[[Vector], Values]]:
        """All callers get all results, as each choice among them would be compiled by itself."""
        values, linear, motion = lax.optimization_barrier(linearised(z))
        return values, motion, linear

    def linearise(scaled: Vector) -> tuple[Values, Array, Trajectory]:
        values, motion, linear = run(_unscaled(program, scaled, unit))
        return values, _matrix_of(linear, z, values) * unit, motion

    def evaluate(scaled: Vector) -> Values:
        return run(_unscaled(program, scaled, unit))[0]

    bounded = BoxProblem(evaluate, linearise, lower, upper, program.one_sided, cost_size)
    motion = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearised, z)[2])
    blank = blank_solution(z, len(program.one_sided), motion)
    changes = jax.vmap(lambda inputs: program.join(inputs, 0, 0, 0))(noise)

    def shortened(result: BoxSolution) -> tuple[Vector, Bool[Array, ""]]:
        return without_pauses(program, result.end.z * unit, result.extra)

    def solve(search: Multistart) -> RankedResult:
        guess = _next_guess(program, run, z, unit, changes, budget, search)
        best = search.best.result
        moved = pauses_last(program, best.end.z * unit, best.extra)
        again = jnp.where(search.restarts == 1, moved, shortened(best)[0])
        guess = jnp.where(search.restarting, again / unit, guess)
        begin = blank._replace(end=blank.end._replace(z=jnp.clip(guess, lower, upper)))
        found = quasi_newton.minimise(bounded, begin, budget.limits, report)
        return _judged(program, run, found, unit, changes[-1])

    def wants_cut(search: Multistart) -> Bool[Array, ""]:
        best, gained = search.best.result, (search.restarts < 2) | search.improved
        cuts = gained & (best.code == augmented.CONVERGED) & shortened(best)[1]
        return cuts & (search.restarts < _CUTS) & ~_wants_guess(budget, search)

    wants_guess = functools.partial(_wants_guess, budget)
    return multistart(solve, wants_guess, wants_cut, _unsolved(blank)), unit


def _matrix_of(linear: Callable[[Vector], Values], z: Vector, values: Values) -> Array:
    """The Jacobian, by its rows or by its columns, whichever are fewer."""
    if len(values) > len(z):
        return jax.vmap(linear, out_axes=1)(jnp.eye(len(z), dtype=z.dtype))
    return jax.vmap(jax.linear_transpose(linear, z))(jnp.eye(len(values), dtype=z.dtype))[0]


def by_simplex(
    problem: ControlProblem,
    grid: tuple,
    z: Vector,
    noise: Any,
    budget: ShootingBudget,
    progress: bool,
) -> Plan:
    """The same by Nelder-Mead, on the host."""
    program, limits = ShootingProgram(problem, *grid), budget.limits
    unit, cost_size = scales(program, z)
    # A simplex moves one knot at a time.
    spread = program.join(program.knots**0.5, 1, 1, 1, 1)
    unit = unit / spread
    lower, upper = (bound / unit for bound in program.bounds())
    run = functools.partial(_run, problem, grid, unit)
    bounded = BoxProblem(
        lambda scaled: run(scaled)[0], run, lower, upper, program.one_sided, cost_size
    )  # type: ignore[arg-type]
    blank = blank_solution(z, len(program.one_sided), run(z / unit)[1])
    changes = spread * jax.vmap(lambda inputs: program.join(inputs, 0, 0, 0))(noise)

    def solve(search: Multistart) -> RankedResult:
        guess = _next_on_host(program, program.run, z, unit, changes, budget, search)
        begin = blank._replace(end=blank.end._replace(z=jnp.clip(guess, lower, upper)))
        found = nelder_mead.minimise(bounded, begin, limits, print_progress if progress else None)
        found = found._replace(extra=run(found.end.z)[1])
        return _judged_on_host(program, program.run, found, unit, changes[-1])

    wants_guess = functools.partial(_wants_guess, budget)
    return _plan(
        program,
        multistart(solve, wants_guess, lambda _: False, _unsolved(blank), on_host),
        unit,
    )


@insulated_jit
def _run(problem: ControlProblem, grid: tuple, unit: Vector, scaled: Vector) -> Any:
    program = ShootingProgram(problem, *grid)
    return program.run(_unscaled(program, scaled, unit))


def _unscaled(program: ShootingProgram, scaled: Vector, unit: Vector) -> Vector:
    """The unknowns, exactly on the bounds that the scaled ones are on."""
    (lower, upper), z = program.bounds(), scaled * unit
    return jnp.where(scaled <= lower / unit, lower, jnp.where(scaled >= upper / unit, upper, z))


def _next_guess(
    program: ShootingProgram,
    run: Run,
    z: Vector,
    unit: Vector,
    changes: Array,
    budget: ShootingBudget,
    search: Multistart,
) -> Vector:
    """In scaled unknowns: `z`, and then `z` with more noise after each retry that was in vain.

    A hop is the best optimum with noise.
    """
    best, tally = search.best.result, search.best.counts
    doublings = jnp.clip(search.guesses - budget.starts + 1 - tally.optima, 0, _MOST_DOUBLINGS)
    amplitude = jnp.where(search.guesses == 0, 0, _NOISE * 2.0**doublings)
    noisy = z / unit + amplitude * changes[search.guesses]
    hop = best.end.z + _NOISE / 2.0 ** (search.guesses % _HOP_SIZES) * changes[search.guesses]
    noisy = jnp.where(_wants_start(budget, search), noisy, hop)

    def sampled() -> Vector:
        large = jnp.roll(changes, search.guesses, axis=0) * unit
        found, moves = way_off(program, run, best.end.z * unit, best.extra, tally.hidden > 0, large)
        return jnp.where(moves, found / unit, noisy)

    stranded = (tally.plateaus > 1) & (tally.optima == 0) & ~search.restarting
    return lax.cond(stranded, sampled, lambda: noisy)


def _wants_guess(budget: ShootingBudget, search: Multistart) -> Bool[Array, ""]:
    found = search.best.result.code == augmented.CONVERGED
    return _wants_start(budget, search) | (found & (search.guesses < budget.starts + budget.hops))


def _wants_start(budget: ShootingBudget, search: Multistart) -> Bool[Array, ""]:
    """A spent budget is the user's to raise; the other failures may be the guess's fault.

    A plateau says nothing about where the optima lie, so it is followed by all the retries.
    """
    code = search.best.result.code
    settled = (code == augmented.CONVERGED) | (code == augmented.MAX_ITERATIONS)
    settled &= search.best.counts.plateaus == 0
    return (search.guesses < budget.starts) | (~settled & (search.guesses < budget.attempts))


def _judged(
    program: ShootingProgram, run: Run, result: BoxSolution, unit: Vector, noise: Vector
) -> RankedResult:
    """The result of one solve, with whether it lies on a plateau."""
    hidden, every = hidden_coordinates(
        program, run, result.end.z * unit, result.extra, noise * unit
    )
    ok, some = result.code == augmented.CONVERGED, jnp.any(hidden)
    tally = ok & hidden, result.iterations, ok & ~some, ok & some, ok & every
    return _ranked(result, _Tally(*map(jnp.int32, tally)))


_next_on_host, _judged_on_host = insulated_jit(_next_guess), insulated_jit(_judged)


def _unsolved(blank: BoxSolution) -> RankedResult:
    return _ranked(blank, _Tally(jnp.zeros(blank.extra.q.shape[1], jnp.int32)))


def _ranked(result: BoxSolution, tally: _Tally) -> RankedResult:
    """Of two optima the cheaper wins, and of two failures the one that is nearer to feasible."""
    ok = result.code == augmented.CONVERGED
    rank = jnp.select([ok, result.code != augmented.NON_FINITE], [0, 1], 2)
    value = jnp.where(ok, result.end.cost, result.end.violation)
    return RankedResult(result, rank, value, tally)


def _plan(program: ShootingProgram, best: RankedResult, unit: Vector) -> Plan:
    result = best.result
    z = lax.stop_gradient(_unscaled(program, result.end.z, unit))
    optimum = differentiable(program, ShootingOptimum(z, result.y, result.end.cost, result.extra))
    status = result.extra.status
    misplaced = (status == Status.inside_obstacle) | (status == Status.inconsistent_state)
    code = jnp.where(
        misplaced & (result.extra.final.t == program.start.t), INVALID_START, result.code
    )
    tally = best.counts
    code = jnp.where((tally.flat > 0) & (tally.flat == tally.plateaus + tally.optima), FLAT, code)
    history, duration = result.history, program.duration(optimum.z)
    return Plan(
        cost=optimum.cost,
        duration=duration,
        durations=duration[None],
        control=program.control(optimum.z),
        trajectory=optimum.trajectory,
        violation=result.end.violation,
        stationarity=result.stationarity,
        iterations=best.counts.iterations,
        status=plan_status(jnp.where(program.problem.valid, code, INVALID_INPUT)),
        history={
            "cost": history.cost,
            "duration": program.duration(history.z * unit),
            "violation": history.violation,
            "simulations": history.evaluations,
        },
        input_bounds=(program.problem.lower, program.problem.upper),
        periodic=program.problem.periodic is not None,
    )
