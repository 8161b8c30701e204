"""The gains of LQR: Riccati's equation backwards in time, with a jump at each event.

Between events -P' = AᵀP + PA - PBR⁻¹BᵀP + Q, and across one P⁻ = SᵀP⁺S for its saltation S.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from ._linearise import Linearisation

Ending = Literal["free", "at rest", "periodic"]
Matrix = Float[np.ndarray, "m m"]

_SETTLED, _MOST_SWEEPS = 1e-8, 200
"""The change of the gains that ends the sweeps. A mode that no input reaches never settles."""
_MOST_GROWTH = 4.0
"""The exponent of the fastest mode over one substep. More would swamp the slow ones."""


def gains(
    times: Float[np.ndarray, " knots"],
    linear: Linearisation,
    saltations: dict[int, Matrix],
    weights: tuple[Matrix, Float[np.ndarray, "inputs inputs"]],
    ending: Ending,
    signs: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "knots inputs m"]:
    """K = R⁻¹BᵀP at each knot. `saltations` are by the knot before them.

    At a free end P = Q. At rest it is that of staying there for ever, and on a cycle periodic,
    but for the `signs` that a cycle gives its quaternions.
    """
    (Q, R), (A, B, tangent) = weights, (np.asarray(x, float) for x in linear[2:5])
    Q = np.asarray(linear.error.transpose(0, 2, 1) @ Q @ linear.error)
    feedback = np.linalg.solve(R, B.transpose(0, 2, 1))
    hamiltonians = np.block([[A, -B @ feedback], [-Q, -A.transpose(0, 2, 1)]])
    steps = [
        _across(saltations[k]) if k in saltations else _back(np.mean(hamiltonians[k : k + 2], 0), h)
        for k, h in enumerate(np.diff(times))
    ]

    def sweep(last: Matrix) -> np.ndarray:
        costs = [_across(tangent[-1])(last)]
        for k in reversed(range(len(steps))):
            costs.append(_across(tangent[k])(steps[k](costs[-1])))
        return np.array(costs[::-1])

    last = Q[-1]
    if ending == "at rest":
        stay = _back(hamiltonians[-1], times[-1] - times[0])
        last = _settled(lambda cost: _across(tangent[-1])(stay(cost)), last, feedback[-1])
    elif ending == "periodic":
        last = _settled(
            lambda cost: sweep(cost)[0] * np.outer(signs, signs), last, np.concatenate(feedback)
        )
    return feedback @ sweep(last)


def _back(hamiltonian: np.ndarray, h: float) -> Callable[[Matrix], Matrix]:
    """P a time `h` earlier, exactly if the coefficients are constant."""
    count = max(1, int(np.ceil(h * np.abs(np.linalg.eigvals(hamiltonian)).max() / _MOST_GROWTH)))
    free, loaded = np.split(expm(-h / count * hamiltonian), 2, axis=1)

    def step(cost: Matrix) -> Matrix:
        for _ in range(count):
            states, costates = np.split(free + loaded @ cost, 2)
            cost = np.linalg.solve(states.T, costates.T)
            cost = (cost + cost.T) / 2
        return cost

    return step


def _across(matrix: Matrix) -> Callable[[Matrix], Matrix]:
    return lambda cost: matrix.T @ cost @ matrix


def _settled(earlier: Callable[[Matrix], Matrix], cost: Matrix, feedback: np.ndarray) -> Matrix:
    """The fixed point of `earlier`, as far as the gains can tell."""
    for _ in range(_MOST_SWEEPS):
        cost, old = earlier(cost), cost
        if np.abs(feedback @ (cost - old)).max() <= _SETTLED * np.abs(feedback @ cost).max():
            break
    return cost
