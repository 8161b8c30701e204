"""Which pairs of shapes are simulated, and their contacts as formulas."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..compiler.formulas._formula import Formula, degree, formula_of, variables
from ..compiler.formulas._primitive import evaluate
from ..compiler.formulas._terms import Scalar
from ..mechanics._layout import check_known
from ._description import WORLD, Description, Frame, Geom, Material, Pair, RobotFileError, listed
from ._kinematics import Tree, exact, velocity_of
from ._rank import ROUNDING
from ._touching import NOT_DISTANCES, STAGGER, TOUCHES, Solid, slip

BETWEEN_LINKS = "collisions"
"""The name of the contact between links that both move."""
RESERVED = BETWEEN_LINKS, "limits", "joint_friction"
_ADDED_COLOR = (0.2, 0.2, 0.2)
RESTING = 1e-9
"""An overlap below this is the rounding of shapes that touch."""
_YIELDING = Material(priority=-np.inf)
"""That of the added ground, which leaves the friction to the shape that it meets."""


@dataclasses.dataclass(frozen=True)
class Patch:
    """The points of one named contact.

    Attributes:
        gaps: Of `q` and the sizes.
        slips: Of `q`, `v` and the sizes; `None` without friction.
        pairs: For each point, the number of its pair of shapes.
    """

    name: str
    gaps: Formula
    slips: Formula | None
    pairs: tuple[int, ...]


class _Point(NamedTuple):
    pair: int
    gap: Scalar
    rate: Scalar | None
    slip: list[Scalar]


def set_ground(robot: Description, ground: bool | None) -> None:
    """Add the plane z = 0 unless there is a floor, or remove all planes."""
    planes = {k for k, geom in enumerate(robot.geoms) if geom.kind == "plane"}
    if ground is False:
        robot.pairs = [pair for pair in robot.pairs if not planes & {pair.first, pair.second}]
        for k in planes:
            robot.geoms[k] = robot.geoms[k]._replace(color=None, is_solid=False)
    elif ground and not any(_is_floor(robot, k) for k in planes):
        moving = [k for k, x in enumerate(robot.geoms) if x.is_solid and x.frame.joint != WORLD]
        plane = Geom("ground", "plane", 0, Frame(), np.zeros(3), _ADDED_COLOR, True, _YIELDING)
        robot.geoms.append(plane)
        robot.pairs += [robot.pair(len(robot.geoms) - 1, k) for k in moving]


def _is_floor(robot: Description, plane: int) -> bool:
    """Whether it collides and faces up. A slope does, but not a wall whose angle is rounded."""
    geom = robot.geoms[plane]
    collides = geom.is_solid or any(plane in pair[:2] for pair in robot.pairs)
    return collides and geom.frame.rotation[2, 2] > ROUNDING


def add_spheres(robot: Description, spheres: Mapping[str, Any]) -> None:
    """Spheres that touch the planes, each a radius or a radius and a position on a link."""
    links = {link.name: k for k, link in enumerate(robot.links)}
    check_known("link", spheres, links)
    planes = [k for k, geom in enumerate(robot.geoms) if geom.kind == "plane" and geom.is_solid]
    for name, given in spheres.items():
        radius, centre = given if isinstance(given, tuple | list) else (given, (0, 0, 0))
        if not (np.ndim(radius) == 0 and 0 <= radius < np.inf and np.shape(centre) == (3,)):
            raise ValueError(
                f"spheres[{name!r}] must be a radius, or (radius, (x, y, z)). Got {given!r}."
            )
        frame, size = robot.links[links[name]].frame.placed(centre), np.array([radius, 0.0, 0.0])
        material = _material_of(robot, links[name])
        robot.geoms.append(
            Geom(name, "sphere", links[name], frame, size, _ADDED_COLOR, True, material)
        )
        robot.pairs += [robot.pair(k, len(robot.geoms) - 1) for k in planes]


def _material_of(robot: Description, link: int) -> Material:
    """That of the link's first solid mesh, or else of its first solid shape, or the default."""
    solid = [x for x in robot.geoms if x.link == link and x.is_solid]
    return min(solid, key=lambda x: x.kind != "mesh").material if solid else robot.material


