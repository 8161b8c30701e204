"""The points at which two shapes may touch, with the gap and the normal at each."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..compiler.formulas._terms import Scalar, clip, is_zero, maximum, sqrt, step
from ._description import WORLD
from ._kinematics import TINY, Pose, Terms, Twist, cross, exact

_UPRIGHT = 0.02
"""Within this angle of standing on its end, the lowest point of a cylinder's rim recedes."""
_RECESS = 5e-4
"""By up to so many radii. More would let a cylinder tip early; less would need shorter steps."""
_PARALLEL = 1e-12
"""Below this squared sine of their angle, capsules touch in the middle of their overlap."""
_PARALLEL_WITH_ENDS = 1e-6
"""The same where their ends touch too. That gap's slope is taken through the nearest points, whose
rounding grows as the inverse of this."""
_NARROW = 0.1
"""Below this sine of their angle, the distance of two axes is worked out from its expansion."""
_FLAT = 1e-2
"""Within about this angle, a capsule that lies on another may rest on ends."""
_SAME_POINT = 1e-2
"""Within so many radii of each other, one point of contact yields to the other."""
STAGGER = 1e-6
"""Where capsules meet end to end, points of contact coincide. One leads by so many radii, or else
rounding would decide when the others close, and what share of the load they take."""
_POLE = np.array([0.36, 0.48, 0.8])
"""No choice of tangents is continuous for all normals. Ours fails opposite this unlikely one."""


class Solid(NamedTuple):
    """A geom's pose and size, and the first joint of the tree that it belongs to."""

    pose: Pose
    size: Terms
    root: int = WORLD

    @property
    def centre(self) -> Terms:
        return self.pose.position

    @property
    def axis(self) -> Terms:
        return self.pose.rotation[:, 2]

    @property
    def ends(self) -> list[Terms]:
        """The centres of a capsule's or cylinder's ends."""
        return [self.centre - self.axis * self.size[1], self.centre + self.axis * self.size[1]]

    def nearest_on_axis(self, point: Terms) -> Terms:
        """Between those ends."""
        along = clip(self.axis @ (point - self.centre), -self.size[1], self.size[1])
        return self.centre + self.axis * along


class Touch(NamedTuple):
    """A gap, the normal from the first shape to the second, and the point on the second.

    Unless it `is_distance`, the gap's rate is not the speed of that point along the normal.
    """

    gap: Scalar
    normal: Terms
    point: Terms
    is_distance: bool = True


def slip(touch: Touch, first: Solid, twist: Twist) -> list[Scalar]:
    """The tangential velocity against `first`, without the components that are always zero."""
    normal, velocity = touch.normal, twist.velocity_at(touch.point)
    for k, across in enumerate(exact(np.eye(3))):
        if is_zero(normal[k]) and is_zero(velocity[k]):
            tangents = [cross(across, normal)]
            break
    else:
        tangents = _tangents(normal, first.pose.rotation)
    return [x for tangent in tangents if not is_zero(x := tangent @ velocity)]


def _tangents(normal: Terms, axes: Terms) -> list[Terms]:
    if all(a is b or a == b for a, b in zip(normal, axes[:, 2], strict=True)):
        return [axes[:, 0], axes[:, 1]]
    # The shortest rotation from the pole to the normal carries the pole's tangents along.
    pole, tangent = exact(_POLE), exact([0.8, -0.6, 0])
    tangent = tangent - (pole + normal) * (normal @ tangent / (1 + TINY + normal @ pole))
    return [tangent, cross(normal, tangent)]


def _above(plane: Solid, centre: Terms, radius: Scalar = 0.0) -> Touch:
    normal = plane.axis
    return Touch(normal @ (centre - plane.centre) - radius, normal, centre - normal * radius)


def _plane_sphere(plane: Solid, sphere: Solid) -> Iterator[Touch]:
    yield _above(plane, sphere.centre, sphere.size[0])


def _plane_capsule(plane: Solid, capsule: Solid) -> Iterator[Touch]:
    return (_above(plane, end, capsule.size[0]) for end in capsule.ends)


