"""The augmented Lagrangian method on a chain, with primal-dual Newton steps.

With the outer loop's estimate ŷ and softness δ, slacks s for the one-sided rows, and a barrier μ
that falls with the outer loop's accuracy, a subproblem's solution satisfies

    ∇cost - Jᵀy = 0,    rows - s + δ (y - ŷ) = 0,    s y = μ.

Keeping y as an unknown lets Newton's method take full steps under a stiff penalty. Eliminating s
and y from a step leaves H + Jᵀ (δ + s / y)⁻¹ J, which is block-tridiagonal, and positive definite
exactly when the step leads downhill. The penalty keeps it so when rows are redundant or conflict.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from . import _augmented_lagrangian as augmented
from ._augmented_lagrangian import Errors, Outer, Rows, Scalar
from ._banded_program import Chain, Derivatives
from ._filter import Filter, backtrack, empty_filter
from ._scaling import Nodes, ScaledChain, scaled

COLD = 0.03
"""The first subproblem's accuracy for a rough guess. Smaller values stay closer to the guess."""
_LONGEST_STEP = 10.0
_MOST_DAMPING = 1e20


class Solution(NamedTuple):
    """Where a solve ended, in the chain's own units.

    Attributes:
        z: The variables.
        y: The rows' multipliers.
        slack: The slack of each one-sided row.
        cost: The cost.
        violation: The largest violation of a row.
        errors: The scaled errors that decided the verdict.
        iterations: The number of Newton steps.
        code: The verdict.
    """

    z: Nodes
    y: Rows
    slack: Rows
    cost: Scalar
    violation: Scalar
    errors: Errors
    iterations: Int[Array, ""]
    code: Int[Array, ""]


class _Point(NamedTuple):
    z: Nodes
    y: Rows
    slack: Rows
    cost: Scalar
    rows: Rows


class _Search(NamedTuple):
    """The state of the iteration.

    The barrier follows the part `boost` of the multipliers' `size`. `damping` is the least that
    the next step gets, `convexity` what the last indefinite matrix needed, and `reach` the part of
    the last step that the bounds allowed.
    """

    point: _Point
    outer: Outer
    past: Filter
    size: Scalar
    boost: Scalar
    damping: Scalar
    convexity: Scalar
    reach: Scalar
    errors: Errors
    iterations: Int[Array, ""]
    code: Int[Array, ""]


class _Subproblem:
    """The equations in the module's docstring. A continuum's rows count by their share."""

    def __init__(self, problem: ScaledChain, outer: Outer, size: Scalar, boost: Scalar) -> None:
        self.one_sided, bound, self.share = problem.chain.rows()
        self.estimate = outer.estimate
        self.softness = outer.softness * np.where(bound, 0, self.share)
        weight = np.where(self.share < 1, self.share, 0.1)
        self.barrier = outer.accuracy * jnp.maximum(10, boost * size) * (weight * self.one_sided)
        self.barrier_unit = size * weight

    def positive(self, values: Rows) -> Rows:
        return jnp.where(self.one_sided, values, 1)

    def residual(self, x: _Point) -> Rows:
        return x.rows - x.slack + self.softness * (x.y - self.estimate)

    def measures(self, x: _Point) -> Array:
        """The residual's norm, and an objective that is the subproblem's where that is zero."""
        terms = self.softness * x.y**2 / 2 - self.barrier * jnp.log(self.positive(x.slack))
        return jnp.stack(
            [jnp.sqrt(jnp.sum(self.residual(x) ** 2 / self.share)), x.cost + jnp.sum(terms)]
        )

    def error(self, x: _Point, stationarity: Scalar) -> Scalar:
        centring = jnp.max(jnp.abs(x.slack * x.y - self.barrier) / self.barrier_unit)
        return jnp.max(jnp.stack([stationarity, self.measures(x)[0], centring]))

    def room(self, values: Rows, change: Rows, accuracy: Scalar) -> Scalar:
        """The longest step that keeps the one-sided entries of `values` positive."""
        closing = jnp.max(jnp.where(self.one_sided, -change / self.positive(values), 0))
        return 1 / jnp.maximum(1, closing / jnp.clip(1 - accuracy, 0.99, 1 - 1e-8))


