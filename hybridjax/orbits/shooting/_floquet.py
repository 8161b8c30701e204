"""The multipliers and the monodromy matrix of a cycle that closes, as an `Orbit`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...compiler._kernel import kernel
from ...mechanics._model import Model
from ...mechanics._sampled import Sampled
from ...mechanics._system import System
from .._friction import has_slip_events
from .._orbit import Orbit, OrbitStatus
from .._settings import OrbitSettings
from .._tolerance import Tolerance
from .._vector import entries, finite, model_of
from .._vector_field import friction_acceleration, vector_field
from ..stability._product import product_spectrum
from ..stability._spectrum import spectrum
from ._cycle import Cycle, product, residual, residual_slope
from ._guess import with_section
from ._samples import reads_time

_NEUTRAL = Tolerance(0.5)
"""How far outside the unit circle rounding can put a neutral multiplier, if it is a double one."""


class Closure(NamedTuple):
    """How well a cycle closes.

    Attributes:
        defect: The largest, in units of the cycle's scale. NaN if it did not return.
        error: The residual.
        slope: The residual's derivative.
    """

    defect: Float[Array, ""]
    error: Float[Array, " unknowns+1"]
    slope: Float[Array, "unknowns+1 unknowns"]


@functools.partial(kernel, hot=False)
def closure_of(cycle: Cycle) -> Closure:
    """The closure of `cycle`."""
    defects = jnp.abs(cycle.defect.reshape(-1, len(cycle.scale)) / cycle.scale)
    largest = jnp.where(cycle.returned, jnp.max(defects), jnp.nan)
    return Closure(largest, residual(cycle, cycle.energy, cycle), residual_slope(cycle))


def orbit_of(
    system: System, settings: OrbitSettings, cycle: Cycle, status: OrbitStatus, **fields: Any
) -> Orbit:
    """The orbit of `cycle`, given its other `fields`. The caller adds the settings."""
    if callable(settings.section):
        system = with_section(system, settings, cycle.guess.anchor)
    model, ok = model_of(system, cycle.start, settings.control), status == OrbitStatus.successful
    # What is cut off are zeros: that across the section, that left in the place of time, and that
    # of each quaternion's length.
    count = len(cycle.scale) - 2 - len(model.layout.space.quaternions)
    is_forced = reads_time(model, cycle.start) or isinstance(settings.control, Sampled)
    # A kernel's derivative would need that of every row that it is given.
    bare = cycle._replace(trajectory=None)  # type: ignore[arg-type]
    friction = _friction_at_end(model, settings, cycle) if model.layout.frictional else None
    factors, jacobian, monodromy = kernel(_matrices, hot=False)(model, bare, friction, ok)
    multipliers = _multipliers(cycle, factors)[: count + is_forced]
    return Orbit(
        state=model.layout.state(cycle.start),
        period=jnp.where(ok, cycle.period, jnp.nan),
        trajectory=cycle.trajectory,
        multipliers=jnp.where(ok, multipliers, jnp.nan),
        monodromy=monodromy,
        jacobian=jacobian,
        stable=ok & _is_stable(multipliers, cycle.energy_drift),
        status=status,
        settings=None,  # type: ignore[arg-type]
        **fields,
    )


def _friction_at_end(model: Model, settings: OrbitSettings, cycle: Cycle) -> Float[Array, " n"]:
    """The acceleration that friction adds there.

    Where a slip ends on another event, the run stops before friction changes. The start has the
    forces after that change, which are the end's too unless the cycle turns.
    """
    is_alike = has_slip_events(cycle.trajectory) and cycle.symmetry.turn is None
    is_alike &= not model.layout.logging([settings.event]).slip_events
    return friction_acceleration(model, cycle.end, cycle.trajectory, 0 if is_alike else -1)


def _matrices(model: Model, cycle: Cycle, friction: Array | None, ok: Array) -> tuple[Array, ...]:
    """The cycle's factors; and its Jacobian and its monodromy matrix, or NaN unless it is `ok`."""
    whole, time = product(cycle.jacobians), cycle.time
    jacobian, delay = whole[:time, :time], whole[time, :time]
    field = vector_field(model, cycle.end)
    if friction is not None:
        field = field.at[np.flatnonzero(entries(cycle.start, "v"))].add(friction)
    monodromy = jacobian - jnp.outer(field, delay)
    return finite(cycle.factors), *(jnp.where(ok, x, jnp.nan) for x in (jacobian, monodromy))


def _multipliers(cycle: Cycle, factors: Float[Array, "segments m m"]) -> Complex[Array, " m"]:
    """The spectrum of the return map's Jacobian.

    A shift along the motion, or along a symmetry, neither grows nor decays until the section
    removes it. It would swamp what decays fast, so it is removed at every node as well.
    """
    if len(factors) == 1:
        return spectrum(factors[0])
    identity, time = jnp.eye(len(cycle.scale), dtype=factors.dtype), entries(cycle.start, "t")

    def without_shifts(factor: Array, field: Array) -> Array:
        at_fixed_time = identity - jnp.outer(field / cycle.scale, time * cycle.scale)
        neutral = at_fixed_time @ cycle.symmetry.translations
        return (identity - neutral @ jnp.linalg.pinv(neutral)) @ at_fixed_time @ factor

    inner = jax.vmap(without_shifts)(factors[:-1], finite(cycle.fields))
    return product_spectrum(jnp.concatenate([inner, factors[-1:]]))


def _is_stable(multipliers: Complex[Array, " k"], energy_drift: Array) -> Bool[Array, ""]:
    """A family's multiplier is 1 only up to the integrator's error in the energy."""
    return jnp.all(jnp.abs(multipliers) <= 1 + jnp.maximum(_NEUTRAL(energy_drift), energy_drift))
