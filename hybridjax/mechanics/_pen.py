"""What a model draws itself with. It only collects shapes; `hybridjax.plot` shows them."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

Number = Any
Position = Any
"""Two numbers, to the right and up; or in space three, of which the last is up."""
Orientation = Any
"""A quaternion (w, x, y, z), or a matrix whose columns are the body's axes."""
Color = Any


class Shape(NamedTuple):
    """A polyline, a filled polygon, or two points of the endless ground."""

    kind: Literal["line", "fill", "ground"]
    points: Float[np.ndarray, "points 2"]
    color: str
    width: float = 1.0


class Solid(NamedTuple):
    """A shape that fills the cube from -1 to 1, stretched by `size`, turned and moved.

    The axis of a cylinder, the tip of a cone and the normal of a plane point along its own z.
    """

    kind: Literal["ellipsoid", "cuboid", "cylinder", "cone", "plane"]
    centre: Float[np.ndarray, " 3"]
    rotation: Float[np.ndarray, "3 3"]
    size: Float[np.ndarray, " 3"]
    color: Color


class Pen:
    """Draws in the model's units, either in the plane or in space. `System.draw` is given one.

    In the plane x is to the right, y is up, angles are anticlockwise, and later shapes cover
    earlier ones. In space z is up. Colours are Matplotlib's.

    Attributes:
        shapes: What has been drawn in the plane.
        solids: What has been drawn in space.
        followed: The point that was given to `follow`.
    """

    def __init__(self) -> None:
        self.shapes: list[Shape] = []
        self.solids: list[Solid] = []
        self.followed: Float[np.ndarray, " axes"] | None = None

    def line(self, *points: Position, color: str = "0.25", width: float = 2.5) -> None:
        """Straight links through the points. The width is in typographic points."""
        self.shapes.append(Shape("line", _points(*points), color, width))

    def spring(self, start: Position, end: Position, width: Number, color: str = "0.25") -> None:
        """A zigzag of that width between two points."""
        first, last = _points(start, end)
        along = np.concatenate([[0, 0.15], np.linspace(0.185, 0.815, 10), [0.85, 1]])
        across = np.concatenate([[0, 0], np.resize([0.5, -0.5], 10), [0, 0]]) * float(width)
        local = np.stack([along * np.hypot(*(last - first)), across], axis=1)
        self.line(*_placed(local, first, np.arctan2(*(last - first)[::-1])), color=color, width=1.5)

    def polygon(self, *points: Position, color: str = "C0") -> None:
        """A filled polygon."""
        self.shapes.append(Shape("fill", _points(*points), color))

    def disc(self, centre: Position, radius: Number, color: str = "C0") -> None:
        """A filled circle, such as a mass or a joint."""
        angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
        rim = float(radius) * np.stack([np.cos(angles), np.sin(angles)], axis=1)
        self.polygon(*_placed(rim, centre, 0.0), color=color)

    def box(self, centre: Position, size: Position, angle: Number = 0.0, color: str = "C0") -> None:
        """A filled rectangle of `size = (width, height)`, turned about its centre."""
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * _points(size) / 2
        self.polygon(*_placed(corners, centre, angle), color=color)

    def ground(self, point: Position = (0.0, 0.0), angle: Number = 0.0) -> None:
        """An endless floor through the point, turned by `angle`. It lies behind everything."""
        self.shapes.append(Shape("ground", _placed(np.eye(2, k=-1), point, angle), "0.45"))

    def sphere(self, centre: Position, radius: Number, color: Color = "C0") -> None:
        """A ball in space."""
        self.ellipsoid(centre, (radius,) * 3, color=color)

    def ellipsoid(
        self, centre: Position, semiaxes: Any, rotation: Orientation = None, color: Color = "C0"
    ) -> None:
        """With three semiaxes, turned by a quaternion (w, x, y, z) or a matrix."""
        self._add("ellipsoid", centre, _matrix(rotation), semiaxes, color)

    def cuboid(
        self, centre: Position, size: Any, rotation: Orientation = None, color: Color = "C0"
    ) -> None:
        """A box in space with sides of these three lengths, turned in the same way."""
        self._add("cuboid", centre, _matrix(rotation), _in_space(size) / 2, color)

    def cylinder(self, start: Position, end: Position, radius: Number, color: Color = "C0") -> None:
        """Between the centres of its ends: a rod, or a wheel."""
        self._add_along("cylinder", start, end, radius, color)

    def capsule(self, start: Position, end: Position, radius: Number, color: Color = "C0") -> None:
        """A cylinder with a half sphere beyond each end."""
        self.cylinder(start, end, radius, color)
        self.sphere(start, radius, color)
        self.sphere(end, radius, color)

    def cone(self, base: Position, tip: Position, radius: Number, color: Color = "C0") -> None:
        """From the centre of its base, which has that radius, to its tip."""
        self._add_along("cone", base, tip, radius, color)

    def plane(self, point: Position = (0.0, 0.0, 0.0), normal: Position = (0.0, 0.0, 1.0)) -> None:
        """An endless floor or wall in space. It is seen only from the side of its normal."""
        self._add("plane", point, _axes_along(_in_space(normal)), np.ones(3), "0.9")

    def follow(self, point: Position) -> None:
        """Keep this point of the body, such as a hip, in the middle of an animation.

        If a reset makes it jump, as when a walker is drawn from its stance foot, that is taken as
        a move of the origin, and the ground passes by.
        """
        self.followed = _in_space(point) if np.shape(point) == (3,) else _points(point)[0]

    def _add(self, kind: Any, centre: Position, rotation: Any, size: Any, color: Color) -> None:
        if np.any((size := _in_space(size)) < 0):
            raise ValueError(f"The size of a {kind} cannot be negative, got {size}.")
        if size.all():
            self.solids.append(Solid(kind, _in_space(centre), rotation, size, color))

    def _add_along(self, kind: str, a: Position, b: Position, radius: Number, color: Color) -> None:
        a, b = _in_space(a), _in_space(b)
        if length := np.linalg.norm(b - a):
            self._add(kind, (a + b) / 2, _axes_along(b - a), (radius, radius, length / 2), color)


