"""A sequence of event names, turned into arrays that say what happens between the phases."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ...mechanics._layout import CONTACT_EVENTS, Layout

SequenceEntry = str | tuple[str, ...]


class EventFlags(NamedTuple):
    """The events of one instant: flags for each gap, and one for each transition."""

    impact: Any
    close: Any
    release: Any
    fired: Any

    @property
    def struck(self) -> Any:
        """The gaps that arrive at zero."""
        return self.impact | self.close

    def logged(self) -> Any:
        """A flag for each of `Layout.sources`. A contact that closes is struck too."""
        xp: Any = np if isinstance(self.impact, np.ndarray) else jnp
        return xp.concatenate([self.fired, self.struck, self.close, self.release], axis=-1)


class EventSchedule(eqx.Module):
    """What happens between the phases. Schedules of equal shapes share a compilation.

    Attributes:
        instants: The events after each phase, stacked. Those from `count` on are padding.
        tentative: The closings that happen only if the contact turns out to be plastic.
        count: How many instants there are.
        start: For each gap, 1 if it starts closed, 0 if open, -1 if the start state decides.
        ends_at_event: Whether the motion ends with its last event, with no phase after it.
        phases: The number of phases that there is room for.
        most_closed: The most gaps that are closed at once.
        struck: The most gaps that take part in one impact.
        entries: The length of the event log.
        releases: Whether any contact may be released.
    """

    instants: EventFlags
    tentative: Bool[Any, "instants gaps"]
    count: Int[Any, ""]
    start: Int[Any, " gaps"]
    ends_at_event: Bool[Any, ""]
    phases: int = eqx.field(static=True)
    most_closed: int = eqx.field(static=True)
    struck: int = eqx.field(static=True)
    entries: int = eqx.field(static=True)
    releases: bool = eqx.field(static=True)

    @property
    def live_phases(self) -> Int[Array, ""]:
        """The number of phases that are not padding."""
        return self.count + 1 - self.ends_at_event


def read_sequence(layout: Layout, sequence: Sequence[SequenceEntry]) -> list[EventFlags]:
    """The instants of a sequence. An impact and the closing right after it are one instant."""
    instants: list[EventFlags] = []
    for entry in sequence:
        now = _instant(layout, (entry,) if isinstance(entry, str) else entry)
        only_closes = now.close.any() and not (now.impact | now.release).any() | now.fired.any()
        if instants and only_closes and np.all(instants[-1].impact[now.close]):
            instants[-1] = instants[-1]._replace(close=instants[-1].close | now.close)
        else:
            instants.append(now)
    return instants


def make_schedule(
    layout: Layout,
    instants: list[EventFlags],
    start: np.ndarray,
    plastic: np.ndarray,
    periodic: bool,
) -> EventSchedule:
    """Check the order of the events, and work out which contacts are closed in each phase.

    Args:
        layout: The model's structure.
        instants: The events.
        start: For each gap, 1 if the start has it closed, 0 if open, -1 if that is not yet known.
        plastic: Which gaps may have no restitution.
        periodic: Whether the motion is a cycle.
    """
    start, tentative = start.copy(), np.zeros((len(instants), layout.gaps), bool)
    # An impact that shares its instant with its own release detaches at once.
    detaches = [now.impact & now.release for now in instants]
    instants = [now._replace(release=now.release & ~now.impact) for now in instants]
    for gap in range(layout.gaps):
        own = [k for k, now in enumerate(instants) if (now.struck | now.release)[gap]]
        if own:
            start[gap] = _start_before(layout, gap, instants[own[0]], start[gap], periodic)
        for k, following in zip(own, [*own[1:], None], strict=False):
            if following is None:
                locks = start[gap] == 1 if periodic else plastic[gap]
            else:
                locks = instants[following].release[gap]
            if locks and (instants[k].impact & ~instants[k].close & ~detaches[k])[gap]:
                tentative[k, gap] = following is None and not periodic
                close = instants[k].close | (np.arange(layout.gaps) == gap)
                instants[k] = instants[k]._replace(close=close)

    closed, most_closed, struck = start != 0, int(np.sum(start != 0)), 0
    for now in instants:
        _check_order(layout, now, closed)
        jumps = now.struck.any() or now.fired.any()
        struck = max(struck, int(jumps * np.sum(now.struck | closed & ~now.release)))
        closed = closed & ~now.release | now.close
        most_closed = max(most_closed, int(closed.sum()))
    if periodic and np.any(closed != (start != 0)):
        raise ValueError(
            "A periodic sequence must leave every contact as it found it, but it changes "
            f"{gap_names(layout)[np.argmax(closed != (start != 0))]!r}. Complete the cycle."
        )
    ends = [is_terminal(layout, now) for now in instants]
    if any(ends[:-1]):
        raise ValueError("A terminal transition ends the motion, so it must come last.")
    ends_at_event = bool(instants) and (periodic or ends[-1])
    blank = _instant(layout, ())
    stacked = (np.array(flags, bool)[1:] for flags in zip(blank, *instants, strict=True))
    return EventSchedule(
        EventFlags(*stacked),
        tentative,
        np.asarray(len(instants)),
        start.astype(np.int8),
        np.asarray(ends_at_event),
        phases=len(instants) + 1 - ends_at_event,
        most_closed=most_closed,
        struck=struck,
        entries=max(1, sum(max(2, int(now.logged().sum())) for now in instants)),
        releases=any(now.release.any() for now in instants),
    )


def aligned(schedules: list[EventSchedule]) -> list[EventSchedule]:
    """The schedules, padded to common shapes."""
    room = max(len(schedule.instants.fired) for schedule in schedules)
    sizes = {
        name: max(getattr(schedule, name) for schedule in schedules)
        for name in ("phases", "most_closed", "struck", "entries", "releases")
    }

    def padded(schedule: EventSchedule) -> EventSchedule:
        instants, tentative = jax.tree.map(
            lambda flags: np.pad(flags, ((0, room - len(flags)), (0, 0))),
            (schedule.instants, schedule.tentative),
        )
        return dataclasses.replace(schedule, instants=instants, tentative=tentative, **sizes)

    return [padded(schedule) for schedule in schedules]


def is_terminal(layout: Layout, now: EventFlags) -> bool:
    """Whether a terminal transition fires."""
    return any(now.fired[layout.transitions.index(name)] for name in layout.terminal)


def gap_names(layout: Layout) -> list[str]:
    """The name of each gap: its contact's, with an index if that has several."""
    return [
        name if math.prod(shape) == 1 else f"{name}[{i}]"
        for name, shape in layout.contacts
        for i in range(math.prod(shape))
    ]


