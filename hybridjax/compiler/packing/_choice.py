"""Chooses the groups that save more instructions than it takes to move their values between lanes.

All begin as vectors. Each is given up, or taken up again, whenever that lowers the total. Then each
connected set is given up that costs more than its scalars would.
"""

import collections
from collections.abc import Iterator
from typing import Any

from ..graph._live import Live
from ..graph._nodes import Node, Region
from ._groups import Group, Groups, Operand, assembled_at

# Costs are in simple instructions.
_COSTS = {"neg": 0.5, "load": 0.6, "select": 1.5, "lt": 1.5, "le": 1.5, "eq": 1.5, "ne": 1.5}
_COSTS |= {"max": 3, "min": 3, "div": 3, "sqrt": 3, "wrap": 4}
_VECTOR = 1.2
"""The cost of an operation on a vector, over that on a scalar."""
_MOVE, _MOVE_FLAGS = 1.2, 2.4
"""That of a shuffle, or of moving a scalar into a lane or out of one. Masks have no shuffles."""


class _Assembly:
    """The work of putting the lanes of an operand together, which its readers share.

    Attributes:
        move: The cost of one move.
        loose: How many of its nodes are in no group.
        sources: The moves that each source takes, as scalars and as a vector.
        users: How many of the `readers` are vectors.
    """

    def __init__(self, move: float, loose: int, sources: dict["_Option", tuple[int, int]]) -> None:
        self.move, self.loose, self.sources, self.users = move, loose, sources, 0
        self.readers: list[_Option] = []

    def cost(self) -> float:
        if not self.users:
            return 0
        moves = self.loose
        for source, counts in self.sources.items():
            moves += counts[source.is_vector]
        return self.move * moves


class _Option:
    """A group, and whether it is a vector.

    Attributes:
        costs: Its own, as scalars and as a vector.
        reads: The grouped nodes that it uses, with the options that compute them.
        needs: The assemblies of its operands.
        feeds: The assemblies that it is a source of.
        extracted: How many of its values are used as scalars.
    """

    def __init__(self, group: Group) -> None:
        weight = (group.inputs or group.members)[0].region.runs
        own, count = weight * _COSTS.get(group.op, 1), sum(x is not None for x in group.members)
        mixed = sum(len(set(operand.negated)) > 1 for operand in group.operands)
        self.group, self.is_vector = group, True
        self.costs = count * own, _VECTOR * own + weight * mixed
        self.reads: list[tuple[Node, _Option]] = []
        self.needs: list[_Assembly] = []
        self.feeds: list[_Assembly] = []
        self.move, self.extracted = _move(group.members[0]), 0.0

    def cost(self) -> float:
        return self.costs[1] + self.move * self.extracted if self.is_vector else self.costs[0]


def worthwhile(groups: Groups, live: Live) -> list[Group]:
    """Those to make vectors of."""
    options = {group: _Option(group) for group in groups.all}
    scalar_uses = _connect(options, groups, live)
    waiting = dict.fromkeys(options.values())
    while waiting:
        option = waiting.popitem()[0]
        if _flip_if_better(option, scalar_uses):
            waiting.update(dict.fromkeys(_neighbours(option)))
    return [x.group for part in _parts(options) if _pays(part) for x in part]


def _connect(options: dict[Group, _Option], groups: Groups, live: Live) -> dict[Node, int]:
    """Links the options. The result says how many scalar uses each of their nodes is left with."""
    place, assemblies = groups.place, dict[Any, _Assembly]()
    scalar_uses = {node: live.uses.get(node, 0) for node in place}
    for term in (x for reduction in groups.reductions for x in reduction.terms if x in place):
        scalar_uses[term] -= 1
    for group, option in options.items():
        for operand in group.operands:
            key = operand.nodes, assembled_at(operand)[0]
            if key not in assemblies:
                assemblies[key] = _assembly(operand, key[1], options, groups)
            assembly = assemblies[key]
            assembly.users += 1
            option.needs.append(assembly)
            assembly.readers.append(option)
            for node in operand.nodes:
                if node in place:
                    scalar_uses[node] -= 1
                    option.reads.append((node, options[place[node].group]))
    for node, uses in scalar_uses.items():
        if uses:
            options[place[node].group].extracted += node.region.runs
    return scalar_uses


def _assembly(
    operand: Operand, region: Region, options: dict[Group, _Option], groups: Groups
) -> _Assembly:
    places = [groups.place.get(node) for node in operand.nodes]
    counts: dict[Any, int] = collections.defaultdict(int)
    for node, place in dict(zip(operand.nodes, places, strict=True)).items():
        counts[place and options[place.group]] += node.value is None
    loose = counts.pop(None, 0)
    in_place = len(counts) == 1 and all(x and x.lane == k for k, x in enumerate(places))
    sources = {option: (count, int(not in_place)) for option, count in counts.items()}
    assembly = _Assembly(region.runs * _move(operand.nodes[0]), loose, sources)
    for option in sources:
        option.feeds.append(assembly)
    return assembly


def _flip_if_better(option: _Option, scalar_uses: dict[Node, int]) -> bool:
    sources = dict.fromkeys([option, *(source for _, source in option.reads)])
    if option.is_vector:
        # It can save no more than all its moves.
        most = option.cost() + sum(x.cost() for x in option.needs + option.feeds)
        if most <= option.costs[0]:
            return False
    affected: list[Any] = [*sources, *dict.fromkeys(option.needs + option.feeds)]
    before = sum([x.cost() for x in affected])
    _flip(option, scalar_uses)
    if sum([x.cost() for x in affected]) < 0.999 * before:
        return True
    _flip(option, scalar_uses)
    return False


def _flip(option: _Option, scalar_uses: dict[Node, int]) -> None:
    option.is_vector = not option.is_vector
    change = -1 if option.is_vector else 1
    for assembly in option.needs:
        assembly.users -= change
    for node, source in option.reads:
        uses = scalar_uses[node] = scalar_uses[node] + change
        if uses == (change > 0):
            source.extracted += change * node.region.runs


def _neighbours(option: _Option) -> Iterator[_Option]:
    for assembly in option.needs:
        yield from assembly.sources
    for assembly in option.feeds:
        yield from assembly.readers


def _parts(options: dict[Group, _Option]) -> Iterator[list[_Option]]:
    """The connected sets of vectors."""
    left = {option: None for option in options.values() if option.is_vector}
    while left:
        part = [left.popitem()[0]]
        for option in part:
            part += [x for x in _neighbours(option) if left.pop(x, False) is None]
        yield part


def _pays(part: list[_Option]) -> bool:
    assemblies = dict.fromkeys(x for option in part for x in option.needs)
    costs: list[Any] = [*part, *assemblies]
    return sum(x.cost() for x in costs) < sum(option.costs[0] for option in part)


def _move(node: Node) -> float:
    return _MOVE_FLAGS if node.dtype.kind == "b" else _MOVE
