"""Closed loops and coupled joints, as independent holonomic constraints."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..compiler.formulas._formula import Formula, formula_of, tangent, variables
from ..compiler.formulas._primitive import evaluate
from ..compiler.formulas._terms import Scalar, maximum, sqrt, step
from ._description import Coupling, Description, Frame, Loop, listed
from ._kinematics import Terms, Tree, exact, product
from ._rank import ROUNDING, independent_rows

_POSES, _SPREAD = 4, 0.3
"""Rows are compared in so many random poses, so many radians from the file's."""
LONGEST_TURN = 0.5
"""Of a joint in one step of Newton's method, which might else leap to another branch of a loop."""
_CONVERGED = 1e-9
_SHORTEST_LEVER = 1e-6
"""As a share of the distance from the origin. Far below it, a lever is floating-point noise."""


class _Row(NamedTuple):
    """A constraint, and the name of the equality that it belongs to.

    Attributes:
        scales: For each entry of `q`, what an error of one radian in the file would add to the
            row's derivative.
        size: What the row's value is compared with: the size of its loop, or 1 for an angle.
    """

    name: str
    value: Scalar
    scales: Terms
    size: Scalar


def constraints_of(robot: Description) -> tuple[Formula, Formula]:
    """Of `q`: the rows, and the scales of their Jacobian for `independent_rows`.

    Rows that follow from the others but for rounding are left out, as in a loop that is planar.
    """
    (q,) = variables(robot.home.shape)
    rows: list[_Row] = []
    if robot.couplings or robot.loops:
        tree = Tree(robot, q, exact(np.zeros(robot.velocities)))
        rows += [_coupling_row(tree, x) for x in robot.couplings]
        rows += [row for loop in robot.loops for row in _loop_rows(tree, loop)]
        rows = _independent(robot, rows, q)
    return formula_of([q], [[x.value for x in rows]]), formula_of([q], [[x.scales for x in rows]])


def followed(robot: Description, coupling: Coupling, q: list) -> Scalar:
    """The follower's coordinate, from those of each joint."""
    if coupling.leader is None:
        return coupling.polynomial[0]
    moved = q[coupling.leader][0] - robot.joints[coupling.leader].zero
    return _polynomial(coupling.polynomial, moved)


def jacobian(rows: Formula, q: np.ndarray) -> np.ndarray:
    """Of a formula from `q` to a vector."""
    return evaluate(tangent(rows, (True,)), q, np.eye(len(q)))[0].T


def _polynomial(coefficients: Any, x: Scalar) -> Scalar:
    return functools.reduce(lambda value, c: value * x + c, reversed(coefficients), 0.0)


def _coupling_row(tree: Tree, coupling: Coupling) -> _Row:
    robot, (follower, leader, polynomial) = tree.robot, coupling
    scales: dict[int, Scalar] = {follower: 1.0}
    if leader is not None:
        slope = [k * abs(c) for k, c in enumerate(polynomial)][1:]
        scales[leader] = _polynomial(slope, abs(tree.q[leader][0] - robot.joints[leader].zero))
    joint, (value,) = robot.joints[follower], tree.q[follower]
    size = abs(value) if joint.kind == "slide" else 1.0
    return _Row(joint.name, value - followed(robot, coupling, tree.q), _spread(tree, scales), size)


def _loop_rows(tree: Tree, loop: Loop) -> list[_Row]:
    """In the second frame's axes, which turn with the loop if all of it moves."""
    first, second = tree.pose(loop.first), tree.pose(loop.second)
    levers = {
        k: _length(first.position - (at := tree.pose(Frame(k)).position))
        + _SHORTEST_LEVER * _length(at)
        for k in tree.between(first.joint, second.joint)
    }
    turning = [k for k in levers if tree.robot.joints[k].kind != "slide"]
    scales = _spread(tree, {k: x if k in turning else 1.0 for k, x in levers.items()})
    travels = [abs(tree.q[k][0]) for k in levers if k not in turning]
    size = functools.reduce(maximum, [*levers.values(), *travels], 0.0)
    opening = (first.position - second.position) @ second.rotation
    rows = [_Row(loop.name, x, scales, size) for x in opening]
    if loop.is_weld:
        scales = _spread(tree, dict.fromkeys(turning, 1.0))
        rows += [_Row(loop.name, x, scales, 1.0) for x in _misalignment(tree, loop)]
    return rows


def _misalignment(tree: Tree, loop: Loop) -> Terms:
    """The axis times 4 tan(angle / 4), which unlike a sine keeps growing up to half a turn."""
    inverse = tree.quaternion(loop.second) * exact([1, -1, -1, -1])
    turn = product(inverse, tree.quaternion(loop.first))
    return turn[1:] * (4 / (turn[0] + (2 * step(turn[0]) - 1) * _length(turn)))


def _length(vector: Terms) -> Scalar:
    return sqrt(vector @ vector)


def _spread(tree: Tree, by_joint: dict[int, Scalar]) -> Terms:
    """For each entry of `q`, the value of its joint, or else zero."""
    return np.array([by_joint.get(k, 0.0) for k, part in enumerate(tree.q) for _ in part], object)


def _independent(robot: Description, rows: list[_Row], variable: Terms) -> list[_Row]:
    """A largest independent set. It is sought in several poses, as any one may be singular."""
    values, scales, sizes = (formula_of([variable], [x]) for x in [*zip(*rows, strict=True)][1:])
    turns = np.array([x.kind != "slide" for x in robot.joints for _ in x.home])
    # Slides are measured by the size of the smallest loop.
    lengths = evaluate(sizes, robot.home)[0][[not isinstance(x.size, float) for x in rows]]
    units = np.where(turns, 1.0, min(lengths[lengths > 0], default=1.0))

    def rank_at(q: np.ndarray) -> np.ndarray:
        return independent_rows(jacobian(values, q), evaluate(scales, q)[0])

    def closed(q: np.ndarray, kept: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
        """Newton's method on those rows, or on the independent ones, and whether it converged."""
        for _ in range(50):
            used = rank_at(q) if kept is None else kept
            matrix, misses = jacobian(values, q)[used] * units, evaluate(values, q)[0][used]
            change = np.linalg.lstsq(matrix, misses)[0]
            if np.abs(change).max() < _CONVERGED:
                return q, True
            q = q - units * change / max(1, np.abs(change * turns).max() / LONGEST_TURN)
        return q, False

    nudges = np.random.default_rng(0).normal(0, _SPREAD, (2, _POSES, len(units))) * units
    # Rows may be dependent only where the loop is closed, as in a spherical linkage.
    found = [closed(robot.home + x) for x in nudges[0]]
    poses = [q for q, is_closed in found if is_closed] or [robot.home]
    kept, pose = max(((rank_at(q), q) for q in poses), key=lambda x: len(x[0]))
    missed = np.zeros(len(rows), bool)
    for q, is_closed in (closed(pose + x, kept) for x in nudges[1] if len(kept) < len(rows)):
        # The errors of a loop's several angles add up.
        allowed = 3 * ROUNDING * evaluate(sizes, q)[0] + _CONVERGED
        missed |= is_closed & (np.abs(evaluate(values, q)[0]) > allowed)
    missed[kept] = False
    if names := [rows[k].name for k in np.flatnonzero(missed)]:
        robot.omissions.append(
            f"the equalities {listed(names)} are kept only in part, and will miss by more than "
            "rounding: they contradict the joints or each other, or hold only in a singular pose"
        )
    return [rows[k] for k in kept]
