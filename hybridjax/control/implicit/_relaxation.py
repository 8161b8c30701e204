"""The relaxed complementarity problem: a time-stepping scheme whose contact forces are unknowns.

A step is that of `DMOC` of order 2, with one force for each contact throughout. The contact laws
say that certain products of non-negative factors vanish. Here each may be up to `slackness`
(Scholtes 2001), so a contact can act a little from afar, and the solver sees what it is good for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._dynamics import normals, rate
from ...numerics.optimisers._banded_program import BandedProgram, ElementGroup, ElementTerms
from ..dmoc._coulomb import ClosedSet, Forces, SlipMode, rough_directions
from ..dmoc._equations import end_terms, start_terms
from ..dmoc._interval import Interval, join, where_applicable
from ..dmoc._nodes import NodeGrid, PhaseState
from ..dmoc._program import DMOCProgram


class Sizes(NamedTuple):
    """Typical values: of each gap and its force, and of each contact point's slip and friction."""

    gap: Float[Array, " gaps"]
    force: Float[Array, " gaps"]
    slip: Float[Array, " points"]
    friction: Float[Array, " points"]


class StepData(NamedTuple):
    """What a relaxed step is given."""

    phase: PhaseState
    sizes: Sizes
    slackness: Float[Array, ""]


class Factors(NamedTuple):
    """Those of the contact laws in one step, in typical sizes.

    Attributes:
        gap: The gap half a step after the step, plus the restitution times that half a step before
            it. Where this is zero, the motion obeys Newton's law (Paoli and Schatzman 2002).
        force: The normal force of each gap.
        slip: The slip of each contact point after the step.
        speed: An upper bound of its length.
        friction: The force of friction.
        bound: The radius of its cone.
    """

    gap: Float[Array, "*steps gaps"]
    force: Float[Array, "*steps gaps"]
    slip: Float[Array, "*steps points directions"]
    speed: Float[Array, "*steps points"]
    friction: Float[Array, "*steps points directions"]
    bound: Float[Array, "*steps points"]


def relaxed_program(
    program: DMOCProgram, scale: Float[Array, " width"], slackness: Float[Array, ""]
) -> BandedProgram:
    """The program, on the grid of one phase that has room for the force of every gap."""
    grid = program.grid
    phase, once = grid.phase(grid.problem.start), jnp.ones(1, bool)
    data, single = _repeated(StepData(phase, sizes_of(grid, scale), slackness), grid.steps, 1)
    steps = jnp.arange(grid.steps)
    elements = [
        ElementGroup(step_terms, data, steps, steps >= 0, share=1 / grid.steps),
        ElementGroup(end_terms, (single.phase, single.phase), steps[-1:], once),
    ]
    if grid.problem.periodic is not None:
        elements.append(ElementGroup(start_terms, single.phase, steps[:1], once))
    scales = jnp.broadcast_to(scale, (grid.nodes, len(scale)))
    return BandedProgram(grid, tuple(elements), scales, _free(program, scales))


def step_terms(grid: NodeGrid, data: StepData, left: Array, right: Array) -> ElementTerms:
    """One step: the discrete Euler-Lagrange equations, and the relaxed contact laws."""
    problem, step = grid.problem, Interval(grid, data.phase, left, right)
    contacts, count = _all_contacts(grid), problem.model.layout.constraints
    ends = zip((step.x0, step.x1), _forces(step), strict=True)
    equalities = [
        *step.discrete_euler_lagrange([contacts.generalised(x, force) for x, force in ends]),
        contacts.values(step.x1)[:count],
        contacts.speeds(step.x1).normal[:count],
        *step.velocity_constraints(),
        *step.copies(),
    ]
    now = factors(step, data.sizes)
    inequalities = [
        *signorini(now, data.slackness),
        *coulomb(now, data.slackness, _rough(grid)),
        problem.path(step.x0),
        problem.path(step.x1),
    ]
    return ElementTerms(step.cost(), *map(join, (equalities, inequalities, step.bounds())))


def signorini(now: Factors, slackness: Array) -> list[Array]:
    """Not negative if no gap is, and each force pushes, and only where its gap is nearly zero."""
    return [now.gap, now.force, slackness - now.gap * now.force]


