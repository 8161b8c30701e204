"""Solves one variational step, and differentiates it by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, PyTree

from ..mechanics._dynamics import constrained_solve, mass_matrix, momentum, normals, rate
from ..mechanics._state import Point
from ..mechanics._surfaces import ActiveSet, velocity_scale
from ..numerics._linear import diagonal, pivots, solve
from ..numerics._newton import Update, newton
from ._equations import Equations, Unknowns, end_conditions
from ._variational import Stages

_KEEPS_JACOBIAN = 0.01
"""The most that a correction may be of the one before, for the Jacobian to be kept."""


class Step(NamedTuple):
    """A solved step.

    Attributes:
        x: Its end.
        p: The momentum there.
        unknowns: The solution of its equations.
        impulse: The last impulse.
        pace: The magnitudes behind the velocities at the end.
        converged: Whether Newton's method reached the root that belongs to the motion.
        strain: How far forces move the step's Jacobian from the inertia. Above one, the step is
            too long to follow the motion: h ω exceeds 1.4 for the midpoint rule, or 2.4 at order 4.
        regular: Whether the mass matrix at the end is positive definite.
    """

    x: Point
    p: Float[Array, " n"]
    unknowns: Unknowns
    impulse: Float[Array, " k"]
    pace: Float[Array, " n"]
    converged: Bool[Array, ""]
    strain: Float[Array, ""]
    regular: Bool[Array, ""]


class _Slope(NamedTuple):
    """What Newton's method takes from the Jacobian.

    Attributes:
        jacobian: That of the residual, or for a large model its LU factors.
        p_by_z: That of the end's momentum.
        forces: Each stage's F.
        inertia: The diagonal of each stage's ∂P/∂V.
        strain: As in `Step`.
    """

    jacobian: Any
    p_by_z: Float[Array, "n unknowns"]
    forces: Stages
    inertia: Stages
    strain: Float[Array, ""]


class _Iterate(NamedTuple):
    """`slope` is kept only for a large model, and `reuses` says whether it is still good."""

    z: Unknowns
    p: Float[Array, " n"]
    strain: Float[Array, ""]
    slope: _Slope | None
    reuses: Bool[Array, ""]
    size: Float[Array, ""]


def _linearise(equations: Equations, z: Unknowns) -> tuple[tuple[Array, Array], _Slope]:
    values, (jacobian, p_by_z), (forces, inertia) = equations.linearised(z)
    departure = jnp.abs(z.like(diagonal(jacobian)).velocities * (1 / inertia) - 1)
    strain = jnp.max(departure) * (2 if len(inertia) == 1 else 4)
    jacobian = jacobian if equations.held.model.is_small else lu_factor(jacobian)
    return values, _Slope(jacobian, p_by_z, forces, inertia, strain)


def _improve(equations: Equations, old: _Iterate) -> Update:
    """One of Newton's steps. A large model keeps its Jacobian while that gains digits quickly."""
    x, h, z, eps = equations.x, equations.h, old.z, float(jnp.finfo(equations.h.dtype).eps)
    tolerance = max(equations.method.tolerance or 0, eps)
    if old.slope is None:
        (residual, p), slope = _linearise(equations, z)
        correction = solve(slope.jacobian, residual)
    else:
        residual, p = equations.discrete_euler_lagrange(z)
        slope = lax.cond(old.reuses, lambda: old.slope, lambda: _linearise(equations, z)[1])
        correction = lu_solve(slope.jacobian, residual)
    z, change = z.like(z.ravel() - correction), z.like(correction).velocities

    def squared(velocities: Array) -> Array:
        return jnp.sum(jnp.abs(slope.inertia) * velocities**2)

    # Convergence is quadratic, so the error after a correction is about its square.
    scale = jnp.max(jnp.abs(z.velocities) + jnp.abs(h * slope.forces * (1 / slope.inertia)), axis=0)
    small = jnp.all(jnp.abs(change) <= tolerance**0.5 * scale)
    size, whole = squared(change), squared(scale)
    in_rounding = h * h * size <= (4 * eps) ** 2 * (h * h * whole + squared(x.q))
    new = old._replace(
        z=z,
        p=p - slope.p_by_z @ correction,
        strain=jnp.maximum(old.strain, slope.strain),
    )
    if old.slope is not None:
        # With an old Jacobian it is only linear.
        small &= ~old.reuses | (size / old.size * size <= tolerance**2 * whole)
        quick = size <= _KEEPS_JACOBIAN**2 * jnp.where(old.reuses, old.size, whole)
        new = new._replace(slope=slope, reuses=quick, size=size)
    return Update(new, size, small | in_rounding, size <= eps * whole)


