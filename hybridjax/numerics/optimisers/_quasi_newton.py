"""The augmented Lagrangian method with quasi-Newton steps, for functions that may have kinks.

At a kink no gradient vanishes. So a subproblem also counts as solved once its steps have stopped
gaining anything, and so does the whole problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._table import select
from . import _augmented_lagrangian as augmented
from ._augmented_lagrangian import OuterIterate, Rows, Scalar
from ._box_problem import (
    MOST_SUBPROBLEMS,
    BoxProblem,
    BoxSolution,
    Checkpoint,
    StoppingRule,
    recorded,
    usable_sizes,
)
from ._box_step import QuadraticModel, Values, Vector, line_search, model_step

_FIRST_INVERSE_PENALTY, _FIRST_ACCURACY = 1e-3, 1e-2
"""Soft and loose, so that the first steps can cross kinks."""
_LEAST_INVERSE_PENALTY = 1e-9
"""A stiffer penalty leaves Cholesky's factor no digits for the estimated curvature."""
_SMALL_COST = 1e-3
"""Added to the scaled cost that a gain is measured against, for an optimum near zero."""
_POWELL = 0.2
"""The least part of the expected curvature that an update keeps."""
_SHARES = 12
"""No subproblem gets more than this part of the budget."""
_REPAIRABLE = 1e-3
"""The scaled violation that a few Gauss-Newton steps may remove after the last subproblem."""
_FEASIBLE, _CHEAPER = 100, 10
"""In tolerances: the violation that still counts as feasible, and a cost that is clearly less."""
_NEARLY = 1e-5
"""A scaled violation that is too small to have bought anything."""
_WINDOW = 20
"""The number of steps whose joint gain decides whether a subproblem is solved."""


class _QuasiNewtonState(NamedTuple):
    """`result` is the last iterate and `z` the next. `best` is the cheapest feasible one.

    `age` counts the subproblem's steps, and `earlier` is its merit when the window began.
    """

    result: BoxSolution
    z: Vector
    y: Rows
    jacobian: Array
    curvature: Float[Array, "n n"]
    sizes: Values
    outer: OuterIterate
    earlier: Scalar
    age: Int[Array, ""]
    best: Checkpoint
    evaluations: Int[Array, ""]
    restorations: Int[Array, ""]
    done: Bool[Array, ""]


def minimise(
    problem: BoxProblem,
    blank: BoxSolution,
    limits: StoppingRule,
    report: Callable[..., None] | None = None,
) -> BoxSolution:
    """A local minimum, from the guess `blank.end.z`. The rest of `blank` only gives shapes."""
    z, one_sided, zero = blank.end.z, problem.one_sided, jnp.int32(0)
    values, y = jnp.ones(1 + len(one_sided), z.dtype), jnp.zeros_like(blank.y)

    def iterate(s: _QuasiNewtonState) -> _QuasiNewtonState:
        raw, jacobian, extra = problem.linearise(s.z)
        first = s.result.iterations < 0
        sizes = jnp.where(first, _sizes(problem, raw, jacobian), s.sizes)
        values, jacobian = raw * (1 / sizes), jacobian / sizes[:, None]
        stuck = ~first & jnp.all(s.z == s.result.end.z)
        gradient_change = jnp.append(1, -s.y) @ (jacobian - s.jacobian)
        curvature = _bfgs_update(s.curvature, s.z - s.result.end.z, gradient_change)
        local = QuadraticModel(
            s.z, values, jacobian, curvature, problem.lower, problem.upper, s.outer, one_sided
        )

        violation = jnp.max(augmented.violations(raw[1:], one_sided), initial=0)
        end = Checkpoint(s.z, raw[0], violation, s.evaluations + 1)
        result = s.result._replace(end=end, iterations=s.result.iterations + 1, extra=extra)
        s = s._replace(result=result, jacobian=jacobian, curvature=curvature, sizes=sizes)
        s = select(
            result.code == augmented.RUNNING, _with_termination_test(s, local, limits, stuck), s
        )
        if report is not None:
            report(s.result.iterations, raw[0], violation, s.result.stationarity)

        # After termination, a few steps may remove what is left of the violation.
        running, miss = s.result.code == augmented.RUNNING, _errors(local, s.y).violation
        restores = ~running & (miss > limits.tolerance) & (miss <= _REPAIRABLE)
        restores &= (s.restorations < _WINDOW) & ~(stuck & (s.restorations > 0))
        cheapest = (miss <= limits.tolerance) & (end.cost < s.best.cost)
        s = s._replace(best=select(cheapest, end, s.best), evaluations=end.evaluations)

        def onward() -> _QuasiNewtonState:
            near = local._replace(outer=s.outer, curvature=s.curvature)
            near = select(restores, _restoring(local), near)
            weights = jnp.where(restores & (jnp.arange(len(sizes)) == 0), 0, 1 / sizes)
            step = model_step(near, jnp.where(restores, 0, s.y))
            z, spent = line_search(near, step, lambda z: problem.evaluate(z) * weights)
            y, evaluations = jnp.where(restores, s.y, step.y), s.evaluations + jnp.int32(spent)
            return s._replace(
                z=z, y=y, evaluations=evaluations, restorations=s.restorations + restores
            )

        def finish() -> _QuasiNewtonState:
            """One more iteration goes back to the cheapest feasible point, if that was another."""
            feasible = miss <= _FEASIBLE * limits.tolerance
            worse = s.best.cost < end.cost - _CHEAPER * limits.optimality * jnp.abs(end.cost)
            back = jnp.isfinite(s.best.cost) & (worse | ~feasible) & jnp.any(s.best.z != s.z)
            short = (s.result.code == augmented.CONVERGED) & ~feasible & ~back
            result = s.result._replace(code=jnp.where(short, augmented.STALLED, s.result.code))
            z = jnp.where(back, s.best.z, s.z)
            return s._replace(result=recorded(result, False), z=z, done=~back)

        return lax.cond(running | restores, onward, finish)

    start = _QuasiNewtonState(
        result=blank._replace(iterations=zero - 1, subproblems=zero, code=zero + augmented.RUNNING),
        z=z,
        y=y,
        jacobian=jnp.zeros((len(values), len(z)), z.dtype),
        curvature=jnp.eye(len(z), dtype=z.dtype),
        sizes=values,
        outer=augmented.first_outer(y, _FIRST_INVERSE_PENALTY, _FIRST_ACCURACY),
        earlier=values[0] * jnp.inf,
        age=zero,
        best=blank.end._replace(cost=values[0] * jnp.inf),
        evaluations=zero,
        restorations=zero,
        done=jnp.array(False),
    )
    end = lax.while_loop(lambda s: ~s.done, iterate, start)
    return end.result._replace(y=end.y * end.sizes[0] / end.sizes[1:])


