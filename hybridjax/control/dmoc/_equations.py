"""The equations of DMOC, each between two neighbouring nodes: steps, events and the two ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...integrators.variational._legendre import (
    Scheme,
    legendre_transforms,
    over_stages,
    tableau_of,
)
from ...mechanics._dynamics import (
    Surfaces,
    momentum,
    normals,
    rate,
)
from ...mechanics._jump import apply_reset, jump_map
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, acceleration
from ...numerics._margin import margin
from ...numerics._traced import Traced
from ...numerics.optimisers._banded_program import ElementTerms
from ._nodes import NodeGrid, NodeUnknowns, PhaseState
from ._schedule import EventFlags

_LOBATTO_WEIGHTS = {2: (1 / 2, 1 / 2), 4: (1 / 6, 2 / 3, 1 / 6)}
_CLEARANCE = 1e-6
"""By how much a `when` must hold, in typical sizes: far more than the solver's tolerance."""


class IntervalData(NamedTuple):
    """The data of a step: its phase, the gaps and guards to keep at its end, and if it is last."""

    phase: PhaseState
    gaps: Bool[Array, " gaps"]
    guards: Bool[Array, " transitions"]
    last: Bool[Array, ""]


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
    a, b = grid.unflatten(left), grid.unflatten(right)
    h = a.duration / grid.steps
    x0 = grid.point(a, phase)
    x1 = x0._replace(q=b.q, v=b.v, t=a.t + h, u=grid.input_at(a, 1))
    scheme, velocities = Scheme(grid.order), a.velocities.reshape(grid.stages, -1)
    table, forces = tableau_of(scheme, x0), a.forces.reshape(grid.stages + 1, grid.surfaces)
    step = x0, h, velocities, grid.input_at(a, table.nodes[:, None])
    p0, p1 = legendre_transforms(scheme, model, *step)

    # The surfaces hold at the Lobatto points, through impulses there, as in the integrator.
    active = surfaces(model, phase.active)
    inner = zip(table.to_lobatto[1:-1] @ velocities, table.lobatto[1:-1], strict=True)
    points = [x0, *(x0._replace(q=a.q + h * path, t=a.t + h * c) for path, c in inner), x1]
    shares = zip(_LOBATTO_WEIGHTS[grid.order], forces, points, strict=True)
    impulses = jnp.stack([h * weight * force @ normals(active, x) for weight, force, x in shares])
    equalities = [
        b.q - a.q - h * (table.weights @ velocities),
        momentum(model, x0) + table.reactions @ impulses[:-1] - p0,
        momentum(model, x1) - table.lobatto @ impulses - p1,
        *map(active, points[1:]),
        rate(active, x1),
        b.t - x1.t,
        b.duration - a.duration,
        b.memory - a.memory,
        b.initial - a.initial,
    ]
    if grid.releases:
        # A release needs the input that acted just before it.
        equalities.append(jnp.where(interval.last, b.u - grid.by_stage(x1.u), 0))
    pressing = jnp.any(phase.active > 0, axis=1)
    inequalities = [
        _where_applicable(interval.gaps, model.gaps(x1)),
        _where_applicable(interval.guards, model.guards(x1)),
        _where_applicable(pressing, forces[:, model.layout.constraints :]),
        problem.path(x0),
        problem.path(x1),
    ]
    lower, upper = grid.input_bounds
    bounds = [
        a.duration,
        _where_applicable((lower < upper) & jnp.isfinite(lower), a.u - lower),
        _where_applicable((lower < upper) & jnp.isfinite(upper), upper - a.u),
    ]
    cost = h * (table.weights @ over_stages(problem.running_cost, scheme, *step))
    return ElementTerms(cost, *map(_join, (equalities, inequalities, bounds)))


