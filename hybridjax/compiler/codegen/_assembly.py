"""LLVM's assembly language: types, constants, blocks and calls."""

import itertools
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

Typed = tuple[str, str]
"""A type, and the text of a value of it."""


def scalar_type(dtype: np.dtype) -> str:
    """In a register. In memory, a boolean is a byte."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def memory_type(dtype: np.dtype) -> str:
    """Of an array's element."""
    return "i8" if dtype.kind == "b" else scalar_type(dtype)


def vector(element: str, lanes: int) -> str:
    """The type with so many lanes. One lane is the scalar itself."""
    return element if lanes == 1 else f"<{lanes} x {element}>"


def mangled(type: str) -> str:
    """A type, as the names of intrinsics spell it."""
    name = type.replace("double", "f64").replace("float", "f32").replace("ptr", "p0")
    return name.replace("<", "v").replace(" x ", "").replace(">", "")


def literal(value: Any, element: str, lanes: int = 1) -> str:
    """A number, the same in all lanes; or a tuple with one for each."""
    if type(value) is tuple:
        return "<" + ", ".join(f"{element} {literal(x, element)}" for x in value) + ">"
    if element in ("double", "float"):
        text = "0x" + struct.pack(">d", value).hex()
    else:
        text = str(int(value))
    return text if lanes == 1 else f"splat ({element} {text})"


def ramp(stride: int, lanes: int) -> str:
    """The integers 0, `stride`, 2 `stride` and so on."""
    return "<" + ", ".join(f"i64 {lane * stride}" for lane in range(lanes)) + ">"


class Function:
    """The text of a function's body, as it is written.

    Attributes:
        label: That of the current block.
        began: The line at which that began.
        globals: By name, the declarations, helpers and tables that the body refers to.
    """

    def __init__(self, globals: dict[str, str]) -> None:
        self.lines, self.label, self.globals = ["entry:"], "entry", globals
        self.began, self._numbers = 0, itertools.count()

    def name(self) -> str:
        """A new name for a value or, without its sigil, for a block."""
        return f"%v{next(self._numbers)}"

    def put(self, instruction: str) -> str:
        """The name of the instruction's result."""
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def begin(self, block: str) -> None:
        """Go on in a new block."""
        self.label, self.began = block[1:], len(self.lines)
        self.lines.append(f"{self.label}:")

    def jump(self, block: str) -> str:
        """End the current block, and give its name."""
        self.lines.append(f"br label {block}")
        return f"%{self.label}"

    def branch(self, condition: str, taken: str, otherwise: str, rare: bool = False) -> str:
        """End the current block, and give its name."""
        weights = ', !prof !{!"branch_weights", i32 1, i32 100000}' if rare else ""
        self.lines.append(f"br i1 {condition}, label {taken}, label {otherwise}{weights}")
        return f"%{self.label}"

    def split(self) -> None:
        """Go on in a new block, by a branch on `%group` that LLVM cannot see is never taken."""
        never, onward = self.name(), self.name()
        self.branch(self.put("icmp slt i64 %group, 0"), never, onward, rare=True)
        self.begin(never)
        self.lines.append("ret void")
        self.begin(onward)

    def call(self, result: str, name: str, *args: Typed) -> str:
        """Call a function, which is declared unless it is among the globals."""
        if name not in self.globals:
            self.globals[name] = f"declare {result} @{name}({', '.join(t for t, _ in args)})"
        instruction = f"call {result} @{name}({', '.join(map(' '.join, args))})"
        if result != "void":
            return self.put(instruction)
        self.lines.append(instruction)
        return ""

    def intrinsic(self, name: str, type: str, *values: str) -> str:
        """One whose arguments and result all have the same type."""
        return self.call(type, f"llvm.{name}.{mangled(type)}", *((type, x) for x in values))

    def splat(self, value: str, element: str, lanes: int) -> str:
        """A scalar in all lanes."""
        type = vector(element, lanes)
        first = self.put(f"insertelement {type} poison, {element} {value}, i64 0")
        return self.put(
            f"shufflevector {type} {first}, {type} poison, <{lanes} x i32> zeroinitializer"
        )

    def any(self, mask: str, lanes: int) -> str:
        """Whether any lane of a mask is set."""
        if lanes == 1:
            return mask
        return self.put(
            f"icmp ne i{lanes} {self.put(f'bitcast <{lanes} x i1> {mask} to i{lanes}')}, 0"
        )

    def definition(self, result: str, name: str, parameters: Sequence[str]) -> str:
        """The whole function."""
        head = f"define internal {result} @{name}({', '.join(parameters)}) noinline nounwind #0 {{"
        return "\n".join([head, *self.lines, "}"])