def keep_links(robot: Description, names: Collection[str]) -> None:
    """Drop the pairs that have a shape of any other link that moves."""
    check_known("link", names, [link.name for link in robot.links])
    kept = [x.frame.joint == WORLD or robot.links[x.link].name in names for x in robot.geoms]
    robot.pairs = [pair for pair in robot.pairs if kept[pair.first] and kept[pair.second]]
    touching = {robot.links[robot.geoms[k].link].name for pair in robot.pairs for k in pair[:2]}
    if idle := [name for name in names if name not in touching]:
        robot.omissions.append(f"{listed(idle)} can touch nothing")


def choose_pairs(robot: Description, only_planes: bool, is_urdf: bool) -> None:
    """Keep the pairs that are simulated, those with friction first, and account for the rest."""
    kept, meshes, others = [], [], []
    for pair in robot.pairs:
        a, b = robot.geoms[pair.first], robot.geoms[pair.second]
        if a.frame.joint == b.frame.joint or (only_planes and "plane" not in (a.kind, b.kind)):
            continue
        if (a.kind, b.kind) in TOUCHES:
            kept.append(pair)
        elif (b.kind, a.kind) in TOUCHES:
            kept.append(Pair(pair.second, pair.first, pair.friction))
        elif "mesh" in (a.kind, b.kind):
            meshes += [x.name for x in (a, b) if x.kind == "mesh"]
        else:
            others.append(f"{a.kind} {a.name} with {b.kind} {b.name}")
    if meshes:
        robot.omissions.append(f"the meshes of {listed(meshes)} do not collide (see `spheres`)")
    # A URDF cannot say which links collide, and few are made to collide with themselves.
    if others and not is_urdf:
        raise RobotFileError(
            f"These collisions are not simulated: {listed(others)}. Filter them in the file, or "
            'pass collisions="ground" to keep only those with planes.'
        )
    if others:
        robot.omissions.append(f"these shapes do not collide: {listed(others, 3)}")
    robot.pairs = sorted(kept, key=lambda pair: pair.friction is None)


def drop_overlapping(robot: Description, start: np.ndarray) -> None:
    """Of the pairs of links, leave out those that overlap at the start."""
    sizes, overlapping = np.array([geom.size for geom in robot.geoms]), set()
    tree = Tree(robot, exact(start), exact(np.zeros(robot.velocities)))

    def least_gap(pair: Pair) -> float:
        """A free body may start at rest on something else. Links that just meet are built so."""
        roots = {tree.root(robot.geoms[k].frame.joint) for k in pair[:2]}
        is_loose = len(roots) == 2 and any(robot.joints[k].is_free for k in roots - {WORLD})
        return -RESTING if is_loose else 0.0

    for patch in patches_of(robot):
        (gaps,) = evaluate(patch.gaps, start, sizes)
        points = zip(patch.pairs, gaps, strict=True)
        overlapping |= {k for k, gap in points if gap <= least_gap(robot.pairs[k])}
    overlapping = {k for k in overlapping if robot.geoms[robot.pairs[k].first].kind != "plane"}
    if names := [" with ".join(names_of(robot, robot.pairs[k])) for k in sorted(overlapping)]:
        robot.omissions.append(
            f"these overlap at the start, and do not collide: {listed(names, 3)}"
        )
    robot.pairs = [pair for k, pair in enumerate(robot.pairs) if k not in overlapping]


def names_of(robot: Description, pair: Pair) -> tuple[str, str]:
    """Of its two geoms."""
    return robot.geoms[pair.first].name, robot.geoms[pair.second].name


