"""The two contact problems of nonsmooth RATTLE (Breuling, Capobianco, Eugster and Leine 2024).

With the velocity u of the step, q⁺ = q + h u, the mean p̄ of ∂L/∂v at (q, u) and (q⁺, u), and the
force F = ∂L/∂q + f, they are

    p̄ = p + h/2 F(q, u) + W(q)ᵀ P₁       with the gaps at q⁺ and the mean slip,
    p⁺ = p̄ + h/2 F(q⁺, u) + W(q⁺)ᵀ P₂    with the speeds at (q⁺, v⁺),

for impulses P₁ and P₂ that each obey Signorini's and Coulomb's laws.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import lagrangian_gradients, mass_matrix, momentum
from ...mechanics._model import Model, reads
from ...mechanics._sites import (
    Scalar,
    contact_problem,
    site_rows,
    site_slips,
    site_speeds,
    with_friction,
)
from ...mechanics._space import displacement_sizes, moved, rate_in_chart
from ...mechanics._state import Point
from ...mechanics._surfaces import surface_speeds, surfaces
from ...numerics._cones import Cones, Sites, Terms
from ...numerics._linear import diagonal
from ...numerics._rounding import magnitude
from ...numerics._traced import Traced
from .._balance import surfaces_move
from ._state import RattleState

Vector = Float[Array, " n"]

_SHORTEST_SECANT = 2.0**-10
"""Over less of a whole step, a gap's difference has more rounding than its mean rate has error."""
_LOCATED = 8
"""A slow impact is located only to so many roundings of its gap."""


def drifted(x: Point, h: Scalar) -> Point:
    """`x` after the time `h` at its velocity."""
    return moved(x, h * x.v)._replace(t=x.t + h)


class Start(NamedTuple):
    """The start of a step, with all that the step uses there more than once."""

    x: Point
    mass: Float[Array, "n n"]
    momentum: Vector
    gaps: Float[Array, " surfaces"]
    speeds: Sites
    rows: Float[Array, "sites width n"]

    @classmethod
    def at(cls, model: Model, x: Point) -> "Start":
        functions = mass_matrix, momentum, surfaces, site_speeds, site_rows
        return cls(x, *(function(model, x) for function in functions))

    def gap_scale(self, model: Model, dt: Scalar) -> Float[Array, " surfaces"]:
        """The rounding that `q` and `t` pass on to the surfaces, which leaves out constants."""
        x, count = self.x, len(self.gaps)
        rows, speeds = self.rows[:count, 0], self.speeds[:count, 0]
        scale = jnp.abs(rows) @ displacement_sizes(x) + dt * jnp.abs(speeds)
        return scale + jnp.abs(x.t * (speeds - rows @ x.v)) if surfaces_move(model) else scale


def first_stage(
    model: Model,
    start: Start,
    state: RattleState,
    h: Scalar,
    dt: Scalar,
    gap_scale: Float[Array, " surfaces"],
    v_scale: Vector,
) -> Cones:
    """The problem for u - v. Its normal speeds are the gaps at q⁺, over `h`."""
    # What rounding has left of a gap that should be zero is removed over a whole step.
    is_free = jnp.pad(~state.resting, (model.layout.constraints, 0))
    gaps = start.gaps + _forgiven(model, start, is_free, gap_scale, dt * v_scale)
    offset = gaps * jnp.where(is_free & (start.gaps > 0), 1 / h, 1 / dt)
    is_long = h >= _SHORTEST_SECANT * dt
    terms = eqx.Partial(_first_terms, model, start, h, state.held, offset, is_long)

    noise = lax.stop_gradient(jnp.abs(offset) + gap_scale * jnp.where(is_long, 1 / h, 1 / dt))
    cones = contact_problem(model, start.mass, start.rows, terms, v_scale, state.near)
    noise = jnp.pad(noise, (0, len(cones.noise) - len(noise)))
    energy = jnp.where(cones.active, cones.inertia[:, 0], 0) @ noise**2
    if reads(model.force, "v"):
        # The force of a servo at rest is a small difference of large terms.
        energy += (h * magnitude(model.force, start.x)) ** 2 @ (1 / diagonal(start.mass))
    return dataclasses.replace(cones, noise=noise, noise_energy=lax.stop_gradient(energy))


def _forgiven(model: Model, start: Start, is_free: Array, scale: Array, travel: Vector) -> Array:
    """What stays of the depth that locating an impact leaves, as lifting it would add a speed.

    A rebound keeps it all. Other gaps are lifted by what the coordinates `travel` in a step, since
    redundant ones that sank would share their load at random.
    """
    count = len(scale)
    rebounds = is_free & (start.speeds[:count, 0] > 0)
    lifted = jnp.where(rebounds, 0, jnp.abs(start.rows[:count, 0]) @ travel)
    is_gap = np.arange(count) >= model.layout.constraints
    most = is_gap * (_LOCATED * jnp.finfo(scale.dtype).eps * scale)
    return lax.stop_gradient(jnp.clip(-start.gaps - lifted, 0, most))


