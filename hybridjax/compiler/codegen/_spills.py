"""In a large kernel, values pass from one stretch of straight code to another through memory.

LLVM would put most of them there too. But its time grows with the number of live values times the
number of blocks that they outlive, which for a robot is most of a compilation.
"""

import collections
import contextlib
import dataclasses
import heapq
import re
from collections.abc import Hashable, Iterator

from ._assembly import Function

_PLACEHOLDER = re.compile(r"#slot(\d+)")


@dataclasses.dataclass(eq=False)
class _Slot:
    """The memory of one value, which is in use between two lines of the function."""

    number: int
    bytes: int
    first: int
    last: int = 0


class Spills:
    """Names the values of a function as it is written. Unless `enabled`, all stay in registers.

    Attributes:
        at_hand: What has been computed or read in this stretch, by any key.
    """

    def __init__(self, out: Function, enabled: bool) -> None:
        self._out, self.enabled = out, enabled
        self.at_hand: dict[Hashable, str] = {}
        self._defined: dict[Hashable, tuple[str, str, int, int]] = {}
        self._slots: dict[Hashable, _Slot] = {}
        self._loops: list[tuple[int, list[_Slot]]] = []

    def define(self, key: Hashable, name: str, type: str, bytes: int) -> None:
        """Note a value that is known from the latest line on."""
        self.at_hand[key] = name
        self._defined[key] = name, type, bytes, len(self._out.lines) - 1

    def read(self, key: Hashable) -> str:
        """Its name here."""
        if key in self.at_hand:
            return self.at_hand[key]
        out, (name, type, bytes, line) = self._out, self._defined[key]
        if not self.enabled:
            return name
        if (slot := self._slots.get(key)) is None:
            slot = self._slots[key] = _Slot(len(self._slots), bytes, line)
            out.lines[line] += f"\nstore {type} {name}, ptr #slot{slot.number}"
        self.at_hand[key] = out.put(f"load {type}, ptr #slot{slot.number}")
        slot.last = len(out.lines)
        # A value from before a loop is read again in its next round.
        next((read for start, read in self._loops if start > line), []).append(slot)
        return self.at_hand[key]

    def carry(self, key: Hashable, name: str, type: str, bytes: int) -> None:
        """Put what a loop carries into memory before it. `write` changes it there."""
        self._slots[key] = _Slot(len(self._slots), bytes, len(self._out.lines))
        self._defined[key] = name, type, bytes, len(self._out.lines) - 1
        self.write(key, name)

    def write(self, key: Hashable, name: str) -> None:
        """Give a carried value its next one."""
        slot = self._slots[key]
        self._out.lines.append(f"store {self._defined[key][1]} {name}, ptr #slot{slot.number}")
        slot.last = len(self._out.lines)
        self.at_hand.pop(key, None)

    def alias(self, key: Hashable, carried: Hashable) -> None:
        """A loop's result stays where it was carried."""
        self._slots[key], self._defined[key] = self._slots[carried], self._defined[carried]

    def end_stretch(self) -> None:
        """Call it wherever control flow branches or joins."""
        self.at_hand = {}

    @contextlib.contextmanager
    def loop(self) -> Iterator[None]:
        """What is written within this may repeat."""
        self._loops.append((len(self._out.lines), []))
        yield
        for slot in self._loops.pop()[1]:
            slot.last = len(self._out.lines)

    def placed(self, text: str) -> str:
        """The finished function with its memory laid out. Values take turns in the same place."""
        names, allocations = {}, ["entry:"]
        taken: dict[int, list[tuple[int, str]]] = collections.defaultdict(list)
        for slot in sorted(dict.fromkeys(self._slots.values()), key=lambda slot: slot.first):
            others, size = taken[slot.bytes], slot.bytes
            if others and others[0][0] < slot.first:
                name = heapq.heappop(others)[1]
            else:
                name = f"%spill{slot.number}"
                allocations.append(f"{name} = alloca [{size} x i8], align {size}")
            heapq.heappush(others, (slot.last, name))
            names[str(slot.number)] = name
        text = text.replace("entry:", "\n".join(allocations), 1)
        return _PLACEHOLDER.sub(lambda match: names[match[1]], text)
