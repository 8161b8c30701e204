"""The coefficients of Gauss collocation, with constraints imposed at Lobatto points."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Legendre, Polynomial


class Tableau(NamedTuple):
    """Coefficients on a step of length one, whose velocity is a polynomial through `s` stages.

    Attributes:
        nodes: The Gauss points.
        weights: Their quadrature weights.
        integrals: The positions at the Gauss points, from the stage velocities.
        lobatto: The `s + 1` Lobatto points, both ends included.
        to_lobatto: The positions there, from the stage velocities.
        reactions: The share of the impulse at each but the last of those that a stage has felt.
        from_start: The coefficients of τ, τ², ... in the velocity, from the stages' velocities
            less the velocity at the start.
        from_end: The same about the end of the step.
    """

    nodes: Float[np.ndarray, " s"]
    weights: Float[np.ndarray, " s"]
    integrals: Float[np.ndarray, "s s"]
    lobatto: Float[np.ndarray, " s+1"]
    to_lobatto: Float[np.ndarray, "s+1 s"]
    reactions: Float[np.ndarray, "s s"]
    from_start: Float[np.ndarray, "s s"]
    from_end: Float[np.ndarray, "s s"]


@functools.cache
def tableau(stages: int, dtype: np.dtype) -> Tableau:
    """The method of order `2 * stages` (Jay 2007)."""
    roots, weights = np.polynomial.legendre.leggauss(stages)
    weights, powers = weights / 2, np.arange(1, stages + 1)
    ends = np.array([-1, *Legendre.basis(stages).deriv().roots().real, 1])

    def integral(stage: int, points: np.ndarray) -> np.ndarray:
        others = np.delete(roots, stage)
        basis = Polynomial.fromroots(others) if stages > 1 else Polynomial([1])
        return basis.integ(lbnd=-1)(points) / basis(roots[stage]) / 2

    integrals = np.stack([integral(stage, roots) for stage in range(stages)], axis=1)
    to_lobatto = np.stack([integral(stage, ends) for stage in range(stages)], axis=1)
    to_lobatto[0], to_lobatto[-1] = 0, weights
    nodes = (roots + 1) / 2
    coefficients = (
        nodes,
        weights,
        integrals,
        (ends + 1) / 2,
        to_lobatto,
        (1 - to_lobatto[:-1] / weights).T,
        np.linalg.inv(nodes[:, None] ** powers),
        np.linalg.inv((nodes[:, None] - 1) ** powers),
    )
    return Tableau(*(array.astype(dtype) for array in coefficients))
