"""The multipliers and the monodromy matrix of a cycle that closes, as an `Orbit`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from ...compiler._kernel import kernel
from ...mechanics._model import Model
from ...mechanics._sampled import Sampled
from ...mechanics._system import System
from .._friction import has_slip_events
from .._orbit import Orbit, OrbitStatus
from .._settings import OrbitSettings
from .._tolerance import Tolerance
from .._vector import entries, finite
from .._vector_field import friction_acceleration, vector_field
from ..stability._product import product_spectrum
from ..stability._spectrum import spectrum
from ._cycle import Cycle, product
from ._guess import with_section
from ._samples import reads_time

_NEUTRAL = Tolerance(0.5)
"""How far outside the unit circle rounding can put a neutral multiplier, if it is a double one."""


def orbit_of(
    system: System, settings: OrbitSettings, cycle: Cycle, status: OrbitStatus, iterations: Array
) -> Orbit:
    """The orbit of `cycle`."""
    if callable(settings.section):
        system = with_section(system, settings, cycle.guess.anchor)
    model, ok = Model(system, cycle.start, settings.control), status == OrbitStatus.successful
    # What is cut off are zeros: that across the section, that left in the place of time, and that
    # of each quaternion's length.
    count = len(cycle.scale) - 2 - len(model.layout.space.quaternions)
    is_forced = reads_time(model, cycle.start) or isinstance(settings.control, Sampled)
    multipliers = _multipliers(cycle)[: count + is_forced]
    whole, time = product(cycle.jacobians), cycle.time
    jacobian, delay = whole[:time, :time], whole[time, :time]
    field = kernel(vector_field, hot=False)(model, cycle.end)
    if model.layout.frictional:
        # Where a slip ends on another event, the run stops before friction changes. The start has
        # the forces after that change, which are the end's too unless the cycle turns.
        is_alike = has_slip_events(cycle.trajectory) and cycle.symmetry.turn is None
        is_alike &= not model.layout.logging([settings.event]).slip_events
        friction = friction_acceleration(model, cycle.end, cycle.trajectory, 0 if is_alike else -1)
        field = field.at[np.flatnonzero(entries(cycle.start, "v"))].add(friction)
    monodromy = jacobian - jnp.outer(field, delay)
    defects = jnp.abs(cycle.defect.reshape(settings.segments, -1) / cycle.scale)

    def if_ok(value: Array) -> Array:
        return jnp.where(ok, value, jnp.nan)

    return Orbit(
        state=model.layout.state(cycle.start),
        period=if_ok(cycle.period),
        trajectory=cycle.trajectory,
        multipliers=if_ok(multipliers),
        monodromy=if_ok(monodromy),
        jacobian=if_ok(jacobian),
        stable=ok & _is_stable(multipliers, cycle.energy_drift),
        residual=jnp.where(cycle.returned, jnp.max(defects), jnp.nan),
        iterations=iterations,
        status=status,
        settings=settings,
    )


def _multipliers(cycle: Cycle) -> Complex[Array, " m"]:
    """The spectrum of the return map's Jacobian.

    A shift along the motion, or along a symmetry, neither grows nor decays until the section
    removes it. It would swamp what decays fast, so it is removed at every node as well.
    """
    factors = finite(cycle.factors)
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
