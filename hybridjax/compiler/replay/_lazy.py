"""Large arrays as formulas, so that a chain of elementwise operations needs only one loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph._graph import Graph
from ..graph._nodes import Node

Shape = tuple[int, ...]
Indices = Sequence[int | Node]


class Window(NamedTuple):
    """The elements of a flat `array` at `offset + strides · indices`, or else those positions."""

    array: Node | None
    offset: int
    strides: Shape

    def position(self, graph: Graph, indices: Indices) -> Node:
        """The terms are summed from the outermost loop inwards, so that each can be hoisted."""
        offset, terms = self.offset, []
        for index, stride in zip(indices, self.strides, strict=True):
            if isinstance(index, Node):
                terms.append(index * stride)
            else:
                offset += index * stride
        return sum(sorted(terms, key=lambda term: term.region.depth), graph.index(offset))


class Applied(NamedTuple):
    """A scalar function of formulas."""

    function: Callable[..., Node]
    operands: tuple[Any, ...]


Formula = Node | Window | Applied
"""The same scalar everywhere, elements in memory, or a function of such."""


class Lazy(NamedTuple):
    """An array whose elements are computed where they are asked for.

    Equal arrays compare equal. It is sliced and transposed as a NumPy array is.
    """

    formula: Formula
    shape: Shape
    dtype: np.dtype
    depth: int = 0

    @classmethod
    def of(cls, array: Node, shape: Shape) -> "Lazy":
        """A flat array, in row-major order."""
        return cls(Window(array, 0, row_major(shape)), shape, array.dtype)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def at(self, graph: Graph, indices: Indices) -> Node:
        """The element at indices that are in range."""

        def element(formula: Formula) -> Node:
            if isinstance(formula, Applied):
                return formula.function(*map(element, formula.operands))
            if isinstance(formula, Node):
                return formula
            position = formula.position(graph, indices)
            return position if formula.array is None else graph.load(formula.array, position)

        return element(self.formula)

    def windows(self) -> list[Window]:
        """Those that it reads."""
        return [leaf for leaf in _leaves(self.formula) if isinstance(leaf, Window)]

    def sources(self) -> list[Node]:
        """The arrays and scalars that it reads."""
        leaves = (x.array if isinstance(x, Window) else x for x in _leaves(self.formula))
        return [leaf for leaf in leaves if leaf is not None]

    def transpose(self, order: Sequence[int]) -> "Lazy":
        """With the axes in that order."""
        shape = tuple(self.shape[axis] for axis in order)
        return self._moved(shape, lambda strides: (0, [strides[axis] for axis in order]))

    def sliced(self, slices: Sequence[slice]) -> "Lazy":
        """A slice of each axis."""
        ranges = [range(length)[part] for part, length in zip(slices, self.shape, strict=True)]

        def move(strides: Shape) -> tuple[int, list[int]]:
            pairs = list(zip(ranges, strides, strict=True))
            return sum(r.start * s for r, s in pairs), [r.step * s for r, s in pairs]

        return self._moved(tuple(map(len, ranges)), move)

    def broadcast(self, shape: Shape) -> "Lazy":
        """With its axes of length one repeated."""
        return self._moved(shape, lambda strides: (0, strides))

    def reshaped(self, shape: Shape) -> "Lazy | None":
        """The same elements in row-major order, if strides can say that."""
        new = {w.strides: _restrided(self.shape, w.strides, shape) for w in self.windows()}
        if None in new.values():
            return None
        return self._moved(shape, lambda strides: (0, new[strides]))

    def _moved(self, shape: Shape, move: Callable[[Shape], tuple[int, Any]]) -> "Lazy":
        def moved(formula: Formula) -> Formula:
            if isinstance(formula, Applied):
                return Applied(formula.function, tuple(map(moved, formula.operands)))
            if isinstance(formula, Node):
                return formula
            shift, strides = move(formula.strides)
            strides = tuple(s if n != 1 else 0 for s, n in zip(strides, shape, strict=True))
            return Window(formula.array, formula.offset + shift, strides)

        return Lazy(moved(self.formula), shape, self.dtype, self.depth)


def row_major(shape: Shape) -> Shape:
    """The strides of a dense array. An axis of length one always has the stride zero."""
    return tuple(math.prod(shape[axis + 1 :]) * (n != 1) for axis, n in enumerate(shape))


def _leaves(formula: Formula) -> Iterator[Node | Window]:
    if isinstance(formula, Applied):
        for operand in formula.operands:
            yield from _leaves(operand)
    else:
        yield formula


def _restrided(old: Shape, strides: Shape, new: Shape) -> Shape | None:
    """Merges the old axes into evenly spaced runs, and deals those out to the new axes."""
    runs: list[list[int]] = []
    for length, stride in zip(old, strides, strict=True):
        if runs and runs[-1][1] == length * stride:
            runs[-1] = [runs[-1][0] * length, stride]
        elif length != 1:
            runs.append([length, stride])
    found = []
    for length in reversed(new):
        if length == 1:
            found.append(0)
            continue
        left, stride = runs.pop()
        if left % length:
            return None
        found.append(stride)
        if left > length:
            runs.append([left // length, stride * length])
    return tuple(reversed(found))
