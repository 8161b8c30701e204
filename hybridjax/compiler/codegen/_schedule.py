"""The instructions of a graph, in their order."""

import itertools

from ..graph._fusion import fuse
from ..graph._graph import Graph
from ..graph._live import Item, Live
from ..graph._nodes import Call, Control, Node, Region
from ..packing._rewrite import pack
from ._order import thrifty_order

_LARGE = 20_000
"""Beyond so many operations, LLVM is too slow at ordering them and at giving them registers."""
_HUGE, _NARROW = 50_000, 4
"""Beyond so many operations, vectors have only so many lanes. Each shuffle of a wider one needs a
constant, and LLVM's time grows as the square of their number."""


class Schedule:
    """The live part of a graph, with up to `width` like operations packed into one.

    Attributes:
        items: The operations and controls of each region, in order.
        slots: The outputs of each control that are needed.
        is_large: Whether LLVM needs its work done for it. That pays at any size if it `is_bulky`,
            with every value in a register of 64 bytes.
    """

    def __init__(self, graph: Graph, width: int = 1, is_bulky: bool = False) -> None:
        live = Live(graph.root)
        fuse(live)
        if width > 1:
            pack(graph, live, min(width, _NARROW) if len(live.uses) > _HUGE else width)
            live = Live(graph.root)
        self.root, self.items, self.slots, self._uses = live.root, live.items, live.slots, live.uses
        self.is_large = is_bulky or len(self._uses) > _LARGE
        if self.is_large:
            self.items.update({region: self._reordered(x) for region, x in self.items.items()})

    def is_live(self, node: Node) -> bool:
        """Whether anything uses it."""
        return node in self._uses

    def cost(self, region: Region) -> float:
        """About how many operations a region runs. A while loop or a call counts as infinite."""
        total = 0.0
        for item in self.items[region]:
            if isinstance(item, Call) or (isinstance(item, Control) and item.kind == "while"):
                return float("inf")
            if isinstance(item, Node):
                total += item.size if item.op == "zeros" and item.size else 1
            else:
                rounds = item.head[1].value or 8 if item.kind == "count" else 1
                total += rounds * max(map(self.cost, item.bodies))
        return total

    def _reordered(self, items: list[Item]) -> list[Item]:
        runs: list[list] = [
            list(run) for _, run in itertools.groupby(items, lambda x: isinstance(x, Node))
        ]
        runs = [thrifty_order(x, self._uses) if isinstance(x[0], Node) else x for x in runs]
        return list(itertools.chain(*runs))
