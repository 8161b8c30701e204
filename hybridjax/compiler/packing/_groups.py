"""Finds the operations that could share a vector.

They come from one equation of the jaxpr, at the same depth within it, so none needs another. Where
their operands already lie in a vector, they follow its lanes.
"""

import bisect
import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..graph._fusion import PRODUCT_NEGATED, TERM_NEGATED
from ..graph._graph import COMMUTATIVE, Graph
from ..graph._live import Live
from ..graph._nodes import Control, Node, Region

_LOGICAL = {"and", "or", "xor", "not", "eq", "ne", "lt", "le"}
_REAL = set("add fma mul div neg abs max min sqrt plus_zero floor roundeven copysign wrap".split())  # noqa: SIM905
_PACKED = {
    "f": _REAL | {"select", "convert", "bitcast", "load"},
    "b": _LOGICAL | {"select"},
    "i": {"bitcast", "shl"},
}
"""By the kind of their result. Other integers are mostly positions, which cost next to nothing."""

BEFORE = 1e-6
"""The difference in `order` that puts one node just before another."""


class Operand(NamedTuple):
    """The nodes of one vector, where they are needed, and the lanes that are to be negated."""

    nodes: tuple[Node, ...]
    region: Region
    order: float
    negated: tuple[bool, ...] = ()


@dataclasses.dataclass(eq=False)
class Group:
    """Like operations, one in each lane.

    Attributes:
        members: A load has `None` where it reads an element that nothing uses.
        inputs: For the outputs of a loop, the same values within it.
        orders: An order for all that their equation computes, in which they come together.
    """

    op: str
    members: Sequence[Any]
    operands: list[Operand]
    order: float
    inputs: Sequence[Node] = ()
    orders: dict[Node, float] | None = None


class Place(NamedTuple):
    """A lane of the members of a group, or else of its inputs."""

    group: Group
    is_input: bool
    lane: int


class Reduction(NamedTuple):
    """A `result` that says whether all of its `terms` hold, or any."""

    result: Node
    terms: list[Node]


