"""Solves one variational step, and differentiates it by the implicit function theorem."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import (
    constrained_solve,
    is_regular,
    mass_matrix,
    momentum,
)
from ...mechanics._model import reads
from ...mechanics._space import displacement_sizes, on_rotations
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, velocity_scale
from ...numerics._implicit import implicit
from ...numerics._linear import diagonal, solve
from ...numerics._newton import Update, newton
from ...numerics._rounding import magnitude
from ._auxiliary import aux_slopes, unresolved
from ._equations import Equations, Unknowns, end_conditions
from ._heading import starts_from_zero
from ._legendre import Stages, tableau_of

_LONGEST_TURN = 2.0
"""A step may turn a body by so many radians, or its auxiliary states by that phase. The chart is
singular at 2π."""
_BLURRED_TURN = 0.1
"""Rounding blurs the direction of a slip that is nearly zero by up to this angle."""
_SURFACE_ROUNDINGS = 16
"""Solving for the impulses may amplify the rounding of the surfaces' values so many times."""
_KEEPS_JACOBIAN = 0.01
"""The most that a correction may be of the one before, for the Jacobian to be kept."""


class StepSolution(NamedTuple):
    """All that a step solves for: its unknowns, then the last impulse and the end's velocity."""

    unknowns: Unknowns
    impulse: Float[Array, " k"]
    v: Float[Array, " n"]


class SolvedStep(NamedTuple):
    """A step's solution, and what the solve has shown.

    Attributes:
        x: Its end.
        p: The momentum there.
        solution: The solution of its equations.
        kinetic: The kinetic energy at the end.
        held_back: About the kinetic energy that the surfaces' last impulse has prevented.
        held_span: The sizes of that impulse times those of the coordinates that it acts on.
        v_scale: The scales of the rounding errors in the end's velocities.
        converged: Whether Newton's method reached the root that belongs to the motion.
        stiffness: How far forces move the step's Jacobian from the inertia. Above one, the step is
            too long to follow the motion: h ω exceeds 1.4 for the midpoint rule, or 2.4 at order 4.
        regular: Whether the mass matrix at the end is positive definite.
    """

    x: Point
    p: Float[Array, " n"]
    solution: StepSolution
    kinetic: Float[Array, ""]
    held_back: Float[Array, ""]
    held_span: Float[Array, ""]
    v_scale: Float[Array, " n"]
    converged: Bool[Array, ""]
    stiffness: Float[Array, ""]
    regular: Bool[Array, ""]


class _Linearisation(NamedTuple):
    """What Newton's method takes from the Jacobian.

    Attributes:
        jacobian: That of the residual, or for a large model its inverse.
        p_by_z: That of the end's momentum.
        forces: Each stage's F.
        inertia: The diagonal of each stage's ∂P/∂V.
        stiffness: As in `SolvedStep`.
        aux_scale: What the rounding of their rates leaves of the auxiliary states, over eps.
    """

    jacobian: Any
    p_by_z: Float[Array, "n unknowns"]
    forces: Stages
    inertia: Stages
    stiffness: Float[Array, ""]
    aux_scale: Any


class _Iterate(NamedTuple):
    """`linear` is kept only for a large model, and `reuses` says whether it is still good.

    A slip in space that starts from zero `waits`: the first iteration does not turn it.
    """

    z: Unknowns
    p: Float[Array, " n"]
    stiffness: Float[Array, ""]
    linear: _Linearisation | None
    reuses: Bool[Array, ""]
    size: Float[Array, ""]
    waits: Any = None


def _keeps_jacobian(z: Unknowns) -> bool:
    """Beyond 16 coordinates, a Jacobian costs more than the iterations that it saves."""
    return z.velocities.shape[1] > 16 and z.aux is None and z.turns is None


