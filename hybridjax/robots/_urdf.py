"""Reads a URDF file. Every mass and inertia is taken as it is written, and no mesh is opened."""

import itertools
import math
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial.transform import Rotation

from ._description import (
    UNLIMITED,
    WORLD,
    Actuator,
    Coupling,
    Description,
    Frame,
    Geom,
    Joint,
    Link,
    RobotFileError,
    listed,
)
from ._kinematics import quaternion_of

_GREY = (0.6, 0.63, 0.68)
_KINDS: dict[str, Any] = {"revolute": "hinge", "continuous": "hinge", "prismatic": "slide"}
_UPRIGHT = (1.0, 0.0, 0.0, 0.0)
_NO_ELEMENT = Element("")
_MOST_LINKS = 2000
_GAZEBO = {
    *("mu", "mu1", "mu2", "fdir1", "slip1", "slip2", "kp", "kd", "bounce", "torsional"),
    *("gravity", "turnGravityOff", "static", "kinematic", "dampingFactor", "velocity_decay"),
    *("joint", "springStiffness", "springReference", "spring_stiffness", "spring_reference"),
}
"""Gazebo's tags and attributes that bear on the motion."""


def read_urdf(root: Element, robot: Description, floating: bool) -> None:
    """Fill `robot`. Joints are numbered depth first, in the file's order, as in MuJoCo."""
    links, joints = _by_name(root, "link"), _by_name(root, "joint")
    base, children = _tree(links, joints)
    colors = {x.get("name"): _child(x, "color") for x in root.findall("material")}
    frame = Frame()
    if floating and not any(x.get("type") == "floating" for x in children[base]):
        frame = robot.add_free("root", (0, 0, 0, *_UPRIGHT), (0, 0, 0, *_UPRIGHT))
    parents: dict[int, int] = {}
    waiting = _add_link(robot, links[base], frame, colors, children)
    while waiting:
        joint, parent = waiting.pop()
        frame = _add_joint(robot, joint, _placed(parent, joint))
        if joint.get("type") != "floating":
            parents.setdefault(frame.joint, parent.joint)
        waiting += _add_link(robot, links[_end(joint, "child")], frame, colors, children)
    _add_mimics(robot, joints)
    _add_pairs(robot, parents)
    _note_extensions(robot, root)


