"""The curve of orbits in the space of (z, parameter): its points, tangents and corrector.

This runs on the host, around the compiled `find`. Lengths are in typical sizes of the state,
and in `OrbitCurve.width` for the parameter.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...mechanics._snapshot import snapshots
from ...mechanics._state import Point, State
from ...mechanics._system import System
from .._orbit import Orbit
from .._settings import OrbitSettings
from .._tolerance import CLOSED, RANK, Tolerance
from .._vector import as_point, layout_for, vector_of, with_vector
from ..shooting._cycle import Cycle
from ..shooting._find import find
from ..shooting._search import SearchOptions

Vector = Float[np.ndarray, " m+1"]
_MOST_CORRECTIONS = 12
_CONVERGED = Tolerance(0.72)
"""A Newton step that would gain less is not taken: the residual is at its rounding error."""
_DIFFERENCE = Tolerance(0.45)
"""The step of a forward difference, which balances truncation against a cycle's rounding."""
_JUMP = Tolerance(0.2)
"""A difference that changes the residual by more has crossed a discontinuity."""
_SINGULAR = Tolerance(0.65)
"""The corrector's cut-off for singular values; below `RANK`, to get close to singular points."""
_FOREIGN = 1e-3
"""An orbit with a larger residual was found for another system."""
_SMALL_STEP = 1e-5
"""After a Newton step this small, the parameter's column is updated and not differenced anew."""


class CurvePoint(NamedTuple):
    """A cycle at one value of the parameter, on the host.

    Attributes:
        cycle: The cycle.
        orbit: The same as users see it. It has a meaning only if the cycle closes.
        u: The unknowns: the vector of the cycle's start, then the parameter.
        error: Its residual.
        slope: The residual's derivative, in the curve's units of length.
        tangent: The direction of the curve, in the units of `u`; `None` until it is known.
    """

    cycle: Cycle
    orbit: Orbit
    u: Vector
    error: Vector
    slope: Float[np.ndarray, "m+1 m+1"]
    tangent: Any = None

    @property
    def parameter(self) -> float:
        """The parameter's value."""
        return float(self.u[-1])


def parameter_of(system: System, name: str) -> Any:
    """The field of that name. Dots reach into the modules that a system holds."""
    return functools.reduce(getattr, name.split("."), system)


