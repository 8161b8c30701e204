"""Where a tree's frames are, how fast they move, and its Lagrangian.

All of this runs once, on arrays of terms, when a robot is loaded. The zeros of its axes and
offsets drop out, so a planar robot costs what its equations would if they were derived by hand.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..compiler.formulas._terms import Scalar, atan2, cos, sin, sqrt
from ._description import WORLD, Description, Frame, Joint

Terms = np.ndarray

TINY = 1e-24
"""Under a root, it keeps the derivatives finite where a length is zero."""
_ROUNDING = 1e-14


class Pose(NamedTuple):
    """A frame's position and axes in the world, and the joint that moves it."""

    position: Terms
    rotation: Terms
    joint: int


class Twist(NamedTuple):
    """In the world's axes, an angular velocity and the velocity of the point at `anchor`."""

    spin: Terms
    velocity: Terms
    anchor: Terms

    def velocity_at(self, point: Terms) -> Terms:
        """Of the material point that is there."""
        return self.velocity + cross(self.spin, point - self.anchor)

    def speed_along(self, direction: Terms, point: Terms) -> Scalar:
        """One component of that, as the power of a unit force. Its Jacobian then costs least."""
        return direction @ self.velocity + cross(point - self.anchor, direction) @ self.spin


class Tree:
    """The motion of a robot's frames in the state `q`, `v`."""

    def __init__(self, robot: Description, q: Terms, v: Terms) -> None:
        self.robot, self.q, self.v = robot, robot.split(q), robot.split(v, of_velocities=True)
        zero = exact(np.zeros(3))
        self._poses = {WORLD: Pose(zero, exact(np.eye(3)), WORLD)}
        self._paths: dict[int, tuple[int, ...]] = {WORLD: ()}
        self._added = {WORLD: Twist(zero, zero, zero)}
        self._sums: dict[tuple[int, ...], tuple[Terms, Terms]] = {(): (zero, zero)}
        for k, joint in enumerate(robot.joints):
            self._add(k, joint)

    def pose(self, frame: Frame) -> Pose:
        """Of any frame."""
        moved = self._poses[frame.joint]
        position = moved.position + moved.rotation @ exact(frame.position)
        return Pose(position, moved.rotation @ exact(frame.rotation), frame.joint)

    def quaternion(self, frame: Frame) -> Terms:
        """Of any frame's rotation. Its length is the product of those of the balls on the way."""
        own = exact(quaternion_of(frame.rotation))
        if frame.joint == WORLD:
            return own
        joint, turn = self.robot.joints[frame.joint], self.q[frame.joint]
        if joint.kind != "ball":
            half = (turn[0] - joint.zero) / 2 if joint.kind == "hinge" else 0.0
            turn = np.array([cos(half), *(exact(joint.axis) * sin(half))], object)
        return product(self.quaternion(joint.origin), product(turn, own))

    def between(self, first: int, second: int) -> list[int]:
        """The joints on the way from what one joint moves to what another does."""
        return sorted(set(self._paths[first]) ^ set(self._paths[second]))

    def root(self, joint: int) -> int:
        """The first joint on the way from the world to that one."""
        return (*self._paths[joint], WORLD)[0]

    def twist(self, joint: int, against: int = WORLD) -> Twist:
        """Of what one joint moves, seen from what another does. Joints that move both drop out."""

        def own(k: int, other: int) -> Twist:
            path = tuple(x for x in self._paths[k] if x not in self._paths[other])
            return Twist(*self._sum(path), self._added[k].anchor)

        a, b = own(joint, against), own(against, joint)
        anchor = self._added[max(joint, against)].anchor
        return Twist(a.spin - b.spin, a.velocity_at(anchor) - b.velocity_at(anchor), anchor)

    def _sum(self, path: tuple[int, ...]) -> tuple[Terms, Terms]:
        if path not in self._sums:
            (spin, velocity), last = self._sum(path[:-1]), self._added[path[-1]]
            self._sums[path] = spin + last.spin, velocity + last.velocity
        return self._sums[path]

    def _add(self, k: int, joint: Joint) -> None:
        shift, turn, _, about = _relative_motion(joint, self.q[k], self.v[k])
        origin, path = self.pose(joint.origin), self._paths[joint.origin.joint]
        position, rotation = origin.position + origin.rotation @ shift, origin.rotation @ turn
        self._poses[k], self._paths[k] = Pose(position, rotation, k), (*path, k)
        # Levers start at the first joint that turns, so they keep their digits far from the origin.
        turns = any(self.robot.joints[x].kind != "slide" for x in path)
        anchor = self._added[joint.origin.joint].anchor if turns else position
        if joint.kind == "ball":
            spin = rotation @ about
            self._added[k] = Twist(spin, cross(position - anchor, spin), anchor)
            return
        axis, (speed,) = origin.rotation @ exact(joint.axis), self.v[k]
        moment = axis if joint.kind == "slide" else cross(position - anchor, axis)
        self._added[k] = Twist(
            axis * (speed if joint.kind == "hinge" else 0), moment * speed, anchor
        )


def velocity_of(robot: Description, q: Terms, rate: Terms) -> Terms:
    """The `v` at which `q` changes at that rate."""

    def part(q: Terms, rate: Terms) -> Terms:
        if len(q) == 1:
            return rate
        return (rate[1:] * q[0] - q[1:] * rate[0] - cross(q[1:], rate[1:])) * (2 / (q @ q))

    return np.concatenate(list(map(part, robot.split(q), robot.split(rate))))


