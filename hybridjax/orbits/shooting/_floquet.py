"""Reads an `Orbit` off a shot that closes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ...mechanics._dynamics import constrained_solve, mass_matrix, normals
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...mechanics._surfaces import Held, acceleration, frame_at
from ...mechanics._system import System
from ...numerics._complementarity import complementarity
from ...numerics._traced import Traced
from ...simulation._trajectory import Trajectory
from ._samples import laws_at
from .._orbit import Orbit, OrbitStatus
from .._settings import Settings
from ._cycle import Shot
from ..stability._spectrum import spectrum
from .._vector import finite, rounding


def orbit_of(
    system: System, settings: Settings, shot: Shot, status: OrbitStatus, iterations: Array
) -> Orbit:
    """The orbit of `shot`."""
    model, ok = Model(system, shot.start, settings.control), status == OrbitStatus.successful
    timed = reads(Traced(lambda x: laws_at(model, x), shot.start), "t")
    # What is cut off are zeros: that across the section, and that left in the place of time.
    multipliers = spectrum(finite(shot.return_map))[: len(shot.scale) - 2 + timed]
    jacobian, delay = shot.jacobian[: shot.time, : shot.time], shot.jacobian[shot.time, : shot.time]
    field = vector_field(model, shot.end)
    if model.layout.frictional:
        field = field.at[shot.end.q.size :].add(_by_friction(model, shot.end, shot.trajectory))
    monodromy = jacobian - jnp.outer(field, delay)

    def if_ok(value: Array) -> Array:
        return jnp.where(ok, value, jnp.nan)

    return Orbit(
        state=model.layout.state(shot.start),
        period=if_ok(shot.period),
        trajectory=shot.trajectory,
        multipliers=if_ok(multipliers),
        monodromy=if_ok(monodromy),
        jacobian=if_ok(jacobian),
        stable=ok & _is_stable(multipliers, shot.leak),
        residual=jnp.where(shot.returned, jnp.max(jnp.abs(shot.defect / shot.scale)), jnp.nan),
        iterations=iterations,
        status=status,
        settings=settings,
    )


def _is_stable(multipliers: Complex[Array, " k"], leak: Array) -> Bool[Array, ""]:
    """A family's multiplier is 1 only up to the integrator's error in the energy."""
    return jnp.all(jnp.abs(multipliers) <= 1 + jnp.maximum(rounding(leak, 0.5), leak))


def vector_field(model: Model, x: Point) -> Float[Array, " 2n"]:
    """f = (v, a), on the constraints and the closed contacts, without friction."""
    return jnp.concatenate([x.v, acceleration(Held(model, independent(model, x)), x)[0]])


def _by_friction(model: Model, x: Point, run: Trajectory) -> Float[Array, " n"]:
    """The acceleration that friction adds at `x`, the end of `run`."""

    def power(v: Array) -> Array:
        slips, total, first = model.friction.slips(x._replace(v=v)), jnp.zeros_like(x.t), 0
        for patch in model.friction.patches:
            if patch.components:
                own = slips[first : first + patch.points, : patch.components]
                total += own.ravel() @ run.friction_force[patch.name][-1].ravel()
            first += patch.points
        return total

    rows = normals(Held(model, independent(model, x)), x)
    return constrained_solve(mass_matrix(model, x), rows, jax.grad(power)(x.v), rows[:, 0] * 0)[0]


def independent(model: Model, x: Point) -> Bool[Array, " gaps"]:
    """The closed contacts, without those that are redundant."""
    if model.layout.gaps + model.layout.constraints <= 1 or not model.layout.gaps:
        return x.closed
    frame = lax.stop_gradient(frame_at(model, x))
    held = jnp.concatenate([jnp.ones(model.layout.constraints, bool), x.closed])
    nothing = jnp.zeros_like(frame.value)
    found = complementarity(frame.rows, frame.response, nothing, nothing, held & False, held)
    return found.basis[model.layout.constraints :]
