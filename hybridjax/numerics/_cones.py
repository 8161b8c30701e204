"""Impulses in Coulomb's round cones, as the root of Alart and Curnier's projection equation.

Each site has a normal impulse and up to two tangential ones, in one row of `impulses`. The unknowns
are those and the `change` of velocity, and the equations are

    momentum(change) = Σ rows · impulses,    impulses = projection(impulses - inertia · speeds).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ._active import Slot, entry_in, over_slots, row_of
from ._linear import diagonal, solve
from ._table import put

Sites = Float[Array, "sites width"]
Entries = Float[Array, "*sites width"]


class Modes(NamedTuple):
    """Where the law is on its smooth pieces: which sites push, and which of those stick."""

    pressed: Bool[Array, "*sites"]
    stuck: Bool[Array, "*sites"]


class Terms(NamedTuple):
    """What depends on the change of velocity.

    Attributes:
        momentum: The generalised impulse that the contacts must supply for it.
        speeds: The normal speed and the slip of each site. A loaded site has its normal impulse in
            place of that speed.
        coefficients: The cones' slopes.
    """

    momentum: Float[Array, " n"]
    speeds: Sites
    coefficients: Float[Array, " sites"]


class Law(NamedTuple):
    """Signorini's and Coulomb's laws, at one site or at all.

    Attributes:
        inertia: The impulse for a unit of each speed, equal within a tangent plane. Any positive
            values give the same solution.
        coefficient: The cone's slope.
        active: Whether the site may take an impulse.
        bilateral: Whether it may pull as well as push.
        loaded: Whether its normal impulse is given. That is clipped at zero.
    """

    inertia: Entries
    coefficient: Float[Array, "*sites"]
    active: Bool[Array, "*sites"]
    bilateral: Any
    loaded: Any

    def trial(self, impulses: Entries, speeds: Entries) -> Entries:
        """The point ξ = P - r γ whose projection onto the cone must be the impulse P again."""
        return jnp.where(self.is_load, speeds, impulses - self.inertia * speeds)

    @property
    def is_load(self) -> Array:
        """The entries of `speeds` that are loads."""
        return self.loaded[..., None] & (np.arange(self.inertia.shape[-1]) == 0)

    def modes(self, trial: Entries) -> Modes:
        """The pieces of the projection that `trial` lies in."""
        pressed = self.active & ((trial[..., 0] > 0) | self.bilateral)
        return Modes(pressed, pressed & (length(trial[..., 1:]) < self.coefficient * trial[..., 0]))

    def projection(self, trial: Entries, modes: Modes) -> Entries:
        """Onto the half-line, then onto the disc of that load."""
        normal, tangent = jnp.where(modes.pressed[..., None], trial[..., :1], 0), trial[..., 1:]
        sliding = self.coefficient[..., None] * normal * direction(tangent)
        return jnp.concatenate([normal, jnp.where(modes.stuck[..., None], tangent, sliding)], -1)

    def residual(self, impulses: Entries, speeds: Entries, modes: Modes) -> Entries:
        """Zero at a solution. A speed that must vanish keeps its digits under any load."""
        miss = impulses - self.projection(self.trial(impulses, speeds), modes)
        return jnp.where(self.held(modes), self.inertia * speeds, miss)

    def held(self, modes: Modes) -> Array:
        """The speeds that are zero in these modes."""
        normal = np.arange(self.inertia.shape[-1]) == 0
        return jnp.where(normal, modes.pressed[..., None], modes.stuck[..., None]) & ~self.is_load

    def linearised(
        self, trial: Float[Array, " width"], modes: Modes, softness: Array
    ) -> tuple[Float[Array, "width width"], Float[Array, "width width"]]:
        """The inverse Jacobian of one site's residual in its impulses, and that in its speeds.

        The first is that of a contact whose speeds give way by `softness` times impulse over
        inertia, which is regular even if the contacts are redundant.
        """
        pressed, stuck = (flag.astype(trial.dtype) for flag in modes)
        heading, reach = direction(trial[1:]), length(trial[1:])
        # A slip turns its friction across its own direction, and a load scales it along that.
        turns = pressed * self.coefficient * trial[0] * (1 / jnp.where(reach > 0, reach, jnp.inf))
        turns = jnp.where(modes.stuck, 1, jnp.clip(turns, 0, 1))
        drag = (pressed - stuck) * self.coefficient * heading

        def matrix(normal: Array, mixed: Array, along: Array, across: Array) -> Array:
            tangent = jnp.reshape(along, (1, 1))[: len(heading), : len(heading)]
            if len(heading) == 2:
                tangent = across * jnp.eye(2, dtype=trial.dtype) + (along - across) * jnp.outer(
                    heading, heading
                )
            rest = jnp.concatenate([mixed[:, None], tangent], axis=1)
            return jnp.concatenate([jnp.pad(normal[None, None], ((0, 0), (0, len(heading)))), rest])

        def gain(slope: Array) -> Array:
            return 1 / ((1 - slope) + softness * slope)

        own = jnp.where(self.loaded, 0, pressed)
        inverse = matrix(
            gain(own), drag * (own * (1 - softness) * gain(own)), gain(stuck), gain(turns)
        )
        by_speed = matrix(pressed, drag, stuck, turns) * jnp.where(self.is_load, -1, self.inertia)
        return inverse, by_speed


class Cones(eqx.Module):
    """A frictional contact problem. Its rows may be redundant.

    Attributes:
        terms: Of the change of velocity. They may be mildly nonlinear.
        mass: Nearly the Jacobian of their momentum, which need not be symmetric.
        rows: The direction of each impulse, which is nearly the gradient of its speed.
        inertia: As `site_inertia` gives it.
        v_scale: The scale of the rounding in the velocities, if they do not change.
        noise: That of further rounding in the normal speeds, which may contradict redundant rows.
        active: The sites that may take an impulse.
        bilateral: How many of the first sites may pull as well as push.
        loaded: How many of the last have a given normal impulse, and no normal row.
        gradients: Those of the speeds, if they are known better than by the rows.
        noise_energy: That of all rounding which is new each time that `terms` is evaluated.
    """

    terms: Callable[[Array], Terms]
    mass: Float[Array, "n n"]
    rows: Float[Array, "sites width n"]
    inertia: Sites
    v_scale: Float[Array, " n"]
    noise: Float[Array, " sites"]
    active: Bool[Array, " sites"]
    bilateral: int = eqx.field(static=True)
    loaded: int = eqx.field(static=True)
    gradients: Float[Array, "sites width n"] | None = None
    noise_energy: Float[Array, ""] | float = 0.0

    @property
    def may_share(self) -> bool:
        """Whether it can matter how sites share a load, as it has friction and several gaps."""
        sites, width = self.inertia.shape
        return width > 1 and sites - self.loaded > max(self.bilateral, 1)

    def law(self, coefficients: Float[Array, " sites"]) -> Law:
        """The law of all sites."""
        order = np.arange(len(self.active))
        kinds = order < self.bilateral, order >= len(order) - self.loaded
        return Law(lax.stop_gradient(self.inertia), coefficients, self.active, *kinds)

    def least_energy(self, change: Float[Array, " n"]) -> Float[Array, ""]:
        """What is at rest has no size of its own. Its misses are measured by this part of all."""
        info, masses = jnp.finfo(change.dtype), jnp.abs(diagonal(self.mass))
        energy = masses @ (self.v_scale + jnp.abs(change)) ** 2
        return float(info.eps) ** 0.25 * energy + info.tiny

    def least_speeds(self, change: Float[Array, " n"]) -> Sites:
        """The speeds with that energy, whose rounding a solution may be left with."""
        return lax.stop_gradient(jnp.sqrt(self.least_energy(change) / self.inertia))


@jax.custom_jvp
def site_inertia(
    mass: Float[Array, "n n"], rows: Float[Array, "sites width n"], active: Bool[Array, " sites"]
) -> Sites:
    """The mass that an impulse on each active site meets, which conditions the problem best."""

    def visit(slot: Slot, nothing: tuple, table: Array) -> tuple[tuple, Array]:
        site = entry_in(active, slot)
        own = row_of(rows, site)
        return nothing, put(table, site, [_inertia(jnp.sum(responses(mass, own) * own, axis=-1))])

    return over_slots(active, visit, (), jnp.ones(rows.shape[:2], rows.dtype))[1]


@site_inertia.defjvp
def _site_inertia_jvp(primals: tuple, tangents: tuple) -> tuple[Sites, Sites]:
    """A loop of unknown length has no transpose."""
    (mass, rows, active), (d_mass, d_rows, _) = primals, tangents
    moves = responses(mass, rows)
    d_mobility = jnp.sum(moves * (2 * d_rows - moves @ d_mass), axis=-1)
    change = jax.jvp(_inertia, (jnp.sum(moves * rows, axis=-1),), (d_mobility,))[1]
    return site_inertia(*primals), jnp.where(active[:, None], change, 0)


def responses(mass: Float[Array, "n n"], rows: Array) -> Float[Array, "*sites width n"]:
    """The change of velocity for a unit of each impulse."""
    return solve(mass, rows.reshape(-1, len(mass)).T).T.reshape(rows.shape)


def _inertia(mobility: Entries) -> Entries:
    normal, width = mobility[..., :1], mobility.shape[-1]
    widest = jnp.max(mobility[..., 1:], axis=-1, keepdims=True) if width > 1 else normal
    normal = jnp.where(normal > 0, normal, widest)
    mobility = jnp.where((np.arange(width) > 0) & (widest > 0), widest, normal)
    return 1 / jnp.where(mobility > 0, mobility, 1)


def length(vectors: Float[Array, "*sites k"]) -> Float[Array, "*sites"]:
    """The norm of each row, with a finite derivative at zero."""
    if vectors.shape[-1] < 2:
        return jnp.sum(jnp.abs(vectors), axis=-1)
    squared = jnp.sum(vectors**2, axis=-1)
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def direction(vectors: Float[Array, "*sites k"]) -> Float[Array, "*sites k"]:
    """Each row as a unit vector, or zero."""
    if vectors.shape[-1] < 2:
        return jnp.sign(vectors)
    norms = length(vectors)[..., None]
    return vectors * (1 / jnp.where(norms > 0, norms, 1))
