"""Follows a curve of orbits one way, with step control."""

import collections
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...mechanics._sampled import Sampled
from .._friction import has_slip_events
from .._tolerance import Tolerance
from ._bifurcations import Found, between, multipliers_of, resolution
from ._branch import BranchStatus, Kind
from ._curve import OrbitCurve
from ._family import CurvePoint
from ._grazing import grazing_limit
from ._locating import extrapolation
from ._loops import apart, jumps_over, share_to
from ._nonsmooth import barely_meets, event_signature, kind_of_change, nearest_event, shortest_phase
from ._resampling import clear_of_events, on_section, with_heading
from ._starting import has_plane, renewed

_TURN = 0.2
"""The most that the tangent may turn in a step, in radians."""
_SHIFT = 0.15
"""The most that a multiplier may move in a step, against the larger of 1 and its modulus."""
_CRAWL = 12
"""How many short steps in a row, which hardly change the parameter, count as being stuck."""
_PERIOD_JUMP = 0.2
"""A step that changes the period's logarithm by more has landed on another branch."""
_OBLIQUE = 20
"""How many times its length the first step may take, as a crossing branch leaves at any angle."""
_FLICKER = 8
"""Changes of sticking within so many times the `resolution` are one, seen through the grid. If they
are located, its square stands for the method's error, which parts those of a symmetric orbit."""
_SHORTEST = Tolerance(0.55)
"""The shortest step, and so the accuracy to which a change of events is located."""
_CORNER = Tolerance(0.33)
"""A turn that steps this short do not resolve is a corner, and is stepped over."""
_SCATTER = Tolerance(0.45)
"""How far the corrector's own error may move a point, where the problem is ill-conditioned."""
_AT_SECTION = 0.03
"""An event within this share of the period of the section may be what stops a branch."""
_DETOUR = Tolerance(0.25)
"""The shortest step that takes such an event past it, with room for differences on that side."""
_FADED = 1e-4
"""An orbit with less than this share of the branch's peak kinetic energy may be vanishing."""
_SETTLED = Tolerance(0.4)
"""It is, if the parameters move by less as its energy falls by a factor e. Steps are relative to
its size, so they would never arrive, and rounding would soon turn the branch back and forth."""


