"""The two forms of an array, the ways between them, and the loops that fill memory."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax import float0

from ..graph._graph import Graph
from ..graph._nodes import Node, Region
from ._lazy import Applied, Indices, Lazy, Shape, Window, row_major

Scalars = np.ndarray
"""An array of scalar nodes. What is known of each, such as that it is zero, gets used."""
Value = Scalars | Lazy

MOST_MOVED = 512
"""Scalars are rearranged as they are up to this many, which costs no code."""
_LONG_AXIS = 40
"""Along a longer axis arrays are seldom sparse, and a vectorised loop is faster."""
_LARGEST_SPARSE, _DENSEST = 4096, 0.5
"""Up to this size, and this share of entries that do not vanish, scalars count as sparse."""
_DEEPEST = 12
"""A deeper formula is stored, as every slice or transpose of it walks through it."""


class Arrays:
    """Array operations on a graph. Arithmetic on up to `largest` elements is written out."""

    def __init__(self, graph: Graph, largest: int) -> None:
        self.graph, self.largest = graph, largest
        self._results: dict[Hashable, tuple[Region, Any]] = {}

    def is_small(self, shape: Shape, *operands: Value) -> bool:
        """Whether to write out such an array. A long one only is if an operand already has been.

        If it is also large, its operands must be sparse, as the Jacobians of many contacts are.
        """
        size = math.prod(shape)
        if size <= self.largest and size <= _LONG_AXIS:
            return True
        if size > self.largest and is_long(shape):
            whole = [x for x in operands if x.size == size]
            return bool(whole) and all(are_sparse([x], size) for x in whole)
        if size > self.largest:
            return False
        return not is_long(shape) or any(x.size == size and _is_dense(x) for x in operands)

    def once(self, key: Hashable, sources: Sequence[Node], build: Callable[[], Any]) -> Any:
        """What `build` gives, unless it was built before under that key and is still in reach."""
        known = self._results.get(key)
        if known is None or not known[0].open:
            with self.graph.hoisted(sources):
                known = self._results[key] = self.graph.region, build()
        return known[1]

    def constant(self, values: np.ndarray) -> Value:
        """Numbers, in the form that suits their count."""
        if values.dtype == float0:  # The derivative of an integer, which nothing reads.
            values = np.zeros(values.shape, bool)
        if is_long(values.shape) or (values.size > MOST_MOVED and values.ndim != 2):
            return Lazy.of(self.graph.table(values), values.shape)
        nodes = [self.graph.constant(x, values.dtype) for x in values.ravel().tolist()]
        return from_nodes(nodes, values.shape)

    def scalars(self, x: Value) -> Scalars:
        """`x` with a node for each element."""
        if not isinstance(x, Lazy):
            return x
        positions = itertools.product(*map(range, x.shape))
        return from_nodes([x.at(self.graph, indices) for indices in positions], x.shape)

    def lazy(self, x: Value) -> Lazy:
        """`x` as a formula. Scalars are stored for that, each once however it is broadcast."""
        if isinstance(x, Lazy):
            return x
        core = x[(*(slice(None if stride else 1) for stride in x.strides), ...)]
        nodes = tuple(core.flat)
        if all(node is nodes[0] for node in nodes):
            return Lazy(nodes[0], x.shape, nodes[0].dtype)
        array = self.once(nodes, nodes, lambda: self._packed(nodes))
        return Lazy.of(array, core.shape).broadcast(x.shape)

    def stored(self, x: Value) -> Value:
        """`x` with its elements computed, for when they are used more than once."""
        if not isinstance(x, Lazy) or not isinstance(x.formula, Applied):
            return x
        return self.once(x, x.sources(), lambda: self._evaluated(x, fastest_axis(x)))

    def dense_along(self, x: Lazy, axis: Any) -> Lazy:
        """`x` in memory, with neighbours along that axis next to each other."""
        if not isinstance(x.formula, Applied) and all(
            abs(w.strides[axis]) < 2 for w in x.windows()
        ):
            return x
        return self.once((x, axis), x.sources(), lambda: self._evaluated(x, axis))

    def flat(self, x: Value) -> Node:
        """`x` as a whole array in row-major order."""
        x = self.lazy(x)
        window = x.formula
        if isinstance(window, Node) and window.value == 0 and math.copysign(1, window.value) > 0:
            return self.graph.allocate(x.size, x.dtype, zeroed=True)
        if isinstance(window, Window) and window.array and window.array.size == x.size:  # noqa: SIM102
            if window[1:] == (0, row_major(x.shape)):
                return window.array
        return self.once((x, "flat"), x.sources(), lambda: self._evaluated(x, None)).formula.array

    def map(self, function: Callable[..., Node], operands: Sequence[Value], dtype: Any) -> Value:
        """A scalar function of each element, with broadcasting between arrays of equal rank."""
        shapes = {x.shape for x in operands}
        if shapes == {()}:
            return from_nodes([function(*[self.scalars(x).item() for x in operands])], ())
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        if self.is_small(shape, *operands) or (is_short_matrix(shape) and _are_known(operands)):
            return each(function, *map(self.scalars, operands))
        lazies = [self.lazy(self.broadcast(x, shape)) for x in operands]
        formulas: Any = tuple(x.formula for x in lazies)
        if all(isinstance(formula, Node) for formula in formulas):
            return Lazy(function(*formulas), shape, dtype)
        if (shortcut := self._shortcut(function, lazies)) is not None:
            return shortcut
        result = Lazy(Applied(function, formulas), shape, dtype, 1 + max(x.depth for x in lazies))
        return self.stored(result) if result.depth > _DEEPEST else result

    def broadcast(self, x: Value, shape: Shape) -> Value:
        """A scalar, or an array of that rank, with its axes of length one repeated."""
        if x.shape == shape:
            return x
        if not isinstance(x, Lazy) or x.size == 1:
            return np.broadcast_to(self.scalars(x), shape)
        return self.lazy(self.stored(x)).broadcast(shape)

    def reshape(self, x: Value, shape: Shape) -> Value:
        """The same elements in row-major order."""
        if not isinstance(x, Lazy) and (self.is_small(x.shape) or _is_dense(x)):
            return x.reshape(shape)
        reshaped = self.lazy(x).reshaped(shape)
        return Lazy.of(self.flat(x), shape) if reshaped is None else reshaped

    def slice(self, x: Value, slices: Sequence[slice]) -> Value:
        """A slice of each axis. A small one is read at once, so that `x` may be overwritten."""
        if not isinstance(x, Lazy):
            window: Any = (*slices, ...)  # With the ellipsis, even a scalar stays an array.
            return x[window]
        part = x.sliced(slices)
        return self.scalars(part) if self.is_small(part.shape) else part

    def tabulate(
        self, shape: Shape, dtype: np.dtype, element: Callable[[Indices], Node], axis: int | None
    ) -> Value:
        """The array of `element(indices)`, dense along `axis` if given, and else row-major."""
        if not shape:
            return from_nodes([element(())], ())
        window = self.new_window(shape, dtype, axis)

        def write(indices: Indices, array: Any) -> Node:
            return self.graph.store(array, window.position(self.graph, indices), element(indices))

        array = self.for_all(shape, window.array, write, len(shape) - 1 if axis is None else axis)
        return Lazy(window._replace(array=array), shape, dtype)

    def new_window(self, shape: Shape, dtype: np.dtype, axis: int | None) -> Window:
        """On a new array, dense along `axis` if given, and else row-major."""
        order = sorted(range(len(shape)), key=lambda other: other == axis)
        strides = row_major(tuple(shape[other] for other in order))
        array = self.graph.allocate(math.prod(shape), dtype)
        return Window(array, 0, tuple(strides[order.index(k)] for k in range(len(shape))))

    def for_all(
        self, shape: Shape, array: Any, write: Callable[[Indices, Node], Node], axis: int | None
    ) -> Node:
        """`array = write(indices, array)` in nested loops. That of `axis` may be vectorised."""
        axes = sorted((k for k, n in enumerate(shape) if n != 1), key=lambda k: k == axis)

        def nest(chosen: dict[int, Node], array: Node) -> Node:
            if len(chosen) == len(axes):
                return write([chosen.get(k, 0) for k in range(len(shape))], array)
            k = axes[len(chosen)]
            return self.graph.count(
                shape[k], [array], lambda i, a: [nest(chosen | {k: i}, a)], independent=k == axis
            )[0]

        return nest({}, array)

    def write(self, array: Node, window: Window, start: int | Node, x: Value) -> Node:
        """`array` with `x` in a window of it, which begins `start` elements further on."""
        graph = self.graph
        if not isinstance(x, Lazy) and (self.is_small(x.shape) or _is_dense(x)):
            for indices, node in np.ndenumerate(x):
                array = graph.store(array, window.position(graph, indices) + start, node)
            return array
        source = self.lazy(x)

        def write(indices: Indices, array: Node) -> Node:
            position = window.position(graph, [*indices]) + start
            return graph.store(array, position, source.at(graph, indices))

        return self.for_all(x.shape, array, write, fastest_axis(source, window))

    def _packed(self, nodes: Sequence[Node]) -> Node:
        dtype = nodes[0].dtype
        if all(node.value is not None for node in nodes):
            return self.graph.table(np.array([node.value for node in nodes], dtype))
        sparse = len(nodes) > 16 and 2 * sum(node.vanishes for node in nodes) > len(nodes)
        array = self.graph.allocate(len(nodes), dtype, zeroed=sparse)
        for position, node in enumerate(nodes):
            if not (sparse and node.vanishes):
                array = self.graph.store(array, position, node)
        return array

    def _evaluated(self, x: Lazy, axis: int | None) -> Lazy:
        """In one long loop, if all that it reads is dense in the same order."""
        order = sorted(range(x.ndim), key=lambda other: other == axis)
        source = x.transpose(order).reshaped((x.size,))
        window = self.new_window(x.shape, x.dtype, axis)
        target = window if source is None else Window(None, 0, row_major((x.size,)))
        array: Any = window.array
        array = self.write(array, target, 0, x if source is None else source)
        return Lazy(window._replace(array=array), x.shape, x.dtype)

    def _shortcut(self, function: Callable[..., Node], operands: Sequence[Lazy]) -> Lazy | None:
        """The result if a constant operand decides it, as in `0 * x` and `0 + x`."""
        if not any(isinstance(x.formula, Node) and x.formula.value is not None for x in operands):
            return None
        stand_ins = [
            x.formula if isinstance(x.formula, Node) else Node(-1, self.graph.root, "", (), x.dtype)
            for x in operands
        ]
        result = function(*stand_ins)
        if result.value is not None:
            return Lazy(result, operands[0].shape, result.dtype)
        return dict(zip(stand_ins, operands, strict=True)).get(result)


def is_long(shape: Shape) -> bool:
    """Whether an axis is better served by a loop, however small the array."""
    return max(shape, default=0) > _LONG_AXIS


def is_short_matrix(shape: Shape) -> bool:
    """Whether to fold it if it is constant. An identity then saves the products with it."""
    return len(shape) == 2 and not is_long(shape)


def _are_known(parts: Sequence[Value]) -> bool:
    return all(not isinstance(x, Lazy) and all(y.value is not None for y in x.flat) for x in parts)


def are_sparse(parts: Sequence[Value], size: int) -> bool:
    """Whether they are all scalars, and leave an array of that size mostly structural zeros."""
    if size > _LARGEST_SPARSE or any(isinstance(x, Lazy) for x in parts):
        return False
    return sum(not node.vanishes for x in parts for node in x.flat) <= _DENSEST * size  # type: ignore[union-attr]


def _is_dense(x: Value) -> bool:
    return not isinstance(x, Lazy) and all(
        s or n == 1 for s, n in zip(x.strides, x.shape, strict=True)
    )


def each(function: Callable[..., Node], *arrays: Scalars) -> Scalars:
    """`function` of every element, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def from_nodes(nodes: Sequence[Node], shape: Shape) -> Scalars:
    """Nodes in row-major order, as an array."""
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def fastest_axis(x: Lazy, *others: Window, among: Sequence[int] | None = None) -> int | None:
    """The axis to vectorise along: a long one, on which few windows skip elements."""
    windows = [window for window in x.windows() if window.array is not None] + list(others)

    def cost(axis: int) -> tuple[float, int, int]:
        scattered = sum(abs(window.strides[axis]) > 1 for window in windows)
        return (1 + len(windows)) / min(x.shape[axis], 8) + scattered, -x.shape[axis], -axis

    return min(range(x.ndim) if among is None else among, key=cost, default=None)
