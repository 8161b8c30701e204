"""The augmented Lagrangian method with quasi-Newton steps, for functions that may have kinks.

At a kink no gradient vanishes. So a subproblem also counts as solved once its steps have stopped
gaining anything, and so does the whole problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._table import select
from . import _augmented_lagrangian as augmented
from ._augmented_lagrangian import Outer, Rows, Scalar
from ._box_step import Local, Values, Vector, line_search, model_step

MOST_SUBPROBLEMS = 40
FIRST_SOFTNESS, FIRST_ACCURACY = 1e-3, 1e-2
_LEAST_SOFTNESS = 1e-9
_NEARLY = 1e-5
"""A scaled violation that is too small to have bought anything."""
_WINDOW = 20
"""The number of steps whose joint gain decides whether a subproblem is solved."""


class Bounded(NamedTuple):
    """A problem whose unknowns are scaled to changes near one.

    Attributes:
        evaluate: The cost and the rows, NaN where they do not exist.
        linearise: The same, their Jacobian, and anything else to keep of the solution.
        lower: The least value of each unknown.
        upper: The greatest.
        one_sided: The rows that stay non-negative. The others vanish.
        cost_size: A size of the cost, to add to what its value and gradient at the guess show.
    """

    evaluate: Callable[[Vector], Values]
    linearise: Callable[[Vector], tuple[Values, Array, PyTree]]
    lower: Vector
    upper: Vector
    one_sided: Bool[np.ndarray, " rows"]
    cost_size: Scalar


class Limits(NamedTuple):
    """When to stop: at a scaled violation and a relative gain or gradient, or for the budget."""

    tolerance: Any
    optimality: Any
    max_iterations: Any


class Mark(NamedTuple):
    """An iterate, in the problem's own units, and the evaluations of the problem until then."""

    z: Vector
    cost: Scalar
    violation: Scalar
    evaluations: Int[Array, ""]


class Result(NamedTuple):
    """Where a solve ended.

    Attributes:
        end: The solution, or the best point that was found.
        y: The rows' multipliers, in their own units.
        stationarity: The scaled gradient of the Lagrangian.
        iterations: The number of steps.
        history: The end of each subproblem, stacked. The rest repeat `end`.
        subproblems: How many there were.
        code: The verdict.
        extra: What `linearise` gave at the solution.
    """

    end: Mark
    y: Rows
    stationarity: Scalar
    iterations: Int[Array, ""]
    history: Mark
    subproblems: Int[Array, ""]
    code: Int[Array, ""]
    extra: PyTree


class _Search(NamedTuple):
    """`result` is the last iterate and `z` the next. `best` is the cheapest feasible one."""

    result: Result
    z: Vector
    y: Rows
    jacobian: Array
    curvature: Float[Array, "n n"]
    sizes: Values
    outer: Outer
    earlier: Scalar
    age: Int[Array, ""]
    best: Mark
    evaluations: Int[Array, ""]
    repairs: Int[Array, ""]
    done: Bool[Array, ""]