def _first_terms(model: Model, start: Start, h: Scalar, still: Array, *arrays: Array) -> Terms:
    (offset, is_long, change), x, count = arrays, start.x, len(start.gaps)
    first = x._replace(v=x.v + change)
    last = drifted(first, h)
    by_q, by_v = lagrangian_gradients(model, first)
    mean = rate_in_chart(x, h * first.v, (by_v + momentum(model, last)) / 2)
    needed = mean - start.momentum - h / 2 * (by_q + model.force(first))
    early = start.speeds + start.rows @ change

    def rates() -> Array:
        return (early[:count, 0] + surface_speeds(model, last)) / 2

    def secants() -> Array:
        secant = (surfaces(model, last) - start.gaps) * (1 / h)
        stop, rolling = model.layout.constraints, model.layout.velocity_constraints
        is_rolling = (np.arange(count) < stop) & (np.arange(count) >= stop - rolling)
        return jnp.where(is_rolling, rates(), secant) if rolling else secant

    normal = jnp.pad(lax.cond(is_long, secants, rates) + offset, (0, len(early) - count))
    slips = (early[:, 1:] + site_slips(model, last)) / 2
    speeds = jnp.concatenate([normal[:, None], slips], axis=1)
    return with_friction(model, first, h / 2, still, change, needed, speeds)


def with_slopes_at(model: Model, x: Point, cones: Cones, change: Vector) -> Cones:
    """The first problem with its true slopes at a guess, in place of the mass and the rows.

    Gyroscopic terms and damping would otherwise slow the search, or make it diverge. The rows
    turn much within a step only on a light link, so a constant mass keeps them.
    """

    def finite(slopes: Array, otherwise: Array) -> Array:
        return jnp.where(jnp.isfinite(slopes), slopes, otherwise)

    if not reads(Traced(lambda y: momentum(model, y), x), "q"):
        mass = jax.jacfwd(lambda change: cones.terms(change).momentum)(change)
        return dataclasses.replace(cones, mass=finite(mass, cones.mass))
    mass, gradients, _ = jax.jacfwd(cones.terms)(change)
    return dataclasses.replace(cones, mass=finite(mass, cones.mass), gradients=gradients)


def second_stage(
    model: Model,
    x: Point,
    last: Point,
    h: Scalar,
    offset: Sites,
    touching: Bool[Array, " gaps"],
    still: Bool[Array, " sites"],
    first: Cones,
    drag: Float[Array, "n n"],
) -> Cones:
    """The problem for v⁺ - u, where `x` has drifted to `last`. `offset` adds to the speeds."""
    by_q, by_v = lagrangian_gradients(model, last)
    mean = rate_in_chart(x, -h * last.v, (momentum(model, x._replace(v=last.v)) + by_v) / 2)
    applied = mean - by_v + h / 2 * (by_q + model.force(last))
    mass, rows, offset = (
        mass_matrix(model, last),
        site_rows(model, last),
        site_speeds(model, last) + offset,
    )
    terms = eqx.Partial(_second_terms, model, last, h, still, mass, drag, rows, applied, offset)
    v_scale = first.v_scale + jnp.abs(last.v - x.v)
    return contact_problem(model, mass + drag, rows, terms, v_scale, touching, first.inertia)


def _second_terms(model: Model, x: Point, h: Scalar, still: Array, *arrays: Array) -> Terms:
    mass, drag, rows, applied, offset, change = arrays
    gained = mass @ change
    if not model.is_quadratic:
        gained = momentum(model, x._replace(v=x.v + change)) - momentum(model, x)
    needed = gained + drag @ change - applied
    return with_friction(model, x, h / 2, still, change, needed, offset + rows @ change)


def stiff_drag(model: Model, last: Point, h: Scalar) -> Float[Array, "n n"]:
    """The impulse that dampers take from the second stage, for each unit of v⁺ - u.

    It is zero unless one would stop its coordinate within half a step. With the force at u alone,
    that velocity would then overshoot and ring for hundreds of steps.
    """
    if not reads(model.force, "v"):
        return jnp.zeros((last.v.size,) * 2, last.v.dtype)
    slopes = jax.jacfwd(lambda v: model.force(last._replace(v=v)))(last.v)
    damping = -h / 4 * (slopes + slopes.T)
    rates = diagonal(damping) / diagonal(mass_matrix(model, last))
    fastest = jnp.max(jnp.where(jnp.isfinite(rates), rates, 0))
    is_stiff = fastest > 1
    return jnp.where(is_stiff, (1 - 1 / jnp.where(is_stiff, fastest, 1)) * damping, 0)
