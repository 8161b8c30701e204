"""Keeps a planned motion to its sequence: no transition may fire that the sequence leaves out.

A guard may be negative, as long as it does not fall through zero while its `when` holds. Which
nodes that concerns depends on the motion, so they are read off one solution and imposed on the
next, until the two agree.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import normals
from ...mechanics._state import Point
from ...mechanics._surfaces import surface_speeds, surfaces
from ._equations import depends_on_motion
from ._friction import has_breakaway
from ._nodes import PhaseState, take
from ._program import DiscreteData, DMOCProgram

_ZERO = 1e-6
"""What counts as zero, relative to the size of a guard or a gap."""
_STILL = 1e-4
"""The same for a start's speed off its surfaces, which the first step absorbs."""


def discrete_of(
    program: DMOCProgram, z: Float[Array, "nodes width"], solved: Array
) -> DiscreteData:
    """The discrete data of a motion, which may be `solved` or only a guess.

    A guess is too rough to say where a `when` that depends on the motion holds, or where a guard
    that starts at zero goes.
    """
    phases = program.phases(z)
    guards, allowed, zero = _guards(program, z, phases)
    steady = not depends_on_motion(program.grid.problem.model.allowed)
    evident = steady & allowed[:, :1] & (guards[:, :1] > zero)
    return DiscreteData(phases, jnp.where(solved, _enforced(guards, allowed, zero), evident))


def follows_sequence(program: DMOCProgram, z: Array, discrete: DiscreteData) -> tuple[Array, Array]:
    """Whether a solution agrees with its discrete data, and whether its transitions may fire."""
    if not program.grid.problem.model.resets:
        return jnp.asarray(True), jnp.asarray(True)
    guards, allowed, zero = _guards(program, z, discrete.phases)
    live = jnp.arange(len(guards)) < program.schedule.live_phases
    crossed = live[:, None, None] & _enforced(guards, allowed, zero) & (guards[:, 1:] < -zero)
    # A slip that stays zero shows no heading, and obeys either.
    both = (phases._replace(friction=None) for phases in (program.phases(z), discrete.phases))
    same = jax.tree.leaves(jax.tree.map(jnp.array_equal, *both))
    settled = jnp.all(jnp.stack(same)) & ~jnp.any(crossed)
    return settled, jnp.all(allowed[:, -1] | ~program.instants.fired)


def resets_into_obstacle(program: DMOCProgram, z: Array, phases: PhaseState, scale: Array) -> Array:
    """Whether a gap is negative just after a transition, where no equation keeps it open."""
    grid, model = program.grid, program.grid.problem.model
    if not model.resets or not model.layout.gaps:
        return jnp.asarray(False)

    def is_inside(x: Point) -> Bool[Array, ""]:
        sizes = jnp.abs(normals(model.gaps, x)) @ grid.lengths(grid.unflatten(scale))
        return jnp.any(model.gaps(x) < -_ZERO * sizes)

    after = take(program.points(z, phases), (grid.steps + 1) * np.arange(1, grid.phases + 1))
    return jnp.any(jax.vmap(is_inside)(after) & jnp.any(program.instants.fired, axis=1))


def start_is_sound(program: DMOCProgram, scale: Float[Array, " width"]) -> Bool[Array, ""]:
    """Whether a fixed start lies on its constraints and closed contacts, and outside obstacles."""
    problem = program.grid.problem
    model, x, size = problem.model, problem.start, program.grid.unflatten(scale)
    values = functools.partial(surfaces, model)
    rows = jnp.abs(normals(values, x))
    holding = jnp.pad(x.closed, (model.layout.constraints, 0), constant_values=True)
    off = jnp.where(holding, jnp.abs(values(x)), -values(x)) > _ZERO * rows @ program.grid.lengths(
        size
    )
    rows = jnp.abs(jax.jacfwd(lambda v: surface_speeds(model, x._replace(v=v)))(x.v))
    leaving = holding & (jnp.abs(surface_speeds(model, x)) > _STILL * rows @ size.v)
    misplaced = jnp.any(off | leaving)
    if has_breakaway(model):
        # Only an event has the equations that overcome static friction.
        harder = model.friction.coefficients(x, True) > model.friction.coefficients(x, False)
        misplaced |= jnp.any(harder & program.slip_modes.from_rest[0])  # type: ignore[union-attr]
    return ~misplaced | (problem.periodic is not None)


def _guards(program: DMOCProgram, z: Array, phases: PhaseState) -> tuple[Array, Array, Array]:
    """Each guard and each `when` at the nodes of every phase, and each guard's zero."""
    model, points = program.grid.problem.model, program.points(z, phases)
    guards, allowed = (program.by_phase(jax.vmap(f)(points)) for f in (model.guards, model.allowed))
    return guards, allowed, _ZERO * jnp.max(jnp.abs(guards), axis=(0, 1))


def _enforced(
    guards: Array, allowed: Array, zero: Array
) -> Bool[Array, "phases steps transitions"]:
    """The ends of intervals where `when` has held ever since the guard was positive."""
    node = jnp.arange(guards.shape[1])[:, None]
    positive = lax.cummax(jnp.where(guards > zero, node, -1), axis=1)
    barred = lax.cummax(jnp.where(allowed, -1, node), axis=1)
    return (positive > barred)[:, :-1] & allowed[:, 1:]
