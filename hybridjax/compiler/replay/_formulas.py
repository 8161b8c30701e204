"""A formula in the graph. A batch is written out if it is small or sparse, and else is a loop."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import ShapeDtypeStruct

from ..formulas._formula import FORMULA, Formula
from ._arrays import Arrays, Value
from ._elementwise import SCALAR
from ._members import over_members

_FEW_OPERATIONS = 1000
"""So many are always written out."""
_MOST_OPERATIONS, _DENSEST = 20_000, 0.7
"""So many are, if only this share of the batch's work is left once the zeros are dropped."""
_MOST_MEMBERS = 40

_SCALAR = SCALAR | {"step": lambda x: (x > 0).select(x.like(1), 0)}


def _formula(arrays: Arrays, equation: Any, *args: Value) -> list[Value]:
    return _results(arrays, equation.params["formula"], equation.outvars[0].aval.dtype, args)


def _results(arrays: Arrays, formula: Formula, dtype: Any, args: Sequence[Value]) -> list[Value]:
    depth = args[0].ndim - len(formula.arguments[0])
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in args))
    if math.prod(batch) <= _MOST_MEMBERS:
        inputs = [y for x in args for y in _elements(arrays.scalars(x), depth)]
        if math.prod(batch) == 1 or _is_worth_writing_out(formula, inputs, batch):
            return _written_out(arrays, formula, dtype, inputs, batch)
    mapped = [x.shape[0] == batch[0] for x in args]
    args = [x if own else arrays.reshape(x, x.shape[1:]) for x, own in zip(args, mapped)]  # noqa: B905
    types = [ShapeDtypeStruct(batch + shape, dtype) for shape in formula.results]
    member = functools.partial(_results, arrays, formula, dtype)
    return over_members(arrays, member, [(batch[0], mapped)], args, types)


def _elements(x: np.ndarray, depth: int) -> list[Any]:
    """For each element a node, or an array of them if it differs within the batch."""
    if math.prod(x.shape[:depth]) == 1:
        return list(x.flat)
    return list(np.moveaxis(x.reshape(*x.shape[:depth], -1), -1, 0))


def _written_out(
    arrays: Arrays, formula: Formula, dtype: Any, inputs: list[Any], batch: tuple[int, ...]
) -> list[Value]:
    def operation(op: str, *args: Any) -> Any:
        if type(args[0]) is np.ndarray or type(args[-1]) is np.ndarray:
            return np.frompyfunc(_SCALAR[op], len(args), 1)(*args)
        return _SCALAR[op](*args)

    def stacked(elements: list[Any], shape: tuple[int, ...]) -> Value:
        result = np.empty((*batch, len(elements)), object)
        for k, x in enumerate(elements):
            result[..., k] = x
        return result.reshape(batch + shape)

    slots = formula.slots(inputs, operation, lambda x: arrays.graph.constant(x, dtype))
    return list(map(stacked, formula.grouped(slots), formula.results))


def _is_worth_writing_out(formula: Formula, inputs: list[Any], batch: tuple[int, ...]) -> bool:
    """Each slot gets a bit for each member in which it is not zero, or `None` if it is shared."""

    def bits(x: Any) -> int | None:
        if type(x) is not np.ndarray:
            return None
        return sum(1 << k for k, y in enumerate(np.broadcast_to(x, batch).flat) if not y.vanishes)

    def operation(op: str, *args: int | None) -> int | None:
        a, b = args[0], args[-1]
        if a is None or b is None:
            return b if a is None else a
        return a & b if op == "mul" else a | b

    slots = formula.slots(map(bits, inputs), operation, lambda _: None)[len(inputs) :]
    counts = [x.bit_count() for x in slots if x is not None]
    sparse = sum(counts) <= _DENSEST * len(counts) * math.prod(batch)
    return sum(counts) <= (_MOST_OPERATIONS if sparse else _FEW_OPERATIONS)


RULES: dict[str, Callable[..., Any]] = {FORMULA: _formula}