def patches_of(robot: Description) -> tuple[Patch, ...]:
    """A contact for each link that may touch what is fixed, and one for all that both move."""
    q, q_rate = variables(robot.home.shape, robot.home.shape)
    v, sizes = variables((robot.velocities,), (len(robot.geoms), 3))
    tree, varied = Tree(robot, q, v), Tree(robot, q, velocity_of(robot, q, q_rate))
    solids = [
        Solid(tree.pose(x.frame), size, tree.root(x.frame.joint))
        for x, size in zip(robot.geoms, sizes, strict=True)
    ]
    groups: dict[str, list[_Point]] = {}
    ranks = _ranks_at_joints(robot)
    for k, pair in enumerate(robot.pairs):
        geoms, both = [robot.geoms[i] for i in pair[:2]], [solids[i] for i in pair[:2]]
        kinds, joints = (geoms[0].kind, geoms[1].kind), [x.frame.joint for x in geoms[::-1]]
        twist, change = tree.twist(*joints), varied.twist(*joints)
        for end, touch in enumerate(TOUCHES[kinds](*both)):
            # A gap that no joint changes, as beside a planar robot, cannot close.
            if degree(formula_of([q, sizes], [touch.gap]), (1, 0)):
                # A distance changes as the two material points do that are now the nearest.
                is_distance = touch.is_distance and kinds not in NOT_DISTANCES
                rate = change.speed_along(touch.normal, touch.point) if is_distance else None
                slips = [] if pair.friction is None else slip(touch, both[0], twist)
                lag = ranks.get((k, end), 0) * STAGGER * both[1].size[0]
                point = _Point(k, touch.gap + lag, rate, slips)
                groups.setdefault(_contact_name(robot, geoms), []).append(point)

    def patch(name: str, points: list[_Point]) -> Patch:
        width = max(len(point.slip) for point in points)
        rows = [point.slip + [0.0] * (width - len(point.slip)) for point in points]
        slips = formula_of([q, v, sizes], [rows]) if width else None
        gaps = formula_of([q, sizes], [[point.gap for point in points]])
        if None not in (rates := [point.rate for point in points]):
            gaps = gaps.with_rate(formula_of([q, sizes, q_rate], [rates]))
        return Patch(name, gaps, slips, tuple(point.pair for point in points))

    return tuple(patch(*group) for group in groups.items())


def _ranks_at_joints(robot: Description) -> dict[tuple[int, int], int]:
    """For each pair and end that touches a plane, how many before it do so at the same point.

    Equal round ends about one joint always touch together, but each slips in its own way. Points
    that coincide in an arbitrary pose are taken to do so in all.
    """
    parts = robot.split(np.random.default_rng(0).uniform(0.1, 1, robot.home.shape))
    q = np.concatenate([x / np.linalg.norm(x) if len(x) == 4 else x for x in parts])
    tree, ranks = Tree(robot, exact(q), exact(np.zeros(robot.velocities))), {}
    seen: dict[int, list[np.ndarray]] = {}
    for k, pair in enumerate(robot.pairs):
        plane, geom = (robot.geoms[i] for i in pair[:2])
        if plane.kind == "plane" and geom.kind in ("sphere", "capsule"):
            solids = (Solid(tree.pose(x.frame), exact(x.size)) for x in (plane, geom))
            for end, touch in enumerate(TOUCHES["plane", geom.kind](*solids)):
                point, earlier = touch.point.astype(float), seen.setdefault(pair.first, [])
                reach = STAGGER / 2 * geom.size[0]
                ranks[k, end] = sum(bool(np.linalg.norm(point - x) < reach) for x in earlier)
                earlier.append(point)
    return ranks


def _contact_name(robot: Description, geoms: list[Geom]) -> str:
    moving = [robot.links[geom.link].name for geom in geoms if geom.frame.joint != WORLD]
    if len(moving) == 2:
        return BETWEEN_LINKS
    return moving[0] + "_link" * (moving[0] in RESERVED)
