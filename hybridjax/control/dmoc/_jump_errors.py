"""Estimates the errors that jumps cause in a plan's motion and in its cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import mass_matrix
from ...mechanics._space import q_rate
from ...mechanics._state import Point
from ...mechanics._switches import Switches
from ...numerics._linear import solve
from ...numerics.optimisers._banded_program import BandedProgram, ElementGroup, ElementTerms
from ...numerics.optimisers._interior_point import BandedSolution
from ...numerics.optimisers._sensitivity import differentiable
from ._interval import Costates, costates_of
from ._jumps import Crossings, Terms, gauss_points, margins_across
from ._nodes import PhaseState, take
from ._program import DMOCProgram
from ._response import response
from ._solve import Optimum
from ._stiffness import GROSS, state_sizes

WASTEFUL = 0.01
"""The saving that fails a plan, against the integral of the cost's absolute value."""
_RELEASED = 1e30
"""A slack so large that its row no longer resists."""


class JumpErrors(NamedTuple):
    """What jumps do to a plan.

    Attributes:
        mistimed: Whether v, aux or the cost has a gross error, which a finer grid would mend.
        wasteful: Whether the plan would cost notably less if the optimiser saw the jumps move.
        rises: The jump of the Hamiltonian at each crossing.
    """

    mistimed: Bool[Array, ""]
    wasteful: Bool[Array, ""]
    rises: Float[Array, " crossings"]


def jump_errors(
    program: DMOCProgram, switches: Switches, optimum: Optimum, found: Crossings
) -> JumpErrors:
    """Those of a solution.

    Where the Hamiltonian rises by ΔH across a jump, crossing later by δt saves ΔH δt. The discrete
    cost lacks that term: it has each jump midway between two Gauss points, wherever it lies.
    """
    solution, banded = optimum.solution, program.banded(optimum.discrete, optimum.scale)
    z, size = solution.z, jnp.sum(jnp.abs(banded.evaluate(solution.z)[0]))
    # Without a cost any feasible plan is optimal, and the multipliers are only noise.
    rises = _hamiltonian_jumps(program, banded, solution, found)
    rises = jnp.where(found.jumps & (size > 0), rises, 0)
    late = (found.fraction - 0.5) * found.spacing
    mistimed = _strays(program, z, found, late) | (jnp.abs(rises @ late) > GROSS * size)
    moving = jnp.where(found.moves, rises, 0)
    slope = jax.grad(lambda z: missing_cost(program, switches, z, found, moving))(z)
    # No crossing can move by more than the whole time, which also serves where a cost is flat.
    most = jnp.sum(jnp.abs(moving)) * program.grid.problem.longest
    saving = jnp.fmin(_saving(banded, solution, slope), most)
    return JumpErrors(mistimed, saving > WASTEFUL * size, rises)


def missing_cost(
    program: DMOCProgram, switches: Switches, z: Array, found: Crossings, rises: Array
) -> Array:
    """Zero, with the derivatives of the term -ΔH δt that the discrete cost lacks."""
    delays = _delays(program, switches, z, found)
    return rises @ (lax.stop_gradient(delays) - delays)


def _strays(program: DMOCProgram, z: Array, found: Crossings, late: Array) -> Bool[Array, ""]:
    """Whether v or aux has a gross error because the jumps are that much later than planned."""
    grid, model = program.grid, program.grid.problem.model

    def rates(phase: PhaseState, x: Point, change: Terms) -> Array:
        return jnp.append(response(model, phase, x, change.force[:, None]), change.aux_rates)

    phases = take(program.phases(z), found.at // (grid.steps * grid.stages))
    errors = late[:, None] * jax.vmap(rates)(phases, found.x, found.change)
    errors = jnp.cumsum(jnp.where(found.jumps[:, None], errors, 0), axis=0)
    return jnp.any(jnp.abs(errors) > GROSS * state_sizes(program, z))


def _hamiltonian_jumps(
    program: DMOCProgram, banded: BandedProgram, solution: BandedSolution, found: Crossings
) -> Float[Array, " crossings"]:
    """ΔH = ΔC + λ_q·Δq̇ + λ_p·Δṗ + λ_aux·Δaux' for the cost C. A jump of the mass keeps p."""
    grid, model = program.grid, program.grid.problem.model
    by_interval = costates_of(grid, banded.split(solution.y)[0])
    nodes, interval = grid.unflatten(solution.z), found.at // grid.stages
    # An interval has the costates of its end, so a phase's first must extrapolate from the next.
    left = interval - (interval % grid.steps > 0)
    node = left + left // grid.steps + 1
    share = (found.x.t - nodes.t[node]) * grid.steps / nodes.duration[node]

    def rise(x: Point, change: Terms, share: Array, first: Costates, last: Costates) -> Array:
        costate = jax.tree.map(lambda a, b: a + share * (b - a), first, last)
        of_q = q_rate(x._replace(v=-solve(mass_matrix(model, x), change.momentum)))
        rates = costate.momentum @ change.force + costate.aux @ change.aux_rates
        return change.cost[0] + costate.q @ of_q + rates

    ends = take(by_interval, left), take(by_interval, left + (grid.steps > 1))
    return jax.vmap(rise)(found.x, found.change, share, *ends)


def _delays(
    program: DMOCProgram, switches: Switches, z: Array, found: Crossings
) -> Float[Array, " crossings"]:
    """To first order in a change of `z`, how much later on the grid each switch is crossed."""

    def delay(a: Point, b: Point, which: Array, s: Array) -> Array:
        first, last = margins_across(switches, a, b, which)
        pace = (b.t - a.t) / jnp.where(first > last, first - last, jnp.inf)
        return lax.stop_gradient(pace) * (first + s * (last - first))

    points = gauss_points(program, z)
    sides = take(points, found.at), take(points, found.at + 1)
    return jax.vmap(delay)(*sides, found.which, found.fraction)


def _saving(banded: BandedProgram, solution: BandedSolution, slope: Array) -> Float[Array, ""]:
    """What Newton's step gains once the cost has that slope too, or NaN if nothing limits it."""
    z, count = solution.z, len(slope) - 1

    def optimum(slope: Array, slack: Array) -> tuple[Array, Array]:
        pairs = jnp.stack([slope[:-1], jnp.zeros_like(slope[1:]).at[-1].set(slope[-1])], axis=1)
        added = ElementGroup(_linear_cost, pairs, jnp.arange(count), jnp.ones(count, bool))
        tilted = BandedProgram(banded.shared, (*banded.elements, added), banded.scale, banded.free)
        moved = differentiable(tilted, z, solution._replace(slack=slack))[0]
        return moved, banded.evaluate(moved)[1]

    def step(slack: Array, _: None) -> tuple[Array, Array]:
        by_z, by_rows = jax.jvp(lambda s: optimum(s, slack), (0 * slope,), (slope,))[1]
        # A slack keeps its product with its multiplier. If it doubles, that has fallen to zero.
        released = banded.rows()[0] & (by_rows > slack)
        return jnp.where(released, _RELEASED, slack), -jnp.vdot(slope, by_z) / 2

    # The second step is free of the bounds and limits that the first shows to have let go.
    return lax.scan(step, solution.slack, length=2)[1][-1]


def _linear_cost(_: Any, slopes: Array, left: Array, right: Array) -> ElementTerms:
    return ElementTerms(slopes[0] @ left + slopes[1] @ right, left[:0], left[:0], left[:0])
