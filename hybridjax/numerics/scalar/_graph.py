"""An expression graph that folds constants and merges common subexpressions as it grows."""

import contextlib
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

BUDGET = 150_000
"""The most nodes a graph may hold, dead ones included, before arrays are the better choice."""

_CONSTANT_RULES: dict[Any, Callable[..., Any]] = {
    lax.add_p: operator.add,
    lax.sub_p: operator.sub,
    lax.mul_p: operator.mul,
    lax.neg_p: operator.neg,
    lax.abs_p: abs,
    lax.max_p: np.maximum,
    lax.min_p: np.minimum,
    lax.eq_p: operator.eq,
    lax.ne_p: operator.ne,
    lax.lt_p: operator.lt,
    lax.le_p: operator.le,
    lax.gt_p: operator.gt,
    lax.ge_p: operator.ge,
    lax.and_p: operator.and_,
    lax.or_p: operator.or_,
    lax.not_p: np.invert,
    lax.floor_p: np.floor,
    lax.sqrt_p: np.sqrt,
    lax.sin_p: np.sin,
    lax.cos_p: np.cos,
    lax.is_finite_p: np.isfinite,
    lax.convert_element_type_p: lambda x: x,
}
_COMMUTATIVE = {lax.add_p, lax.mul_p, lax.max_p, lax.min_p, lax.and_p, lax.or_p}


class TooLarge(Exception):
    """The function is too large to be worth scalarising."""


class Region:
    """The whole function, a loop's body or a branch."""

    def __init__(self, parent: "Region | None", loop: bool = False) -> None:
        self.parent, self.loop = parent, loop
        self.path: tuple[Region, ...] = (*(parent.path if parent else ()), self)
        self.call: Call | None = None
        self.inputs: list[Node] = []
        self.results: list[Node] = []


class Node:
    """A constant (`value`), an operation (`op`), a result of a `call`, or a region's input.

    Operations are scalar. The other nodes may also stand for a whole array.
    """

    def __init__(self, order: int, region: Region, dtype: Any, shape: tuple[int, ...] = ()) -> None:
        self.order, self.region, self.dtype, self.shape = order, region, dtype, shape
        self.op: Any = None
        self.args: tuple[Node, ...] = ()
        self.params: dict[str, Any] = {}
        self.value: Any = None
        self.call: Call | None = None
        self.index = 0


class Call:
    """What is not scalar arithmetic: an array operation `run`, a loop, or a choice of branches.

    A loop's `args` are its initial carry, of which the first two say whether to go on and to stop.
    A choice's only argument is the index of the branch.
    """

    def __init__(self, order: int, region: Region, args: Sequence[Node]) -> None:
        self.order, self.region, self.args = order, region, list(args)
        self.run: Callable[..., Any] | None = None
        self.bodies: Sequence[Region] = ()
        self.outputs: list[Node] = []


