"""The curve around two neighbouring points: the zero of a test function, and the next point."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import KroghInterpolator
from scipy.optimize import brentq

from .._tolerance import Tolerance
from ._curve import OrbitCurve
from ._family import CurvePoint, Vector

Test = Callable[[CurvePoint], float]
_LOCATED = Tolerance(0.7)
"""The error in arclength at which a zero is located, a little above the corrector's own."""
_SPACING = 1e-3, 5e-3
"""The least and the greatest distance between the orbits from which a branch point is interpolated.

Nearer ones feel the integrator's error, and farther ones the polynomial's.
"""
_PLACES = np.array([-3, -2, -1, 1, 2, 3])


def zero_of(curve: OrbitCurve, first: CurvePoint, last: CurvePoint, test: Test) -> CurvePoint:
    """The point nearest to the zero of `test`, by Brent's method in the arclength."""
    length = curve.arclength(first, last)
    points = {0.0: first, length: last}

    def at(s: float) -> CurvePoint | None:
        """Predicted from the nearest points on both sides, so that the last ones need no step."""
        around = max(x for x in points if x < s), min(x for x in points if x > s)
        nearest = points[min(around, key=lambda x: abs(x - s))]
        return _predicted(curve, first, [curve.polished(points[x]) for x in around], s, nearest)

    def value(s: float) -> float:
        point = points.get(s) or at(s) or curve.advance(first, s) or curve.advance(last, s - length)
        if point is None:
            raise LookupError
        points[s] = point
        return test(point)

    with contextlib.suppress(LookupError):
        brentq(value, 0.0, length, xtol=_LOCATED(first.error), disp=False)
    return min(points.values(), key=lambda point: abs(test(point)))


def singular_zero_of(
    curve: OrbitCurve, first: CurvePoint, last: CurvePoint, test: Test
) -> CurvePoint | None:
    """The same where two branches cross, interpolated from orbits on both sides.

    Newton's method is singular there. The integrator's error also breaks the symmetry behind a
    pitchfork, so that the computed branches swerve and miss each other.
    """
    length = curve.arclength(first, last)
    spacing = np.clip(length / 4, *_SPACING)
    zero = length * test(first) / (test(first) - test(last))
    for _ in range(3):
        centre, places = zero, zero + spacing * _PLACES
        found = [
            (s, point) for s in places if (point := _predicted(curve, first, (first, last), s))
        ]
        found = [
            (s, point) for s, point in found if abs(curve.arclength(first, point) - s) < spacing / 4
        ]
        if len(found) < 3:
            return None
        s = np.array([curve.arclength(first, point) for _, point in found])
        roots: Any = np.polynomial.Polynomial.fit(
            s, [test(p) for _, p in found], len(s) - 1
        ).roots()
        zero = roots[np.argmin(np.abs(roots - centre))].real
        if abs(zero - centre) < spacing / 4:
            path = KroghInterpolator(s, np.array([point.u for _, point in found]))
            point = curve.near(first, path(zero))
            point = point and curve.with_slope(point)
            return point and point._replace(tangent=path.derivative(zero))
    return None


def change_of(
    curve: OrbitCurve,
    first: CurvePoint,
    last: CurvePoint,
    what: Callable[[CurvePoint], Any],
    within: float,
) -> CurvePoint:
    """A point `within` that arclength of where `what` changes, by bisection."""
    low, high, nearest = 0.0, curve.arclength(first, last), last
    while high - low > within:
        middle = (low + high) / 2
        point = _predicted(curve, first, (first, last), middle) or curve.advance(first, middle)
        if point is None:
            break
        low, high = (middle, high) if what(point) == what(first) else (low, middle)
        nearest = point
    return nearest


def extrapolation(
    curve: OrbitCurve, behind: CurvePoint | None, here: CurvePoint, length: float
) -> Any:
    """How far the cubic through the last two points lies off the tangent, that far ahead."""
    offset = _off_tangent(curve, here, (behind, here), length) if behind else None
    return 0.0 if offset is None else offset


def _predicted(
    curve: OrbitCurve,
    origin: CurvePoint,
    points: Sequence[CurvePoint],
    s: float,
    known: CurvePoint | None = None,
) -> CurvePoint | None:
    """The curve's point at an arclength from `origin`, predicted from `points`."""
    offset = _off_tangent(curve, origin, points, s)
    return None if offset is None else curve.advance(origin, s, offset, known)


def _off_tangent(
    curve: OrbitCurve, origin: CurvePoint, points: Sequence[CurvePoint], s: float
) -> Vector | None:
    """The cubic through two points and their tangents, less the tangent at `origin`.

    It is taken at the arclength `s` from there, and is `None` unless the points lie in order.
    """
    heading = curve.direction(origin, origin.tangent) / curve.sizes(origin)
    first, last = (point.u - origin.u for point in points)
    with np.errstate(divide="ignore", invalid="ignore"):
        tangent, *slopes = (x.tangent / (heading @ x.tangent) for x in (origin, *points))
    span = heading @ (last - first)
    if not span > 0 or not np.all(np.isfinite(slopes)):
        return None
    x = (s - heading @ first) / span
    bulge = (1 - x) * (span * slopes[0] - (last - first)) - x * (span * slopes[1] - (last - first))
    return first + x * (last - first) + x * (1 - x) * bulge - s * tangent
