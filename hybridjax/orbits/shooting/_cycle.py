"""One evaluation of the return map: its Jacobian, and how far the cycle is from closing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import energy
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...simulation._trajectory import Trajectory
from .._settings import OrbitSettings
from .._tolerance import Tolerance
from .._vector import as_point, finite, time_entry, vector_of, with_vector
from ._guess import CycleGuess
from ._projection import Equalities, satisfied
from ._samples import is_lossless, sample, typical_sizes
from ._segments import Segments
from ._symmetry import Symmetry, nearest_symmetry

_INSTANT = Tolerance(0.4)
"""A return within this share of the time scale is the start's own crossing, seen again."""
_LOSSLESS_DRIFT = 1e-3
"""The relative change of energy in a cycle that a lossless model may owe to the integrator."""
_DRIFT = Tolerance(0.4)
"""The same for any other model. It is small, as weak damping must not pass for error."""


class Cycle(NamedTuple):
    """A motion from the section back to it.

    Attributes:
        guess: The start and the nodes that it went through.
        end: Where it stopped.
        trajectory: The motion.
        returned: Whether it stopped at the section, with a finite Jacobian.
        jacobians: Of each segment's end, in its start.
        mismatch: The end of each segment but the last, less the node that follows it.
        fields: The rate of the vector at each node.
        symmetry: The translation and the turn that would close the cycle.
        scale: The typical size of each entry of the vector.
        energy_scale: Twice the peak kinetic energy.
        equalities: Those that hold at the end.
        energy: The energy at the start.
        energy_slope: Its gradient.
        energy_drift: If the return map conserves energy, and so has a family of fixed points, the
            residual to put down to the integrator's error in the energy. Otherwise zero.
    """

    guess: CycleGuess
    end: Point
    trajectory: Trajectory
    returned: Bool[Array, ""]
    jacobians: Float[Array, "segments m m"]
    mismatch: Float[Array, "nodes m"]
    fields: Float[Array, "nodes m"]
    symmetry: Symmetry
    scale: Float[Array, " m"]
    energy_scale: Float[Array, ""]
    equalities: Equalities
    energy: Float[Array, ""]
    energy_slope: Float[Array, " m"]
    energy_drift: Float[Array, ""]

    @property
    def start(self) -> Point:
        """Where it began."""
        return self.guess.start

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
        return time_entry(self.start)

    @property
    def sizes(self) -> Float[Array, " unknowns"]:
        """The unit of each unknown, in which lengths do not grow with the number of segments."""
        count = len(self.jacobians)
        return self.scale[np.tile(np.arange(len(self.scale)), count)] * count**0.5

    @property
    def free(self) -> Bool[Array, " unknowns"]:
        """The unknowns that Newton's method changes: some of the start's, and all of the nodes'."""
        index = np.arange(len(self.jacobians) * len(self.scale))
        return self.symmetry.free[index % len(self.scale)] | (index >= len(self.scale))

    @property
    def defect(self) -> Float[Array, " unknowns"]:
        """P(z) - z less the symmetry, then the mismatch at each node: zero on a periodic orbit."""
        symmetry = self.symmetry
        closure = symmetry.turned_back(self.end) - vector_of(self.start) - symmetry.shift
        if symmetry.turn is not None:
            closure = lax.stop_gradient(symmetry.quotient) @ closure
        return jnp.concatenate([closure, self.mismatch.ravel()])

    @property
    def factors(self) -> Float[Array, "segments m m"]:
        """The factors of the return map's Jacobian on the free entries, in units of `scale`."""
        turn, last = self.symmetry.turn, self.jacobians[-1]
        last = last if turn is None else turn.matrix[:, :-1] @ last
        factors = self.jacobians.at[-1].set(self.symmetry.quotient @ last)
        return factors.at[0].multiply(self.symmetry.free) * self.scale / self.scale[:, None]


def product(factors: Float[Array, "k m m"]) -> Float[Array, "m m"]:
    """factors[-1] @ ... @ factors[0]."""
    if len(factors) == 1:
        return factors[0]
    return lax.scan(lambda total, factor: (factor @ total, None), factors[0], factors[1:])[0]


def residual(cycle: Cycle, level: Array, like: Cycle) -> Float[Array, " unknowns+1"]:
    """The defect in the units of `like`, and in a family the distance from the energy `level`."""
    return jnp.append(cycle.defect / like.sizes, _energy_weight(like) * (cycle.energy - level))


def residual_slope(cycle: Cycle) -> Float[Array, "unknowns+1 unknowns"]:
    """The derivative of `residual` in the free unknowns, in units of `sizes`."""
    count, size, dtype = len(cycle.jacobians), len(cycle.free), cycle.scale.dtype
    follows = np.roll(np.eye(count, dtype=dtype), 1, axis=0)
    cyclic = (follows[:, None, :, None] * cycle.factors.transpose(1, 0, 2)).reshape(size, size)
    energy_row = jnp.pad(cycle.energy_slope, (0, size - len(cycle.scale))) * cycle.sizes
    rows = cyclic - np.eye(size, dtype=dtype), _energy_weight(cycle) * energy_row
    return jnp.vstack(rows) * cycle.free


def _energy_weight(cycle: Cycle) -> Float[Array, ""]:
    in_family = cycle.energy_drift > 0
    return jnp.where(in_family, 1 / jnp.where(in_family, cycle.energy_scale, 1), 0)


def cycle_of(model: Model, settings: OrbitSettings, guess: CycleGuess, segments: Segments) -> Cycle:
    """The cycle that was run from `guess`. The section must be an event of `model`."""
    run, jacobian = segments.trajectory, product(segments.jacobians)
    end = as_point(model.layout, run.final)
    samples = sample(model.layout, guess.start, end, run)
    scale, energy_scale = lax.stop_gradient(typical_sizes(model, samples, jacobian, settings.dt))
    level, slope, change = _energy_balance(model, segments, scale)
    lossless = is_lossless(model, samples, run, energy_scale)
    drift = jnp.where(lossless, _LOSSLESS_DRIFT, _DRIFT(scale)).astype(scale.dtype)
    return Cycle(
        guess=guess._replace(nodes=segments.nodes),
        end=end,
        trajectory=run,
        returned=segments.returned & jnp.all(jnp.isfinite(jacobian)),
        jacobians=finite(segments.jacobians),
        mismatch=segments.mismatch,
        fields=segments.fields,
        symmetry=nearest_symmetry(model, samples, jacobian, scale),
        scale=scale,
        energy_scale=energy_scale,
        equalities=satisfied(model, settings.event, end, scale),
        energy=level,
        energy_slope=slope,
        energy_drift=jnp.where(change < drift * energy_scale, drift, 0),
    )


def _energy_balance(model: Model, segments: Segments, scale: Array) -> tuple[Array, Array, Array]:
    """The start's energy and its gradient, and how much the runs change the two."""

    def energy_of(y: Point) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda z: energy(model, with_vector(y, z)))(vector_of(y))

    firsts, lasts, jacobians = segments.runs
    ends = jax.tree.map(lambda *both: jnp.concatenate(both), firsts, lasts)
    (before, after), (normals, returned) = (jnp.split(x, 2) for x in jax.vmap(energy_of)(ends))
    tilts = (jnp.einsum("ki,kij->kj", returned, jacobians) - normals) * scale
    return before[0], normals[0], jnp.linalg.norm(jnp.append(tilts, after - before))
