"""The tape: a segment of a run, with an entry for each accepted step and each jump."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, PyTree

from ..numerics._table import Table

JUMP, TO_GRID, TO_INPUT = 0, 1, 2
"""The kinds of entry: a jump, or a step towards a grid point or a change of the held input."""
NO_GUARD = -2
"""In place of a guard's number: none has fired."""


class StepEntry(NamedTuple):
    """A step as it was taken.

    Attributes:
        kind: What it headed for.
        target: The number of that grid point or input.
        guard: The guard whose zero sets its length, or `NO_GUARD`.
        rate: How fast that guard fell.
        fraction: `h / remaining`, which derivatives hold fixed unless a guard ended the step.
        h: Its length.
        remaining: The time from its start to the target.
        record: The integrator's record.
    """

    kind: Int[Array, ""]
    target: Int[Array, ""]
    guard: Int[Array, ""]
    rate: Float[Array, ""]
    fraction: Float[Array, ""]
    h: Float[Array, ""]
    remaining: Float[Array, ""]
    record: PyTree


class Header(NamedTuple):
    """An entry's kind, and the ranges of the rows that it saved and the events that it logged."""

    kind: Int[Array, ""]
    rows: tuple[Int[Array, ""], Int[Array, ""]]
    events: tuple[Int[Array, ""], Int[Array, ""]]


class Entry(NamedTuple):
    """A row of the tape, which is a `Table`. Its last row takes the trials that it has no room for.

    Attributes:
        state: The state before it.
        step: Zeros, unless it is a step.
        jump: Zeros, unless it is a jump: then its guard and the integrator's record.
    """

    header: Header
    state: PyTree
    step: StepEntry
    jump: tuple[Int[Array, ""], PyTree]


class Recording(NamedTuple):
    """The tape that a run has filled as it went, and whether the whole run is on it."""

    tape: Table
    is_whole: Bool[Array, ""]
