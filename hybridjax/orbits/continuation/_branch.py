"""A curve of periodic orbits, and the special points on it."""

import collections
import dataclasses
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, PyTree

from ...mechanics._state import State
from ...simulation._archive import PathLike
from .._orbit import Orbit
from . import _files

Kind = Literal["fold", "branch_point", "flip", "neimark_sacker", "grazing", "sliding", "end"]


class BranchStatus(eqx.Enumeration):
    """Why a branch stops. `BranchStatus[branch.status]` is the message, with its remedy."""

    successful = "The branch reaches a bound, closes on itself, or ends at its last bifurcation."
    max_period = "The period outgrows max_period. Find the orbit again with a larger one."
    max_points = "The branch has max_points points. Raise it, or narrow the bounds."
    stalled = (
        "No further orbit was found, though no phase vanishes and nothing grazes. Use a smaller "
        "dt, or more segments if the multipliers are large. Look for a discontinuity of the model "
        "at the last orbit, and whether that still crosses the section."
    )
    interrupted = "The continuation was interrupted. Go on from an orbit at this end."
    at_rest = (
        "The orbits shrink onto an equilibrium, as at a Hopf point, next to the last parameter. "
        "If others lie beyond it, find one and continue that."
    )


@dataclasses.dataclass(frozen=True)
class Bifurcation:
    """A special point of a branch.

    Attributes:
        kind: `"fold"`, where the branch turns back; `"branch_point"`, where another crosses it;
            `"flip"`, where a multiplier passes -1; `"neimark_sacker"`, where a complex pair leaves
            the unit circle; `"grazing"`, where an event appears or disappears; `"sliding"`, where
            a phase of sticking does; or `"end"`, where a phase vanishes with the orbit.
        parameter: The parameter's value; on a curve in two parameters, that of the first.
        orbit: The orbit there, or at a tangent impact the nearest that could be found.
        index: Its place along the branch: the last row at or before it.
        parameters: By name, the values at `orbit` of all parameters that were varied.
        tangent: The direction of the branch, in (q, v, t, memory) and then those parameters.
    """

    kind: Kind
    parameter: float
    orbit: Orbit = dataclasses.field(repr=False)
    index: int = dataclasses.field(default=0, repr=False)
    _: dataclasses.KW_ONLY
    parameters: dict[str, float] = dataclasses.field(
        default_factory=dict, repr=False, compare=False
    )
    tangent: Any = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def period(self) -> float:
        """The period of `orbit`."""
        return float(self.orbit.period)


class _Rows:
    """What branches and curves of bifurcations share."""

    bifurcations: list[Bifurcation]
    ends: tuple[BranchStatus, BranchStatus]

    @property
    def status(self) -> BranchStatus:
        """The first of `ends` that is a failure, if any."""
        first, last = self.ends
        return last if first == BranchStatus.successful else first

    @property
    def ok(self) -> bool:
        """Whether the branch was followed as far as it goes within the bounds."""
        return bool(self.status == BranchStatus.successful)

    def save(self, path: PathLike) -> None:
        """Write everything to exactly `path`, as a versioned .npz file without pickle.

        A section or a control that is a function is left out. An existing file is replaced only
        once the new one is complete.
        """
        _files.save(self, path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote.

        Raises:
            FileFormatError: If the file is damaged, of another kind, or from a newer release.
        """
        return _files.load(cls, Bifurcation, path)

    def _summary(self, *parts: str) -> str:
        counts = collections.Counter(point.kind for point in self.bifurcations)
        failure = [] if self.ok else [BranchStatus[self.status]]  # type: ignore[misc]
        listing = ", ".join([*parts, f"bifurcations={dict(counts)}", *failure])
        return f"{type(self).__name__}({listing})"


@dataclasses.dataclass(frozen=True, eq=False)
class Branch(_Rows):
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
        section_states: The states after every crossing of the section in a period, `state` first.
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
    section_states: State | None = dataclasses.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        stable = f"{self.stable.sum()} stable"
        return self._summary(_span(self.name, self.parameter), f"{len(self.period)} orbits", stable)


@dataclasses.dataclass(frozen=True, eq=False)
class BifurcationCurve(_Rows):
    """The orbits at which one kind of bifurcation happens, along a curve in two parameters.

    Attributes:
        kind: The kind of bifurcation.
        names: The names of the parameters.
        parameters: Their values, from the end at which the first is lower to the other.
        period: The periods.
        multipliers: As in `Orbit`.
        state: The states just after the section, stacked.
        measures: What `measure` returned for each orbit, stacked; otherwise `None`.
        bifurcations: Where the curve grazes or ends, in the order of the rows.
        ends: Why the curve stops at its first row, and at its last.
    """

    kind: Kind
    names: tuple[str, ...]
    parameters: Float[np.ndarray, "points 2"]
    period: Float[np.ndarray, " points"]
    multipliers: Complex[np.ndarray, "points k"]
    state: State
    measures: PyTree
    bifurcations: list[Bifurcation]
    ends: tuple[BranchStatus, BranchStatus]

    def __repr__(self) -> str:
        spans = map(_span, self.names, self.parameters.T)
        return self._summary(self.kind, *spans, f"{len(self.period)} orbits")


def _span(name: str, values: np.ndarray) -> str:
    return f"{name} in [{values.min():.7g}, {values.max():.7g}]"