def solve_step(equations: Equations, guess: Unknowns) -> Step:
    """Solve a step's equations by Newton's method."""
    slope, zero = None, jnp.zeros_like(equations.h)
    if not equations.held.model.is_small:
        slope = jax.tree.map(jnp.zeros_like, jax.eval_shape(_linearise, equations, guess)[1])
    start = _Iterate(guess, equations.p, zero, slope, jnp.array(False), zero)
    update = functools.partial(_improve, equations)
    (z, p, strain, *_), converged = newton(update, start, zero.dtype)
    end = equations.arrival(z.velocities)._replace(v=z.velocities[-1])
    (v, impulse, mass), inverted = _velocity_of(equations.held, end, p)
    return Step(
        x=end._replace(v=v),
        p=p + impulse @ normals(equations.held, end),
        unknowns=z,
        impulse=impulse,
        pace=velocity_scale(mass, v),
        converged=converged & inverted,
        strain=strain,
        regular=is_regular(mass),
    )


def is_regular(mass: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a mass matrix is positive definite by more than its rounding."""
    return jnp.all(pivots(mass) > 8 * jnp.finfo(mass.dtype).eps * jnp.abs(diagonal(mass)))


def _velocity_of(held: ActiveSet, x: Point, p: Float[Array, " n"]) -> tuple[Any, Bool[Array, ""]]:
    """The inverse Legendre transform onto the surfaces: velocity, last impulse and mass matrix."""
    model, rows, eps = held.model, normals(held, x), float(jnp.finfo(p.dtype).eps)

    def update(iterate: tuple[Array, Array, Array]) -> Update:
        y = x._replace(v=iterate[0])
        mass = mass_matrix(model, y)
        change, impulse = constrained_solve(mass, rows, p - momentum(model, y), -rate(held, y))
        v = y.v + change
        miss = momentum(model, y._replace(v=v)) - p - impulse @ rows
        terms = jnp.abs(mass) @ (jnp.abs(v) + jnp.abs(y.v)) + jnp.abs(p)
        converged = jnp.all(jnp.abs(miss) <= 32 * eps * (terms + jnp.abs(impulse) @ jnp.abs(rows)))
        size, whole = (diagonal(mass) @ velocity**2 for velocity in (change, v))
        return Update((v, impulse, mass), size, converged, size <= eps * whole)

    start = (x.v, jnp.zeros(len(rows), p.dtype), jnp.zeros((p.size, p.size), p.dtype))
    if model.is_quadratic:
        return update(start).iterate, jnp.array(True)
    return newton(update, start, p.dtype)


def step_derivative(
    equations_of: Callable[[PyTree], Equations],
    inputs: PyTree,
    z: Unknowns,
    impulse: Float[Array, " k"],
    v: Float[Array, " n"],
) -> Callable[[PyTree], tuple[Array, Array, Unknowns, Array]]:
    """The derivative of the step `equations_of(inputs)`, whose solution is known.

    It maps a change of `inputs` to those of the end's q and v, the unknowns and the last impulse.
    """
    equations = equations_of(inputs)
    (_, p), (jacobian, p_by_z), _ = equations.linearised(z)
    end = equations.arrival(z.velocities)._replace(v=v)
    mass, rows = mass_matrix(equations.held.model, end), normals(equations.held, end)

    def at_end(inputs: PyTree, velocities: Stages, p: Array) -> tuple[Array, tuple[Array, Array]]:
        varied = equations_of(inputs)
        x = varied.arrival(velocities)._replace(v=v)
        return x.q, end_conditions(varied.held, x, p, impulse)

    _, stages = jax.linearize(lambda y: equations_of(y).discrete_euler_lagrange(z), inputs)
    _, ending = jax.linearize(at_end, inputs, z.velocities, p)

    @eqx.filter_jit
    def derivative(change: PyTree) -> tuple[Array, Array, Unknowns, Array]:
        d_residual, dp = stages(change)
        dz = -solve(jacobian, d_residual)
        dq, (d_momentum, d_speed) = ending(change, z.like(dz).velocities, dp + p_by_z @ dz)
        dv, d_impulse = constrained_solve(mass, rows, -d_momentum, -d_speed)
        return dq, dv, z.like(dz), d_impulse

    return derivative
