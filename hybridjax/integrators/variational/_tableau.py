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
        lobatto_weights: Their quadrature weights.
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
    lobatto_weights: Float[np.ndarray, " s+1"]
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
    legendre, powers = Legendre.basis(stages), np.arange(1, stages + 1)
    roots, weights = np.polynomial.legendre.leggauss(stages)
    ends = np.array([-1, *legendre.deriv().roots().real, 1])
    radau = np.append(np.sort((Legendre.basis(stages + 1) - legendre).roots().real)[:-1], 1)
    nodes, lobatto, radau, weights = (roots + 1) / 2, (ends + 1) / 2, (radau + 1) / 2, weights / 2
    to_lobatto = integration(nodes, lobatto)
    to_lobatto[0], to_lobatto[-1] = 0, weights
    coefficients = (
        nodes,
        weights,
        integration(nodes, nodes),
        lobatto,
        integration(lobatto, lobatto)[-1],
        to_lobatto,
        (1 - to_lobatto[:-1] / weights).T,
        np.linalg.inv(nodes[:, None] ** powers),
        np.linalg.inv((nodes[:, None] - 1) ** powers),
        radau,
        integration(nodes, radau),
        integration(radau, radau),
        interpolation(radau, nodes),
    )
    return Tableau(*(array.astype(dtype) for array in coefficients))


def interpolation(nodes: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "points nodes"]:
    """The matrix that takes a polynomial's values at the nodes to those at the points."""
    columns = [basis(2 * points - 1) for basis in _lagrange(nodes)]
    return np.stack(columns, axis=1).astype(nodes.dtype)


def integration(nodes: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "points nodes"]:
    """Likewise to its integrals from zero up to the points."""
    columns = [basis.integ(lbnd=-1)(2 * points - 1) / 2 for basis in _lagrange(nodes)]
    return np.stack(columns, axis=1).astype(nodes.dtype)


def _lagrange(nodes: np.ndarray) -> list[Polynomial]:
    """The polynomials that are one at one node and zero at the others.

    Their variable runs from -1 to 1 over the step, which keeps more digits.
    """
    nodes = 2 * nodes.astype(float) - 1
    others = [np.delete(nodes, k) for k in range(len(nodes))]
    bases = [Polynomial.fromroots(roots) if len(roots) else Polynomial([1]) for roots in others]
    return [basis / basis(node) for basis, node in zip(bases, nodes, strict=True)]
