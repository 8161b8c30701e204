"""The equations of DMOC, each between two neighbouring nodes: steps, events and the two ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import rate
from ...mechanics._jump import apply_reset, jump_map
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, acceleration
from ...numerics._margin import margin
from ...numerics._traced import Traced
from ...numerics.optimisers._banded_program import ElementTerms
from .._problem import aux_of, free_state, with_free_state
from . import _friction as friction
from ._coulomb import ClosedSet
from ._events import EventFlags
from ._interval import Interval, join, where_applicable
from ._nodes import NodeGrid, NodeUnknowns, PhaseState, take

_CLEARANCE = 1e-6
"""By how much a `when` must hold, in typical sizes: far more than the solver's tolerance."""


class IntervalData(NamedTuple):
    """The data of a step: its phase, the gaps and guards to keep at its end, whether it is the
    first and whether the last of its phase, and a typical force of friction in each slot."""

    phase: PhaseState
    gaps: Bool[Array, " gaps"]
    guards: Bool[Array, " transitions"]
    ends: Bool[Array, " 2"]
    size: Float[Array, " slots"]


class EventData(NamedTuple):
    """The data of an event. `struck` picks the gaps of its impact; a `final` one ends the plan.

    `scale` holds the typical sizes of a node's unknowns.
    """

    before: PhaseState
    after: PhaseState
    now: EventFlags
    struck: Float[Array, "struck gaps"]
    final: Bool[Array, ""]
    scale: Float[Array, " width"]


def step_terms(grid: NodeGrid, interval: IntervalData, left: Array, right: Array) -> ElementTerms:
    """One interval: the forced discrete Euler-Lagrange equations, and the limits along the way."""
    problem, model, phase = grid.problem, grid.problem.model, interval.phase
    step, closed = Interval(grid, phase, left, right), ClosedSet(model, phase.active)
    points, forces, x1 = step.lobatto_points(), grid.forces(step.a), step.x1
    reactions = [closed.generalised(x, take(forces, k)) for k, x in enumerate(points)]
    equalities = [
        *step.discrete_euler_lagrange(reactions),
        *map(closed.values, points[1:]),
        closed.speeds(x1).normal,
        *step.velocity_constraints(),
        *step.copies(),
    ]
    if grid.looks_back:
        equalities.append(jnp.where(interval.ends[1], step.b.u - grid.by_stage(x1.u), 0))
    pressing = jnp.any(phase.active > 0, axis=1)
    inequalities = [
        where_applicable(interval.gaps, model.gaps(x1)),
        where_applicable(interval.guards, model.guards(x1)),
        where_applicable(pressing, forces.normal[:, model.layout.constraints :]),
        problem.path(step.x0),
        problem.path(x1),
    ]
    if phase.friction is not None:
        more = friction.along_interval(step, closed, phase.friction, interval.ends, interval.size)
        equalities, inequalities = equalities + more[0], inequalities + more[1]
    return ElementTerms(step.cost(), *map(join, (equalities, inequalities, step.bounds())))


def event_terms(grid: NodeGrid, switch: EventData, left: Array, right: Array) -> ElementTerms:
    """One event: the motion is on its surface, and jumps by the impact law or the reset."""
    model, now = grid.problem.model, switch.now
    a, b = grid.unflatten(left), grid.unflatten(right)
    before, after = grid.point(a, switch.before), grid.point(b, switch.after)
    law = _smooth_jump if switch.after.friction is None else _rough_jump
    jumped, (on_jump, impulses), releases = law(grid, switch, (a, b), before, after)
    speed = rate(model.gaps, before)
    equalities = [
        b.q - jumped.q,
        *on_jump[:1],
        b.t - a.t,
        b.memory - grid.memory(jumped),
        b.initial - a.initial,
        b.aux - aux_of(jumped),
        arrival(model, before, now),
        # A contact that would bounce can close only if it is reached at no speed.
        jnp.where(now.close, model.restitution(before) * speed, 0),
        *on_jump[1:],
    ]
    inequalities = [where_applicable(now.struck, -speed), *impulses]
    if depends_on_motion(model.allowed):
        margins = _clear_margins(model, before, grid.unflatten(switch.scale))
        inequalities.append(where_applicable(now.fired & jnp.isfinite(margins), margins))
    if grid.releases:
        leaving = where_applicable(now.release & now.jumps, rate(model.gaps, after))
        inequalities += [*releases, leaving]
    return ElementTerms(jnp.zeros_like(a.t), join(equalities), join(inequalities), left[:0])


def _smooth_jump(
    grid: NodeGrid, switch: EventData, nodes: Any, before: Point, after: Point
) -> tuple[Point, friction.Rows, list[Array]]:
    """Without friction: the state after the jump, its rows, and those of a release."""
    model, now = grid.problem.model, switch.now
    collides = len(switch.struck) or model.layout.constraints
    jumped, impulses = jump(model, before, now, switch.struck if collides else None)
    equalities, releases = [after.v - jumped.v], []
    if collides and model.resets:
        # The projection is there to remove rounding, not to mend a reset that leaves its surfaces.
        equalities.append(jumped.q - jump(model, before, now, None)[0].q)
    if grid.releases:
        # On its own, a release is where the force changes sign, if need be as the input jumps.
        forces = jax.vmap(lambda u: contact_forces(model, before._replace(u=u)))
        pushed, pulled = forces(jnp.stack([before.u, jnp.where(switch.final, before.u, after.u)]))
        releases = [where_applicable(now.release & ~now.jumps, f) for f in (pushed, -pulled)]
    pushing = where_applicable(jnp.any(switch.struck > 0, axis=1), impulses)
    return jumped, (equalities, [pushing]), releases


