"""Closed loops and coupled joints, as independent holonomic constraints."""

import numpy as np
import scipy.linalg

from ..compiler.formulas._formula import Formula, record, tangent
from ..compiler.formulas._primitive import evaluate
from ..compiler.formulas._terms import Scalar
from ._description import Coupling, Description, Loop
from ._kinematics import Terms, Tree, exact

_DEPENDENT = 1e-7
"""A row adds nothing to the others if less than this share of it is left beside them."""


def constraints_of(robot: Description) -> Formula:
    """Of `q`. Rows that follow from the others are left out, as in a loop that is planar."""

    def rows(q: Terms) -> list[Scalar]:
        tree = Tree(robot, q, exact(np.zeros(robot.velocities)))
        coupled = [tree.q[x.follower][0] - followed(robot, x, tree.q) for x in robot.couplings]
        return coupled + [row for loop in robot.loops for row in _opening(tree, loop)]

    if not (robot.couplings or robot.loops):
        return record(lambda q: [[]], robot.home.shape)
    kept = _independent(record(lambda q: [rows(q)], robot.home.shape), robot.home)
    return record(lambda q: [np.array(rows(q), object)[kept]], robot.home.shape)


def followed(robot: Description, coupling: Coupling, q: list) -> Scalar:
    """The follower's coordinate, from those of each joint."""
    if coupling.leader is None:
        return coupling.polynomial[0]
    value, moved = 0.0, q[coupling.leader][0] - robot.joints[coupling.leader].zero
    for coefficient in reversed(coupling.polynomial):
        value = value * moved + coefficient
    return value


def _opening(tree: Tree, loop: Loop) -> list[Scalar]:
    """In the second frame's axes, which turn with the loop if all of it moves."""
    first, second = tree.pose(loop.first), tree.pose(loop.second)
    rows = list((first.position - second.position) @ second.rotation)
    if loop.is_weld:
        turn = second.rotation.T @ first.rotation
        rows += list((turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2)
    return rows


def _independent(rows: Formula, home: np.ndarray) -> np.ndarray:
    """Those of a largest independent set, in a pose near `home` that is unlikely to be singular."""

    def jacobian(q: np.ndarray) -> np.ndarray:
        return evaluate(tangent(rows, (True,)), q, np.eye(len(q)))[0].T

    q = home + np.random.default_rng(0).normal(0, 0.03, len(home))
    for _ in range(50):
        q -= np.linalg.lstsq(jacobian(q), evaluate(rows, q)[0], rcond=_DEPENDENT)[0]
    triangle, order = scipy.linalg.qr(jacobian(q).T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return np.sort(order[: np.sum(pivots > _DEPENDENT * max(pivots[0], _DEPENDENT))])