def _by_name(root: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in root.findall(tag):
        if not (name := element.get("name")):
            raise RobotFileError(f"A <{tag}> has no name.")
        if found.setdefault(name, element) is not element:
            raise RobotFileError(f"Two {tag}s are named {name!r}.")
    if len(found) > _MOST_LINKS:
        raise RobotFileError(f"There are {len(found)} {tag}s, and the limit is {_MOST_LINKS}.")
    return found


def _tree(links: dict[str, Element], joints: dict[str, Element]) -> tuple[str, dict[str, list]]:
    """The root link, and the joints that hang from each link."""
    children: dict[str, list] = {name: [] for name in links}
    parents: dict[str, str] = {}
    for name, joint in joints.items():
        parent, child = _end(joint, "parent"), _end(joint, "child")
        if unknown := [x for x in (parent, child) if x not in links]:
            raise RobotFileError(f"Joint {name!r} joins {unknown[0]!r}, which is no link.")
        if child in parents:
            raise RobotFileError(
                f"Link {child!r} is the child of two joints, which closes a cycle. A URDF must be "
                "a tree; close a loop with <connect> in MJCF."
            )
        parents[child] = parent
        children[parent].append(joint)
    roots = [name for name in links if name not in parents]
    reached = list(roots)
    for name in reached:
        reached += [_end(joint, "child") for joint in children[name]]
    if stray := sorted(set(links) - set(reached)):
        raise RobotFileError(f"The joints form a cycle, among the links {listed(stray)}.")
    if len(roots) != 1:
        raise RobotFileError(f"A URDF needs one root link, but has {listed(roots) or 'no link'}.")
    return roots[0], children


def _add_joint(robot: Description, element: Element, origin: Frame) -> Frame:
    """Add the joint with its motors, and return the frame of its child."""
    name, kind = element.attrib["name"], element.get("type")
    if kind == "fixed":
        return origin
    dynamics, limit = _child(element, "dynamics"), _child(element, "limit")
    passive: Any = {x: _number(dynamics, x, name, 0.0) for x in ("damping", "friction")}
    if kind == "floating" and origin.joint == WORLD:
        home = (*origin.position, *quaternion_of(origin.rotation))
        return robot.add_free(name, home, home, **passive)
    axis = _numbers(_child(element, "axis"), "xyz", name, (1, 0, 0))
    if not axis.any():
        raise RobotFileError(f"The axis of joint {name!r} is zero.")
    axis = axis / np.linalg.norm(axis)
    parts: list[tuple[Any, np.ndarray, str]]
    if kind == "planar":
        first = np.eye(3)[(np.argmax(np.abs(axis)) + 1) % 3]
        first = (first - axis * (axis @ first)) / math.sqrt(1 - (axis @ first) ** 2)
        parts = [("slide", first, ".x"), ("slide", np.cross(axis, first), ".y")]
        parts.append(("hinge", axis, ".angle"))
    elif kind in _KINDS:
        parts = [(_KINDS[kind], axis, "")]
    else:
        raise RobotFileError(
            f"Joint {name!r} has the type {kind!r}. Simulated are revolute, continuous, prismatic, "
            "planar and fixed joints, and floating ones whose parent does not move."
        )
    limits, effort = _limits(robot, element), _number(limit, "effort", name, 0.0, finite=False)
    for part, along, suffix in parts:
        joint = Joint(name + suffix, part, origin, along, limits=limits, **passive)
        origin = robot.add(joint)
        bounds = (-effort, effort) if effort > 0 else UNLIMITED
        robot.actuators.append(Actuator(joint.name, ((origin.joint, (1.0,)),), input_limits=bounds))
    return origin


def _limits(robot: Description, joint: Element) -> tuple[float, float]:
    name, limit = joint.attrib["name"], _child(joint, "limit")
    if joint.get("type") == "continuous" or not {"lower", "upper"} & {*limit.keys()}:
        return UNLIMITED
    if joint.get("type") == "planar":
        robot.omissions.append(f"the range of the planar joint {name!r} is not kept")
        return UNLIMITED
    low, high = (_number(limit, x, name, 0.0, finite=False) for x in ("lower", "upper"))
    if low > high:
        raise RobotFileError(f"The lower limit of joint {name!r}, {low}, is above the upper.")
    if low == high == 0:
        robot.omissions.append(f"joint {name!r} has both limits at 0, which is read as no limit")
        return UNLIMITED
    return low, high


def _add_link(
    robot: Description, element: Element, frame: Frame, colors: dict, children: dict[str, list]
) -> list[tuple[Element, Frame]]:
    """Add the link with its shapes, and return the joints that hang from it, the last first."""
    name, inertial = element.attrib["name"], element.find("inertial")
    link = Link(name, frame)
    if inertial is not None:
        centre, moments = _placed(Frame(), inertial, name), _child(inertial, "inertia")
        entries = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")
        inertia = np.reshape([_number(moments, x, name, 0.0) for x in entries], (3, 3))
        mass = _number(_child(inertial, "mass"), "value", name)
        link = Link(
            name, frame, mass, centre.position, centre.rotation @ inertia @ centre.rotation.T
        )
    robot.links.append(link)

    visuals, solids = ([_geom(robot, x, colors) for x in element.findall(tag)] for tag in _SHAPES)
    # Meshes are not drawn, so a link that has only those shows what it collides with.
    if drawn := [x for x in visuals if x.kind != "mesh"]:
        solids = [x._replace(color=None) for x in solids]
    robot.geoms += solids + drawn
    return [(joint, frame) for joint in reversed(children[name])]


_SHAPES = "visual", "collision"


def _geom(robot: Description, element: Element, colors: dict) -> Geom:
    """A shape of the last link."""
    link = robot.links[-1]
    shape = next(iter(_child(element, "geometry")), _NO_ELEMENT)
    kind, size = shape.tag, np.zeros(3)
    if kind == "box":
        size = _numbers(shape, "size", link.name, count=3) / 2
    elif kind in ("sphere", "cylinder", "capsule"):
        size[0] = _number(shape, "radius", link.name)
        size[1] = 0 if kind == "sphere" else _number(shape, "length", link.name) / 2
    elif kind != "mesh" and element.tag == "collision":
        raise RobotFileError(f"Link {link.name!r} collides with the unknown geometry <{kind}>.")
    else:
        kind = "mesh"
    if size.min() < 0:
        raise RobotFileError(f"A {kind} of link {link.name!r} has a negative size.")
    material = _child(element, "material")
    color = colors.get(material.get("name"), _NO_ELEMENT) if not len(material) else material[0]
    rgb = tuple(np.clip(_numbers(color, "rgba", link.name, (*_GREY, 1))[:3], 0, 1).tolist())
    frame, is_solid = _placed(link.frame, element, link.name), element.tag == "collision"
    return Geom(link.name, kind, len(robot.links) - 1, frame, size, rgb, is_solid)


def _add_mimics(robot: Description, joints: dict[str, Element]) -> None:
    numbers = {joint.name: k for k, joint in enumerate(robot.joints)}
    for name, joint in joints.items():
        if (mimic := joint.find("mimic")) is None or joint.get("type") == "fixed":
            continue
        leader = mimic.get("joint", "")
        if leader not in joints or leader == name:
            raise RobotFileError(f"Joint {name!r} mimics {leader!r}, which is no other joint.")
        if {joint.get("type"), joints[leader].get("type")} & {"planar", "floating"}:
            robot.omissions.append(
                f"joint {name!r} does not mimic {leader!r}, as one of them has several coordinates"
            )
            continue
        line = _number(mimic, "offset", name, 0.0), _number(mimic, "multiplier", name, 1.0)
        robot.couplings.append(Coupling(numbers[name], numbers.get(leader), line))


def _add_pairs(robot: Description, parents: dict[int, int]) -> None:
    """Shapes may touch unless they move together, or one joint that is not floating joins them."""
    solid = [(k, geom.frame.joint) for k, geom in enumerate(robot.geoms) if geom.is_solid]
    for (i, a), (j, b) in itertools.combinations(solid, 2):
        if a != b and parents.get(a) != b and parents.get(b) != a:
            robot.pairs.append(robot.pair(i, j))


def _note_extensions(robot: Description, root: Element) -> None:
    """What other simulators read from a URDF, and would move the robot by."""
    inside = [x for gazebo in root.findall("gazebo") for x in _outside_sensors(gazebo)]
    found = {f"gazebo/{name}" for x in inside for name in _GAZEBO & {x.tag, *x.keys()}}
    found |= {x.tag for x in root.findall("link/contact") + root.findall("joint/safety_controller")}
    found |= {
        f"dynamics/{name}"
        for x in root.findall("joint/dynamics")
        for name in x.attrib
        if name not in ("damping", "friction")
    }
    found |= {f"mujoco/{x.tag}" for x in root.findall("mujoco/*")}
    found |= {x.tag for x in root if x.tag in ("loop", "loop_joint")}
    found |= {x.tag for x in _outside_sensors(root) if x.tag.startswith("drake:")}
    if found:
        robot.omissions.append(f"the extensions {listed(sorted(found), 20)} are not read")


def _outside_sensors(element: Element) -> Iterator[Element]:
    """It and all within it, but for what only senses, shows or belongs to a plugin."""
    yield element
    for child in element:
        if child.tag not in ("sensor", "visual", "plugin"):
            yield from _outside_sensors(child)


def _child(element: Element, tag: str) -> Element:
    return next(iter(element.findall(tag)), _NO_ELEMENT)


def _end(joint: Element, which: str) -> str:
    if (name := _child(joint, which).get("link")) is None:
        raise RobotFileError(f"Joint {joint.get('name')!r} has no <{which} link=...>.")
    return name


def _placed(frame: Frame, element: Element, owner: str | None = None) -> Frame:
    origin, owner = _child(element, "origin"), owner or element.attrib["name"]
    return frame.placed(_numbers(origin, "xyz", owner, (0, 0, 0)), _turn(origin, owner).as_matrix())


def _turn(origin: Element, owner: str) -> Rotation:
    """From its angles, or else from the quaternion that URDF 1.1 allows in their place."""
    if "rpy" in origin.attrib or "quat_xyzw" not in origin.attrib:
        return Rotation.from_euler("xyz", _numbers(origin, "rpy", owner, (0, 0, 0)))
    if not np.linalg.norm(quaternion := _numbers(origin, "quat_xyzw", owner, count=4)):
        raise RobotFileError(f"In {owner!r}, the quat_xyzw of <origin> is zero.")
    return Rotation.from_quat(quaternion)


def _number(element: Element, key: str, owner: str, default: Any = None, **options: Any) -> float:
    defaults = None if default is None else (default,)
    return float(_numbers(element, key, owner, defaults, **options)[0])


def _numbers(
    element: Element, key: str, owner: str, default: Any = None, count: int = 1, finite: bool = True
) -> np.ndarray:
    """An attribute's numbers: as many as the default has, or else `count`."""
    text, count = element.get(key), count if default is None else len(default)
    if text is None and default is not None:
        return np.array(default, float)
    try:
        values = np.array([float(x) for x in (text or "").split()])
    except ValueError:
        values = np.zeros(0)
    if len(values) != count or np.isnan(values).any() or (finite and np.isinf(values).any()):
        found = "missing" if text is None else repr(text[:80])
        hint = " That is unexpanded xacro: run xacro first." if "$" in (text or "") else ""
        raise RobotFileError(
            f"In {owner!r}, the {key} of <{element.tag or 'mass'}> must be {count} finite "
            f"number{'s' * (count > 1)}, but is {found}.{hint}"
        )
    return values
