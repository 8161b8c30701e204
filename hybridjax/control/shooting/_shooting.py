"""Optimal control by single shooting, which needs no sequence of events."""

import numbers
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...integrators.moreau._method import Moreau
from ...integrators.variational._method import Variational
from ...mechanics._checks import is_concrete
from ...numerics._table import select
from ...numerics.optimisers import _augmented_lagrangian as augmented
from ...numerics.optimisers import _nelder_mead as simplex
from ...numerics.optimisers import _quasi_newton as bfgs
from ...numerics.optimisers._box_step import Vector
from ...numerics.optimisers._quasi_newton import Bounded, Limits, Result
from ...simulation._grid import positive_integer
from ...simulation._status import Status
from .._optimize import Guess, Transcription, print_progress, snapshot_of_guess
from .._plan import INVALID_INPUT, INVALID_START, Plan, plan_status
from .._problem import ControlProblem, snapshot_of
from ._guess import draw_noise, first_guess, scales, without_pauses
from ._program import Shot
from ._sensitivity import Optimum, differentiable

_BUDGETS = {"gradient": 2000, "nelder-mead": 50_000}
_TOLERANCES = {"gradient": 1e-9, "nelder-mead": 1e-6}
_CUTS = 3
"""How often to solve again with the pauses of an optimum cut out."""


class _Budget(NamedTuple):
    """The settings that can change without recompiling."""

    limits: Limits
    starts: Any
    attempts: Any