def minimise(
    chain: Chain,
    z: Nodes,
    y: Rows,
    accuracy: ArrayLike,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
    report: Callable[[Array, Scalar, Scalar, Scalar], None] | None = None,
) -> Solution:
    """A local minimum of a chain, from the variables `z` and the multipliers `y`.

    Args:
        chain: The problem.
        z: The guess, strictly inside its bounds.
        y: A guess of the multipliers, or zeros.
        accuracy: The first subproblem's, at most `COLD`.
        tolerance: The scaled violation to reach. The first-order error may be 1000 times that.
        max_iterations: The most Newton steps to take.
        report: Traced at every iterate, with its number, cost, violation and stationarity.
    """
    problem, cost, rows = scaled(chain, z)
    one_sided = chain.rows()[0]

    def solution(search: _Search) -> Solution:
        x, sizes = search.point, problem.row_size
        violation = jnp.max(augmented.violations(x.rows * sizes, one_sided))
        values = x.z, problem.raw(x.y), x.slack * sizes, x.cost * problem.cost_size, violation
        return Solution(*values, search.errors, search.iterations, search.code)

    def iterate(search: _Search) -> _Search:
        derivatives = problem.linearise(search.point.z, search.point.y)
        search = _reviewed(problem, derivatives, search, tolerance)
        spent = (search.code == augmented.RUNNING) & (search.iterations >= max_iterations)
        search = search._replace(code=jnp.where(spent, augmented.MAX_ITERATIONS, search.code))
        if report is not None:
            now = solution(search)
            report(now.iterations, now.cost, now.violation, now.errors.stationarity)
        running = search.code == augmented.RUNNING
        return lax.cond(running, lambda: _stepped(problem, derivatives, search), lambda: search)

    first = _first(
        problem, _Point(z, y / problem.raw(jnp.ones_like(y)), rows, cost, rows), accuracy
    )
    return solution(lax.while_loop(lambda s: s.code == augmented.RUNNING, iterate, first))


def _first(problem: ScaledChain, x: _Point, accuracy: ArrayLike) -> _Search:
    one_sided, bound, _ = problem.chain.rows()
    outer = augmented.first_outer(x.y, 1e-6, accuracy)
    size, boost = _size(x.y, one_sided), jnp.asarray(0.1, x.y.dtype)
    slack = jnp.where(bound, x.rows, jnp.maximum(x.rows, outer.accuracy / 3))
    central = _Subproblem(problem, outer, size, boost).barrier / slack
    x = x._replace(y=jnp.where(one_sided, jnp.maximum(x.y, central), x.y), slack=one_sided * slack)
    outer, zero = outer._replace(estimate=x.y), jnp.zeros_like(size)
    past = empty_filter(2 * jnp.maximum(1, _Subproblem(problem, outer, size, boost).measures(x)[0]))
    counters = jnp.int32(0), jnp.int32(augmented.RUNNING)
    return _Search(
        x, outer, past, size, boost, zero, zero, zero + 1, Errors(*[zero] * 4), *counters
    )


