"""Turns the unknowns of DMOC into the input and the trajectory that users see."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._kernel import kernel
from ...integrators._failures import first_failure
from ...mechanics._dynamics import energy
from ...mechanics._hold import Hold
from ...mechanics._state import Point
from ...simulation._events import Events
from ...simulation._status import status_of
from ...simulation._trajectory import Trajectory
from ._coulomb import ClosedSet
from ._equations import contact_forces
from ._nodes import NodeGrid, NodeUnknowns, PhaseState, take
from ._program import DMOCProgram

_STAIRS = 8
"""The held values for each ramp of order 4. They add 1/63 to what its slope costs in ∫u²."""
_LAST_ERROR = 1e-6
"""The most that the total time is scaled by to bring it in range. More is a real violation."""


@kernel
def read_out(
    program: DMOCProgram,
    z: Float[Array, "nodes width"],
    phases: PhaseState,
    rows: int,
    sound: Array,
) -> tuple[Float[Array, " phases"], Hold, Trajectory]:
    """The phases' durations, the input, and a trajectory of the first `rows` nodes.

    The trajectory counts as successful only if the motion is `sound`, that is, feasible.
    """
    grid, model = program.grid, program.grid.problem.model
    durations = _durations(program, z)
    phase, k = np.divmod(np.arange(grid.nodes), grid.steps + 1)
    lengths = jnp.append(durations, 0)
    begins = grid.problem.start.t + jnp.cumsum(jnp.append(0, durations))
    times = jnp.where(
        k < grid.steps,
        begins[phase] + k / grid.steps * lengths[phase],
        begins[np.minimum(phase + 1, grid.phases)],
    )
    points = program.points(z, phases)._replace(t=times)
    stepping = np.flatnonzero((k < grid.steps) & (phase < grid.phases))
    acting = stepping[np.searchsorted(stepping, np.arange(grid.nodes), side="right") - 1]
    node, ended = take(grid.unflatten(z), acting), (acting < np.arange(grid.nodes))[:, None]
    points = points._replace(u=grid.input_at(node, ended))
    shown = jax.tree.map(lambda leaf: leaf[:rows], points)
    states = model.layout.state(shown)
    if phases.friction is not None:
        contacts = _with_friction(
            grid, shown, *take((take(phases, phase[acting]), node, ended), slice(rows))
        )
    else:
        forces = jnp.zeros(shown.closed.shape, z.dtype)
        if grid.most_closed:
            forces = jax.vmap(lambda x: contact_forces(model, x))(shown)
        contacts = model.layout.split(forces), {}, {}, {}
    trajectory = Trajectory(
        t=states.t,
        q=states.q,
        v=states.v,
        energy=jax.vmap(lambda x: energy(model, x))(shown),
        mode=states.mode,
        memory=states.memory,
        closed=states.closed,
        contact_force=contacts[0],
        friction_force=contacts[1],
        slip=contacts[2],
        sticking=contacts[3],
        valid=jnp.ones(rows, bool),
        final=model.layout.state(take(points, program.last)),
        events=_events(program, points),
        status=status_of(first_failure(0, no_convergence=~sound)),
        coordinates=model.layout.coordinates,
        aux=states.aux,
        quaternions=model.layout.space.quaternions,
    )
    return durations, _hold(grid, take(node, stepping), times, stepping), trajectory


def _with_friction(
    grid: NodeGrid, points: Point, phases: PhaseState, nodes: NodeUnknowns, ended: Array
) -> Any:
    """By contact: the normal forces, those of friction, the slips, and which points stick.

    A row has the forces at the start of the interval in `nodes`, or at its end if it has `ended`.
    """
    model = grid.problem.model

    def at(x: Point, phase: PhaseState, node: NodeUnknowns, ended: Array) -> Any:
        closed, law = ClosedSet(model, phase.active), model.friction
        forces = jax.tree.map(lambda f: jnp.where(ended[0], f[-1], f[0]), grid.forces(node))
        sticks = jnp.any(closed.slots > 0, axis=0) & phase.friction.stuck[:, 0]
        return (
            law.by_contact(closed.loads(x, forces) @ closed.slots, rough=False),
            law.like_slips(closed.slots.T @ forces.tangential),
            law.like_slips(law.slips(x)),
            law.by_contact(sticks, rough=True),
        )

    return jax.vmap(at)(points, phases, nodes, ended)


def stairs(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The fractions of an interval at which its held values begin, and those of the ramp they hold.

    The staircase has the ramp's integral and first moment. That keeps the order of a replay, and
    stays between the ramp's ends.
    """
    count = 1 if order == 2 else _STAIRS
    fractions = np.arange(count) / count
    return fractions, 0.5 + (fractions + 0.5 / count - 0.5) * count**2 / max(count**2 - 1, 1)


def _hold(grid: NodeGrid, nodes: NodeUnknowns, times: Array, stepping: np.ndarray) -> Hold:
    """The input, in which a ramp becomes a staircase."""
    fractions, levels = stairs(grid.order)
    begins = times[stepping, None] + fractions * jnp.diff(times)[stepping, None]
    values = jnp.stack([grid.input_at(nodes, level) for level in levels], axis=1)
    return Hold(begins.ravel(), values.reshape(begins.size, -1))


def _durations(program: DMOCProgram, z: Array) -> Float[Array, " phases"]:
    """The phases' lengths, rid of the solver's last error so that their sum is in range."""
    problem, live = (
        program.grid.problem,
        jnp.arange(program.grid.phases) < program.schedule.live_phases,
    )
    durations = jnp.where(live, program.by_phase(program.grid.unflatten(z).duration)[:, 0], 0)
    total = jnp.sum(durations)
    factor = jnp.clip(total, problem.shortest, problem.longest) / total
    return durations * lax.stop_gradient(jnp.where(jnp.abs(factor - 1) < _LAST_ERROR, factor, 1))


def _events(program: DMOCProgram, points: Point) -> Events:
    layout, names = program.grid.problem.model.layout, program.words.logged
    logged: Bool[Array, "phases sources"] = jnp.pad(program.instants.logged(), ((0, 0), (0, 1)))
    phase, source = jnp.nonzero(logged, size=program.schedule.entries)
    used = jnp.arange(program.schedule.entries) < jnp.sum(logged)
    kinds, components = (jnp.append(table, 0)[source] for table in program.words.sources(names))
    after = (phase + 1) * (program.grid.steps + 1)
    return Events(
        names=names,
        t=jnp.where(used, points.t[after], jnp.nan),
        kind=jnp.where(used, kinds, -1).astype(jnp.int32),
        component=jnp.where(used, components, 0).astype(jnp.int32),
        before=layout.state(take(points, after - 1)),
        after=layout.state(take(points, after)),
    )
