"""The front door of optimal control, and what it asks of a transcription."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..mechanics._hold import Hold
from ..mechanics._model import Feedback
from ..mechanics._snapshot import snapshot
from ..simulation._trajectory import Trajectory
from ._plan import Plan
from ._problem import ControlProblem

Guess = Plan | Trajectory | Hold | Feedback | None


class Transcription(eqx.Module):
    """A way to turn a `ControlProblem` into finitely many unknowns, and to solve for them."""

    @abc.abstractmethod
    def solve(self, problem: ControlProblem, guess: Guess, progress: bool) -> Plan:
        """`optimize`, once the types of its arguments are checked."""


def optimize(
    problem: ControlProblem, method: Transcription, guess: Guess = None, *, progress: bool = False
) -> Plan:
    """Find a locally optimal plan.

    Works under `jit` and `vmap`. A plan can be differentiated in the model's parameters, the
    start, the duration, the bounds and whatever the problem's functions close over; the gradient
    of its cost is nearly free. A problem that is infeasible, or a solve that does not converge,
    gives a plan whose `ok` is false.

    Args:
        problem: What to achieve.
        method: The transcription, such as `DMOC(sequence=["low.impact"], steps=100)`.
        guess: A control, a trajectory or an earlier plan to start from.
        progress: Whether to print a line for each iteration.

    Raises:
        TypeError, ValueError: Before compiling, for a mistake in the problem or the call.
    """
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"problem must be a ControlProblem, got {type(problem).__name__}.")
    if not isinstance(method, Transcription):
        raise TypeError(f"method must be a transcription such as DMOC(steps=100), got {method!r}.")
    if not (guess is None or isinstance(guess, Plan | Trajectory) or callable(guess)):
        raise TypeError(
            "guess must be a Plan, a Trajectory, a Hold or a function of the state, got "
            f"{type(guess).__name__}. Wrap an array of inputs in Hold(times, values)."
        )
    return method.solve(problem, guess, progress)


def print_progress(iteration: Array, cost: Array, violation: Array, stationarity: Array) -> None:
    """Print one line about an iterate, from compiled code."""
    jax.debug.callback(_print_line, iteration, cost, violation, stationarity)


def _print_line(iteration: Any, cost: Any, violation: Any, stationarity: Any) -> None:
    if iteration == 0:
        print(f"{'iteration':>9} {'cost':>16} {'violation':>10} {'stationarity':>12}")
    print(f"{iteration:9d} {cost:16.9g} {violation:10.1e} {stationarity:12.1e}", flush=True)


def snapshot_of_guess(problem: ControlProblem, guess: Guess) -> Guess:
    """A guess that is a control, as it computes now and with inputs of the problem's shape."""
    if guess is None or isinstance(guess, Plan | Trajectory):
        return guess

    def inputs(u: Array, *rows: int) -> Array:
        if (count := u.size // math.prod(rows)) != problem.inputs:
            raise ValueError(f"The guess has {count} inputs, but the problem has {problem.inputs}.")
        return u.reshape(*rows, count).astype(problem.start.q.dtype)

    if isinstance(guess, Hold):
        return Hold(guess.times, inputs(guess.values, len(guess.times)))
    return snapshot(problem.system, problem.start, lambda s: inputs(jnp.asarray(guess(s))))[1]
