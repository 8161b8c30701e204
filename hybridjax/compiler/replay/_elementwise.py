"""What JAX's elementwise primitives do to scalars, with XLA's meaning in every corner."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ..graph._functions import exponential, hyperbolic_tangent, sine_and_cosine
from ..graph._nodes import DOUBLE, Node

Scalar = Callable[..., Node]

FROM_C_LIBRARY = (
    *("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh"),
    *("log", "log1p", "log2", "expm1", "exp2", "pow", "cbrt", "erf", "erfc"),
)


def _operation(op: str) -> Scalar:
    return lambda x, *others: x.region.graph.apply(op, x, *others)


def _in_double(function: Scalar) -> Scalar:
    return lambda *xs: function(*(x.astype(DOUBLE) for x in xs)).astype(xs[0].dtype)


def _extreme(op: str, logical: str) -> Scalar:
    return lambda a, b: a.apply(logical if a.dtype.kind == "b" else op, b)


maximum, minimum = _extreme("max", "or"), _extreme("min", "and")


def _quotient(op: str, a: Node, b: Node) -> Node:
    """A processor traps on the divisions of integers that have no result. XLA gives them one."""
    if a.dtype.kind == "f":
        return a / b if op == "div" else _in_double(_operation("fmod"))(a, b)
    by_zero = undefined = b.equals(0)
    if a.dtype.kind == "i":
        undefined |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    result = a.apply(op, undefined.select(1, b))
    return by_zero.select(~a.like(0) if op == "div" else a, result)


def _shift(op: str, a: Node, bits: Node) -> Node:
    width = 8 * a.dtype.itemsize
    within = (bits >= 0) & (bits < width)
    shifted = a.apply(op, within.select(bits, width - 1))
    return shifted if op == "ashr" else within.select(shifted, 0)


def _sign(x: Node) -> Node:
    rest = x if x.dtype.kind == "u" else (x < 0).select(-1, x)
    return (x > 0).select(1, rest)


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype.kind == "b":
        return which.select(cases[-1], cases[0])
    result = cases[0]
    for position, case in enumerate(cases[1:], 1):
        result = (which >= position).select(case, result)
    return result


def _in_total_order(op: str, a: Node, b: Node) -> Node:
    """Compares reals by their bits, so that -0 < 0 and NaN has a place."""

    def key(x: Node) -> Node:
        if x.dtype.kind != "f":
            return x
        bits = x.astype(np.dtype(f"i{x.dtype.itemsize}"), "bitcast")
        return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)

    return key(a).apply(op, key(b))


def _as_written(x: Node) -> Node:
    return x.region.graph.constant(x.value, x.dtype, structural=False) if x.vanishes else x


@functools.cache
def _power(exponent: int) -> Scalar:
    def power(x: Node) -> Node:
        result = x.like(1)
        for bit in f"{abs(exponent):b}":
            result = result * result * x if bit == "1" else result * result
        return 1 / result if exponent < 0 else result

    return power


@functools.cache
def conversion(dtype: np.dtype, op: str = "convert") -> Scalar:
    """To another type. Equal conversions are one object, so that their results can be merged."""
    return lambda x: x.astype(dtype, op)


_SAME_NAME = "add sub mul neg floor ceil sqrt and or xor not eq ne lt le"
SCALAR: dict[str, Scalar] = {
    **{name: _operation(name) for name in _SAME_NAME.split()},
    **{name: _in_double(_operation(name)) for name in FROM_C_LIBRARY},
    **{f"{op}_to": functools.partial(_in_total_order, op) for op in ("eq", "lt", "le")},
    "abs": lambda x: x if x.dtype.kind in "bu" else abs(x),
    "add_any": _operation("add"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "cos": _in_double(lambda x: sine_and_cosine(x)[1]),
    "div": functools.partial(_quotient, "div"),
    "exp": _in_double(exponential),
    "fmuladd": lambda a, b, c: a * b + c,
    "ge": lambda a, b: b <= a,
    "gt": lambda a, b: b < a,
    "hybridjax_as_written": _as_written,
    "hybridjax_plus_zero": _operation("plus_zero"),
    "is_finite": lambda x: abs(x) < math.inf,
    "logistic": _in_double(lambda x: 1 / (1 + exponential(-x))),
    "max": maximum,
    "min": minimum,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms: functools.reduce(lambda a, b: a * x + b, reversed(terms)),
    "rem": functools.partial(_quotient, "rem"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "select_n": _select,
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "sign": _sign,
    "sin": _in_double(lambda x: sine_and_cosine(x)[0]),
    "square": _power(2),
    "tanh": _in_double(hyperbolic_tangent),
}
_ROUNDINGS = {
    lax.RoundingMethod.AWAY_FROM_ZERO: _operation("round"),
    lax.RoundingMethod.TO_NEAREST_EVEN: _operation("roundeven"),
}


def scalar_function(equation: Any) -> Scalar | None:
    """The function of one element of each operand, if the equation is elementwise."""
    name, params = equation.primitive.name, equation.params
    if name in SCALAR:
        return SCALAR[name] if params.get("out_dtype") is None else None
    if name == "convert_element_type":
        return conversion(equation.outvars[0].aval.dtype)
    if name == "bitcast_convert_type":
        old, new = equation.invars[0].aval, equation.outvars[0].aval
        return conversion(new.dtype, "bitcast") if old.shape == new.shape else None
    if name == "integer_pow":
        return _power(params["y"])
    return _ROUNDINGS[params["rounding_method"]] if name == "round" else None
