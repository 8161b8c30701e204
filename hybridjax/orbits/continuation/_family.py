"""A system as a function of some of its parameters, and single cycles of it on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...mechanics._snapshot import snapshots
from ...mechanics._state import State
from ...mechanics._system import System
from ...simulation._status import has_failed
from .._orbit import Orbit
from .._parameters import as_function_of
from .._section import traced_section
from .._settings import OrbitSettings
from .._vector import as_point, layout_for
from ..shooting._cycle import Cycle
from ..shooting._find import find_bundled
from ..shooting._guess import CycleGuess, unknowns_of
from ..shooting._search import SearchOptions

Vector = Float[np.ndarray, " k"]


class CurvePoint(NamedTuple):
    """A cycle at some values of the parameters, on the host.

    Attributes:
        cycle: The cycle.
        orbit: The same as users see it. It has a meaning only if the cycle closes.
        u: The unknowns of shooting, then the parameters.
        error: Its residual.
        slope: The residual's derivative, in the curve's units of length. The parameters' columns
            are added when they are needed.
        tangent: The direction of the curve, in the units of `u`; `None` until it is known.
        gradient: That of the test function, on a curve of bifurcations.
        limit: The first parameter's value at a grazing just beyond, which no orbit can reach.
        is_isolated: Whether the cycle only seems to be in a conservative family.
    """

    cycle: Cycle
    orbit: Orbit
    u: Vector
    error: Vector
    slope: Float[np.ndarray, "rows columns"]
    tangent: Any = None
    gradient: Any = None
    limit: float | None = None
    is_isolated: bool = False

    @property
    def size(self) -> int:
        """The number of unknowns before the parameters."""
        return self.cycle.scale.size * len(self.cycle.jacobians)

    @property
    def parameters(self) -> Vector:
        """The parameters' values."""
        return self.u[self.size :]

    def without_nodes(self, vector: Vector) -> Vector:
        """The entries of a vector like `u` that belong to the start and to the parameters."""
        return np.append(vector[: self.cycle.scale.size], vector[self.size :])


class Family:
    """The systems that differ in the parameters `names`. All share the code of `find_orbit`."""

    def __init__(
        self, system: System, names: tuple[str, ...], settings: OrbitSettings, like: State
    ) -> None:
        self.system, self.names, self.settings = system, names, settings
        self._snapshot_of = snapshots(system, like, settings.control)
        snapshot, control = self._snapshot_of(system)
        section = traced_section(system, like, settings.section)
        self._traced = settings.with_control(control).with_section(section)
        self._last: Any = None
        self.system_at = as_function_of(system, names)
        self.layout = layout_for(snapshot, like)
        x = as_point(self.layout, jax.device_get(like))
        plain = SearchOptions.plain(self.layout, settings, x, 1)
        self._one_cycle = plain._replace(as_given=np.asarray(True))

    def snapshot_at(self, parameters: Vector) -> tuple[System, OrbitSettings]:
        """The system and the settings as compiled code takes them."""
        if self._last is None or self._last[0] != tuple(parameters):
            system = self._snapshot_of(self.system_at(parameters))[0]
            self._last = tuple(parameters), system
        return self._last[1], self._traced

    def run(
        self, guess: CycleGuess, parameters: Vector, like: Cycle | None = None
    ) -> CurvePoint | None:
        """One cycle from `guess`, moved onto the section as `like` found it; `None` if it fails."""
        options = self._one_cycle
        if like is not None:
            options = options._replace(
                wanted=like.equalities, scale=like.scale, free=like.symmetry.free
            )
        found = find_bundled(*self.snapshot_at(parameters), guess, options)
        orbit, cycle, (_, error, slope) = found.unpack()
        if has_failed(orbit.status):
            return None
        # Nobody else holds this orbit yet, and a checked copy would take a tenth of the call.
        object.__setattr__(orbit, "settings", self.settings)
        u = np.append(unknowns_of(cycle.guess), parameters).astype(float)
        return CurvePoint(cycle, orbit, u, error, slope)
