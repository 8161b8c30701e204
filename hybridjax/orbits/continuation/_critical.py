"""Curves in two parameters, on which the orbit closes and one test function is zero."""

import dataclasses
from typing import ClassVar

import numpy as np

from .._tolerance import Tolerance
from ._bifurcations import is_critical, multipliers_of
from ._branch import Kind
from ._curve import OrbitCurve
from ._family import CurvePoint, Vector
from ._nonsmooth import event_signature, kind_of_end
from ._tangency import near_misses

_DIFFERENCE = Tolerance(0.4)
"""The step for the test function's gradient. It has a Jacobian's rounding, more than a state's."""
_OFF_SECTION = 1e-3
"""A perturbation of which the projection onto the section leaves less tells nothing."""
_RESONANT = 0.05
"""A Neimark-Sacker curve that stops at a smaller imaginary part has met a real pair of ±1."""
_MARGIN = Tolerance(0.5)
"""The clearance that counts as grazing. At none at all, rounding would decide the event."""
_WIDEST_MARGIN = 1e-4
"""How far that may grow, if the integrator sees an event where its rows show a clearance."""
_SAFE = 1e-4
"""The least clearance of a prediction, which leaves room for differences on either side."""


@dataclasses.dataclass
class CriticalCurve(OrbitCurve):
    """The folds, the flips or the Neimark-Sacker points of a family with two parameters."""

    kind: Kind = "fold"

    small_step: ClassVar[float] = 1e-3

    def test(self, point: CurvePoint) -> float | None:
        """A smooth function of the multipliers that is zero at the bifurcation."""
        values = multipliers_of(point).astype(complex)
        if self.kind == "neimark_sacker":
            values = np.outer(values, values)[np.triu_indices(len(values), 1)]
        critical = -1 if self.kind == "flip" else 1
        return np.prod((values - critical) / np.sqrt(1 + np.abs(values) ** 2)).real

    def advance(
        self,
        origin: CurvePoint,
        length: float,
        offset: Vector | float = 0.0,
        known: CurvePoint | None = None,
    ) -> CurvePoint | None:
        point = super().advance(origin, length, offset, known)
        # The test of a complex pair is also zero for real multipliers whose product is 1.
        is_real = point and self.kind == "neimark_sacker" and not is_critical(self.kind, point)
        return None if is_real else point

    def with_slope(
        self, point: CurvePoint, last: CurvePoint | None = None, is_close: bool = False
    ) -> CurvePoint | None:
        """`point` with the test function as one more equation."""
        value = self.test(point)
        if value is None:
            return None
        fresh = None if is_close else self._gradient(point, value)
        if fresh is None and last is None:
            return None
        gradient = last.gradient if fresh is None else fresh  # type: ignore[union-attr]
        extended, size = super().with_slope(point, last, fresh is None), np.linalg.norm(gradient)
        if extended is None or not size > 0:
            return None
        error = np.append(point.error, self._error(value) / size).astype(point.error.dtype)
        slope = np.vstack([extended.slope, gradient / size])
        return extended._replace(error=error, slope=slope, gradient=gradient)

    def kind_of_end(self, earlier: CurvePoint, last: CurvePoint) -> Kind | None:
        values = multipliers_of(last)
        nearest = values[np.argmin(np.abs(np.abs(values) - 1))] if len(values) else 1j
        if self.kind == "neimark_sacker" and abs(nearest.imag) < _RESONANT:
            return "end"
        return super().kind_of_end(earlier, last)

    def _error(self, value: float) -> float:
        return value

    def _gradient(self, point: CurvePoint, value: float) -> Vector | None:
        """By differences along each free entry, as far as they stay on the section."""
        sizes, step, shifts, changes = self.sizes(point), _DIFFERENCE(point.error), [], []
        for index in np.flatnonzero(self.free(point)).tolist():
            for other in self.neighbours(point, index, step * sizes[index]):
                is_alike = event_signature(other.orbit) == event_signature(point.orbit)
                if is_alike and (changed := self.test(other)) is not None:
                    shifts.append((other.u - point.u) / sizes)
                    changes.append(changed - value)
                    break
            else:
                return None
        return np.linalg.lstsq(np.array(shifts), np.array(changes), rcond=_OFF_SECTION)[0]


@dataclasses.dataclass
class GrazingCurve(CriticalCurve):
    """The orbits that just miss one guard. Newton's method approaches them from the clear side.

    Attributes:
        guard: Its position, as in `NearMiss`.
        events: The `event_signature` of a cycle that misses it.
        margin: The clearance that counts as grazing.
        least: The least clearance of any cycle in the step so far.
    """

    guard: int = 0
    events: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    margin: float = 0.0
    least: float = np.inf

    most_corrections: ClassVar[int] = 24
    small_step: ClassVar[float] = 1e-4

    def test(self, point: CurvePoint) -> float | None:
        """The clearance, or `None` if the guard is met."""
        if event_signature(point.orbit) != self.events:
            return None
        misses = [
            miss.clearance for miss in near_misses(self.family, point) if miss.guard == self.guard
        ]
        self.least = min([self.least, *misses])
        return min(misses, default=None)

    def advance(
        self,
        origin: CurvePoint,
        length: float,
        offset: Vector | float = 0.0,
        known: CurvePoint | None = None,
    ) -> CurvePoint | None:
        self.margin = self.margin or _MARGIN(origin.error)
        # The curve may bend towards the guard, so the prediction keeps away from it.
        clear = np.linalg.pinv(origin.slope * self.free(origin), rcond=_OFF_SECTION**3)[:, -1]
        away = clear * max(abs(length) / 8, _SAFE) / np.linalg.norm(clear) * self.sizes(origin)
        while True:
            self.least = np.inf
            point = super().advance(origin, length, offset + away, known)
            if point is not None or self.least > 100 * self.margin or self.margin > _WIDEST_MARGIN:
                return point
            self.margin *= 4

    def kind_of_end(self, earlier: CurvePoint, last: CurvePoint) -> Kind | None:
        return kind_of_end(self.family, earlier, last, known=1)

    def _error(self, value: float) -> float:
        """Each step goes only nine tenths of the way, so that none overshoots."""
        excess = value - self.margin
        return 0.9 * excess * (abs(excess) > self.margin / 2)