def event_terms(grid: NodeGrid, switch: EventData, left: Array, right: Array) -> ElementTerms:
    """One event: the motion is on its surface, and jumps by the impact law or the reset."""
    model, now = grid.problem.model, switch.now
    a, b = grid.unflatten(left), grid.unflatten(right)
    before, after = grid.point(a, switch.before), grid.point(b, switch.after)
    collides = len(switch.struck) or model.layout.constraints
    jumped, impulses = jump(model, before, now, switch.struck if collides else None)
    speed = rate(model.gaps, before)
    equalities = [
        b.q - jumped.q,
        b.v - jumped.v,
        b.t - a.t,
        b.memory - grid.memory(jumped),
        b.initial - a.initial,
        arrival(model, before, now),
        # A contact that would bounce can close only if it is reached at no speed.
        jnp.where(now.close, model.restitution(before) * speed, 0),
    ]
    if collides and model.resets:
        # The projection is there to remove rounding, not to mend a reset that leaves its surfaces.
        equalities.append(jumped.q - jump(model, before, now, None)[0].q)
    inequalities = [
        _where_applicable(now.struck, -speed),
        _where_applicable(jnp.any(switch.struck > 0, axis=1), impulses),
    ]
    if depends_on_motion(model.allowed):
        margins = _clear_margins(model, before, grid.unflatten(switch.scale))
        inequalities.append(_where_applicable(now.fired & jnp.isfinite(margins), margins))
    if grid.releases:
        # On its own, a release is where the force changes sign, if need be as the input jumps.
        alone = ~jnp.any(now.struck) & ~jnp.any(now.fired)
        forces = jax.vmap(lambda u: contact_forces(model, before._replace(u=u)))
        pushed, pulled = forces(jnp.stack([before.u, jnp.where(switch.final, before.u, after.u)]))
        inequalities += [
            _where_applicable(now.release & alone, pushed),
            _where_applicable(now.release & alone, -pulled),
            _where_applicable(now.release & ~alone, rate(model.gaps, after)),
        ]
    return ElementTerms(jnp.zeros_like(a.t), _join(equalities), _join(inequalities), left[:0])


def start_terms(grid: NodeGrid, phase: PhaseState, left: Array, right: Array) -> ElementTerms:
    """The free start of a cycle: the last node is tied to it, and it lies on its constraints."""
    a = grid.unflatten(left)
    x, active = grid.point(a, phase), surfaces(grid.problem.model, phase.active)
    equalities = [a.initial - jnp.concatenate([a.q, a.v]), active(x), rate(active, x)]
    return ElementTerms(jnp.zeros_like(a.t), _join(equalities), left[:0], left[:0])


def end_terms(
    grid: NodeGrid, phases: tuple[PhaseState, PhaseState], left: Array, right: Array
) -> ElementTerms:
    """The last node: the final cost, the goal, periodicity and the total time."""
    problem, b = grid.problem, grid.unflatten(right)
    x = grid.point(b, phases[1])
    total, fixed = b.t - problem.start.t, problem.shortest == problem.longest
    equalities = [problem.goal(x), jnp.where(fixed, total - problem.longest, 0)]
    if problem.periodic is not None:
        q, v = jnp.split(b.initial, 2)
        first = problem.start._replace(q=q, v=v, closed=phases[0].closed)
        equalities.append(problem.periodic(first, x))
    in_time = _where_applicable(
        ~fixed, jnp.stack([total - problem.shortest, problem.longest - total])
    )
    return ElementTerms(problem.final_cost(x), _join(equalities), in_time, left[:0])


def surfaces(model: Model, chosen: Float[Array, "rows gaps"]) -> Surfaces:
    """The holonomic constraints, followed by the chosen gaps."""
    return lambda x: jnp.concatenate([model.constraints(x), chosen @ model.gaps(x)])


def arrival(model: Model, x: Point, now: EventFlags) -> Float[Array, " surfaces"]:
    """The gaps and guards that vanish at an event, with zeros for the others."""
    return _join(
        [jnp.where(now.struck, model.gaps(x), 0), jnp.where(now.fired, model.guards(x), 0)]
    )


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


def _where_applicable(applies: Bool[Array, "..."], values: Array) -> Array:
    """Inequalities, with those that do not apply replaced by one that holds."""
    return jnp.where(applies, values, 1)


def _join(parts: list[Array]) -> Float[Array, " rows"]:
    return jnp.concatenate([part.ravel() for part in parts])
