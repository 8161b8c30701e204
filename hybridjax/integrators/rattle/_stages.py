"""The two contact problems of nonsmooth RATTLE (Breuling, Capobianco, Eugster and Leine 2024).

With the velocity u of the step, q⁺ = q + h u, the mean p̄ of ∂L/∂v at (q, u) and (q⁺, u), and the
force F = ∂L/∂q + f, they are

    p̄ = p + h/2 F(q, u) + W(q)ᵀ P₁       with the gaps at q⁺ and the mean slip,
    p⁺ = p̄ + h/2 F(q⁺, u) + W(q⁺)ᵀ P₂    with the speeds at (q⁺, v⁺),

for impulses P₁ and P₂ that each obey Signorini's and Coulomb's laws.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import lagrangian_gradients, mass_matrix, momentum
from ...mechanics._model import Model
from ...mechanics._sites import (
    Scalar,
    contact_problem,
    on_normals,
    site_rows,
    site_speeds,
    with_friction,
)
from ...mechanics._space import moved, rate_in_chart
from ...mechanics._state import Point
from ...mechanics._surfaces import surfaces
from ...numerics._cones import Cones, Sites, Terms

Vector = Float[Array, " n"]

_SHORTEST_SECANT = 2.0**-10
"""Over less of a whole step, a gap's difference has more rounding than its mean rate has error."""


def drifted(x: Point, h: Scalar) -> Point:
    """`x` after the time `h` at its velocity."""
    return moved(x, h * x.v)._replace(t=x.t + h)


def first_stage(
    model: Model,
    x: Point,
    h: Scalar,
    dt: Scalar,
    near: Bool[Array, " gaps"],
    resting: Bool[Array, " gaps"],
    still: Bool[Array, " sites"],
    gap_scale: Float[Array, " surfaces"],
    v_scale: Vector,
) -> Cones:
    """The problem for u - v. Its normal speeds are the gaps at q⁺, over `h`."""
    # What rounding has left of a gap that should be zero is removed over a whole step.
    gaps = surfaces(model, x)
    is_apart = jnp.pad(~resting, (model.layout.constraints, 0)) & (gaps > 0)
    offset = gaps * jnp.where(is_apart, 1 / h, 1 / dt)
    is_long = h >= _SHORTEST_SECANT * dt
    terms = eqx.Partial(_first_terms, model, x, h, still, momentum(model, x), gaps, offset, is_long)

    noise = lax.stop_gradient(jnp.abs(offset) + gap_scale * jnp.where(is_long, 1 / h, 1 / dt))
    cones = contact_problem(model, x, terms, v_scale, near)
    return dataclasses.replace(cones, noise=jnp.pad(noise, (0, len(cones.noise) - len(noise))))


def _first_terms(model: Model, x: Point, h: Scalar, still: Array, *arrays: Array) -> Terms:
    p, gaps, offset, is_long, change = arrays
    first = x._replace(v=x.v + change)
    last = drifted(first, h)
    by_q, by_v = lagrangian_gradients(model, first)
    mean = rate_in_chart(x, h * first.v, (by_v + momentum(model, last)) / 2)
    needed = mean - p - h / 2 * (by_q + model.force(first))

    speeds = (site_speeds(model, first) + site_speeds(model, last)) / 2
    rates, secants = speeds[: len(gaps), 0], (surfaces(model, last) - gaps) * (1 / h)
    stop, count = model.layout.constraints, model.layout.velocity_constraints
    is_holonomic = (np.arange(len(gaps)) >= stop) | (np.arange(len(gaps)) < stop - count)
    normal = _on_surfaces(speeds, jnp.where(is_long & is_holonomic, secants, rates) + offset)
    speeds = jnp.concatenate([normal[:, :1], speeds[:, 1:]], axis=1)
    return with_friction(model, first, h / 2, still, change, needed, speeds)


def second_stage(
    model: Model,
    x: Point,
    last: Point,
    h: Scalar,
    offset: Sites,
    touching: Bool[Array, " gaps"],
    still: Bool[Array, " sites"],
    first: Cones,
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
    terms = eqx.Partial(_second_terms, model, last, h, still, mass, rows, applied, offset)
    cones = contact_problem(
        model, last, terms, first.v_scale + lax.stop_gradient(jnp.abs(last.v - x.v)), touching
    )
    return dataclasses.replace(cones, inertia=first.inertia)


def _second_terms(model: Model, x: Point, h: Scalar, still: Array, *arrays: Array) -> Terms:
    mass, rows, applied, offset, change = arrays
    gained = mass @ change
    if not model.is_quadratic:
        gained = momentum(model, x._replace(v=x.v + change)) - momentum(model, x)
    return with_friction(model, x, h / 2, still, change, gained - applied, offset + rows @ change)


def _on_surfaces(like: Sites, values: Float[Array, " surfaces"]) -> Sites:
    return on_normals(
        like, lax.pad(values, values.dtype.type(0), [(0, len(like) - len(values), 0)])
    )