def _instant(layout: Layout, names: Sequence[str]) -> EventFlags:
    gaps = gap_names(layout)
    known = [f"{gap}.{kind}" for kind in CONTACT_EVENTS for gap in gaps] + [*layout.transitions]
    for name in names:
        if name not in known:
            if name in layout.events:
                example = re.sub(r"\.(\w+)$", r"[0].\1", name)
                raise ValueError(f"{name!r} has several gaps. Say which, as in {example!r}.")
            layout.event(name)
    flags = np.array([name in names for name in known], bool)
    now = EventFlags(*np.split(flags, len(gaps) * np.arange(1, 4)))
    if now.fired.sum() > 1 or (now.fired.any() and now.struck.any()):
        raise ValueError(f"A transition can share its instant only with releases, got {names}.")
    return now


def _start_before(layout: Layout, gap: int, first: EventFlags, known: int, periodic: bool) -> int:
    """Whether a gap starts closed, given the first event that concerns it."""
    closed = int(not first.struck[gap])
    if closed and known == 0 and not periodic:
        raise ValueError(
            f"The sequence releases {gap_names(layout)[gap]!r}, which is open at the start. Put "
            "its impact first, or start on the contact with no speed towards or away from it."
        )
    return closed


def _check_order(layout: Layout, now: EventFlags, closed: np.ndarray) -> None:
    for wrong, problem in (
        (now.struck & closed, "strikes {!r} while it is closed. Release it first"),
        (now.release & ~closed, "releases {!r} while it is open. Close it first"),
    ):
        if wrong.any():
            raise ValueError(f"The sequence {problem.format(gap_names(layout)[wrong.argmax()])}.")