def _linearise(
    equations: Equations, z: Unknowns, damping: Any
) -> tuple[tuple[Array, Array], _Linearisation]:
    values, (jacobian, p_by_z), (forces, inertia) = equations.linearised(z)
    own = z.like(diagonal(jacobian)).velocities
    if damping is not None:
        shares = tableau_of(equations.scheme, equations.x).integrals.diagonal()
        own -= equations.h * shares[:, None] * damping
    departure = jnp.abs(own * (1 / inertia) - 1)
    # For a spring the departure is (hω)² / 4 with one stage, and (hω)² / 24 with two.
    stiffness = jnp.max(departure) * (2 if len(inertia) == 1 else 4)
    x, h, aux_scale = equations.x, equations.h, None
    if x.space.quaternions:
        turn = on_rotations(x, h * z.velocities[0], jnp.zeros_like(x.v))
        stiffness = jnp.maximum(stiffness, turn @ turn / _LONGEST_TURN**2)
    if z.aux is not None:
        slopes = aux_slopes(equations.scheme, x, jacobian, z.velocities.size)
        stiffness = jnp.maximum(stiffness, unresolved(slopes) / _LONGEST_TURN**2)
        terms = magnitude(equations.active.model.aux_rates, equations.arrival(z))
        aux_scale = h * terms / (1 + jnp.abs(diagonal(slopes)))
    if _keeps_jacobian(z):
        jacobian = solve(jacobian, jnp.eye(len(jacobian), dtype=jacobian.dtype))
    return values, _Linearisation(jacobian, p_by_z, forces, inertia, stiffness, aux_scale)


def _improve(equations: Equations, q_scale: Any, damping: Any, old: _Iterate) -> Update:
    """One of Newton's steps. A large model keeps its Jacobian while that gains digits quickly."""
    x, h, z, eps = equations.x, equations.h, old.z, float(jnp.finfo(equations.h.dtype).eps)
    tolerance = max(equations.scheme.tolerance or 0, eps)
    if old.linear is None:
        (residual, p), linear = _linearise(equations, z, damping)
        correction = solve(_steadied(equations, old, linear.jacobian), residual)
    else:
        residual, p = equations.discrete_euler_lagrange(z)
        linear = lax.cond(
            old.reuses, lambda: old.linear, lambda: _linearise(equations, z, damping)[1]
        )
        correction = linear.jacobian @ residual
    z, change = z.like(z.ravel() - correction), z.like(correction).velocities

    def squared(velocities: Array) -> Array:
        return jnp.sum(jnp.abs(linear.inertia) * velocities**2)

    # Convergence is quadratic, so the error after a correction is about its square.
    scale = jnp.max(
        jnp.abs(z.velocities) + jnp.abs(h * linear.forces * (1 / linear.inertia)), axis=0
    )
    small = jnp.all(jnp.abs(change) <= tolerance**0.5 * scale)
    size, whole = squared(change), squared(scale)
    rounding = (4 * eps) ** 2 * (h * h * whole + squared(displacement_sizes(x)))
    passable = size <= eps * whole
    if z.impulses.size:
        blur = rounding + (4 * eps) ** 2 * squared(q_scale)
        passable |= h * h * size <= _SURFACE_ROUNDINGS**2 * blur
    new = old._replace(
        z=z,
        p=p - linear.p_by_z @ correction,
        stiffness=jnp.maximum(old.stiffness, linear.stiffness),
    )
    if old.linear is not None:
        # With an old Jacobian it is only linear.
        small &= ~old.reuses | (size / old.size * size <= tolerance**2 * whole)
        quick = size <= _KEEPS_JACOBIAN**2 * jnp.where(old.reuses, old.size, whole)
        new = new._replace(linear=linear, reuses=quick, size=size)
    update = Update(new, size, small | (h * h * size <= rounding), passable)
    if z.aux is not None:
        moved = jnp.max(jnp.abs(z.like(correction).aux), axis=0)
        scale = jnp.abs(x.aux) + jnp.max(jnp.abs(z.aux), axis=0) + linear.aux_scale
        settled = jnp.all(moved <= tolerance**0.5 * scale)
        sizes = jnp.append(moved**2, size)
        update = Update(new, sizes, update.converged & settled, update.passable & settled)
    if z.turns is not None:
        turned = jnp.where(old.waits, 1, jnp.max(z.like(correction).turns ** 2))
        update = Update(
            new._replace(waits=jnp.array(False)),
            jnp.append(turned, update.size),
            update.converged & (turned <= tolerance),
            update.passable & (turned <= _BLURRED_TURN**2),
        )
    return update


def _steadied(equations: Equations, old: _Iterate, jacobian: Array) -> Array:
    """The Jacobian, with the turns held while the iterate `waits` for slips to steer them by."""
    if old.z.turns is None:
        return jacobian
    turns = jax.tree.map(jnp.zeros_like, old.z)._replace(turns=jnp.ones_like(old.z.turns)).ravel()
    weight = jnp.where(old.waits, float(jnp.finfo(equations.h.dtype).max) ** 0.25, 0)
    return jacobian + jnp.diag(weight * turns)


