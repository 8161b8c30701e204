"""The discrete Lagrangian of a step, and its forced Legendre transforms.

On a step of length h the path is a polynomial, given by its velocities V at the Gauss points,
and the discrete Lagrangian is the quadrature h Σ bᵢ L(Qᵢ, Vᵢ). With Fᵢ = ∂L/∂q + force and
Pᵢ = ∂L/∂v at the stages, varying V gives p₀ = Pᵢ - h Σ aᵢⱼ Fⱼ and p₁ = p₀ + h Σ bⱼ Fⱼ.
Solving for velocities rather than positions keeps these regular as h goes to zero.

A quaternion's path is q₀ exp ξ, and ξ is the polynomial. This *chart* is centred on the step's
start, so the discrete Lagrangian depends on q₀ through it too (Bou-Rabee and Marsden 2009).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._checks import shaped
from ...mechanics._dynamics import lagrangian_gradients
from ...mechanics._model import Model
from ...mechanics._space import moved, on_rotations, transported, velocity_in_chart
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet
from ...numerics._jacobian import with_jacobian
from ._heading import with_turns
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


class Stage(NamedTuple):
    """A point of a step's path, in the chart about the step's start.

    Attributes:
        offset: Its displacement ξ from the start.
        velocity: V, the rate of that. For a quaternion it is not quite the angular velocity.
        aux: The auxiliary states, if there are any.
        t: The time.
        turns: How far each slip in space has turned since the start, if there are any.
    """

    offset: Float[Array, " n"]
    velocity: Float[Array, " n"]
    aux: Any
    t: Float[Array, ""]
    turns: Any = None

    def point(self, start: Point) -> Point:
        """The same as a `Point`."""
        v = velocity_in_chart(start, self.offset, self.velocity)
        return moved(start, self.offset)._replace(v=v, t=self.t, aux=self.aux)


class Terms(NamedTuple):
    """What a stage adds to the equations.

    Attributes:
        force: F, in the chart.
        momentum: P, in the chart.
        torque: If there are quaternions, ∂L/∂q + force in the axes of the step's start.
    """

    force: Any
    momentum: Any
    torque: Any = None


def stages_of(
    scheme: Scheme, x: Point, h: Array, velocities: Stages, aux: Any = None, turns: Any = None
) -> Stage:
    """The stages of the step from `x`, stacked. `aux` is the change of that at the Radau points."""
    table = tableau_of(scheme, x)
    if x.aux is not None:
        aux = (
            jnp.tile(x.aux, (len(velocities), 1)) if aux is None else x.aux + table.from_radau @ aux
        )
    return Stage(h * (table.integrals @ velocities), velocities, aux, x.t + h * table.nodes, turns)


def chart_terms(
    scheme: Scheme, model: Model, x: Point, h: Array, stage: Stage, active: ActiveSet | None = None
) -> Terms:
    """`stage_terms` for the Lagrangian L(q₀ exp ξ, T(ξ) V) of the chart about `x`.

    The force includes the sliding friction of an `active` set.
    """
    force, momentum = stage_terms(scheme, model, stage.point(x), h)
    if active is not None and active.friction is not None:
        force += with_turns(active, stage.turns).force(stage.point(x))
    if not x.space.quaternions:
        return Terms(force, momentum)
    _, pull_back = jax.vjp(lambda *y: velocity_in_chart(x, *y), stage.offset, stage.velocity)
    bending, in_chart = pull_back(momentum)
    turned = velocity_in_chart(x, -stage.offset, force)
    return Terms(turned + bending, in_chart, transported(x, stage.offset, force))


def momentum_balance(
    scheme: Scheme,
    x: Point,
    p: Float[Array, " n"],
    h: Array,
    velocities: Stages,
    terms: Terms,
    reactions: Stages,
    torques: Stages,
) -> tuple[Stages, Float[Array, " n"]]:
    """The residual of each stage's equation, and the momentum at the end before the last impulse.

    `p` is the momentum at the start. `reactions` are the impulses at all but the last Lobatto
    point, in the chart, and `torques` the same in the axes of the start.
    """
    table = tableau_of(scheme, x)
    felt = (h * table.integrals) @ terms.force + table.reactions @ reactions
    impulse = h * (table.weights @ terms.force) + jnp.sum(reactions, axis=0)
    start, end = p, p + impulse
    if x.space.quaternions:
        # Turning the whole path gives the balance of angular momentum, in the start's axes.
        # That fixes the momentum at the end, and through it the chart's at the start.
        turn = h * (table.weights @ velocities)
        total = p + h * (table.weights @ terms.torque) + jnp.sum(torques, axis=0)
        start = on_rotations(x, velocity_in_chart(x, turn, total) - impulse, start)
        end = on_rotations(x, transported(x, -turn, total), end)
    return terms.momentum - start - felt, end


def over_stages(
    function: Callable[[Point], Any],
    scheme: Scheme,
    x: Point,
    h: Array,
    velocities: Stages,
    inputs: Array | None = None,
    aux: Any = None,
) -> Any:
    """`function` at every stage of the step from `x`, stacked. `inputs` gives each its own `u`."""

    def at(stage: Stage, u: Array | None) -> Any:
        return function(stage.point(x)._replace(u=x.u if u is None else u))

    return jax.vmap(at)(stages_of(scheme, x, h, velocities, aux), inputs)


def legendre_transforms(
    scheme: Scheme, model: Model, x: Point, h: Float[Array, ""], velocities: Stages
) -> tuple[Stages, Float[Array, " n"]]:
    """The forced discrete Legendre transforms of a step from `x.q`, which ignore `x.v`.

    The first is the momentum at the start that each stage implies, -D₁L_d - f⁻; the discrete
    Euler-Lagrange equation says that all equal the true one. The second is the momentum at the
    end, D₂L_d + f⁺. For the midpoint rule `velocities` is `((q₁ - q₀) / h)[None]`. These are for a
    model without quaternions; `momentum_balance` is general.
    """
    table = tableau_of(scheme, x)
    forces, momenta = over_stages(
        lambda stage: stage_terms(scheme, model, stage, h), scheme, x, h, velocities
    )
    start = momenta - h * (table.integrals @ forces)
    return start, table.weights @ (start + h * forces)


def stage_jacobians(
    scheme: Scheme, active: ActiveSet, x: Point, h: Array, velocities: Stages, aux: Any, turns: Any
) -> tuple[Terms, Terms]:
    """The terms of every stage, and their derivatives in the velocities, `aux` and `turns`."""
    table = tableau_of(scheme, x)
    terms = functools.partial(chart_terms, scheme, active.model, x, h, active=active)
    own = np.eye(len(velocities), dtype=h.dtype)
    further = {"aux": table.from_radau} if aux is not None else {}
    further |= {"turns": own} if turns is not None else {}
    if len(velocities) == 1 and not further:
        return with_jacobian(
            lambda v: jax.vmap(terms)(stages_of(scheme, x, h, v[None])), velocities[0]
        )

    # A stage sees the others only through its own point, so its directions serve all of them.
    def local(stage: Stage) -> Any:
        values, by_q = with_jacobian(lambda y: terms(stage._replace(offset=y)), stage.offset)
        _, by_v = with_jacobian(lambda y: terms(stage._replace(velocity=y)), stage.velocity)

        def by(name: str) -> Terms:
            return jax.jacfwd(lambda y: terms(stage._replace(**{name: y})))(getattr(stage, name))

        return values, (by_q, by_v, *map(by, further))

    def spread(jacobian: Array, shares: Any) -> Array:
        return (jacobian[:, :, None] * shares[:, None, :, None]).reshape(*velocities.shape, -1)

    def chained(by_q: Array, by_v: Array, *by_further: Array) -> Array:
        by_velocities = spread(by_q, h * table.integrals) + spread(by_v, own)
        return jnp.concatenate([by_velocities, *map(spread, by_further, further.values())], 2)

    values, jacobians = jax.vmap(local)(stages_of(scheme, x, h, velocities, aux, turns))
    return values, jax.tree.map(chained, *jacobians)