def coulomb(now: Factors, slackness: Array, rough: Array) -> list[Array]:
    """Not negative if friction is within its cone, and dissipates nearly the most that it can."""
    if not rough.size:
        return []
    shortfall = now.bound * now.speed + jnp.sum(now.friction * now.slip, axis=1)
    cone, one = SlipMode(rough, *[jnp.zeros(len(rough), bool)] * 4), jnp.ones_like(now.bound)
    return [
        cone.in_cone(now.friction, now.bound, one),
        cone.in_cone(now.slip, now.speed, one),
        where_applicable(rough[:, 0], slackness - shortfall),
        *([where_applicable(cone.spatial, now.speed)] if rough.shape[1] == 2 else []),
    ]


def factors(step: Interval, sizes: Sizes) -> Factors:
    """Those of a step."""
    model, x0, x1, contacts = step.model, step.x0, step.x1, _all_contacts(step.grid)
    ahead = model.gaps(x1) + step.h / 2 * rate(model.gaps, x1)
    behind = model.gaps(x0) - step.h / 2 * rate(model.gaps, x0)
    forces = _forces(step)[1]
    gap, force = ahead + model.restitution(x0) * behind, forces.normal[model.layout.constraints :]
    if not model.layout.frictional:
        none = forces.tangential
        return Factors(gap / sizes.gap, force / sizes.force, none, gap[:0], none, gap[:0])
    bound = contacts.coefficients(x1, False) * contacts.loads(x1, forces)
    return Factors(
        gap / sizes.gap,
        force / sizes.force,
        contacts.slips(x1) / sizes.slip[:, None],
        step.grid.forces(step.a).tangential[1, :, 0] / sizes.friction,
        forces.tangential / sizes.friction[:, None],
        bound / sizes.friction,
    )


def sizes_of(grid: NodeGrid, scale: Float[Array, " width"]) -> Sizes:
    """The typical values, from those of a node's unknowns."""
    model, x, size = grid.problem.model, grid.problem.start, grid.unflatten(scale)
    forces = grid.forces(size)
    slopes = jax.jacfwd(lambda v: _all_contacts(grid).slips(x._replace(v=v)))(x.v)
    gap = jnp.linalg.norm(normals(model.gaps, x) * grid.lengths(size), axis=1)
    slip = jnp.sqrt(jnp.sum((slopes * size.v) ** 2, axis=(1, 2)))
    return Sizes(
        jnp.where(gap > 0, gap, 1),
        forces.normal[0, model.layout.constraints :],
        jnp.where(slip > 0, slip, 1),
        jnp.max(forces.tangential[0], axis=1, initial=0),
    )


def _forces(step: Interval) -> tuple[Forces, Forces]:
    """Those at the step's two ends, where only the constraints' differ.

    That frees the second force of friction to stand for `Factors.speed`.
    """
    (first, last), (friction, _) = step.grid.forces(step.a)
    is_constraint = np.arange(len(first)) < step.model.layout.constraints
    return Forces(first, friction), Forces(jnp.where(is_constraint, last, first), friction)


def _free(program: DMOCProgram, like: Array) -> Array:
    grid, rough = program.grid, _rough(program.grid)
    is_constraint = np.arange(grid.surfaces) < grid.problem.model.layout.constraints
    normal = np.append(np.ones(grid.surfaces, bool), is_constraint)
    friction = jnp.append(rough, rough & (np.arange(rough.shape[1]) == 0))
    # The last node begins no step.
    forces, friction = (jnp.stack([x, jnp.zeros_like(x)])[None] for x in (normal, friction))
    return program.free(forces, friction, like)


def _all_contacts(grid: NodeGrid) -> ClosedSet:
    model = grid.problem.model
    return ClosedSet(model, jnp.eye(model.layout.gaps, dtype=grid.problem.start.q.dtype))


def _rough(grid: NodeGrid) -> Array:
    model, x = grid.problem.model, grid.problem.start
    return rough_directions(model, x) if model.layout.frictional else jnp.zeros((0, 0), bool)


def _repeated(data: StepData, *counts: int) -> list[StepData]:
    def stack(count: int) -> StepData:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), data)

    return [stack(count) for count in counts]
