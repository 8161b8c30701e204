"""What each array primitive does to arrays of scalar nodes."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from .._linear import UNROLLED
from ._arrays import as_matrices
from ._graph import Graph, Node
from ._trigonometry import sine_and_cosine

Nodes = np.ndarray
"""An array of scalar `Node`s."""

ELEMENTWISE = {
    getattr(lax, f"{name}_p").name
    for names in (
        "add sub mul div neg abs sign max min rem floor ceil round clamp select_n is_finite",
        "eq ne lt le gt ge and or not xor sqrt rsqrt exp expm1 log log1p pow logistic tanh",
        "sin cos tan asin acos atan atan2 sinh cosh",
    )
    for name in names.split()
}
_COMBINE = {
    "sum": (lax.add_p, 0),
    "prod": (lax.mul_p, 1),
    "and": (lax.and_p, True),
    "or": (lax.or_p, False),
    "max": (lax.max_p, None),
    "min": (lax.min_p, None),
}


def each(function: Callable[..., Node], *arrays: Any) -> Nodes:
    """`function` of every element, with broadcasting."""
    with np.errstate(all="ignore"):  # Folding a branch that is never taken may divide by zero.
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def constants(graph: Graph, values: Any, dtype: Any) -> Nodes:
    """Numbers as nodes."""
    return each(functools.cache(lambda value: graph.constant(value, dtype)), np.asarray(values))


def rule_for(equation: Any) -> Callable[..., Any] | None:
    """The rule `(graph, equation, *operands)` of a primitive, if it has one.

    A rule returns `None` if it cannot take these operands.
    """
    name = equation.primitive.name
    if name in ("sin", "cos") and _dtype(equation) == np.float64:
        return lambda graph, e, x: each(lambda x: sine_and_cosine(graph, x)[name == "cos"], x)
    if name in ELEMENTWISE:
        return lambda graph, e, *xs: _map(graph, e.primitive, *xs, dtype=_dtype(e), **e.params)
    if name.removeprefix("reduce_") in _COMBINE:
        return _reduce
    return _RULES.get(name)


def _dtype(equation: Any) -> Any:
    return equation.outvars[0].aval.dtype


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _map(graph: Graph, op: Any, *arrays: Any, **params: Any) -> Nodes:
    if op is lax.mul_p:
        params = {}  # One form for every product, so that equal ones merge.
    return each(functools.partial(graph.apply, op, **params), *arrays)


def _convert(graph: Graph, equation: Any, x: Nodes) -> Nodes:
    return _map(graph, lax.convert_element_type_p, x, dtype=_dtype(equation))


def _power(graph: Graph, equation: Any, x: Nodes) -> Nodes:
    exponent = equation.params.get("y", 2)
    one = result = constants(graph, np.ones(x.shape), _dtype(equation))
    for bit in f"{abs(exponent):b}":
        result = _map(graph, lax.mul_p, result, result)
        result = _map(graph, lax.mul_p, result, x) if bit == "1" else result
    return _map(graph, lax.div_p, one, result) if exponent < 0 else result


def _fold_axes(graph: Graph, kind: str, x: Nodes, axes: tuple[int, ...], dtype: Any) -> Nodes:
    op, identity = _COMBINE[kind]
    kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
    if x.size == 0:
        return constants(graph, np.full(kept, identity), dtype)
    terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *kept)
    return np.asarray(functools.reduce(lambda a, b: _map(graph, op, a, b), terms), object)


def _reduce(graph: Graph, equation: Any, x: Nodes) -> Nodes | None:
    kind = equation.primitive.name.removeprefix("reduce_")
    return _fold_axes(graph, kind, x, tuple(equation.params["axes"]), _dtype(equation))


def _cumsum(graph: Graph, equation: Any, x: Nodes) -> Nodes:
    axis, direction = equation.params["axis"], -1 if equation.params["reverse"] else 1
    terms = np.moveaxis(x, axis, 0)[::direction, None]
    sums = itertools.accumulate(terms, lambda a, b: _map(graph, lax.add_p, a, b))
    return np.moveaxis(np.concatenate(list(sums))[::direction], 0, axis)


def _arg_best(better: Any, graph: Graph, equation: Any, x: Nodes) -> Nodes:
    best, *others = np.moveaxis(x, equation.params["axes"][0], 0)
    where = constants(graph, np.zeros(np.shape(best)), _dtype(equation))
    for position, other in enumerate(others, 1):
        wins = _map(graph, better, other, best, dtype=bool)
        where = _map(graph, lax.select_n_p, wins, where, graph.constant(position, _dtype(equation)))
        best = _map(graph, lax.select_n_p, wins, best, other)
    return where


def _dot(graph: Graph, equation: Any, *operands: Nodes) -> Nodes | None:
    matrices = map(as_matrices, operands, *equation.params["dimension_numbers"])
    a, b = (_convert(graph, equation, x) for x in matrices)
    products = _map(graph, lax.mul_p, a[:, :, None], b[:, None])
    return _fold_axes(graph, "sum", products, (3,), _dtype(equation)).reshape(_shape(equation))


def _solve(graph: Graph, equation: Any, matrix: Nodes, rhs: Nodes) -> Nodes | None:
    """Gauss's elimination without pivoting."""
    if len(matrix.T) > UNROLLED:
        return None
    if matrix.ndim > 2:
        return np.array([_solve(graph, equation, *pair) for pair in zip(matrix, rhs, strict=True)])
    size, table = len(matrix), np.concatenate([matrix, rhs], axis=1)

    def minus_product(a: Nodes, b: Nodes, c: Nodes) -> Nodes:
        return _map(graph, lax.sub_p, a, _map(graph, lax.mul_p, b, c))

    for i in range(size):
        inverse = graph.apply(lax.div_p, graph.constant(1, _dtype(equation)), table[i, i])
        row = table[i, i + 1 :] = _map(graph, lax.mul_p, table[i, i + 1 :], inverse)
        table[i + 1 :, i + 1 :] = minus_product(table[i + 1 :, i + 1 :], table[i + 1 :, [i]], row)
    for i in reversed(range(size)):
        table[:i, size:] = minus_product(table[:i, size:], table[:i, [i]], table[i, size:])
    return table[:, size:]