def minimise(
    problem: Bounded, blank: Result, limits: Limits, report: Callable[..., None] | None = None
) -> Result:
    """A local minimum, from the guess `blank.end.z`. The rest of `blank` only gives shapes."""
    z, one_sided, zero = blank.end.z, problem.one_sided, jnp.int32(0)
    values, y = jnp.ones(1 + len(one_sided), z.dtype), jnp.zeros_like(blank.y)

    def iterate(s: _Search) -> _Search:
        raw, jacobian, extra = problem.linearise(s.z)
        first = s.result.iterations < 0
        sizes = jnp.where(first, _sizes(problem, raw, jacobian), s.sizes)
        values, jacobian = raw * (1 / sizes), jacobian / sizes[:, None]
        stuck = ~first & jnp.all(s.z == s.result.end.z)
        turned = jnp.append(1, -s.y) @ (jacobian - s.jacobian)
        curvature = _updated(s.curvature, s.z - s.result.end.z, turned)
        local = Local(
            s.z, values, jacobian, curvature, problem.lower, problem.upper, s.outer, one_sided
        )

        violation = jnp.max(augmented.violations(raw[1:], one_sided), initial=0)
        end = Mark(s.z, raw[0], violation, s.evaluations + 1)
        result = s.result._replace(end=end, iterations=s.result.iterations + 1, extra=extra)
        s = s._replace(result=result, jacobian=jacobian, curvature=curvature, sizes=sizes)
        s = select(result.code == augmented.RUNNING, _reviewed(s, local, limits, stuck), s)
        if report is not None:
            report(s.result.iterations, raw[0], violation, s.result.stationarity)

        # After the verdict, a few steps may remove what is left of the violation.
        running, miss = s.result.code == augmented.RUNNING, _errors(local, s.y).violation
        restores = ~running & (miss > limits.tolerance) & (miss <= 100 * _NEARLY)
        restores &= (s.repairs < _WINDOW) & ~(stuck & (s.repairs > 0))
        cheapest = (miss <= limits.tolerance) & (end.cost < s.best.cost)
        s = s._replace(best=select(cheapest, end, s.best), evaluations=end.evaluations)

        def onward() -> _Search:
            near = local._replace(outer=s.outer, curvature=s.curvature)
            near = select(restores, _restoring(local), near)
            weights = jnp.where(restores & (jnp.arange(len(sizes)) == 0), 0, 1 / sizes)
            step = model_step(near, jnp.where(restores, 0, s.y))
            z, spent = line_search(near, step, lambda z: problem.evaluate(z) * weights)
            y, evaluations = jnp.where(restores, s.y, step.y), s.evaluations + jnp.int32(spent)
            return s._replace(z=z, y=y, evaluations=evaluations, repairs=s.repairs + restores)

        def finish() -> _Search:
            """One more turn goes back to the cheapest feasible point, if that was another."""
            feasible = miss <= 100 * limits.tolerance
            worse = s.best.cost < end.cost - 10 * limits.optimality * jnp.abs(end.cost)
            back = jnp.isfinite(s.best.cost) & (worse | ~feasible) & jnp.any(s.best.z != s.z)
            short = (s.result.code == augmented.CONVERGED) & ~feasible & ~back
            result = s.result._replace(code=jnp.where(short, augmented.STALLED, s.result.code))
            z = jnp.where(back, s.best.z, s.z)
            return s._replace(result=_recorded(result, False), z=z, done=~back)

        return lax.cond(running | restores, onward, finish)

    start = _Search(
        result=blank._replace(iterations=zero - 1, subproblems=zero, code=zero + augmented.RUNNING),
        z=z,
        y=y,
        jacobian=jnp.zeros((len(values), len(z)), z.dtype),
        curvature=jnp.eye(len(z), dtype=z.dtype),
        sizes=values,
        outer=augmented.first_outer(y, FIRST_SOFTNESS, FIRST_ACCURACY),
        earlier=values[0] * jnp.inf,
        age=zero,
        best=blank.end._replace(cost=values[0] * jnp.inf),
        evaluations=zero,
        repairs=zero,
        done=jnp.array(False),
    )
    end = lax.while_loop(lambda s: ~s.done, iterate, start)
    return end.result._replace(y=end.y * end.sizes[0] / end.sizes[1:])


def _sizes(problem: Bounded, values: Values, jacobian: Array) -> Values:
    sizes = jnp.maximum(jnp.abs(values), jnp.linalg.norm(jacobian, axis=1))
    sizes = sizes.at[0].add(problem.cost_size)
    # A row that the guess cannot move has no size of its own.
    return jnp.where(sizes > 1e-10 * jnp.max(sizes), sizes, 1)


def _updated(curvature: Array, moved: Vector, turned: Vector) -> Float[Array, "n n"]:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    image = curvature @ moved
    expected, found = moved @ image, moved @ turned
    share = jnp.where(found < expected / 5, 0.8 * expected / (expected - found), 1)
    turned = share * turned + (1 - share) * image
    change = jnp.outer(turned, turned) / (moved @ turned) - jnp.outer(image, image) / expected
    return jnp.where((expected > 0) & jnp.all(jnp.isfinite(change)), curvature + change, curvature)