class Graph:
    """Builds nodes in the current `region`.

    Folding assumes finite values: `0 * x` is 0 whatever `x` is.
    """

    def __init__(self) -> None:
        self.root = self.region = Region(None)
        self.effects: list[Call] = []
        self._known: dict[Any, Node] = {}
        self._order = itertools.count()

    @contextlib.contextmanager
    def nested(self, loop: bool) -> Iterator[Region]:
        """Build in a new region inside the current one."""
        outer = self.region
        self.region = Region(outer, loop)
        yield self.region
        self.region = outer

    def input(self, dtype: Any, shape: tuple[int, ...] = ()) -> Node:
        """The current region's next input."""
        node = self._node(self.region, dtype, shape)
        node.index = len(self.region.inputs)
        self.region.inputs.append(node)
        return node

    def constant(self, value: Any, dtype: Any) -> Node:
        """A constant scalar or array."""
        value = np.asarray(value).astype(dtype)
        key = (value.dtype, value.shape, value.tobytes())
        if key not in self._known:
            node = self._known[key] = self._node(self.root, value.dtype, value.shape)
            node.value = value[()]
        return self._known[key]

    def call(
        self,
        args: Sequence[Node],
        types: Sequence[Any],
        run: Callable[..., Any] | None = None,
        bodies: Sequence[Region] = (),
        movable: bool = False,
    ) -> Call:
        """A call whose outputs have the dtypes and shapes of `types`."""
        call = Call(next(self._order), self._home(args) if movable else self.region, args)
        call.run, call.bodies = run, bodies
        for body in bodies:
            body.call = call
        for index, like in enumerate(types):
            node = self._node(call.region, like.dtype, tuple(like.shape))
            node.call, node.index = call, index
            call.outputs.append(node)
        return call

    def apply(self, op: Any, *args: Node, dtype: Any = None, **params: Any) -> Node:
        """The scalar primitive `op`. The result has the dtype of the last argument by default."""
        dtype = args[-1].dtype if dtype is None else np.dtype(dtype)
        if op in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda node: (node.value is None, node.order)))
        if (simpler := self._fold(op, args, dtype) or self._unsigned(op, args)) is not None:
            return simpler
        key = (op, args, dtype, *params.values())
        node = self._known.get(key)
        if node is None or node.region not in self.region.path:
            node = self._known[key] = self._node(self._home(args), dtype)
            node.op, node.args, node.params = op, args, params
        return node

    def _node(self, region: Region, dtype: Any, shape: tuple[int, ...] = ()) -> Node:
        order = next(self._order)
        if order > BUDGET:
            raise TooLarge
        return Node(order, region, dtype, shape)

    def _home(self, args: Sequence[Node]) -> Region:
        """What depends only on the function's inputs is computed once, outside all loops.

        Other invariants stay where they are: carrying them into a loop costs as much as they do.
        """
        return self.root if all(node.region is self.root for node in args) else self.region

    def _unsigned(self, op: Any, args: tuple[Node, ...]) -> Node | None:
        """Moves negations out of products and into sums, so that more terms are equal."""
        a, b = args[0], args[-1]
        if op is lax.mul_p and a.value is not None and a.value < 0 and a.dtype.kind == "f":
            return self.apply(lax.neg_p, self.apply(op, self.constant(-a.value, a.dtype), b))
        if a.op is not lax.neg_p and b.op is not lax.neg_p:
            return None
        if op in (lax.mul_p, lax.div_p) and a.dtype.kind == "f":
            pair = (a.args[0], b) if a.op is lax.neg_p else (a, b.args[0])
            return self.apply(lax.neg_p, self.apply(op, *pair))
        if op in (lax.add_p, lax.sub_p):
            opposite = lax.sub_p if op is lax.add_p else lax.add_p
            if b.op is lax.neg_p:
                return self.apply(opposite, a, b.args[0])
            if op is lax.add_p:
                return self.apply(lax.sub_p, b, a.args[0])
            return self.apply(lax.neg_p, self.apply(lax.add_p, a.args[0], b))
        return None

    def _fold(self, op: Any, args: tuple[Node, ...], dtype: Any) -> Node | None:
        a, b = args[0], args[-1]
        if all(node.value is not None for node in args):
            rule = np.divide if op is lax.div_p and dtype.kind == "f" else _CONSTANT_RULES.get(op)
            if rule is not None:
                with np.errstate(all="ignore"):
                    return self.constant(rule(*(node.value for node in args)), dtype)
        if op is lax.mul_p:
            if a.value == -1:
                return self.apply(lax.neg_p, b)
            return a if a.value == 0 else b if a.value == 1 else None
        if op is lax.add_p:
            return b if a.value == 0 else None
        if op is lax.sub_p:
            return a if b.value == 0 else self.apply(lax.neg_p, b) if a.value == 0 else None
        if op is lax.div_p:
            # As XLA does outside a block. Within these bounds even float16 has the reciprocal.
            if b.value is not None and dtype.kind == "f" and 1e-4 < abs(b.value) < 1e4:
                return self.apply(lax.mul_p, a, self.constant(1 / b.value, dtype))
            return a if a.value == 0 or b.value == 1 else None
        if op is lax.gt_p and b.value == np.inf:
            return self.constant(False, dtype)
        if op is lax.min_p and a.value == np.inf:
            return b
        if op is lax.neg_p:
            return a.args[0] if a.op is lax.neg_p else None
        if op is lax.abs_p:
            return self.apply(op, a.args[0]) if a.op in (lax.neg_p, lax.abs_p) else None
        if op is lax.select_n_p:
            if a.value is not None:
                return args[1 + int(a.value)]
            return b if all(case is b for case in args[1:]) else None
        if op is lax.convert_element_type_p:
            return a if a.dtype == dtype else None
        if op in _COMMUTATIVE and a is b:
            return a
        if op in (lax.and_p, lax.or_p) and a.value is not None and dtype.kind == "b":
            return b if a.value == (op is lax.and_p) else a
        return None
