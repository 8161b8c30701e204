"""From a file to a `Robot`."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from ..compiler.formulas._primitive import evaluate
from ..mechanics._checks import is_concrete
from ..simulation._archive import PathLike
from ._assembly import Assembly, assembly_of
from ._collisions import add_spheres, choose_pairs, drop_overlapping, keep_links, set_ground
from ._description import UNLIMITED, WORLD, Description, RobotFileError, RobotWarning, listed
from ._mjcf import read_mjcf
from ._robot import Robot, shaped_like
from ._structure import per_velocity, structure_of
from ._urdf import read_urdf
from ._xml import read_xml

MOST_VELOCITIES, MOST_PAIRS = 150, 2000


def load_robot(
    path: PathLike,
    *,
    floating: bool = False,
    ground: bool | None = None,
    spheres: Mapping[str, Any] | None = None,
    friction: Any = None,
    restitution: Any = 0.0,
    limits: bool = True,
    collisions: bool | Literal["ground"] | Collection[str] = True,
    armature: Any = None,
) -> Robot:
    """The robot of a URDF or MJCF file, with hard contacts and limits.

    What would change the motion and is not simulated raises `RobotFileError`, which names it. What
    is left out as a matter of course, such as mesh collisions and the settings of soft contact,
    is named in one `RobotWarning`. MJCF needs the extra `robots`.

    Args:
        path: The file. Its root element tells the format, whatever its name.
        floating: Whether to give the base a free joint, if it has none.
        ground: `True` adds the plane z = 0 unless the file has a floor, a plane that collides
            and faces up. `False` removes its planes. Each shape meets the added plane with its
            own friction.
        spheres: By a link's name, a sphere that touches the planes: a radius, or
            `(radius, (x, y, z))` off the link's origin. They stand in for meshes, as on feet,
            and have the friction of the link's shapes.
        friction: Coulomb's coefficient of all pairs of shapes, in place of the file's, or of 1 for
            a URDF. With 0 the model has no friction, and can be simulated with error control.
        restitution: Newton's coefficient of all pairs of shapes. Limits do not rebound.
        limits: Whether joints keep to their ranges, and a URDF's torques to its efforts.
        collisions: Whether shapes collide; `"ground"` if only with planes. Or the names of the only
            moving links whose shapes do, such as the feet, which is much faster if there are many.
        armature: Inertia for each joint but the free ones, in place of the file's.
    """
    links = None
    if isinstance(collisions, Collection) and not isinstance(collisions, str):
        links, collisions = collisions, True
    if collisions not in (True, False, "ground"):
        raise ValueError(
            f'collisions must be True, False, "ground" or a list of links, got {collisions!r}.'
        )
    path, robot = Path(path).expanduser(), Description()
    is_urdf = _read(path, robot, floating)
    if armature is not None:
        robot.joints = [x if x.is_free else x._replace(armature=armature) for x in robot.joints]
    if not limits:
        _remove_limits(robot, is_urdf)
    set_ground(robot, ground)
    add_spheres(robot, spheres or {})
    if friction is not None:
        is_smooth = isinstance(friction, int | float) and friction == 0
        # `_built` puts in the value, which may be traced.
        robot.pairs = [x._replace(friction=None if is_smooth else 1.0) for x in robot.pairs]
    if links is not None:
        keep_links(robot, links)
    assembly = assembly_of(robot)
    _set_collisions(robot, assembly, collisions, bool(ground), is_urdf)
    if robot.softness and (robot.pairs or limits or robot.loops or robot.couplings):
        robot.omissions.append(f"contacts are hard, without {listed(robot.softness)}")
    loaded = _built(robot, assembly, friction, restitution)
    _check_inertias(robot, loaded)
    if robot.omissions:
        warnings.warn(f"{path.name}: {'; '.join(robot.omissions)}.", RobotWarning, stacklevel=2)
    return loaded


def _read(path: Path, robot: Description, floating: bool) -> bool:
    """Fill `robot`, and return whether the file is a URDF."""
    root = read_xml(path, robot.omissions)
    if root.tag == "robot":
        read_urdf(root, robot, floating)
    elif root.tag == "mujoco":
        read_mjcf(root, path, robot, floating)
    else:
        raise RobotFileError(
            f"{path.name} begins with <{root.tag}>, but URDF begins with <robot> and MJCF with "
            "<mujoco>."
        )
    if not robot.joints:
        raise RobotFileError(f"Nothing in {path.name} moves. For a free body, pass floating=True.")
    if robot.velocities > MOST_VELOCITIES:
        raise RobotFileError(
            f"{path.name} has {robot.velocities} velocities, and the limit is {MOST_VELOCITIES}."
        )
    return root.tag == "robot"


def _remove_limits(robot: Description, is_urdf: bool) -> None:
    robot.joints = [joint._replace(limits=UNLIMITED) for joint in robot.joints]
    if is_urdf:
        robot.actuators = [x._replace(input_limits=UNLIMITED) for x in robot.actuators]


def _set_collisions(
    robot: Description, assembly: Assembly, collisions: bool | str, ground: bool, is_urdf: bool
) -> None:
    robot.pairs = robot.pairs if collisions else []
    has_plane = any(robot.geoms[k].kind == "plane" for pair in robot.pairs for k in pair[:2])
    choose_pairs(robot, collisions == "ground", is_urdf)
    if len(robot.pairs) > MOST_PAIRS:
        raise RobotFileError(
            f"{len(robot.pairs)} pairs of shapes may collide, and the limit is {MOST_PAIRS}. "
            'Filter them in the file, or pass collisions="ground".'
        )
    if is_urdf and robot.pairs:
        drop_overlapping(robot, assembly.pose({}))
    wants_ground = has_plane or (ground and collisions)
    if wants_ground and not any(robot.geoms[pair.first].kind == "plane" for pair in robot.pairs):
        robot.omissions.append("nothing touches the ground")


def _built(robot: Description, assembly: Assembly, friction: Any, restitution: Any) -> Robot:
    def of(items: Any, field: str, *shape: int) -> Any:
        return np.array([getattr(x, field) for x in items], float).reshape(len(items), *shape)

    for name, value, highest in (("friction", friction, np.inf), ("restitution", restitution, 1)):
        if value is not None and is_concrete(value):
            values = shaped_like(name, jax.device_get(value), np.shape(value))
            if not np.all((values >= 0) & (values <= highest) & np.isfinite(values)):
                raise ValueError(f"{name} must lie in [0, {highest}], got {value!r}.")
    rough = of([pair for pair in robot.pairs if pair.friction is not None], "friction")
    bias, rubbing = of(robot.actuators, "bias", 3), per_velocity(robot, "friction")
    return Robot(
        mass=of(robot.links, "mass"),
        centre_of_mass=of(robot.links, "centre_of_mass", 3),
        inertia=of(robot.links, "inertia", 3, 3),
        size=of(robot.geoms, "size", 3),
        armature=per_velocity(robot, "armature"),
        damping=per_velocity(robot, "damping"),
        stiffness=per_velocity(robot, "stiffness"),
        joint_friction=rubbing[rubbing != 0],
        gear=of(robot.actuators, "gear"),
        gain=of(robot.actuators, "gain"),
        bias=bias if bias.any() else None,
        friction=rough if friction is None else shaped_like("friction", friction, rough.shape),
        restitution=shaped_like("restitution", restitution, (len(robot.pairs),)),
        gravity=of([robot], "gravity", 3)[0],
        _structure=structure_of(robot, assembly),
    )


def _check_inertias(robot: Description, loaded: Robot) -> None:
    """Tell of inertias that no body can have, and refuse joints that move no inertia."""
    moving = [link for link in robot.links if link.frame.joint != WORLD]
    if negative := [link.name for link in moving if link.mass < 0]:
        raise RobotFileError(f"The mass of {listed(negative)} is negative.")
    moments = np.linalg.eigvalsh([link.inertia for link in moving])
    excess = moments[:, 2] - moments[:, 0] - moments[:, 1] > 1e-6 * np.abs(moments).max(axis=1)
    if names := [moving[k].name for k in np.flatnonzero(excess)]:
        robot.omissions.append(
            f"no body has the inertia of {listed(names)}, which is used as given"
        )

    # The kinetic energy at the sum of two unit velocities gives an entry of the mass matrix. The
    # pose is a random one, as the file's may be singular.
    unit, rng = np.eye(robot.velocities), np.random.default_rng(0)
    parts = robot.split(robot.home + rng.normal(0, 0.3, len(robot.home)))
    q = np.concatenate([x / np.linalg.norm(x) if len(x) == 4 else x for x in parts])
    inertial = loaded.mass, loaded.centre_of_mass, loaded.inertia, loaded.armature
    arguments = q, unit + unit[:, None], *inertial, 0 * unit[0], np.zeros(3)
    (energy,) = evaluate(loaded._structure.lagrangian, *arguments)
    mass = energy - (np.diag(energy) + np.diag(energy)[:, None]) / 4
    scale = np.sqrt(np.maximum(np.abs(np.diag(mass)), 1e-14 * np.abs(mass).max() + 1e-300))
    values, vectors = np.linalg.eigh(mass / np.outer(scale, scale))
    if values[0] < 1e-12:
        names = [joint.name for joint in robot.joints for _ in range(joint.velocities)]
        involved = np.flatnonzero(np.abs(vectors[:, values < 1e-12]).max(axis=1) > 0.1)
        raise RobotFileError(
            f"The mass matrix is singular: {listed(names[k] for k in involved)} can move without "
            "inertia. Give the links beyond an <inertial>, or pass armature=..."
        )
