"""The arrays of a whole sweep, filled in as its chunks arrive."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int, PyTree

from ..mechanics._state import with_keys
from ..simulation._enumerations import codes_of, with_codes
from ._members import Members
from ._program import Chunk
from ._verdict import SweepStatus


class Collection:
    """The results so far.

    Attributes:
        chunk: All members. One that has yet to arrive is `missing`, with undefined values.
        done: How many have arrived.
        failed: How many of those have failed.
    """

    def __init__(self, members: Members, shapes: Sequence[Any]) -> None:
        needed = members.count * (4 + sum(math.prod(x.shape) * x.dtype.itemsize for x in shapes))
        if needed > (limit := _physical_memory()):
            raise ValueError(
                f"The results would take {needed / 1e9:.3g} GB, and this machine has "
                f"{limit / 1e9:.3g} GB. Return less from the function, such as traj.final."
            )
        self.members, self.done, self.failed = members, 0, 0
        leaves = [np.empty((members.count, *x.shape), x.dtype) for x in shapes]
        codes = np.full(members.count, codes_of(SweepStatus.missing), np.int32)
        self.chunk = Chunk(leaves, codes, [])

    def add(self, first: int, part: Chunk) -> None:
        """Enter the members from position `first` on."""
        whole = self.chunk
        pairs: Any = zip([whole.codes, *whole.leaves], [part.codes, *part.leaves], strict=True)
        for target, values in pairs:
            target[first : first + len(values)] = values
        whole.errors[:] = sorted({*whole.errors, *part.errors})
        self.done += len(part.codes)
        self.failed += int(np.count_nonzero(part.codes))

    def sample(self, count: int) -> Int[np.ndarray, " members"]:
        """The positions of up to `count` members that have arrived, from all over the sweep."""
        present = np.flatnonzero(self.chunk.codes != codes_of(SweepStatus.missing))
        # At random, as evenly spaced ones may all lie in one column of a grid.
        return np.random.default_rng(0).choice(present, min(count, len(present)), replace=False)

    def fields(self, result: Callable[[list[np.ndarray]], PyTree]) -> dict[str, Any]:
        """Those of the `Sweep`. `result` puts the arrays into the function's pytree."""
        (leaves, codes, errors), shape = self.chunk, self.members.shape
        for leaf in leaves:
            leaf[codes == codes_of(SweepStatus.missing)] = Chunk.blank(leaf.dtype)
        return {
            "values": result([x.reshape(shape + x.shape[1:]) for x in leaves]),
            "axes": {name: with_keys(values) for name, values in self.members.axes.items()},
            "dims": tuple(self.members.axes) if self.members.crossed else ("point",),
            "status": with_codes(SweepStatus.successful, codes.reshape(shape)),
            "errors": tuple(errors),
        }


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf
