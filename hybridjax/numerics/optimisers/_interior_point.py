"""The augmented Lagrangian method with primal-dual interior-point steps, for banded programs.

Each step is Newton's on `BarrierEquations`. Keeping y as an unknown lets it be a full one under a
stiff penalty. Eliminating s and y leaves H + Jᵀ (δ + s / y)⁻¹ J, which is block-tridiagonal, and
positive definite exactly when the step leads downhill. The penalty keeps it so when rows are
redundant or conflict.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from . import _augmented_lagrangian as augmented
from ._augmented_lagrangian import KKTErrors, OuterIterate, Rows, Scalar
from ._banded_program import BandedProgram, ElementDerivatives
from ._barrier import BarrierEquations, PrimalDual
from ._filter import LineSearchFilter, backtrack, empty_filter
from ._scaling import Nodes, ScaledProgram, scaled

COLD_START = 0.03
"""The first subproblem's accuracy for a rough guess. Smaller values stay closer to the guess."""
_OPTIMALITY = 1000
"""The first-order error to accept, in tolerances. The cost's error is its square."""
_SUBPROBLEM_ERROR = 10
"""A subproblem is solved at this many times its accuracy."""
_FIRST_INVERSE_PENALTY, _LEAST_FIRST_INVERSE_PENALTY = 1e-6, 1e-9
"""Stiff from the start, as the motion would otherwise gain by ignoring its dynamics."""
_FIRST_VIOLATION = 1e-3
"""What the penalty may leave of a row once the multipliers' size is known."""
_FIRST_BARRIER_SCALE = 0.1
"""Low at first, as a strong barrier pushes a good guess away from its active bounds."""
_JAMMED = 0.15
"""A step that the bounds cut below this part is jammed, and the barrier is raised."""
_LONGEST_STEP = 10.0
"""In typical sizes of a variable. No linearisation holds further."""
_SHORT_STEP = 0.3
"""A step that the line search cuts below this part raises the damping."""
_DAMPING_ON, _DAMPING_OFF = 1e-4, 1e-5
"""Relative to the multipliers: the least damping after a short step, and the least to keep."""
_FIRST_SHIFT, _LEAST_SHIFT = 1e-2, 1e-8
"""The damping to try on an indefinite matrix, without and with an earlier one to go by."""
_MOST_DAMPING = 1e20
"""Beyond this a step is lost in rounding, and the solve has stalled."""


class BandedSolution(NamedTuple):
    """Where a solve ended, in the program's own units.

    Attributes:
        z: The variables.
        y: The rows' multipliers.
        slack: The slack of each one-sided row.
        cost: The cost.
        violation: The largest violation of a row.
        errors: The scaled errors that decided the termination.
        iterations: The number of Newton steps.
        code: The termination code.
    """

    z: Nodes
    y: Rows
    slack: Rows
    cost: Scalar
    violation: Scalar
    errors: KKTErrors
    iterations: Int[Array, ""]
    code: Int[Array, ""]


class _InteriorPointState(NamedTuple):
    """The state of the iteration.

    Attributes:
        point: The iterate.
        outer: The subproblem.
        line_filter: The line search's filter.
        size: That of the multipliers, which the barrier follows.
        barrier_scale: The part of that size that it follows.
        damping: The least multiple of the identity that the next step's matrix gets.
        last_shift: The multiple that the last indefinite matrix needed.
        to_boundary: The part of the last step that the bounds allowed.
    """

    point: PrimalDual
    outer: OuterIterate
    line_filter: LineSearchFilter
    size: Scalar
    barrier_scale: Scalar
    damping: Scalar
    last_shift: Scalar
    to_boundary: Scalar
    errors: KKTErrors
    iterations: Int[Array, ""]
    code: Int[Array, ""]


