"""One step or partial step, and the guards that say whether it went too far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...mechanics._dynamics import energy, is_regular
from ...mechanics._jump import onto_surfaces
from ...mechanics._model import Model
from ...mechanics._sites import Scalar, on_gaps, site_dynamics, site_speeds
from ...mechanics._state import Point
from ...numerics._cone_solver import solve_cones
from ...numerics._cones import Modes, length
from .._balance import power, surfaces_move, work_of_impulses
from .._failures import all_finite, first_failure
from .._interface import Span
from ..stepping._forces import HORIZON, Forces, Support, forces_at
from ..stepping._grip import Grip, gripped
from ..stepping._guards import Stops, may_rub
from ..stepping._state import NO_SLIP, Motion, Trend, is_brief, is_short
from ._cones import midpoint, step_cones, step_end
from ._state import Choices, MoreauState, StepRecord, no_choices


class MidpointStep(NamedTuple):
    """A solved step.

    Attributes:
        end: Where it leads.
        choices: What it decided.
        contacts: The forces at its end.
        stops: The slips' guards.
        slip_ends: Whether a slip is so close to its stop that those forces already count on it.
        grip: The forces at its end, if there is static friction.
        motion: What the check of stability needs of it.
        code: Why its contact problem has no solution, or zero.
    """

    end: MoreauState
    choices: Choices
    contacts: Forces
    stops: Stops
    slip_ends: Bool[Array, ""]
    grip: Grip | None
    motion: Motion
    code: Int[Array, ""]

    @property
    def record(self) -> StepRecord:
        """What derivatives need of it."""
        return StepRecord(self.choices, self.contacts.margin, self.stops.slip, self.grip)


def midpoint_step(
    model: Model, start: MoreauState, asked: Span, given: Trend | StepRecord
) -> MidpointStep:
    """The step that is `asked` for. Given its record, it can be differentiated.

    If an event or an input falls on a grid point, next to no time lies between the two. The
    derivative of that step needs the new forces, so it is a part of one that is long enough.
    """
    h, dt, is_instant = asked.h, asked.dt, is_short(asked.remaining, asked.dt)
    x, short, eps = start.x, is_short(h, dt), float(jnp.finfo(h.dtype).eps)
    record = given if isinstance(given, StepRecord) else None
    middle, known = midpoint(model, x, h), record and record.choices
    time = jnp.where(is_instant, HORIZON * dt, h)
    cones = step_cones(model, start, middle, time, dt, is_instant, known and known.impulses)
    if isinstance(given, Trend):
        whole, _ = solve_cones(cones, (time * given.acceleration, time * start.forces))
    else:
        whole, _ = solve_cones(cones, given.choices.impulses)
    part = jnp.where(is_instant, h * (1 / (HORIZON * dt)), 1)
    solution = whole._replace(change=part * whole.change, impulses=part * whole.impulses)
    terms = cones.terms(solution.change)
    change, speeds, free = (
        solution.change,
        terms.speeds,
        h * site_dynamics(model, middle).acceleration,
    )
    v_scale = jnp.abs(x.v) + jnp.abs(change) + jnp.abs(free)
    offset = cones.terms(jnp.zeros_like(change)).speeds
    sizes = length((jnp.abs(cones.rows) @ v_scale + jnp.abs(offset))[:, 1:])
    sizes += cones.least_speeds(change)[:, -1]
    law = cones.law(terms.coefficients)
    sliding = ~short & may_rub(law, solution.modes) & ~start.still & ~start.stopped
    before, span = site_speeds(model, x), jnp.where(short, dt, h)
    stops = Stops.of(law, (before, speeds), solution.impulses, 16 * eps * sizes, sliding, span)
    stops = stops.ending_within(eps**NO_SLIP * sizes, asked)

    still = solution.modes.stuck | (length(speeds[:, 1:]) <= eps**NO_SLIP * sizes)
    still |= stops.arriving(dt) & stops.stopping(dt)
    if known is None:
        modes = _for_derivatives(solution.modes, start, stops.arriving(dt), short & ~is_instant)
        resting = x.closed | (start.near & on_gaps(model, modes.pressed) & ~short)
        choices = no_choices(model, start)._replace(
            impulses=whole._replace(modes=modes),
            support=Support(resting, x.closed, jnp.where(short, start.still, still)),
        )
    else:
        choices = known._replace(impulses=whole)

    forces = jnp.where(short, start.forces, solution.impulses * (1 / jnp.where(short, 1, h)))
    sticking = jnp.where(short, start.sticking, still)
    nothing = jnp.zeros(x.closed.shape, h.dtype)
    mean = change * (1 / jnp.where(short, 1, h))
    contacts = Forces(
        forces, nothing, nothing, sticking, jnp.zeros_like(still), mean, choices.forces
    )
    end, contacts = _on_surfaces(
        model, step_end(model, middle, h, change), dt, choices, contacts, known is None
    )
    slip = jnp.where(short, start.slip, speeds[:, 1:])
    still, sticking = (
        choices.support.still | contacts.jamming,
        contacts.sticking & (sticking | ~short),
    )
    stopped = (start.stopped & is_brief(h, dt)) | stops.stopping(dt)
    turned = jnp.sum(before[:, 1:] * site_speeds(model, end)[:, 1:], axis=1) <= 0
    ending = stops.arriving(dt) & (choices.support.still | contacts.jamming | turned)
    grip = contacts.forces if record is None else record.grip
    support = choices.support._replace(still=jnp.where(short, start.held, choices.support.still))
    held, stops, grip = gripped(model, end, dt, start.held, stops, support, grip)
    state = start._replace(
        x=end,
        forces=contacts.forces,
        slip=slip,
        still=still,
        sticking=sticking,
        held=held,
        stopped=stopped,
    )
    choices = choices._replace(forces=contacts.solutions)
    code = first_failure(
        0,
        singular_mass=all_finite(cones.mass) & ~is_regular(cones.mass),
        non_finite=~all_finite(free, offset, terms.coefficients),
        invalid_input=jnp.any(cones.active & (terms.coefficients < 0)),
        contact_failure=~solution.solved,
    )
    velocity = (x.v + end.v) / 2
    friction = jnp.sum(solution.impulses[:, 1:] * (cones.rows[:, 1:] @ velocity))
    works = [h * power(model, middle, velocity), friction]
    if surfaces_move(model):
        # Simpson's rule, as the midpoint alone misses much of a motion that starts from rest.
        first, mid, last = (work_of_impulses(model, y) for y in (x, middle, end))
        driven = (first + 4 * mid + last) / 6
        works.append(solution.impulses[: len(driven), 0] @ driven)
    motion = Motion(
        end.v, energy(model, end), cones.mass, v_scale, contacts.acceleration, jnp.stack(works)
    )
    return MidpointStep(state, choices, contacts, stops, jnp.any(ending), grip, motion, code)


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
        return (
            y.q,
            y.v,
            forces_at(model, y, dt, choices.support, mean.forces if search else choices.forces),
        )

    q, v, forces = lax.cond(jnp.any(choices.support.resting), in_contact, lambda: (x.q, x.v, mean))
    return x._replace(q=q, v=v), forces


def _for_derivatives(modes: Modes, start: MoreauState, arriving: Array, short: Array) -> Modes:
    """At the boundary between stick and slip, differentiate the mode that the motion arrived in."""
    pressed = modes.pressed | (short & (start.forces[:, 0] > 0))
    return Modes(pressed, (modes.stuck & ~arriving) | (short & pressed & start.sticking))
