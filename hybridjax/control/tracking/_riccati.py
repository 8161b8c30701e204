"""The gains of LQR: Riccati's equation backwards in time, with a jump at each event.

Between events -P' = AᵀP + PA - PBR⁻¹BᵀP + Q, and across one P⁻ = SᵀP⁺S for its saltation S.
"""

import functools
import warnings
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from ._linearise import Linearisation

Ending = Literal["free", "at rest", "periodic"]
Matrix = Float[np.ndarray, "m m"]

_SETTLED, _CALM, _UNSETTLED = 1e-8, 1e-4, 1e-2
"""Changes of the gains as the horizon doubles: one that is rounding, small, and worth a warning."""
_LEAST_DOUBLINGS, _MOST_DOUBLINGS = 8, 64
"""Of the horizon, for gains that do not settle."""
_MOST_GROWTH = 4.0
"""The exponent of the fastest mode over one substep. More would swamp the slow ones."""


class _Span(NamedTuple):
    """Riccati's equation over some time: P at its start is H + ΦᵀP(I + GP)⁻¹Φ for P at its end.

    Two spans make one of the same form, so n doublings cover 2ⁿ times as long.
    """

    transition: Matrix
    reach: Matrix
    cost: Matrix

    def earlier(self, cost: Matrix) -> Matrix:
        """P at the start, given that at the end."""
        closed_loop = np.linalg.solve(np.eye(len(cost)) + self.reach @ cost, self.transition)
        return _symmetric(self.cost + self.transition.T @ cost @ closed_loop)

    def then(self, later: "_Span") -> "_Span":
        """This span, followed by another."""
        coupling = np.eye(len(self.cost)) + later.cost @ self.reach
        onward = np.linalg.solve(coupling, later.transition.T).T
        reach = _symmetric(later.reach + onward @ self.reach @ later.transition.T)
        return _Span(onward @ self.transition, reach, self.earlier(later.cost))


def gains(
    times: Float[np.ndarray, " knots"],
    linear: Linearisation,
    saltations: dict[int, Matrix],
    weights: tuple[Matrix, Float[np.ndarray, "inputs inputs"]],
    ending: Ending,
    signs: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "knots inputs m"]:
    """K = R⁻¹BᵀP at each knot. `saltations` are by the knot before them.

    At a free end P = Q. At rest it is that of staying at the last knot for ever, and on a cycle
    periodic, but for the `signs` that a cycle gives its quaternions.
    """
    (Q, R), (A, B, tangent) = weights, (np.asarray(x, float) for x in linear[2:5])
    Q = np.asarray(linear.error.transpose(0, 2, 1) @ Q @ linear.error)
    feedback = np.linalg.solve(R, B.transpose(0, 2, 1))
    hamiltonians = np.block([[A, -B @ feedback], [-Q, -A.transpose(0, 2, 1)]])
    steps = [
        _across(saltations[k]) if k in saltations else _over(np.mean(hamiltonians[k : k + 2], 0), h)
        for k, h in enumerate(np.diff(times))
    ]
    steps = [_across(onto).then(step) for onto, step in zip(tangent, steps, strict=False)]
    last, end = Q[-1], _across(tangent[-1])
    if ending == "at rest":
        stay = end.then(_over(hamiltonians[-1], times[-1] - times[0])).then(end)
        last = _settled(stay, last, feedback[-1:])
    elif ending == "periodic":
        cycle = functools.reduce(_Span.then, [*steps, end], _across(np.diag(signs)))
        last = _settled(cycle, last, feedback)
    costs = [end.earlier(last)]
    for step in reversed(steps):
        costs.append(step.earlier(costs[-1]))
    return feedback @ np.array(costs[::-1])


def _over(hamiltonian: np.ndarray, h: float) -> _Span:
    """The span of a time `h`, which is exact if the coefficients are constant."""
    growth = h * np.abs(np.linalg.eigvals(hamiltonian)).max()
    doublings, m = int(np.ceil(np.log2(max(growth / _MOST_GROWTH, 1)))), len(hamiltonian) // 2
    flow = expm(-h / 2**doublings * hamiltonian)
    transition = np.linalg.inv(flow[:m, :m])
    span = _Span(transition, transition @ flow[:m, m:], flow[m:, :m] @ transition)
    for _ in range(doublings):
        span = span.then(span)
    return span


def _across(matrix: Matrix) -> _Span:
    return _Span(matrix, np.zeros(matrix.shape), np.zeros(matrix.shape))


def _settled(span: _Span, last: Matrix, feedback: Float[np.ndarray, "knots inputs m"]) -> Matrix:
    """P before ever more repeats of `span`, until the gains no longer tell the difference.

    P itself need not settle: it grows without end along a mode that no input reaches.
    """
    best, least, old = last, np.inf, last
    with np.errstate(all="ignore"):
        for doublings in range(_MOST_DOUBLINGS):
            try:
                cost, span = span.earlier(last), span.then(span)
            except np.linalg.LinAlgError:
                break
            change, old = _change(feedback @ old, feedback @ cost), cost
            # Gains that creep on after a long calm would steer by the design's own small errors.
            creeps = doublings > _LEAST_DOUBLINGS and least <= min(change, _CALM)
            if change < least:
                best, least = cost, change
            if least <= _SETTLED or creeps or not np.isfinite(change):
                break
    if not least <= _UNSETTLED:
        warnings.warn(
            "The gains do not settle as the horizon grows, so the feedback will not hold the "
            "motion for long. A mode that no input reaches is probably unstable. Add an input, or "
            "give that mode no weight in Q.",
            stacklevel=5,
        )
    return best


def _change(old: np.ndarray, new: np.ndarray) -> float:
    """The largest of any input's gains, against their size. One that has none shows rounding."""
    sizes = np.abs(new).max(axis=(0, 2))
    sizes = np.maximum(sizes, _SETTLED * sizes.max() + np.finfo(float).tiny)
    return float(np.max(np.abs(new - old).max(axis=(0, 2)) / sizes))


def _symmetric(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2
