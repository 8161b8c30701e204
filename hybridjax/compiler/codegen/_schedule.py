"""What of a graph is needed, and in which order."""

import collections
import itertools
import operator

from ..graph._graph import Graph
from ..graph._nodes import Control, Node, Region
from ._order import thrifty_order

Item = Node | Control
_PASSED = {"constant", "input", "counter", "output"}
_LARGE = 20_000
"""Beyond so many operations, LLVM is too slow at ordering them and at giving them registers."""


class Schedule:
    """The live part of a graph.

    Attributes:
        items: The operations and controls of each region, in order.
        slots: The outputs of each control that are needed.
        is_large: Whether it needs that done for it.
        fused: The products that their one user adds in a single instruction. The choice is made
            here, as LLVM's own would depend on the lanes, and with it the last bit of results.
    """

    def __init__(self, graph: Graph) -> None:
        self.root = graph.root
        self.items: dict[Region, list[Item]] = collections.defaultdict(list)
        self.slots: dict[Control, list[int]] = {}
        self._uses: dict[Node, int] = {}
        pending = list(graph.root.results)
        while pending:
            node = pending.pop()
            uses = self._uses[node] = self._uses.get(node, 0) + 1
            if uses == 1:
                pending += self._keep(node)
        for items in self.items.values():
            items.sort(key=operator.attrgetter("order"))
        self.is_large = len(self._uses) > _LARGE
        if self.is_large:
            self.items.update({region: self._reordered(x) for region, x in self.items.items()})
        self.fused = {product for node in self._uses if (product := self._product_in(node))}

    def is_live(self, node: Node) -> bool:
        """Whether anything uses it."""
        return node in self._uses

    def cost(self, region: Region) -> float:
        """About how many operations a region runs. It is infinite if it has a while loop."""
        total = 0.0
        for item in self.items[region]:
            if isinstance(item, Node):
                total += item.size if item.op == "zeros" and item.size else 1
            elif item.kind == "while":
                return float("inf")
            else:
                rounds = item.head[1].value or 8 if item.kind == "count" else 1
                total += rounds * max(map(self.cost, item.bodies))
        return total

    def _reordered(self, items: list[Item]) -> list[Item]:
        runs: list[list] = [list(run) for _, run in itertools.groupby(items, type)]
        runs = [thrifty_order(x, self._uses) if type(x[0]) is Node else x for x in runs]
        return list(itertools.chain(*runs))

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

    def _product_in(self, node: Node) -> Node | None:
        if node.op not in ("add", "sub") or node.dtype.kind != "f":
            return None
        # The later product is the likelier to be waited for.
        for term in sorted(node.args, key=operator.attrgetter("order"), reverse=True):
            if term.op == "mul" and self._uses[term] == 1 and term.region is node.region:
                return term
        return None
