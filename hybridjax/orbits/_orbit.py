"""A periodic orbit, and how the search for it ended."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..mechanics._checks import is_concrete
from ..mechanics._snapshot import snapshot
from ..mechanics._state import State
from ..mechanics._system import System
from ..simulation._status import has_failed
from ..simulation._trajectory import Trajectory
from ._settings import OrbitSettings


class OrbitStatus(eqx.Enumeration):
    """How a search ended. `OrbitStatus[orbit.status]` is the message, with its remedy."""

    successful = "The orbit closes."
    no_return = (
        "The motion does not return to the section within max_period, or meets it tangentially. "
        "Look at orbit.trajectory, then raise max_period or start nearer to the orbit."
    )
    at_rest = (
        "The motion dies out: the search converges to rest, not to an orbit. Start with more "
        "energy, and check that something makes up for the losses."
    )
    not_periodic = (
        "The motion returns in another mode, or to a time or place where the model differs. "
        "Raise crossings if the modes take turns, and check that any forcing is periodic."
    )
    no_convergence = (
        "Newton's method did not close the orbit. Start nearer to it, for example from the end "
        "of a long simulation or with continue_orbit. If the event happens several times in a "
        "period, give their number as crossings. A very unstable orbit needs more segments, and "
        "a guess with states all along the cycle."
    )
    simulation_failed = (
        "The simulation of a cycle failed. orbit.trajectory.status has the cause and its remedy."
    )


class Orbit(eqx.Module):
    """A periodic orbit, or after a failure the last attempt at one.

    Attributes:
        state: The state just after the section is crossed. With forcing, its time is the phase.
        period: The time of one cycle, over all its `crossings`. NaN after a failure, as are the
            multipliers and the matrices.
        trajectory: One cycle from `state`. Its rows cover `max_period`; those after the return
            repeat the final state, and `trajectory.valid` is false for them. A section that is no
            event of the model is logged as `"section"`.
        multipliers: The eigenvalues of the return map, complex, largest modulus first. The
            trivial 1 of time, and that of each advancing coordinate, are left out. With n
            velocities there are 2n - 1, one more if the model reads the time, and one more for
            each real number in aux and memory. Directions that a cycle forgets, such as a closed
            contact's, give zeros.
        monodromy: The derivative of (q, v) one period later in (q, v) at `state`, with time and
            memory held. It includes the saltation of the section event. Any auxiliary states
            follow `v`, here and in `jacobian`.
        jacobian: The derivative of (q, v) at the return in (q, v) at `state`.
        stable: Whether no multiplier lies outside the unit circle. A neutral one, as of a
            conservative family, does not count against it.
        residual: How far the cycle is from closing, relative to the size of the motion.
        iterations: How many cycles the search simulated.
        status: How the search ended.
        settings: The `section`, `dt`, `max_period`, `crossings`, `segments`, `method` and
            `control`.
    """

    state: State
    period: Float[Array, "*batch"]
    trajectory: Trajectory
    multipliers: Complex[Array, "*batch k"]
    monodromy: Float[Array, "*batch 2n 2n"]
    jacobian: Float[Array, "*batch 2n 2n"]
    stable: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    status: OrbitStatus
    settings: OrbitSettings

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the orbit closes."""
        return self.status == OrbitStatus.successful

    def __repr__(self) -> str:
        section = self.settings.section
        head = f"Orbit(section={repr(section) if isinstance(section, str | None) else '<function>'}"
        if not eqx.is_array(self.period) or not is_concrete(self.period, self.status):
            return f"{head}, traced)"
        if self.period.ndim:
            counts = f"{int(jnp.sum(self.ok))} found, {int(jnp.sum(self.stable))} stable"
            return f"{head}, batch of shape {self.period.shape}, {counts})"
        if not self.ok:
            return f"{head}, failed: {_message(self.status)})"
        values = np.round(np.asarray(self.multipliers), 6) + 0
        listing = ", ".join(f"{x:.6g}" if x.imag else f"{x.real:.6g}" for x in values)
        stability = "stable" if self.stable else "unstable"
        return f"{head}, period={self.period:.9g}, {stability}, multipliers=[{listing}])"


def _message(status: OrbitStatus) -> str:
    return OrbitStatus[status]  # type: ignore[misc]


def check_found(orbit: object) -> None:
    """Raise unless `orbit` is a single orbit whose search has succeeded."""
    if not isinstance(orbit, Orbit):
        raise TypeError(f"orbit must be a result of find_orbit, got {type(orbit).__name__}.")
    if not is_concrete(orbit) or np.ndim(orbit.period):
        raise TypeError("This needs a single finished orbit, not a batch or a traced one.")
    if has_failed(orbit.status):
        reason = _message(orbit.status)
        raise ValueError(f"There is no orbit to work with, as its search failed. {reason}")


def section_states(orbit: Orbit) -> State:
    """The start, and the states after the section's other crossings, stacked on the host."""
    events, settings = orbit.trajectory.events, orbit.settings
    entries = np.flatnonzero(events.kind == events.names.index(settings.event))[
        : settings.crossings - 1
    ]
    return jax.tree.map(
        lambda x, log: np.concatenate([x[None], log[entries]]), orbit.state, events.after
    )


def snapshot_with(system: System, orbit: Orbit) -> tuple[System, Orbit]:
    """The system, and the orbit with its control, as they compute now: for compiled code."""
    orbit.settings.check_usable()
    system, control = snapshot(system, orbit.state, orbit.settings.control)
    settings = orbit.settings.with_control(control).with_section(orbit.settings.event)
    return system, dataclasses.replace(orbit, settings=settings)
