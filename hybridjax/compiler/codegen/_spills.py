"""In a large kernel, values pass from one stretch of straight code to another through memory.

LLVM would put most of them there too. But its time grows with the number of live values times the
number of blocks that they outlive, which for a robot is most of a compilation.
"""

import contextlib
from collections.abc import Hashable, Iterator

from ._assembly import Function
from ._frame import Slot, with_frame

_LONGEST_IDLE = 200
"""A value that is not used for so many lines would lose its register, so it waits in memory."""


class Spills:
    """Names the values of a function as it is written. Unless `enabled`, all stay in registers.

    Attributes:
        at_hand: What has been computed or read in this stretch, by any key.
    """

    def __init__(self, out: Function, enabled: bool) -> None:
        self._out, self.enabled = out, enabled
        self.at_hand: dict[Hashable, str] = {}
        self._defined: dict[Hashable, tuple[str, str, int, int]] = {}
        self._last_use: dict[Hashable, int] = {}
        self._slots: dict[Hashable, Slot] = {}
        self._loops: list[tuple[int, list[Slot]]] = []

    def define(self, key: Hashable, name: str, type: str, bytes: int) -> None:
        """Note a value that is known from the latest line on."""
        self.at_hand[key], self._last_use[key] = name, len(self._out.lines)
        self._defined[key] = name, type, bytes, len(self._out.lines) - 1

    def read(self, key: Hashable) -> str:
        """Its name here."""
        out, (name, type, bytes, line) = self._out, self._defined[key]
        if not self.enabled:
            return name
        last, self._last_use[key] = self._last_use.get(key, 0), len(out.lines)
        if key in self.at_hand and len(out.lines) - last <= _LONGEST_IDLE:
            return self.at_hand[key]
        if (slot := self._slots.get(key)) is None:
            slot = self._slots[key] = Slot(len(self._slots), bytes, line)
            out.lines[line] += f"\nstore {type} {name}, ptr {slot}"
        self.at_hand[key] = out.put(f"load {type}, ptr {slot}")
        slot.last = len(out.lines)
        # A value from before a loop is read again in its next round.
        next((read for start, read in self._loops if start > line), []).append(slot)
        return self.at_hand[key]

    def carry(self, key: Hashable, name: str, type: str, bytes: int) -> None:
        """Put what a loop carries into memory before it. `write` changes it there."""
        self._slots[key] = Slot(len(self._slots), bytes, len(self._out.lines))
        self._defined[key] = name, type, bytes, len(self._out.lines) - 1
        self.write(key, name)

    def write(self, key: Hashable, name: str) -> None:
        """Give a carried value its next one."""
        slot = self._slots[key]
        self._out.lines.append(f"store {self._defined[key][1]} {name}, ptr {slot}")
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

    def placed(self, function: str, has_windows: bool) -> str:
        """The finished function with its memory laid out, as in `with_frame`."""
        return with_frame(function, dict.fromkeys(self._slots.values()), has_windows)
