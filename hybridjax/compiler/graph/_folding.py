"""Algebra that saves operations.

Every rule gives what XLA gives, NaNs and the signs of zeros included, with one exception: the
product of a structural zero is zero. Those zeros are the sparsity of Jacobians.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ._functions import LARGEST_ANGLE
from ._nodes import Node

Args = tuple[Node, ...]

_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg abs xor eq ne lt le".split()},  # noqa: SIM905
    "and": operator.and_,
    "or": operator.or_,
    "not": np.invert,
    "plus_zero": lambda x: x + 0,
    "floor": np.floor,
    "roundeven": np.rint,
    "sqrt": np.sqrt,
    "max": lambda a, b: a + b if a == b == 0 else np.maximum(a, b),
    "min": lambda a, b: -(-a - b) if a == b == 0 else np.minimum(a, b),
}


def simplified(graph: Any, op: str, args: Args, dtype: np.dtype) -> Node | None:
    """A simpler node with the same value. In a commutative operation, a constant comes first."""
    rule = _RULES.get(op)
    if args[0].value is not None and args[-1].value is not None:
        folded = _of_constants(graph, op, args, dtype)
        if folded is not None:
            return folded
    return rule(*args) if rule else None


def _of_constants(graph: Any, op: str, args: Args, dtype: np.dtype) -> Node | None:
    a, real = args[0], dtype.kind == "f"
    if op == "load":
        return graph.constant(a.value[args[1].value].item(), dtype)
    rule: Callable[..., Any] | None
    if op == "convert":
        # NumPy does not saturate as XLA does.
        fits = a.dtype.kind != "f" or dtype.kind in "bf" or 0 <= a.value < 128
        rule = (lambda x: x.astype(dtype)) if fits else None
    else:
        rule = operator.truediv if op == "div" and real else _ON_NUMBERS.get(op)
    if rule is None or (op == "mul" and (a.vanishes or args[1].vanishes)):
        return None
    value = rule(*(x.dtype.type(x.value) for x in args)).item()
    structural = all(x.vanishes or x.value != 0 for x in args)
    return graph.constant(0 if structural and value == 0 else value, dtype, structural)


def _add(a: Node, b: Node) -> Node | None:
    if a.value == 0:
        return b
    if b.op == "neg":
        return a - b.args[0]
    return b - a.args[0] if a.op == "neg" else None


def _sub(a: Node, b: Node) -> Node | None:
    if b.value == 0:
        return a
    if a.vanishes:
        return -b
    return a + b.args[0] if b.op == "neg" else None


def _mul(a: Node, b: Node) -> Node | None:
    """Negations move out of products, so that more of them are equal."""
    if a.vanishes or b.vanishes:
        return a if a.vanishes else b
    if a.value == 1:
        return b
    if a.dtype.kind != "f":
        return None
    if a.op == "neg" or (a.value is not None and a.value < 0):
        return -(-a * b)
    return -(a * b.args[0]) if b.op == "neg" else None


def _div(a: Node, b: Node) -> Node | None:
    if b.value == 1 or a.vanishes:
        return a
    if a.dtype.kind != "f":
        return None
    if b.value is not None and 1e-30 < abs(b.value) < 1e30:
        return a * (1 / b.value)
    if a.op == "neg":
        return -(a.args[0] / b)
    return -(a / b.args[0]) if b.op == "neg" else None


def _abs(a: Node) -> Node | None:
    if a.op == "neg":
        return abs(a.args[0])
    return a if is_unsigned(a) else None


def _extreme(neutral: float) -> Callable[[Node, Node], Node | None]:
    return lambda a, b: b if a is b or a.value == neutral else None


def _logical(neutral: bool) -> Callable[[Node, Node], Node | None]:
    def rule(a: Node, b: Node) -> Node | None:
        if a.value is not None and a.dtype.kind == "b":
            return b if a.value == neutral else a
        return a if a is b else None

    return rule


def _select(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.value is not None:
        return a if condition.value else b
    if condition.op == "not":
        return condition.args[0].select(b, a)
    if a.dtype.kind == "b" and a.value is not None:
        return condition | b if a.value else ~condition & b
    if a.dtype.kind == "b" and b.value is not None:
        return ~condition | a if b.value else condition & a
    if a.op == "select" and a.args[0] is condition:
        return condition.select(a.args[1], b)
    if b.op == "select" and b.args[0] is condition:
        return condition.select(a, b.args[2])
    return a if a is b else None


def _less(a: Node, b: Node) -> Node | None:
    never = a is b or a.value == math.inf or (b.value == 0 and is_unsigned(a))
    return a.region.graph.constant(False, np.dtype(bool)) if never else None


def is_unsigned(node: Node, depth: int = 4) -> bool:
    """Whether a real is known to be +0, positive or NaN."""
    if node.dtype.kind != "f":
        return False
    if node.value is not None:
        return math.copysign(1, node.value) > 0
    if node.op == "abs" or (node.op == "mul" and node.args[0] is node.args[1]):
        return True
    if depth == 0 or node.op not in ("add", "mul", "div", "max", "min", "select"):
        return False
    return is_unsigned(node.args[-1], depth - 1) and is_unsigned(node.args[-2], depth - 1)


_RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "abs": _abs,
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
    "not": lambda a: a.args[0] if a.op == "not" else None,
    "max": _extreme(-math.inf),
    "min": _extreme(math.inf),
    "and": _logical(True),
    "or": _logical(False),
    "lt": _less,
    "ne": lambda a, b: _less(a, b) if a is b and a.dtype.kind != "f" else None,
    "plus_zero": lambda a: a if is_unsigned(a) else None,
    "select": _select,
    "wrap": lambda a: a if a.value is not None and abs(a.value) <= LARGEST_ANGLE else None,
}
