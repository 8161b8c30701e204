"""The discrete Lagrangian of a step, and its forced Legendre transforms.

On a step of length h the path is a polynomial, given by its velocities V at the Gauss points,
and the discrete Lagrangian is the quadrature h Σ bᵢ L(Qᵢ, Vᵢ). With Fᵢ = ∂L/∂q + force and
Pᵢ = ∂L/∂v at the stages, varying V gives p₀ = Pᵢ - h Σ aᵢⱼ Fⱼ and p₁ = p₀ + h Σ bⱼ Fⱼ.
Solving for velocities rather than positions keeps these regular as h goes to zero.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...mechanics._checks import shaped
from ...mechanics._dynamics import lagrangian_gradients
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...numerics._jacobian import with_jacobian
from ._tableau import Tableau, tableau

Stages = Float[Array, "s n"]


class Scheme(eqx.Module):
    """The settings of `Variational` that a step's equations and their solve depend on."""

    order: int = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True, default=None)
    discrete_lagrangian: Callable[..., Any] | None = eqx.field(static=True, default=None)


MIDPOINT = Scheme(order=2)


def tableau_of(scheme: Scheme, x: Point) -> Tableau:
    """The method's coefficients, in the precision of `x`."""
    return tableau(scheme.order // 2, x.q.dtype)


def stage_terms(
    scheme: Scheme, model: Model, x: Point, h: Float[Array, ""]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """F and P at the stage `x`: the gradient of its term of the discrete Lagrangian, and force."""
    if (quadrature := scheme.discrete_lagrangian) is None:
        potential, momentum = lagrangian_gradients(model, x)
        return potential + model.force(x), momentum

    def lagrangian(q: Array, v: Array, offset: Any = h / 2) -> Array:
        return model.lagrangian(x._replace(q=q, v=v, t=x.t - h / 2 + offset))

    def mean(q: Array, v: Array) -> Array:
        value = quadrature(lagrangian, q - h / 2 * v, v, h)
        return shaped("The discrete Lagrangian", value, (), q.dtype)

    potential, momentum = jax.grad(mean, (0, 1))(x.q, x.v)
    return potential + model.force(x), momentum


def over_stages(
    function: Callable[[Point], Any],
    scheme: Scheme,
    x: Point,
    h: Array,
    velocities: Stages,
    inputs: Array | None = None,
) -> Any:
    """`function` at every stage of the step from `x`, stacked. `inputs` gives each its own `u`."""
    table = tableau_of(scheme, x)
    positions, times = x.q + h * (table.integrals @ velocities), x.t + h * table.nodes

    def at(q: Array, v: Array, t: Array, u: Array | None) -> Any:
        return function(x._replace(q=q, v=v, t=t, u=x.u if u is None else u))

    return jax.vmap(at)(positions, velocities, times, inputs)


def legendre_transforms(
    scheme: Scheme,
    model: Model,
    x: Point,
    h: Float[Array, ""],
    velocities: Stages,
    inputs: Array | None = None,
) -> tuple[Stages, Float[Array, " n"]]:
    """The forced discrete Legendre transforms of a step from `x.q`, which ignore `x.v`.

    The first is the momentum at the start that each stage implies, -D₁L_d - f⁻; the discrete
    Euler-Lagrange equation says that all equal the true one. The second is the momentum at the
    end, D₂L_d + f⁺. For the midpoint rule `velocities` is `((q₁ - q₀) / h)[None]`.
    """
    table = tableau_of(scheme, x)
    forces, momenta = over_stages(
        lambda stage: stage_terms(scheme, model, stage, h), scheme, x, h, velocities, inputs
    )
    start = momenta - h * (table.integrals @ forces)
    return start, table.weights @ (start + h * forces)


def stage_jacobians(
    scheme: Scheme, model: Model, x: Point, h: Float[Array, ""], velocities: Stages
) -> tuple[tuple[Stages, Stages], tuple[Float[Array, "s n s n"], Float[Array, "s n s n"]]]:
    """F and P at every stage, and their derivatives in the stage velocities."""

    def terms(stage: Point) -> Any:
        return stage_terms(scheme, model, stage, h)

    if len(velocities) == 1:
        return with_jacobian(lambda v: over_stages(terms, scheme, x, h, v), velocities)

    # A stage sees the others only through its position, so 2n directions serve all of them.
    def local(stage: Point) -> Any:
        values, by_q = with_jacobian(lambda q: terms(stage._replace(q=q)), stage.q)
        _, by_v = with_jacobian(lambda v: terms(stage._replace(v=v)), stage.v)
        return tuple(zip(by_q, by_v, strict=True)), values

    def chained(by_q: Array, by_v: Array) -> Array:
        moved = h * tableau_of(scheme, x).integrals
        own = jnp.eye(len(velocities), dtype=h.dtype)
        return by_q[:, :, None] * moved[:, None, :, None] + by_v[:, :, None] * own[:, None, :, None]

    (forces, momenta), values = over_stages(local, scheme, x, h, velocities)
    return values, (chained(*forces), chained(*momenta))
