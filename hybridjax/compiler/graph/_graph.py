"""Builds a graph, folding constants and merging common subexpressions as it grows."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ._folding import simplified
from ._nodes import BOOL, INDEX, Call, Callee, Control, Kind, Node, Region

COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}
COMPARISONS = {"eq", "ne", "lt", "le"}

Body = Callable[..., Sequence[Node]]


class Graph:
    """Makes nodes in the current `region`.

    Attributes:
        equation_starts: The `order` at which the nodes of each array operation begin.
        latest_control: The loop or switch that was finished last.
        callees: The names of the kernels that it calls.
    """

    def __init__(self) -> None:
        self.root = self.region = Region(self, None, "root")
        self._known: dict[Any, Node] = {}
        self._order = itertools.count()
        self.equation_starts: list[int] = []
        self.latest_control: Any = None
        self.callees: list[str] = []

    def begin_equation(self) -> None:
        """Say that the nodes which follow are those of another array operation."""
        self.equation_starts.append(next(self._order))

    def input(self, dtype: np.dtype, size: int | None) -> Node:
        """The current region's next input."""
        node = Node(next(self._order), self.region, "input", (), dtype, size)
        node.slot = len(self.region.inputs)
        self.region.inputs.append(node)
        return node

    def constant(self, value: Any, dtype: np.dtype, structural: bool = True) -> Node:
        """A scalar. Unless a zero is `structural`, its products keep their NaNs and signs."""
        key: Any = (value, dtype) if value != 0 else (dtype, math.copysign(1, value), structural)
        node = self._known.get(key)
        if node is None:
            number = dtype.type(value).item()
            if number != value and number == number:
                return self.constant(number, dtype, structural=False)
            key = key if number == number else ("nan", dtype, math.copysign(1, number))
            node = Node(next(self._order), self.root, "constant", (), dtype)
            node.value, node.vanishes = number, number == 0 and (structural or dtype.kind != "f")
            node = self._known.setdefault(key, node)
        return node

    def index(self, value: int | Node) -> Node:
        """A position in an array."""
        return value if isinstance(value, Node) else self.constant(value, INDEX)

    def table(self, values: np.ndarray) -> Node:
        """A constant array."""
        node = Node(next(self._order), self.root, "constant", (), values.dtype, values.size)
        node.value = values.ravel()
        return self._known.setdefault((values.dtype, values.tobytes()), node)

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        """A scalar operation. Its result has the type of its last argument, unless it compares."""
        if op in COMMUTATIVE:
            a, b = args
            if (a.value is None, a.order) > (b.value is None, b.order):
                args = b, a
        key = (op, args, dtype)
        node = self._known.get(key)
        if node is None or not node.region.open:
            if dtype is None:
                dtype = BOOL if op in COMPARISONS else args[-1].dtype
            node = simplified(self, op, args, dtype)
            if node is None:
                node = Node(next(self._order), self._home(args), op, args, dtype)
            self._known[key] = node
        return node

    def allocate(self, size: int, dtype: np.dtype, zeroed: bool = False) -> Node:
        """A new array, of zeros or of nothing in particular."""
        return Node(next(self._order), self.region, "zeros" if zeroed else "empty", (), dtype, size)

    def load(self, array: Node, position: int | Node) -> Node:
        """An element. The position must be in range whatever the inputs are."""
        return self.apply("load", array, self.index(position), dtype=array.dtype)

    def store(self, array: Node, position: int | Node, value: Node) -> Node:
        """The array with one element replaced, at a position that is in range."""
        args = array, self.index(position), value
        return Node(next(self._order), self.region, "store", args, array.dtype, array.size)

    def call(self, callee: Callee, args: Sequence[Node], types: Sequence[Any]) -> list[Node]:
        """The arrays of those types that another kernel makes of the arrays `args`."""
        call = Call(next(self._order), self.region, tuple(args), callee, len(types))
        for like in types:
            result = Node(next(self._order), self.region, "result", (call,), like.dtype, like.size)
            call.results.append(result)
        self.callees.append(callee.name)
        return call.results

    def loop(self, carry: Sequence[Node], body: Body) -> list[Node]:
        """Repeat `carry = body(*carry)` while the first entry is true."""
        with self._nested("while") as region:
            region.results = list(body(*(self.input(x.dtype, x.size) for x in carry)))
        return self._control((), carry, [region]).outputs

    def count(
        self,
        stop: int | Node,
        carry: Sequence[Node],
        body: Body,
        start: int | Node = 0,
        independent: bool = False,
    ) -> list[Node]:
        """Repeat `carry = body(i, *carry)` for `start <= i < stop`, which all lanes must share."""
        with self._nested("count") as region:
            region.counter = Node(next(self._order), region, "counter", (), INDEX)
            inputs = [self.input(x.dtype, x.size) for x in carry]
            region.results = list(body(region.counter, *inputs))
        control = self._control((self.index(start), self.index(stop)), carry, [region])
        control.independent = independent
        return control.outputs

    def switch(self, index: Node, branches: Sequence[Body]) -> list[Node]:
        """The results of the branch with that index, or of the last if there is none."""
        regions = []
        for branch in branches:
            with self._nested("branch") as region:
                region.results = list(branch())
            regions.append(region)
        outputs = self._control((index,), (), regions).outputs
        cases = zip(outputs, *(region.results for region in regions), strict=True)
        return [xs[0] if len(set(xs)) == 1 else output for output, *xs in cases]

    @contextlib.contextmanager
    def hoisted(self, sources: Iterable[Node]) -> Iterator[None]:
        """Build outside the loops in which the `sources` of what is built do not change."""
        region, depth = self.region, max((node.region.depth for node in sources), default=0)
        inner: Any = region
        while inner.depth > depth and inner.repeats:
            if inner.kind != "branch":
                self.region = inner.parent if depth else self.root
            inner = inner.parent
        yield
        self.region = region

    @contextlib.contextmanager
    def _nested(self, kind: Kind) -> Iterator[Region]:
        outer = self.region
        self.region = region = Region(self, outer, kind)
        yield region
        self.region, region.open = outer, False

    def _control(
        self, head: Sequence[Node], args: Sequence[Node], bodies: Sequence[Region]
    ) -> Control:
        control = self.latest_control = Control(next(self._order), self.region, head, args, bodies)
        for body in bodies:
            body.control = control
        for slot, like in enumerate(bodies[0].results):
            node = Node(next(self._order), self.region, "output", (), like.dtype, like.size)
            node.control, node.slot = control, slot
            control.outputs.append(node)
        return control

    def _home(self, args: Sequence[Node]) -> Region:
        """What depends only on the function's inputs is computed once, outside all loops.

        Other invariants leave only counted loops: a while loop or a branch may never run.
        """
        depth = max([node.region.depth for node in args])
        if depth == 0:
            return self.root
        region: Any = self.region
        while region.kind == "count" and region.depth > depth:
            region = region.parent
        return region
