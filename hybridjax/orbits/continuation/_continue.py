"""Pseudo-arclength continuation of a periodic orbit in one parameter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm.auto import tqdm

from ...mechanics._checks import check_system, is_concrete
from ...mechanics._system import System, with_parameters
from ...simulation._grid import positive_integer
from .._orbit import Orbit, check_found
from ._branch import Bifurcation, Branch, BranchStatus
from ._curve import CurvePoint, OrbitCurve, parameter_of
from ._stepping import Continuation


def continue_orbit(
    system: System,
    orbit: Orbit | Bifurcation,
    parameter: str,
    bounds: tuple[float, float],
    *,
    max_step: float = 0.04,
    max_points: int = 2000,
    measure: Callable[[System, Orbit], PyTree] | None = None,
    progress: bool | None = None,
) -> Branch:
    """Follow an orbit both ways as a parameter changes, around folds, and locate its bifurcations.

    It reuses the settings that the orbit was found with, and the code compiled for them. A
    conservative family is followed at a constant energy. The loop runs on the host, so it cannot
    be jitted or differentiated.

    Args:
        system: The model that `orbit` belongs to.
        orbit: A result of `find_orbit`. Given a flip from an earlier branch in the same parameter
            instead, it steps onto the orbit of twice the period and follows that.
        parameter: The name of a real scalar field of `system`. Dots reach into its modules.
        bounds: The lowest and the highest value to go to.
        max_step: The longest step, as a share of the state's size and of the bounds' width. Two
            bifurcations of one kind within a step are missed.
        max_points: The most orbits in each direction.
        measure: `measure(system, orbit)` is called on each orbit, with the system at its
            parameter. The results are stacked in `branch.measures`.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Raises:
        TypeError, ValueError: For a mistake in the call, or an orbit that is not one of `system`.
    """
    system = with_parameters(system)
    check_system(system)
    value, flip = _value_of(system, parameter), isinstance(orbit, Bifurcation)
    if isinstance(orbit, Bifurcation):
        if orbit.kind != "flip":
            raise ValueError(f"Only a flip has a branch to step onto, not a {orbit.kind}.")
        value, orbit = orbit.parameter, orbit.orbit
    check_found(orbit)
    low, high = _checked_bounds(bounds, parameter, value)
    if not 0 < max_step <= 1:
        raise ValueError(f"max_step must lie in (0, 1], got {max_step}.")
    most = positive_integer("max_points", max_points)

    settings = orbit.settings
    if flip:
        counts = {
            name: 2 * getattr(settings, name) for name in ("steps", "crossings", "max_events")
        }
        settings = dataclasses.replace(settings, **counts)
    width = high - low if np.isfinite(high - low) else abs(value) or 1.0
    curve = OrbitCurve(system, settings, parameter, (low, high), width)
    if (start := curve.begin(orbit.state, value)) is None:
        raise ValueError(
            "The orbit does not close for this system. Pass the system that it was found with."
        )

    def row(point: CurvePoint) -> tuple:
        found = point.orbit
        here = curve.system_at(point.parameter)
        measured = None if measure is None else measure(here, found)
        bar.set_postfix_str(f"{parameter} = {point.parameter:.7g}", refresh=False)
        bar.update()
        return point.u[-1], found.period, found.multipliers, found.stable, found.state, measured

    with tqdm(unit=" orbits", disable=None if progress is None else not progress) as bar:
        ahead = Continuation(curve, _doubling(start) if flip else start, row, max_step, flip)
        behind = Continuation(curve, start._replace(tangent=-start.tangent), row, max_step)
        ahead.run(most)
        if not flip and not ahead.is_loop:
            behind.run(most)
        return _joined(parameter, behind, row(start), ahead, orbit)


def _value_of(system: System, name: str) -> float:
    try:
        value = parameter_of(system, name)
    except AttributeError:
        fields = ", ".join(repr(field.name) for field in dataclasses.fields(system))
        raise ValueError(
            f"Unknown parameter {name!r}. The fields of {type(system).__name__} are: {fields}."
        ) from None
    if not is_concrete(system):
        raise TypeError("continue_orbit runs on the host, so it cannot be traced. Use find_orbit.")
    if getattr(value, "shape", None) != () or value.dtype.kind != "f":
        raise TypeError(
            f"The parameter {name!r} must be one real number, but it is {value!r}. "
            "Annotate the field as float, and do not make it static."
        )
    return float(value)


def _checked_bounds(bounds: Any, name: str, value: float) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
        raise ValueError(f"bounds must be (lowest, highest), got {bounds!r}.")
    if not bounds[0] <= value <= bounds[1]:
        raise ValueError(
            f"The orbit has {name} = {value}, outside the bounds {bounds}. Widen them."
        )
    return float(bounds[0]), float(bounds[1])


def _doubling(start: CurvePoint) -> CurvePoint:
    """At a flip the doubled orbit leaves along the critical eigenvector, at a fixed parameter."""
    free = start.cycle.symmetry.free
    tangent = np.zeros(len(start.u))
    tangent[:-1][free] = np.linalg.svd(start.slope[:, :-1][:, free])[2][-1]
    return start._replace(tangent=tangent * np.append(start.cycle.scale, 0))


def _joined(
    name: str, behind: Continuation, middle: tuple, ahead: Continuation, orbit: Orbit
) -> Branch:
    """One branch of two continuations from the same orbit."""
    if [middle, *behind.rows][-1][0] > [middle, *ahead.rows][-1][0]:
        behind, ahead = ahead, behind
    rows, offset = [*behind.rows[::-1], middle, *ahead.rows], len(behind.rows)
    points = [
        Bifurcation(kind, point.parameter, point.orbit, offset + index)
        for kind, point, index in (
            *((k, s, -int(np.ceil(place))) for k, s, place in behind.found[::-1]),
            *((k, s, int(place)) for k, s, place in ahead.found),
        )
    ]
    columns = jax.tree.map(lambda *values: np.stack(values), *rows)
    ends: tuple[BranchStatus, BranchStatus] = (behind.status, ahead.status)
    return Branch(name, *columns, points, ends, orbit.trajectory.coordinates)  # type: ignore[call-arg]