class Groups:
    """All the candidates of a graph, each with up to `width` members."""

    def __init__(self, graph: Graph, live: Live, width: int) -> None:
        self._graph, self._live, self._width = graph, live, width
        self.all: list[Group] = []
        self.place: dict[Node, Place] = {}
        self.reductions: list[Reduction] = []
        self._visit(graph.root)

    def _visit(self, region: Region) -> None:
        starts, items = self._graph.equation_starts, self._live.items[region]

        def equation(item: Any) -> Any:
            is_scalar = type(item) is Node and item.size is None
            return bisect.bisect(starts, item.order) if is_scalar else item

        for key, run in itertools.groupby(items, equation):
            if type(key) is int:
                self._group_equation(list(run))  # type: ignore[arg-type]
            elif type(key) is Control and not key.independent:
                self._group_carries(key)
                for body in key.bodies:
                    self._visit(body)
        self._group_stores([x for x in items if type(x) is Node and x.op == "store"])

    def _add(self, group: Group) -> None:
        self.all.append(group)
        for is_input, nodes in enumerate((group.members, group.inputs)):
            for lane, node in enumerate(nodes):
                if node is not None:
                    self.place[node] = Place(group, bool(is_input), lane)

    def _group_equation(self, nodes: list[Node]) -> None:
        if len(nodes) < 2:
            return
        if (reduction := self._as_reduction(nodes)) is not None:
            self.reductions.append(reduction)
            return
        depths: dict[Node, int] = {}
        alike: dict[tuple, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            depth = depths[node] = 1 + max([depths.get(x, 0) for x in node.args], default=0)
            op = "add" if node.op == "sub" else node.op
            if op in _PACKED.get(node.dtype.kind, ()):
                if op == "load":
                    alike[0, op, node.args[0], _base_and_offset(node)[0]].append(node)
                else:
                    variant = 0 if op == "fma" else node.slot
                    alike[depth, op, node.dtype, node.args[-1].dtype, variant].append(node)
        step = 1 / (1 + max(depths.values()))
        orders = {node: nodes[0].order + step * depth for node, depth in depths.items()}
        for (_, op, *_), like in sorted(alike.items(), key=lambda pair: pair[0][0]):
            if len(like) < 2:
                continue
            if op == "load":
                self._group_loads(like, orders)
                continue
            for members in self._aligned(like):
                order = orders[members[0]]
                self._add(Group(op, members, self._operands(members, order), order, (), orders))

    def _as_reduction(self, nodes: list[Node]) -> Reduction | None:
        op, terms = nodes[0].op, list(nodes[0].args)
        if op not in ("and", "or") or nodes[0].dtype.kind != "b":
            return None
        for earlier, node in itertools.pairwise(nodes):
            if node.op != op or earlier not in node.args or self._live.uses[earlier] > 1:
                return None
            terms.append(node.args[node.args[0] is earlier])
        return Reduction(nodes[-1], terms)

    def _aligned(self, nodes: list[Node]) -> Iterator[list[Node]]:
        """Those that use most lanes of one vector stay together. The rest keep their order."""
        followers: dict[tuple, dict[int, Node]] = collections.defaultdict(dict)
        seen: dict[Place, int] = collections.defaultdict(int)
        for node in nodes:
            if places := [self.place[x] for x in node.args if x in self.place]:
                place = max(places, key=lambda p: (len(p.group.members), p.group.order))
                seen[place] += 1
                followers[place.group, seen[place]][place.lane] = node
        taken: set[Node] = set()
        for (leader, _), lanes in followers.items():
            if len(lanes) > max(1, len(leader.members) / 2):
                yield [lanes[lane] for lane in sorted(lanes)]
                taken.update(lanes.values())
        yield from self._chunks([node for node in nodes if node not in taken])

    def _chunks(self, things: Sequence[Any]) -> Iterator[Any]:
        parts = (things[k : k + self._width] for k in range(0, len(things), self._width))
        return (part for part in parts if len(part) > 1)

    def _operands(self, members: list[Node], order: float) -> list[Operand]:
        """Where the order of two does not matter, each lane takes that of the first lane."""

        def origin(term: tuple[Node, bool]) -> Any:
            place = self.place.get(term[0])
            return place.group if place else term[0].value is not None or term[0]

        lanes = [_signed_args(node) for node in members]
        if members[0].op in COMMUTATIVE or members[0].op in ("sub", "fma"):
            first, second = map(origin, lanes[0][:2])
            for terms in lanes[1:]:
                a, b = map(origin, terms[:2])
                if (a is second) + (b is first) > (a is first) + (b is second):
                    terms[:2] = terms[1], terms[0]
        if members[0].op == "fma":
            # One factor carries the product's sign.
            lanes = [[(x, s or t), (y, False), z] for (x, s), (y, t), z in lanes]
        columns = (tuple(zip(*column, strict=True)) for column in zip(*lanes, strict=True))
        return [Operand(nodes, members[0].region, order, signs) for nodes, signs in columns]

    def _group_loads(self, loads: list[Node], orders: dict[Node, float]) -> None:
        by_offset = {_base_and_offset(node)[1]: node for node in loads}
        while by_offset:
            first = min(by_offset)
            members = [by_offset.pop(first + lane, None) for lane in range(self._width)]
            while members[-1] is None:
                members.pop()
            if len({orders[node] for node in members if node}) == 1 and len(members) > 1:
                self._add(Group("load", members, [], orders[members[0]], (), orders))  # type: ignore[index]

    def _group_stores(self, stores: list[Node]) -> None:
        chains: list[list[Node]] = []
        for node in stores:
            base, offset = _base_and_offset(node)
            follows = (
                chains and node.args[0] is chains[-1][-1] and self._live.uses[node.args[0]] == 1
            )
            if follows and _base_and_offset(node.args[0]) == (base, offset - 1):
                chains[-1].append(node)
            elif node.dtype.kind == "f":
                chains.append([node])
        for members in itertools.chain(*map(self._chunks, chains)):
            last, values = members[-1], tuple(node.args[2] for node in members)
            self.all.append(
                Group("store", members, [Operand(values, last.region, last.order)], last.order)
            )

    def _group_carries(self, control: Control) -> None:
        needed = set(self._live.slots[control])
        for array in control.arrays:
            slots = [slot for slot in array if slot in needed]
            if slots and control.outputs[slots[0]].dtype.kind in "fb":
                for part in self._chunks(slots):
                    self._add(_carried(control, part))


def _carried(control: Control, slots: Sequence[int]) -> Group:
    def at_slots(nodes: Sequence[Node]) -> tuple[Node, ...]:
        return tuple(nodes[slot] for slot in slots) if nodes else ()

    operands = [Operand(at_slots(body.results), body, float("inf")) for body in control.bodies]
    if control.args:
        operands.append(Operand(at_slots(control.args), control.region, control.order))
    inputs = at_slots(control.bodies[0].inputs)
    return Group("carry", at_slots(control.outputs), operands, control.order, inputs)


def _signed_args(node: Node) -> list[tuple[Node, bool]]:
    """The arguments, and whether each is negated."""
    if node.op == "fma":
        signs = node.slot == PRODUCT_NEGATED, False, node.slot == TERM_NEGATED
        return list(zip(node.args, signs, strict=True))
    return [(x, k == 1 and node.op == "sub") for k, x in enumerate(node.args)]


def _base_and_offset(access: Node) -> tuple[Node | None, int]:
    """The position of a load or a store, as a node plus a number."""
    position = access.args[1]
    if position.value is not None:
        return None, position.value
    if position.op == "add" and position.args[0].value is not None:
        return position.args[1], position.args[0].value
    return position, 0


def assembled_at(operand: Operand) -> tuple[Region, float]:
    """The region and the order at which to put an operand together: before loops, if possible."""
    region: Any = operand.region
    depth, order = max([node.region.depth for node in operand.nodes]), operand.order
    while region.depth > depth and (region.kind != "branch" or depth == 0):
        region, order = region.parent, region.control.order
    return region, order
