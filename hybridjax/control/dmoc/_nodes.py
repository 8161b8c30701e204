"""The unknowns of DMOC at one node of the grid, and what stays fixed within a phase."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...mechanics._state import Point
from .._problem import TracedProblem, aux_of
from ._coulomb import Forces, directions, sliders


class NodeUnknowns(NamedTuple):
    """The state at a node, and the unknowns of the interval that begins there.

    Whatever couples distant nodes is copied from each node to the next, which keeps the program
    banded.

    Attributes:
        velocities: Those at the interval's Gauss points, one after another.
        forces: Those of the constraints and closed contacts, at each of its Lobatto points.
        u: The input held over the interval; for order 4, that at its start and that at its end.
        q: The coordinates.
        v: Their rates.
        t: The time.
        duration: The length of the phase.
        memory: The real entries of the memory, if resets can change them.
        initial: The first node's `q`, `v` and `aux`, if the motion is periodic.
        friction: The tangential force of each slot, at each Lobatto point.
        aux: The auxiliary states.
        changes: Theirs, up to each Radau point of the interval.
    """

    velocities: Float[Array, "*nodes velocities"]
    forces: Float[Array, "*nodes forces"]
    u: Float[Array, "*nodes inputs"]
    q: Float[Array, "*nodes coordinates"]
    v: Float[Array, "*nodes n"]
    t: Float[Array, "*nodes"]
    duration: Float[Array, "*nodes"]
    memory: Float[Array, "*nodes memory"]
    initial: Float[Array, "*nodes initial"]
    friction: Float[Array, "*nodes friction"]
    aux: Float[Array, "*nodes aux"]
    changes: Float[Array, "*nodes changes"]

    def flat(self) -> Float[Array, "*nodes width"]:
        """All unknowns side by side."""
        columns = self._replace(t=self.t[..., None], duration=self.duration[..., None])
        return jnp.concatenate(columns, axis=-1)


class Resolution(NamedTuple):
    """The number of intervals in each phase, and the order of each."""

    steps: int
    order: int


class PhaseState(NamedTuple):
    """The discrete part of the state.

    Attributes:
        mode: The mode.
        closed: Which gaps are closed.
        active: A row for each closed gap that picks it from all gaps, then rows of zeros.
        memory: The memory without the entries that nodes carry.
        friction: What each contact point does, if the model has friction.
    """

    mode: Int[Array, ""]
    closed: Bool[Array, " gaps"]
    active: Float[Array, "closed gaps"]
    memory: PyTree
    friction: Any = None


class NodeGrid(eqx.Module):
    """A problem on a grid of `steps` intervals in each phase.

    Each phase has `steps + 1` nodes, so an event has one node on either side. One more node at
    the very end holds the state after a final event.
    """

    problem: TracedProblem
    steps: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    phases: int = eqx.field(static=True)
    most_closed: int = eqx.field(static=True)
    releases: bool = eqx.field(static=True)

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.phases * (self.steps + 1) + 1

    @property
    def stages(self) -> int:
        """The number of Gauss points in an interval, and of values of each input."""
        return self.order // 2

    @property
    def input_bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each entry of a node's `u`."""
        return self.by_stage(self.problem.lower), self.by_stage(self.problem.upper)

    @property
    def surfaces(self) -> int:
        """The number of constraints and closed gaps that there is room for."""
        return self.problem.model.layout.constraints + self.most_closed

    @property
    def slots(self) -> tuple[int, int]:
        """The number of points with friction that there is room for, and of their directions."""
        model = self.problem.model
        return (self.most_closed + sliders(model)) * bool(directions(model)), directions(model)

    @property
    def looks_back(self) -> bool:
        """Whether the last node of a phase has the input that acted just before it."""
        return self.releases and not self.problem.model.layout.frictional

    @property
    def width(self) -> int:
        """The number of unknowns at a node."""
        return sum(self._sizes())

    def unflatten(self, z: Float[Array, "*nodes width"]) -> NodeUnknowns:
        """The inverse of `NodeUnknowns.flat`."""
        node = NodeUnknowns(*jnp.split(z, np.cumsum(self._sizes()[:-1]), axis=-1))
        return node._replace(t=node.t[..., 0], duration=node.duration[..., 0])

    def by_stage(self, values: Array) -> Array:
        """The same velocities or inputs for every stage, one after another."""
        return jnp.tile(values, self.stages)

    def velocities(self, node: NodeUnknowns) -> Float[Array, "stages n"]:
        """Those of each stage."""
        return node.velocities.reshape(self.stages, -1)

    def forces(self, node: NodeUnknowns) -> Forces:
        """Those at each Lobatto point."""
        points = self.stages + 1
        normal = node.forces.reshape(points, self.surfaces)
        return Forces(normal, node.friction.reshape(points, *self.slots))

    def lengths(self, size: NodeUnknowns) -> Float[Array, " n"]:
        """The size of a displacement, from that of the coordinates."""
        return size.q[np.delete(np.arange(len(size.q)), self.problem.start.space.quaternions)]

    def input_at(self, node: NodeUnknowns, fraction: Any) -> Float[Array, "*batch inputs"]:
        """The input that far through the node's interval."""
        count = self.problem.start.u.size
        first, last = node.u[..., :count], node.u[..., -count:]
        return first + fraction * (last - first)

    def point(self, node: NodeUnknowns, phase: PhaseState) -> Point:
        """The state at a node."""
        start = self.problem.start
        memory, aux = start.memory, None if start.aux is None else node.aux
        if self.problem.model.resets:
            carried = ravel_pytree(self._carried(self.problem.start))[1](node.memory)
            memory = eqx.combine(carried, phase.memory)
        discrete = {"mode": phase.mode, "closed": phase.closed, "memory": memory}
        u = self.input_at(node, 0)
        return start._replace(q=node.q, v=node.v, t=node.t, u=u, aux=aux, **discrete)

    def memory(self, x: Point) -> Float[Array, " memory"]:
        """The entries of the memory that nodes carry."""
        return ravel_pytree(self._carried(x))[0].astype(x.q.dtype)

    def phase(self, x: Point) -> PhaseState:
        """The discrete part of a state."""
        memory = eqx.filter(x.memory, eqx.is_inexact_array, inverse=True)
        return PhaseState(
            x.mode, x.closed, selection(x.closed, self.most_closed, x.q.dtype), memory
        )

    def _sizes(self) -> list[int]:
        start = self.problem.start
        memory = sum(leaf.size for leaf in jax.tree.leaves(self._carried(start)))
        s, q, v, aux = self.stages, start.q.size, start.v.size, aux_of(start).size
        initial = 0 if self.problem.periodic is None else q + v + aux
        interval = [s * v, (s + 1) * self.surfaces, s * start.u.size]
        friction = (s + 1) * math.prod(self.slots)
        return [*interval, q, v, 1, 1, memory, initial, friction, aux, (s + 1) * aux]

    def _carried(self, x: Point) -> PyTree:
        return eqx.filter(x.memory, eqx.is_inexact_array) if self.problem.model.resets else None


def selection(chosen: Bool[Array, " gaps"], rows: int, dtype: Any) -> Float[Array, "rows gaps"]:
    """A matrix whose rows pick the chosen entries of a vector in turn. Spare rows are zero."""
    return (chosen & (jnp.cumsum(chosen) == jnp.arange(1, rows + 1)[:, None])).astype(dtype)


def take(stack: PyTree, index: Any) -> PyTree:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stack)
