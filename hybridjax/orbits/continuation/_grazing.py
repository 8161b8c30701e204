"""The parameter at which an impact becomes tangent, from the orbits that lead up to it."""

import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import KroghInterpolator

from .._tolerance import Tolerance
from ._curve import OrbitCurve
from ._family import CurvePoint
from ._nonsmooth import barely_meets, event_signature, slowest_event, speed_of

_NODES = 8
"""The most orbits to extrapolate from."""
_RATIO = 1.2
"""The least ratio of their speeds of crossing. Nearer ones would amplify the integrator's error."""
_FIRST_STEP, _MOST_STEPS = 1e-5, 100
"""The first step back along the curve, where Newton's method has little room, and their number."""
_ACCURATE = Tolerance(0.28)
"""An extrapolation that is less certain, against the parameter's range, comes with a warning."""


def grazing_limit(
    curve: OrbitCurve, recent: Sequence[CurvePoint], last: CurvePoint
) -> float | None:
    """The first parameter's value at which an event that `last` barely meets becomes tangent.

    The return map's slope grows without bound there, so Newton's method stops short of it. The
    parameter is smooth in the speed of crossing, and is extrapolated to a speed of zero.
    """
    if not barely_meets(curve.family, last):
        return None
    nodes = list(itertools.islice(_nodes(curve, recent, last), _NODES))
    if not nodes:
        return None
    speeds, values = np.transpose(nodes)
    limits = [KroghInterpolator(speeds[:k], values[:k])(0.0) for k in range(1, len(nodes) + 1)]
    # A higher degree gains until it feels the integrator's error, or the far end of the curve.
    changes = np.abs(np.diff(limits, prepend=np.inf))
    best = np.argmin(changes)
    if changes[best] > _ACCURATE(last.error) * curve.widths[0]:
        warnings.warn(
            f"The grazing at {curve.family.names[0]} = {limits[best]:.7g} is extrapolated from "
            f"orbits that stop at {values[0]:.7g}, and its last digits are uncertain. "
            "Find the orbit with a smaller dt or rtol, or more segments.",
            stacklevel=2,
        )
    return float(limits[best])


def _nodes(
    curve: OrbitCurve, recent: Sequence[CurvePoint], last: CurvePoint
) -> Iterator[tuple[float, float]]:
    """The speed of crossing and the first parameter: at `last`, then at ever faster crossings."""
    event, kept = slowest_event(curve.family, last), 0.0
    points = [last, *reversed(recent)]
    for point in itertools.chain(points, _behind(curve, points[-1])):
        speed = speed_of(curve.family, point, event)
        if not speed > kept / _RATIO:
            return
        if speed > kept * _RATIO:
            kept = speed
            yield speed, point.parameters[0]


def _behind(curve: OrbitCurve, here: CurvePoint) -> Iterator[CurvePoint]:
    """Further orbits with the same events, for a branch that began next to the grazing."""
    length = _FIRST_STEP
    for _ in range(_MOST_STEPS):
        there = curve.advance(here, -length)
        if there is None or event_signature(there.orbit) != event_signature(here.orbit):
            length /= 2
        else:
            here, length = there, length * 1.3
            yield here
