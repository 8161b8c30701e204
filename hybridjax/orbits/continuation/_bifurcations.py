"""Finds the smooth bifurcations between two neighbouring orbits of a branch."""

import contextlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex
from scipy.optimize import brentq

from .._tolerance import RANK, Tolerance
from ._branch import Kind
from ._curve import CurvePoint, OrbitCurve

Test = Callable[[CurvePoint], float]
_NEAR = 1e-2
"""How near to its critical value a multiplier must be for a change of sign to be a bifurcation."""
_SAME = 1e-6
"""Two zeros this near are one bifurcation, found through both multipliers of a complex pair."""
_COMPLEX = 1e-4
"""The least imaginary part of a complex pair. Rounding splits a double real multiplier by less."""
_UPRIGHT = Tolerance(0.62)
"""If the parameter varies by less over a step, it is rounding that turns the branch back."""
_LOCATED = Tolerance(0.7)
"""The error in arclength at which a zero is located, a little above the corrector's own."""


def between(
    curve: OrbitCurve, first: CurvePoint, last: CurvePoint
) -> list[tuple[Kind, CurvePoint]]:
    """The bifurcations between two points, in order. Each is the zero of a test function."""
    tests: list[tuple[Kind, Test]] = [("fold", _turning), ("flip", _flipping)]
    fewer, more = sorted(int(np.sum(_excess(point) > 0)) for point in (first, last))
    tests += [("neimark_sacker", _leaving(k)) for k in range(fewer, more - 1)]
    found: list[tuple[Kind, CurvePoint]] = []
    for kind, test in tests:
        if test(first) * test(last) < 0:
            point = _zero(curve, first, last, test)
            is_new = all(k != kind or curve.distance(point, s.u) > _SAME for k, s in found)
            # Where the branch stands upright, rounding alone turns it back and forth.
            spread = np.ptp([s.parameter for s in (first, point, last)]) / curve.width
            is_clear = kind != "fold" or spread > _UPRIGHT(point.error)
            if is_new and is_clear and _is_critical(kind, point):
                found.append((kind, point))
    return sorted(found, key=lambda pair: curve.distance(first, pair[1].u))


def multipliers_of(point: CurvePoint) -> Complex[np.ndarray, " k"]:
    """The multipliers, without the 1 of a conservative family."""
    values = np.asarray(point.orbit.multipliers)
    return np.delete(values, np.argmin(np.abs(values - 1))) if point.cycle.energy_drift else values


def _turning(point: CurvePoint) -> float:
    return point.tangent[-1]


def _flipping(point: CurvePoint) -> float:
    return np.prod(multipliers_of(point) + 1).real


def _excess(point: CurvePoint) -> np.ndarray:
    """How far outside the unit circle each multiplier is. Neutral ones are just inside."""
    return np.abs(multipliers_of(point)) - 1 - RANK(point.error)


def _leaving(k: int) -> Test:
    return lambda point: _excess(point)[k]


def _is_critical(kind: Kind, point: CurvePoint) -> bool:
    """Whether the multipliers agree. A test may also change sign by a jump, as at a corner."""
    values = multipliers_of(point)
    if kind == "neimark_sacker":
        return bool(np.any((np.abs(np.abs(values) - 1) < _NEAR) & (np.abs(values.imag) > _COMPLEX)))
    return bool(np.any(np.abs(values - (1 if kind == "fold" else -1)) < _NEAR))


def _zero(curve: OrbitCurve, first: CurvePoint, last: CurvePoint, test: Test) -> CurvePoint:
    """The point nearest to the zero of `test`, by Brent's method in the arclength."""
    length = curve.direction(first, first.tangent) @ ((last.u - first.u) / curve.sizes(first))
    points = {0.0: first, length: last}

    def value(s: float) -> float:
        point = points.get(s) or curve.advance(first, s)
        point = point or curve.advance(last, s - length)
        if point is None:
            raise LookupError
        points[s] = point
        return test(point)

    with contextlib.suppress(LookupError):
        brentq(value, 0.0, length, xtol=_LOCATED(first.error), disp=False)
    return min(points.values(), key=lambda point: abs(test(point)))
