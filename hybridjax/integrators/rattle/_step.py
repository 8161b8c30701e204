"""One step or partial step of `Rattle`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import is_regular, mass_matrix, rate, restitution_of
from ...mechanics._model import Model
from ...mechanics._sites import Scalar, is_spatial, on_gaps, on_normals, on_sites
from ...mechanics._space import moved
from ...mechanics._surfaces import force_scale
from ...numerics._cone_solver import ConeSolution, Outcome, solve_cones
from ...numerics._cones import Cones, Sites, length
from ...numerics._linear import diagonal
from ...numerics._table import select
from .._failures import all_finite, first_failure
from .._interface import Span
from ..stepping._auxiliary import with_aux_after
from ..stepping._forces import Support
from ..stepping._grip import gripped
from ..stepping._guards import BAND, Stops, may_rub
from ..stepping._impact import has_bad_restitution
from ..stepping._state import NO_SLIP, SHORT, Motion, is_short
from ._energy import Kick, energy_after, is_passive, works_of
from ._stages import Start, drifted, first_stage, second_stage, stiff_drag, with_slopes_at
from ._state import RattleState, Solver, StepRecord

_TOUCHING, _TOUCHING_ROUNDINGS = 7e-11, 25
"""A gap or a slip below this part of its terms, or so many roundings, is what the solver leaves
of zero."""
_SOFTNESS = 0.3
"""That of the first stage's search is eps to this power (2e-5). The gaps' rounding over it shifts
redundant loads."""
_WILDEST = 4
"""A guess is dropped if it changes the velocities by so many times their scale."""
_CHANGES_TO_STOP = 2
"""A slip is far from stopping if it is so many times what half a step could change it by."""
_MOST_TURN = 0.25
"""The angle by which a loaded normal may turn in a step, in the metric of the masses."""


class RattleStep(NamedTuple):
    """A solved step.

    Attributes:
        end: Where it leads.
        record: What derivatives need of it.
        stops: The slips' guards.
        motion: What the check of stability needs of it, unless it is short.
        gaps: At its end.
        speeds: Theirs.
        start: The gaps at its start.
        before: Their speeds there.
        gap_scale: That of the rounding in the surfaces.
        jitter: That of the rounding which the solve passes from its surfaces to each gap.
        jolted: Whether a near gap has landed within it.
        solved: Whether its equations were, by a root whose contacts are passive and turn little.
        code: A failure that no shorter step would mend, or zero.
    """

    end: RattleState
    record: StepRecord
    stops: Stops
    motion: Motion
    gaps: Float[Array, " gaps"]
    speeds: Float[Array, " gaps"]
    start: Float[Array, " gaps"]
    before: Float[Array, " gaps"]
    gap_scale: Float[Array, " surfaces"]
    jitter: Float[Array, " gaps"]
    jolted: Bool[Array, ""]
    solved: Bool[Array, ""]
    code: Int[Array, ""]


def rattle_step(
    model: Model,
    start: RattleState,
    asked: Span,
    given: Solver | StepRecord,
    tolerance: float = 0.0,
) -> RattleStep:
    """The step that is `asked` for. Given its record, it can be differentiated.

    The equations divide by the length, so a very short step is a part of one that is less so.
    """
    h, dt = asked.h, asked.dt
    eps, short = float(jnp.finfo(h.dtype).eps), is_short(h, dt)
    known = given if isinstance(given, StepRecord) else None
    x, span = with_aux_after(model, start.x, h / 2), jnp.where(short, eps**SHORT * dt, h)
    here = Start.at(model, x)
    # Asked first, this factorises the mass outside the loop over the sites, which then reuses it.
    is_singular = all_finite(here.mass) & ~is_regular(here.mass)
    free = lax.stop_gradient(force_scale(model, x) / diagonal(here.mass))
    v_scale, before = jnp.abs(x.v) + span * free, here.speeds
    kept = short & ~start.jumped
    left = _left_over(before, kept & start.sticking)
    # The first stage takes the mean of the slips here and at its end, and both have what is left.
    here = here._replace(speeds=before - 2 * left)

    if isinstance(given, Solver):
        gap_scale = given.gap_scale + here.gap_scale(model, dt)
        start = start._replace(near=start.near | given.trial.unlocated)
        cones = first_stage(model, here, start, span, dt, gap_scale, v_scale)
        guess = _guess(start, given, span, diagonal(here.mass), v_scale)
        problem = with_slopes_at(model, x, cones, guess[0])
        first, mean = solve_cones(problem, guess, tolerance, eps**_SOFTNESS)
    else:
        gap_scale, start = jnp.zeros_like(here.gaps), start._replace(near=given.near)
        cones = first_stage(model, here, start, span, dt, gap_scale, v_scale)
        first, mean = solve_cones(cones, given.stages[0])

    last = drifted(x._replace(v=x.v + first.change), span)
    left_of_zero = max(_TOUCHING, _TOUCHING_ROUNDINGS * eps)
    is_zero = mean.speeds[:, 0] <= left_of_zero * (mean.scales[:, 0] + cones.noise)
    touching = start.near & on_gaps(model, first.modes.pressed | is_zero)
    touching = touching if known is None else known.touching
    struck = touching & ~start.resting & (on_gaps(model, before[:, 0]) < 0) & ~short
    rebound = on_sites(model, restitution_of(model, x, struck), 0) * before[:, 0]
    lead, drag = _lead(model, cones, first, before, mean), stiff_drag(model, last, span)
    offset, mass = on_normals(before, rebound) + lead - left, mass_matrix(model, last)
    later = second_stage(model, x, last, span, offset, touching, start.held, cones, drag)
    second, outcome = solve_cones(later, first[:2] if known is None else known.stages[1], tolerance)

    change, part = first.change + second.change, jnp.where(short, h / span, 1)
    end = moved(x, h * (x.v + part * first.change))._replace(v=x.v + part * change, t=x.t + h)
    end = with_aux_after(model, end, h / 2)

    after, sizes = outcome.speeds - lead, jnp.sum(outcome.scales[:, 1:], axis=1)
    # Where nothing moves or pushes, a slip has no scale but what its friction could take.
    sizes += outcome.law.coefficient * jnp.abs(second.impulses[:, 0]) / later.inertia[:, -1]
    # A landing within the step makes slips and forces jump, at a time that is not located.
    jolted = jnp.any(touching & ~start.resting) & ~short
    sliding = ~short & ~jolted & may_rub(outcome.law, second.modes) & ~start.stopped
    zero, least = eps**NO_SLIP * sizes, BAND * left_of_zero * sizes
    stops = Stops.of(outcome.law, (before, after), second.impulses, zero, sliding, span)
    stops = stops.ending_within(least, asked)
    if known is None:
        # At the boundary between stick and slip, differentiate the mode that the motion arrived in.
        modes = second.modes._replace(stuck=second.modes.stuck & ~stops.arriving(dt))
        second = second._replace(modes=modes)

    sticking = later.active & (length(after[:, 1:]) <= least)
    sticking |= stops.arriving(dt) & stops.stopping(dt)
    lands = on_gaps(model, second.modes.pressed & (rebound == 0))
    forces = (first.impulses + second.impulses) * (1 / span)
    state = RattleState(
        x=end,
        resting=jnp.where(short, start.resting, start.resting | lands),
        near=start.near,
        forces=jnp.where(kept, start.forces, forces),
        sticking=jnp.where(kept, start.sticking, sticking),
        stopped=start.stopped | (sticking & ~short),
        held=start.held,
        jumped=jnp.array(False),
    )
    still = jnp.where(short, start.held, sticking)
    support = Support(state.resting & (touching | short), x.closed, still)
    grip = state.forces if known is None else known.grip
    held, stops, grip = gripped(model, end, dt, start.held, stops, support, grip, jolted)
    kicks = Kick(here.mass, first, mean), Kick(mass, second, outcome)
    lifts = jnp.pad(jnp.maximum(-here.gaps, 0) / dt, (0, len(before) - len(here.gaps)))
    solved = first.solved & second.solved
    is_sound = is_passive(cones, *kicks, before, after, lifts - rebound)
    solved &= short | (is_sound & ~_turns_far(model, cones, later, first.modes.pressed))
    # What a search has left of a slip would look like an acceleration in a short step.
    gained = jnp.where(jnp.abs(change) > eps**NO_SLIP * v_scale, change, 0)
    # These come from `last` rather than `end`, whose kinematics would have to be worked out anew.
    whole = last._replace(v=x.v + change)
    motion = Motion(
        whole.v,
        energy_after(model, last, kicks[1]),
        mass,
        v_scale + jnp.abs(change),
        gained * (1 / span),
        works_of(model, x, last, span, *kicks, drag),
    )
    gaps, speeds = (
        jnp.where(short, old + part * (new - old), new)
        for old, new in (
            (on_gaps(model, here.gaps), model.gaps(whole)),
            (on_gaps(model, before[:, 0]), rate(model.gaps, whole)),
        )
    )
    code = first_failure(
        0,
        singular_mass=is_singular,
        non_finite=~all_finite(v_scale, jnp.sum(before), jnp.sum(model.friction.kinetic(x))),
        invalid_input=jnp.any(cones.active & (mean.law.coefficient < 0))
        | has_bad_restitution(model, x, struck),
    )
    return RattleStep(
        end=state._replace(held=held),
        record=StepRecord((first, second), start.near, touching, stops.slip, grip),
        stops=stops,
        motion=motion,
        gaps=gaps,
        speeds=speeds,
        start=on_gaps(model, here.gaps),
        before=on_gaps(model, before[:, 0]),
        gap_scale=gap_scale,
        jitter=_jitter(model, cones, gap_scale),
        jolted=jolted,
        solved=solved,
        code=code,
    )


def _turns_far(model: Model, first: Cones, second: Cones, pressed: Array) -> Bool[Array, ""]:
    """Whether the normal of a gap that is `pressed` has turned too far for the step to follow.

    The first stage pushes along the old normal, so friction can jam, and the second drains energy.
    """
    old, new = (on_gaps(model, cones.rows[:, 0]) for cones in (first, second))
    excess = ((new - old) ** 2 - _MOST_TURN**2 * old**2) @ (1 / diagonal(first.mass))
    return jnp.any(on_gaps(model, pressed) & (excess > 0))


def _left_over(speeds: Sites, stopped: Bool[Array, " sites"]) -> Sites:
    """What is left of the slips that have `stopped`.

    A short step must not see it, as it stands for the motion after the stop in derivatives.
    """
    slips = jnp.where(stopped[:, None], lax.stop_gradient(speeds[:, 1:]), 0)
    return jnp.pad(slips, ((0, 0), (1, 0)))


def _jitter(model: Model, cones: Cones, gap_scale: Array) -> Float[Array, " gaps"]:
    """Closing a surface to its rounding moves every coordinate, by at most an equal energy.

    A gap with small terms, such as a joint's limit at zero, cannot be located better than that.
    """
    count = len(gap_scale)
    energy = jnp.where(cones.active[:count], cones.inertia[:count, 0], 0) @ gap_scale**2
    return on_gaps(model, jnp.abs(cones.rows[:, 0]) @ jnp.sqrt(energy / diagonal(cones.mass)))


def _guess(start: RattleState, solver: Solver, h: Scalar, masses: Array, v_scale: Array) -> tuple:
    """The unknowns of the first stage, from the last trial or else from the last step.

    A jam or a landing in a short step looks like a huge force, which must not last for a long one.
    """
    mean, forces = select(
        solver.trial.h > 0, solver.trial[1:3], (solver.acceleration, start.forces)
    )
    time = jnp.where(masses @ (h * mean) ** 2 > _WILDEST**2 * (masses @ v_scale**2), 0, h / 2)
    return time * mean, time * forces


def _lead(
    model: Model, cones: Cones, first: ConeSolution, before: Sites, outcome: Outcome
) -> Sites:
    """What to add to a spatial slip at the step's end, to turn it towards the mean slip.

    Friction against the mean slip is of second order. Near a stop it would chatter, so the lead
    fades out before.
    """
    mean = outcome.speeds
    if not is_spatial(model).any():
        return jnp.zeros_like(mean)
    slip, eps = length(mean[:, 1:]), float(jnp.finfo(mean.dtype).eps)
    mobility = 1 / cones.inertia[:, -1]
    change = length((mean - before)[:, 1:]) + length(first.impulses[:, 1:]) * mobility
    change += eps**SHORT * (slip + jnp.sum(outcome.scales[:, 1:], axis=1))
    weight = jnp.maximum(slip / jnp.where(change > 0, change, 1) - _CHANGES_TO_STOP, 0)
    return jnp.where(is_spatial(model), weight[:, None] * mean, 0)
