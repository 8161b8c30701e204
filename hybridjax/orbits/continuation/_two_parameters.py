"""Continuation of a bifurcation in two parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...mechanics._checks import check_system
from ...mechanics._system import System, with_parameters
from .._parameters import value_of
from ._branch import Bifurcation, BifurcationCurve
from ._continue import at_bifurcation
from ._critical import CriticalCurve, GrazingCurve
from ._family import CurvePoint, Family
from ._nonsmooth import event_signature
from ._resampling import clear_of_events
from ._rows import Measure, check_limits, checked_bounds, follow
from ._starting import first_point, with_early_phase
from ._tangency import TANGENT, crossing_rates, near_misses

_KINDS = ("fold", "flip", "neimark_sacker", "grazing")
_NUDGES = (1e-4, 1e-3)
"""The perturbations, in typical sizes, with which to get a grazing cycle clear of its guard."""


def continue_bifurcation(
    system: System,
    point: Bifurcation,
    parameters: tuple[str, str],
    bounds: Sequence[tuple[float, float]],
    *,
    max_step: float = 0.04,
    max_points: int = 2000,
    measure: Measure | None = None,
    progress: bool | None = None,
) -> BifurcationCurve:
    """Follow a fold, a flip, a Neimark-Sacker point or a grazing both ways in two parameters.

    The orbits of a grazing curve are those that just miss the event. If that event is the section,
    they are found without a section instead. Like `continue_orbit`, this runs on the host, and
    returns the orbits so far if it is interrupted.

    Args:
        system: The model that the branch was continued with.
        point: One of the branch's `bifurcations`.
        parameters: Two names as for `continue_orbit`, usually with the branch's.
        bounds: For each of them, the lowest and the highest value to go to.
        max_step: The longest step, as a share of the state's size and of the bounds' widths.
        max_points: The most orbits in each direction.
        measure: As for `continue_orbit`.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Raises:
        TypeError, ValueError: For a mistake in the call, or a point that is not one of `system`.
    """
    system = with_parameters(system)
    check_system(system)
    _check(point, parameters, bounds)
    check_limits(max_step, max_points)
    system, names = at_bifurcation(system, point, parameters[0]), tuple(parameters)
    values = np.array([value_of(system, name) for name in names])
    limits, widths = map(np.array, zip(*map(checked_bounds, bounds, names, values), strict=True))
    family = Family(system, names, point.orbit.settings, point.orbit.state)
    kind = GrazingCurve if point.kind == "grazing" else CriticalCurve
    curve = kind(family, limits, widths, kind=point.kind)

    given = first_point(curve, point.orbit, values, point.kind)
    first: CurvePoint | None = with_early_phase(curve, given)
    if isinstance(curve, GrazingCurve):
        first = _clear_of_guard(curve, first)  # type: ignore[arg-type]
    first = first and curve.with_slope(first)
    start = first and curve.advance(curve.oriented(first, np.eye(len(first.u))[-1]), 0.0)
    if start is None:
        raise ValueError(
            f"No curve of this {point.kind} was found through the point. Pass the system that its "
            f"branch was continued with, and check that {names[0]} or {names[1]} moves it."
        )
    rows = follow(curve, start, None, max_step, max_points, measure, progress)
    del rows["stable"], rows["section_states"]
    return BifurcationCurve(kind=point.kind, names=names, **rows)


def _check(point: Any, parameters: Any, bounds: Any) -> None:
    if not isinstance(point, Bifurcation):
        raise TypeError(f"point must be one of branch.bifurcations, got {type(point).__name__}.")
    if point.kind not in _KINDS:
        raise ValueError(f"Only these kinds have curves to follow: {_KINDS}; not {point.kind!r}.")
    if np.shape(parameters) != (2,) or parameters[0] == parameters[1]:
        raise ValueError(f"parameters must be two different names, got {parameters!r}.")
    if np.shape(np.array(bounds, object)) != (2, 2):
        raise ValueError(f"bounds must be (lowest, highest) for each parameter, got {bounds!r}.")
    point.orbit.settings.check_usable()


def _clear_of_guard(curve: GrazingCurve, point: CurvePoint) -> CurvePoint | None:
    """A cycle near a grazing orbit that misses the guard. It tells the curve which that is."""
    family, events = curve.family, point.orbit.trajectory.events
    misses, rates = near_misses(family, point), crossing_rates(family, point)
    entry, is_met = (
        int(np.argmin(rates)),
        np.min(rates) < min([np.inf, *(x.clearance for x in misses)]),
    )
    if is_met and events.names[events.kind[entry]] == family.settings.event:
        other, point = clear_of_events(curve, point)  # type: ignore[assignment]
        curve.family = other.family
    if point is None:
        return None
    # A cycle from a grazing orbit may meet the guard or not. Those with the fewest events miss it.
    sizes = curve.sizes(point)
    for nudge in _NUDGES:
        free = np.flatnonzero(curve.free(point)).tolist()
        others = [x for i in free for x in curve.neighbours(point, i, nudge * sizes[i])]
        fewest = min((len(event_signature(x.orbit)) for x in others), default=0)
        found = [
            (misses[0], x)
            for x in others
            if len(event_signature(x.orbit)) == fewest
            and (misses := near_misses(curve.family, x))
            and misses[0].clearance < TANGENT
        ]
        if found:
            miss, clear = max(found, key=lambda pair: pair[0])
            curve.guard, curve.events = miss.guard, event_signature(clear.orbit)
            return clear
    return None
