"""The solves that make up one optimisation: from several guesses, and again as guards change."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...compiler._kernel import kernel
from ...numerics.optimisers import _augmented_lagrangian as augmented
from ...numerics.optimisers._banded_program import as_one_kernel
from ...numerics.optimisers._interior_point import COLD_START, BandedSolution, minimise
from ...numerics.optimisers._multistart import Multistart, RankedResult, best_of, multistart
from .._optimize import print_progress
from .._plan import INSIDE_OBSTACLE, INVALID_INPUT, INVALID_START, WRONG_EVENTS
from ._guess import inside_bounds, perturbed, straight_lines
from ._program import DiscreteData, DMOCProgram
from ._transitions import discrete_of, follows_sequence, resets_into_obstacle, start_is_sound

_RESTARTS = 3
"""How often a motion may be solved again because it changed which guards apply."""
_FEASIBLE = 100
"""The violation, in tolerances, up to which a solve that failed still shows a sound motion."""


class WarmStart(NamedTuple):
    """A guess of the unknowns and multipliers. An `accuracy` of zero says that there is none."""

    z: Float[Array, "nodes width"]
    y: Float[Array, " rows"]
    accuracy: Float[Array, ""]


class DMOCBudget(NamedTuple):
    """The settings of `DMOC` as arrays, with the noise of its random guesses."""

    tolerance: Any
    max_iterations: Any
    retries: Any
    noise: Any


class Attempt(NamedTuple):
    """A solution, the discrete data that it was solved for, and whether it has outdated them."""

    solution: BandedSolution
    discrete: DiscreteData
    outdated: Bool[Array, ""]


class Optimum(NamedTuple):
    """The solution that a plan was read from, its discrete data, and the sizes of its unknowns."""

    solution: BandedSolution
    discrete: DiscreteData
    scale: Float[Array, " width"]


def best_attempt(
    program: DMOCProgram, given: WarmStart, budget: DMOCBudget, starts: int, progress: bool
) -> Optimum:
    """The best solution from a batch of `starts` guesses.

    The guesses are numbered: -1 is the one given, 0 is straight lines, and the rest are random.
    """
    lines, scale, refusal = _first_look(program)

    def solve(first: Int[Array, ""], search: Multistart) -> RankedResult:
        number = first + starts * search.guesses
        z = jnp.where(number == 0, lines, perturbed(program, lines, scale, budget.noise[number]))
        cold = WarmStart(z, jnp.zeros_like(given.y), jnp.asarray(COLD_START, z.dtype))
        begin = _choose(number < 0, given, cold)
        begin = _choose(search.restarting, cold._replace(z=search.latest.solution.z), begin)
        z = inside_bounds(program, begin.z, scale, begin.accuracy / 3)
        discrete = discrete_of(program, z, solved=search.restarting)
        solution = minimise(
            program.banded(discrete, scale),
            z,
            begin.y,
            begin.accuracy,
            tolerance=budget.tolerance,
            max_iterations=jnp.where(refusal > 0, 0, budget.max_iterations),
            report=print_progress if progress else None,
        )
        consistent, allowed = follows_sequence(program, solution.z, discrete)
        converged = solution.code == augmented.CONVERGED
        ended = converged | (solution.code == augmented.INFEASIBLE)
        wrong = (converged & ~consistent) | (ended & ~allowed)
        inside = converged & resets_into_obstacle(program, solution.z, discrete.phases, scale)
        failures: list[Any] = [refusal, WRONG_EVENTS, INSIDE_OBSTACLE]
        code = jnp.select([refusal > 0, wrong, inside], failures, solution.code).astype(jnp.int32)
        found = Attempt(solution._replace(code=code), discrete, converged & ~consistent)
        return _ranked(found, budget.tolerance)

    def wants_guess(search: Multistart) -> Bool[Array, ""]:
        failed = search.best.result.solution.code != augmented.CONVERGED
        return failed & (refusal == 0) & (search.guesses <= budget.retries)

    def wants_restart(search: Multistart) -> Bool[Array, ""]:
        return search.latest.outdated & (refusal == 0) & (search.restarts < _RESTARTS)

    @functools.partial(as_one_kernel, width=program.grid.width, steps=program.grid.steps)
    def from_guess(first: Int[Array, ""]) -> RankedResult:
        like = _ranked(_blank(program, given), budget.tolerance)
        return multistart(functools.partial(solve, first), wants_guess, wants_restart, like)

    firsts = jnp.arange(starts, dtype=jnp.int32) - (given.accuracy > 0)
    best = from_guess(firsts[0]) if starts == 1 else best_of(jax.vmap(from_guess)(firsts))
    solution = best.result.solution._replace(iterations=best.counts)
    return Optimum(solution, best.result.discrete, scale)


@kernel
def _first_look(program: DMOCProgram) -> tuple[Array, Float[Array, " width"], Int[Array, ""]]:
    """The guess of straight lines, the sizes of the unknowns, and a reason not to solve at all."""
    lines, scale = straight_lines(program)
    invalid = [~program.grid.problem.valid, ~start_is_sound(program, scale)]
    return lines, scale, jnp.select(invalid, [INVALID_INPUT, INVALID_START], 0)


def is_feasible(solution: BandedSolution, tolerance: Any) -> Bool[Array, "*batch"]:
    """Whether a solution meets the constraints, optimal or not."""
    return (solution.errors.violation <= _FEASIBLE * tolerance) & (
        solution.code <= augmented.STALLED
    )


def _ranked(found: Attempt, tolerance: Any) -> RankedResult:
    """Optima by cost, then other feasible plans, then failures by how much they explain."""
    solution = found.solution
    code, feasible = solution.code, is_feasible(solution, tolerance)
    kinds = [code == augmented.CONVERGED, feasible, code == augmented.INFEASIBLE]
    forbidden = (code == WRONG_EVENTS) | (code == INSIDE_OBSTACLE)
    rank = jnp.select([*kinds, forbidden, code != augmented.NON_FINITE], range(5), 5)
    value = jnp.where(feasible, solution.cost, solution.violation)
    return RankedResult(found, rank, value, solution.iterations)


def _choose(condition: Bool[Array, ""], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _blank(program: DMOCProgram, like: WarmStart) -> Attempt:
    zero, count = jnp.zeros_like(like.accuracy), jnp.zeros((), jnp.int32)
    errors = augmented.KKTErrors(zero, zero, zero, zero)
    solution = BandedSolution(like.z, like.y, like.y, zero, zero, errors, count, count)
    return Attempt(solution, program.placeholder(), jnp.asarray(False))