def _in_space(point: Position) -> Float[np.ndarray, " 3"]:
    if np.shape(point) != (3,):
        raise ValueError(f"In space a pen takes points and sizes as three numbers, got {point!r}.")
    return np.array(point, float)


def _matrix(rotation: Orientation) -> Float[np.ndarray, "3 3"]:
    rotation = np.eye(3) if rotation is None else np.array(rotation, float)
    if rotation.shape == (4,):
        return Rotation.from_quat(np.roll(rotation, -1)).as_matrix()
    if rotation.shape != (3, 3):
        raise ValueError(f"A rotation is a quaternion or a 3 by 3 matrix, got {rotation!r}.")
    return rotation


def _axes_along(z: np.ndarray) -> Float[np.ndarray, "3 3"]:
    """A rotation whose last column has that direction."""
    if not z.any():
        raise ValueError("The normal of a plane cannot be zero.")
    z = z / np.linalg.norm(z)
    y = np.cross(z, (1, 0, 0) if abs(z[0]) < 0.9 else (0, 1, 0))
    y /= np.linalg.norm(y)
    return np.column_stack([np.cross(y, z), y, z])


def _points(*points: Position) -> Float[np.ndarray, "points 2"]:
    if not points or any(np.shape(point) != (2,) for point in points):
        raise ValueError(f"A pen takes each point as two numbers (x, y), got {points!r}.")
    return np.array(points, float)


def _placed(local: np.ndarray, origin: Position, angle: Number) -> Float[np.ndarray, "points 2"]:
    cos, sin = np.cos(float(angle)), np.sin(float(angle))
    return _points(origin) + local @ np.array([[cos, sin], [-sin, cos]])
