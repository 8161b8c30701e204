"""One evaluation of the return map: its Jacobian, and how far the cycle is from closing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import energy
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._system import System
from ...simulation._trajectory import Trajectory
from ._samples import is_lossless, laws_at, sample, typical_sizes
from ._projection import Equalities, satisfied
from .._settings import Settings
from ._symmetry import Symmetry, nearest_symmetry
from .._vector import as_point, finite, rounding, vector_of, with_vector


class Shot(NamedTuple):
    """A run from the section back to it.

    Attributes:
        start: Where it began.
        end: Where it stopped.
        trajectory: The run.
        returned: Whether it stopped at the section, with a finite Jacobian.
        jacobian: Of the end's vector, in the start's vector.
        symmetry: The translation that would close the cycle.
        scale: The typical size of each entry of the vector.
        vigour: Twice the peak kinetic energy.
        equalities: Those that hold at the end.
        energy: The energy at the start.
        energy_slope: Its gradient.
        leak: If the return map conserves energy, and so has a family of fixed points, the
            residual to put down to the integrator's error in the energy. Otherwise zero.
    """

    start: Point
    end: Point
    trajectory: Trajectory
    returned: Bool[Array, ""]
    jacobian: Float[Array, "m m"]
    symmetry: Symmetry
    scale: Float[Array, " m"]
    vigour: Float[Array, ""]
    equalities: Equalities
    energy: Float[Array, ""]
    energy_slope: Float[Array, " m"]
    leak: Float[Array, ""]

    @property
    def period(self) -> Float[Array, ""]:
        """The time of return."""
        return self.end.t - self.start.t

    @property
    def usable(self) -> Bool[Array, ""]:
        """Whether it left the section before it returned."""
        return self.returned & (self.period > rounding(self.scale, 0.4) * self.scale[self.time])

    @property
    def time(self) -> int:
        """The position of the time in the vector."""
        return 2 * self.start.q.size

    @property
    def defect(self) -> Float[Array, " m"]:
        """P(z) - z, less the symmetry: zero on a periodic orbit."""
        return vector_of(self.end) - vector_of(self.start) - self.symmetry.shift

    @property
    def return_map(self) -> Float[Array, "m m"]:
        """The Jacobian on the free entries, in units of `scale`. Its spectrum: the multipliers."""
        square = self.symmetry.quotient @ self.jacobian * self.symmetry.free
        return square * self.scale / self.scale[:, None]


def residual(shot: Shot, level: Array, like: Shot) -> Float[Array, " m+1"]:
    """The defect in the units of `like`, and in a family the distance from the energy `level`."""
    return jnp.append(shot.defect / like.scale, _energy_weight(like) * (shot.energy - level))


def residual_slope(shot: Shot) -> Float[Array, "m+1 m"]:
    """The derivative of `residual` in the free entries, in units of `scale`."""
    defect = shot.return_map - jnp.diag(shot.symmetry.free.astype(shot.scale.dtype))
    energy_row = _energy_weight(shot) * shot.energy_slope * shot.scale * shot.symmetry.free
    return jnp.vstack([defect, energy_row])


def _energy_weight(shot: Shot) -> Float[Array, ""]:
    return jnp.where(shot.leak > 0, 1 / jnp.where(shot.leak > 0, shot.vigour, 1), 0)


def shoot(system: System, settings: Settings, x: Point) -> Shot:
    """Run from `x` to the section."""
    model, z = Model(system, x, settings.control), vector_of(x)
    layout = model.layout

    def return_map(z: Array) -> tuple[Array, Trajectory]:
        run = settings.run(system, layout.state(with_vector(x, z)))
        return vector_of(as_point(layout, run.final)), run

    def energy_of(y: Point) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda z: energy(model, with_vector(y, z)))(vector_of(y))

    jacobian, run = jax.jacfwd(return_map, has_aux=True)(z)
    end = as_point(layout, run.final)
    returned = run.ok & (run.events.count(settings.section) >= settings.crossings)
    cycle = sample(layout, x, end, run)
    scale, vigour = lax.stop_gradient(typical_sizes(model, cycle, jacobian, settings.dt))
    levels, slopes = jax.vmap(energy_of)(jax.tree.map(lambda *ends: jnp.stack(ends), x, end))

    # Weak damping must not pass for error, so only a lossless model is allowed much of it.
    leak = jnp.where(is_lossless(model, cycle, vigour), 1e-3, rounding(z, 0.4)).astype(z.dtype)
    changes = jnp.append((slopes[1] @ jacobian - slopes[0]) * scale, jnp.diff(levels))
    return Shot(
        start=x,
        end=end,
        trajectory=run,
        returned=returned & jnp.all(jnp.isfinite(jacobian)),
        jacobian=finite(jacobian),
        symmetry=nearest_symmetry(jax.jit(lambda y: laws_at(model, y)), cycle, jacobian, scale),
        scale=scale,
        vigour=vigour,
        equalities=satisfied(model, settings.section, end, scale),
        energy=levels[0],
        energy_slope=slopes[0],
        leak=jnp.where(jnp.linalg.norm(changes) < leak * vigour, leak, 0),
    )
