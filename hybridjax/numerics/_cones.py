"""Impulses in Coulomb's round cones, as the root of Alart and Curnier's projection equation.

Each site has a normal impulse and up to two tangential ones, in one row of `impulses`. They
change a velocity by `free + Σ impulses · response`, and that changes the sites' speeds.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ._linear import solve

_MOST_DENSE = 16
"""Up to so many impulses, their own Jacobian is cheaper to eliminate than the condensed one."""

Sites = Float[Array, "sites width"]
Linear = Callable[[Sites], Sites]


class Modes(NamedTuple):
    """Where the law is on its smooth pieces: which sites push, and which of those stick."""

    pressed: Bool[Array, " sites"]
    stuck: Bool[Array, " sites"]


class Cones(eqx.Module):
    """A frictional contact problem. Its rows may be redundant.

    Attributes:
        mass: Positive definite.
        rows: The direction of each impulse, which is also the gradient of its speed.
        response: The inverse mass times each row.
        free: The change of velocity without impulses.
        offset: The speeds if the velocity does not change.
        noise: The scale of the rounding in `offset`, which may contradict redundant rows.
        coefficients: The cones' slopes.
        active: The sites that may take an impulse.
        loads: From the change of velocity, the normal impulses of the last sites, which have no
            normal row. They are clipped at zero.
        bilateral: How many of the first sites may pull as well as push.
        components: The number of tangential impulses of each site.
    """

    mass: Float[Array, "n n"]
    rows: Float[Array, "sites width n"]
    response: Float[Array, "sites width n"]
    free: Float[Array, " n"]
    offset: Sites
    noise: Sites
    coefficients: Float[Array, " sites"]
    active: Bool[Array, " sites"]
    loads: Callable[[Array], Array]
    bilateral: int = eqx.field(static=True)
    components: tuple[int, ...] = eqx.field(static=True)

    def masked(self, values: Sites) -> Sites:
        """`values` with its padding known to be zero, so that no arithmetic is spent on it."""
        used = np.arange(values.shape[1]) <= np.array(self.components, int)[:, None]
        return jnp.where(used, values, 0)

    def change(self, impulses: Sites) -> Float[Array, " n"]:
        """The change of velocity."""
        return self.free + jnp.tensordot(self.masked(impulses), self.response, 2)

    def speeds(self, change: Float[Array, " n"]) -> Sites:
        """The speeds after a change of velocity, with the loads in place of their normal speeds."""
        speeds, loads = self.offset + self.rows @ change, self.loads(change)
        normal = jnp.concatenate([speeds[: len(speeds) - len(loads), 0], loads])
        return jnp.concatenate([normal[:, None], speeds[:, 1:]], axis=1)

    @property
    def loaded(self) -> Bool[np.ndarray, " sites"]:
        """The sites whose normal impulse is given by `loads`."""
        sites = len(self.components)
        return np.arange(sites) >= sites - jax.eval_shape(self.loads, self.free).size

    @property
    def inertia(self) -> Sites:
        """The impulse for a unit of each speed, equal within a tangent plane.

        Any positive values give the same solution; these give the best conditioning.
        """
        mobility = lax.stop_gradient(jnp.sum(self.rows * self.response, axis=2))
        normal, tangent = mobility[:, :1], mobility[:, 1:]
        widest = jnp.max(tangent, axis=1, keepdims=True) if tangent.size else normal
        normal = jnp.where(self.loaded[:, None], widest, normal)
        mobility = jnp.concatenate([normal, jnp.broadcast_to(widest, tangent.shape)], axis=1)
        return 1 / jnp.where(mobility > 0, mobility, 1)

    def trial(self, impulses: Sites, speeds: Sites) -> Sites:
        """The point ξ = P - r γ whose projection onto the cone must be the impulse P again."""
        is_load = self.loaded[:, None] & (np.arange(speeds.shape[1]) == 0)
        return self.masked(jnp.where(is_load, speeds, impulses - self.inertia * speeds))

    def modes(self, trial: Sites) -> Modes:
        """The pieces of the projection that `trial` lies in."""
        pressed = self.active & ((trial[:, 0] > 0) | (np.arange(len(trial)) < self.bilateral))
        return Modes(pressed, pressed & (length(trial[:, 1:]) < self.coefficients * trial[:, 0]))

    def projection(self, trial: Sites, modes: Modes) -> Sites:
        """Signorini's and Coulomb's laws: onto the half-line, then onto the disc of that load."""
        normal, tangent = jnp.where(modes.pressed, trial[:, 0], 0), trial[:, 1:]
        sliding = (self.coefficients * normal)[:, None] * direction(tangent)
        tangent = jnp.where(modes.stuck[:, None], tangent, sliding)
        return self.masked(jnp.concatenate([normal[:, None], tangent], axis=1))

    def residual(self, impulses: Sites, speeds: Sites, modes: Modes) -> Sites:
        """Zero at a solution."""
        return self.masked(impulses) - self.projection(self.trial(impulses, speeds), modes)


def length(vectors: Float[Array, "sites k"]) -> Float[Array, " sites"]:
    """The norm of each row, with a finite derivative at zero."""
    if vectors.shape[1] < 2:
        return jnp.sum(jnp.abs(vectors), axis=1)
    squared = jnp.sum(vectors**2, axis=1)
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def direction(vectors: Float[Array, "sites k"]) -> Float[Array, "sites k"]:
    """Each row as a unit vector, or zero."""
    if vectors.shape[1] < 2:
        return jnp.sign(vectors)
    norms = length(vectors)[:, None]
    return vectors * (1 / jnp.where(norms > 0, norms, 1))


def linearised(cones: Cones, impulses: Sites, modes: Modes) -> tuple[Linear, Linear]:
    """The residual's Jacobian in the impulses, and nearly its inverse, as functions.

    Redundant rows make it singular, so the inverse is that of the Jacobian plus √eps.
    """
    shift = float(jnp.finfo(impulses.dtype).eps) ** 0.5
    return (_dense if impulses.size <= _MOST_DENSE else _condensed)(cones, impulses, modes, shift)


def _dense(cones: Cones, impulses: Sites, modes: Modes, shift: float) -> tuple[Linear, Linear]:
    def residual(impulses: Sites) -> Sites:
        return cones.residual(impulses, cones.speeds(cones.change(impulses)), modes)

    size, shape = impulses.size, impulses.shape
    jacobian = jax.jacfwd(residual)(impulses).reshape(size, size)
    shifted = jacobian + shift * jnp.eye(size, dtype=impulses.dtype)
    return (
        lambda move: (jacobian @ move.ravel()).reshape(shape),
        lambda miss: cones.masked(solve(shifted, miss.ravel()).reshape(shape)),
    )


def _condensed(cones: Cones, impulses: Sites, modes: Modes, shift: float) -> tuple[Linear, Linear]:
    """Eliminates each site's impulses, so that the cost is linear in the number of sites."""
    change, width = cones.change(impulses), impulses.shape[1]
    speeds, gradients = cones.speeds(change), jax.jacfwd(cones.speeds)(change)
    identity = jnp.eye(width, dtype=impulses.dtype)

    def alike(moves: Float[Array, "2 width"]) -> Sites:
        return cones.residual(impulses + moves[0], speeds + moves[1], modes)

    # A site's residual depends only on its own impulses and speeds, so all can move at once.
    blocks = jax.jacfwd(alike)(jnp.zeros((2, width), impulses.dtype))
    own, by_speed = blocks[:, :, 0], blocks[:, :, 1]
    shifted = own + shift * identity
    inverse = jax.vmap(solve, (0, None))(shifted, identity)
    stiffness = inverse @ by_speed @ gradients
    condensed = cones.mass + jnp.tensordot(cones.rows, stiffness, ((0, 1), (0, 1)))

    def each(matrices: Array, vectors: Sites) -> Sites:
        return jnp.sum(matrices * vectors[:, None], axis=2)

    def times(move: Sites) -> Sites:
        return each(own, move) + each(by_speed, gradients @ jnp.tensordot(move, cones.response, 2))

    def divide(residual: Sites) -> Sites:
        local = each(inverse, residual)
        shared = solve(condensed, jnp.tensordot(local, cones.rows, 2))
        return cones.masked(local - stiffness @ shared)

    return times, divide
