"""How a robot is drawn: its primitive shapes, and rods between its joints where it has none."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..mechanics._pen import Pen
from ._description import UNLIMITED, WORLD, Description, Frame

_ROD_COLOR, _JOINT_COLOR = (0.55, 0.6, 0.68), (0.93, 0.5, 0.2)
_SLENDERNESS = 0.09
"""A rod's radius, over the length of a typical one."""


@dataclasses.dataclass(frozen=True)
class Look:
    """A shape on a link or on the `WORLD`. Its size is that of a geom, or its own."""

    kind: str
    link: int
    position: tuple[float, ...]
    rotation: tuple[float, ...]
    color: tuple[float, ...]
    size: int | tuple[float, ...]


def looks_of(robot: Description) -> tuple[Look, ...]:
    """All that is drawn."""
    looks = [
        _look(robot, geom.kind, geom.link, geom.frame, geom.color, k)
        for k, geom in enumerate(robot.geoms)
        if geom.color is not None and geom.kind not in ("mesh", "sdf", "height field")
    ]
    return (*looks, *_skeleton(robot, looks))


def travelling_base(robot: Description) -> int | None:
    """The first link that moves, if there is just one tree and it can slide without end."""
    roots = [joint for joint in robot.joints if joint.origin.joint == WORLD]
    if len(roots) > 1 or roots[0].kind != "slide" or roots[0].limits != UNLIMITED:
        return None
    return next(k for k, link in enumerate(robot.links) if link.frame.joint != WORLD)


def draw(looks: Sequence[Look], poses: Sequence[np.ndarray], sizes: np.ndarray, pen: Pen) -> None:
    """With the links at those positions and rotations."""
    for look in looks:
        origin, axes = Frame()[1:] if look.link == WORLD else (x[look.link] for x in poses)
        centre, axes = origin + axes @ look.position, axes @ np.reshape(look.rotation, (3, 3))
        size = sizes[look.size] if isinstance(look.size, int) else np.array(look.size)
        ends, color = (centre - size[1] * axes[:, 2], centre + size[1] * axes[:, 2]), look.color
        if look.kind == "plane":
            pen.plane(centre, axes[:, 2])
        elif look.kind == "sphere":
            pen.sphere(centre, size[0], color=color)
        elif look.kind == "ellipsoid":
            pen.ellipsoid(centre, size, axes, color=color)
        elif look.kind == "box":
            pen.cuboid(centre, 2 * size, axes, color=color)
        else:
            (pen.capsule if look.kind == "capsule" else pen.cylinder)(*ends, size[0], color=color)


def _look(robot: Description, kind: str, link: int, frame: Frame, color: Any, size: Any) -> Look:
    link, own = (WORLD, Frame()) if frame.joint == WORLD else (link, robot.links[link].frame)
    position = (frame.position - own.position) @ own.rotation
    rotation = own.rotation.T @ frame.rotation
    return Look(kind, link, tuple(position.tolist()), tuple(rotation.ravel().tolist()), color, size)


def _skeleton(robot: Description, looks: list[Look]) -> list[Look]:
    """Rods from each joint to the next ones and to its links, unless shapes show that part."""
    links = {link.frame.joint: k for k, link in reversed(list(enumerate(robot.links)))}
    has_mesh = {geom.frame.joint for geom in robot.geoms if geom.kind == "mesh"}
    shown = {robot.links[look.link].frame.joint for look in looks if look.link != WORLD}
    shown -= has_mesh
    bare = set(links) - shown - ({WORLD} - has_mesh)
    ends = [x.origin for x in robot.joints if not x.is_free] + [x.frame for x in robot.links]
    inner = {joint.origin.joint for joint in robot.joints}
    ends += [x.frame.placed(x.centre_of_mass) for x in robot.links if x.frame.joint not in inner]
    ends = [end for end in ends if end.joint in bare and np.linalg.norm(end.position) > 1e-6]
    lengths = [float(np.linalg.norm(end.position)) for end in ends]
    radius, rods = _SLENDERNESS * float(np.percentile(lengths or [0.5], 75)), []
    for end, length in zip(ends, lengths, strict=True):
        # Only the last column, the axis, counts for a capsule.
        middle = Frame(end.joint, end.position / 2, np.outer(end.position / length, (0, 0, 1)))
        size = radius, length / 2, 0.0
        rods.append(_look(robot, "capsule", links[end.joint], middle, _ROD_COLOR, size))
    knob = 1.5 * radius, 0.0, 0.0
    return rods + [
        _look(robot, "sphere", links[k], Frame(k), _JOINT_COLOR, knob) for k in sorted(bare)
    ]
