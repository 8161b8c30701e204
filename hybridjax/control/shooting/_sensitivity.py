"""How the optimum of shooting moves with the problem, from its first-order conditions."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...compiler._insulation import standard_promotion
from ...numerics._custom_jvp import lasting_jvp
from ...numerics.optimisers._augmented_lagrangian import Rows, Scalar
from ...numerics.optimisers._box_step import Vector
from ...simulation._trajectory import Trajectory
from ._program import ShootingProgram

_RANK = 1e-11
"""Singular values below this share are rounding: redundant rows, or knots without effect."""


class ShootingOptimum(NamedTuple):
    """The unknowns, the rows' multipliers, the cost and the motion."""

    z: Vector
    y: Rows
    cost: Scalar
    trajectory: Trajectory


@lasting_jvp
def differentiable(program: ShootingProgram, optimum: ShootingOptimum) -> ShootingOptimum:
    """`optimum`, with the derivative that keeps it optimal for `program`."""
    return optimum


@differentiable.def_jvp
@standard_promotion()
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[ShootingOptimum, ShootingOptimum]:
    program, d_program = primals[0], tangents[0]
    optimum = differentiable(*primals)
    z, y = optimum.z, optimum.y

    def lagrangian(z: Vector, program: ShootingProgram) -> Scalar:
        return program.run(z)[0] @ jnp.append(1, -y)

    def along(function: Any) -> Any:
        return eqx.filter_jvp(function, (program,), (d_program,))

    def real(change: Any, like: Array) -> Array:
        return jnp.zeros_like(like) if change is None else change

    (lower, upper), changes = along(ShootingProgram.bounds)
    d_lower, d_upper = (real(change, z) for change in changes)
    force, d_force = along(lambda program: jax.grad(lagrangian)(z, program))
    values, d_values = along(lambda program: program.run(z)[0])
    d_force, d_values = real(d_force, force), real(d_values, values)
    free, active = (z > lower) & (z < upper), ~program.one_sided | (y > 0)
    pinned = jnp.where(free, 0, jnp.where(force > 0, d_lower, d_upper))

    # Redundant rows and idle knots make the conditions singular, but not contradictory.
    rows = jnp.where(active[:, None], jax.jacfwd(lambda z: program.run(z)[0][1:])(z), 0)
    hessian = jax.hessian(lagrangian)(z, program)
    matrix = jnp.block([[hessian, rows.T], [rows, jnp.zeros((len(y), len(y)))]])
    used = jnp.append(free, active)
    miss = jnp.append(d_force, d_values[1:]) + matrix[:, : len(z)] @ pinned
    inverse = jnp.linalg.pinv(jnp.where(used & used[:, None], matrix, 0), _RANK, hermitian=True)
    change = -inverse @ jnp.where(used, miss, 0)
    dz, dy = pinned + change[: len(z)], -change[len(z) :]

    d_motion = eqx.filter_jvp(lambda program, z: program.run(z)[1], (program, z), (d_program, dz))[
        1
    ]
    # By the envelope theorem the cost needs none of the second derivatives.
    d_cost = d_values @ jnp.append(1, -y) + force @ pinned
    return optimum, ShootingOptimum(dz, dy, d_cost, d_motion)
