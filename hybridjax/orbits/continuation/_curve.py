"""The curve of orbits in the space of unknowns and parameters: its tangent and its corrector.

Lengths are in typical sizes of the state, and in `OrbitCurve.widths` for the parameters.
"""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from .._tolerance import CLOSED, RANK, Tolerance
from ..shooting._guess import with_unknowns
from ._branch import Kind
from ._family import CurvePoint, Family, Vector
from ._nonsmooth import event_signature, kind_of_end

_CONVERGED = Tolerance(0.72)
"""A Newton step that would gain less is not taken: the residual is at its rounding error."""
_DIFFERENCE = Tolerance(0.45)
"""The step of a forward difference, which balances truncation against a cycle's rounding."""
_STEEPEST = Tolerance(0.2)
"""The most by which that step is shortened, so that it stays well above the rounding."""
_JUMP = Tolerance(0.2)
"""A difference that changes the residual by more has crossed a discontinuity."""
_SINGULAR = Tolerance(0.65)
"""The corrector's cut-off for singular values; below `RANK`, to get close to singular points."""


@dataclasses.dataclass
class OrbitCurve:
    """The orbits of a family of systems, with its parameters within `bounds`.

    Attributes:
        widths: The parameters' typical ranges.
        level: The energy that is kept, should the orbits come in conservative families. NaN if
            they are known not to.
    """

    family: Family
    bounds: Float[np.ndarray, "parameters 2"]
    widths: Vector
    level: float = np.nan

    most_corrections: ClassVar[int] = 12
    small_step: ClassVar[float] = 1e-4
    """After a Newton step this small, differences are not taken anew."""

    @property
    def is_branch(self) -> bool:
        """Whether it has one parameter."""
        return len(self.widths) == 1

    def sizes(self, point: CurvePoint) -> Vector:
        """The unit of length for each entry of `u`."""
        return np.append(point.cycle.sizes, self.widths)

    def free(self, point: CurvePoint) -> np.ndarray:
        """The entries of `u` that change along the curve."""
        return np.append(point.cycle.free, self.widths > 0)

    def distance(self, point: CurvePoint, u: Vector) -> float:
        """How far `u` is from `point`."""
        return float(np.linalg.norm((u - point.u) / self.sizes(point)))

    def direction(self, point: CurvePoint, vector: Vector) -> Vector:
        """`vector` as a unit vector, in the units at `point`."""
        scaled = vector / self.sizes(point)
        return scaled / np.linalg.norm(scaled)

    def agreement(self, point: CurvePoint, other: CurvePoint) -> float:
        """The product of two unit tangents in the parameters alone, which no section affects."""
        first, second = (self.direction(x, x.tangent)[x.size :] for x in (point, other))
        return float(first @ second)

    def arclength(self, origin: CurvePoint, point: CurvePoint) -> float:
        """How far `point` lies ahead of `origin`, along its tangent."""
        return self.direction(origin, origin.tangent) @ ((point.u - origin.u) / self.sizes(origin))

    def advance(
        self,
        origin: CurvePoint,
        length: float,
        offset: Vector | float = 0.0,
        known: CurvePoint | None = None,
    ) -> CurvePoint | None:
        """The orbit that far ahead of `origin`, or at the bound before it; `None` if none is found.

        Newton's method works in the plane across the tangent, so a fold is a point like any other.
        It starts on the tangent, plus `offset`. A `known` point near there lends its differences.
        """
        sizes, heading = self.sizes(origin), self.direction(origin, origin.tangent)
        u, across = origin.u + length * heading * sizes + offset, heading / sizes
        tight, loose = _CONVERGED(origin.error), CLOSED(origin.error)
        previous, free = np.inf, self.free(origin)
        last = known if known and self.distance(known, u) < self.small_step else None
        is_close = last is not None
        for _ in range(self.most_corrections):
            u, bounded = self._within_bounds(origin, u)
            if bounded is not None:
                free, across = self.free(origin) & (np.arange(len(u)) != bounded), 0 * across
            point = self.near(origin, u)
            point = point and self.with_slope(point, last, is_close)
            if point is None:
                return None
            step, size = self._correction(point, across, free)
            if size <= tight or previous / 2 < size <= loose:
                closes = np.linalg.norm(point.error) <= max(loose, float(point.cycle.energy_drift))
                return self.oriented(point, origin.tangent) if closes else None
            if size > previous:
                return None
            u, previous, last, is_close = point.u + step, size, point, size < self.small_step
        return None

    def polished(self, point: CurvePoint) -> CurvePoint:
        """`point` with the step in its `u` that the corrector left out, for predicting others."""
        across = self.direction(point, point.tangent) / self.sizes(point)
        return point._replace(u=point.u + self._correction(point, across, self.free(point))[0])

    def near(self, origin: CurvePoint, u: Vector) -> CurvePoint | None:
        """The cycle from `u`, with the section and the nodes' times of `origin`."""
        cycle = origin.cycle
        guess = with_unknowns(cycle.guess, u[: origin.size].astype(cycle.scale.dtype))
        return self.levelled(self.family.run(guess, u[origin.size :], cycle))

    def levelled(self, point: CurvePoint | None) -> CurvePoint | None:
        """`point`, whose residual in a conservative family has its distance from `level`.

        With one degree of freedom, a fold or a branch point looks like a member of such a family.
        """
        if point is None or not point.cycle.energy_drift:
            return point
        if np.isnan(self.level):
            rows = np.arange(len(point.error)) < len(point.error) - 1
            error, slope = point.error * rows, point.slope * rows[:, None]
            return point._replace(error=error, slope=slope, is_isolated=True)
        excess = (point.cycle.energy - self.level) / point.cycle.energy_scale
        return point._replace(error=np.append(point.error[:-1], excess).astype(point.error.dtype))

    def with_slope(
        self, point: CurvePoint, last: CurvePoint | None = None, is_close: bool = False
    ) -> CurvePoint | None:
        """`point` with the parameters' columns: by differences, or from `last` if it `is_close`.

        They only steer. The orbits and their multipliers do not depend on them.
        """
        if last is not None and is_close:
            columns = self._updated_columns(last, point)
        else:
            found = [self._column(point, i) for i in range(point.size, len(point.u))]
            if any(column is None for column in found):
                return None
            columns = np.column_stack(found)  # type: ignore[arg-type]
        return point._replace(slope=np.column_stack([point.slope, columns]))

    def neighbours(self, point: CurvePoint, index: int, change: float) -> Iterator[CurvePoint]:
        """The cycles with that entry of `u` changed up, and down, as far as there are any."""
        for step in (change, -change):
            u = point.u + step * (np.arange(len(point.u)) == index)
            if self._within_bounds(point, u)[1] is None and (other := self.near(point, u)):
                yield other

    def oriented(self, point: CurvePoint, before: Vector) -> CurvePoint:
        """`point` with its tangent: of the ways that keep it closed, that nearest to `before`."""
        free, sizes = self.free(point), self.sizes(point)
        _, singular, right = np.linalg.svd(point.slope[:, free])
        singular = np.pad(singular, (0, len(right) - len(singular)))
        neutral = right[singular <= max(singular[-1], RANK(point.error))]
        parts = neutral @ (before / sizes)[free]
        tangent = np.zeros(len(sizes))
        tangent[free] = parts @ neutral if np.any(parts) else neutral[-1]
        return point._replace(tangent=tangent / np.linalg.norm(tangent) * sizes)

    def kind_of_end(self, earlier: CurvePoint, last: CurvePoint) -> Kind | None:
        """Why the curve ends at `last`, given an `earlier` point with the same events."""
        return kind_of_end(self.family, earlier, last)

    def _within_bounds(self, origin: CurvePoint, u: Vector) -> tuple[Vector, int | None]:
        """`u`, or the point at which the way to it meets a bound, and that parameter's place."""
        values, known = u[origin.size :], origin.parameters
        bound = np.clip(values, *self.bounds.T)
        if np.all(bound == values):
            return u, None
        shares = np.divide(
            bound - known, values - known, np.ones(len(bound)), where=bound != values
        )
        first = int(np.argmin(shares))
        u = origin.u + (u - origin.u) * shares[first]
        u[origin.size + first] = bound[first]
        return u, origin.size + first

    def _column(self, point: CurvePoint, index: int) -> Vector | None:
        """A difference quotient in one parameter, if possible on a side with the same events."""
        width, count, column = self.widths[index - point.size], point.size, None
        change = _DIFFERENCE(point.error) * max(width, abs(point.u[index]))
        # Where the map is steep, as near grazing, it is also curved, and needs a shorter step.
        change /= np.clip(np.max(np.abs(point.slope)) / 3, 1, _STEEPEST(point.error) ** -1)
        for other in self.neighbours(point, index, change):
            units, shift = np.append(other.cycle.sizes / point.cycle.sizes, 1), other.u - point.u
            moved = point.slope @ (shift[:count] / point.cycle.sizes)
            column = (other.error * units - point.error - moved) * width / shift[index]
            is_smooth = np.linalg.norm(other.error - point.error) < _JUMP(point.error)
            if is_smooth and event_signature(other.orbit) == event_signature(point.orbit):
                break
        return column

    def _updated_columns(self, last: CurvePoint, point: CurvePoint) -> np.ndarray:
        """Broyden's update, by what a small step has left of the error.

        Near a fold or an end, a difference quotient alone would make convergence linear.
        """
        columns = last.slope[: len(point.error), last.size :]
        change = (point.parameters - last.parameters) / self.widths
        if np.linalg.norm(point.error) < 0.01 * np.linalg.norm(columns @ change):
            return columns + np.outer(point.error, change) / (change @ change)
        return columns

    def _correction(
        self, point: CurvePoint, across: Vector, free: np.ndarray
    ) -> tuple[Vector, float]:
        """Newton's step in the `free` entries, at right angles to `across`, and its effect."""
        sizes = self.sizes(point)
        rows, error = np.vstack([point.slope, across * sizes]) * free, np.append(point.error, 0)
        step = -np.linalg.lstsq(rows, error, rcond=_SINGULAR(point.error))[0] * free
        return step * sizes, float(np.linalg.norm(rows @ step))
