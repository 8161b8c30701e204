"""The instructions of the graph's scalar operations. Each gives the same bits in any lane."""

from collections.abc import Sequence

import numpy as np

from ..graph._functions import LARGEST_ANGLE
from ..graph._fusion import PRODUCT_NEGATED, TERM_NEGATED
from ..graph._nodes import Node
from ._assembly import Function, literal, mangled, scalar_type, vector

_REAL = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTEGER = {"add", "sub", "mul", "and", "or", "xor", "shl", "lshr", "ashr"}
_INTRINSICS = {"abs": "fabs", "max": "maximum", "min": "minimum"} | {
    name: name for name in ("floor", "ceil", "round", "roundeven", "sqrt", "copysign")
}


def instruction(out: Function, node: Node, x: Sequence[str], lanes: int) -> str:
    """Write an operation on the values `x` of its arguments, and give its result."""
    op, given = node.op, node.args[-1].dtype
    element = scalar_type(given)
    type = vector(element, lanes)
    if op == "select":
        return out.put(f"select {vector('i1', lanes)} {x[0]}, {type} {x[1]}, {type} {x[2]}")
    if op in ("convert", "bitcast"):
        return _convert(out, op, x[0], given, node.dtype, lanes)
    if given.kind != "f":
        return _on_integers(out, op, x, given, lanes)
    if op in _REAL:
        return out.put(f"{_REAL[op]} {type} {x[0]}, {x[1]}")
    if op == "fma":
        negated = {PRODUCT_NEGATED: 0, TERM_NEGATED: 2}.get(node.slot)
        terms = (out.put(f"fneg {type} {y}") if k == negated else y for k, y in enumerate(x))
        return out.intrinsic("fmuladd", type, *terms)
    if op == "plus_zero":
        return out.put(f"fadd {type} {x[0]}, zeroinitializer")
    if op == "neg":
        return out.put(f"fneg {type} {x[0]}")
    if op in ("eq", "ne", "lt", "le"):
        return out.put(f"fcmp {'une' if op == 'ne' else 'o' + op} {type} {x[0]}, {x[1]}")
    if op in ("max", "min") and node.slot:
        return out.call(f"nsz {type}", *_declared(out, _INTRINSICS[op], type, x))
    if op in _INTRINSICS:
        return out.intrinsic(_INTRINSICS[op], type, *x)
    return _wrap(out, x[0], lanes) if op == "wrap" else _from_library(out, op, x, lanes)


def _declared(out: Function, intrinsic: str, type: str, x: Sequence[str]) -> tuple:
    name = f"llvm.{intrinsic}.{mangled(type)}"
    out.globals[name] = f"declare {type} @{name}({', '.join([type] * len(x))})"
    return name, *((type, value) for value in x)


def _on_integers(out: Function, op: str, x: Sequence[str], dtype: np.dtype, lanes: int) -> str:
    element, sign = scalar_type(dtype), "s" if dtype.kind == "i" else "u"
    type = vector(element, lanes)
    if op in _INTEGER or op in ("div", "rem"):
        return out.put(f"{op if op in _INTEGER else sign + op} {type} {x[0]}, {x[1]}")
    if op in ("eq", "ne", "lt", "le"):
        return out.put(f"icmp {op if op in ('eq', 'ne') else sign + op} {type} {x[0]}, {x[1]}")
    if op == "not":
        return out.put(f"xor {type} {x[0]}, {literal(-1, element, lanes)}")
    if op in ("neg", "abs"):
        negated = out.put(f"sub {type} zeroinitializer, {x[0]}")
        return negated if op == "neg" else out.intrinsic("smax", type, x[0], negated)
    return out.intrinsic(sign + op, type, *x)


def _convert(out: Function, op: str, x: str, old: np.dtype, new: np.dtype, lanes: int) -> str:
    source, target = (vector(scalar_type(dtype), lanes) for dtype in (old, new))
    if source == target:
        return x
    if op == "bitcast":
        how = op
    elif new.kind == "b":
        return out.put(
            f"{'fcmp une' if old.kind == 'f' else 'icmp ne'} {source} {x}, zeroinitializer"
        )
    elif old.kind == "f" and new.kind != "f":
        name = (
            f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{mangled(target)}.{mangled(source)}"
        )
        return out.call(target, name, (source, x))
    elif old.kind == "f":
        how = "fpext" if new.itemsize > old.itemsize else "fptrunc"
    elif new.kind == "f":
        how = "sitofp" if old.kind == "i" else "uitofp"
    else:
        how = "trunc" if new.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext"
    return out.put(f"{how} {source} {x} to {target}")


def _from_library(out: Function, name: str, x: Sequence[str], lanes: int) -> str:
    """A function of the C library, called for one lane after another."""
    if lanes == 1:
        return out.call("double", f"hybridjax_{name}", *(("double", value) for value in x))
    type, helper = vector("double", lanes), f"{name}.{lanes}"
    if helper not in out.globals:
        body, result = Function(out.globals), "poison"
        for lane in range(lanes):
            args = [body.put(f"extractelement {type} %x{k}, i64 {lane}") for k in range(len(x))]
            value = _from_library(body, name, args, 1)
            result = body.put(f"insertelement {type} {result}, double {value}, i64 {lane}")
        body.lines.append(f"ret {type} {result}")
        out.globals[helper] = body.definition(
            type, helper, [f"{type} %x{k}" for k in range(len(x))]
        )
    return out.call(type, helper, *((type, value) for value in x))


def _wrap(out: Function, angle: str, lanes: int) -> str:
    """A huge angle within ±π, by the C library, which knows π to enough digits."""
    type, helper = vector("double", lanes), f"wrap.{lanes}"

    def is_huge(out: Function, angle: str) -> str:
        size = out.intrinsic("fabs", type, angle)
        return out.put(f"fcmp ogt {type} {size}, {literal(LARGEST_ANGLE, 'double', lanes)}")

    if helper not in out.globals:
        body = Function(out.globals)
        point = [_from_library(body, name, ["%x"], lanes) for name in ("sin", "cos")]
        near, huge = _from_library(body, "atan2", point, lanes), is_huge(body, "%x")
        result = body.put(f"select {vector('i1', lanes)} {huge}, {type} {near}, {type} %x")
        body.lines.append(f"ret {type} {result}")
        out.globals[helper] = body.definition(type, helper, [f"{type} %x"])
    rare, onward = out.name(), out.name()
    usual = out.branch(out.any(is_huge(out, angle), lanes), rare, onward, rare=True)
    out.begin(rare)
    near = out.call(type, helper, (type, angle))
    out.jump(onward)
    out.begin(onward)
    return out.put(f"phi {type} [{angle}, {usual}], [{near}, {rare}]")
