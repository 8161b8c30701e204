"""How the solution of a banded program and its cost move with the program's data.

No derivative passes through the iterations. The cost follows the envelope theorem, and the
variables follow the implicit function theorem, applied to the first-order conditions.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...compiler._insulation import standard_promotion
from .._custom_jvp import lasting_jvp
from ._augmented_lagrangian import Rows, Scalar
from ._banded_program import BandedProgram
from ._interior_point import BandedSolution
from ._scaling import Nodes, scaled

_INVERSE_PENALTY = 1e-8
"""About √eps: the penalty's error and the rounding that it causes are then alike."""
_REFINEMENTS = 6
"""Each gains several digits, so these reach rounding."""


def differentiable(
    program: BandedProgram, given: Nodes, solution: BandedSolution
) -> tuple[Nodes, Scalar]:
    """The solution's variables and cost, with their derivatives to any order.

    They are differentiable in `program.shared`, and in the values `given` to the fixed variables.
    The solution itself must have been found without derivatives.
    """
    z, y = _optimum((program, given), solution)
    return z, _optimal_cost((program, given), z, y, solution.cost)


def _lagrangian(data: tuple[BandedProgram, Nodes], z: Nodes, y: Rows) -> Scalar:
    program, given = data
    costs, rows = program.evaluate(jnp.where(program.free, z, given))
    return jnp.sum(costs) - y @ rows


def _change(function: Any, data: Any, tangent: Any) -> Any:
    """The derivative of `function(data)` along a tangent whose zeros are `None`."""
    moving = jax.tree.map(lambda t: t is not None, tangent, is_leaf=lambda t: t is None)
    varied, fixed = eqx.partition(data, moving)
    return jax.jvp(lambda v: function(eqx.combine(v, fixed)), (varied,), (tangent,))[1]


@lasting_jvp
def _optimal_cost(data: tuple[BandedProgram, Nodes], z: Nodes, y: Rows, cost: Scalar) -> Scalar:
    return cost


@_optimal_cost.def_jvp
@standard_promotion()
def _envelope(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    data, z, y, _ = primals
    return _optimal_cost(*primals), _change(lambda d: _lagrangian(d, z, y), data, tangents[0])


@lasting_jvp
def _optimum(data: tuple[BandedProgram, Nodes], solution: BandedSolution) -> tuple[Nodes, Rows]:
    return solution.z, solution.y


@_optimum.def_jvp
@standard_promotion()
def _implicit(primals: Any, tangents: Any) -> tuple[Any, Any]:
    data, solution = primals
    program = lax.stop_gradient(data[0])
    one_sided, _, share = program.rows()
    point = _optimum(data, solution)

    def conditions(data: tuple[BandedProgram, Nodes], z: Nodes, y: Rows) -> tuple[Nodes, Rows]:
        dz, dy = jax.grad(_lagrangian, (1, 2))(data, z, y)
        # Each slack keeps its product with its multiplier, so active rows stay active.
        slack = solution.slack * solution.y / jnp.where(one_sided, y, 1)
        return jnp.where(program.free, dz, z - data[1]), dy + slack

    def matrix(change: tuple[Nodes, Rows]) -> tuple[Nodes, Rows]:
        return jax.jvp(lambda z, y: conditions(data, z, y), point, change)[1]

    def solve(matrix: Any, rhs: tuple[Nodes, Rows]) -> tuple[Nodes, Rows]:
        """Iterative refinement, which removes the penalty that makes the matrix banded."""
        problem = scaled(program, solution.z)[0]
        unit = problem.raw(jnp.ones_like(solution.y))
        y, slack = solution.y / unit, solution.slack / problem.row_size
        derivatives = problem.linearise(solution.z, y)
        inverse_penalty = _INVERSE_PENALTY * share / jnp.max(jnp.abs(y), initial=1) ** 0.5
        stiffness = 1 / (inverse_penalty + slack / jnp.where(one_sided, y, 1))
        fronts, zero = problem.fronts(derivatives, stiffness), jnp.zeros_like(y)

        def refine(_: Any, x: tuple[Nodes, Rows]) -> tuple[Nodes, Rows]:
            by_z, by_y = jax.tree.map(jnp.subtract, rhs, matrix(x))
            pushed = stiffness * by_y / problem.row_size
            homogeneous = [d._replace(gradient=0 * d.gradient) for d in derivatives]
            b = by_z * program.unit / problem.cost_size + problem.gradient(homogeneous, pushed)
            step, definite = problem.solve(fronts, zero[0], b)
            step = jnp.where(definite, step, jnp.nan)
            dy = -pushed - stiffness * problem.times(derivatives, step)
            return x[0] + jnp.where(program.free, step * program.unit, by_z), x[1] + dy * unit

        return lax.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, rhs))

    moved = _change(lambda d: conditions(d, *point), data, tangents[0])
    rhs = jax.tree.map(jnp.negative, moved)
    return point, lax.custom_linear_solve(matrix, rhs, solve, symmetric=True)
