"""What a file says about a robot, in the one form that both formats are read into."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " 3"]
Matrix = Float[np.ndarray, "3 3"]
Range = tuple[float, float]

WORLD = -1
"""In place of a joint's number, for what does not move."""
UNLIMITED = (-np.inf, np.inf)


class RobotFileError(ValueError):
    """A robot's file cannot be read, or holds something that is not simulated."""


class RobotWarning(UserWarning):
    """Tells what is left out of a robot's file or amiss in it, or that a request has no effect."""


class Frame(NamedTuple):
    """A position and axes that are fixed in the frame which a joint moves, or in the world."""

    joint: int = WORLD
    position: Vector = np.zeros(3)
    rotation: Matrix = np.eye(3)

    def placed(self, position: Any, rotation: Any = None) -> "Frame":
        """The frame that has this position and rotation within this one."""
        turned = self.rotation if rotation is None else self.rotation @ rotation
        return Frame(self.joint, self.position + self.rotation @ position, turned)


class Joint(NamedTuple):
    """A hinge or slide along `axis`, or a ball. It moves its frame away from `origin`.

    Attributes:
        home: Its coordinates at the start.
        zero: The value at which a hinge or slide leaves its frame at `origin`.
        rest: The coordinates at which its spring is relaxed.
        limits: Of a hinge or slide. A ball's angle is limited by the second.
        effort: Limits on the sum of the actuators' forces.
        is_free: Whether it is one of the three slides and the ball that make a free joint.
    """

    name: str
    kind: Literal["hinge", "slide", "ball"]
    origin: Frame
    axis: Vector = np.zeros(3)
    home: tuple[float, ...] = (0.0,)
    zero: float = 0.0
    rest: tuple[float, ...] = (0.0,)
    limits: Range = UNLIMITED
    effort: Range = UNLIMITED
    armature: float = 0.0
    damping: float = 0.0
    stiffness: float = 0.0
    friction: float = 0.0
    is_free: bool = False

    @property
    def coordinates(self) -> list[str]:
        """The names of its entries of `q`."""
        return [f"{self.name}.q{k}" for k in "wxyz"] if self.kind == "ball" else [self.name]

    @property
    def velocities(self) -> int:
        """The number of its entries of `v`."""
        return 3 if self.kind == "ball" else 1


class Link(NamedTuple):
    """A rigid body. Its inertia is about its centre of mass, and both are in its frame's axes.

    Attributes:
        weight: The share of gravity that is not compensated.
    """

    name: str
    frame: Frame
    mass: float = 0.0
    centre_of_mass: Vector = np.zeros(3)
    inertia: Matrix = np.zeros((3, 3))
    weight: float = 1.0


class Material(NamedTuple):
    """What a shape adds to the friction of its pairs. URDF has none, and gets MuJoCo's default.

    Attributes:
        is_rough: Whether it asks for friction. A pair has none only if neither shape does.
        priority: Of two shapes, the one with the higher decides alone.
    """

    friction: float = 1.0
    is_rough: bool = True
    priority: float = 0


class Geom(NamedTuple):
    """A shape on a link. The axis of a capsule or cylinder, and a plane's normal, are z.

    Attributes:
        size: A radius; a radius and half a length; or three half sides or semiaxes.
        color: Red, green and blue; `None` if it is not drawn.
        is_solid: Whether it is meant to collide.
    """

    name: str
    kind: str
    link: int
    frame: Frame
    size: Vector
    color: tuple[float, ...] | None
    is_solid: bool
    material: Material = Material()


class Pair(NamedTuple):
    """Two geoms that may touch, by their numbers. A coefficient of `None` means no friction."""

    first: int
    second: int
    friction: float | None


class Actuator(NamedTuple):
    """Its force is `gain * u + bias @ (1, length, speed)`, with length and speed after the gear.

    Attributes:
        joints: The joints that it drives, each with a factor for each of its velocities.
        site: A frame that it pushes, with a force and a torque in that frame's axes.
    """

    name: str
    joints: tuple[tuple[int, tuple[float, ...]], ...] = ()
    site: tuple[Frame, Vector, Vector] | None = None
    gear: float = 1.0
    gain: float = 1.0
    bias: tuple[float, ...] = (0.0, 0.0, 0.0)
    input_limits: Range = UNLIMITED
    force_limits: Range = UNLIMITED


