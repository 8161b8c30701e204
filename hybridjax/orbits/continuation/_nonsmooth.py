"""Nonsmooth bifurcations, where the events of a cycle change or a phase appears or vanishes."""

from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...mechanics._layout import SLIP_EVENTS
from .._orbit import Orbit
from .._tolerance import Tolerance
from ._branch import Kind
from ._family import CurvePoint, Family
from ._tangency import TANGENT, crossing_rates, crossing_speeds, near_misses

_VANISHED = 0.03
"""The share of the period below which a phase is taken to vanish, where a branch stops."""
_SIMULTANEOUS = Tolerance(0.85)
"""Events that are a smaller share of the period apart happen together, but for rounding."""
_STEEP, _STEEP_TANGENT = 100, 0.05
"""A return map steeper than the first stops Newton's method already at that rate of crossing."""


def _own_events(orbit: Orbit) -> list[int]:
    """The entries of the log, but for the crossings of a section that is no event of the model."""
    events, settings = orbit.trajectory.events, orbit.settings
    added = None if isinstance(settings.section, str) else settings.event
    return [
        i for i, kind in enumerate(events.kind[events.kind >= 0]) if events.names[kind] != added
    ]


def _essential(orbit: Orbit) -> Int[np.ndarray, " k"]:
    """The model's events, but for the impacts that lead up to a closing, as they vary."""
    events, kept, closing = orbit.trajectory.events, [], set()
    for i in reversed(_own_events(orbit)):
        contact, _, what = events.names[events.kind[i]].rpartition(".")
        key = (contact, int(events.component[i]))
        if what == "close":
            closing.add(key)
        elif what == "release":
            closing.discard(key)
        if what != "impact" or key not in closing:
            kept.append(i)
    return np.array(kept[::-1], int)


def event_signature(orbit: Orbit) -> list[tuple[int, int]]:
    """Which events a cycle has, and how often. The branch is smooth while this stays the same."""
    events = orbit.trajectory.events
    return sorted((int(events.kind[i]), int(events.component[i])) for i in _essential(orbit))


def event_speeds(orbit: Orbit) -> Float[np.ndarray, " n"]:
    """The size of each velocity after an event, summed over the cycle."""
    after: Any = orbit.trajectory.events.after
    return np.sum(np.abs(after.v[_essential(orbit)]), axis=0)


def kind_of_change(first: Orbit, second: Orbit) -> Kind | None:
    """How the events of two cycles differ: `"sliding"` if only in where friction sticks."""
    run, (one, other) = first.trajectory, (Counter(event_signature(x)) for x in (first, second))
    changed = {run.events.names[kind] for kind, _ in (one - other) + (other - one)}
    slips = {f"{name}.{kind}" for name in run.slip for kind in SLIP_EVENTS}
    return None if not changed else "sliding" if changed <= slips else "grazing"


def shortest_phase(orbit: Orbit) -> float:
    """The least time between two events, as a share of the period."""
    times = orbit.trajectory.events.t[_essential(orbit)]
    # The last phase goes on into the next cycle, up to its first event.
    shares = np.append(np.diff(times), orbit.period - (times[-1:] - times[:1])) / orbit.period
    return float(np.min(shares[shares > _SIMULTANEOUS(shares)], initial=1))


def nearest_event(orbit: Orbit) -> float:
    """How long after the section the nearest event comes, in periods; negative if before."""
    shares = (orbit.trajectory.events.t[_own_events(orbit)] - orbit.state.t) / orbit.period
    return float(min(shares - (shares > 0.5), key=abs, default=np.inf))


def sticking_phases(orbit: Orbit) -> list[int]:
    """For each frictional point, how often it begins to stick in a cycle; -1 if it always does.

    This reads the rows, for a method that logs no such event.
    """
    run, counts = orbit.trajectory, []
    # The ends are left out, as a section may lie where a slip reverses.
    inner = slice(1, int(np.sum(run.valid)) - 1)
    for flags in run.sticking.values():
        rows = np.reshape(flags, (len(run.t), -1))[inner]
        begins = np.sum(rows & ~np.roll(rows, 1, axis=0), axis=0)
        counts += np.where(np.all(rows, axis=0), -1, begins).tolist()
    return counts


def slowest_crossing(family: Family, point: CurvePoint) -> float:
    """The least of the cycle's `crossing_rates`, but for the impacts that lead up to a closing."""
    rates = crossing_rates(family, point)[_essential(point.orbit)]
    return float(np.min(rates, initial=np.inf))


def slowest_event(family: Family, point: CurvePoint) -> tuple[int, int]:
    """The kind and the component of the event that has the `slowest_crossing`."""
    events, entries = point.orbit.trajectory.events, _essential(point.orbit)
    i = entries[np.argmin(crossing_rates(family, point)[entries])]
    return int(events.kind[i]), int(events.component[i])


def speed_of(family: Family, point: CurvePoint, event: tuple[int, int]) -> float:
    """The least of the `crossing_speeds` at the events of that kind and component."""
    events, entries = point.orbit.trajectory.events, _essential(point.orbit)
    is_alike = (events.kind[entries] == event[0]) & (events.component[entries] == event[1])
    return float(np.min(crossing_speeds(family, point)[entries], where=is_alike, initial=np.inf))


def barely_meets(family: Family, point: CurvePoint) -> bool:
    """Whether an event is so nearly tangent that the corrector keeps losing it."""
    is_steep = np.max(np.abs(point.slope)) > _STEEP
    return slowest_crossing(family, point) < (_STEEP_TANGENT if is_steep else TANGENT)


def kind_of_end(
    family: Family, earlier: CurvePoint, last: CurvePoint, known: int = 0
) -> Kind | None:
    """Why no orbit lies beyond `last`, given an `earlier` one with the same events.

    So many near misses are `known` to be no reason.
    """
    shortest = shortest_phase(last.orbit)
    if shortest < _VANISHED and shortest < shortest_phase(earlier.orbit) / 2:
        return "end"
    misses = [miss.clearance for miss in near_misses(family, last)[known:]]
    if barely_meets(family, last) or min(misses, default=np.inf) < TANGENT:
        return "grazing"
    shrinks = last.orbit.period < _VANISHED * earlier.orbit.period
    return "end" if shortest < _VANISHED or shrinks else None
