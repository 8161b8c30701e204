"""Scalars that record their arithmetic. NumPy arrays of them have `@`, `+` and the rest."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Scalar = Any
"""A `Term`, or a plain number if it is known. A known zero drops out of all that it enters."""

_serial = itertools.count()
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(math, name) for name in ("sin", "cos", "sqrt", "atan2")},
    "div": operator.truediv,
    "max": max,
    "step": lambda x: x > 0,
}


def _operator(op: str, reflected: bool = False) -> Callable[["Term", Any], Scalar]:
    def method(self: "Term", other: Any) -> Scalar:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return apply(op, other, self) if reflected else apply(op, self, other)

    return method


class Term:
    """The result of the operation `op` on `args`, or an input. Its `serial` exceeds theirs."""

    __slots__ = ("args", "op", "serial")

    def __init__(self, op: str = "input", args: tuple[Scalar, ...] = ()) -> None:
        self.op, self.args, self.serial = op, args, next(_serial)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)

    def __neg__(self) -> Scalar:
        return apply("neg", self)

    def __abs__(self) -> Scalar:
        return apply("abs", self)


def apply(op: str, *args: Scalar) -> Scalar:
    """An operation on one or two scalars, without what zeros and ones make needless."""
    a, b = args[0], args[-1]
    if type(a) is not Term:
        if type(b) is not Term:
            return float(_ON_NUMBERS[op](*args))
        if op in ("add", "mul"):
            return apply(op, b, a)
        if a == 0 and op in ("sub", "div"):
            return -b if op == "sub" else 0.0
    elif type(b) is not Term:
        if (b == 0 and op in ("add", "sub")) or (b == 1 and op in ("mul", "div")):
            return a
        if op == "mul" and b in (0, -1):
            return -a if b else 0.0
    elif op == "neg" and a.op == "neg":
        return a.args[0]
    elif op == "sub" and a is b:
        return 0.0
    return Term(op, args)


def is_zero(x: Scalar) -> bool:
    """Whether it is zero whatever the inputs are."""
    return type(x) is not Term and x == 0


def sin(x: Scalar) -> Scalar:
    return apply("sin", x)


def cos(x: Scalar) -> Scalar:
    return apply("cos", x)


def sqrt(x: Scalar) -> Scalar:
    return apply("sqrt", x)


def atan2(y: Scalar, x: Scalar) -> Scalar:
    return apply("atan2", y, x)


def step(x: Scalar) -> Scalar:
    """One where `x` is positive, and else zero."""
    return apply("step", x)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return apply("max", a, b)


def clip(x: Scalar, low: Scalar, high: Scalar) -> Scalar:
    return -maximum(-maximum(x, low), -high)


PARTIALS: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y * (1 / b)),
    "neg": lambda y, a: (-1.0,),
    "abs": lambda y, a: (1 - 2 * step(-a),),
    "sin": lambda y, a: (cos(a),),
    "cos": lambda y, a: (-sin(a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "max": lambda y, a, b: (1 - step(b - a), step(b - a)),
    "step": lambda y, a: (0.0,),
}
"""Of each operation, the derivatives of its result `y` with respect to its arguments."""
