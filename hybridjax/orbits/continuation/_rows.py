"""Runs a continuation both ways from its start, and joins the orbits that it finds into rows."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm.auto import tqdm

from ...mechanics._system import System
from ...simulation._grid import positive_integer
from .._orbit import Orbit, section_states
from ._branch import Bifurcation, BranchStatus, Kind
from ._curve import OrbitCurve
from ._family import CurvePoint
from ._stepping import Continuation

Measure = Callable[[System, Orbit], PyTree]


def check_limits(max_step: float, max_points: int) -> None:
    """Raise if a limit on the steps is out of range."""
    if not 0 < max_step <= 1:
        raise ValueError(f"max_step must lie in (0, 1], got {max_step}.")
    positive_integer("max_points", max_points)


def checked_bounds(bounds: Any, name: str, value: float) -> tuple[list[float], float]:
    """The bounds of one parameter, and its typical range."""
    if np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
        raise ValueError(f"bounds must be (lowest, highest), got {bounds!r}.")
    if not bounds[0] <= value <= bounds[1]:
        raise ValueError(
            f"The orbit has {name} = {value}, outside the bounds {bounds}. Widen them."
        )
    low, high = map(float, bounds)
    return [low, high], high - low if np.isfinite(high - low) else abs(value) or 1.0


def follow(
    curve: OrbitCurve,
    start: CurvePoint,
    leaves: Kind | None,
    max_step: float,
    max_points: int,
    measure: Measure | None,
    progress: bool | None,
) -> dict[str, Any]:
    """The columns of a branch by name, with its `bifurcations` and `ends`.

    `leaves` is the kind of bifurcation at `start`, if the branch leaves another there. After a
    `KeyboardInterrupt` the result has the rows so far.
    """
    names = curve.family.names

    def row(point: CurvePoint) -> dict[str, Any]:
        orbit = point.orbit
        measured = (
            None if measure is None else measure(curve.family.system_at(point.parameters), orbit)
        )
        values = zip(names, point.parameters, strict=True)
        bar.set_postfix_str(", ".join(f"{name} = {x:.7g}" for name, x in values), refresh=False)
        bar.update()
        known = {
            name: getattr(orbit, name) for name in ("period", "multipliers", "stable", "state")
        }
        return known | {
            "parameters": point.parameters,
            "measures": measured,
            "section_states": section_states(orbit),
        }

    with tqdm(unit=" orbits", disable=None if progress is None else not progress) as bar:
        middle, is_singular = row(start), leaves is not None
        ahead = Continuation(curve, start, row, max_step, is_singular)
        behind = Continuation(
            curve, start._replace(tangent=-start.tangent), row, max_step, is_singular
        )
        # The other half of a doubled branch holds the same orbits, half a period later.
        if leaves == "flip":
            behind.status = BranchStatus.successful
        with contextlib.suppress(KeyboardInterrupt):
            ahead.run(int(max_points))
            if ahead.is_loop:
                behind.status = BranchStatus.successful
            elif leaves != "flip":
                behind.run(int(max_points))
    if leaves == "branch_point":
        ahead.found.insert(0, (leaves, start, 0))
    return _joined(names, behind, middle, ahead)


def _joined(
    names: tuple[str, ...], behind: Continuation, middle: Any, ahead: Continuation
) -> dict[str, Any]:
    """The rows run from the end at which the first parameter is lower to the other."""
    first, last = ([middle, *part.rows][-1]["parameters"][0] for part in (behind, ahead))
    if first > last:
        behind, ahead = ahead, behind
    rows, offset = [*behind.rows[::-1], middle, *ahead.rows], len(behind.rows)
    places = [(kind, point, -int(np.ceil(place))) for kind, point, place in behind.found[::-1]]
    places += [(kind, point, int(place)) for kind, point, place in ahead.found]
    bifurcations = [
        Bifurcation(
            kind,
            float(point.parameters[0]) if point.limit is None else point.limit,
            point.orbit,
            offset + index,
            parameters=dict(zip(names, point.parameters.tolist(), strict=True)),
            tangent=point.without_nodes(point.tangent),
        )
        for kind, point, index in places
    ]
    columns = jax.tree.map(lambda *values: np.stack(values), *rows)
    return columns | {"bifurcations": bifurcations, "ends": (behind.status, ahead.status)}
