"""The collision step of Kern and Groß (2018), which keeps the midpoint rule's discrete energy."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...mechanics._dynamics import energy, mass_matrix, momentum
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...numerics._linear import solve
from ...numerics._newton import Update, newton
from ._legendre import MIDPOINT, legendre_transforms


def discrete_energies(
    model: Model, x: Point, h: Float[Array, ""], velocity: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """-D₃L_d of a midpoint step from `x`, less and plus the work done in half of the step."""
    middle = x._replace(q=x.q + h / 2 * velocity, v=velocity, t=x.t + h / 2)
    driving = jax.grad(lambda t: model.lagrangian(middle._replace(t=t)))(middle.t)
    work = h / 2 * (model.force(middle) @ velocity - driving)
    return energy(model, middle) - work, energy(model, middle) + work


def energy_collision(
    model: Model,
    x: Point,
    row: Float[Array, " n"],
    speed: Float[Array, ""],
    arriving: Float[Array, ""],
    h: Float[Array, ""],
) -> Float[Array, " n"]:
    """The jump in velocity at `x` for which a next step of length `h` has the energy `arriving`.

    `row` is the surface's normal and `speed` the velocity relative to it. The result is NaN if
    the impulse cannot be found.
    """
    response = solve(mass_matrix(model, x), row)
    reflection = -2 * speed / (row @ response)

    def residual(unknowns: Array) -> Array:
        velocity, impulse = unknowns[:-1], unknowns[-1]
        (p,), _ = legendre_transforms(MIDPOINT, model, x, h, velocity[None])
        leaving, _ = discrete_energies(model, x, h, velocity)
        surface_work = impulse * (row @ x.v - speed)
        return jnp.append(p - momentum(model, x) - impulse * row, leaving - arriving - surface_work)

    def find_root(function: Callable[[Array], Array], guess: Array) -> Array:
        def update(unknowns: Array) -> Update:
            change = solve(jax.jacfwd(function)(unknowns), function(unknowns))
            size = (change[-1] / reflection) ** 2
            small = size <= jnp.finfo(h.dtype).eps
            return Update(unknowns - change, size, small, small)

        # The first correction mostly moves the velocity, so it says little about convergence.
        root, converged = newton(update, update(guess).iterate, h.dtype)
        return jnp.where(converged & (root[-1] > reflection / 2), root, jnp.nan)

    # The equation also has a root that passes through the surface, so start from the reflection.
    guess = jnp.append(x.v + reflection * response, reflection)
    root = lax.custom_root(residual, guess, find_root, lambda f, y: solve(jax.jacfwd(f)(y), y))
    return root[-1] * response
