"""The parts of a graph. It is purely functional: storing into an array gives a new array."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

Kind = Literal["root", "while", "count", "branch"]
_ROUNDS = {"while": 4, "count": 4, "branch": 0.5}
"""How often a region is taken to run, for each run of the one around it."""


class Callee(NamedTuple):
    """A compiled kernel: its name, and the bytes of scratch memory that it needs."""

    name: str
    scratch: int


class Region:
    """The whole function, a loop's body or a branch.

    Attributes:
        open: Whether it is still being built, so that its nodes may be used.
        runs: A guess of how often it runs.
        inputs: The function's arguments, or what a loop carries.
        counter: The index of a counted loop.
    """

    def __init__(self, graph: Any, parent: "Region | None", kind: Kind) -> None:
        self.graph, self.parent, self.kind, self.open = graph, parent, kind, True
        self.depth: int = parent.depth + 1 if parent else 0
        self.repeats: bool = kind in ("while", "count") or bool(parent and parent.repeats)
        self.runs: float = parent.runs * _ROUNDS[kind] if parent else 1
        self.control: Any = None
        self.counter: Any = None
        self.inputs: list[Node] = []
        self.results: list[Node] = []


def _operator(op: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        graph = self.region.graph
        if type(other) is not Node:
            other = graph.constant(other, self.dtype)
        return graph.apply(op, other, self) if reflected else graph.apply(op, self, other)

    return method


class Node:
    """A scalar, or a flat array of `size` elements. Operators build further nodes.

    Attributes:
        op: An operation on `args`, or "constant", "input", "counter" or a control's "output".
        value: A constant's number or array.
        vanishes: Whether this is a structural zero, whose product with anything is zero.
        control: The loop or switch that an output comes from.
        slot: The position of an input or an output. Fusing and packing note their choices there.
    """

    __slots__ = "args control dtype op order region size slot value vanishes".split()  # noqa: SIM905
    width = 1

    def __init__(
        self,
        order: float,
        region: Region,
        op: str,
        args: tuple["Node", ...],
        dtype: np.dtype,
        size: int | None = None,
    ) -> None:
        self.order, self.region, self.op, self.args = order, region, op, args
        self.dtype, self.size = dtype, size
        self.value: Any = None
        self.vanishes = False
        self.control: Any = None
        self.slot = 0

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    equals, differs = _operator("eq"), _operator("ne")
    maximum, minimum = _operator("max"), _operator("min")
    shifted_left = _operator("shl")

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __invert__(self) -> "Node":
        return self.apply("not")

    def apply(self, op: str, *others: "Node") -> "Node":
        """The operation with this as its first argument."""
        return self.region.graph.apply(op, self, *others)

    def like(self, number: Any) -> "Node":
        """A constant of the same type."""
        return self.region.graph.constant(number, self.dtype)

    def astype(self, dtype: np.dtype, op: str = "convert") -> "Node":
        """The same value in another type; or the same bits, if `op` is "bitcast"."""
        return self if dtype == self.dtype else self.region.graph.apply(op, self, dtype=dtype)

    def select(self, chosen: Any, otherwise: Any) -> "Node":
        """`chosen` where this is true. One of the two may be a plain number."""
        if type(chosen) is not Node:
            chosen = otherwise.like(chosen)
        if type(otherwise) is not Node:
            otherwise = chosen.like(otherwise)
        return self.region.graph.apply("select", self, chosen, otherwise)


class Vector(Node):
    """So many scalars of one batch member in a register, whose `width` is a power of two.

    The operation "gather" `picks` a source and one of its lanes for each of its own. "lane" reads
    the one numbered `slot`; "any" and "all" test those whose bits are set there. A load or a store
    moves `slot` elements.
    """

    __slots__ = "picks", "width"

    def __init__(
        self, order: float, region: Region, op: str, args: tuple, dtype: np.dtype, count: int
    ) -> None:
        super().__init__(order, region, op, args, dtype)
        self.width = 1 << (count - 1).bit_length()
        self.picks: tuple[tuple[Node, int], ...] = ()


class Call(Node):
    """A call of another kernel's machine code, on whole arrays. Its own array is scratch memory.

    That begins with the `table` of pointers that it passes. It writes its `results`, which are
    nodes of the operation "result".
    """

    __slots__ = "results", "table", "target"

    def __init__(
        self, order: float, region: Region, args: tuple, callee: Callee, count: int
    ) -> None:
        self.target, self.table = callee.name, 8 * (len(args) + count + 2)
        size = self.table + callee.scratch
        super().__init__(order, region, "call", args, np.dtype(np.uint8), size)
        self.results: list[Node] = []


class Control:
    """A loop, or a switch between branches.

    Attributes:
        head: A counted loop's start and stop, or the index of the branch to take.
        args: What a loop carries at first. A while loop's first entry says whether to go on.
        independent: Whether a counted loop's iterations may run in any order, at once, more than
            once, and for indices from zero up to its start. That lets it be vectorised.
        arrays: The slots of each array that it carries as scalars.
    """

    def __init__(
        self,
        order: int,
        region: Region,
        head: Sequence[Node],
        args: Sequence[Node],
        bodies: Sequence[Region],
    ) -> None:
        self.order, self.region, self.head, self.args = order, region, head, args
        self.bodies, self.kind = bodies, bodies[0].kind
        self.independent = False
        self.arrays: list[list[int]] = []
        self.outputs: list[Node] = []