def _broadcast(graph: Graph, equation: Any, x: Nodes) -> Nodes:
    sizes = dict(zip(equation.params["broadcast_dimensions"], x.shape, strict=True))
    shape = _shape(equation)
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(graph: Graph, equation: Any) -> Nodes:
    positions = np.indices(_shape(equation))[equation.params["dimension"]]
    return constants(graph, positions, _dtype(equation))


def _slice(graph: Graph, equation: Any, x: Nodes) -> Nodes:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    window: Any = (*map(slice, starts, limits, equation.params["strides"] or [1] * x.ndim), ...)
    return x[window]


def _pad(graph: Graph, equation: Any, x: Nodes, fill: Nodes) -> Nodes | None:
    config = equation.params["padding_config"]
    if all(low <= 0 and high <= 0 and gap == 0 for low, high, gap in config):
        crops = zip(config, x.shape, strict=True)
        window: Any = (*(slice(-low, size + high) for (low, high, _), size in crops), ...)
        return x[window]
    if any(low < 0 or high < 0 for low, high, _ in config):
        return None
    padded = np.full(_shape(equation), fill.item(), object)
    spans = zip(config, padded.shape, strict=True)
    padded[tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in spans)] = x
    return padded


def _by_window(
    graph: Graph, shape: Any, sizes: Any, starts: Any, case: Callable[[tuple[slice, ...]], Nodes]
) -> Nodes | None:
    """`case` of the window at `starts`, choosing among all windows where a start is not known."""
    if len(shape) == 0:
        return case(())
    start, size, last = starts[0].item(), sizes[0], shape[0] - sizes[0]
    positions = range(last + 1) if start.value is None else [min(max(int(start.value), 0), last)]
    if len(positions) > 16:
        return None

    def within(window: slice, rest: tuple[slice, ...]) -> Nodes:
        return case((window, *rest))

    result = None
    for position in positions:
        window = slice(position, position + size)
        inner = _by_window(
            graph, shape[1:], sizes[1:], starts[1:], functools.partial(within, window)
        )
        if inner is None:
            return None
        here = graph.apply(lax.ge_p, start, graph.constant(position, start.dtype), dtype=bool)
        result = inner if result is None else _map(graph, lax.select_n_p, here, result, inner)
    return result


