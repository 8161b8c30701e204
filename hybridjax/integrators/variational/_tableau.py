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
        radau: The `s + 1` Radau points, which end at one. Auxiliary states are solved for there.
        to_radau: The positions there, from the stage velocities.
        radau_integrals: The auxiliary states there, from their rates there.
        from_radau: The auxiliary states at the Gauss points, from those at the Radau points.
    """

    nodes: Float[np.ndarray, " s"]
    weights: Float[np.ndarray, " s"]
    integrals: Float[np.ndarray, "s s"]
    lobatto: Float[np.ndarray, " s+1"]
    to_lobatto: Float[np.ndarray, "s+1 s"]
    reactions: Float[np.ndarray, "s s"]
    from_start: Float[np.ndarray, "s s"]
    from_end: Float[np.ndarray, "s s"]
    radau: Float[np.ndarray, " s+1"]
    to_radau: Float[np.ndarray, "s+1 s"]
    radau_integrals: Float[np.ndarray, "s+1 s+1"]
    from_radau: Float[np.ndarray, "s s+1"]


@functools.cache
def tableau(stages: int, dtype: np.dtype) -> Tableau:
    """The method of order `2 * stages` (Jay 2007)."""
    roots, weights = np.polynomial.legendre.leggauss(stages)
    weights, powers = weights / 2, np.arange(1, stages + 1)
    ends = np.array([-1, *Legendre.basis(stages).deriv().roots().real, 1])
    radau = np.append(
        np.sort((Legendre.basis(stages + 1) - Legendre.basis(stages)).roots().real)[:-1], 1
    )
    integrals, to_lobatto = _integrals(roots, roots), _integrals(roots, ends)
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
        (radau + 1) / 2,
        _integrals(roots, radau),
        _integrals(radau, radau),
        np.stack([basis(roots) for basis in _lagrange(radau)], axis=1),
    )
    return Tableau(*(array.astype(dtype) for array in coefficients))


def _lagrange(nodes: np.ndarray) -> list[Polynomial]:
    """The polynomials that are one at one node and zero at the others."""
    others = [np.delete(nodes, k) for k in range(len(nodes))]
    bases = [Polynomial.fromroots(roots) if len(roots) else Polynomial([1]) for roots in others]
    return [basis / basis(node) for basis, node in zip(bases, nodes, strict=True)]


def _integrals(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Those of the `_lagrange` polynomials up to each point, with [-1, 1] as a length of one."""
    return np.stack([basis.integ(lbnd=-1)(points) / 2 for basis in _lagrange(nodes)], axis=1)
