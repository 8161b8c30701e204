"""Sums, products of matrices and their kin. The order of their terms never depends on the lanes."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..graph._nodes import Node
from ._arrays import Arrays, Value, are_sparse, each, fastest_axis, from_nodes, is_long
from ._elementwise import SCALAR, Scalar, conversion
from ._lazy import Applied, Indices, Lazy, Shape
from ._movement import along

_COMBINE = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_PARTIAL_SUMS = 8
"""A long dense axis is summed in so many interleaved parts, which fill a vector."""
_SHORT = 4
"""An axis that gets no loop of its own."""


def reduce(arrays: Arrays, combine: Scalar, x: Value, axes: Sequence[int]) -> Value:
    """Combine the elements along some axes, which are not empty."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    x = x.transpose([*kept, *axes])
    terms = arrays.reshape(x, (*shape, math.prod(x.shape[len(kept) :])))
    if arrays.is_small(x.shape, x):
        return _reduce_scalars(combine, arrays.scalars(terms))
    return _reduce_last(arrays, combine, arrays.lazy(terms))


def _reduce_scalars(combine: Scalar, terms: np.ndarray) -> Value:
    rows = terms.reshape(-1, terms.shape[-1]).tolist()
    return from_nodes([functools.reduce(combine, row) for row in rows], terms.shape[:-1])


def _reduce_last(arrays: Arrays, combine: Scalar, x: Lazy) -> Value:
    graph, shape, length = arrays.graph, x.shape[:-1], x.shape[-1]

    def element(indices: Indices) -> Node:
        def term(k: int | Node) -> Node:
            return x.at(graph, [*indices, k])

        if length <= _SHORT:
            return functools.reduce(combine, map(term, range(length)))
        return graph.count(length, [term(0)], lambda k, total: [combine(total, term(k))], 1)[0]

    def build() -> Value:
        if length >= 4 * _PARTIAL_SUMS and fastest_axis(x) == len(shape):
            return _reduce_in_parts(arrays, combine, x)
        merged = x.reshaped((math.prod(shape), length)) if sum(n > 1 for n in shape) > 1 else None
        if merged is not None and all(abs(w.strides[0]) < 2 for w in merged.windows()):
            return arrays.reshape(_reduce_last(arrays, combine, merged), shape)
        return arrays.tabulate(shape, x.dtype, element, fastest_axis(x, among=range(len(shape))))

    return arrays.once((combine, x), x.sources(), build)


def _reduce_in_parts(arrays: Arrays, combine: Scalar, x: Lazy) -> Value:
    shape, last = x.shape[:-1], x.ndim - 1
    rounds, left = divmod(x.shape[-1], _PARTIAL_SUMS)
    whole = [slice(None)] * last
    body: Any = x.sliced([*whole, slice(rounds * _PARTIAL_SUMS)])
    body = body.reshaped((*shape, rounds, _PARTIAL_SUMS)).transpose([*range(last), last + 1, last])
    total = reduce(arrays, combine, _reduce_last(arrays, combine, body), [last])
    if not left:
        return total
    rest = reduce(arrays, combine, along(arrays, x, last, slice(-left, None)), [last])
    return arrays.map(combine, [total, rest], x.dtype)


def _identity(kind: str, dtype: np.dtype) -> np.ndarray:
    if kind in ("max", "min") and dtype.kind != "b":
        low, high = (-np.inf, np.inf) if dtype.kind == "f" else _range_of(dtype)
        return np.asarray(low if kind == "max" else high, dtype)
    return ~np.zeros((), dtype) if kind in ("and", "min") else np.asarray(kind == "prod", dtype)


