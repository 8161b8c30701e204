"""Lays out the values that a large kernel keeps in memory, so that its instructions are short.

Such code is too long for the instruction cache, and runs only as fast as its bytes are fetched.
With AVX-512, an operand within 128 of its own lengths from a register has an offset of one byte
rather than four. So the places are grouped into *windows*, each with a pointer to its middle.
"""

import collections
import dataclasses
import heapq
import re
from collections.abc import Iterable

_PLACEHOLDER = re.compile(r"#slot(\d+)")
_WINDOW = 256
"""The places that one pointer reaches."""
_MOST_WINDOWS = 12
"""There are no registers for more pointers."""

Place = tuple[int, int]
"""A size in bytes, and a number among the places of that size."""


@dataclasses.dataclass(eq=False)
class Slot:
    """The memory of one value, which is in use between two lines of the function."""

    number: int
    bytes: int
    first: int
    last: int = 0

    def __str__(self) -> str:
        return f"#slot{self.number}"


def with_frame(function: str, slots: Iterable[Slot], has_windows: bool) -> str:
    """The text of a function, with a place for each slot that it mentions."""
    places = _places(slots)
    uses = collections.Counter(places[number] for number in _PLACEHOLDER.findall(function))
    groups = _groups(uses)
    count = _MOST_WINDOWS * has_windows
    lines = [
        f"{_name(place)} = alloca [{place[0]} x i8], align {place[0]}"
        for group in groups[count:]
        for place in group
    ]
    lines += [line for k, group in enumerate(groups[:count]) for line in _window(k, group)]
    function = function.replace("entry:", "\n".join(["entry:", *lines]), 1)
    return _PLACEHOLDER.sub(lambda match: _name(places[match[1]]), function)


def _places(slots: Iterable[Slot]) -> dict[str, Place]:
    """By each slot's number. It takes the lowest free place, so that most uses fall on a few."""
    places: dict[str, Place] = {}
    heaps: dict[int, tuple[list, list]] = collections.defaultdict(lambda: ([], []))
    for slot in sorted(slots, key=lambda slot: slot.first):
        taken, free = heaps[slot.bytes]
        while taken and taken[0][0] < slot.first:
            heapq.heappush(free, heapq.heappop(taken)[1])
        number = heapq.heappop(free) if free else len(taken)
        heapq.heappush(taken, (slot.last, number))
        places[str(slot.number)] = slot.bytes, number
    return places


def _groups(uses: collections.Counter[Place]) -> list[list[Place]]:
    """Places of one size that would fill a window. The most used come first."""
    by_size = collections.defaultdict(list)
    for place, _ in uses.most_common():
        by_size[place[0]].append(place)
    groups = [x[k : k + _WINDOW] for x in by_size.values() for k in range(0, len(x), _WINDOW)]
    return sorted(groups, key=lambda group: -sum(uses[place] for place in group))


def _window(number: int, places: list[Place]) -> list[str]:
    """Its pointer passes through volatile memory, or LLVM would count from the stack's instead."""
    name, size = f"%window{number}", places[0][0]
    return [
        f"{name} = alloca [{len(places) * size} x i8], align {size}",
        f"{name}.hidden = alloca ptr",
        f"{name}.known = getelementptr i8, ptr {name}, i64 {_WINDOW // 2 * size}",
        f"store volatile ptr {name}.known, ptr {name}.hidden",
        f"{name}.middle = load volatile ptr, ptr {name}.hidden",
        *(
            f"{_name(place)} = getelementptr i8, ptr {name}.middle, i64 {k * size}"
            for k, place in enumerate(places, -_WINDOW // 2)
        ),
    ]


def _name(place: Place) -> str:
    return f"%spill{place[0]}.{place[1]}"
