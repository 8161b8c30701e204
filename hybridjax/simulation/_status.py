"""How a simulation ended."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..integrators._failures import CODE, NAMES
from ..mechanics._checks import is_concrete
from ._deferral import defer


class Status(eqx.Enumeration):
    """How a simulation ended. `Status[traj.status]` is the message, with its remedy."""

    successful = "The run reached its end."
    no_convergence = (
        "Newton's method did not converge on a step, even after subdividing it. Use a smaller "
        "step, and see that no force jumps within `unlocated`, a loop or a callback."
    )
    non_finite = (
        "A state, parameter or force is NaN or infinite. Check the start and the parameters, and "
        "the model's square roots and divisions near traj.final."
    )
    max_events = "The event budget is spent. Raise max_events, or continue from traj.final."
    inside_obstacle = (
        "The start, or the result of a reset, is inside an obstacle: a gap is negative. Move it "
        "out, or check the sign of the gap."
    )
    singular_mass = (
        "The mass matrix is singular or indefinite. Give every coordinate kinetic energy, and "
        "check the sign of the Lagrangian. Declare a unit quaternion in the system's `quaternions`."
    )
    zeno = (
        "The model's own transitions accumulate (a Zeno point), and resets cannot be completed. "
        "Model the impact as a Contact, or add a transition to a resting mode."
    )
    step_too_long = (
        "The step is too long for the motion: it had to be subdivided too often, the energy "
        "drifted from the work done, or explicit forces became unstable. Use a smaller dt "
        "or rtol, or more steps, and look for a singularity near traj.final. Under error "
        "control, t may also be too large for its precision."
    )
    contact_failure = (
        "The contact problem has no solution, or its solver did not converge. Use a smaller "
        "step, and check for contacts or constraints that contradict each other."
    )
    inconsistent_state = (
        "The start, or the result of a reset, violates a constraint or has a quaternion far from "
        "unit length, or the constraints are not independent. Move it onto them, and drop "
        "redundant ones. If a constraint jumps at that time, give the jump a slope."
    )
    invalid_input = (
        "A traced value, or a coefficient that depends on the state, is out of range. Keep "
        "restitution in [0, 1], friction non-negative, t1 after the start, Hold's times increasing "
        "and Sampled's period positive; with dt, a traced start time must be >= 0."
    )
    sliding = (
        "The motion would slide along a switch (a sign, where or the like) or between two modes: "
        "both sides push it back. Write dry friction as a Friction and a corner as two contacts, "
        "smooth the switch (tanh for sign), or add a mode that slides."
    )
    indeterminate = (
        "Rigid contacts with Coulomb's law do not decide the motion from here: friction jams "
        "(Painlevé's paradox), or the motion depends on how redundant contacts share their load. "
        "Use time-stepping, Moreau() or Rattle() with a dt, which picks one possible motion."
    )


class SimulationError(RuntimeError):
    """A run that failed with `throw=True`.

    Attributes:
        trajectory: Everything computed up to the failure, with its status.
    """

    def __init__(self, message: str, trajectory: Any = None) -> None:
        super().__init__(message)
        self.trajectory = trajectory


def status_of(code: Int[Array, "*batch"]) -> Status:
    """The `Status` with that code."""
    status: Any = Status.successful
    for name in NAMES[1:]:
        status = Status.where(code == CODE[name], getattr(Status, name), status)
    return status


def has_failed(status: eqx.Enumeration) -> bool:
    """Whether a known status is not its first, `successful`. A comparison would run a program."""
    return any(np.asarray(code).any() for code in jax.tree.leaves(status))


def raise_on_failure(trajectory: PyTree, details: Callable[[], str]) -> PyTree:
    """Raise if the run failed: on the host if it has finished, else when it does.

    On the host the message begins with the `details`.
    """
    if defer(trajectory.status):
        return trajectory
    if not is_concrete(trajectory.status):
        return _depending_on(trajectory.status.error_if(jnp.float32(0), ~trajectory.ok), trajectory)
    if has_failed(trajectory.status):
        messages: Any = Status
        when = f" at t = {trajectory.final.t:.9g}" if is_concrete(trajectory.final.t) else ""
        raise SimulationError(
            f"The simulation failed{when}. {details()}{messages[trajectory.status]} The run so "
            "far is this error's `trajectory`; pass throw=False to get it without an exception.",
            trajectory,
        )
    return trajectory


@jax.jit
def _depending_on(token: Float[Array, ""], tree: PyTree) -> PyTree:
    """Whichever leaf is used then needs the check. Checking `tree` itself would need all leaves.

    The token is zero, or NaN if equinox is set to give that in place of an error.
    """

    def checked(x: Array) -> Array:
        if eqx.is_inexact_array(x):
            return jnp.where(token == 0, x, jnp.nan)
        return jnp.where(token > 0, jnp.zeros_like(x), x)

    return jax.tree.map(checked, tree)
