"""Replaces the chosen groups of a graph by vectors. No bit of any result changes."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

from ..graph._graph import Graph
from ..graph._live import Live
from ..graph._nodes import Node, Region, Vector
from ._choice import worthwhile
from ._groups import BEFORE, Group, Groups, Operand, Reduction, assembled_at


def pack(graph: Graph, live: Live, width: int) -> None:
    """Rewrite the graph in place, with vectors of up to `width` lanes. That outdates `live`."""
    groups = Groups(graph, live, width)
    chosen, packer = worthwhile(groups, live), _Packer(graph)
    for orders in {id(group.orders): group.orders for group in chosen if group.orders}.values():
        for node, order in orders.items():
            node.order = order
    vectors = [packer.declared(group) for group in chosen]
    for group, vector in zip(chosen, vectors, strict=True):
        packer.connect(group, vector)
    for reduction in groups.reductions:
        packer.reduce(reduction)
    packer.extract_scalars()


class _Packer:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._lanes: dict[Node, tuple[Vector, int]] = {}
        self._assembled: dict[Any, Vector] = {}

    def declared(self, group: Group) -> Any:
        """The vector of a group, as yet without arguments. A loop's has its input as the one."""
        if group.op == "store":
            return group.members[-1]
        vector = self._holding(
            group.members, "output" if group.op == "carry" else group.op, group.order
        )
        if group.inputs:
            vector.args = (self._holding(group.inputs, "input", group.inputs[0].order),)
        return vector

    def connect(self, group: Group, vector: Any) -> None:
        """Give a group's vector its operands."""
        first, args = group.members[0], tuple(map(self._operand, group.operands))
        if group.op in ("load", "store"):
            vector.args, vector.slot = (*first.args[:2], *args), len(group.members)
        elif group.op == "carry":
            control = vector.control = first.control
            vector.slot = len(control.outputs)
            control.outputs.append(vector)
            for body, result in zip(control.bodies, args, strict=False):
                body.results.append(result)
            for within in vector.args:
                within.slot, control.args = vector.slot, (*control.args, args[-1])
                control.bodies[0].inputs.append(within)
            vector.args = ()
        else:
            vector.args, vector.slot = args, 0 if group.op == "fma" else first.slot

    def reduce(self, reduction: Reduction) -> None:
        """Test the terms that share a vector all at once."""
        result, lanes = reduction.result, collections.Counter[Node]()
        for term in reduction.terms:
            source, lane = self._lanes.get(term, (term, 0))
            lanes[source] |= 1 << lane
        if all(source.width == 1 for source in lanes):
            return
        orders = (result.order - 0.5 + k / (4 * len(lanes)) for k in range(2 * len(lanes)))

        def node(op: str, *args: Node) -> Node:
            return Node(next(orders), result.region, op, args, result.dtype)

        terms = []
        for source, mask in lanes.items():
            if source.width > 1:
                source = node("any" if result.op == "or" else "all", source)
                source.slot = mask
            terms.append(source)
        total = functools.reduce(functools.partial(node, result.op), terms)
        result.op, result.args, result.slot = total.op, total.args, total.slot

    def extract_scalars(self) -> None:
        """Whatever still uses a member reads it from its lane."""
        for node, (vector, lane) in self._lanes.items():
            node.op, node.args, node.slot, node.control = "lane", (vector,), lane, None
            node.order = vector.order + BEFORE

    def _holding(self, nodes: Sequence[Any], op: str, order: float) -> Vector:
        vector = Vector(order, nodes[0].region, op, (), nodes[0].dtype, len(nodes))
        self._lanes.update({x: (vector, lane) for lane, x in enumerate(nodes) if x is not None})
        return vector

    def _operand(self, operand: Operand) -> Vector:
        (region, order), nodes, negated = assembled_at(operand), operand.nodes, operand.negated
        vector = self._gathered(nodes, region, order - 2 * BEFORE)
        if not any(negated):
            return vector
        args: tuple[Node, ...] = (vector,)
        if not all(negated):
            signs = tuple(self._graph.constant(1 - 2 * x, vector.dtype) for x in negated)
            args += (self._gathered(signs, self._graph.root, 0),)
        else:
            # It costs nothing where it is used.
            region, order = operand.region, operand.order
        op = "neg" if len(args) == 1 else "mul"
        return self._shared(Vector(order - BEFORE, region, op, args, vector.dtype, len(nodes)))

    def _gathered(self, nodes: Sequence[Node], region: Region, order: float) -> Vector:
        picks = [self._lanes.get(node, (node, 0)) for node in nodes]
        sources = tuple(dict.fromkeys(source for source, _ in picks))
        vector = Vector(order, region, "gather", sources, nodes[0].dtype, len(nodes))
        first: Any = sources[0]
        if first.width == vector.width and picks == [(first, k) for k in range(len(picks))]:
            return first
        # No lane is left undefined, as a branch may depend on all of them.
        vector.picks = (*picks, *picks[-1:] * (vector.width - len(picks)))
        if all(node.value is not None for node in nodes):
            vector.op, vector.value = "constant", tuple(x.value for x, _ in vector.picks)
        return self._shared(vector)

    def _shared(self, new: Vector) -> Vector:
        """An equal vector if there is one, computed early enough for all its users."""
        known = self._assembled.setdefault((new.op, new.picks or new.args, new.region), new)
        known.order = min(known.order, new.order)
        return known
