"""The bifurcations between two neighbouring orbits of a branch."""

import numpy as np
from jaxtyping import Complex

from .._friction import has_slip_events
from .._tolerance import RANK, Tolerance
from ._branch import Kind
from ._curve import OrbitCurve
from ._family import CurvePoint
from ._locating import Test, change_of, singular_zero_of, zero_of
from ._nonsmooth import sticking_phases

_NEAR = 1e-2
"""How near to its critical value a multiplier must be for a change of sign to be a bifurcation."""
_SAME = 1e-6
"""Two zeros this near are one bifurcation, found through both multipliers of a complex pair."""
_COMPLEX = 1e-4
"""The least imaginary part of a complex pair. Rounding splits a double real multiplier by less."""
_UPRIGHT = Tolerance(0.62)
"""If the parameter varies by less over a step, it is rounding that turns the branch back."""
_NEUTRAL = Tolerance(0.45)
"""A multiplier this near to 1 at both ends of a step belongs to a conserved quantity."""
_CROSSING = 0.05
"""At a branch point the Jacobian's least singular value falls below this share of the ends'."""

Found = tuple[Kind, CurvePoint]


def between(
    curve: OrbitCurve, first: CurvePoint, last: CurvePoint, is_singular: bool
) -> list[Found]:
    """The bifurcations between two points, in order. Each is the zero of a test function.

    If one of the two `is_singular`, its multiplier at 1 is not reported again.
    """
    tests: list[tuple[Kind, Test]] = [("flip", _flipping)]
    fewer, more = sorted(int(np.sum(_excess(point) > 0)) for point in (first, last))
    # A multiplier at 1 comes before a pair that is about to leave, and would be taken for it.
    tests += [("neimark_sacker", _leaving(k + is_singular)) for k in range(fewer, more - 1)]
    found = [] if is_singular else _at_one(curve, first, last)
    for kind, test in tests:
        if test(first) * test(last) < 0:
            point = zero_of(curve, first, last, test)
            is_new = all(k != kind or curve.distance(point, s.u) > _SAME for k, s in found)
            if is_new and is_critical(kind, point):
                found.append((kind, point))
    is_logged = has_slip_events(first.orbit.trajectory)
    if not is_logged and sticking_phases(first.orbit) != sticking_phases(last.orbit):
        within = resolution(first) / 16
        found.append(
            ("sliding", change_of(curve, first, last, lambda p: sticking_phases(p.orbit), within))
        )
    return sorted(found, key=lambda pair: curve.distance(first, pair[1].u))


def resolution(point: CurvePoint) -> float:
    """The share of the period that one step takes. A shorter phase may fall between two rows."""
    return point.orbit.settings.dt / float(point.orbit.period)


def _at_one(curve: OrbitCurve, first: CurvePoint, last: CurvePoint) -> list[Found]:
    """Folds and branch points.

    At a fold the parameter turns back and a multiplier passes 1. At a branch point only one of the
    two happens: the first on the parabola of a pitchfork, and the second on any other branch.
    """
    ends = first, last
    neutral = min(int(np.sum(np.abs(multipliers_of(p) - 1) < _NEUTRAL(p.error))) for p in ends)

    def passing(point: CurvePoint) -> float:
        offsets = multipliers_of(point) - 1
        return np.prod(offsets[np.argsort(np.abs(offsets))[neutral:]]).real

    turns, passes = (test(first) * test(last) < 0 for test in (_turning, passing))
    if turns != passes:
        point = singular_zero_of(curve, first, last, _turning if turns else passing)
        # In a linear model the point has one more symmetry, which takes the critical multiplier.
        if point is not None and point.cycle.free.sum() < min(p.cycle.free.sum() for p in ends):
            return [("branch_point", point)]
        if point is not None and is_critical("branch_point", point):
            least = [_least_singular_value(curve, p, neutral) for p in (point, first, last)]
            if least[0] < _CROSSING * max(least[1:]):
                return [("branch_point", point)]
    if not turns:
        return []
    point = zero_of(curve, first, last, _turning)
    # Where the branch stands upright, rounding alone turns it back and forth.
    spread = np.ptp([p.u[-1] for p in (first, point, last)]) / curve.widths[-1]
    return (
        [("fold", point)] if spread > _UPRIGHT(point.error) and is_critical("fold", point) else []
    )


def _least_singular_value(curve: OrbitCurve, point: CurvePoint, neutral: int) -> float:
    """Of the residual's Jacobian, beside the zeros of the tangent and the `neutral` directions."""
    values = np.linalg.svd(point.slope[:, curve.free(point)], compute_uv=False)
    return values[max(len(values) - 2 - neutral, 0)]


def multipliers_of(point: CurvePoint) -> Complex[np.ndarray, " k"]:
    """The multipliers, without the 1 of a conservative family."""
    values = np.asarray(point.orbit.multipliers)
    in_family = point.cycle.energy_drift and not point.is_isolated
    return np.delete(values, np.argmin(np.abs(values - 1))) if in_family else values


def _turning(point: CurvePoint) -> float:
    return point.tangent[-1]


def _flipping(point: CurvePoint) -> float:
    return np.prod(multipliers_of(point) + 1).real


def _excess(point: CurvePoint) -> np.ndarray:
    """How far outside the unit circle each multiplier is. Neutral ones are just inside."""
    return np.abs(multipliers_of(point)) - 1 - RANK(point.error)


def _leaving(k: int) -> Test:
    return lambda point: _excess(point)[k]


def is_critical(kind: Kind, point: CurvePoint) -> bool:
    """Whether the multipliers agree. A test may also change sign by a jump, as at a corner."""
    values = multipliers_of(point)
    if kind == "neimark_sacker":
        return bool(np.any((np.abs(np.abs(values) - 1) < _NEAR) & (np.abs(values.imag) > _COMPLEX)))
    return bool(np.any(np.abs(values - (-1 if kind == "flip" else 1)) < _NEAR))