def minimise(
    program: BandedProgram,
    z: Nodes,
    y: Rows,
    accuracy: ArrayLike,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
    report: Callable[[Array, Scalar, Scalar, Scalar], None] | None = None,
) -> BandedSolution:
    """A local minimum of a banded program, from the variables `z` and the multipliers `y`.

    Args:
        program: The problem.
        z: The guess, strictly inside its bounds.
        y: A guess of the multipliers, or zeros.
        accuracy: The first subproblem's, at most `COLD_START`.
        tolerance: The scaled violation to reach. That of the gradient follows from it.
        max_iterations: The most Newton steps to take.
        report: Traced at every iterate, with its number, cost, violation and stationarity.
    """
    problem, cost, rows = scaled(program, z)
    one_sided = program.rows()[0]

    def solution(search: _InteriorPointState) -> BandedSolution:
        x, sizes = search.point, problem.row_size
        violation = jnp.max(augmented.violations(x.rows * sizes, one_sided))
        values = x.z, problem.raw(x.y), x.slack * sizes, x.cost * problem.cost_size, violation
        return BandedSolution(*values, search.errors, search.iterations, search.code)

    def iterate(search: _InteriorPointState) -> _InteriorPointState:
        derivatives = problem.linearise(search.point.z, search.point.y)
        search = _with_termination_test(problem, derivatives, search, tolerance)
        spent = (search.code == augmented.RUNNING) & (search.iterations >= max_iterations)
        search = search._replace(code=jnp.where(spent, augmented.MAX_ITERATIONS, search.code))
        if report is not None:
            now = solution(search)
            report(now.iterations, now.cost, now.violation, now.errors.stationarity)
        running = search.code == augmented.RUNNING
        return lax.cond(running, lambda: _newton_step(problem, derivatives, search), lambda: search)

    first = _first(
        problem, PrimalDual(z, y / problem.raw(jnp.ones_like(y)), rows, cost, rows), accuracy
    )
    return solution(lax.while_loop(lambda s: s.code == augmented.RUNNING, iterate, first))


def _first(problem: ScaledProgram, x: PrimalDual, accuracy: ArrayLike) -> _InteriorPointState:
    one_sided, bound, _ = problem.program.rows()
    outer = augmented.first_outer(x.y, _FIRST_INVERSE_PENALTY, accuracy)
    size, barrier_scale = _size(x.y, one_sided), jnp.asarray(_FIRST_BARRIER_SCALE, x.y.dtype)
    slack = jnp.where(bound, x.rows, jnp.maximum(x.rows, outer.accuracy / 3))
    central = BarrierEquations(problem, outer, size, barrier_scale).barrier / slack
    x = x._replace(y=jnp.where(one_sided, jnp.maximum(x.y, central), x.y), slack=one_sided * slack)
    outer, zero = outer._replace(estimate=x.y), jnp.zeros_like(size)
    line_filter = empty_filter(
        2 * jnp.maximum(1, BarrierEquations(problem, outer, size, barrier_scale).measures(x)[0])
    )
    steps = zero, zero, zero + 1
    progress = KKTErrors(*[zero] * 4), jnp.int32(0), jnp.int32(augmented.RUNNING)
    return _InteriorPointState(x, outer, line_filter, size, barrier_scale, *steps, *progress)


def _with_termination_test(
    problem: ScaledProgram,
    derivatives: list[ElementDerivatives],
    search: _InteriorPointState,
    tolerance: ArrayLike,
) -> _InteriorPointState:
    """The state with its errors and its code, moved on to the next subproblem if it is time."""
    x, outer = search.point, search.outer
    sub = BarrierEquations(problem, outer, search.size, search.barrier_scale)
    norms = (
        jnp.linalg.norm(problem.gradient(derivatives, y)) / problem.share**0.5
        for y in (x.y, jnp.zeros_like(x.y))
    )
    errors = augmented.errors_of(x.rows, sub.one_sided, x.y, *norms)
    size, second = _size(x.y, sub.one_sided), search.iterations == 1
    # Only a step shows how large the multipliers are. A penalty too soft for them would let the
    # motion cheat, and a barrier too weak for them lets it jam against its bounds.
    fitting = jnp.clip(_FIRST_VIOLATION / size, _LEAST_FIRST_INVERSE_PENALTY, outer.inverse_penalty)
    inverse_penalty = jnp.where(second, fitting, outer.inverse_penalty)
    can_rise = (search.barrier_scale < 1) | (size > 3 * search.size)
    jammed = (search.to_boundary < _JAMMED) & can_rise
    outgrown = second | jammed
    solved = ~outgrown & (sub.error(x, errors.stationarity) <= _SUBPROBLEM_ERROR * outer.accuracy)
    outer = outer._replace(inverse_penalty=inverse_penalty)
    following = augmented.next_outer(outer, x.y, errors.violation, tolerance)
    outer = jax.tree.map(lambda a, b: jnp.where(solved, a, b), following, outer)
    pairs = jnp.where(solved | outgrown, jnp.inf, search.line_filter.pairs)
    return search._replace(
        outer=outer,
        line_filter=search.line_filter._replace(pairs=pairs),
        size=jnp.where(solved | outgrown, size, search.size),
        barrier_scale=jnp.where(
            jammed, jnp.minimum(4 * search.barrier_scale, 1), search.barrier_scale
        ),
        errors=errors,
        code=augmented.termination(outer, errors, tolerance, _OPTIMALITY * tolerance),
    )


