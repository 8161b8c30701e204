"""What a picture takes in."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..mechanics._pen import Solid

View = Float[np.ndarray, "2 2"]
"""The lower left corner, and the upper right."""

ANGLES = (-70.0, 18.0)
"""The default azimuth and elevation, in degrees."""
_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))


class Camera(NamedTuple):
    """A parallel projection.

    Attributes:
        axes: Its rows point to the right, up, and towards the viewer.
        view: In the first two of those axes.
        depth: The middle of the bodies, in the third.
    """

    axes: Float[np.ndarray, "3 3"]
    view: View
    depth: float

    @property
    def target(self) -> Float[np.ndarray, " 3"]:
        """The point in the middle of the picture."""
        return np.append(self.view.mean(axis=0), self.depth) @ self.axes

    @property
    def extent(self) -> float:
        """The longer side of the view."""
        return float(np.ptp(self.view, axis=0).max())

    @property
    def tile(self) -> float:
        """A round length for the squares on a floor."""
        lengths = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(self.extent / 4))
        return float(lengths[lengths <= self.extent / 3.99].max())


def view_around(points: Float[np.ndarray, "points 2"], least: float = 0.3) -> View:
    """With a margin, and not too narrow: its height is at least that share of its width."""
    low, high = points.min(axis=0), points.max(axis=0)
    longest = np.max(high - low) or 1.0
    half = np.maximum(high - low, np.array([0.75, least]) * longest) / 2 + 0.1 * longest
    return (low + high) / 2 + np.array([-half, half])


def camera_for(scenes: Sequence[Sequence[Solid]], angles: tuple[float, float]) -> Camera:
    """One that sees all bodies in all these scenes, and the floor beneath them."""
    if np.shape(angles) != (2,) or not np.all(np.isfinite(angles)):
        raise ValueError(f"view must be (azimuth, elevation) in degrees, got {angles!r}.")
    points = []
    for solids in scenes:
        if len(own := corners(solids)):
            middle, floors = own.mean(axis=0), [x for x in solids if x.kind == "plane"]
            normals = [(x.rotation[:, 2], x.centre) for x in floors if x.rotation[2, 2] > 0.5]
            points += [own, *(middle - n * (n @ (middle - origin)) for n, origin in normals)]
    if not points:
        raise ValueError("Nothing that the model drew is finite.")
    axes = axes_from(*angles)
    seen = np.vstack(points) @ axes.T
    return Camera(axes, view_around(seen[:, :2], 0.5), (seen[:, 2].min() + seen[:, 2].max()) / 2)


def axes_from(azimuth: float, elevation: float) -> Float[np.ndarray, "3 3"]:
    """Of a camera that looks from there."""
    a, e = np.radians([azimuth, elevation])
    right = np.array([-np.sin(a), np.cos(a), 0])
    back = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    return np.array([right, np.cross(back, right), back])


def bodies_of(solids: Sequence[Solid]) -> list[Solid]:
    """Without the planes, and without what is not finite, as after a failure."""
    bodies = [x for x in solids if x.kind != "plane"]
    return [x for x in bodies if np.isfinite(x.centre + x.rotation @ x.size).all()]


def corners(solids: Sequence[Solid]) -> Float[np.ndarray, "points 3"]:
    """Of a box around each body."""
    boxes = [x.centre + _CORNERS * x.size @ x.rotation.T for x in bodies_of(solids)]
    return np.reshape(boxes, (-1, 3))