@dataclasses.dataclass
class Continuation:
    """The orbits from `start` on, along its tangent.

    Attributes:
        row: What to keep of each orbit.
        max_step: The longest step.
        singular: Whether branches cross at `start`, so that its tangent is a guess and a
            multiplier is 1.
        rows: What was kept, without `start`.
        found: The bifurcations, each with its place: row k is at k + 1, and `start` at 0.
        status: Why it stopped; `interrupted` until it has.
        is_loop: Whether it came back to `start`.
        recent: The last points since the events changed.
        peak: The largest `energy_scale` so far.
    """

    curve: OrbitCurve
    start: CurvePoint
    row: Callable[[CurvePoint], Any]
    max_step: float
    singular: bool = False
    rows: list[Any] = dataclasses.field(default_factory=list)
    found: list[tuple[Kind, CurvePoint, float]] = dataclasses.field(default_factory=list)
    status: Any = dataclasses.field(default_factory=lambda: BranchStatus.interrupted)
    is_loop: bool = False
    recent: collections.deque = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=128)
    )
    peak: float = 0.0

    def run(self, most: int) -> None:
        """Step to a bound, an end, or `most` orbits."""
        here: CurvePoint | None = self.start
        while here is not None:
            earlier, last = here, self._while_smooth(here, most)
            here = last and (self._past_section(earlier, last) or self._past_change(earlier, last))

    def _while_smooth(self, here: CurvePoint, most: int) -> CurvePoint | None:
        """The last orbit before the events change, or `None` if the branch is complete."""
        length, crawled, idle, behind = self.max_step / 4, 0.0, 0, None
        self.recent.clear()
        shortest, short = _SHORTEST(here.error), _CORNER(here.error)
        while not self._is_leaving(here) and not self.is_loop:
            if len(self.rows) >= most:
                self.status = BranchStatus.max_points
                return None
            self.peak = max(self.peak, float(here.cycle.energy_scale))
            if self._comes_to_rest(here):
                self.status = BranchStatus.at_rest
                return None
            if (
                length < shortest
                or crawled > _CRAWL
                or (idle > _CRAWL and barely_meets(self.curve.family, here))
            ):
                return here
            there = self.curve.advance(
                here, length, extrapolation(self.curve, behind, here, length)
            )
            if there is None or not self._continues(here, there, length):
                length, behind = length / 2, None
                continue
            # A corner does not get smoother with shorter steps.
            ratio = self._step_ratio(here, there) if length > short else 0.0
            if ratio > 1:
                length /= 2
                continue
            self._keep(here, there)
            gain = float(np.linalg.norm((there.parameters - here.parameters) / self.curve.widths))
            is_short = length < min(200 * short, self.max_step / 8)
            is_slow, idle = is_short and gain < short / 8, (idle + 1) * (is_short and ratio < 0.3)
            self.recent.append(here)
            # A step cut short by fast multipliers, as before grazing, still gains.
            wasted = 1 if ratio < 0.3 else 0.1
            ahead, crawled = renewed(self.curve, there), (crawled + wasted) * is_slow
            behind, here = here if ahead is there and ratio > 0 else None, ahead
            length = min(length * min(1.5, 0.7 / max(ratio, 0.1)), self.max_step)
        self.status = BranchStatus.successful
        return None

    def _is_leaving(self, here: CurvePoint) -> bool:
        (low, high), heading = self.curve.bounds.T, here.tangent[here.size :]
        at_bound = here.parameters == np.where(heading > 0, high, low)
        has_arrived = here is not self.start and self._is_lossless_at(here, _CORNER(here.error))
        return has_arrived or bool(np.any(at_bound & (heading != 0)))

    def _comes_to_rest(self, here: CurvePoint) -> bool:
        """Whether the orbits shrink onto an equilibrium, while the parameters stand still."""
        # Over a single step they may also stand still at a fold.
        points = [*list(self.recent)[-4:], here]
        before, now = (float(point.cycle.energy_scale) for point in (points[0], here))
        if len(points) < 5 or not 0 < now < min(before, _FADED * self.peak):
            return False
        decay = np.log(before / now)
        spread = np.ptp([point.parameters for point in points], axis=0) / self.curve.widths
        # If a phase shrinks along with the orbit, the branch goes on to that bifurcation.
        old, new = (shortest_phase(x.orbit) * x.orbit.period for x in (points[0], here))
        keeps_time = abs(np.log(new / old)) < decay / 20
        return bool(keeps_time and np.linalg.norm(spread) < _SETTLED(here.error) * decay)

    def _is_lossless_at(self, point: CurvePoint, share: float) -> bool:
        """Whether all losses vanish within that share of a bound of the branch's one parameter.

        Any orbit of a conservative family closes there, so the branch stops just short of it.
        """
        if len(point.parameters) > 1 or not point.is_isolated:
            return False
        distance = np.min(np.abs(self.curve.bounds - point.parameters))
        return bool(distance <= share * self.curve.widths[0])

    def _continues(self, here: CurvePoint, there: CurvePoint, length: float) -> bool:
        """Whether `there` is on the same smooth piece of the same curve."""
        if self._is_lossless_at(there, 0.0):
            return False
        reach = _OBLIQUE if self.singular and here is self.start else 2
        near = self.curve.distance(here, there.u) <= reach * length + _SCATTER(here.error)
        alike = abs(np.log(there.orbit.period / here.orbit.period)) < _PERIOD_JUMP
        return bool(near and alike) and event_signature(here.orbit) == event_signature(there.orbit)

    def _step_ratio(self, here: CurvePoint, there: CurvePoint) -> float:
        """How much a step changes the orbit, against what is allowed."""
        chord, *tangents = (
            self.curve.direction(here, x) for x in (there.u - here.u, here.tangent, there.tangent)
        )
        has_tangent = not (self.singular and here is self.start)
        turn = has_tangent * sum(np.linalg.norm(tangent - chord) for tangent in tangents)
        old, new = (multipliers_of(point) for point in (here, there))
        shifts = np.abs(old[:, None] - new).min(axis=0, initial=np.inf) / np.maximum(np.abs(new), 1)
        # Multipliers far from the unit circle are free to collide, part and run off.
        is_outside = np.abs(old) > 4 if len(old) == len(new) else False
        matters = (np.abs(new) > 0.5) & ~(is_outside & (np.abs(new) > 4))
        return max(turn / _TURN, np.max(shifts[matters], initial=0) / _SHIFT)

    def _keep(self, here: CurvePoint, there: CurvePoint) -> None:
        curve, start, row = self.curve, self.start, there
        if len(self.rows) > 4 and (share := share_to(curve, start, here, there)) is not None:
            row, self.is_loop = start, True
            there = curve.advance(here, share * curve.arclength(here, there)) or there
        is_singular = self.singular and (here is start or self.is_loop)
        self._add(row, between(curve, here, there, is_singular) if curve.is_branch else [])

    def _add(self, row: CurvePoint, found: list[Found]) -> None:
        """Keep an orbit, and the bifurcations between it and the one before."""
        place = len(self.rows) + 0.5
        self.rows.append(self.row(row))
        self.found += [
            (kind, point, place) for kind, point in found if not self._repeats(kind, point)
        ]

    def _repeats(self, kind: Kind, point: CurvePoint) -> bool:
        blur = resolution(point) ** (2 if has_slip_events(point.orbit.trajectory) else 1)
        return kind == "sliding" and any(
            other == kind and apart(self.curve, point, known) < _FLICKER * blur
            for other, known, _ in self.found
        )

    def _past_section(self, earlier: CurvePoint, last: CurvePoint) -> CurvePoint | None:
        """The next orbit, if all that stops the branch is an event that passes the section.

        The step is taken on another section. A plane stays there, and any other is returned to.
        """
        if not _event_meets_section(earlier, last):
            return None
        curve, here = clear_of_events(self.curve, last)
        if (here := with_heading(curve, here, last)) is None:
            return None
        for length in _DETOUR(last.error) * np.array([1, 10, 100]):
            there = curve.advance(here, length)
            if there is None or not self._continues(here, there, length):
                return None
            ahead = there if has_plane(last) else _back_on_section(self.curve, there, last)
            if ahead is None:
                continue
            if len(self.rows) > 4 and jumps_over(self.curve, self.start, last, ahead, length):
                self.is_loop = True
                self._add(self.start, [])
            else:
                self._add(ahead, between(curve, here, there, False) if curve.is_branch else [])
            return ahead
        return None

    def _past_change(self, earlier: CurvePoint, last: CurvePoint) -> CurvePoint | None:
        """The next orbit, which has other events; or `None`, with the reason for the end."""
        there = self._across(last)
        if there is None:
            self._end(earlier, last)
            return None
        self.rows.append(self.row(there))
        kind = kind_of_change(last.orbit, there.orbit) or "grazing"
        loses_event = len(event_signature(there.orbit)) < len(event_signature(last.orbit))
        if kind == "grazing" and loses_event:
            last = last._replace(limit=grazing_limit(self.curve, self.recent, last))
        if not self._repeats(kind, last):
            self.found.append((kind, last, len(self.rows) - 1))
        # Away from `last` may be towards the grazing, as that lies some way off.
        is_turned = last.limit is not None and (there.u[-1] - last.limit) * there.tangent[-1] < 0
        if is_turned and self.curve.is_branch:
            return there._replace(tangent=-there.tangent)
        return there

    def _across(self, last: CurvePoint) -> CurvePoint | None:
        """A nearby orbit with other events, if the branch goes on beyond `last`."""
        for length, origin in itertools.product(_beyond(last), _other_starts(last)):
            there = self.curve.advance(origin, length)
            if there is None or event_signature(there.orbit) == event_signature(last.orbit):
                continue
            alike = abs(np.log(there.orbit.period / last.orbit.period)) < _PERIOD_JUMP
            if alike and self.curve.distance(last, there.u) <= 10 * length:
                away = np.sum(there.tangent * (there.u - last.u) / self.curve.sizes(last) ** 2)
                return there._replace(tangent=there.tangent * np.sign(away))
        return None

    def _end(self, earlier: CurvePoint, last: CurvePoint) -> None:
        if last.orbit.period > 0.99 * self.curve.family.settings.max_period:
            self.status = BranchStatus.max_period
        elif kind := self._sliding_beyond(last) or self.curve.kind_of_end(earlier, last):
            if kind == "grazing":
                last = last._replace(limit=grazing_limit(self.curve, self.recent, last))
            self.found.append((kind, last, len(self.rows)))
            self.status = BranchStatus.successful
        else:
            self.status = BranchStatus.stalled

    def _sliding_beyond(self, last: CurvePoint) -> Kind | None:
        """`"sliding"` if a cycle just ahead, which need not close, sticks in other places."""
        for length in _beyond(last) if has_slip_events(last.orbit.trajectory) else ():
            there = self.curve.near(last, last.u + length * last.tangent)
            if there is not None and (kind := kind_of_change(last.orbit, there.orbit)):
                return kind if kind == "sliding" else None
        return None


