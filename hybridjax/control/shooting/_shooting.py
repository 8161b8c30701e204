"""Optimal control by single shooting, which needs no sequence of events."""

import numbers
from typing import Literal

import equinox as eqx
import jax
import numpy as np

from ...integrators._interface import AbstractIntegrator
from ...mechanics._checks import is_concrete
from ...numerics.optimisers._box_problem import StoppingRule
from ...simulation._grid import positive_integer
from .._optimize import Guess, Transcription, snapshot_of_guess
from .._plan import Plan
from .._problem import ControlProblem, snapshot_of
from ._guess import draw_noise
from ._solve import ShootingBudget, by_gradients, by_simplex, initial_unknowns

_BUDGETS = {"gradient": 2000, "nelder-mead": 50_000}
_TOLERANCES = {"gradient": 1e-9, "nelder-mead": 1e-6}
"""A simplex finds a minimum only to the square root of the precision of its values."""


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
        retries: How many further guesses to try while none has led to an optimum. All are tried
            once static friction or a missed contact has hidden part of the cost from the gradient.
        seed: The seed of the noise.
        tolerance: The violation to reach, relative to each row's own size: by default 1e-9, or
            1e-6 for Nelder-Mead.
        optimality: The relative gradient, or gain in twenty steps, that counts as none.
        max_iterations: The most steps for one guess: by default 2000, or 50000 simulations for
            Nelder-Mead.
        max_events: The most events of one simulation. A trial with more counts as failed.
        rtol: If given, the motion within each of the `steps` is error-controlled, as in `simulate`.
        hops: How many solves follow the `starts`, each from the best optimum so far with some
            noise. They find the better optima that lie just beyond a kink. Retries count as hops.
    """

    steps: int = eqx.field(static=True)
    knots: int = eqx.field(static=True)
    method: AbstractIntegrator | None
    optimizer: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    retries: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    optimality: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    max_events: int = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    hops: int = eqx.field(static=True)

    def __init__(
        self,
        steps: int = 100,
        knots: int | None = None,
        method: AbstractIntegrator | None = None,
        *,
        optimizer: Literal["gradient", "nelder-mead"] = "gradient",
        starts: int = 1,
        retries: int = 5,
        seed: int = 0,
        tolerance: float | None = None,
        optimality: float = 1e-5,
        max_iterations: int | None = None,
        max_events: int = 256,
        rtol: float | None = None,
        hops: int = 0,
    ) -> None:
        if optimizer not in _BUDGETS:
            raise ValueError(f"optimizer must be 'gradient' or 'nelder-mead', got {optimizer!r}.")
        if not (method is None or isinstance(method, AbstractIntegrator)):
            raise TypeError(f"method must be Variational(), Moreau() or Rattle(), got {method!r}.")
        for name, count in (("retries", retries), ("hops", hops)):
            if not isinstance(count, numbers.Integral) or count < 0:
                raise ValueError(f"{name} must be an integer, 0 or more, got {count!r}.")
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
        self.tolerance, self.optimality, self.rtol, self.hops = tolerance, optimality, rtol, hops

    def solve(self, problem: ControlProblem, guess: Guess, progress: bool) -> Plan:
        problem = snapshot_of(problem, "Shooting")
        grid = self.method, self.steps, self.knots, self.max_events, self.rtol
        # Rounded up, so that other numbers of guesses share a compilation.
        attempts = self.starts + self.retries
        guesses = 32 * -(-max(attempts, self.starts + self.hops) // 32)
        noise = draw_noise(self.seed, guesses, self.knots, problem.inputs)
        limits = StoppingRule(self.tolerance, self.optimality, self.max_iterations)
        budget = ShootingBudget(limits, np.asarray(self.starts), attempts, self.hops)
        z = initial_unknowns(problem, grid, snapshot_of_guess(problem, guess))
        if self.optimizer == "gradient":
            return by_gradients(problem, grid, z, noise, jax.tree.map(np.asarray, budget), progress)
        if not is_concrete(z, problem):
            raise ValueError(
                "Nelder-Mead runs in SciPy, so it cannot be under jit, vmap or grad. "
                "Use optimizer='gradient' there."
            )
        return by_simplex(problem, grid, z, noise, budget, progress)