@dataclasses.dataclass
class OrbitCurve:
    """The orbits of `system` as the parameter `name` varies within `bounds`.

    Attributes:
        width: The parameter's typical range.
        level: The energy that is kept, should the orbits come in conservative families.
        snapshot_of: Gives the snapshot of the system at any parameter, once `begin` has traced it.
    """

    system: System
    settings: OrbitSettings
    name: str
    bounds: tuple[float, float]
    width: float
    level: float = np.nan
    snapshot_of: Any = None

    def system_at(self, parameter: float) -> System:
        """The system with that value of the parameter."""
        value = np.asarray(parameter, parameter_of(self.system, self.name).dtype)
        return eqx.tree_at(lambda system: parameter_of(system, self.name), self.system, value)

    def begin(self, state: State, parameter: float) -> CurvePoint | None:
        """The point of the orbit that starts at `state`, heading to larger parameters."""
        self.snapshot_of = snapshots(self.system, state, self.settings.control)
        layout = layout_for(self.system, state)
        x = jax.device_get(as_point(layout, state))
        options = SearchOptions.plain(layout, self.settings.section, x, 1)
        point = self._at(x, np.append(vector_of(x), parameter), options)
        if point is None or np.linalg.norm(point.error) > _FOREIGN:
            return None
        self.level = float(point.cycle.energy)
        point = self._with_slope(point)
        return point and self._oriented(point, np.eye(len(point.u))[-1])

    def sizes(self, point: CurvePoint) -> Vector:
        """The unit of length for each entry of `u`."""
        return np.append(point.cycle.scale, self.width)

    def distance(self, point: CurvePoint, u: Vector) -> float:
        """How far `u` is from `point`."""
        return float(np.linalg.norm((u - point.u) / self.sizes(point)))

    def direction(self, point: CurvePoint, vector: Vector) -> Vector:
        """`vector` as a unit vector, in the units at `point`."""
        scaled = vector / self.sizes(point)
        return scaled / np.linalg.norm(scaled)

    def advance(self, origin: CurvePoint, length: float) -> CurvePoint | None:
        """The orbit that far ahead of `origin`, or at the bound before it; `None` if none is found.

        Newton's method works in the plane across the tangent, so a fold is a point like any other.
        """
        sizes, heading = self.sizes(origin), self.direction(origin, origin.tangent)
        across: Vector | None = heading / sizes
        u, previous = origin.u + length * heading * sizes, np.inf
        tight, loose = _CONVERGED(origin.error), CLOSED(origin.error)
        last: CurvePoint | None = None
        for _ in range(_MOST_CORRECTIONS):
            if (bound := np.clip(u[-1], *self.bounds)) != u[-1]:
                u = origin.u + (u - origin.u) * (bound - origin.u[-1]) / (u[-1] - origin.u[-1])
                u[-1], across = bound, None
            point = self._near(origin, u)
            reuses = point and last and previous < _SMALL_STEP
            column = self._secant(last, point) if reuses else None  # type: ignore[arg-type]
            point = point and self._with_slope(point, column)
            if point is None:
                return None
            step, size = self._correction(point, across)
            if size <= tight or previous / 2 < size <= loose:
                closes = np.linalg.norm(point.error) <= max(loose, float(point.cycle.energy_drift))
                return self._oriented(point, origin.tangent) if closes else None
            if size > previous:
                return None
            u, previous, last = point.u + step, size, point
        return None

    def _near(self, origin: CurvePoint, u: Vector) -> CurvePoint | None:
        """The cycle from `u`, moved onto the section as `origin` found it."""
        cycle, once = origin.cycle, np.asarray(1, np.int32)
        options = SearchOptions(
            once, np.asarray(True), cycle.equalities, cycle.scale, cycle.symmetry.free
        )
        return self._at(cycle.start, u, options)

    def _at(self, like: Point, u: Vector, options: SearchOptions) -> CurvePoint | None:
        x = with_vector(like, u[:-1].astype(like.q.dtype))  # type: ignore[arg-type]
        options = options._replace(as_given=np.asarray(True))
        system, control = self.snapshot_of(self.system_at(u[-1]))
        result = find(system, self.settings.with_control(control), x, options)
        orbit, (cycle, error, slope) = jax.tree.map(np.asarray, result)
        orbit = dataclasses.replace(orbit, settings=self.settings)
        if not np.isfinite(orbit.period):
            return None
        if cycle.energy_drift and not np.isnan(self.level):
            error = np.append(error[:-1], (cycle.energy - self.level) / cycle.energy_scale).astype(
                x.q.dtype
            )
        return CurvePoint(cycle, orbit, np.append(vector_of(cycle.start), u[-1]), error, slope)

    def _with_slope(self, point: CurvePoint, column: Vector | None = None) -> CurvePoint | None:
        """`point` with the parameter's column of the slope, by default from a second cycle.

        This difference only steers. The orbits and their multipliers do not depend on it.
        """
        change = _DIFFERENCE(point.error) * max(self.width, abs(point.parameter))
        for step in (change, -change) if column is None else ():
            u = np.append(point.u[:-1], point.parameter + step)
            if self.bounds[0] <= u[-1] <= self.bounds[1] and (other := self._near(point, u)):
                units = np.append(other.cycle.scale / point.cycle.scale, 1)
                moved = point.slope @ ((other.u - point.u)[:-1] / point.cycle.scale)
                column = (other.error * units - point.error - moved) * self.width / step
                if np.linalg.norm(other.error - point.error) < _JUMP(point.error):
                    break
        if column is None:
            return None
        return point._replace(slope=np.column_stack([point.slope, column]))

    def _secant(self, last: CurvePoint, point: CurvePoint) -> Vector:
        """The parameter's column, corrected by what a small Newton step has left of the error.

        Near a fold or an end, a difference quotient alone would make convergence linear.
        """
        column, change = last.slope[:, -1], (point.parameter - last.parameter) / self.width
        is_telling = np.linalg.norm(point.error) < 0.01 * np.linalg.norm(column * change)
        return column + point.error / change if is_telling else column

    def _correction(self, point: CurvePoint, across: Vector | None) -> tuple[Vector, float]:
        """Newton's step at right angles to `across` or at a fixed parameter, and its effect."""
        sizes, free = self.sizes(point), np.append(point.cycle.symmetry.free, across is not None)
        rows = np.vstack([point.slope, 0 * sizes if across is None else across * sizes]) * free
        error = np.append(point.error, 0)
        step = -np.linalg.lstsq(rows, error, rcond=_SINGULAR(point.error))[0] * free
        return step * sizes, float(np.linalg.norm(rows @ step))

    def _oriented(self, point: CurvePoint, before: Vector) -> CurvePoint:
        """`point` with its tangent: of the ways that keep it closed, that nearest to `before`."""
        free, sizes = np.append(point.cycle.symmetry.free, True), self.sizes(point)
        _, singular, right = np.linalg.svd(point.slope[:, free])
        neutral = right[singular <= max(singular[-1], RANK(point.error))]
        parts = neutral @ (before / sizes)[free]
        tangent = np.zeros(len(sizes))
        tangent[free] = parts @ neutral if np.any(parts) else neutral[-1]
        return point._replace(tangent=tangent / np.linalg.norm(tangent) * sizes)