def _plane_box(plane: Solid, box: Solid) -> Iterator[Touch]:
    x, y, z = (box.pose.rotation * box.size).T
    return (
        _above(plane, box.centre + a + b + c) for a in (-x, x) for b in (-y, y) for c in (-z, z)
    )


def _plane_ellipsoid(plane: Solid, body: Solid) -> Iterator[Touch]:
    scaled = plane.axis @ body.pose.rotation * body.size
    lowest = body.pose.rotation @ (scaled * body.size / sqrt(scaled @ scaled))
    yield _above(plane, body.centre - lowest)


def _plane_cylinder(plane: Solid, cylinder: Solid) -> Iterator[Touch]:
    """The lowest point of each rim, and a hexagon on the lower rim for it to stand on.

    Near upright the lowest point races round the rim. A step would push at one side to close a
    gap at the other, which friction can turn into a jam. So there the hexagon takes the load.
    """
    radius, cosine = cylinder.size[0], plane.axis @ cylinder.axis
    if is_zero(cosine):
        yield from _plane_capsule(plane, cylinder)
        return
    up = plane.axis - cylinder.axis * cosine
    # Upright, no point is the lowest. The bound acts only where this one is clear of the plane.
    sine = sqrt(maximum(up @ up, _RECESS**2))
    fade = maximum(1 - sine * (1 / _UPRIGHT), 0.0)
    lower = cylinder.centre + cylinder.axis * (cylinder.size[1] * (1 - 2 * step(cosine)))
    # The hexagon shrinks with the tilt, or its corners would graze the plane as the rim rolls.
    x, y = cylinder.pose.rotation.T[:2] * (radius * cosine * cosine)
    corners = [x, x * -0.5 + y * math.sqrt(0.75), x * -0.5 - y * math.sqrt(0.75)]
    for end, side in zip(cylinder.ends, (1, -1), strict=True):
        lowest = _above(plane, end - up * (radius / sine))
        yield lowest._replace(gap=lowest.gap + _RECESS * radius * fade * fade)
        yield from (_above(plane, lower + corner * side) for corner in corners)


def _between(first: Solid, a: Terms, second: Solid, b: Terms) -> Touch:
    """Of spheres with the radii of two round shapes, about `a` and `b`."""
    distance = sqrt((b - a) @ (b - a) + TINY)
    normal = (b - a) * (1 / distance)
    return Touch(distance - first.size[0] - second.size[0], normal, b - normal * second.size[0])


def _sphere_sphere(first: Solid, second: Solid) -> Iterator[Touch]:
    yield _between(first, first.centre, second, second.centre)


def _sphere_capsule(sphere: Solid, capsule: Solid) -> Iterator[Touch]:
    yield _between(sphere, sphere.centre, capsule, capsule.nearest_on_axis(sphere.centre))


def _capsule_capsule(first: Solid, second: Solid) -> Iterator[Touch]:
    """One that lies flat on the other rests on ends. In a plane it is always ends that touch.

    In space the links of one tree seldom come to rest so, and have too many pairs to afford it.
    """
    own = [_between(first, x, second, second.nearest_on_axis(x)) for x in first.ends]
    others = [_between(first, first.nearest_on_axis(x), second, x) for x in second.ends]

    def lagging(touches: list[Touch], rank: Scalar) -> Iterator[Touch]:
        return (x._replace(gap=x.gap + rank * STAGGER * second.size[0]) for x in touches)

    if any(all(is_zero(x[k]) for x in _spanning(first, second)) for k in range(3)):
        yield from (*own, *lagging(others, -1))
    elif first.root == second.root:
        yield closest_of_capsules(first, second)
    else:
        # The nearest points leap from end to end as the axes pass through parallel, so they yield.
        # They also yield at an end: if both ends shared one gap, a second impact would be missed.
        normal = cross(first.axis, second.axis) * (1 / _FLAT)
        flatness = 1 / (1 + (normal @ normal) * (normal @ normal))
        closest = closest_of_capsules(first, second, _PARALLEL + _PARALLEL_WITH_ENDS * flatness)
        at_end = _coincidence(closest, own + others, second.size[0])
        yield from lagging([closest._replace(is_distance=False)], 2 * maximum(flatness, at_end))
        yield from own
        for touch in others:
            rank = _coincidence(touch, own, second.size[0])
            yield from lagging([touch._replace(is_distance=False)], rank)


