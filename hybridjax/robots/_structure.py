"""All of a robot that is not a parameter: its names, and its equations as formulas."""

import dataclasses
from typing import Any

import numpy as np

from ..compiler.formulas._formula import Formula, formula_of, transposed, variables
from ..compiler.formulas._terms import Scalar, is_zero
from ._assembly import Assembly
from ._collisions import Patch, names_of, patches_of
from ._description import UNLIMITED, WORLD, Actuator, Description, Keyframe, Range
from ._kinematics import Terms, Tree, exact, lagrangian
from ._looks import Look, looks_of, travelling_base
from ._touching import TOUCHES, Solid

Numbers = tuple[float, ...]
Ranges = tuple[Range, ...] | None


@dataclasses.dataclass(frozen=True)
class Structure:
    """Files that differ only in parameters have equal ones, and so share their compiled code.

    Attributes:
        frames: The names of the links, and then of the sites.
        rubbing: The entries of `v` that have dry friction.
        lagrangian: Of `q`, `v` and the parameters of `_kinematics.lagrangian`.
        poses: Of `q`: the position and the rotation of each frame.
        transmissions: Of `q` and `v`: each actuator's length and speed, before its gear.
        drive: Of `q` and the actuators' forces after their gears: the generalised force.
        clearances: Of `q` and the sizes: for each free tree, its heights above the floor.
        heights: For each free tree, the entry of `q` that raises it.
        base: The link that a camera follows, if any.
    """

    coordinates: tuple[str, ...]
    quaternions: tuple[int, ...]
    links: tuple[str, ...]
    frames: tuple[str, ...]
    geoms: tuple[str, ...]
    pairs: tuple[tuple[str, str], ...]
    actuators: tuple[str, ...]
    timestep: float
    keyframes: tuple[Keyframe, ...]
    rubbing: tuple[int, ...]
    input_limits: Ranges
    force_limits: Ranges
    efforts: Ranges
    lagrangian: Formula
    poses: Formula
    assembly: Assembly
    transmissions: Formula
    drive: Formula
    clearances: Formula
    heights: tuple[int, ...]
    patches: tuple[Patch, ...]
    looks: tuple[Look, ...]
    base: int | None


def structure_of(robot: Description, assembly: Assembly) -> Structure:
    """Work out the formulas."""
    count, links = robot.velocities, len(robot.links)
    q, v, sizes = variables(robot.home.shape, (count,), (len(robot.geoms), 3))
    parameters = variables((links,), (links, 3), (links, 3, 3), (count,), (count,), (3,))
    tree, indices = Tree(robot, q, v), robot.split(np.arange(len(q)))
    poses = [tree.pose(x) for x in (*(x.frame for x in robot.links), *robot.sites.values())]
    lengths, speeds = (
        [_driven(tree, x, part) for x in robot.actuators] for part in (tree.q, tree.v)
    )
    free = [k for k, joint in enumerate(robot.joints) if joint.is_free][::4]
    return Structure(
        coordinates=tuple(name for joint in robot.joints for name in joint.coordinates),
        quaternions=tuple(int(own[0]) for own in indices if len(own) == 4),
        links=tuple(link.name for link in robot.links),
        frames=(*(link.name for link in robot.links), *robot.sites),
        geoms=tuple(geom.name for geom in robot.geoms),
        pairs=tuple(names_of(robot, pair) for pair in robot.pairs),
        actuators=tuple(actuator.name for actuator in robot.actuators),
        timestep=robot.timestep,
        keyframes=tuple(robot.keyframes),
        rubbing=tuple(np.flatnonzero(per_velocity(robot, "friction")).tolist()),
        input_limits=_if_limited([actuator.input_limits for actuator in robot.actuators]),
        force_limits=_if_limited([actuator.force_limits for actuator in robot.actuators]),
        efforts=_if_limited(per_velocity(robot, "effort")),
        lagrangian=formula_of([q, v, *parameters], [lagrangian(tree, *parameters)]),
        poses=formula_of([q], [[x.position for x in poses], [x.rotation for x in poses]]),
        assembly=assembly,
        transmissions=formula_of([q, v], [lengths, speeds]),
        drive=transposed(formula_of([q, v], [speeds]), (False, True)),
        clearances=formula_of([q, sizes], [_clearances(tree, sizes, k) for k in free]),
        heights=tuple(int(indices[k + 2][0]) for k in free),
        patches=patches_of(robot),
        looks=looks_of(robot),
        base=travelling_base(robot),
    )


def per_velocity(robot: Description, field: str) -> Any:
    """A field of the joints, repeated for each entry of `v`."""
    return np.array([getattr(x, field) for x in robot.joints for _ in range(x.velocities)], float)


def _driven(tree: Tree, actuator: Actuator, parts: list[Terms]) -> Scalar:
    """Its length, from the joints' parts of `q`, or its speed, from those of `v`."""
    if actuator.site is not None and parts is tree.v:
        frame, force, torque = tree.pose(actuator.site[0]), *map(exact, actuator.site[1:])
        twist = tree.twist(frame.joint)
        pushed = twist.speed_along(frame.rotation @ force, frame.position)
        return pushed + twist.spin @ (frame.rotation @ torque)
    return sum(parts[k] @ exact(x) for k, x in actuator.joints if len(parts[k]) == len(x))


def _clearances(tree: Tree, sizes: Terms, root: int) -> list[Scalar]:
    """The heights above level floors of the tree that begins with that joint."""
    robot, gaps = tree.robot, []
    for pair in robot.pairs:
        floor, geom = robot.geoms[pair.first], robot.geoms[pair.second]
        is_fixed_plane = floor.kind == "plane" and floor.frame.joint == WORLD
        if is_fixed_plane and tree.root(geom.frame.joint) == root:
            solids = [Solid(tree.pose(robot.geoms[k].frame), sizes[k]) for k in pair[:2]]
            if is_zero(solids[0].axis[2] - 1):
                gaps += [touch.gap for touch in TOUCHES["plane", geom.kind](*solids)]
    return gaps


def _numbers(values: Any) -> Numbers:
    return tuple(map(float, values))


def _if_limited(ranges: Any) -> Ranges:
    ranges = tuple(map(_numbers, ranges))
    return None if all(x == UNLIMITED for x in ranges) else ranges
