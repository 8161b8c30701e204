"""The instructions that read, write and copy buffers, in each of their layouts."""

from typing import Literal, NamedTuple

import numpy as np

from ._assembly import Function, Typed, literal, mangled, memory_type, ramp, vector

ALL = None
"""The mask of all lanes."""


class Address(NamedTuple):
    """Where a buffer is.

    Attributes:
        layout: All lanes share one array; or theirs are interleaved; or each has its own.
        base: A pointer to the first element, or if each lane has its own, a vector of them.
    """

    layout: Literal["shared", "interleaved", "separate"]
    base: str
    dtype: np.dtype
    size: int


class Position(NamedTuple):
    """An index: a scalar if it grows by a known `stride` from lane to lane, or else a vector."""

    value: str
    stride: int | None


def load(out: Function, address: Address, position: Position, lanes: int) -> str:
    """An element for each lane. All lanes read, as even an idle one's position is in range."""
    element, align = memory_type(address.dtype), address.dtype.itemsize
    type = vector(element, lanes)
    if pointer := _dense_pointer(out, address, position, lanes):
        value = out.put(f"load {type}, ptr {pointer}, align {align}")
    elif spaced := _spaced_pointers(out, address, position, lanes):
        value = "poison"
        for lane, pointer in enumerate(spaced):
            part = out.put(f"load {element}, ptr {pointer}")
            value = out.put(f"insertelement {type} {value}, {element} {part}, i64 {lane}")
    else:
        pointers = vector("ptr", lanes), _pointers(out, address, position, lanes)
        name = f"llvm.masked.gather.{mangled(type)}.{mangled(pointers[0])}"
        value = out.call(
            type, name, pointers, ("i32", str(align)), _mask(ALL, lanes), (type, "poison")
        )
    return out.put(f"icmp ne {type} {value}, zeroinitializer") if address.dtype == bool else value


def store(
    out: Function, address: Address, position: Position, value: str, mask: str | None, lanes: int
) -> None:
    """An element for each lane in the mask."""
    type, align = vector(memory_type(address.dtype), lanes), address.dtype.itemsize
    if address.dtype == bool:
        value = out.put(f"zext {vector('i1', lanes)} {value} to {type}")
    if pointer := _dense_pointer(out, address, position, lanes):
        if mask is not ALL:
            old = out.put(f"load {type}, ptr {pointer}, align {align}")
            value = out.put(f"select <{lanes} x i1> {mask}, {type} {value}, {type} {old}")
        out.lines.append(f"store {type} {value}, ptr {pointer}, align {align}")
    elif mask is ALL and (spaced := _spaced_pointers(out, address, position, lanes)):
        for lane, pointer in enumerate(spaced):
            part = out.put(f"extractelement {type} {value}, i64 {lane}")
            out.lines.append(f"store {memory_type(address.dtype)} {part}, ptr {pointer}")
    else:
        pointers = vector("ptr", lanes), _pointers(out, address, position, lanes)
        name = f"llvm.masked.scatter.{mangled(type)}.{mangled(pointers[0])}"
        out.call("void", name, (type, value), pointers, ("i32", str(align)), _mask(mask, lanes))


def copy(
    out: Function, target: Address, source: Address | None, mask: str | None, lanes: int
) -> None:
    """All of `source`, or zeros, to the lanes of `target` that are in the mask."""
    itemsize = target.dtype.itemsize
    size = "i64", str(target.size * itemsize * lanes)
    same = source is None or source.layout == target.layout
    if same and mask is ALL and target.layout != "separate":
        name, what = (
            ("memset.p0", ("i8", "0")) if source is None else ("memcpy.p0.p0", ("ptr", source.base))
        )
        out.call("void", f"llvm.{name}.i64", ("ptr", target.base), what, size, ("i1", "0"))
        return
    if same and target.layout == "interleaved":
        _blend(out, target, source, _mask(mask, lanes), lanes)
        return
    name = f"copy.{itemsize}"
    out.globals[name] = _COPY.format(name=name, bits=8 * itemsize, lanes=lanes)
    out.globals["zero"] = "@zero = private constant i64 0"
    zeros = Address("shared", "@zero", target.dtype, 1)
    ends = []
    for address in (target, source or zeros):
        step = 0 if address is zeros else lanes if address.layout == "interleaved" else 1
        pointers = _pointers(out, address, Position("0", 0), lanes)
        ends += [(vector("ptr", lanes), pointers), ("i64", str(step))]
    flags = out.put(f"zext {' '.join(_mask(mask, lanes))} to <{lanes} x i64>")
    out.call("void", name, *ends, ("i64", str(target.size)), (f"<{lanes} x i64>", flags))


