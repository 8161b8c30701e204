"""A curve of periodic orbits, and the special points on it."""

import collections
import dataclasses
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, PyTree

from ...mechanics._state import State
from .._orbit import Orbit

Kind = Literal["fold", "flip", "neimark_sacker", "grazing", "end"]


class BranchStatus(eqx.Enumeration):
    """Why a branch stops. `BranchStatus[branch.status]` is the message, with its remedy."""

    successful = "The branch reaches a bound, closes on itself, or ends at its last bifurcation."
    max_period = "The period outgrows max_period. Find the orbit again with a larger one."
    max_points = "The branch has max_points points. Raise it, or narrow the bounds."
    stalled = (
        "No further orbit was found, though no phase vanishes and nothing grazes. Use a smaller "
        "dt, and look for a discontinuity of the model at the last orbit."
    )


@dataclasses.dataclass(frozen=True)
class Bifurcation:
    """A special point of a branch.

    Attributes:
        kind: `"fold"`, where the branch turns back; `"flip"`, where a multiplier passes -1;
            `"neimark_sacker"`, where a complex pair leaves the unit circle; `"grazing"`, where
            an event appears or disappears; or `"end"`, where a phase vanishes with the orbit.
        parameter: The parameter's value.
        orbit: The orbit there.
        index: Its place along the branch: the last row at or before it.
    """

    kind: Kind
    parameter: float
    orbit: Orbit = dataclasses.field(repr=False)
    index: int = dataclasses.field(default=0, repr=False)

    @property
    def period(self) -> float:
        """The period of `orbit`."""
        return float(self.orbit.period)


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """The orbits along a curve, one a row, from the end with the lower parameter to the other.

    Attributes:
        name: The name of the parameter.
        parameter: Its values, which turn back at folds.
        period: The periods.
        multipliers: As in `Orbit`.
        stable: As in `Orbit`.
        state: The states just after the section event, stacked. Each is a guess for `find_orbit`.
        measures: What `measure` returned for each orbit, stacked; otherwise `None`.
        bifurcations: The special points, in the order of the rows.
        ends: Why the branch stops at its first row, and at its last.
        coordinates: The names of the coordinates, if the model gives them.
    """

    name: str
    parameter: Float[np.ndarray, " points"]
    period: Float[np.ndarray, " points"]
    multipliers: Complex[np.ndarray, "points k"]
    stable: Bool[np.ndarray, " points"]
    state: State
    measures: PyTree
    bifurcations: list[Bifurcation]
    ends: tuple[BranchStatus, BranchStatus]
    coordinates: tuple[str, ...] | None

    @property
    def status(self) -> BranchStatus:
        """The first of `ends` that is a failure, if any."""
        first, last = self.ends
        return last if first == BranchStatus.successful else first

    @property
    def ok(self) -> bool:
        """Whether the branch was followed as far as it goes within the bounds."""
        return bool(self.status == BranchStatus.successful)

    def __repr__(self) -> str:
        counts = collections.Counter(point.kind for point in self.bifurcations)
        parts = [
            f"{self.name} in [{self.parameter.min():.7g}, {self.parameter.max():.7g}]",
            f"{len(self.parameter)} orbits",
            f"{self.stable.sum()} stable",
            f"bifurcations={dict(counts)}",
        ]
        if not self.ok:
            parts.append(BranchStatus[self.status])  # type: ignore[misc]
        return f"Branch({', '.join(parts)})"
