"""The solves that make up one optimisation: rounds that settle the transitions, and retries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...numerics.optimisers import _augmented_lagrangian as augmented
from ...numerics.optimisers._interior_point import COLD, Solution, minimise
from .._optimize import print_progress
from .._plan import INVALID_INPUT, INVALID_START, WRONG_EVENTS
from ._guess import inside_bounds, perturbed, straight_lines, typical_sizes
from ._program import Discrete, Program
from ._transitions import discrete_of, follows_sequence, start_is_sound

_ROUNDS = 4
"""How often a motion may be solved again because it changed which guards apply."""


class Beginning(NamedTuple):
    """A guess of the unknowns and multipliers. An `accuracy` of zero says that there is none."""

    z: Float[Array, "nodes width"]
    y: Float[Array, " rows"]
    accuracy: Float[Array, ""]


class Budget(NamedTuple):
    """The settings of `DMOC` as arrays, with the noise of its random guesses."""

    tolerance: Any
    max_iterations: Any
    retries: Any
    noise: Any


class Found(NamedTuple):
    """A solution, with the discrete data that it was solved for."""

    solution: Solution
    discrete: Discrete


class _Trying(NamedTuple):
    best: Found
    latest: Solution
    guess: Int[Array, ""]
    retry: Int[Array, ""]
    round: Int[Array, ""]
    iterations: Int[Array, ""]


def best_attempt(
    program: Program, given: Beginning, budget: Budget, starts: int, progress: bool
) -> tuple[Found, Float[Array, " width"]]:
    """The best solution from a batch of `starts` guesses, and the sizes of the unknowns.

    The guesses are numbered: -1 is the one given, 0 is straight lines, and the rest are random.
    """
    lines = straight_lines(program)
    scale = typical_sizes(program, lines)
    sound = start_is_sound(program, scale)
    refusal = jnp.select([~program.grid.problem.valid, ~sound], [INVALID_INPUT, INVALID_START], 0)

    def solve_once(trying: _Trying) -> tuple[Found, Bool[Array, ""]]:
        fresh, latest = trying.round == 0, trying.latest
        z = jnp.where(
            trying.guess == 0, lines, perturbed(program, lines, scale, budget.noise[trying.guess])
        )
        cold = Beginning(z, jnp.zeros_like(given.y), jnp.asarray(COLD, z.dtype))
        begin = _choose(trying.guess < 0, given, cold)
        begin = _choose(fresh, begin, cold._replace(z=latest.z))
        z = inside_bounds(program, begin.z, scale, begin.accuracy / 3)
        discrete = discrete_of(program, z, solved=~fresh)
        solution = minimise(
            program.chain(discrete, scale),
            z,
            begin.y,
            begin.accuracy,
            tolerance=budget.tolerance,
            max_iterations=jnp.where(refusal > 0, 0, budget.max_iterations),
            report=print_progress if progress else None,
        )
        settled, allowed = follows_sequence(program, solution.z, discrete)
        converged = solution.code == augmented.CONVERGED
        code = jnp.where(converged & ~(settled & allowed), WRONG_EVENTS, solution.code)
        code = jnp.where(refusal > 0, refusal, code).astype(jnp.int32)
        return Found(solution._replace(code=code), discrete), converged & ~settled

    def advance(trying: _Trying) -> _Trying:
        found, unsettled = solve_once(trying)
        first = (trying.retry == 0) & (trying.round == 0)
        pair = jax.tree.map(lambda *both: jnp.stack(both), found, trying.best)
        best = _choose(
            first | (_best_index(pair.solution, budget.tolerance) == 0), found, trying.best
        )
        again = unsettled & (trying.round + 1 < _ROUNDS)
        done = (found.solution.code == augmented.CONVERGED) | (refusal > 0)
        return _Trying(
            best=best,
            latest=found.solution,
            guess=jnp.where(again, trying.guess, trying.guess + starts),
            retry=jnp.where(done, budget.retries + 1, trying.retry + ~again).astype(jnp.int32),
            round=jnp.where(again, trying.round + 1, 0),
            iterations=trying.iterations + found.solution.iterations,
        )

    def from_guess(guess: Int[Array, ""]) -> Found:
        blank, zero = _blank(program, given), jnp.zeros((), jnp.int32)
        trying = _Trying(blank, blank.solution, guess, zero, zero, zero)
        trying = lax.while_loop(lambda t: t.retry <= budget.retries, advance, trying)
        solution = trying.best.solution._replace(iterations=trying.iterations)
        return trying.best._replace(solution=solution)

    guesses = jnp.arange(starts, dtype=jnp.int32) - (given.accuracy > 0)
    if starts == 1:
        return from_guess(guesses[0]), scale
    batch = jax.vmap(from_guess)(guesses)
    index, total = _best_index(batch.solution, budget.tolerance), batch.solution.iterations.sum()
    best = jax.tree.map(lambda leaf: leaf[index], batch)
    return best._replace(solution=best.solution._replace(iterations=total)), scale


def is_feasible(solution: Solution, tolerance: Any) -> Bool[Array, "*batch"]:
    """Whether a solution meets the constraints, optimal or not."""
    return (solution.errors.violation <= 100 * tolerance) & (solution.code <= augmented.STALLED)


def _best_index(solutions: Solution, tolerance: Any) -> Int[Array, ""]:
    """Optima by cost, then other feasible plans, then failures by how much they explain."""
    code, feasible = solutions.code, is_feasible(solutions, tolerance)
    kinds = [code == augmented.CONVERGED, feasible, code == augmented.INFEASIBLE]
    rank = jnp.select([*kinds, code == WRONG_EVENTS, code != augmented.NON_FINITE], range(5), 5)
    value = jnp.nan_to_num(jnp.where(feasible, solutions.cost, solutions.violation), nan=1e300)
    return jnp.argmin(jnp.where(rank == jnp.min(rank), value, jnp.inf))


def _choose(condition: Bool[Array, ""], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _blank(program: Program, like: Beginning) -> Found:
    zero, count = jnp.zeros_like(like.accuracy), jnp.zeros((), jnp.int32)
    errors = augmented.Errors(zero, zero, zero, zero)
    return Found(Solution(like.z, like.y, like.y, zero, zero, errors, count, count), program.idle())
