"""The flow's Jacobian over time: the variational equation between events, saltation at them."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._model import Feedback, Model
from ...mechanics._snapshot import snapshot
from ...mechanics._state import Point
from ...mechanics._system import System, with_parameters
from ...simulation._grid import positive_integer
from ...simulation._trajectory import Trajectory
from .._friction import Slips
from .._vector import time_entry, vector_of, with_vector
from ._instants import EventInstant, check_run, check_unsampled, instants_of
from ._legs import Legs, legs_between, nodes_of
from ._saltation import checked_saltation
from ._variation import MOST_STEPS, projected

_DOUBTFUL, _FOREIGN = 1e-3, 0.1
"""The shares of the motion by which it may miss the run's rows before a warning, and an error."""


class FlowJacobian(NamedTuple):
    """The Jacobian of a motion in its start, over time.

    Attributes:
        t: The run's grid times, and each event's time twice: before its saltation and after.
        matrix: ∂(q, v)(t) / ∂(q, v)(start) at those times. Any auxiliary states follow `v`.
    """

    t: Float[np.ndarray, " rows"]
    matrix: Float[np.ndarray, "rows 2n 2n"]


def flow_jacobian(
    system: System, trajectory: Trajectory, *, control: Feedback | None = None, substeps: int = 1
) -> FlowJacobian:
    """Solve the variational equation Φ' = Df Φ along a run, with a saltation matrix at each event.

    For `orbit.trajectory` the last matrix is the monodromy matrix, by a route that shares no
    derivative with `find_orbit`. A start's perturbations are first projected onto its constraints
    and closed contacts, as `simulate` does, and onto the slips that stick. Not traceable.

    Each row is a new start, from which error-controlled steps lead to the next, so the rows may be
    far apart. A step's error is 1e-10 (3e-5 in float32) of one plus each entry, and none is longer
    than the run's mean step. Switches are located, also if one is entered and left between rows.

    A run with friction must be one of `Variational`, in which no slip in space begins or ends.

    Args:
        system: The model.
        trajectory: One of its runs.
        control: The control that the run had.
        substeps: The fewest steps to take from one row to the next.

    Raises:
        ValueError: If the model and the control miss the run's rows by a tenth of the motion, or
            cannot be integrated between them. A miss by a thousandth gives a warning.
    """
    check_run(trajectory)
    substeps = positive_integer("substeps", substeps)
    check_unsampled(control)
    system, control = snapshot(with_parameters(system), trajectory.final, with_parameters(control))
    found, _, phases = instants_of(system, control, trajectory)
    nodes = nodes_of(system, trajectory, found, phases)
    legs = legs_between(system, control, trajectory, nodes, substeps)
    _check_solved(legs)
    _check_rows(legs)

    def across(instant: EventInstant) -> np.ndarray:
        return checked_saltation(system, control, instant, trajectory)

    def onto(x: Point, held: Slips | None) -> np.ndarray:
        return np.asarray(_projection(system, control, x, held))

    x = nodes[0].x
    first = onto(x, phases.gripping(phases.start, x.t) if phases else None)
    if phases is not None and np.any(phases.start.stuck != phases.loose.stuck):
        sides = phases.start, phases.loose
        first = across(EventInstant(x, x, np.int32(-1), x.closed & False, x.closed, sides)) @ first
    history = [(x.t, first)]
    steps = legs.solutions.y[:, :, 1:]
    for last, (x, held, instant), step in zip(nodes, nodes[1:], steps, strict=False):
        history.append((x.t, step @ history[-1][1]))
        if instant is not None:
            history.append((x.t, across(instant) @ history[-1][1]))
        if held and last.slips:
            # A point that gains a load grips, which is no event.
            stuck = instant.slips[0].stuck if instant and instant.slips[0] else held.stuck
            if np.any(held.stuck & stuck & ~last.slips.stuck):
                history[-1] = x.t, onto(x, held) @ history[-1][1]
    times, matrices = map(np.stack, zip(*history, strict=True))
    size = time_entry(x)
    return FlowJacobian(times, matrices[:, :size, :size])


def _check_solved(legs: Legs) -> None:
    """Raise unless the variational equation was solved up to each point."""
    times, singular = legs.times, legs.singular
    if np.any(singular):
        raise ValueError(
            f"Near t = {times[np.argmax(singular)]:.6g} a slip in space begins or ends, where the "
            "variational equation is singular. Use jax.jacfwd of simulate."
        )
    if np.any(failed := legs.solutions.remaining > 0):
        raise ValueError(
            f"The variational equation was not solved from t = {times[np.argmax(failed)]:.6g} to "
            f"the next row in {MOST_STEPS} steps. The model is too stiff for rows so far apart, "
            "slides along a switch, or is not finite. Save more rows, or use jax.jacfwd of "
            "simulate."
        )


def _check_rows(legs: Legs) -> None:
    """Raise or warn if the legs' ends miss the run's rows, in sum and against its whole motion."""
    times, shares = legs.times, legs.shares
    if (share := shares.sum(axis=0).max()) <= _DOUBTFUL:
        return
    message = (
        f"This model and control miss the run's rows by {share:.2%} of its motion, most after "
        f"t = {times[np.argmax(shares.max(axis=1))]:.6g}, so the Jacobian is not that of the run. "
        "Pass the system and the control= that it had. If you did, its steps were too long: "
        "simulate with a shorter dt or a lower rtol."
    )
    if not share <= _FOREIGN:
        raise ValueError(message)
    warnings.warn(message, stacklevel=3)


@insulated_jit
def _projection(system: System, control: Any, x: Point, slips: Slips | None) -> Array:
    """The Jacobian of the projection onto what holds the motion at `x`."""
    model = Model(system, x, control)
    return jax.jacfwd(lambda z: vector_of(projected(model, with_vector(x, z), slips)))(vector_of(x))
