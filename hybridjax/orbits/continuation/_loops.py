"""Whether a curve of orbits has come back to its start."""

import jax
import numpy as np

from .._vector import entries
from ._curve import OrbitCurve
from ._family import CurvePoint
from ._nonsmooth import event_signature, event_speeds
from ._starting import has_plane

_OTHER_PHASE = 0.3
"""Starts on a moving plane that are this far apart have tangents that cannot be compared."""
_STRETCH = 20
"""How many times longer a step may be on one section than on another."""


def apart(curve: OrbitCurve, point: CurvePoint, other: CurvePoint) -> float:
    """The distance of two orbits, whatever their nodes and, on a moving plane, their phases."""
    sizes = np.append(point.cycle.scale, curve.widths)
    offset = point.without_nodes(other.u - point.u)
    # Around a range of locking, an angle gains the turn that it gains in a cycle, or time a period.
    shift = np.append(point.cycle.symmetry.shift, 0 * curve.widths)
    turns = np.abs(shift) > sizes / 10
    offset[turns] -= shift[turns] * np.round(offset[turns] / shift[turns])
    if has_plane(point):
        runs = [x.orbit.trajectory for x in (point, other)]
        rows = [[x.q, x.v, *jax.tree.leaves(x.aux), x.t] for x in runs]
        ranges = [np.hstack([np.ptp(part, axis=0).ravel() for part in x]) for x in rows]
        offset[: len(point.cycle.scale)] = 0
        offset[: len(ranges[0])] = ranges[1] - ranges[0]
    return float(np.linalg.norm(offset / sizes))


def jumps_over(
    curve: OrbitCurve, start: CurvePoint, last: CurvePoint, ahead: CurvePoint, length: float
) -> bool:
    """Whether `start` lies within a step that takes an event past the section."""
    first, second, own = (x.parameters / curve.widths for x in (last, ahead, start))
    excess = sum(np.linalg.norm(x - own) for x in (first, second)) - np.linalg.norm(second - first)
    is_near = min(apart(curve, x, start) for x in (last, ahead)) < _STRETCH * length
    return bool(is_near and excess < length / 50 and curve.agreement(start, last) > 0)


def share_to(
    curve: OrbitCurve, start: CurvePoint, here: CurvePoint, there: CurvePoint
) -> float | None:
    """The share of the step at which it passes `start` in the same direction, if it does."""
    heading = curve.direction(here, here.tangent) @ curve.direction(here, start.tangent)
    is_aligned, measures = heading > (0 if has_plane(here) else 0.9), [apart]
    if has_plane(here) and curve.distance(here, start.u) > _OTHER_PHASE:
        is_aligned = max(curve.agreement(start, x) for x in (here, there)) > 0
    if has_plane(here) and event_signature(here.orbit) == event_signature(start.orbit) != []:
        measures.insert(0, _apart_at_events)
    for measure in measures if is_aligned else ():
        span, before, after = (
            measure(curve, *pair) for pair in ((here, there), (here, start), (there, start))
        )
        if before + after < 1.02 * span:
            return before / (before + after)
    return None


def _apart_at_events(curve: OrbitCurve, point: CurvePoint, other: CurvePoint) -> float:
    """Like `apart`, for orbits with the same events. Rows miss the speed at an impact by a step."""
    scale = point.cycle.scale
    speeds = scale[entries(point.cycle.start, "v")]
    sizes = np.hstack([speeds, scale[point.cycle.time], curve.widths])
    first, second = (
        np.hstack([event_speeds(x.orbit), x.orbit.period, x.parameters]) for x in (point, other)
    )
    return float(np.linalg.norm((second - first) / sizes))
