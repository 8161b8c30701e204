"""The nonlinear program of DMOC, assembled from its elements."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._jump import with_constraints
from ...mechanics._state import Point
from ...numerics.optimisers._banded_program import BandedProgram, ElementGroup
from .._problem import ControlProblem, aux_of, traced_problem
from ._coulomb import ClosedSet, Forces, SlipMode
from ._equations import (
    EventData,
    IntervalData,
    end_terms,
    event_terms,
    jump,
    start_terms,
    step_terms,
)
from ._events import EventFlags, Vocabulary
from ._friction import has_breakaway
from ._nodes import NodeGrid, NodeUnknowns, PhaseState, Resolution, selection, take
from ._schedule import EventSchedule
from ._slipping import headings, slip_modes
from ._start import resting


class DiscreteData(NamedTuple):
    """What a motion decides that has no derivative. It is held fixed during a solve.

    Attributes:
        phases: The discrete state of each phase, and of the node after them.
        enforced: At the end of each interval, the guards that must not be negative.
    """

    phases: PhaseState
    enforced: Bool[Array, "phases steps transitions"]


class DMOCProgram(eqx.Module):
    """A problem with its grid and its sequence of events."""

    grid: NodeGrid
    schedule: EventSchedule

    def __init__(
        self, problem: ControlProblem, schedule: EventSchedule, resolution: Resolution
    ) -> None:
        """Trace the problem, and settle what the schedule had to leave to traced values."""
        traced = traced_problem(problem)
        model = traced.model
        closed = jnp.asarray(schedule.start > 0)
        if schedule.most_closed:
            declared = model.layout.declared(problem.start.closed)
            found = jnp.where(declared < 0, resting(model, traced.start), declared > 0)
            closed |= (schedule.start < 0) & found
        traced = eqx.tree_at(lambda p: p.start.closed, traced, closed)
        close = schedule.instants.close & ~(
            schedule.tentative & (model.restitution(traced.start) > 0)
        )
        self.schedule = dataclasses.replace(
            schedule, instants=schedule.instants._replace(close=close)
        )
        self.grid = NodeGrid(
            traced, *resolution, schedule.phases, schedule.most_closed, schedule.releases
        )

    @property
    def last(self) -> Int[Array, ""]:
        """The node where the motion ends."""
        schedule = self.schedule
        return schedule.live_phases * (self.grid.steps + 1) - 1 + schedule.ends_at_event

    @property
    def instants(self) -> EventFlags:
        """The events that end each phase. A last phase that just stops has none."""
        spare = self.grid.phases - len(self.schedule.instants.fired)
        return EventFlags(
            *(jnp.pad(flags, ((0, spare), (0, 0))) for flags in self.schedule.instants)
        )

    @property
    def words(self) -> Vocabulary:
        """The names of the model's events."""
        return Vocabulary(self.grid.problem.model.layout)

    @property
    def slip_modes(self) -> SlipMode | None:
        """What the points with friction do in each phase, but for their headings."""
        problem = self.grid.problem
        rough = problem.model.layout.frictional
        return slip_modes(problem, self.schedule, self.instants) if rough else None

    def by_phase(self, values: Array) -> Array:
        """A value for each node, as a row for each phase. The node after them is dropped."""
        return values[:-1].reshape(self.grid.phases, self.grid.steps + 1, *values.shape[1:])

    def struck(self, closed: Bool[Array, " gaps"], now: EventFlags) -> Float[Array, "struck gaps"]:
        """The selection of the gaps that take part in an event's impact, if it has one."""
        active = (now.struck | closed & ~now.release) & now.jumps
        return selection(active, self.schedule.struck, self.grid.problem.start.q.dtype)

    def after_event(self, x: Point, now: EventFlags) -> Point:
        """The state just after an event, but for the velocity jump of an impact."""
        return jump(self.grid.problem.model, x, now, None)[0]

    def points(self, z: Float[Array, "nodes width"], phases: PhaseState) -> Point:
        """The state at every node."""
        of_node = take(phases, np.arange(self.grid.nodes) // (self.grid.steps + 1))
        return jax.vmap(self.grid.point)(self.grid.unflatten(z), of_node)

    def phases(self, z: Float[Array, "nodes width"]) -> PhaseState:
        """The discrete state that the events of the motion `z` give each phase."""
        grid = self.grid

        def advance(
            phase: PhaseState, ending: tuple[NodeUnknowns, EventFlags]
        ) -> tuple[PhaseState, PhaseState]:
            after = grid.phase(self.after_event(grid.point(ending[0], phase), ending[1]))
            return after, after

        first = grid.phase(grid.problem.start)
        _, later = lax.scan(
            advance, first, (grid.unflatten(self.by_phase(z)[:, -1]), self.instants)
        )
        phases = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
        if (modes := self.slip_modes) is None:
            return phases
        signs = headings(grid.problem, self.points(z, phases), grid.steps, self.instants, modes)
        return phases._replace(friction=modes._replace(heading=signs))

    def over_intervals(self, function: Callable[..., Any], z: Float[Array, "nodes width"]) -> Any:
        """`function(grid, phase, left, right)` of each interval of the motion `z`, stacked."""
        grid = self.grid
        phase, k = np.divmod(np.arange(grid.phases * grid.steps), grid.steps)
        at, phases = phase * (grid.steps + 1) + k, take(self.phases(z), phase)
        return jax.vmap(lambda *own: function(grid, *own))(phases, z[at], z[at + 1])

    def placeholder(self) -> DiscreteData:
        """Discrete data of the right shapes, in which nothing changes and no guard is enforced."""
        grid = self.grid
        first = grid.phase(grid.problem.start)
        phases = jax.tree.map(lambda leaf: jnp.stack([leaf] * (grid.phases + 1)), first)
        shape = grid.phases, grid.steps, len(grid.problem.model.resets)
        return DiscreteData(phases._replace(friction=self.slip_modes), jnp.zeros(shape, bool))

    def pinned(self, z: Float[Array, "nodes width"]) -> Float[Array, "nodes width"]:
        """`z` with the values that the problem prescribes."""
        problem, node = self.grid.problem, self.grid.unflatten(z)
        start, first = problem.start, (np.arange(len(z)) == 0)
        given = (first & (problem.periodic is None))[:, None]
        lower, upper = self.grid.input_bounds
        return node._replace(
            q=jnp.where(given, start.q, node.q),
            v=jnp.where(given, start.v, node.v),
            aux=jnp.where(given, aux_of(start), node.aux),
            t=jnp.where(first, start.t, node.t),
            u=jnp.where(lower < upper, node.u, lower),
            memory=jnp.where(first[:, None], self.grid.memory(start), node.memory),
        ).flat()

    def banded(self, discrete: DiscreteData, scale: Float[Array, " width"]) -> BandedProgram:
        """The program, for nodes whose variables have the typical sizes `scale`."""
        phases, last = discrete.phases, self.last[None]
        elements = [self._steps(discrete, scale)]
        if len(self.schedule.instants.fired):
            elements.append(self._events(phases, scale))
        first, once = take(phases, np.zeros(1, int)), jnp.ones(1, bool)
        final = take(phases, last // (self.grid.steps + 1))
        elements.append(ElementGroup(end_terms, (first, final), last - 1, once))
        if self.grid.problem.periodic is not None:
            elements.append(ElementGroup(start_terms, first, jnp.zeros(1, int), once))
        scales = jnp.broadcast_to(scale, (self.grid.nodes, len(scale)))
        forces, friction = self._free_forces(phases)
        free = self.free(forces, friction, scales)
        return BandedProgram(self.grid, tuple(elements), scales, free)

    def _steps(self, discrete: DiscreteData, scale: Float[Array, " width"]) -> ElementGroup:
        steps = self.grid.steps
        phase, k = np.divmod(np.arange(self.grid.phases * steps), steps)
        phases, now, last = take(discrete.phases, phase), take(self.instants, phase), k == steps - 1
        # The surface that ends a phase is an equality at its last node.
        gaps = ~phases.closed & ~(last[:, None] & now.struck)
        guards = discrete.enforced[phase, k] & ~(last[:, None] & now.fired)
        guards |= (k == steps - 2)[:, None] & now.fired
        size = jnp.max(self.grid.forces(self.grid.unflatten(scale)).tangential, (0, 2), initial=0)
        ends = jnp.asarray(np.column_stack([k == 0, last]))
        data = IntervalData(phases, gaps, guards, ends, jnp.tile(size, (len(k), 1)))
        at, live = jnp.asarray(phase * (steps + 1) + k), jnp.less(phase, self.schedule.live_phases)
        return ElementGroup(step_terms, data, at, live, share=1 / steps)

    def _events(self, phases: PhaseState, scale: Float[Array, " width"]) -> ElementGroup:
        now = self.schedule.instants
        event = np.arange(len(now.fired))
        before, after = take(phases, event), take(phases, event + 1)
        at = jnp.asarray((event + 1) * (self.grid.steps + 1) - 1)
        struck = jax.vmap(self.struck)(before.closed, now)
        data = EventData(
            before, after, now, struck, at + 1 == self.last, jnp.tile(scale, (len(event), 1))
        )
        return ElementGroup(event_terms, data, at, jnp.less(event, self.schedule.count))

    def free(self, forces: Array, friction: Array, like: Array) -> Bool[Array, "nodes width"]:
        """Which unknowns may change, given those among the forces as `_free_forces` has them."""
        grid, problem = self.grid, self.grid.problem
        index = jnp.arange(grid.nodes)
        phase, k = jnp.divmod(index, grid.steps + 1)
        reached, in_phase = index <= self.last, phase < self.schedule.live_phases
        stepping, moved = in_phase & (k < grid.steps), reached & (index > 0)
        side = (k == grid.steps).astype(int)
        state = (moved if problem.periodic is None else reached)[:, None]
        free = NodeUnknowns(
            velocities=stepping[:, None],
            forces=in_phase[:, None] & forces[jnp.minimum(phase, grid.phases - 1), side],
            friction=in_phase[:, None] & friction[jnp.minimum(phase, grid.phases - 1), side],
            changes=stepping[:, None],
            aux=state,
            u=(in_phase if grid.looks_back else stepping)[:, None] & jnp.less(*grid.input_bounds),
            q=state,
            v=state,
            t=moved,
            duration=in_phase,
            memory=moved[:, None],
            initial=reached[:, None],
        )
        shapes = grid.unflatten(like)
        return NodeUnknowns(
            *(jnp.broadcast_to(f, s.shape) for f, s in zip(free, shapes, strict=True))
        ).flat()

    def _free_forces(self, phases: PhaseState) -> Any:
        """For each phase, the forces that are unknowns: of its intervals, and of its last node."""
        grid, model = self.grid, self.grid.problem.model

        def used(active: Array, mode: SlipMode | None, applies: Any) -> Forces:
            normal = with_constraints(model, True, jnp.any(active > 0, axis=1))
            closed = ClosedSet(model, active)
            rough = jnp.zeros(grid.slots, bool) if mode is None else closed.mode(mode).rough
            return Forces(normal & applies, rough & applies)

        def of_phase(phase: PhaseState, after: PhaseState, now: EventFlags) -> Forces:
            during = [used(phase.active, phase.friction, True)] * (grid.stages + 1)
            ending = [used(phase.active, phase.friction, False)] * (grid.stages + 1)
            if after.friction is not None:
                ending[0] = used(self.struck(phase.closed, now), after.friction, now.jumps)
            if has_breakaway(model):
                ending[1] = used(after.active, after.friction, jnp.any(after.friction.from_rest))
            stacked = jax.tree.map(lambda *flags: jnp.stack(flags), *during, *ending)
            return jax.tree.map(lambda flags: flags.reshape(2, flags.size // 2), stacked)

        pairs = take(phases, slice(-1)), take(phases, slice(1, None))
        return jax.vmap(of_phase)(*pairs, self.instants)
