"""Finds the smooth bifurcations between two neighbouring orbits of a branch."""

import contextlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex
from scipy.optimize import brentq

from ._branch import Kind
from ._curve import Curve, Station
from .._vector import rounding

Test = Callable[[Station], float]
_NEAR = 1e-2
"""How near to its critical value a multiplier must be for a change of sign to be a bifurcation."""


def between(curve: Curve, first: Station, last: Station) -> list[tuple[Kind, Station]]:
    """The bifurcations between two stations, in order. Each is the zero of a test function."""
    tests: list[tuple[Kind, Test]] = [("fold", _turning), ("flip", _flipping)]
    fewer, more = sorted(int(np.sum(_excess(station) > 0)) for station in (first, last))
    tests += [("neimark_sacker", _leaving(k)) for k in range(fewer, more - 1)]
    found: list[tuple[Kind, Station]] = []
    for kind, test in tests:
        if test(first) * test(last) < 0:
            station = _zero(curve, first, last, test)
            is_new = all(k != kind or curve.distance(station, s.u) > 1e-6 for k, s in found)
            # Where the branch stands upright, rounding alone turns it back and forth.
            spread = np.ptp([s.parameter for s in (first, station, last)]) / curve.width
            is_clear = kind != "fold" or spread > rounding(station.error, 0.62)
            if is_new and is_clear and _is_critical(kind, station):
                found.append((kind, station))
    return sorted(found, key=lambda pair: curve.distance(first, pair[1].u))


def multipliers_of(station: Station) -> Complex[np.ndarray, " k"]:
    """The multipliers, without the 1 of a conservative family."""
    values = np.asarray(station.orbit.multipliers)
    return np.delete(values, np.argmin(np.abs(values - 1))) if station.shot.leak else values


def _turning(station: Station) -> float:
    return station.tangent[-1]


def _flipping(station: Station) -> float:
    return np.prod(multipliers_of(station) + 1).real


def _excess(station: Station) -> np.ndarray:
    """How far outside the unit circle each multiplier is. Neutral ones are just inside."""
    return np.abs(multipliers_of(station)) - 1 - rounding(station.error, 0.6)


def _leaving(k: int) -> Test:
    return lambda station: _excess(station)[k]


def _is_critical(kind: Kind, station: Station) -> bool:
    """Whether the multipliers agree. A test may also change sign by a jump, as at a corner."""
    values = multipliers_of(station)
    if kind == "neimark_sacker":
        return bool(np.any((np.abs(np.abs(values) - 1) < _NEAR) & (np.abs(values.imag) > 1e-4)))
    return bool(np.any(np.abs(values - (1 if kind == "fold" else -1)) < _NEAR))


def _zero(curve: Curve, first: Station, last: Station, test: Test) -> Station:
    """The station nearest to the zero of `test`, by Brent's method in the arclength."""
    length = curve.direction(first, first.tangent) @ ((last.u - first.u) / curve.sizes(first))
    stations = {0.0: first, length: last}

    def value(s: float) -> float:
        station = stations.get(s) or curve.advance(first, s)
        station = station or curve.advance(last, s - length)
        if station is None:
            raise LookupError
        stations[s] = station
        return test(station)

    with contextlib.suppress(LookupError):
        brentq(value, 0.0, length, xtol=rounding(first.error, 0.7), disp=False)
    return min(stations.values(), key=lambda station: abs(test(station)))
