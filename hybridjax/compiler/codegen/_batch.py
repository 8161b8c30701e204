"""The members of a batch, and where each finds its arguments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ._assembly import Function, literal, ramp, vector


class Batch(NamedTuple):
    """Nested batch axes, outermost first.

    Attributes:
        sizes: The length of each axis.
        mapped: For each argument, which of the axes it has. Results have them all.
    """

    sizes: tuple[int, ...]
    mapped: tuple[tuple[bool, ...], ...]

    @classmethod
    def of(cls, axes: Sequence[tuple[int, Sequence[bool]]], count: int) -> "Batch":
        """From the size of each axis, and which of so many arguments have it."""
        mapped = tuple(tuple(flags[i] for _, flags in axes) for i in range(count))
        return cls(tuple(size for size, _ in axes), mapped)

    @property
    def members(self) -> int:
        """How many there are."""
        return math.prod(self.sizes)

    def is_shared(self, argument: int) -> bool:
        """Whether all members have the same value of an argument."""
        return not any(self.mapped[argument])


def rows_of_group(out: Function, batch: Batch, has: Sequence[bool], lanes: int) -> str:
    """For each lane of `%group`, its member's row in an array that `has` some of the axes.

    Spare lanes repeat the last member. They write what it writes, and so need no mask.
    """
    type = vector("i64", lanes)

    def apply(op: str, value: str, number: int) -> str:
        return out.put(f"{op} {type} {value}, {literal(number, 'i64', lanes)}")

    member = out.put(f"mul i64 %group, {lanes}")
    if lanes > 1:
        member = out.put(f"add {type} {out.splat(member, 'i64', lanes)}, {ramp(1, lanes)}")
        member = out.intrinsic("umin", type, member, literal(batch.members - 1, "i64", lanes))
    if all(has):
        return member
    row = "zeroinitializer"
    for axis, size in enumerate(batch.sizes):
        if has[axis]:
            index = apply("urem", apply("udiv", member, math.prod(batch.sizes[axis + 1 :])), size)
            row = out.put(f"add {type} {apply('mul', row, size)}, {index}")
    return row
