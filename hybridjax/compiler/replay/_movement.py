"""Primitives that move elements to places that are known when compiling."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph._nodes import INDEX
from ._arrays import MOST_MOVED, Arrays, Value, are_sparse, is_short_matrix
from ._elementwise import conversion
from ._lazy import Lazy, Shape, Window, row_major


def along(arrays: Arrays, x: Value, axis: int, part: slice) -> Value:
    """A slice of one axis."""
    return arrays.slice(x, [part if k == axis else slice(None) for k in range(x.ndim)])


def concatenate(arrays: Arrays, parts: Sequence[Value], axis: int) -> Value:
    """Along an axis that they have."""
    parts = [x for x in parts if x.size]
    if len(parts) == 1:
        return parts[0]
    lengths = [x.shape[axis] for x in parts]
    shape = tuple(sum(lengths) if k == axis else n for k, n in enumerate(parts[0].shape))
    if _stay_scalars(arrays, parts, shape):
        return np.concatenate([arrays.scalars(x) for x in parts], axis)
    first, strides = parts[0], row_major(shape)
    dtype = first.dtype if isinstance(first, Lazy) else first.flat[0].dtype
    array = arrays.graph.allocate(math.prod(shape), dtype)
    for x, start in zip(parts, itertools.accumulate([0, *lengths]), strict=False):
        array = arrays.write(array, Window(None, start * strides[axis], strides), 0, x)
    return Lazy.of(array, shape)


def _stay_scalars(arrays: Arrays, parts: Sequence[Value], shape: Shape) -> bool:
    written_out = all(not isinstance(x, Lazy) and arrays.is_small(x.shape, x) for x in parts)
    size = math.prod(shape)
    return arrays.is_small(shape) or (written_out and size <= MOST_MOVED) or are_sparse(parts, size)


def _broadcast(arrays: Arrays, equation: Any, x: Value) -> Value:
    shape = equation.outvars[0].aval.shape
    lengths = dict(zip(equation.params["broadcast_dimensions"], x.shape, strict=True))
    return arrays.broadcast(
        arrays.reshape(x, tuple(lengths.get(axis, 1) for axis in range(len(shape)))), shape
    )


def _reshape(arrays: Arrays, equation: Any, x: Value) -> Value:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    x = x if order is None else x.transpose(order)
    return arrays.reshape(x, equation.outvars[0].aval.shape)


def _slice(arrays: Arrays, equation: Any, x: Value) -> Value:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    steps = equation.params["strides"] or [1] * x.ndim
    return arrays.slice(x, list(map(slice, starts, limits, steps)))


def _reverse(arrays: Arrays, equation: Any, x: Value) -> Value:
    axes = equation.params["dimensions"]
    return arrays.slice(x, [slice(None, None, -1 if k in axes else 1) for k in range(x.ndim)])


def _split(arrays: Arrays, equation: Any, x: Value) -> list[Value]:
    ends = itertools.pairwise(itertools.accumulate([0, *map(int, equation.params["sizes"])]))
    return [along(arrays, x, equation.params["axis"], slice(*pair)) for pair in ends]


def _stack(arrays: Arrays, equation: Any, *parts: Value) -> Value:
    axis, shape = equation.params["axis"], parts[0].shape
    rows = [arrays.reshape(x, (*shape[:axis], 1, *shape[axis:])) for x in parts]
    return concatenate(arrays, rows, axis)


def _unstack(arrays: Arrays, equation: Any, x: Value) -> list[Value]:
    axis, shape = equation.params["axis"], equation.outvars[0].aval.shape
    rows = (along(arrays, x, axis, slice(i, i + 1)) for i in range(x.shape[axis]))
    return [arrays.reshape(row, shape) for row in rows]


def _tile(arrays: Arrays, equation: Any, x: Value) -> Value:
    pairs = list(zip(equation.params["reps"], x.shape, strict=True))
    x = arrays.reshape(x, tuple(k for _, n in pairs for k in (1, n)))
    tiled = arrays.broadcast(x, tuple(k for pair in pairs for k in pair))
    return arrays.reshape(tiled, equation.outvars[0].aval.shape)


def _pad(arrays: Arrays, equation: Any, x: Value, fill: Value) -> Value:
    shape, config = equation.outvars[0].aval.shape, equation.params["padding_config"]
    kept, places = [], []
    for (low, _, gap), old, new in zip(config, x.shape, shape, strict=True):
        # A negative padding crops.
        step = int(gap) + 1
        first = max(0, -(int(low) // step))
        last = max(first, min(old, -((int(low) - new) // step)))
        kept.append(slice(first, last))
        places.append(slice(int(low) + first * step, int(low) + (last - 1) * step + 1, step))
    x, background = arrays.slice(x, kept), arrays.broadcast(fill, shape)
    if x.size in (0, background.size):
        return x if x.size else background
    if _stay_scalars(arrays, [x], shape):
        padded = arrays.scalars(background).copy()
        padded[tuple(places)] = arrays.scalars(x)
        return padded
    array = arrays.flat(background)
    window: Any = Lazy.of(array, shape).sliced(places).formula
    return Lazy.of(arrays.write(array, window, 0, x), shape)


def _iota(arrays: Arrays, equation: Any) -> Value:
    like, axis = equation.outvars[0].aval, equation.params["dimension"]
    if arrays.is_small(like.shape) or is_short_matrix(like.shape):
        return arrays.constant(np.indices(like.shape)[axis].astype(like.dtype))
    strides = tuple(int(k == axis and n != 1) for k, n in enumerate(like.shape))
    positions = Lazy(Window(None, 0, strides), like.shape, INDEX)
    return arrays.map(conversion(like.dtype), [positions], like.dtype)


def _empty(arrays: Arrays, equation: Any) -> Value:
    like = equation.outvars[0].aval
    if like.size > MOST_MOVED:
        return Lazy.of(arrays.graph.allocate(like.size, like.dtype), like.shape)
    return arrays.broadcast(arrays.constant(np.zeros((), like.dtype)), like.shape)


def _platform(arrays: Arrays, equation: Any) -> Value:
    options = equation.params["platforms"]
    choice = next(i for i, names in enumerate(options) if names is None or "cpu" in names)
    return arrays.constant(np.asarray(choice, equation.outvars[0].aval.dtype))


_IDENTITIES = ("copy", "stop_gradient", "name", "pvary", "mesh_cast", "reshard")
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_IDENTITIES, lambda arrays, equation, x: x),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda arrays, equation, *xs: xs),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda arrays, e, *parts: concatenate(arrays, parts, e.params["dimension"]),
    "empty": _empty,
    "empty2": _empty,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda arrays, equation, x: x.transpose(equation.params["permutation"]),
    "unstack": _unstack,
}
