"""Gauss's elimination without pivoting: written out, so that zeros cost nothing, or in loops."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..graph._nodes import Node
from ._arrays import Arrays, Scalars, Value, from_nodes
from ._indexing import row_of, with_row
from ._lazy import Lazy
from ._movement import concatenate


def _eliminated(matrix: Scalars, rhs: Scalars) -> list[list[Node]]:
    """The augmented rows, with the pivots on the diagonal and the rest divided by them."""
    rows = np.concatenate([matrix, rhs], axis=1).tolist()
    for i, row in enumerate(rows):
        inverse = 1 / row[i]
        row[i + 1 :] = tail = [x * inverse for x in row[i + 1 :]]
        for below in rows[i + 1 :]:
            if not (factor := below[i]).vanishes:
                pairs = zip(below[i + 1 :], tail, strict=True)
                below[i + 1 :] = [x - factor * y for x, y in pairs]
    return rows


def _solve_scalars(matrix: Scalars, rhs: Scalars) -> Scalars:
    size, rows = len(matrix), _eliminated(matrix, rhs)
    for i in reversed(range(size)):
        for above in rows[:i]:
            pairs = zip(above[size:], rows[i][size:], strict=True)
            above[size:] = [x - above[i] * y for x, y in pairs]
    return from_nodes([x for row in rows for x in row[size:]], rhs.shape)


class _Factors(NamedTuple):
    """A = L U, as flat arrays. L has a unit diagonal and is stored by columns, U by rows."""

    lower: Node
    upper: Node
    inverse_pivots: Node


def _factorise(arrays: Arrays, matrix: Lazy) -> _Factors:
    """In Doolittle's order, which writes each entry once, so that the loops can be vectorised."""
    graph, n = arrays.graph, matrix.shape[0]

    def stage(k: Node, lower: Node, upper: Node, inverses: Node) -> list[Node]:
        def remainder(i: Node, j: Node, lower: Node, upper: Node) -> Node:
            def subtract(m: Node, rest: Node) -> list[Node]:
                return [rest - graph.load(lower, m * n + i) * graph.load(upper, m * n + j)]

            return graph.count(k, [matrix.at(graph, [i, j])], subtract)[0]

        def row(j: Node, upper: Node) -> list[Node]:
            return [graph.store(upper, k * n + j, remainder(k, j, lower, upper))]

        def column(i: Node, lower: Node) -> list[Node]:
            return [graph.store(lower, k * n + i, remainder(i, k, lower, upper) * inverse)]

        (upper,) = graph.count(n, [upper], row, start=k, independent=True)
        inverse = 1 / graph.load(upper, k * (n + 1))
        (lower,) = graph.count(n, [lower], column, start=k + 1, independent=True)
        return [lower, upper, graph.store(inverses, k, inverse)]

    def build() -> _Factors:
        empty = [graph.allocate(size, matrix.dtype) for size in (n * n, n * n, n)]
        return _Factors(*graph.count(n, empty, stage))

    return arrays.once(("factors", matrix), matrix.sources(), build)


def _substitute(arrays: Arrays, factors: _Factors, rhs: Lazy) -> Lazy:
    graph, (n, width) = arrays.graph, rhs.shape

    def column(c: Any, x: Node) -> Node:
        def forwards(k: Node, x: Node) -> list[Node]:
            def subtract(m: Node, rest: Node) -> list[Node]:
                return [rest - graph.load(factors.lower, m * n + k) * graph.load(x, m * width + c)]

            (rest,) = graph.count(k, [rhs.at(graph, [k, c])], subtract)
            return [graph.store(x, k * width + c, rest)]

        def backwards(done: Node, x: Node) -> list[Node]:
            k = n - 1 - done

            def subtract(count: Node, rest: Node) -> list[Node]:
                m = n - 1 - count  # The newest entry comes last, so that rows overlap in time.
                return [rest - graph.load(factors.upper, k * n + m) * graph.load(x, m * width + c)]

            (rest,) = graph.count(done, [graph.load(x, k * width + c)], subtract)
            return [graph.store(x, k * width + c, rest * graph.load(factors.inverse_pivots, k))]

        return graph.count(n, graph.count(n, [x], forwards), backwards)[0]

    empty = graph.allocate(rhs.size, rhs.dtype)
    return Lazy.of(arrays.for_all((width,), empty, lambda i, x: column(i[0], x), 0), rhs.shape)


def _solve(arrays: Arrays, matrix: Value, rhs: Value) -> Value:
    # A solution is dense, however sparse its right-hand side.
    if arrays.is_small(matrix.shape, matrix) and arrays.is_small(rhs.shape):
        return _solve_scalars(arrays.scalars(matrix), arrays.scalars(rhs))
    matrix, rhs = arrays.lazy(matrix), arrays.lazy(rhs)
    factors = _factorise(arrays, matrix)
    build = functools.partial(_substitute, arrays, factors, rhs)
    return arrays.once((factors, rhs), [*factors, *rhs.sources()], build)


def _pivots(arrays: Arrays, matrix: Value) -> Value:
    n = matrix.shape[0]
    if arrays.is_small(matrix.shape, matrix):
        matrix = arrays.scalars(matrix)
        return from_nodes(
            [row[i] for i, row in enumerate(_eliminated(matrix, matrix[:, :0]))], (n,)
        )
    upper = Lazy.of(_factorise(arrays, arrays.lazy(matrix)).upper, (n * n,))
    return arrays.slice(upper, [slice(None, None, n + 1)])


def _each_matrix(
    rule: Callable[..., Value], arrays: Arrays, equation: Any, *stacks: Value
) -> Value:
    """`rule` for each matrix of a stack: in a loop, unless the whole stack is small."""
    like, graph, count = equation.outvars[0].aval, arrays.graph, math.prod(stacks[0].shape[:-2])
    if stacks[0].ndim == 2:
        return rule(arrays, *stacks)
    members = [arrays.reshape(x, (count, *x.shape[-2:])) for x in stacks]
    length = like.size // count

    def result(i: Node) -> Value:
        return arrays.reshape(rule(arrays, *(row_of(arrays, x, i) for x in members)), (length,))

    def write(i: Node, results: Node) -> list[Node]:
        return [arrays.flat(with_row(arrays, Lazy.of(results, (count, length)), i, result(i)))]

    if all(arrays.is_small(x.shape) for x in stacks):
        rows = [result(graph.index(i)) for i in range(count)]
        return arrays.reshape(concatenate(arrays, rows, 0), like.shape)
    members = [arrays.lazy(x) for x in members]
    (results,) = graph.count(count, [graph.allocate(like.size, like.dtype)], write)
    return Lazy.of(results, like.shape)


RULES: dict[str, Callable[..., Any]] = {
    "hybridjax_pivots": functools.partial(_each_matrix, _pivots),
    "hybridjax_solve": functools.partial(_each_matrix, _solve),
}
