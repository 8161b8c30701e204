"""A batch within a kernel, as a loop over its members."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import ShapeDtypeStruct

from ..graph._nodes import Node
from ._arrays import Arrays, Value
from ._indexing import row_of
from ._lazy import Lazy, Window


def over_members(
    arrays: Arrays,
    function: Callable[[Sequence[Value]], list[Value]],
    axes: Sequence[tuple[int, Sequence[bool]]],
    args: Sequence[Value],
    types: Sequence[Any],
) -> list[Value]:
    """`function` of each member's arguments, stacked into arrays of those `types`.

    The results are dense along the members, which may then run in the lanes of a vector.
    """
    if not axes:
        return function(args)
    (size, mapped), filled = axes[0], [like for like in types if like.size]
    pairs = list(zip(args, mapped, strict=True))
    args = [arrays.stored(arrays.lazy(x) if flag and x.size else x) for x, flag in pairs]
    windows = [arrays.new_window(like.shape, like.dtype, 0) for like in filled]

    def member(i: Node, *stacks: Node) -> list[Node]:
        own = [row_of(arrays, x, i) if flag else x for x, flag in zip(args, mapped, strict=True)]
        inner = [ShapeDtypeStruct(like.shape[1:], like.dtype) for like in types]
        results = [x for x in over_members(arrays, function, axes[1:], own, inner) if x.size]
        return [
            arrays.write(stack, Window(None, 0, window.strides[1:]), i * window.strides[0], x)
            for stack, window, x in zip(stacks, windows, results, strict=True)
        ]

    empty: Any = [window.array for window in windows]
    stacks = zip(windows, arrays.graph.count(size, empty, member, independent=True), strict=True)
    placed = (window._replace(array=stack) for window, stack in stacks)
    return [
        Lazy(next(placed), x.shape, x.dtype) if x.size else np.empty(x.shape, object) for x in types
    ]