def _relative_motion(joint: Joint, q: Terms, v: Terms) -> tuple[Terms, Terms, Terms, Terms]:
    """The shift, rotation, velocity and angular velocity that a joint adds."""
    axis, zero, identity = exact(joint.axis), exact(np.zeros(3)), exact(np.eye(3))
    if joint.kind == "ball":
        return zero, rotation_of(q), zero, v
    if joint.kind == "slide":
        return axis * (q[0] - joint.zero), identity, axis * v[0], zero
    # Rodrigues's formula.
    angle, along = q[0] - joint.zero, np.outer(axis, axis)
    across = np.array([cross(row, axis) for row in identity])
    return zero, along + (identity - along) * cos(angle) + across * sin(angle), zero, axis * v[0]


def lagrangian(
    tree: Tree,
    mass: Terms,
    centre_of_mass: Terms,
    inertia: Terms,
    armature: Terms,
    stiffness: Terms,
    gravity: Terms,
) -> Scalar:
    """Kinetic energy, less that of gravity and of the joints' springs."""
    robot = tree.robot
    total = (armature / 2) @ np.square(np.concatenate(tree.v))
    for joint, q, springs in zip(robot.joints, tree.q, robot.split(stiffness, True), strict=True):
        total -= sum(springs) / len(springs) * squared_deflection(joint, q, joint.rest) / 2
    # Links that move together are added first. That depends on no state, so it leaves the loop.
    bodies: dict[int, list[Any]] = {}
    for link, *inertial in zip(robot.links, mass, centre_of_mass, inertia, strict=True):
        m, moment, about_origin = _moments(link.frame, *inertial)
        parts = m, moment, about_origin, m * link.weight, moment * link.weight
        bodies.setdefault(link.frame.joint, []).append(parts)
    for k, (velocity, spin, down, fall) in enumerate(_in_own_axes(tree, gravity)):
        if k not in bodies:
            continue
        sums: list[Any] = [sum(terms) for terms in zip(*bodies[k], strict=True)]
        m, moment, about_origin, heavy, heavy_moment = sums
        total += velocity @ (velocity * (m / 2) + cross(spin, moment))
        total += spin @ ((np.triu(about_origin) - np.diag(np.diag(about_origin)) / 2) @ spin)
        total += fall * heavy + down @ heavy_moment
    return total


def _in_own_axes(tree: Tree, gravity: Terms) -> list[tuple[Terms, Terms, Terms, Scalar]]:
    """Of each joint's frame: velocity, angular velocity, gravity, and gravity times position.

    This is the outward pass of the Newton-Euler algorithm, and its derivative is the inward one.
    """
    zero = exact(np.zeros(3))
    frames = {WORLD: (zero, zero, gravity, 0.0)}
    for k, joint in enumerate(tree.robot.joints):
        shift, turn, along, about = _relative_motion(joint, tree.q[k], tree.v[k])
        (velocity, spin, down, fall), axes = (
            frames[joint.origin.joint],
            exact(joint.origin.rotation),
        )
        offset = exact(joint.origin.position) + axes @ shift
        frames[k] = (
            (velocity + cross(spin, offset)) @ axes @ turn + along,
            spin @ axes @ turn + about,
            down @ axes @ turn,
            fall + down @ offset,
        )
    return list(frames.values())[1:]


def _moments(frame: Frame, mass: Scalar, centre: Terms, inertia: Terms) -> tuple[Any, Any, Any]:
    """A link's mass, first moment and inertia, about the origin of its joint's frame."""
    axes = exact(frame.rotation)
    centre = exact(frame.position) + axes @ centre
    steiner = exact(np.eye(3)) * (centre @ centre) - np.outer(centre, centre)
    return mass, centre * mass, axes @ ((inertia + inertia.T) / 2) @ axes.T + steiner * mass


def squared_deflection(joint: Joint, q: Terms, rest: Sequence[float]) -> Scalar:
    """The square of the distance or angle between a joint's coordinates and those at `rest`."""
    if joint.kind != "ball":
        return (q[0] - rest[0]) * (q[0] - rest[0])
    w, vector = rest[0], exact(rest[1:])
    sine = q[1:] * w - vector * q[0] - cross(vector, q[1:])
    angle = 2 * atan2(sqrt(sine @ sine + TINY), abs(q[0] * w + q[1:] @ vector))
    return angle * angle


def rotation_of(quaternion: Any) -> Terms:
    """The matrix of a quaternion (w, x, y, z), whatever its length."""
    w, x, y, z = quaternion
    a, b, c = quaternion[1:] * (2 / (quaternion @ quaternion))
    rows = [
        [1 - (b * y + c * z), a * y - c * w, a * z + b * w],
        [a * y + c * w, 1 - (a * x + c * z), b * z - a * w],
        [a * z - b * w, b * z + a * w, 1 - (a * x + b * y)],
    ]
    return np.array(rows, object)


def quaternion_of(rotation: np.ndarray) -> np.ndarray:
    """The unit quaternion (w, x, y, z) of a matrix of numbers."""
    return np.roll(Rotation.from_matrix(rotation).as_quat(), 1)


def product(a: Terms, b: Terms) -> Terms:
    """Of two quaternions."""
    vector = b[1:] * a[0] + a[1:] * b[0] + cross(a[1:], b[1:])
    return np.array([a[0] * b[0] - a[1:] @ b[1:], *vector], object)


def cross(a: Terms, b: Terms) -> Terms:
    """The vector product."""
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def exact(values: Any) -> Terms:
    """Constants as terms. What is 0 or ±1 but for rounding, such as cos(π/2), becomes that."""
    values = np.asarray(values, float)
    whole = np.round(values)
    return np.where(np.abs(values - whole) < _ROUNDING, whole, values).astype(object)
