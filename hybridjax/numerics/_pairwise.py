"""Operations that order several values, written so that they compare two at a time.

Each comparison is then a switch of its own.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ._interpreter import is_real, name_of


def in_pairs(equation: JaxprEqn, operands: list[Any], most: int) -> Callable[..., Any] | None:
    """The operation as such a function; `None` if it is another, or has more than `most` entries.

    The entries of a sort are its pairs.
    """
    name = name_of(equation)
    # `jnp.sort` is a call with the name of the primitive in it, and only `relu6` has none.
    if name not in _RULES or name not in (equation.primitive.name, "relu6"):
        return None
    x, settings = jnp.asarray(operands[name == "clamp"]), equation.params
    entries = x.size
    if name in ("sort", "top_k"):
        entries = x.size * (x.shape[settings.get("dimension", settings.get("axis", -1))] - 1) // 2
    if not 0 < entries <= most or not is_real(x) or settings.get("num_keys", 1) > 1:
        return None
    return functools.partial(_RULES[name], **settings)


def _clamp(low: Array, x: Array, high: Array) -> Array:
    return jnp.minimum(high, jnp.maximum(low, x))


def _extreme(pick: Callable, x: Array, axes: tuple[int, ...], **_: Any) -> Array:
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return functools.reduce(pick, x.reshape(-1, *x.shape[len(axes) :]))


def _running_extreme(pick: Callable, x: Array, axis: int, reverse: bool) -> Array:
    order = -1 if reverse else 1
    extremes = list(itertools.accumulate(jnp.unstack(x, axis=axis)[::order], pick))
    return jnp.stack(extremes[::order], axis)


def _exceeds(a: Array, b: Array) -> Array:
    """As in a sort, NaN is the largest number."""
    return (a > b) | (jnp.isnan(a) & ~jnp.isnan(b))


def _place_of_extreme(is_max: bool, x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    best, *others = jnp.moveaxis(x if is_max else -x, axes[0], 0)
    place = jnp.zeros(best.shape, index_dtype)
    for k, value in enumerate(others, 1):
        is_better = _exceeds(value, best)
        best, place = jnp.where(is_better, value, best), jnp.where(is_better, k, place)
    return place


def _sort(*arrays: Array, dimension: int, descending: bool = False, **_: Any) -> list[Array]:
    """By the first array. Only neighbours are exchanged, so equal keys keep their order."""
    rows = list(zip(*(jnp.unstack(x, axis=dimension) for x in arrays), strict=True))
    for end in range(1, len(rows)):
        for k in range(end, 0, -1):
            a, b = rows[k - 1], rows[k]
            swap = _exceeds(b[0], a[0]) if descending else _exceeds(a[0], b[0])
            choose = functools.partial(jnp.where, swap)
            rows[k - 1], rows[k] = tuple(map(choose, b, a)), tuple(map(choose, a, b))
    return [jnp.stack(column, dimension) for column in zip(*rows, strict=True)]


def _top(x: Array, k: int, axis: int = -1, **_: Any) -> list[Array]:
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis % x.ndim)
    ordered = _sort(x, places, dimension=axis, descending=True)
    return [lax.slice_in_dim(y, 0, k, axis=axis) for y in ordered]


_RULES: dict[str, Callable[..., Any]] = {
    "clamp": _clamp,
    "relu6": lambda x, **_: jnp.clip(x, 0, 6),
    "reduce_max": functools.partial(_extreme, jnp.maximum),
    "reduce_min": functools.partial(_extreme, jnp.minimum),
    "cummax": functools.partial(_running_extreme, jnp.maximum),
    "cummin": functools.partial(_running_extreme, jnp.minimum),
    "argmax": functools.partial(_place_of_extreme, True),
    "argmin": functools.partial(_place_of_extreme, False),
    "sort": _sort,
    "top_k": _top,
}
IN_PAIRS = tuple(_RULES)
"""The names of the operations that `in_pairs` knows."""
