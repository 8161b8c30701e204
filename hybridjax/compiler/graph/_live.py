"""What of a graph its results need."""

import collections
import operator

from ._nodes import Control, Node, Region

Item = Node | Control
_PASSED = {"constant", "input", "counter", "output"}


class Live:
    """The needed part of a graph.

    Attributes:
        items: The operations and controls of each region, in order.
        slots: The outputs of each control that are needed.
        uses: How often each node is used.
    """

    def __init__(self, root: Region) -> None:
        self.root = root
        self.items: dict[Region, list[Item]] = collections.defaultdict(list)
        self.slots: dict[Control, list[int]] = {}
        self.uses: dict[Node, int] = {}
        pending = list(root.results)
        while pending:
            node = pending.pop()
            uses = self.uses[node] = self.uses.get(node, 0) + 1
            if uses == 1:
                pending += self._keep(node)
        for items in self.items.values():
            items.sort(key=operator.attrgetter("order"))

    def _keep(self, node: Node) -> list[Node] | tuple[Node, ...]:
        """What `node` needs in turn."""
        if node.op not in _PASSED:
            self.items[node.region].append(node)
            return node.args
        control = node.control or (node.region.control if node.op == "input" else None)
        if control is None:
            return ()
        needed, slots = [], [node.slot]
        if control not in self.slots:
            self.slots[control] = []
            self.items[control.region].append(control)
            needed += control.head
            slots += [0] * (control.kind == "while")
        for slot in slots:
            if slot not in self.slots[control]:
                self.slots[control].append(slot)
                needed += [body.results[slot] for body in control.bodies]
                needed += control.args[slot : slot + 1]
        return needed
