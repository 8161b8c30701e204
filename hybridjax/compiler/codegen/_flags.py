"""How a vector of booleans is held between the operations on it.

Without mask registers, LLVM packs `<n x i1>` into narrow lanes or into bits, and unpacks it for
every use. That would be most of an event search's code. So it is held as a comparison gives it and
a blend takes it: with lanes as wide as the reals, each all ones or all zeros.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph._nodes import Node
from ._assembly import Function, literal, scalar_type, vector


class Flags(NamedTuple):
    """The `bits` of each lane, which are one where the processor has mask registers."""

    bits: int = 1

    def is_wide(self, dtype: np.dtype, lanes: int) -> bool:
        """Whether such a value is held in another type than instructions take."""
        return dtype.kind == "b" and lanes > 1 and self.bits > 1

    def element(self, dtype: np.dtype, lanes: int) -> str:
        """The type of each lane of a value as it is held."""
        return f"i{self.bits}" if self.is_wide(dtype, lanes) else scalar_type(dtype)

    def literal(self, value: Any, dtype: np.dtype, lanes: int) -> str:
        """A constant as it is held."""
        if self.is_wide(dtype, lanes):
            value = tuple(-int(x) for x in value) if type(value) is tuple else -int(value)
        return literal(value, self.element(dtype, lanes), lanes)

    def held(self, out: Function, value: str, dtype: np.dtype, lanes: int, now: int = 0) -> str:
        """An instruction's result, for a vector of so many `lanes`. It may have fewer `now`."""
        if not self.is_wide(dtype, lanes):
            return value
        source, target = (vector(x, now or lanes) for x in ("i1", f"i{self.bits}"))
        return out.put(f"sext {source} {value} to {target}")

    def plain(self, out: Function, value: str, dtype: np.dtype, lanes: int, now: int = 0) -> str:
        """The inverse of `held`."""
        if not self.is_wide(dtype, lanes):
            return value
        return out.put(f"icmp slt {vector(f'i{self.bits}', now or lanes)} {value}, zeroinitializer")

    def is_logic(self, node: Node, lanes: int) -> bool:
        """Whether `logic` can write it."""
        return self.is_wide(node.dtype, lanes) and node.op in ("and", "or", "xor", "not", "select")

    def logic(self, out: Function, node: Node, x: Sequence[str], lanes: int) -> str:
        """An operation on booleans as they are held."""
        type = vector(f"i{self.bits}", lanes)
        if node.op == "not":
            return out.put(f"xor {type} {x[0]}, {self.literal(True, node.dtype, lanes)}")
        if node.op != "select":
            return out.put(f"{node.op} {type} {x[0]}, {x[1]}")
        chosen = self.plain(out, x[0], node.dtype, lanes)
        return out.put(f"select <{lanes} x i1> {chosen}, {type} {x[1]}, {type} {x[2]}")