def _event_meets_section(earlier: CurvePoint, last: CurvePoint) -> bool:
    """Whether an event has come up to a section that could be laid elsewhere."""
    settings = last.orbit.settings
    # The cycle of a sampled control must start at a reading.
    if isinstance(settings.section, str) or isinstance(settings.control, Sampled):
        return False
    before, now = (abs(nearest_event(point.orbit)) for point in (earlier, last))
    # A function may fall through zero in an event all along, as a velocity does in an impact.
    return now < _AT_SECTION and (settings.section is None or before > _SHORTEST(last.error))


def _back_on_section(curve: OrbitCurve, there: CurvePoint, last: CurvePoint) -> CurvePoint | None:
    """`there` on the section of `last`, if the nearest event has crossed or left that by now."""
    ahead = with_heading(curve, on_section(curve, there, last), there)
    if ahead is None or event_signature(ahead.orbit) != event_signature(last.orbit):
        return None
    before, now = (nearest_event(point.orbit) for point in (last, ahead))
    return ahead if before * now <= 0 or abs(now) > 2 * abs(before) else None


def _beyond(point: CurvePoint) -> np.ndarray:
    """The lengths of the steps that are tried over a corner."""
    return _CORNER(point.error) * np.array([1, 10, 100])


def _other_starts(point: CurvePoint) -> list[CurvePoint]:
    """`point`, and with located friction its variants to step over a corner from.

    On a section of slips, a reversal may become a break or vice versa. Where the state turns back
    at the corner, only a step in the parameters alone meets the curve again.
    """
    if not has_slip_events(point.orbit.trajectory):
        return [point]
    cycle, known = point.cycle, point.cycle.equalities
    others = np.eye(len(known.breaking), dtype=bool)[known.stuck_points[: len(known.breaking)]]
    changed = [known._replace(breaking=known.breaking ^ other) for other in others]
    starts = [point._replace(cycle=cycle._replace(equalities=x)) for x in (known, *changed)]
    aside = point.tangent * (np.arange(len(point.u)) >= point.size)
    return starts + [start._replace(tangent=aside) for start in starts if np.any(aside)]
