"""The multipliers and the monodromy matrix of a cycle that closes, as an `Orbit`."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from ...mechanics._model import Model, reads
from ...mechanics._system import System
from ...numerics._traced import Traced
from .._orbit import Orbit, OrbitStatus
from .._settings import OrbitSettings
from .._tolerance import Tolerance
from .._vector import finite
from .._vector_field import friction_acceleration, vector_field
from ..stability._spectrum import spectrum
from ._cycle import Cycle
from ._samples import model_values

_NEUTRAL = Tolerance(0.5)
"""How far outside the unit circle rounding can put a neutral multiplier, if it is a double one."""


def orbit_of(
    system: System, settings: OrbitSettings, cycle: Cycle, status: OrbitStatus, iterations: Array
) -> Orbit:
    """The orbit of `cycle`."""
    model, ok = Model(system, cycle.start, settings.control), status == OrbitStatus.successful
    timed = reads(Traced(lambda x: model_values(model, x), cycle.start), "t")
    # What is cut off are zeros: that across the section, and that left in the place of time.
    multipliers = spectrum(finite(cycle.return_map))[: len(cycle.scale) - 2 + timed]
    jacobian, delay = (
        cycle.jacobian[: cycle.time, : cycle.time],
        cycle.jacobian[cycle.time, : cycle.time],
    )
    field = vector_field(model, cycle.end)
    if model.layout.frictional:
        field = field.at[cycle.end.q.size :].add(
            friction_acceleration(model, cycle.end, cycle.trajectory)
        )
    monodromy = jacobian - jnp.outer(field, delay)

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
        residual=jnp.where(cycle.returned, jnp.max(jnp.abs(cycle.defect / cycle.scale)), jnp.nan),
        iterations=iterations,
        status=status,
        settings=settings,
    )


def _is_stable(multipliers: Complex[Array, " k"], energy_drift: Array) -> Bool[Array, ""]:
    """A family's multiplier is 1 only up to the integrator's error in the energy."""
    return jnp.all(jnp.abs(multipliers) <= 1 + jnp.maximum(_NEUTRAL(energy_drift), energy_drift))