def _newton_step(
    problem: ScaledProgram, derivatives: list[ElementDerivatives], search: _InteriorPointState
) -> _InteriorPointState:
    """The search after one Newton step on its subproblem."""
    x, sub = (
        search.point,
        BarrierEquations(problem, search.outer, search.size, search.barrier_scale),
    )
    compliance, central = x.slack / sub.positive(x.y), sub.barrier / sub.positive(x.y)
    stiffness, miss = 1 / (sub.inverse_penalty + compliance), sub.residual(x) + x.slack - central
    rhs = -problem.gradient(derivatives, x.y - stiffness * miss)
    step, damping = _with_inertia_correction(
        problem, problem.fronts(derivatives, stiffness), rhs, search
    )
    dy = -stiffness * (miss + problem.times(derivatives, step))
    ds = central - x.slack - compliance * dy

    def trial(length: Scalar) -> tuple[Array, PrimalDual]:
        z = x.z + length * step * problem.program.unit
        moved = PrimalDual(z, x.y + length * dy, x.slack + length * ds, *problem.evaluate(z))
        return sub.measures(moved), moved

    accuracy = search.outer.accuracy
    to_boundary = jnp.minimum(
        sub.fraction_to_boundary(x.slack, ds, accuracy), _LONGEST_STEP / jnp.max(jnp.abs(step))
    )
    slope = jnp.vdot(problem.gradient(derivatives, jnp.zeros_like(x.y)), step)
    slope += jnp.sum(sub.inverse_penalty * x.y * dy - sub.barrier * ds / sub.positive(x.slack))
    length, moved, line_filter = backtrack(
        trial, (sub.measures(x), x), slope, to_boundary, search.line_filter
    )
    y = jnp.where(sub.one_sided, x.y + sub.fraction_to_boundary(x.y, dy, accuracy) * dy, moved.y)
    moved = jax.tree.map(lambda a, b: jnp.where(length > 0, a, b), moved._replace(y=y), x)
    # As in Levenberg and Marquardt's method, a step that had to be cut damps the next.
    eased = jnp.where(search.damping > _DAMPING_OFF * search.size, search.damping / 4, 0)
    raised = jnp.maximum(jnp.where(length > 0, 4, 10) * damping, _DAMPING_ON * search.size)
    floor = jnp.select(
        [length < _SHORT_STEP * to_boundary, length == to_boundary], [raised, eased], search.damping
    )
    stuck = ~(floor < _MOST_DAMPING) | ~jnp.isfinite(to_boundary)
    return search._replace(
        point=moved,
        line_filter=line_filter,
        damping=floor,
        last_shift=jnp.where(damping > search.damping, damping, search.last_shift),
        to_boundary=to_boundary,
        iterations=search.iterations + 1,
        code=jnp.where(stuck, augmented.STALLED, search.code),
    )


def _with_inertia_correction(
    problem: ScaledProgram, fronts: Array, rhs: Nodes, search: _InteriorPointState
) -> tuple[Nodes, Scalar]:
    """The step with about the least damping that makes its matrix positive definite."""
    hint = jnp.where(
        search.last_shift > 0, jnp.maximum(search.last_shift / 3, _LEAST_SHIFT), _FIRST_SHIFT
    )

    def attempt(carry: tuple) -> tuple:
        damping = carry[-1]
        following = jnp.where((damping == search.damping) & (hint > damping), hint, 8 * damping)
        return *problem.solve(fronts, damping, rhs), damping, following

    step, _, damping, _ = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _MOST_DAMPING),
        attempt,
        (rhs, jnp.asarray(False), search.damping, search.damping),
    )
    return step, damping


def _size(y: Rows, one_sided: np.ndarray) -> Scalar:
    return jnp.max(jnp.where(one_sided, 0, jnp.abs(y)), initial=1)
