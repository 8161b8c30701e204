"""A sequence of event names, turned into arrays that say what happens between the phases."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ...mechanics._layout import Layout
from ._events import EventFlags, Vocabulary


class EventSchedule(eqx.Module):
    """What happens between the phases. Schedules of equal shapes share a compilation.

    Attributes:
        instants: The events after each phase, stacked. Those from `count` on are padding.
        tentative: The closings that happen only if the contact turns out to be plastic.
        count: How many instants there are.
        start: For each gap, 1 if it starts closed, 0 if open, -1 if the start state decides.
        slipping: The contact points that the sequence has slipping at the start.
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
    slipping: Bool[Any, " points"]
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


def make_schedule(
    words: Vocabulary,
    instants: list[EventFlags],
    start: np.ndarray,
    plastic: np.ndarray,
    periodic: Any,
) -> EventSchedule:
    """Check the order of the events, and work out which contacts are closed in each phase.

    Args:
        words: The model's events.
        instants: The events.
        start: For each gap, 1 if the start has it closed, 0 if open, -1 if that is not yet known.
        plastic: Which gaps may have no restitution.
        periodic: The problem's. A function may exchange contacts, as in a step of a biped.
    """
    layout, exchanges, periodic = words.layout, callable(periodic), periodic is not False
    start, tentative = start.copy(), np.zeros((len(instants), layout.gaps), bool)
    # An impact that shares its instant with its own release detaches at once.
    detaches = [now.impact & now.release for now in instants]
    instants = [now._replace(release=now.release & ~now.impact) for now in instants]
    exchanges = exchanges and _leaves_one_open(instants)
    for gap in range(layout.gaps):
        own = [k for k, now in enumerate(instants) if (now.struck | now.release)[gap]]
        if own:
            start[gap] = _start_before(words, gap, instants[own[0]], start[gap], periodic)
        for k, following in zip(own, [*own[1:], None], strict=False):
            if following is None:
                locks = start[gap] == 1 if periodic and not exchanges else plastic[gap]
            else:
                locks = instants[following].release[gap]
            if locks and (instants[k].impact & ~instants[k].close & ~detaches[k])[gap]:
                tentative[k, gap] = following is None and not periodic
                close = instants[k].close | (np.arange(layout.gaps) == gap)
                instants[k] = instants[k]._replace(close=close)

    closed, most_closed, struck = start != 0, int(np.sum(start != 0)), 0
    for now in instants:
        _check_order(words, now, closed)
        struck = max(struck, int(now.jumps * np.sum(now.struck | closed & ~now.release)))
        closed = closed & ~now.release | now.close
        most_closed = max(most_closed, int(closed.sum()))
    exchanged = exchanges and closed.sum() == np.sum(start != 0)
    if periodic and not exchanged and np.any(closed != (start != 0)):
        raise ValueError(
            "A periodic sequence must leave every contact as it found it, but it changes "
            f"{words.gaps[np.argmax(closed != (start != 0))]!r}. Complete the cycle."
        )
    ends = [is_terminal(layout, now) for now in instants]
    if any(ends[:-1]):
        raise ValueError("A terminal transition ends the motion, so it must come last.")
    ends_at_event = bool(instants) and (periodic or ends[-1])
    instants, slipping = _with_slips(words, instants, start != 0, periodic)
    if words.points:
        # With friction an impact's impulses take the place of an interval's forces.
        most_closed = struck = max(most_closed, struck)
    blank = words.instant(())
    stacked = (np.array(flags, bool)[1:] for flags in zip(blank, *instants, strict=True))
    return EventSchedule(
        EventFlags(*stacked),
        tentative,
        np.asarray(len(instants)),
        start.astype(np.int8),
        slipping,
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
    return [padded(schedule, room, **sizes) for schedule in schedules]


def padded(schedule: EventSchedule, room: int, **sizes: Any) -> EventSchedule:
    """The schedule with room for so many instants, and with those static sizes."""
    instants, tentative = jax.tree.map(
        lambda flags: np.pad(flags, ((0, room - len(flags)), (0, 0))),
        (schedule.instants, schedule.tentative),
    )
    return dataclasses.replace(schedule, instants=instants, tentative=tentative, **sizes)


def is_terminal(layout: Layout, now: EventFlags) -> bool:
    """Whether a terminal transition fires."""
    return any(now.fired[layout.transitions.index(name)] for name in layout.terminal)


def _start_before(
    words: Vocabulary, gap: int, first: EventFlags, known: int, periodic: bool
) -> int:
    """Whether a gap starts closed, given the first event that concerns it."""
    closed = int(not first.struck[gap])
    if closed and known == 0 and not periodic:
        raise ValueError(
            f"The sequence releases {words.gaps[gap]!r}, which is open at the start. Put "
            "its impact first, or start on the contact with no speed towards or away from it."
        )
    return closed


def _check_order(words: Vocabulary, now: EventFlags, closed: np.ndarray) -> None:
    for wrong, problem in (
        (now.struck & closed, "strikes {!r} while it is closed. Release it first"),
        (now.release & ~closed, "releases {!r} while it is open. Close it first"),
    ):
        if wrong.any():
            raise ValueError(f"The sequence {problem.format(words.gaps[wrong.argmax()])}.")


def _leaves_one_open(instants: list[EventFlags]) -> bool:
    """Whether some contact is released, and never struck."""
    released, struck = ([getattr(now, kind) for now in instants] for kind in ("release", "struck"))
    return bool(np.any(np.any(released, axis=0) & ~np.any(struck, axis=0)))


def _with_slips(
    words: Vocabulary, instants: list[EventFlags], closed: np.ndarray, periodic: bool
) -> tuple[list[EventFlags], np.ndarray]:
    """The instants with the slips that they imply, and the points that slip at the start.

    A point whose first event is to stick has been slipping since its contact began.
    """
    instants, first = list(instants), np.zeros(len(words.points), bool)
    for point, name in enumerate(words.points):
        is_gap, own = point < len(closed), np.arange(len(first)) == point
        touching, began, slipping = not is_gap or closed[point], -1, None
        for k, now in enumerate(instants):
            sticks, slips = now.stick[point], now.slip[point]
            if is_gap and now.struck[point]:
                touching, began, slipping = now.close[point], k, None
            elif (sticks or slips) and not touching:
                raise ValueError(f"The sequence has {name!r} stick or slip while it is open.")
            elif sticks and slipping is False:
                raise ValueError(f"The sequence has {name!r} stick twice. Let it slip in between.")
            elif sticks and slipping is None and began >= 0:
                instants[began] = instants[began]._replace(slip=instants[began].slip | own)
            elif sticks and slipping is None:
                first[point] = True
            slipping = bool(slips) if sticks or slips else slipping
            touching = touching and not (is_gap and now.release[point])
        if periodic and touching and slipping:
            first[point] = True
    return instants, first