def _dynamic_slice(graph: Graph, equation: Any, x: Nodes, *starts: Nodes) -> Nodes | None:
    return _by_window(graph, x.shape, _shape(equation), starts, lambda window: x[window])


def _dynamic_update(graph: Graph, _: Any, x: Nodes, update: Nodes, *starts: Nodes) -> Nodes | None:
    def updated(window: tuple[slice, ...]) -> Nodes:
        copy = x.copy()
        copy[window] = update
        return copy

    return _by_window(graph, x.shape, update.shape, starts, updated)


def _positions(
    shape: Any, indices: Nodes, result_shape: Any, window_axes: Any, dropped: Any, index_map: Any
) -> tuple[np.ndarray, ...] | None:
    """For each element that a gather reads or a scatter writes, its position in the operand."""
    if any(node.value is None for node in indices.flat):
        return None
    starts = np.array([node.value for node in indices.flat], int).reshape(indices.shape)
    grid = np.indices(result_shape)
    chosen = starts[tuple(row for axis, row in enumerate(grid) if axis not in window_axes)]
    position = np.zeros((len(shape), *result_shape), int)
    position[[axis for axis in range(len(shape)) if axis not in dropped]] = grid[list(window_axes)]
    for column, axis in enumerate(index_map):
        position[axis] += chosen[..., column]
    inside = all(np.all((p >= 0) & (p < size)) for p, size in zip(position, shape, strict=True))
    return tuple(position) if inside else None


def _gather(graph: Graph, equation: Any, x: Nodes, indices: Nodes) -> Nodes | None:
    axes = equation.params["dimension_numbers"]
    where = _positions(x.shape, indices, _shape(equation), *axes[:3])
    return None if where is None or axes.operand_batching_dims else np.asarray(x[where], object)


def _scatter(graph: Graph, equation: Any, x: Nodes, indices: Nodes, new: Nodes) -> Nodes | None:
    axes = equation.params["dimension_numbers"]
    where = _positions(x.shape, indices, new.shape, *axes[:3])
    if where is None or axes.operand_batching_dims:
        return None
    x, adds = x.copy(), equation.primitive is lax.scatter_add_p
    for element, node in np.ndenumerate(new):
        target = tuple(axis[element] for axis in where)
        x[target] = graph.apply(lax.add_p, x[target], node) if adds else node
    return x


def _platform(graph: Graph, equation: Any) -> Nodes:
    options = equation.params["platforms"]
    choice = next(i for i, names in enumerate(options) if names is None or "cpu" in names)
    return constants(graph, choice, _dtype(equation))


def _reshape(graph: Graph, equation: Any, x: Nodes) -> Nodes:
    order = equation.params.get("dimensions") if equation.primitive is lax.reshape_p else None
    return (x if order is None else x.transpose(order)).reshape(_shape(equation))


_RULES: dict[str, Callable[..., Any]] = {
    "add_any": lambda graph, e, a, b: _map(graph, lax.add_p, a, b),
    "argmax": functools.partial(_arg_best, lax.gt_p),
    "argmin": functools.partial(_arg_best, lax.lt_p),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda graph, e, *xs: np.concatenate(xs, e.params["dimension"]),
    "convert_element_type": _convert,
    "copy": _reshape,
    "cumsum": _cumsum,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "hybridjax_solve": _solve,
    "integer_pow": _power,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform,
    "reshape": _reshape,
    "rev": lambda graph, e, x: np.flip(x, e.params["dimensions"]),
    "scatter": _scatter,
    "scatter-add": _scatter,
    "slice": _slice,
    "split": lambda graph, e, x: np.split(x, np.cumsum(e.params["sizes"])[:-1], e.params["axis"]),
    "square": _power,
    "squeeze": _reshape,
    "stack": lambda graph, e, *xs: np.stack(xs, e.params["axis"]),
    "stop_gradient": _reshape,
    "tile": lambda graph, e, x: np.tile(x, e.params["reps"]),
    "transpose": lambda graph, e, x: x.transpose(e.params["permutation"]),
    "unstack": lambda graph, e, x: list(np.moveaxis(x, e.params["axis"], 0)),
}