def _errors(local: Local, y: Rows) -> augmented.Errors:
    force = jnp.append(1, -y) @ local.jacobian
    blocked = jnp.where(force > 0, local.z <= local.lower, local.z >= local.upper)
    norms = jnp.linalg.norm(jnp.where(blocked, 0, force)), jnp.linalg.norm(local.jacobian[0])
    return augmented.errors_of(local.values[1:], local.one_sided, y, *norms)


def _reviewed(s: _Search, local: Local, limits: Limits, stuck: Array) -> _Search:
    """The search with its verdict, moved on to the next subproblem if it is time."""
    errors, accuracy = _errors(local, s.y), s.outer.accuracy
    due = (s.age > 0) & (s.age % _WINDOW == 0)
    gain = (s.earlier - local.merit(local.values)) / (jnp.abs(local.values[0]) + 1e-3)
    idle = stuck | (due & (gain <= accuracy))
    miss = augmented.multipliers(s.outer, local.values[1:], local.one_sided) - s.y
    level = jnp.max(jnp.abs(miss), initial=0) * s.outer.softness <= errors.violation / 10
    # Sliding along kinks gains a little for very long, and must leave time to become feasible.
    slow = s.age >= jnp.maximum(limits.max_iterations // 12, _WINDOW)
    solved = (s.age > 0) & (idle | slow | (level & (errors.stationarity <= accuracy)))

    following = augmented.updated(s.outer, s.y, errors.violation, limits.tolerance)
    following = following._replace(
        softness=jnp.maximum(following.softness, _LEAST_SOFTNESS),
        accuracy=jnp.maximum(accuracy / 5, limits.optimality),
    )
    outer = select(solved, following, s.outer)
    merit = local._replace(outer=outer).merit(local.values)
    result = _recorded(s.result._replace(stationarity=errors.stationarity), solved)
    code = augmented.verdict(outer, errors, limits.tolerance, limits.optimality)
    nearly = errors.violation <= _NEARLY
    for ends, verdict in (
        (idle & nearly & (accuracy <= limits.optimality), augmented.CONVERGED),
        (result.iterations >= limits.max_iterations, augmented.MAX_ITERATIONS),
        (result.subproblems >= MOST_SUBPROBLEMS, augmented.STALLED),
    ):
        code = jnp.where((code == augmented.RUNNING) & ends, verdict, code)
    return s._replace(
        result=result._replace(code=jnp.where(jnp.isfinite(merit), code, augmented.NON_FINITE)),
        curvature=jnp.where(stuck, jnp.eye(len(s.z)), s.curvature),
        outer=outer,
        earlier=jnp.where(solved | due | (s.age == 0), merit, s.earlier),
        age=jnp.where(solved, 1, s.age + 1),
    )


def _restoring(local: Local) -> Local:
    """The problem of the least change that makes a point feasible: Gauss and Newton's."""
    rows = jnp.arange(len(local.values)) > 0
    return local._replace(
        values=jnp.where(rows, local.values, 0),
        jacobian=jnp.where(rows[:, None], local.jacobian, 0),
        curvature=jnp.eye(len(local.z)),
        outer=augmented.first_outer(jnp.zeros_like(local.outer.estimate), _LEAST_SOFTNESS, 0),
    )


def _recorded(result: Result, solved: Any) -> Result:
    """The result with its iterate as the end of this subproblem and of all later ones."""
    later = jnp.arange(MOST_SUBPROBLEMS) >= jnp.minimum(result.subproblems, MOST_SUBPROBLEMS - 1)
    pairs = zip(result.end, result.history, strict=True)
    history = Mark(*(jnp.where(later.reshape(-1, *[1] * x.ndim), x, xs) for x, xs in pairs))
    return result._replace(history=history, subproblems=result.subproblems + solved)


def blank_result(z: Vector, rows: int, extra: PyTree) -> Result:
    """A result with the guess `z`, and zeros for the rest."""
    zero, count = jnp.zeros((), z.dtype), jnp.int32(0)
    end = Mark(z, zero, zero, count)
    history = Mark(*(jnp.stack([x] * MOST_SUBPROBLEMS) for x in end))
    return Result(end, jnp.zeros(rows, z.dtype), zero, count, history, count, count, extra)
