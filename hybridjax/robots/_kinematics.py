"""Where a tree's frames are, how fast they move, and its Lagrangian.

All of this runs once, on arrays of terms, when a robot is loaded. The zeros of its axes and
offsets drop out, so a planar robot costs what its equations would if they were derived by hand.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiler.formulas._terms import Scalar, atan2, cos, sin, sqrt
from ._description import WORLD, Description, Frame, Joint

Terms = np.ndarray

TINY = 1e-24
"""Under a root, it keeps the derivatives finite where a length is zero."""
_ROUNDING = 1e-14


class Motion(NamedTuple):
    """A frame's position, axes, velocity and angular velocity, all in the world."""

    position: Terms
    rotation: Terms
    velocity: Terms
    spin: Terms

    def velocity_at(self, point: Terms) -> Terms:
        """Of the material point that is there."""
        return self.velocity + cross(self.spin, point - self.position)


class Tree:
    """The motion of a robot's frames in the state `q`, `v`."""

    def __init__(self, robot: Description, q: Terms, v: Terms) -> None:
        self.robot, self.q, self.v = robot, robot.split(q), robot.split(v, of_velocities=True)
        zero = exact(np.zeros(3))
        self._motions = {WORLD: Motion(zero, exact(np.eye(3)), zero, zero)}
        self.twists = {WORLD: (zero, zero)}
        """The velocity and angular velocity of each joint's frame, in its own axes."""
        for k, joint in enumerate(robot.joints):
            self._add(k, joint)

    def motion(self, frame: Frame) -> Motion:
        """Of any frame."""
        moved = self._motions[frame.joint]
        offset = moved.rotation @ exact(frame.position)
        velocity = moved.velocity + cross(moved.spin, offset)
        rotation = moved.rotation @ exact(frame.rotation)
        return Motion(moved.position + offset, rotation, velocity, moved.spin)

    def _add(self, k: int, joint: Joint) -> None:
        shift, turn, along, about = _relative_motion(joint, self.q[k], self.v[k])
        origin, axes = self.motion(joint.origin), exact(joint.origin.rotation)
        rotation, moved = origin.rotation @ turn, origin.rotation @ shift
        self._motions[k] = Motion(
            origin.position + moved,
            rotation,
            origin.velocity + cross(origin.spin, moved) + origin.rotation @ along,
            origin.spin + (rotation if joint.kind == "ball" else origin.rotation) @ about,
        )
        velocity, spin = self.twists[joint.origin.joint]
        velocity = velocity + cross(spin, exact(joint.origin.position) + axes @ shift)
        self.twists[k] = velocity @ axes @ turn + along, spin @ axes @ turn + about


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
    bodies.pop(WORLD, None)
    for k, links in bodies.items():
        m, moment, about_origin, heavy, heavy_moment = map(sum, zip(*links, strict=True))
        (velocity, spin), frame = tree.twists[k], tree.motion(Frame(k))
        total += velocity @ (velocity * (m / 2) + cross(spin, moment))
        total += spin @ ((np.triu(about_origin) - np.diag(np.diag(about_origin)) / 2) @ spin)
        total += gravity @ (frame.position * heavy + frame.rotation @ heavy_moment)
    return total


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
    """The matrix of a unit quaternion (w, x, y, z)."""
    w, x, y, z = quaternion
    a, b, c = 2 * x, 2 * y, 2 * z
    rows = [
        [1 - (b * y + c * z), a * y - c * w, a * z + b * w],
        [a * y + c * w, 1 - (a * x + c * z), b * z - a * w],
        [a * z - b * w, b * z + a * w, 1 - (a * x + b * y)],
    ]
    return np.array(rows, object)


def cross(a: Terms, b: Terms) -> Terms:
    """The vector product."""
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def exact(values: Any) -> Terms:
    """Constants as terms. What is 0 or ±1 but for rounding, such as cos(π/2), becomes that."""
    values = np.asarray(values, float)
    whole = np.round(values)
    return np.where(np.abs(values - whole) < _ROUNDING, whole, values).astype(object)
