"""The quantities that follow from a Lagrangian, and the impact law.

`jax.jit` here only saves tracing the same model again.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..numerics._jacobian import with_jacobian
from ..numerics._linear import diagonal, pivots, solve
from ..numerics._table import select
from ._model import Model
from ._space import gyroscopic, per_displacement, q_rate
from ._state import Point

Surfaces = Callable[[Point], Float[Array, " k"]]


@jax.jit
def lagrangian_gradients(model: Model, x: Point) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """∂L/∂q, for a displacement, and ∂L/∂v."""
    by_q, by_v = jax.grad(lambda q, v: model.lagrangian(x._replace(q=q, v=v)), (0, 1))(x.q, x.v)
    return per_displacement(x, by_q), by_v


@jax.jit
def momentum(model: Model, x: Point) -> Float[Array, " n"]:
    """The Legendre transform p = ∂L/∂v."""
    return jax.grad(lambda v: model.lagrangian(x._replace(v=v)))(x.v)


@jax.jit
def mass_matrix(model: Model, x: Point) -> Float[Array, "n n"]:
    """M = ∂²L/∂v²."""
    return with_jacobian(lambda v: momentum(model, x._replace(v=v)), x.v)[1]


@jax.jit
def energy(model: Model, x: Point) -> Float[Array, ""]:
    """E = p·v - L."""
    value, p = jax.value_and_grad(lambda v: model.lagrangian(x._replace(v=v)))(x.v)
    return p @ x.v - value


def rate(function: Callable[[Point], Array], x: Point) -> Array:
    """The time derivative of `function` through `q` and `t`, with `v` held fixed."""
    moved = jax.jvp(
        lambda q, t: function(x._replace(q=q, t=t)), (x.q, x.t), (q_rate(x), jnp.ones_like(x.t))
    )
    return moved[1]


def normals(surfaces: Surfaces, x: Point) -> Float[Array, "k n"]:
    """G = ∂g/∂q of gaps or holonomic constraints g, for a displacement."""
    values, pull_back = jax.vjp(lambda q: surfaces(x._replace(q=q)), x.q)
    if values.size <= x.q.size:
        return per_displacement(x, jax.vmap(pull_back)(jnp.eye(values.size, dtype=values.dtype))[0])
    return per_displacement(x, jax.jacfwd(lambda q: surfaces(x._replace(q=q)))(x.q))


def curvature(surfaces: Surfaces, x: Point) -> Float[Array, " k"]:
    """The part of g̈ = G a + curvature that does not depend on the acceleration a."""
    return rate(lambda y: rate(surfaces, y), x)


@jax.jit
def free_force(model: Model, x: Point) -> Float[Array, " n"]:
    """The right-hand side of the Euler-Lagrange equation M a = f, without contact forces."""
    (potential, p), (_, convected) = jax.jvp(
        lambda q, t: lagrangian_gradients(model, x._replace(q=q, t=t)),
        (x.q, x.t),
        (q_rate(x), jnp.ones_like(x.t)),
    )
    if x.space.quaternions:
        convected -= gyroscopic(x, p)
    return potential - convected + model.force(x)


@jax.jit
def constrained_solve(
    mass: Float[Array, "n n"],
    rows: Float[Array, "k n"],
    force: Float[Array, " n"],
    target: Float[Array, " k"],
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """Solve `mass @ a = force + rows.T @ multipliers` with `rows @ a = target`.

    The rows must be independent, except that a row of zeros is ignored and gets a zero multiplier.
    """
    if rows.shape[0] == 0:
        return solve(mass, force), target
    free, response = solve(mass, force), solve(mass, rows.T)
    unused = jnp.all(rows == 0, axis=1)
    delassus = rows @ response + jnp.diag(unused.astype(mass.dtype))
    multipliers = solve(delassus, jnp.where(unused, 0, target - rows @ free))
    return free + response @ multipliers, multipliers


def restitution_of(model: Model, x: Point, struck: Bool[Array, " gaps"]) -> Float[Array, " gaps"]:
    """The restitution of the `struck` gaps just before an impact at `x`, and zero for the others.

    A law in the impact speed may have no value or slope where there is no impact, so each gap's
    is differentiated only if it is struck.
    """
    if not model.restitution_varies:
        return jnp.where(struck, model.restitution(x), 0)

    def own(strikes: Array, gap: Array) -> Array:
        law, y = select(strikes, (model.restitution, x), lax.stop_gradient((model.restitution, x)))
        return jnp.sum(jnp.where(gap & strikes, law(y), 0))

    return jax.vmap(own)(struck, jnp.eye(len(struck), dtype=bool))


def impact_law(
    mass: Float[Array, "n n"],
    rows: Float[Array, "k n"],
    speed: Float[Array, " k"],
    restitution: Float[Array, " k"],
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """Newton's law in the kinetic metric: the velocity jump, and the impulses that cause it.

    Each row's `speed` ġ, relative to its possibly moving surface, becomes `-restitution * speed`.
    Pass constraints and closed contacts as rows with zero restitution.
    """
    return constrained_solve(mass, rows, jnp.zeros_like(mass[0]), -(1 + restitution) * speed)


def is_regular(mass: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a mass matrix is positive definite by more than its rounding."""
    return jnp.all(pivots(mass) > 8 * jnp.finfo(mass.dtype).eps * jnp.abs(diagonal(mass)))
