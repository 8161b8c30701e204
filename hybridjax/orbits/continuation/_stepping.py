"""Follows a curve of orbits one way, with step control."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._tolerance import Tolerance
from ._bifurcations import between, multipliers_of
from ._branch import BranchStatus, Kind
from ._curve import CurvePoint, OrbitCurve
from ._nonsmooth import event_signature, kind_of_end

_TURN = 0.2
"""The most that the tangent may turn in a step, in radians."""
_SHIFT = 0.15
"""The most that a multiplier may move in a step, against the larger of 1 and its modulus."""
_CRAWL = 12
"""How many short steps in a row, which hardly change the parameter, count as being stuck."""
_PERIOD_JUMP = 0.2
"""A step that changes the period's logarithm by more has landed on another branch."""
_SHORTEST = Tolerance(0.55)
"""The shortest step, and so the accuracy to which a change of events is located."""
_CORNER = Tolerance(0.33)
"""A turn that steps this short do not resolve is a corner, and is stepped over."""
_SCATTER = Tolerance(0.45)
"""How far the corrector's own error may move a point, where the problem is ill-conditioned."""


@dataclasses.dataclass
class Continuation:
    """The orbits from `start` on, along its tangent.

    Attributes:
        row: What to keep of each orbit.
        max_step: The longest step.
        singular: Whether branches cross at `start`, so that its multipliers say nothing.
        rows: What was kept, without `start`.
        found: The bifurcations, each with its place: row k is at k + 1, and `start` at 0.
        status: Why it stopped.
        is_loop: Whether it came back to `start`.
    """

    curve: OrbitCurve
    start: CurvePoint
    row: Callable[[CurvePoint], tuple]
    max_step: float
    singular: bool = False
    rows: list[tuple] = dataclasses.field(default_factory=list)
    found: list[tuple[Kind, CurvePoint, float]] = dataclasses.field(default_factory=list)
    status: Any = dataclasses.field(default_factory=lambda: BranchStatus.successful)
    is_loop: bool = False

    def run(self, most: int) -> None:
        """Step to a bound, an end, or `most` orbits."""
        here: CurvePoint | None = self.start
        while here is not None:
            earlier, last = here, self._while_smooth(here, most)
            here = None if last is None else self._across(last)
            if last is not None and here is None:
                self._end(earlier, last)
            elif last is not None and here is not None:
                self.found.append(("grazing", last, len(self.rows)))
                self.rows.append(self.row(here))

    def _while_smooth(self, here: CurvePoint, most: int) -> CurvePoint | None:
        """The last orbit before the events change, or `None` if the branch is complete."""
        length, crawled = self.max_step / 4, 0
        shortest, short = _SHORTEST(here.error), _CORNER(here.error)
        while not self._is_leaving(here) and not self.is_loop:
            if len(self.rows) >= most:
                self.status = BranchStatus.max_points
                return None
            if length < shortest or crawled > _CRAWL:
                return here
            there = self.curve.advance(here, length)
            if there is None or not self._continues(here, there, length):
                length /= 2
                continue
            # A corner does not get smoother with shorter steps.
            ratio = self._step_ratio(here, there) if length > short else 0.0
            if ratio > 1:
                length /= 2
                continue
            self._keep(here, there)
            gain = abs(there.parameter - here.parameter) / self.curve.width
            is_slow = length < min(200 * short, self.max_step / 8) and gain < short / 8
            here, crawled = there, (crawled + 1) * is_slow
            length = min(length * min(1.5, 0.7 / max(ratio, 0.1)), self.max_step)
        return None

    def _is_leaving(self, here: CurvePoint) -> bool:
        bound = self.curve.bounds[int(here.tangent[-1] > 0)]
        return bool(here.u[-1] == bound and here.tangent[-1] != 0)

    def _continues(self, here: CurvePoint, there: CurvePoint, length: float) -> bool:
        """Whether `there` is on the same smooth piece of the same curve."""
        near = self.curve.distance(here, there.u) <= 2 * length + _SCATTER(here.error)
        alike = abs(np.log(there.orbit.period / here.orbit.period)) < _PERIOD_JUMP
        return bool(near and alike) and event_signature(here.orbit) == event_signature(there.orbit)

    def _step_ratio(self, here: CurvePoint, there: CurvePoint) -> float:
        """How much a step changes the orbit, against what is allowed."""
        if self.singular and here is self.start:
            return 0.0
        chord, *tangents = (
            self.curve.direction(here, x) for x in (there.u - here.u, here.tangent, there.tangent)
        )
        turn = sum(np.linalg.norm(tangent - chord) for tangent in tangents)
        old, new = (multipliers_of(point) for point in (here, there))
        shifts = np.abs(old[:, None] - new).min(axis=0, initial=np.inf) / np.maximum(np.abs(new), 1)
        # Multipliers far inside the unit circle are free to collide and part.
        return max(turn / _TURN, np.max(shifts[np.abs(new) > 0.5], initial=0) / _SHIFT)

    def _keep(self, here: CurvePoint, there: CurvePoint) -> None:
        curve, start = self.curve, self.start
        span = curve.distance(here, there.u)
        detour = curve.distance(here, start.u) + curve.distance(there, start.u)
        heading = curve.direction(here, here.tangent) @ curve.direction(here, start.tangent)
        if len(self.rows) > 4 and detour < 1.02 * span and heading > 0.9:
            there, self.is_loop = start, True
        if not (self.singular and (here is start or there is start)):
            self.found += [(*pair, len(self.rows) + 0.5) for pair in between(curve, here, there)]
        self.rows.append(self.row(there))

    def _across(self, last: CurvePoint) -> CurvePoint | None:
        """A nearby orbit with other events, if the branch goes on beyond `last`."""
        for length in _CORNER(last.error) * np.array([1, 10, 100]):
            there = self.curve.advance(last, length)
            if there is None or event_signature(there.orbit) == event_signature(last.orbit):
                continue
            alike = abs(np.log(there.orbit.period / last.orbit.period)) < _PERIOD_JUMP
            if alike and self.curve.distance(last, there.u) <= 10 * length:
                away = np.sum(there.tangent * (there.u - last.u) / self.curve.sizes(last) ** 2)
                return there._replace(tangent=there.tangent * np.sign(away))
        return None

    def _end(self, earlier: CurvePoint, last: CurvePoint) -> None:
        curve = self.curve
        system = curve.system_at(last.parameter)
        if last.orbit.period > 0.99 * curve.settings.max_period:
            self.status = BranchStatus.max_period
        elif kind := kind_of_end(system, earlier.orbit, last.orbit):
            self.found.append((kind, last, len(self.rows)))
        else:
            self.status = BranchStatus.stalled