def solve_step(
    equations: Equations,
    guess: Unknowns,
    once: bool = False,
    q_scale: Any = 0.0,
    damping: Any = None,
) -> SolvedStep:
    """Solve a step's equations by Newton's method, or iterate only `once`.

    `q_scale` is the rounding that the constraints leave in the coordinates, over eps. Dampers with
    the coefficients `damping` are left out of the `stiffness`.
    """
    linear, zero = None, jnp.zeros_like(equations.h)
    if _keeps_jacobian(guess):
        _, shapes = jax.eval_shape(_linearise, equations, guess, damping)
        linear = jax.tree.map(jnp.zeros_like, shapes)
    start = _Iterate(guess, equations.p, zero, linear, jnp.array(False), zero)
    update = functools.partial(_improve, equations, q_scale, damping)
    parts = () if guess.aux is None else (guess.aux.shape[1] + 1,)
    if guess.turns is not None:
        start = start._replace(waits=starts_from_zero(equations.active, equations.x))
        parts = (math.prod(parts) + 1,)
    last, converged = update(start)[::2] if once else newton(update, start, zero.dtype, parts)
    z, p, stiffness = last[:3]
    if any(
        reads(f, "t") for f in (equations.active.model.lagrangian, equations.active.model.force)
    ):
        # While a forcing rounds to zero, the root is rest, which no iterate is relatively close to.
        lost = jnp.finfo(zero.dtype).eps * jnp.max(jnp.abs(guess.velocities))
        converged |= jnp.all(jnp.abs(z.velocities) < lost) & (z.aux is None)
    if z.turns is not None:
        stiffness = jnp.maximum(stiffness, jnp.max(z.turns**2) / _LONGEST_TURN**2)
    end = equations.arrival(z)._replace(v=z.velocities[-1])
    (v, impulse, mass), inverted = _velocity_of(equations.active, end, p)
    rows = equations.active.rows(end)
    reaction = impulse @ rows
    return SolvedStep(
        x=end._replace(v=v),
        p=p + reaction,
        solution=StepSolution(z, impulse, v),
        kinetic=v @ mass @ v / 2,
        held_back=jnp.sum(reaction**2 * (1 / diagonal(mass))),
        held_span=jnp.abs(impulse) @ jnp.abs(rows) @ (displacement_sizes(end) + q_scale),
        v_scale=velocity_scale(mass, v),
        converged=converged & inverted,
        stiffness=stiffness,
        regular=is_regular(mass),
    )


def _velocity_of(active: ActiveSet, x: Point, p: Float[Array, " n"]) -> tuple[Any, Bool[Array, ""]]:
    """The inverse Legendre transform onto the surfaces: velocity, last impulse and mass matrix."""
    model, rows, eps = active.model, active.rows(x), float(jnp.finfo(p.dtype).eps)

    def update(iterate: tuple[Array, Array, Array]) -> Update:
        y = x._replace(v=iterate[0])
        mass = mass_matrix(model, y)
        change, impulse = constrained_solve(mass, rows, p - momentum(model, y), -active.speeds(y))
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


def with_derivative(equations: Equations, known: StepSolution) -> tuple[Point, StepSolution]:
    """The end of a step whose solution is known, and that solution, made differentiable.

    `implicit` returns zeros, whose tangents are those of the implicit function theorem. So the
    values stay the known ones, and Newton's iterations are neither repeated nor differentiated.
    """
    z, impulse, v = known
    residual, p = equations.discrete_euler_lagrange(z)
    dz, dp = implicit(_stage_response, (equations, z), residual, (residual, p))
    z = z.like(z.ravel() + dz)
    end = equations.arrival(z)._replace(v=v)
    conditions = end_conditions(equations.active, end, p + dp, impulse)
    dv, d_impulse = implicit(_end_response, (equations.active, end), conditions, (v, impulse))
    return end._replace(v=v + dv), StepSolution(z, impulse + d_impulse, v + dv)


def _stage_response(at: tuple[Equations, Unknowns], d_residual: Array) -> tuple[Array, Array]:
    """The change of the unknowns that cancels one of the residual, and its effect on p₁."""
    _, (jacobian, p_by_z), _ = at[0].linearised(at[1])
    dz = -solve(jacobian, d_residual)
    return dz, p_by_z @ dz


def _end_response(at: tuple[ActiveSet, Point], change: tuple[Array, Array]) -> tuple[Array, Array]:
    """The changes of the velocity and the last impulse that cancel one of `end_conditions`."""
    (active, end), (d_momentum, d_speed) = at, change
    mass, rows = mass_matrix(active.model, end), active.rows(end)
    return constrained_solve(mass, rows, -d_momentum, -d_speed)
