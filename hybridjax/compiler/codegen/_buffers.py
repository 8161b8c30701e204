"""Gives every array a place in memory. An array that is not needed again is overwritten."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Literal

import numpy as np

from ..graph._live import Item
from ..graph._nodes import Call, Control, Node, Region
from ._schedule import Schedule

ALIGNMENT = 64


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory that holds one array after another.

    Attributes:
        region: Where it is first written. Only the lanes that are active there have data in it.
        place: Whose memory it is. The elements of scratch memory interleave the lanes.
        number: The position of an input or output, or a constant's name.
        first, last: The span of the program in which it is in use.
        offset: Where in the scratch memory it lies.
    """

    dtype: np.dtype
    size: int
    region: Region
    place: Literal["scratch", "input", "output", "constant"] = "scratch"
    number: int = 0
    first: float = float("inf")
    last: float = 0
    offset: int = 0

    @property
    def is_writable(self) -> bool:
        """Whether it is ours."""
        return self.place in ("scratch", "output")


Move = tuple[Buffer, Buffer]
"""A copy: its target and its source."""


class Buffers:
    """The memory of a scheduled graph.

    Attributes:
        of: The buffer of each array.
        before: The copies to make before an item.
        after: Those to make at the end of a region.
        at_entry: Those of the inputs.
        vectorised: The innermost independent loops whose rounds need no memory of their own.
        scratch: The bytes of scratch memory that one thread needs.
    """

    def __init__(
        self, schedule: Schedule, lanes: int, staged: Iterable[Node], most_staged: int
    ) -> None:
        """`staged` inputs, and outputs up to the size `most_staged`, go through scratch memory."""
        self._schedule, self._clock = schedule, itertools.count(1)
        self.of: dict[Node, Buffer] = {}
        self.before: dict[Item, list[Move]] = {}
        self.after: dict[Region, list[Move]] = {}
        self._needed_after: dict[Item, frozenset[Node]] = {}
        self.vectorised: set[Control] = set()
        self._loops: list[set[Buffer]] = []
        self._used: dict[Buffer, None] = {}

        root = schedule.root
        for node in filter(schedule.is_live, root.inputs):
            self.of[node] = Buffer(node.dtype, node.size or 0, root, "input", node.slot)
        self.at_entry = [self._copied(node, node, root) for node in staged if node in self.of]
        self._find_needs(root, set())
        self._assign(root)
        self.after[root] = []
        for slot, source in enumerate([self._touch(node) for node in root.results]):
            if source.place == "scratch" and source.size > most_staged:
                source.place, source.number = "output", slot
            else:
                target = Buffer(source.dtype, source.size, root, "output", slot)
                self.after[root].append((target, source))
        self.scratch = _pack([x for x in self._used if x.place == "scratch"], lanes)

    def _find_needs(self, region: Region, needed: set[Node]) -> set[Node]:
        """The arrays that are needed before a region, given those needed after it."""
        needed = needed | set(self._arrays(region.results, region.control))
        for item in reversed(self._schedule.items[region]):
            if isinstance(item, Control):
                needed = self._needs_of_control(item, needed - set(item.outputs))
            elif item.op == "load":
                needed.add(item.args[0])
            elif item.size is not None:
                needed.discard(item)
                if item.op == "store":
                    self._needed_after[item] = frozenset(needed & {item.args[0]})
                    needed.add(item.args[0])
                elif item.op == "call":
                    needed.update(item.args)
        return needed.difference(region.inputs)

    def _needs_of_control(self, control: Control, needed: set[Node]) -> set[Node]:
        if control.kind != "branch":
            # What a loop reads from outside is needed again in its next round.
            needed = needed | self._read_from_outside(control.bodies[0], control.region.depth)
        self._needed_after[control] = frozenset(needed)
        inside = (self._find_needs(body, needed) for body in control.bodies)
        return needed.union(*inside, self._arrays(control.args, control))

    def _read_from_outside(self, region: Region, depth: int) -> set[Node]:
        read = set(self._arrays(region.results, region.control))
        for item in self._schedule.items[region]:
            if isinstance(item, Control):
                read.update(self._arrays(item.args, item))
                read.update(*(self._read_from_outside(body, depth) for body in item.bodies))
            elif item.op in ("load", "store"):
                read.add(item.args[0])
            elif item.op == "call":
                read.update(item.args)
        return {node for node in read if node.region.depth <= depth}

    def _arrays(self, nodes: Iterable[Node], control: Control | None) -> list[Node]:
        """Of a node for each slot of a control, the arrays that are needed."""
        nodes = list(nodes)
        slots = range(len(nodes)) if control is None or not nodes else self._schedule.slots[control]
        return [nodes[slot] for slot in slots if nodes[slot].size is not None]

    def _assign(self, region: Region) -> None:
        for item in self._schedule.items[region]:
            if isinstance(item, Control):
                (self._switch if item.kind == "branch" else self._loop)(item)
            elif item.op == "load":
                self._touch(item.args[0])
            elif item.op == "store":
                self._take_over(item, item, item.args[0], set())
            elif isinstance(item, Call):
                self._call(item)
            elif item.size is not None and item.op != "result":
                self.of[item] = Buffer(item.dtype, item.size, region)
                self._touch(item)

    def _call(self, call: Call) -> None:
        for node in (call, *call.results):
            self.of[node] = Buffer(node.dtype, node.size or 0, call.region)
        # Twice, so that the spans of all of them overlap.
        for node in [*call.args, call, *call.results] * 2:
            self._touch(node)

    def _take_over(self, item: Item, heir: Node, array: Node, taken: set[Buffer]) -> None:
        """Let `heir` start as `array`: in the same buffer, if nothing else needs that."""
        buffer = self._touch(array)
        if buffer.is_writable and buffer not in taken and array not in self._needed_after[item]:
            self.of[heir] = buffer
        else:
            self.before.setdefault(item, []).append(self._copied(heir, array, item.region))
        taken.add(self.of[heir])

    def _loop(self, control: Control) -> None:
        (body,), taken = control.bodies, set[Buffer]()
        carried = self._arrays(body.inputs, control)
        for node in carried:
            self._take_over(control, node, control.args[node.slot], taken)
            self.of[control.outputs[node.slot]] = self.of[node]
        begin, before = next(self._clock), len(self.vectorised)
        self._loops.append(set())
        self._assign(body)
        self._leave(body, {node.slot: self.of[node] for node in carried})
        used = self._loops.pop()
        older = [buffer for buffer in used if buffer.first < begin or not buffer.is_writable]
        for buffer in older:
            self._use(buffer)
        if control.independent and len(older) == len(used) and len(self.vectorised) == before:
            self.vectorised.add(control)

    def _switch(self, control: Control) -> None:
        begin = next(self._clock)
        for body in control.bodies:
            self._assign(body)
        taken = {self.of.get(node) for node in self._needed_after[control]}
        targets = {}
        for output in self._arrays(control.outputs, control):
            offered = [self._buffer(body.results[output.slot]) for body in control.bodies]
            free = [x for x in offered if x.is_writable and x not in taken]
            # The oldest is the one that a branch passes through untouched, as a log often is.
            target = min(free, key=lambda x: x.first, default=None)
            target = target or Buffer(output.dtype, output.size or 0, control.region)
            if target.region.depth > control.region.depth:
                target.region = control.region
            self.of[output] = targets[output.slot] = target
            taken.add(target)
        for body in control.bodies:
            self._leave(body, targets)
            for target, _ in self.after[body]:
                target.first = min(target.first, begin)

    def _leave(self, body: Region, targets: dict[int, Buffer]) -> None:
        """Bring a region's results into their buffers, by way of copies if they change places."""
        moves = [(target, self._touch(body.results[slot])) for slot, target in targets.items()]
        moves = [(target, source) for target, source in moves if target is not source]
        overwritten, spare = {target for target, _ in moves}, {}
        for _, source in moves:
            if source in overwritten:
                spare[source] = Buffer(source.dtype, source.size, body)
        self.after[body] = [(copy, source) for source, copy in spare.items()]
        self.after[body] += [(target, spare.get(source, source)) for target, source in moves]
        # Twice, so that the spans of all of them overlap.
        for buffer in [*itertools.chain(*self.after[body]), *targets.values()] * 2:
            self._use(buffer)

    def _copied(self, copy: Node, array: Node, region: Region) -> Move:
        source = self._buffer(array)
        self.of[copy] = Buffer(source.dtype, source.size, region)
        return self._touch(copy), self._use(source)

    def _buffer(self, array: Node) -> Buffer:
        if array not in self.of:
            self.of[array] = Buffer(
                array.dtype, array.size or 0, array.region, "constant", len(self.of)
            )
        return self.of[array]

    def _touch(self, array: Node) -> Buffer:
        return self._use(self._buffer(array))

    def _use(self, buffer: Buffer) -> Buffer:
        buffer.last = next(self._clock)
        buffer.first = min(buffer.first, buffer.last)
        self._used[buffer] = None
        if self._loops:
            self._loops[-1].add(buffer)
        return buffer


def _pack(buffers: list[Buffer], lanes: int) -> int:
    """Give each the lowest offset that is free for its span. The result is the space taken."""
    total, in_use = 0, list[tuple[int, int, float]]()
    for buffer in sorted(buffers, key=lambda buffer: buffer.first):
        size = -(-buffer.size * buffer.dtype.itemsize * lanes // ALIGNMENT) * ALIGNMENT
        in_use = sorted(entry for entry in in_use if entry[2] >= buffer.first)
        for start, end, _ in in_use:
            if buffer.offset + size <= start:
                break
            buffer.offset = end
        in_use.append((buffer.offset, buffer.offset + size, buffer.last))
        total = max(total, buffer.offset + size)
    return total