def _blend(out: Function, target: Address, source: Address | None, mask: Typed, lanes: int) -> None:
    """Between interleaved buffers, a copy can take all lanes of an element at once."""
    bits = 8 * target.dtype.itemsize
    name, type = f"{'blend' if source else 'clear'}.{bits}", vector(f"i{bits}", lanes)
    value = "%new" if source else "zeroinitializer"
    out.globals[name] = _BLEND.format(
        name=name, type=type, lanes=lanes, value=value, bytes=bits // 8
    )
    ends = ("ptr", target.base), ("ptr", (source or target).base)
    out.call("void", name, *ends, ("i64", str(target.size)), mask)


def _mask(mask: str | None, lanes: int) -> tuple[str, str]:
    return vector("i1", lanes), mask or literal(1, "i1", lanes)


def _dense_pointer(out: Function, address: Address, position: Position, lanes: int) -> str | None:
    """The pointer to the first lane's element, if those of the others follow it."""
    element = memory_type(address.dtype)
    if address.layout == "interleaved" and position.stride == 0:
        element = f"[{lanes} x {element}]"
    elif address.layout != "shared" or (lanes > 1 and position.stride != 1):
        return None
    return out.put(f"getelementptr {element}, ptr {address.base}, i64 {position.value}")


def _spaced_pointers(out: Function, address: Address, position: Position, lanes: int) -> list[str]:
    """One for each lane, if they are evenly spaced. Single loads beat most processors' gathers."""
    if address.layout != "shared" or position.stride is None:
        return []
    element = memory_type(address.dtype)
    first = out.put(f"getelementptr {element}, ptr {address.base}, i64 {position.value}")
    steps = (lane * position.stride for lane in range(lanes))
    return [out.put(f"getelementptr {element}, ptr {first}, i64 {step}") for step in steps]


def _pointers(out: Function, address: Address, position: Position, lanes: int) -> str:
    element, indices, base = memory_type(address.dtype), vector("i64", lanes), address.base
    each = vector("ptr", lanes)
    if address.layout == "shared" and position.stride is not None:
        base = out.put(f"getelementptr {element}, ptr {base}, i64 {position.value}")
        return out.put(
            f"getelementptr {element}, ptr {base}, {indices} {ramp(position.stride, lanes)}"
        )
    if address.layout == "interleaved":
        base = out.put(f"getelementptr {element}, ptr {base}, {indices} {ramp(1, lanes)}")
        element = f"[{lanes} x {element}]"
    index = f"{indices if position.stride is None else 'i64'} {position.value}"
    return out.put(
        f"getelementptr {element}, {'ptr' if address.layout == 'shared' else each} {base}, {index}"
    )


_BLEND = """
define internal void @{name}(ptr %target, ptr %source, i64 %size, <{lanes} x i1> %mask)
    noinline nounwind #0 {{
entry:
  br label %element
element:
  %k = phi i64 [0, %entry], [%k.next, %element]
  %to = getelementptr {type}, ptr %target, i64 %k
  %from = getelementptr {type}, ptr %source, i64 %k
  %old = load {type}, ptr %to, align {bytes}
  %new = load {type}, ptr %from, align {bytes}
  %value = select <{lanes} x i1> %mask, {type} {value}, {type} %old
  store {type} %value, ptr %to, align {bytes}
  %k.next = add i64 %k, 1
  %more = icmp ne i64 %k.next, %size
  br i1 %more, label %element, label %done
done:
  ret void
}}"""

_COPY = """
define internal void @{name}(<{lanes} x ptr> %targets, i64 %target.step, <{lanes} x ptr> %sources,
    i64 %source.step, i64 %size, <{lanes} x i64> %flags) noinline nounwind #0 {{
entry:
  br label %lane
lane:
  %l = phi i64 [0, %entry], [%l.next, %copied]
  %flag = extractelement <{lanes} x i64> %flags, i64 %l
  %target = extractelement <{lanes} x ptr> %targets, i64 %l
  %source = extractelement <{lanes} x ptr> %sources, i64 %l
  %active = icmp ne i64 %flag, 0
  br i1 %active, label %element, label %copied
element:
  %left = phi i64 [%size, %lane], [%left.next, %element]
  %to = phi ptr [%target, %lane], [%to.next, %element]
  %from = phi ptr [%source, %lane], [%from.next, %element]
  %value = load i{bits}, ptr %from
  store i{bits} %value, ptr %to
  %to.next = getelementptr i{bits}, ptr %to, i64 %target.step
  %from.next = getelementptr i{bits}, ptr %from, i64 %source.step
  %left.next = sub i64 %left, 1
  %more = icmp ne i64 %left.next, 0
  br i1 %more, label %element, label %copied
copied:
  %l.next = add i64 %l, 1
  %lanes.left = icmp ne i64 %l.next, {lanes}
  br i1 %lanes.left, label %lane, label %done
done:
  ret void
}}"""