class Coupling(NamedTuple):
    """A joint's coordinate is a polynomial, lowest power first, of another's less its `zero`."""

    follower: int
    leader: int | None
    polynomial: tuple[float, ...]


class Loop(NamedTuple):
    """Two frames keep the same origin, and if it is a weld the same axes."""

    name: str
    first: Frame
    second: Frame
    is_weld: bool


class Keyframe(NamedTuple):
    """A named state, and the mocap bodies that it would put elsewhere than the file does."""

    name: str
    q: tuple[float, ...]
    v: tuple[float, ...]
    moved: tuple[str, ...]


@dataclasses.dataclass
class Description:
    """A robot as it is read. Joints come after those that they hang from, in the order of `q`.

    Attributes:
        sites: Further frames that have a name.
        omissions: What the user is to be told is left out.
        softness: The settings of contacts and limits that are left out.
        material: That of a shape which states none.
        mixing: A pair's coefficient of friction, from those of its shapes.
    """

    joints: list[Joint] = dataclasses.field(default_factory=list)
    links: list[Link] = dataclasses.field(default_factory=list)
    geoms: list[Geom] = dataclasses.field(default_factory=list)
    pairs: list[Pair] = dataclasses.field(default_factory=list)
    actuators: list[Actuator] = dataclasses.field(default_factory=list)
    couplings: list[Coupling] = dataclasses.field(default_factory=list)
    loops: list[Loop] = dataclasses.field(default_factory=list)
    sites: dict[str, Frame] = dataclasses.field(default_factory=dict)
    keyframes: list[Keyframe] = dataclasses.field(default_factory=list)
    omissions: list[str] = dataclasses.field(default_factory=list)
    softness: list[str] = dataclasses.field(default_factory=list)
    gravity: tuple[float, ...] = (0.0, 0.0, -9.81)
    timestep: float = 0.002
    material: Material = Material()
    mixing: Callable[[float, float], float] = max

    def add(self, joint: Joint) -> Frame:
        """Add a joint, and return the frame that it moves."""
        self.joints.append(joint)
        return Frame(len(self.joints) - 1)

    def add_free(self, name: str, home: Any, rest: Any, **settings: Any) -> Frame:
        """Add a free joint, whose coordinates are a position and a quaternion in the world."""
        frame, home, rest = Frame(), tuple(home), tuple(rest)
        for k, axis in enumerate(np.eye(3)):
            own: Any = {"home": (home[k],), "rest": (rest[k],), "is_free": True} | settings
            frame = self.add(Joint(f"{name}.{'xyz'[k]}", "slide", frame, axis, **own))
        own = {"home": home[3:], "rest": rest[3:], "is_free": True} | settings
        return self.add(Joint(name, "ball", frame, **own))

    def pair(self, first: int, second: int) -> Pair:
        """Those two geoms, with the friction that MuJoCo's rule gives them."""
        both = [self.geoms[k].material for k in (first, second)]
        deciding = [x for x in both if x.priority == max(y.priority for y in both)]
        friction = float(self.mixing(deciding[0].friction, deciding[-1].friction))
        return Pair(first, second, friction if any(x.is_rough for x in deciding) else None)

    def split(self, values: Any, of_velocities: bool = False) -> list[Any]:
        """Each joint's part of `q`, or of `v`."""
        sizes = [x.velocities if of_velocities else len(x.home) for x in self.joints]
        return np.split(values, np.cumsum(sizes)[:-1])

    @property
    def home(self) -> Float[np.ndarray, " coordinates"]:
        """The `q` in which the file defines the robot."""
        return np.concatenate([joint.home for joint in self.joints])

    @property
    def velocities(self) -> int:
        """The length of `v`."""
        return sum(joint.velocities for joint in self.joints)


def listed(names: Any, most: int = 6) -> str:
    """The first few names, each once, for a message."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
