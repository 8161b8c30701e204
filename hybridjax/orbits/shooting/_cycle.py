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
from .._settings import OrbitSettings
from .._tolerance import Tolerance
from .._vector import as_point, finite, vector_of, with_vector
from ._projection import Equalities, satisfied
from ._samples import is_lossless, model_values, sample, typical_sizes
from ._symmetry import Symmetry, nearest_symmetry

_INSTANT = Tolerance(0.4)
"""A return within this share of the time scale is the start's own crossing, seen again."""
_LOSSLESS_DRIFT = 1e-3
"""The relative change of energy in a cycle that a lossless model may owe to the integrator."""
_DRIFT = Tolerance(0.4)
"""The same for any other model. It is small, as weak damping must not pass for error."""


class Cycle(NamedTuple):
    """A run from the section back to it.

    Attributes:
        start: Where it began.
        end: Where it stopped.
        trajectory: The run.
        returned: Whether it stopped at the section, with a finite Jacobian.
        jacobian: Of the end's vector, in the start's vector.
        symmetry: The translation that would close the cycle.
        scale: The typical size of each entry of the vector.
        energy_scale: Twice the peak kinetic energy.
        equalities: Those that hold at the end.
        energy: The energy at the start.
        energy_slope: Its gradient.
        energy_drift: If the return map conserves energy, and so has a family of fixed points, the
            residual to put down to the integrator's error in the energy. Otherwise zero.
    """

    start: Point
    end: Point
    trajectory: Trajectory
    returned: Bool[Array, ""]
    jacobian: Float[Array, "m m"]
    symmetry: Symmetry
    scale: Float[Array, " m"]
    energy_scale: Float[Array, ""]
    equalities: Equalities
    energy: Float[Array, ""]
    energy_slope: Float[Array, " m"]
    energy_drift: Float[Array, ""]

    @property
    def period(self) -> Float[Array, ""]:
        """The time of return."""
        return self.end.t - self.start.t

    @property
    def usable(self) -> Bool[Array, ""]:
        """Whether it left the section before it returned."""
        return self.returned & (self.period > _INSTANT(self.scale) * self.scale[self.time])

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


def residual(cycle: Cycle, level: Array, like: Cycle) -> Float[Array, " m+1"]:
    """The defect in the units of `like`, and in a family the distance from the energy `level`."""
    return jnp.append(cycle.defect / like.scale, _energy_weight(like) * (cycle.energy - level))


def residual_slope(cycle: Cycle) -> Float[Array, "m+1 m"]:
    """The derivative of `residual` in the free entries, in units of `scale`."""
    defect = cycle.return_map - jnp.diag(cycle.symmetry.free.astype(cycle.scale.dtype))
    energy_row = _energy_weight(cycle) * cycle.energy_slope * cycle.scale * cycle.symmetry.free
    return jnp.vstack([defect, energy_row])


def _energy_weight(cycle: Cycle) -> Float[Array, ""]:
    return jnp.where(
        cycle.energy_drift > 0, 1 / jnp.where(cycle.energy_drift > 0, cycle.energy_scale, 1), 0
    )


def run_cycle(system: System, settings: OrbitSettings, x: Point) -> Cycle:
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
    samples = sample(layout, x, end, run)
    scale, energy_scale = lax.stop_gradient(typical_sizes(model, samples, jacobian, settings.dt))
    levels, slopes = jax.vmap(energy_of)(jax.tree.map(lambda *ends: jnp.stack(ends), x, end))

    energy_drift = jnp.where(
        is_lossless(model, samples, energy_scale), _LOSSLESS_DRIFT, _DRIFT(z)
    ).astype(z.dtype)
    changes = jnp.append((slopes[1] @ jacobian - slopes[0]) * scale, jnp.diff(levels))
    return Cycle(
        start=x,
        end=end,
        trajectory=run,
        returned=returned & jnp.all(jnp.isfinite(jacobian)),
        jacobian=finite(jacobian),
        symmetry=nearest_symmetry(
            jax.jit(lambda y: model_values(model, y)), samples, jacobian, scale
        ),
        scale=scale,
        energy_scale=energy_scale,
        equalities=satisfied(model, settings.section, end, scale),
        energy=levels[0],
        energy_slope=slopes[0],
        energy_drift=jnp.where(
            jnp.linalg.norm(changes) < energy_drift * energy_scale, energy_drift, 0
        ),
    )
