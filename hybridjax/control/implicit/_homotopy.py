"""Solves the relaxed problem again and again, each time with less slackness."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...compiler._kernel import kernel
from ...numerics.optimisers import _augmented_lagrangian as augmented
from ...numerics.optimisers._banded_program import as_one_kernel
from ...numerics.optimisers._interior_point import COLD_START, BandedSolution, minimise
from .._problem import ControlProblem
from ..dmoc._guess import inside_bounds, perturbed, straight_lines
from ..dmoc._interval import Interval
from ..dmoc._nodes import Resolution
from ..dmoc._program import DMOCProgram
from ..dmoc._resample import Samples
from ..dmoc._schedule import EventSchedule
from ..dmoc._start import is_slipping
from ._relaxation import Factors, factors, relaxed_program, sizes_of

SLACKNESSES: tuple[float, ...] = (1.0, 1e-2, 1e-4, 1e-6)
"""In typical sizes. At first a contact can do nearly as it likes, and no optimum is far."""
_TOLERANCE = 1e-6
"""That of a stage, unless its slackness needs a smaller one."""
_FEASIBLE = 1e-4
"""The scaled violation up to which a solve that did not end still shows a motion."""


class Stage(NamedTuple):
    """The settings of one solve. `accuracy` is that of its first subproblem."""

    slackness: Any
    accuracy: Any
    tolerance: Any
    max_iterations: Any


class RelaxedMotion(NamedTuple):
    """A solution of the relaxed problem.

    Attributes:
        solution: The solver's own result.
        motion: The state and the input at each node.
        factors: Those of the contact laws in each step.
        restitution: That of each gap in each step.
        first_slip: The slip of each contact point at the first node, or zero if it sticks.
    """

    solution: BandedSolution
    motion: Samples
    factors: Factors
    restitution: Float[Any, "steps gaps"]
    first_slip: Float[Any, "points directions"]

    @property
    def is_feasible(self) -> bool:
        """Whether it meets the relaxed constraints, optimal or not."""
        return bool(self.solution.errors.violation <= _FEASIBLE)

    def rank(self) -> tuple[bool, float]:
        """Feasible motions by cost, then the others by violation."""
        value = self.solution.cost if self.is_feasible else self.solution.errors.violation
        return not self.is_feasible, float(np.nan_to_num(value, nan=np.inf))


def tightened(
    problem: ControlProblem,
    schedule: EventSchedule,
    steps: int,
    z: Float[Array, "nodes width"],
    y: Float[Array, " rows"],
    scale: Float[Array, " width"],
    slacknesses: Sequence[float],
    max_iterations: int,
    report: Callable[[str, BandedSolution], None],
) -> RelaxedMotion:
    """The motion of the last stage, on the host. Each begins where the one before it ended."""
    for slackness in slacknesses:
        settings = min(slackness, COLD_START), min(slackness / 100, _TOLERANCE), max_iterations
        stage = Stage(*map(np.asarray, (slackness, *settings)))
        found = jax.device_get(_solve(problem, schedule, steps, z, y, scale, stage))
        solution = found.solution
        report(f"{slackness:.0e}", solution)
        if solution.code in (augmented.INFEASIBLE, augmented.NON_FINITE):
            break
        # The multipliers of a failed solve are the penalty's, and would mislead the next.
        z, y = jax.device_put((solution.z, solution.y * (solution.code == augmented.CONVERGED)))
    return found


@insulated_jit
def first_guess(
    problem: ControlProblem, schedule: EventSchedule, steps: int, noise: Array
) -> tuple[Float[Array, "nodes width"], Float[Array, " rows"], Float[Array, " width"]]:
    """Straight lines with that `noise` on them, multipliers of zero, and the unknowns' sizes."""

    def guess(program: DMOCProgram, noise: Array) -> tuple[Array, Array]:
        lines, scale = straight_lines(program)
        return perturbed(program, lines, scale, noise), scale

    program = DMOCProgram(problem, schedule, Resolution(steps, 2))
    z, scale = kernel(guess, hot=False)(program, noise)
    return z, jnp.zeros(len(relaxed_program(program, scale, z[0, 0]).rows()[0])), scale


@insulated_jit
def _solve(
    problem: ControlProblem,
    schedule: EventSchedule,
    steps: int,
    z: Float[Array, "nodes width"],
    y: Float[Array, " rows"],
    scale: Float[Array, " width"],
    stage: Stage,
) -> RelaxedMotion:
    """One stage, from the unknowns `z`."""
    program = DMOCProgram(problem, schedule, Resolution(steps, 2))

    def solve(
        program: DMOCProgram, z: Array, y: Array, scale: Array, stage: Stage
    ) -> BandedSolution:
        banded = relaxed_program(program, scale, stage.slackness)
        z = inside_bounds(program, z, scale, stage.accuracy / 3)
        return minimise(banded, z, y, *stage[1:])

    solution = as_one_kernel(solve, program.grid.width, steps)(program, z, y, scale, stage)
    return RelaxedMotion(solution, *_read_out(program, solution.z, scale))


@kernel
def _read_out(program: DMOCProgram, z: Array, scale: Array) -> tuple:
    grid, model, z = program.grid, program.grid.problem.model, z[:-1]
    phase, sizes, node = grid.phase(grid.problem.start), sizes_of(grid, scale), grid.unflatten(z)

    def of_step(left: Array, right: Array) -> tuple[Factors, Array]:
        step = Interval(grid, phase, left, right)
        return factors(step, sizes), model.restitution(step.x0)

    first = grid.point(grid.unflatten(z[0]), phase)
    slip = jnp.zeros((0, 0), z.dtype)
    if model.layout.frictional:
        slip = jnp.where(is_slipping(model, first)[:, None], model.friction.slips(first), 0)
    motion = Samples(node.t, node.q, node.v, node.aux, node.u.at[-1].set(node.u[-2]))
    return motion, *jax.vmap(of_step)(z[:-1], z[1:]), slip