def _sizes(problem: BoxProblem, values: Values, jacobian: Array) -> Values:
    sizes = jnp.maximum(jnp.abs(values), jnp.linalg.norm(jacobian, axis=1))
    return usable_sizes(sizes, problem.cost_size)


def _bfgs_update(curvature: Array, step: Vector, gradient_change: Vector) -> Float[Array, "n n"]:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    image = curvature @ step
    expected, found = step @ image, step @ gradient_change
    share = jnp.where(found < _POWELL * expected, (1 - _POWELL) * expected / (expected - found), 1)
    gradient_change = share * gradient_change + (1 - share) * image
    change = (
        jnp.outer(gradient_change, gradient_change) / (step @ gradient_change)
        - jnp.outer(image, image) / expected
    )
    return jnp.where((expected > 0) & jnp.all(jnp.isfinite(change)), curvature + change, curvature)


def _errors(local: QuadraticModel, y: Rows) -> augmented.KKTErrors:
    force = jnp.append(1, -y) @ local.jacobian
    blocked = jnp.where(force > 0, local.z <= local.lower, local.z >= local.upper)
    norms = jnp.linalg.norm(jnp.where(blocked, 0, force)), jnp.linalg.norm(local.jacobian[0])
    return augmented.errors_of(local.values[1:], local.one_sided, y, *norms)


def _with_termination_test(
    s: _QuasiNewtonState, local: QuadraticModel, limits: StoppingRule, stuck: Array
) -> _QuasiNewtonState:
    """The search with its termination code, step on to the next subproblem if it is time."""
    errors, accuracy = _errors(local, s.y), s.outer.accuracy
    due = (s.age > 0) & (s.age % _WINDOW == 0)
    gain = (s.earlier - local.merit(local.values)) / (jnp.abs(local.values[0]) + _SMALL_COST)
    idle = stuck | (due & (gain <= accuracy))
    miss = augmented.multipliers(s.outer, local.values[1:], local.one_sided) - s.y
    level = jnp.max(jnp.abs(miss), initial=0) * s.outer.inverse_penalty <= errors.violation / 10
    # Sliding along kinks gains a little for very long, and must leave time to become feasible.
    slow = s.age >= jnp.maximum(limits.max_iterations // _SHARES, _WINDOW)
    solved = (s.age > 0) & (idle | slow | (level & (errors.stationarity <= accuracy)))

    following = augmented.next_outer(s.outer, s.y, errors.violation, limits.tolerance)
    following = following._replace(
        inverse_penalty=jnp.maximum(following.inverse_penalty, _LEAST_INVERSE_PENALTY),
        accuracy=jnp.maximum(accuracy / augmented.ACCURACY_GAIN, limits.optimality),
    )
    outer = select(solved, following, s.outer)
    merit = local._replace(outer=outer).merit(local.values)
    result = recorded(s.result._replace(stationarity=errors.stationarity), solved)
    code = augmented.termination(outer, errors, limits.tolerance, limits.optimality)
    nearly = errors.violation <= _NEARLY
    for ends, ending in (
        (idle & nearly & (accuracy <= limits.optimality), augmented.CONVERGED),
        (result.iterations >= limits.max_iterations, augmented.MAX_ITERATIONS),
        (result.subproblems >= MOST_SUBPROBLEMS, augmented.STALLED),
    ):
        code = jnp.where((code == augmented.RUNNING) & ends, ending, code)
    return s._replace(
        result=result._replace(code=jnp.where(jnp.isfinite(merit), code, augmented.NON_FINITE)),
        curvature=jnp.where(stuck, jnp.eye(len(s.z)), s.curvature),
        outer=outer,
        earlier=jnp.where(solved | due | (s.age == 0), merit, s.earlier),
        age=jnp.where(solved, 1, s.age + 1),
    )


def _restoring(local: QuadraticModel) -> QuadraticModel:
    """The problem of the least change that makes a point feasible: Gauss and Newton's."""
    rows = jnp.arange(len(local.values)) > 0
    return local._replace(
        values=jnp.where(rows, local.values, 0),
        jacobian=jnp.where(rows[:, None], local.jacobian, 0),
        curvature=jnp.eye(len(local.z)),
        outer=augmented.first_outer(
            jnp.zeros_like(local.outer.estimate), _LEAST_INVERSE_PENALTY, 0
        ),
    )
