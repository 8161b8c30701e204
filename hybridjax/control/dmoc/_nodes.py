"""The unknowns of DMOC at one node of the grid, and what stays fixed within a phase."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...mechanics._state import Point
from .._problem import TracedProblem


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
        initial: The first node's `q` and `v`, if the motion is periodic.
    """

    velocities: Float[Array, "*nodes velocities"]
    forces: Float[Array, "*nodes forces"]
    u: Float[Array, "*nodes inputs"]
    q: Float[Array, "*nodes n"]
    v: Float[Array, "*nodes n"]
    t: Float[Array, "*nodes"]
    duration: Float[Array, "*nodes"]
    memory: Float[Array, "*nodes memory"]
    initial: Float[Array, "*nodes initial"]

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
    """

    mode: Int[Array, ""]
    closed: Bool[Array, " gaps"]
    active: Float[Array, "closed gaps"]
    memory: PyTree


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

    def input_at(self, node: NodeUnknowns, fraction: Any) -> Float[Array, "*batch inputs"]:
        """The input that far through the node's interval."""
        count = self.problem.start.u.size
        first, last = node.u[..., :count], node.u[..., -count:]
        return first + fraction * (last - first)

    def point(self, node: NodeUnknowns, phase: PhaseState) -> Point:
        """The state at a node."""
        memory = self.problem.start.memory
        if self.problem.model.resets:
            carried = ravel_pytree(self._carried(self.problem.start))[1](node.memory)
            memory = eqx.combine(carried, phase.memory)
        return Point(
            node.q, node.v, node.t, phase.mode, phase.closed, self.input_at(node, 0), memory
        )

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
        n, memory = start.q.size, sum(leaf.size for leaf in jax.tree.leaves(self._carried(start)))
        initial = 0 if self.problem.periodic is None else 2 * n
        s = self.stages
        return [s * n, (s + 1) * self.surfaces, s * start.u.size, n, n, 1, 1, memory, initial]

    def _carried(self, x: Point) -> PyTree:
        return eqx.filter(x.memory, eqx.is_inexact_array) if self.problem.model.resets else None


def selection(chosen: Bool[Array, " gaps"], rows: int, dtype: Any) -> Float[Array, "rows gaps"]:
    """A matrix whose rows pick the chosen entries of a vector in turn. Spare rows are zero."""
    return (chosen & (jnp.cumsum(chosen) == jnp.arange(1, rows + 1)[:, None])).astype(dtype)


def take(stack: PyTree, index: Any) -> PyTree:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stack)
