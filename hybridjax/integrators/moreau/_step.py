"""One step or partial step, and the guards that say whether it went too far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import is_regular
from ...mechanics._jump import onto_surfaces
from ...mechanics._model import Model
from ...mechanics._sites import Scalar, on_gaps, site_speeds
from ...mechanics._state import Point
from ...numerics._cone_solver import ConeSolution, solve_cones
from ...numerics._cones import Cones, Modes, Sites, direction, length
from .._failures import all_finite, first_failure
from ._cones import step_cones, step_end
from ._forces import Forces, forces_at
from ._state import Choices, MoreauState, StepRecord, no_choices

# Each tolerance is a power of epsilon. The figures are for float64.
_SHORT = 0.4
"""Below this part (5e-7) of a whole step, impulse over length gives a force of few digits."""
_NO_SLIP = 0.75
"""A slip below this part (2e-12) of its terms is what the solver leaves of sticking."""
_STRAIGHT = 0.6
"""A spatial slip that turns by less than this angle (4e-10) in a step passes through zero."""


class Stops(NamedTuple):
    """The guards that fall through zero when a slip does.

    Attributes:
        slip: What going on sliding would leave of each slip, in the direction that it began with.
        value: That where it is `watched`, and elsewhere something positive.
        tolerance: A value within this of zero is zero.
        watched: The sites that slide on a straight line, as every planar one does. A curved path
            misses zero unless it ends there, and then the whole step has the right derivative.
    """

    slip: Float[Array, " sites"]
    value: Float[Array, " sites"]
    tolerance: Float[Array, " sites"]
    watched: Bool[Array, " sites"]


class MidpointStep(NamedTuple):
    """A solved step.

    Attributes:
        end: Where it leads.
        choices: What it decided.
        contacts: The forces at its end.
        stops: The slips' guards.
        v_scale: The scales of the rounding errors in its velocities.
        mass: The mass matrix at its midpoint.
        friction: The generalised impulse of friction.
        code: Why its contact problem has no solution, or zero.
    """

    end: MoreauState
    choices: Choices
    contacts: Forces
    stops: Stops
    v_scale: Float[Array, " n"]
    mass: Float[Array, "n n"]
    friction: Float[Array, " n"]
    code: Int[Array, ""]

    @property
    def record(self) -> StepRecord:
        """What derivatives need of it."""
        return StepRecord(self.choices, self.contacts.margin, self.stops.slip)


def is_short(h: Scalar, dt: Scalar) -> Bool[Array, ""]:
    """Whether rounding hides the forces of a step, which then keeps those from before."""
    return h < float(jnp.finfo(h.dtype).eps) ** _SHORT * dt


def midpoint_step(
    model: Model, start: MoreauState, h: Scalar, dt: Scalar, known: Choices | None
) -> MidpointStep:
    """The step of length `h`. If its choices are known, it can be differentiated."""
    x, short, eps = start.x, is_short(h, dt), float(jnp.finfo(h.dtype).eps)
    cones = step_cones(model, x, h, start.touching, dt, start.still)
    solution = solve_cones(cones, h * start.forces if known is None else known.impulses, quick=True)
    change = cones.change(solution.impulses)
    speeds, v_scale = cones.speeds(change), jnp.abs(x.v) + jnp.abs(change) + jnp.abs(cones.free)
    sizes = length((jnp.abs(cones.rows) @ v_scale + jnp.abs(cones.offset))[:, 1:])
    stops = _stops(model, start, cones, solution, speeds, 16 * eps * sizes, ~short)

    still = solution.modes.stuck | (length(speeds[:, 1:]) <= eps**_NO_SLIP * sizes)
    if known is None:
        modes = _for_derivatives(solution.modes, start, stops, short)
        choices = no_choices(model, start)._replace(
            impulses=solution._replace(modes=modes),
            resting=x.closed | (start.near & on_gaps(model, modes.pressed) & ~short),
            shut=x.closed,
            still=jnp.where(short, start.still, still),
        )
    else:
        choices = known._replace(impulses=solution)

    forces = jnp.where(short, start.forces, solution.impulses * (1 / jnp.where(short, 1, h)))
    sticking = jnp.where(short, start.sticking, still)
    nothing = jnp.zeros(x.closed.shape, h.dtype)
    mean = change * (1 / jnp.where(short, 1, h))
    contacts = Forces(
        forces, nothing, nothing, sticking, jnp.zeros_like(still), mean, choices.forces
    )
    end, contacts = _on_surfaces(
        model, step_end(x, h, change), dt, choices, contacts, known is None
    )
    slip = jnp.where(short, start.slip, speeds[:, 1:])
    still, sticking = choices.still | contacts.jamming, contacts.sticking & (sticking | ~short)
    state = MoreauState(end, start.near, contacts.forces, slip, still, sticking)
    choices = choices._replace(forces=contacts.solutions)
    code = first_failure(
        0,
        singular_mass=all_finite(cones.mass) & ~is_regular(cones.mass),
        non_finite=~all_finite(cones.free, cones.speeds(cones.free), cones.coefficients),
        contact_failure=~solution.solved,
    )
    friction = jnp.tensordot(cones.masked(solution.impulses)[:, 1:], cones.rows[:, 1:], 2)
    return MidpointStep(state, choices, contacts, stops, v_scale, cones.mass, friction, code)


def _on_surfaces(
    model: Model, x: Point, dt: Scalar, choices: Choices, mean: Forces, search: bool
) -> tuple[Point, Forces]:
    """The end of a step without its drift, and the forces there rather than the step's `mean`."""
    if model.layout.constraints:
        x = onto_surfaces(model, x, x.closed)
    if not model.layout.gaps:
        return x, mean

    def in_contact() -> tuple[Array, Array, Forces]:
        y = x if model.layout.constraints else onto_surfaces(model, x, x.closed)
        return y.q, y.v, forces_at(model, y, dt, choices, mean.forces if search else None)

    q, v, forces = lax.cond(jnp.any(choices.resting), in_contact, lambda: (x.q, x.v, mean))
    return x._replace(q=q, v=v), forces


def _stops(
    model: Model,
    start: MoreauState,
    cones: Cones,
    solution: ConeSolution,
    speeds: Sites,
    zero: Array,
    on: Array,
) -> Stops:
    slip, trial = site_speeds(model, start.x)[:, 1:], cones.trial(solution.impulses, speeds)
    heading, inertia = direction(slip), cones.inertia[:, -1]
    resisted = jnp.sum(heading * trial[:, 1:], axis=1) + cones.coefficients * trial[:, 0]
    watched = on & solution.modes.pressed & ~start.still & (length(slip) > 16 * zero)
    watched &= cones.coefficients > 0
    if slip.shape[1] == 2:
        across = heading[:, 0] * trial[:, 2] - heading[:, 1] * trial[:, 1]
        straight = float(jnp.finfo(zero.dtype).eps) ** _STRAIGHT * length(trial[:, 1:])
        watched &= jnp.abs(across) <= straight + inertia * zero
    left = -resisted / inertia
    return Stops(left, jnp.where(watched, left, length(speeds[:, 1:]) + 16 * zero), zero, watched)


def _for_derivatives(modes: Modes, start: MoreauState, stops: Stops, short: Array) -> Modes:
    """At the boundary between stick and slip, differentiate the mode that the motion arrived in."""
    pressed = modes.pressed | (short & (start.forces[:, 0] > 0))
    arriving = stops.watched & (stops.value > -4 * stops.tolerance)
    return Modes(pressed, (modes.stuck & ~arriving) | (short & pressed & start.sticking))
