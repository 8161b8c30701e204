"""The curve of orbits in the space of (z, parameter): its points, tangents and corrector.

This runs on the host, around the compiled `find`. Lengths are in typical sizes of the state,
and in `Curve.width` for the parameter.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...mechanics._state import Point, State
from ...mechanics._system import System
from ..shooting._find import find
from .._orbit import Orbit
from ..shooting._search import Orders
from .._settings import Settings
from ..shooting._cycle import Shot
from .._vector import as_point, layout_for, rounding, vector_of, with_vector

Vector = Float[np.ndarray, " m+1"]
_MOST_CORRECTIONS = 12


class Station(NamedTuple):
    """A shot at one value of the parameter, on the host.

    Attributes:
        shot: The shot.
        orbit: What it is, if it closes.
        u: Its start's vector, then the parameter.
        error: Its residual.
        slope: The residual's derivative, in the curve's units of length.
        tangent: The direction of the curve, in the units of `u`; `None` until it is known.
    """

    shot: Shot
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
class Curve:
    """The orbits of `system` as the parameter `name` varies within `bounds`.

    Attributes:
        width: The parameter's typical range.
        level: The energy that is kept, should the orbits come in conservative families.
    """

    system: System
    settings: Settings
    name: str
    bounds: tuple[float, float]
    width: float
    level: float = np.nan

    def system_at(self, parameter: float) -> System:
        """The system with that value of the parameter."""
        value = np.asarray(parameter, parameter_of(self.system, self.name).dtype)
        return eqx.tree_at(lambda system: parameter_of(system, self.name), self.system, value)

    def begin(self, state: State, parameter: float) -> Station | None:
        """The station of the orbit that starts at `state`, heading to larger parameters."""
        layout = layout_for(self.system, state)
        x = jax.device_get(as_point(layout, state))
        orders = Orders.plain(layout, self.settings.section, x, 1)
        station = self._at(x, np.append(vector_of(x), parameter), orders)
        if station is None or np.linalg.norm(station.error) > 1e-3:
            return None
        self.level = float(station.shot.energy)
        station = self._with_slope(station)
        return station and self._oriented(station, np.eye(len(station.u))[-1])

    def sizes(self, station: Station) -> Vector:
        """The unit of length for each entry of `u`."""
        return np.append(station.shot.scale, self.width)

    def distance(self, station: Station, u: Vector) -> float:
        """How far `u` is from `station`."""
        return float(np.linalg.norm((u - station.u) / self.sizes(station)))

    def direction(self, station: Station, vector: Vector) -> Vector:
        """`vector` as a unit vector, in the units at `station`."""
        scaled = vector / self.sizes(station)
        return scaled / np.linalg.norm(scaled)

    def advance(self, origin: Station, length: float) -> Station | None:
        """The orbit that far ahead of `origin`, or at the bound before it; `None` if none is found.

        Newton's method works in the plane across the tangent, so a fold is a point like any other.
        """
        sizes, heading = self.sizes(origin), self.direction(origin, origin.tangent)
        across: Vector | None = heading / sizes
        u, previous = origin.u + length * heading * sizes, np.inf
        tight, loose = (rounding(origin.error, power) for power in (0.72, 0.5))
        last: Station | None = None
        for _ in range(_MOST_CORRECTIONS):
            if (bound := np.clip(u[-1], *self.bounds)) != u[-1]:
                u = origin.u + (u - origin.u) * (bound - origin.u[-1]) / (u[-1] - origin.u[-1])
                u[-1], across = bound, None
            station = self._near(origin, u)
            reuses = station and last and previous < 1e-5
            column = self._secant(last, station) if reuses else None  # type: ignore[arg-type]
            station = station and self._with_slope(station, column)
            if station is None:
                return None
            step, size = self._correction(station, across)
            if size <= tight or previous / 2 < size <= loose:
                closes = np.linalg.norm(station.error) <= max(loose, float(station.shot.leak))
                return self._oriented(station, origin.tangent) if closes else None
            if size > previous:
                return None
            u, previous, last = station.u + step, size, station
        return None

    def _near(self, origin: Station, u: Vector) -> Station | None:
        """The shot from `u`, moved onto the section as `origin` found it."""
        shot, once = origin.shot, np.asarray(1, np.int32)
        orders = Orders(once, np.asarray(True), shot.equalities, shot.scale, shot.symmetry.free)
        return self._at(shot.start, u, orders)

    def _at(self, like: Point, u: Vector, orders: Orders) -> Station | None:
        x = with_vector(like, u[:-1].astype(like.q.dtype))  # type: ignore[arg-type]
        orders = orders._replace(as_given=np.asarray(True))
        result = find(self.system_at(u[-1]), self.settings, x, orders)
        orbit, (shot, error, slope) = jax.tree.map(np.asarray, result)
        if not np.isfinite(orbit.period):
            return None
        if shot.leak and not np.isnan(self.level):
            error = np.append(error[:-1], (shot.energy - self.level) / shot.vigour).astype(
                x.q.dtype
            )
        return Station(shot, orbit, np.append(vector_of(shot.start), u[-1]), error, slope)

    def _with_slope(self, station: Station, column: Vector | None = None) -> Station | None:
        """`station` with the parameter's column of the slope, by default from a second shot.

        This difference only steers. The orbits and their multipliers do not depend on it.
        """
        change = rounding(station.error, 0.45) * max(self.width, abs(station.parameter))
        for step in (change, -change) if column is None else ():
            u = np.append(station.u[:-1], station.parameter + step)
            if self.bounds[0] <= u[-1] <= self.bounds[1] and (other := self._near(station, u)):
                units = np.append(other.shot.scale / station.shot.scale, 1)
                moved = station.slope @ ((other.u - station.u)[:-1] / station.shot.scale)
                column = (other.error * units - station.error - moved) * self.width / step
                if np.linalg.norm(other.error - station.error) < rounding(station.error, 0.2):
                    break
        if column is None:
            return None
        return station._replace(slope=np.column_stack([station.slope, column]))

    def _secant(self, last: Station, station: Station) -> Vector:
        """The parameter's column, corrected by what a small Newton step has left of the error.

        Near a fold or an end, a difference quotient alone would make convergence linear.
        """
        column, change = last.slope[:, -1], (station.parameter - last.parameter) / self.width
        is_telling = np.linalg.norm(station.error) < 0.01 * np.linalg.norm(column * change)
        return column + station.error / change if is_telling else column

    def _correction(self, station: Station, across: Vector | None) -> tuple[Vector, float]:
        """Newton's step at right angles to `across` or at a fixed parameter, and its effect."""
        sizes, free = self.sizes(station), np.append(station.shot.symmetry.free, across is not None)
        rows = np.vstack([station.slope, 0 * sizes if across is None else across * sizes]) * free
        error = np.append(station.error, 0)
        step = -np.linalg.lstsq(rows, error, rcond=rounding(station.error, 0.65))[0] * free
        return step * sizes, float(np.linalg.norm(rows @ step))

    def _oriented(self, station: Station, before: Vector) -> Station:
        """`station` with its tangent: of the ways that keep it closed, that nearest to `before`."""
        free, sizes = np.append(station.shot.symmetry.free, True), self.sizes(station)
        _, singular, right = np.linalg.svd(station.slope[:, free])
        neutral = right[singular <= max(singular[-1], rounding(station.error, 0.6))]
        parts = neutral @ (before / sizes)[free]
        tangent = np.zeros(len(sizes))
        tangent[free] = parts @ neutral if np.any(parts) else neutral[-1]
        return station._replace(tangent=tangent / np.linalg.norm(tangent) * sizes)