def _reviewed(
    problem: ScaledChain, derivatives: list[Derivatives], search: _Search, tolerance: ArrayLike
) -> _Search:
    """The search with its errors and verdict, moved on to the next subproblem if it is time."""
    x, outer, sub = (
        search.point,
        search.outer,
        _Subproblem(problem, search.outer, search.size, search.boost),
    )
    norms = (
        jnp.linalg.norm(problem.gradient(derivatives, y)) / problem.share**0.5
        for y in (x.y, jnp.zeros_like(x.y))
    )
    errors = augmented.errors_of(x.rows, sub.one_sided, x.y, *norms)
    size, second = _size(x.y, sub.one_sided), search.iterations == 1
    # Only a step shows how large the multipliers are. A penalty too soft for them would let the
    # motion cheat, and a barrier too weak for them lets it jam against its bounds.
    softness = jnp.where(second, jnp.clip(1e-3 / size, 1e-9, outer.softness), outer.softness)
    jammed = (search.reach < 0.15) & ((search.boost < 1) | (size > 3 * search.size))
    outgrown = second | jammed
    solved = ~outgrown & (sub.error(x, errors.stationarity) <= 10 * outer.accuracy)
    outer = outer._replace(softness=softness)
    following = augmented.updated(outer, x.y, errors.violation, tolerance)
    outer = jax.tree.map(lambda a, b: jnp.where(solved, a, b), following, outer)
    pairs = jnp.where(solved | outgrown, jnp.inf, search.past.pairs)
    return search._replace(
        outer=outer,
        past=search.past._replace(pairs=pairs),
        size=jnp.where(solved | outgrown, size, search.size),
        boost=jnp.where(jammed, jnp.minimum(4 * search.boost, 1), search.boost),
        errors=errors,
        code=augmented.verdict(outer, errors, tolerance, 1000 * tolerance),
    )


def _stepped(problem: ScaledChain, derivatives: list[Derivatives], search: _Search) -> _Search:
    """The search after one Newton step on its subproblem."""
    x, sub = search.point, _Subproblem(problem, search.outer, search.size, search.boost)
    compliance, central = x.slack / sub.positive(x.y), sub.barrier / sub.positive(x.y)
    stiffness, miss = 1 / (sub.softness + compliance), sub.residual(x) + x.slack - central
    rhs = -problem.gradient(derivatives, x.y - stiffness * miss)
    step, damping = _convexified(problem, problem.fronts(derivatives, stiffness), rhs, search)
    dy = -stiffness * (miss + problem.times(derivatives, step))
    ds = central - x.slack - compliance * dy

    def trial(length: Scalar) -> tuple[Array, _Point]:
        z = x.z + length * step * problem.chain.unit
        moved = _Point(z, x.y + length * dy, x.slack + length * ds, *problem.evaluate(z))
        return sub.measures(moved), moved

    accuracy = search.outer.accuracy
    reach = jnp.minimum(sub.room(x.slack, ds, accuracy), _LONGEST_STEP / jnp.max(jnp.abs(step)))
    slope = jnp.vdot(problem.gradient(derivatives, jnp.zeros_like(x.y)), step)
    slope += jnp.sum(sub.softness * x.y * dy - sub.barrier * ds / sub.positive(x.slack))
    length, moved, past = backtrack(trial, (sub.measures(x), x), slope, reach, search.past)
    y = jnp.where(sub.one_sided, x.y + sub.room(x.y, dy, accuracy) * dy, moved.y)
    moved = jax.tree.map(lambda a, b: jnp.where(length > 0, a, b), moved._replace(y=y), x)
    # As in Levenberg and Marquardt's method, a step that had to be cut damps the next.
    eased = jnp.where(search.damping > 1e-5 * search.size, search.damping / 4, 0)
    raised = jnp.maximum(jnp.where(length > 0, 4, 10) * damping, 1e-4 * search.size)
    floor = jnp.select([length < 0.3 * reach, length == reach], [raised, eased], search.damping)
    stuck = ~(floor < _MOST_DAMPING) | ~jnp.isfinite(reach)
    return search._replace(
        point=moved,
        past=past,
        damping=floor,
        convexity=jnp.where(damping > search.damping, damping, search.convexity),
        reach=reach,
        iterations=search.iterations + 1,
        code=jnp.where(stuck, augmented.STALLED, search.code),
    )


def _convexified(
    problem: ScaledChain, fronts: Array, rhs: Nodes, search: _Search
) -> tuple[Nodes, Scalar]:
    """The step with about the least damping that makes its matrix positive definite."""
    hint = jnp.where(search.convexity > 0, jnp.maximum(search.convexity / 3, 1e-8), 1e-2)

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