def _rough_jump(
    grid: NodeGrid, switch: EventData, nodes: Any, before: Point, after: Point
) -> tuple[Point, friction.Rows, list[Array]]:
    """The same with friction, where the impulses are unknowns and may be redundant."""
    model, now, size = grid.problem.model, switch.now, grid.unflatten(switch.scale)
    jumped, (own, following) = jump(model, before, now, None)[0], map(grid.forces, nodes)
    struck, closed = ClosedSet(model, switch.struck), ClosedSet(model, switch.after.active)
    mode, typical = switch.after.friction, grid.forces(size).tangential[0, :, 0]
    instant = friction.Instant(now, jumped._replace(closed=before.closed), after, mode, typical)
    equalities, inequalities = friction.impact(struck, instant, take(own, 0), size.duration)
    stops = switch.before.friction.to_rest[:, None] & mode.rough
    equalities.append(jnp.where(stops, model.friction.slips(before), 0))
    if model.resets:
        equalities.append(jnp.where(jnp.any(now.fired), struck.values(jumped), 0))
    if friction.has_breakaway(model):
        applies = jnp.any(mode.from_rest) & ~switch.final
        more = friction.breakaway(closed, instant, take(own, 1), applies)
        equalities, inequalities = equalities + more[0], inequalities + more[1]
    alone = ~now.jumps & ~switch.final
    releases = (
        friction.lift_off(closed, instant, take(following, 0), alone) if grid.releases else []
    )
    return jumped, (equalities, inequalities), releases


def start_terms(grid: NodeGrid, phase: PhaseState, left: Array, right: Array) -> ElementTerms:
    """The free start of a cycle: the last node is tied to it, and it lies on its constraints."""
    a, closed = grid.unflatten(left), ClosedSet(grid.problem.model, phase.active)
    x = grid.point(a, phase)
    speeds = closed.speeds(x)
    equalities = [a.initial - free_state(x), closed.values(x), speeds.normal]
    equalities += [x.q[i : i + 4] @ x.q[i : i + 4] - 1 for i in x.space.quaternions]
    if phase.friction is not None:
        equalities.append(jnp.where(closed.mode(phase.friction).stuck, speeds.tangential, 0))
    return ElementTerms(jnp.zeros_like(a.t), join(equalities), left[:0], left[:0])


def end_terms(
    grid: NodeGrid, phases: tuple[PhaseState, PhaseState], left: Array, right: Array
) -> ElementTerms:
    """The last node: the final cost, the goal, periodicity and the total time."""
    problem, b = grid.problem, grid.unflatten(right)
    x = grid.point(b, phases[1])
    total, fixed = b.t - problem.start.t, problem.shortest == problem.longest
    equalities = [problem.goal(x), jnp.where(fixed, total - problem.longest, 0)]
    if problem.periodic is not None:
        first = with_free_state(problem.start, b.initial)._replace(closed=phases[0].closed)
        equalities.append(problem.periodic(first, x))
    in_time = where_applicable(
        ~fixed, jnp.stack([total - problem.shortest, problem.longest - total])
    )
    return ElementTerms(problem.final_cost(x), join(equalities), in_time, left[:0])


def arrival(model: Model, x: Point, now: EventFlags) -> Float[Array, " surfaces"]:
    """The gaps and guards that vanish at an event, with zeros for the others."""
    return join([jnp.where(now.struck, model.gaps(x), 0), jnp.where(now.fired, model.guards(x), 0)])


def jump(model: Model, x: Point, now: EventFlags, struck: Array | None) -> tuple[Point, Array]:
    """The state just after an event, and the impulses of the gaps that `struck` picks.

    With `None` there is no impact at all, not even on the constraints.
    """
    transition = jnp.argmax(jnp.append(now.fired, True))
    if struck is None:
        x, impulses = apply_reset(model, x, transition), x.q[:0]
    else:
        restitution = jnp.where(now.struck, model.restitution(x), 0)
        x, impulses = jump_map(model, x, transition, jnp.any(struck > 0, axis=0), restitution)
        impulses = struck @ impulses
    return x._replace(closed=x.closed & ~now.release | now.close), impulses


def depends_on_motion(function: Traced) -> bool:
    """Whether a function of a `Point` reads its coordinates, its velocities or its time."""
    return any(reads(function, field) for field in ("q", "v", "t"))


def _clear_margins(model: Model, x: Point, size: NodeUnknowns) -> Float[Array, " transitions"]:
    """By how much each `when` holds at `x`, less a clearance, as `>` fails on the boundary."""

    def margins(q: Array, v: Array, t: Array) -> Array:
        return margin(model.allowed, x._replace(q=q, v=v, t=t))

    by_q, by_v, by_t = lax.stop_gradient(jax.jacfwd(margins, (0, 1, 2))(x.q, x.v, x.t))
    typical = jnp.abs(by_q) @ size.q + jnp.abs(by_v) @ size.v + jnp.abs(by_t) * size.t
    return margins(x.q, x.v, x.t) - _CLEARANCE * typical


def contact_forces(model: Model, x: Point) -> Float[Array, " gaps"]:
    """The force of each closed gap."""
    return acceleration(ActiveSet(model, x.closed), x)[1]