def _coincidence(touch: Touch, rivals: list[Touch], radius: Scalar) -> Scalar:
    """One if a rival touches at the same point, and zero if none is near."""
    offsets = [touch.point - rival.point for rival in rivals]
    scale = 1 / (_SAME_POINT * _SAME_POINT * radius * radius + TINY)
    nearness = functools.reduce(maximum, [1 - (x @ x) * scale for x in offsets], 0.0)
    return nearness * nearness


def _spanning(first: Solid, second: Solid) -> list[Terms]:
    return [first.axis, second.axis, second.centre - first.centre]


def closest_of_capsules(first: Solid, second: Solid, parallel: Scalar = _PARALLEL) -> Touch:
    """At the nearest points of their axes."""
    a, b, apart = _spanning(first, second)
    half, reach, cosine, facing = first.size[1], second.size[1], a @ b, a @ apart
    overlap = (clip(facing - reach, -half, half) + clip(facing + reach, -half, half)) / 2
    normal, offset = cross(a, b), cross(apart, b)
    along = (offset @ normal + parallel * overlap) / (normal @ normal + parallel)
    on_second = clip(clip(along, -half, half) * cosine - b @ apart, -reach, reach)
    on_first = clip(facing + on_second * cosine, -half, half)
    touch = _between(first, first.centre + a * on_first, second, second.centre + b * on_second)
    beyond = maximum(abs(on_first * cosine - b @ apart) - reach, 0.0)
    distance = sqrt(_square_from_axis(offset, normal, on_first) + beyond * beyond + TINY)
    return touch._replace(gap=distance - first.size[0] - second.size[0])


def _square_from_axis(offset: Terms, normal: Terms, along: Scalar) -> Scalar:
    """|offset - along * normal|², the squared distance of a point on one axis from the other.

    Between parallel axes `along` is ill-conditioned, but the distance is not. The estimate of its
    rounding sees that only in the expanded square, and a gap within that estimate counts as closed.
    At wide angles the expansion would cancel.
    """
    is_wide = step(normal @ normal - _NARROW**2)
    direct, expanded = offset - normal * (along * is_wide), along * (1 - is_wide)
    change = expanded * (2 * (offset @ normal) - expanded * (normal @ normal))
    return maximum(direct @ direct - change, 0.0)


def _box_sphere(box: Solid, sphere: Solid) -> Iterator[Touch]:
    local = (sphere.centre - box.centre) @ box.pose.rotation
    outside = local - np.array([clip(x, -h, h) for x, h in zip(local, box.size, strict=True)])
    distance = sqrt(outside @ outside + TINY)
    x, y, z = abs(local) - box.size
    depth = maximum(-maximum(maximum(x, y), z), 0.0)
    normal, radius = box.pose.rotation @ (outside * (1 / distance)), sphere.size[0]
    yield Touch(distance - depth - radius, normal, sphere.centre - normal * radius)


TOUCHES: dict[tuple[str, str], Callable[[Solid, Solid], Iterator[Touch]]] = {
    ("plane", "sphere"): _plane_sphere,
    ("plane", "capsule"): _plane_capsule,
    ("plane", "box"): _plane_box,
    ("plane", "ellipsoid"): _plane_ellipsoid,
    ("plane", "cylinder"): _plane_cylinder,
    ("sphere", "sphere"): _sphere_sphere,
    ("sphere", "capsule"): _sphere_capsule,
    ("capsule", "capsule"): _capsule_capsule,
    ("box", "sphere"): _box_sphere,
}
"""The pairs of shapes that collide."""
NOT_DISTANCES = {("plane", "cylinder"), ("box", "sphere")}
"""Those whose gap is not everywhere the distance along the normal from a nearest or fixed point."""