class Shooting(Transcription):
    """Single shooting: the unknowns are the input's knots and the duration, as in Yunt's method.

    Every trial is a simulation, so impacts, sticking and slipping happen wherever they pay, and a
    plan replays exactly with `simulate(..., steps=steps, method=method)`. The running cost is
    integrated by the trapezoidal rule, and `path` holds at the grid points. It needs float64.

    An optimum with friction often lies on a kink, where no gradient vanishes. A plan is then `ok`
    if it is feasible and steps have stopped improving it.

    Attributes:
        steps: The number of equal steps of each simulation.
        knots: The number of values that each input holds in turn; by default one for each step.
        method: The integrator, with the same default as in `simulate`.
        optimizer: `"gradient"` takes quasi-Newton steps and can be jitted. `"nelder-mead"` is
            SciPy's derivative-free method, which suits up to about ten unknowns.
        starts: How many guesses to solve from, in turn. The best plan wins. The first is the guess
            given, or zero input, and the others add smooth noise to it.
        retries: How many further guesses to try while none has led to an optimum.
        seed: The seed of the noise.
        tolerance: The violation to reach, relative to each row's own size: by default 1e-9, or
            1e-6 for Nelder-Mead.
        optimality: The relative gradient, or gain in twenty steps, that counts as none.
        max_iterations: The most steps for one guess: by default 2000, or 50000 simulations for
            Nelder-Mead.
        max_events: The most events of one simulation. A trial with more counts as failed.
    """

    steps: int = eqx.field(static=True)
    knots: int = eqx.field(static=True)
    method: Moreau | Variational | None
    optimizer: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    retries: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    optimality: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    max_events: int = eqx.field(static=True)

    def __init__(
        self,
        steps: int = 100,
        knots: int | None = None,
        method: Moreau | Variational | None = None,
        *,
        optimizer: Literal["gradient", "nelder-mead"] = "gradient",
        starts: int = 1,
        retries: int = 5,
        seed: int = 0,
        tolerance: float | None = None,
        optimality: float = 1e-5,
        max_iterations: int | None = None,
        max_events: int = 256,
    ) -> None:
        if optimizer not in _BUDGETS:
            raise ValueError(f"optimizer must be 'gradient' or 'nelder-mead', got {optimizer!r}.")
        if not (method is None or isinstance(method, Moreau | Variational)):
            raise TypeError(f"method must be Variational(order=...) or Moreau(), got {method!r}.")
        if not isinstance(retries, numbers.Integral) or retries < 0:
            raise ValueError(f"retries must be an integer, 0 or more, got {retries!r}.")
        tolerance = _TOLERANCES[optimizer] if tolerance is None else tolerance
        for name, value in (("tolerance", tolerance), ("optimality", optimality)):
            if not (isinstance(value, numbers.Real) and 0 < value < 1):
                raise ValueError(f"{name} must be a number between 0 and 1, got {value!r}.")
        self.steps = positive_integer("steps", steps)
        self.knots = positive_integer("knots", steps if knots is None else knots)
        if self.knots > self.steps:
            raise ValueError(f"There are more knots ({knots}) than steps ({steps}). Add steps.")
        budget = _BUDGETS[optimizer] if max_iterations is None else max_iterations
        self.max_iterations = positive_integer("max_iterations", budget)
        self.starts = positive_integer("starts", starts)
        self.max_events = positive_integer("max_events", max_events)
        self.method, self.optimizer, self.retries, self.seed = method, optimizer, retries, seed
        self.tolerance, self.optimality = tolerance, optimality

    def solve(self, problem: ControlProblem, guess: Guess, progress: bool) -> Plan:
        problem = snapshot_of(problem, "Shooting")
        grid = self.method, self.steps, self.knots, self.max_events
        # Rounded up, so that other numbers of guesses share a compilation.
        attempts = self.starts + self.retries
        noise = draw_noise(self.seed, 32 * -(-attempts // 32), self.knots, problem.inputs)
        limits = Limits(self.tolerance, self.optimality, self.max_iterations)
        budget = _Budget(limits, self.starts, attempts)
        z = _first_guess(problem, grid, snapshot_of_guess(problem, guess))
        if self.optimizer == "gradient":
            return _by_gradients(
                problem, grid, z, noise, jax.tree.map(np.asarray, budget), progress
            )
        if not is_concrete(z, problem):
            raise ValueError(
                "Nelder-Mead runs in SciPy, so it cannot be under jit, vmap or grad. "
                "Use optimizer='gradient' there."
            )
        return _by_simplex(problem, grid, z, noise, budget, progress)


@eqx.filter_jit
def _first_guess(problem: ControlProblem, grid: tuple, guess: Guess) -> Vector:
    return lax.stop_gradient(first_guess(Shot(problem, *grid), guess))


@eqx.filter_jit
def _by_gradients(
    problem: ControlProblem, grid: tuple, z: Vector, noise: Any, budget: _Budget, progress: bool
) -> Plan:
    shot, limits = Shot(problem, *grid), budget.limits
    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, shot)
    unit, cost_size = scales(fixed, z)

    def linearise(scaled: Vector) -> tuple[Array, Array, Any]:
        def twice(scaled: Vector) -> tuple[Array, Any]:
            values, motion = fixed.run(_unscaled(fixed, scaled, unit))
            return values, (values, motion)

        mode = jax.jacrev if len(fixed.one_sided) < len(z) else jax.jacfwd
        jacobian, (values, motion) = mode(twice, has_aux=True)(scaled)
        return values, jacobian, motion

    def evaluate(scaled: Vector) -> Array:
        return fixed.run(_unscaled(fixed, scaled, unit))[0]

    lower, upper = (bound / unit for bound in fixed.bounds())
    bounded = Bounded(evaluate, linearise, lower, upper, fixed.one_sided, cost_size)
    motion = jax.tree.map(jnp.zeros_like, jax.eval_shape(fixed.run, z)[1])
    blank = bfgs.blank_result(z, len(fixed.one_sided), motion)

    def attempt(state: tuple[Result, Array, Array, Array]) -> tuple[Result, Array, Array, Array]:
        best, count, cuts, _ = state
        fresh = _tries_again(budget, count, best)
        guess = z / unit + fixed.join(_loudness(budget, count) * noise[count], 0, 0, 0)
        guess = jnp.where(fresh, guess, shortened(best)[0] / unit)
        begin = blank._replace(end=blank.end._replace(z=jnp.clip(guess, lower, upper)))
        found = bfgs.minimise(bounded, begin, limits, print_progress if progress else None)
        kept, count, cuts = _better(found, best, count), count + fresh, cuts + ~fresh
        gained = fresh | (kept.end.cost < best.end.cost)
        cuts_again = gained & (kept.code == augmented.CONVERGED) & shortened(kept)[1]
        return kept, count, cuts, _tries_again(budget, count, kept) | (cuts_again & (cuts < _CUTS))

    def shortened(result: Result) -> tuple[Vector, Bool[Array, ""]]:
        return without_pauses(fixed, result.end.z * unit, result.extra)

    start = (blank, jnp.int32(0), jnp.int32(0), jnp.array(True))
    return _plan(shot, lax.while_loop(lambda state: state[-1], attempt, start)[0], unit)


def _by_simplex(
    problem: ControlProblem, grid: tuple, z: Vector, noise: Any, budget: _Budget, progress: bool
) -> Plan:
    shot, limits = Shot(problem, *grid), budget.limits
    unit, cost_size = scales(shot, z)
    # A simplex moves one knot at a time.
    spread = shot.join(shot.knots**0.5, 1, 1, 1)
    unit = unit / spread
    lower, upper = (bound / unit for bound in shot.bounds())
    run = jax.jit(lambda scaled: shot.run(_unscaled(shot, scaled, unit)))
    bounded = Bounded(lambda scaled: run(scaled)[0], run, lower, upper, shot.one_sided, cost_size)  # type: ignore[arg-type]
    best = blank = bfgs.blank_result(z, len(shot.one_sided), run(z / unit)[1])
    for count, change in enumerate(noise):
        if not _tries_again(budget, jnp.int32(count), best):
            break
        guess = jnp.clip(
            z / unit + spread * shot.join(_loudness(budget, count) * change, 0, 0, 0), lower, upper
        )
        begin = blank._replace(end=blank.end._replace(z=guess))
        found = simplex.minimise(bounded, begin, limits, print_progress if progress else None)
        best = _better(found._replace(extra=run(found.end.z)[1]), best, jnp.int32(count))
    return _plan(shot, best, unit)


def _unscaled(shot: Shot, scaled: Vector, unit: Vector) -> Vector:
    """The unknowns, exactly on the bounds that the scaled ones are on."""
    (lower, upper), z = shot.bounds(), scaled * unit
    exact = jnp.where(scaled <= lower / unit, lower, jnp.where(scaled >= upper / unit, upper, z))
    return lax.stop_gradient(exact) + (z - lax.stop_gradient(z))


def _loudness(budget: _Budget, count: Any) -> Float[Array, ""]:
    """No noise for the first guess, and ever more for retries, to get past static friction."""
    return jnp.where(count == 0, 0, 0.25 * 2.0 ** jnp.clip(count - budget.starts + 1, 0, 10))


def _tries_again(budget: _Budget, count: Array, best: Result) -> Bool[Array, ""]:
    """A spent budget is the user's to raise; the other failures may be the guess's fault."""
    settled = (best.code == augmented.CONVERGED) | (best.code == augmented.MAX_ITERATIONS)
    return (count < budget.starts) | (~settled & (count < budget.attempts))


def _better(found: Result, best: Result, count: Array) -> Result:
    """Of two optima the cheaper, and of two failures the one that is nearer to feasible."""

    def rank(result: Result) -> tuple[Bool[Array, ""], Float[Array, ""]]:
        ok = result.code == augmented.CONVERGED
        value = jnp.where(ok, result.end.cost, result.end.violation)
        return ok, jnp.where(result.code == augmented.NON_FINITE, jnp.inf, value)

    (new_ok, new), (old_ok, old) = rank(found), rank(best)
    wins = (count == 0) | jnp.where(new_ok == old_ok, new < old, new_ok)
    return select(wins, found, best)._replace(iterations=found.iterations + best.iterations)


def _plan(shot: Shot, result: Result, unit: Vector) -> Plan:
    z = lax.stop_gradient(_unscaled(shot, result.end.z, unit))
    optimum = differentiable(shot, Optimum(z, result.y, result.end.cost, result.extra))
    status = result.extra.status
    misplaced = (status == Status.inside_obstacle) | (status == Status.inconsistent_state)
    code = jnp.where(misplaced & (result.extra.final.t == shot.start.t), INVALID_START, result.code)
    history, duration = result.history, shot.duration(optimum.z)
    return Plan(
        cost=optimum.cost,
        duration=duration,
        durations=duration[None],
        control=shot.control(optimum.z),
        trajectory=optimum.trajectory,
        violation=result.end.violation,
        stationarity=result.stationarity,
        iterations=result.iterations,
        status=plan_status(jnp.where(shot.problem.valid, code, INVALID_INPUT)),
        history={
            "cost": history.cost,
            "duration": shot.duration(history.z * unit),
            "violation": history.violation,
            "simulations": history.evaluations,
        },
    )