def _range_of(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _reduction(kind: str, arrays: Arrays, equation: Any, x: Value) -> Value:
    like = equation.outvars[0].aval
    if x.size == 0:
        identity = np.asarray(_identity(kind, like.dtype))
        return arrays.broadcast(arrays.constant(identity), like.shape)
    return reduce(arrays, SCALAR[_COMBINE[kind]], x, equation.params["axes"])


def _cumulative(kind: str, arrays: Arrays, equation: Any, x: Value) -> Value:
    axis, combine = equation.params["axis"], SCALAR[_COMBINE[kind]]
    direction = slice(None, None, -1 if equation.params["reverse"] else 1)
    x = along(arrays, x, axis, direction)
    if arrays.is_small(x.shape, x):
        rows = np.moveaxis(arrays.scalars(x), axis, 0)[:, None]
        totals = itertools.accumulate(rows, functools.partial(each, combine))
        return np.moveaxis(np.concatenate(list(totals))[direction], 0, axis)
    terms = arrays.lazy(x)
    build = functools.partial(_running_totals, arrays, combine, terms, axis)
    return along(arrays, arrays.once((kind, axis, terms), terms.sources(), build), axis, direction)


def _running_totals(arrays: Arrays, combine: Scalar, x: Lazy, axis: int) -> Lazy:
    graph = arrays.graph
    across = fastest_axis(x, among=[k for k in range(x.ndim) if k != axis])
    window = arrays.new_window(x.shape, x.dtype, across)

    def write(indices: Indices, array: Node) -> Node:
        def step(k: Node, total: Node, array: Node) -> list[Node]:
            here = [*indices[:axis], k, *indices[axis + 1 :]]
            total = combine(total, x.at(graph, here))
            return [total, graph.store(array, window.position(graph, here), total)]

        first = x.at(graph, indices)
        array = graph.store(array, window.position(graph, indices), first)
        return graph.count(x.shape[axis], [first, array], step, start=1)[1]

    starts = tuple(1 if k == axis else n for k, n in enumerate(x.shape))
    array = arrays.for_all(starts, window.array, write, across)
    return Lazy(window._replace(array=array), x.shape, x.dtype)


def _position_of_best(kind: str, arrays: Arrays, equation: Any, x: Value) -> Value:
    """The first of the best. NaN is the best of all, as it is the result of `max` and of `min`."""
    (axis,), like, x = equation.params["axes"], equation.outvars[0].aval, arrays.stored(x)
    kept = tuple(1 if k == axis else n for k, n in enumerate(x.shape))
    best = arrays.reshape(reduce(arrays, SCALAR[kind], x, [axis]), kept)
    spread = tuple(n if k == axis else 1 for k, n in enumerate(x.shape))
    positions = arrays.constant(np.arange(x.shape[axis], dtype=like.dtype).reshape(spread))
    candidates = arrays.map(_position_if_best, [x, best, positions], like.dtype)
    return reduce(arrays, SCALAR["min"], candidates, [axis])


def _position_if_best(x: Node, best: Node, position: Node) -> Node:
    return (x.equals(best) | x.differs(x)).select(position, np.iinfo(position.dtype).max)


def dot_extent(equation: Any) -> int:
    """The size that decides whether a product of matrices is written out.

    Its terms count for less than elements do, as most of them vanish and the rest fuse.
    """
    a, b, result = (var.aval for var in (*equation.invars, *equation.outvars))
    length = math.prod(a.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    return max(a.size, b.size, result.size, result.size * length // 4)


def _is_sparse_product(*operands: Value) -> bool:
    """Whether a long sparse array meets a vector, or unit vectors: one product for each entry."""
    short, long = sorted(operands, key=lambda x: x.size)
    if isinstance(short, Lazy) or not (is_long(long.shape) and are_sparse([long], long.size)):
        return False
    return sum(not x.vanishes for x in short.flat) <= min(short.shape, default=1)


def _identity_axis(factor: Value) -> int | None:
    """Its other long axis, if it is an identity matrix, as the directions of a Jacobian are."""
    axes = [k for k, n in enumerate(factor.shape[:-1]) if n > 1]
    if isinstance(factor, Lazy) or len(axes) != 1 or factor.size != factor.shape[-1] ** 2:
        return None
    entries = np.ndenumerate(factor.reshape(factor.shape[-1], -1))
    return axes[0] if all(x.value == 1 if i == j else x.vanishes for (i, j), x in entries) else None


def _dot(arrays: Arrays, equation: Any, *operands: Value) -> Value:
    like = equation.outvars[0].aval
    if operands[0].size == 0:
        return arrays.broadcast(arrays.constant(np.zeros((), like.dtype)), like.shape)
    times, plus = (SCALAR[n] for n in (("and", "or") if like.dtype == bool else ("mul", "add")))
    unrolled = dot_extent(equation) <= arrays.largest
    unrolled &= all(arrays.is_small(x.shape, x) for x in operands)
    unrolled = unrolled or _is_sparse_product(*operands)
    summed, batch = equation.params["dimension_numbers"]
    length = math.prod(operands[0].shape[axis] for axis in summed[0])

    def factor(side: int, before: int) -> Value:
        """With the result's axes and the summed one. Its own free axes follow `before` others."""
        x = operands[side]
        if equation.invars[side].aval.dtype != like.dtype:
            x = arrays.map(conversion(like.dtype), [x], like.dtype)
        free = [k for k in range(x.ndim) if k not in (*summed[side], *batch[side])]
        own: Shape = (*like.shape[: len(batch[0])], *[1] * before, *(x.shape[k] for k in free))
        x = (arrays.scalars(x) if unrolled else x).transpose([*batch[side], *free, *summed[side]])
        return arrays.reshape(x, (*own, *[1] * (like.ndim - len(own)), length))

    factors = factor(0, 0), factor(1, operands[0].ndim - len(summed[0]) - len(batch[0]))
    if unrolled:
        return _reduce_scalars(plus, each(times, *map(arrays.scalars, factors)))
    for x, other in (factors, factors[::-1]):
        if (axis := _identity_axis(other)) is not None and x.shape[axis] == 1:
            order = [x.ndim - 1 if k == axis else k for k in range(like.ndim)]
            return arrays.reshape(x.transpose([*order, axis]), like.shape)
    shape, lazies = (*like.shape, length), [arrays.lazy(x) for x in factors]
    if zeros := [x for x in lazies if isinstance(x.formula, Node) and x.formula.vanishes]:
        return Lazy(zeros[0].formula, like.shape, like.dtype)

    def products(factors: Iterable[Value]) -> Lazy:
        return Lazy(
            Applied(times, tuple(arrays.lazy(x).formula for x in factors)), shape, like.dtype
        )

    # Factors that are read many times are worth copying, so that their vectors are dense.
    if all(_SHORT * x.size <= math.prod(shape) for x in lazies):
        axis = fastest_axis(products(x.broadcast(shape) for x in lazies), among=range(like.ndim))
        lazies = [arrays.dense_along(x, axis) for x in lazies]
    return _reduce_last(arrays, plus, products(arrays.broadcast(x, shape) for x in lazies))


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{kind}": functools.partial(_reduction, kind) for kind in _COMBINE},
    **{f"cum{kind}": functools.partial(_cumulative, kind) for kind in list(_COMBINE)[:4]},
    "argmax": functools.partial(_position_of_best, "max"),
    "argmin": functools.partial(_position_of_best, "min"),
    "dot_general": _dot,
}
