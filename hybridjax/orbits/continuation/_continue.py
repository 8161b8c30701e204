"""Pseudo-arclength continuation of a periodic orbit in one parameter."""

import numpy as np

from ...mechanics._checks import check_system
from ...mechanics._system import System, with_parameters
from .._orbit import Orbit, check_found
from .._parameters import value_of, with_values
from ._branch import Bifurcation, Branch
from ._curve import OrbitCurve
from ._family import CurvePoint, Family, Vector
from ._rows import Measure, check_limits, checked_bounds, follow
from ._starting import first_point, with_early_phase


def continue_orbit(
    system: System,
    orbit: Orbit | Bifurcation,
    parameter: str,
    bounds: tuple[float, float],
    *,
    max_step: float = 0.04,
    max_points: int = 2000,
    measure: Measure | None = None,
    progress: bool | None = None,
) -> Branch:
    """Follow an orbit both ways as a parameter changes, around folds, and locate its bifurcations.

    It reuses the settings that the orbit was found with, and the code compiled for them. A
    conservative family is followed at a constant energy. The loop runs on the host, so it cannot
    be jitted or differentiated. If it is interrupted by Ctrl-C, it returns the orbits so far.

    Args:
        system: The model that `orbit` belongs to.
        orbit: A result of `find_orbit`. Or a flip of an earlier branch, to step onto the orbit of
            twice the period; or a branch point, to follow the other branch through it.
        parameter: The name of a real number in `system`: a field, or an entry of one, such as
            `"damping[0]"` or `"inertia[1, 2, 2]"`. Dots reach into its modules.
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
    value_of(system, parameter)
    point = orbit if isinstance(orbit, Bifurcation) else None
    if isinstance(orbit, Bifurcation):
        _check_switch(orbit, parameter)
        system, orbit = at_bifurcation(system, orbit, parameter), orbit.orbit
    check_found(orbit)
    orbit.settings.check_usable()
    check_limits(max_step, max_points)
    value, leaves = value_of(system, parameter), None if point is None else point.kind
    limits, width = checked_bounds(bounds, parameter, value)

    laps = 2 if leaves == "flip" else 1
    family = Family(system, (parameter,), orbit.settings.repeated(laps), orbit.state)
    curve = OrbitCurve(family, np.array([limits]), np.array([width]))
    first = first_point(curve, orbit, np.array([value]), leaves, laps)
    start = curve.with_slope(first if point else with_early_phase(curve, first))
    if start is None:
        raise ValueError(
            f"The cycle fails as soon as {parameter} changes. Start from another orbit."
        )
    if point is None:
        start = curve.oriented(start, np.eye(len(start.u))[-1])
    else:
        start = start._replace(tangent=_other_tangent(curve, start, point) * curve.sizes(start))
    rows = follow(curve, start, leaves, max_step, max_points, measure, progress)
    values, coordinates = rows.pop("parameters")[:, 0], orbit.trajectory.coordinates
    return Branch(name=parameter, parameter=values, coordinates=coordinates, **rows)


def at_bifurcation(system: System, point: Bifurcation, name: str) -> System:
    """The system with the values of its parameters at `point`."""
    values = point.parameters or {name: point.parameter}
    for known in values:
        value_of(system, known)
    return with_values(system, values)


def _check_switch(point: Bifurcation, parameter: str) -> None:
    if point.kind not in ("flip", "branch_point"):
        raise ValueError(
            f"Only a flip or a branch point has a branch to step onto, not a {point.kind}."
        )
    if point.kind == "branch_point" and list(point.parameters) != [parameter]:
        raise ValueError(
            f"The branches at this point cross as {', '.join(point.parameters)} changes, so the "
            f"other cannot be followed in {parameter!r} from here."
        )


def _other_tangent(curve: OrbitCurve, start: CurvePoint, point: Bifurcation) -> Vector:
    """The direction in which to leave the known branch, in the curve's units.

    At a flip it is the critical eigenvector. At a branch point the Jacobian has two null vectors,
    and it is the combination that is at right angles to the known branch.
    """
    free = curve.free(start)
    free[-1] = point.kind == "branch_point"
    null = np.zeros((2, len(free)))
    right = np.linalg.svd(start.slope[:, free])[2][-2:]
    null[-len(right) :, free] = right
    if point.kind == "flip":
        return null[-1]
    known = point.tangent / start.without_nodes(curve.sizes(start))
    along = np.linalg.lstsq(np.array([start.without_nodes(x) for x in null]).T, known)[0]
    return along[0] * null[1] - along[1] * null[0]
