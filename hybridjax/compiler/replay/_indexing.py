"""Reading and writing at computed indices. Every index is clamped before it touches memory."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..graph._nodes import BOOL, INDEX, Node
from ._arrays import Arrays, Value, from_nodes
from ._elementwise import SCALAR
from ._lazy import Indices, Lazy, Shape, Window, row_major

_FEW_CHOICES = 8
"""Up to so many candidates, choosing among scalars beats a trip through memory."""


def read(arrays: Arrays, x: Value, indices: Indices) -> Node:
    """The element at indices that are in range."""
    nodes = list(map(arrays.graph.index, indices))
    if isinstance(x, Lazy) or _choices(x.shape, nodes) > _FEW_CHOICES:
        return arrays.lazy(x).at(arrays.graph, indices)
    if not nodes:
        return x.item()
    if nodes[0].value is not None:
        return read(arrays, x[nodes[0].value, ...], nodes[1:])
    result = read(arrays, x[0, ...], nodes[1:])
    for k in range(1, len(x)):
        result = nodes[0].equals(k).select(read(arrays, x[k, ...], nodes[1:]), result)
    return result


def window_at(arrays: Arrays, x: Value, starts: Sequence[Node], shape: Shape) -> Value:
    """The part of that shape from `starts` on, which lies within `x`."""
    if all(start.value is not None for start in starts):
        return arrays.slice(x, _slices(starts, shape))
    return _tabulate(arrays, shape, [x], lambda i, x: read(arrays, x, _sum(starts, i)))


def with_window(arrays: Arrays, x: Value, starts: Sequence[Node], part: Value) -> Value:
    """`x` with `part` from `starts` on, where it fits."""
    if part.shape == x.shape:
        return part
    few = arrays.is_small(x.shape, x) and _choices(x.shape, starts) <= _FEW_CHOICES
    if isinstance(x, Lazy) or not few:
        window = Window(None, 0, row_major(x.shape))
        start = window.position(arrays.graph, starts)
        return Lazy.of(arrays.write(arrays.flat(x), window, start, part), x.shape)
    result, part = x.copy(), arrays.scalars(part)
    options = [
        range(n - m + 1) if start.value is None else [start.value]
        for start, n, m in zip(starts, x.shape, part.shape, strict=True)
    ]
    for corner in itertools.product(*options):
        here = _all(arrays, [start.equals(k) for start, k in zip(starts, corner, strict=True)])
        for offset, new in np.ndenumerate(part):
            place = tuple(_sum(corner, offset))
            result[place] = here.select(new, result[place])
    return result


def row_of(arrays: Arrays, x: Value, i: Node) -> Value:
    """`x[i]` for an index that is in range."""
    if x.size == 0:
        return np.empty(x.shape[1:], object)
    starts = [i, *[i.like(0)] * (x.ndim - 1)]
    return arrays.reshape(window_at(arrays, x, starts, (1, *x.shape[1:])), x.shape[1:])


def with_row(arrays: Arrays, x: Value, i: Node, row: Value) -> Value:
    """`x` with `x[i]` replaced, for an index that is in range."""
    return with_window(
        arrays, x, [i, *[i.like(0)] * row.ndim], arrays.reshape(row, (1, *row.shape))
    )


def _choices(shape: Shape, indices: Sequence[Node]) -> int:
    return math.prod(n for n, index in zip(shape, indices, strict=True) if index.value is None)


def _slices(starts: Sequence[Node], shape: Shape) -> list[slice]:
    return [slice(start.value, start.value + n) for start, n in zip(starts, shape, strict=True)]


def _sum(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    return [i + j for i, j in zip(a, b, strict=True)]


def _all(arrays: Arrays, conditions: Sequence[Node]) -> Node:
    return functools.reduce(SCALAR["and"], conditions, arrays.graph.constant(True, BOOL))


def _clamped(index: Node, last: int) -> Node:
    if last == 0:
        return index.region.graph.index(0)
    if index.dtype == np.uint64:
        index = index.minimum(last)
    return index.astype(INDEX).maximum(0).minimum(last)


def _tabulate(
    arrays: Arrays, shape: Shape, sources: Sequence[Value], element: Callable[..., Node]
) -> Value:
    """The array of `element(indices, *sources)`, whose elements have the type of the first."""
    if arrays.is_small(shape):
        return from_nodes([element(i, *sources) for i in np.ndindex(shape)], shape)
    lazies = [arrays.lazy(x) if x.size else x for x in sources]
    return arrays.tabulate(shape, lazies[0].dtype, lambda i: element(i, *lazies), None)


def _starts(arrays: Arrays, starts: Sequence[Value], whole: Shape, part: Shape) -> list[Node]:
    triples = zip(starts, whole, part, strict=True)
    return [_clamped(arrays.scalars(start).item(), n - m) for start, n, m in triples]


def _dynamic_slice(arrays: Arrays, equation: Any, x: Value, *starts: Value) -> Value:
    shape = equation.outvars[0].aval.shape
    return window_at(arrays, x, _starts(arrays, starts, x.shape, shape), shape)


def _dynamic_update(arrays: Arrays, _: Any, x: Value, part: Value, *starts: Value) -> Value:
    if part.size == 0:
        return x
    return with_window(arrays, x, _starts(arrays, starts, x.shape, part.shape), part)


def _locate(
    arrays: Arrays, numbers: Any, whole: Shape, moved: Shape, table: Value, indices: Indices
) -> tuple[list[Node], Node]:
    """Where in the operand an element of a gather's result, or of a scatter's updates, belongs.

    The second result says whether its window was inside the operand before it was clamped.
    """
    window_axes, collapsed, index_map, batch_axes, table_batch_axes = numbers
    row = [index for axis, index in enumerate(indices) if axis not in window_axes]
    spanned = [axis for axis in range(len(whole)) if axis not in (*collapsed, *batch_axes)]
    place, lengths = [arrays.graph.index(0)] * len(whole), [1] * len(whole)
    for axis, own in zip(spanned, window_axes, strict=True):
        place[axis], lengths[axis] = place[axis] + indices[own], moved[own]
    for axis, own in zip(batch_axes, table_batch_axes, strict=True):
        place[axis] += row[own]
    inside = []
    for column, axis in enumerate(index_map):
        start = read(arrays, table, [*row, column])
        clamped = _clamped(start, whole[axis] - lengths[axis])
        place[axis] += clamped
        inside.append(start.astype(INDEX).equals(clamped))
    return place, _all(arrays, inside)


def _gather(arrays: Arrays, equation: Any, x: Value, table: Value) -> Value:
    like, params = equation.outvars[0].aval, equation.params

    def element(indices: Indices, x: Value, table: Value) -> Node:
        numbers = params["dimension_numbers"]
        place, inside = _locate(arrays, numbers, x.shape, like.shape, table, indices)
        value = read(arrays, x, place)
        fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        return inside.select(value, params["fill_value"]) if fills else value

    return _tabulate(arrays, like.shape, [x, table], element)


def scatter(
    arrays: Arrays, equation: Any, combine: Callable[[Node, Node], Node], *operands: Value
) -> Value:
    """The updates are applied in turn, each as `combine(old, new)`."""
    (x, table, updates), params = operands, equation.params

    def update(indices: Indices, x: Value) -> Value:
        numbers = params["dimension_numbers"]
        place, inside = _locate(arrays, numbers, x.shape, updates.shape, table, indices)
        old = read(arrays, x, place)
        new = combine(old, read(arrays, updates, indices))
        if params["mode"] != lax.GatherScatterMode.CLIP:
            new = inside.select(new, old)
        return with_window(arrays, x, place, from_nodes([new], (1,) * x.ndim))

    if arrays.is_small(updates.shape):
        x = arrays.scalars(x) if arrays.is_small(x.shape, x) else Lazy.of(arrays.flat(x), x.shape)
        return functools.reduce(lambda x, i: update(i, x), np.ndindex(updates.shape), x)
    table, updates = arrays.lazy(table) if table.size else table, arrays.lazy(updates)

    def write(indices: Indices, array: Node) -> Node:
        return arrays.flat(update(indices, Lazy.of(array, x.shape)))

    return Lazy.of(arrays.for_all(updates.shape, arrays.flat(x), write, None), x.shape)


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
}
