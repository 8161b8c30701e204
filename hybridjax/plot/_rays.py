"""A picture of solids, with their shadows, by parallel rays. It needs no graphics driver."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.colors import to_rgb
from PIL import Image

from ..mechanics._pen import Solid
from ._camera import Camera, View, axes_from, bodies_of, corners

_SLABS = [(np.eye(3)[k], 0.0, -1.0) for k in range(3)]
_QUADRICS: dict[str, list[tuple[Any, float, float]]] = {
    "ellipsoid": [((1, 1, 1), 0.0, -1.0)],
    "cuboid": _SLABS,
    "cylinder": [((1, 1, 0), 0.0, -1.0), _SLABS[2]],
    "cone": [((1, 1, -0.25), 0.25, -0.25), _SLABS[2]],
}
"""A unit solid is where a·(x², y², z²) + 2 b z + c is negative, for each of its (a, b, c)."""

_RAYS = 2
"""Along the side of a pixel, for smooth edges."""
_SUN = axes_from(-125.0, 62.0)
_AMBIENT, _SUNLIGHT, _HEADLIGHT = 0.4, 0.4, 0.32
_SHADOW, _DARK_TILE = 0.74, 0.94
_EDGE_ON = 1e-3
"""Within this angle of the rays, a plane is shown as a strip."""
_STRIP, _STRIP_GREYS = 0.015, np.array([190, 130], np.uint8)
"""Its thickness as a share of the view, and its tiles' colours."""


def rendered(solids: Sequence[Solid], camera: Camera, pixels: int) -> Any:
    """An RGB image whose longer side has that many pixels."""
    spacing = camera.extent / (pixels * _RAYS)
    counts = _RAYS * np.maximum(1, np.round(np.ptp(camera.view, axis=0) / spacing / _RAYS))
    x, y = (a + spacing * (np.arange(n) + 0.5) for a, n in zip(camera.view[0], counts, strict=True))
    bodies = bodies_of(solids)
    nearness, image = _traced(bodies, camera.axes, x, y)
    planes = [(s, s.rotation[:, 2] @ camera.axes[2]) for s in solids if s.kind == "plane"]
    is_clear = np.isneginf(nearness)
    for plane, facing in planes:
        if facing > _EDGE_ON:
            _add_plane(plane, bodies, camera, x, y, nearness, image)
    for plane, facing in planes:
        if abs(facing) <= _EDGE_ON:
            _add_edge(plane, camera, x, y, is_clear, image)
    return Image.fromarray(image[::-1]).reduce(_RAYS)


def _traced(
    bodies: Sequence[Solid], axes: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[Float[np.ndarray, "y x"], np.ndarray]:
    """For rays against the last of `axes`, where along it they first hit, and the colour there."""
    nearness = np.full((len(y), len(x)), -np.inf)
    image = np.full((len(y), len(x), 3), 255, np.uint8)
    for body in bodies:
        box = _box([body], axes)
        rows, columns = slice(*y.searchsorted(box[:, 1])), slice(*x.searchsorted(box[:, 0]))
        hit, normal = _first_hits(body, axes, x[columns], y[rows, None])
        seen = hit > nearness[rows, columns]
        normal = normal[:, seen].T / body.size @ body.rotation.T
        lit = np.maximum(normal @ np.transpose([_SUN[2], axes[2]]), 0) @ (_SUNLIGHT, _HEADLIGHT)
        light = _AMBIENT + lit / (np.linalg.norm(normal, axis=1) + 1e-300)
        nearness[rows, columns][seen] = hit[seen]
        image[rows, columns][seen] = 255 * np.minimum(np.outer(light, to_rgb(body.color)), 1)
    return nearness, image


def _first_hits(body: Solid, axes: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    """Where each ray enters the body, or -inf, and the normal of the unit solid there."""
    right, up, back = (axes @ body.rotation / body.size)[..., None, None]
    centre, quadrics = axes @ body.centre, _QUADRICS[body.kind]
    start = right * (x - centre[0]) + up * (y - centre[1])

    def half_gradient(quadric: Any, point: np.ndarray) -> np.ndarray:
        gradient = np.reshape(quadric[0], (3, 1, 1)) * point
        gradient[2] += quadric[1]
        return gradient

    def value(quadric: Any, point: np.ndarray) -> np.ndarray:
        return np.tensordot(quadric[0], point**2, 1) + 2 * quadric[1] * point[2] + quadric[2]

    nearest, normal = np.full(start.shape[1:], -np.inf), np.zeros_like(start)
    with np.errstate(all="ignore"):
        for own in quadrics:
            # Of the two roots, this is the one where the value falls along the ray.
            a, b = np.dot(own[0], back.ravel() ** 2), np.sum(half_gradient(own, start) * back, 0)
            along = (np.sqrt(b * b - a * value(own, start)) - b) / a
            point, is_hit = start + along * back, along > nearest
            for other in quadrics:
                is_hit &= other is own or value(other, point) <= 0
            nearest = np.where(is_hit, along, nearest)
            normal = np.where(is_hit, half_gradient(own, point), normal)
    return centre[2] + nearest, normal


def _add_plane(
    plane: Solid,
    bodies: Sequence[Solid],
    camera: Camera,
    x: np.ndarray,
    y: np.ndarray,
    nearness: np.ndarray,
    image: np.ndarray,
) -> None:
    """Paint its tiles, and the shadows on them, wherever it is in front."""
    normal = camera.axes @ plane.rotation[:, 2]
    slopes, height = -normal[:2] / normal[2], plane.centre @ plane.rotation[:, 2] / normal[2]

    def along(direction: np.ndarray, offset: float = 0.0) -> np.ndarray:
        """That component of the point where each ray meets the plane."""
        own = camera.axes @ direction
        a, b = own[:2] + own[2] * slopes
        return a * x + (b * y + own[2] * height - offset)[:, None]

    tiles = [along(axis, axis @ plane.centre) for axis in plane.rotation.T[:2] / camera.tile]
    is_dark = (np.floor(tiles[0]) + np.floor(tiles[1])).astype(int) & 1
    shade = np.array([1, _DARK_TILE], np.float32)[is_dark]
    if bodies:
        box, spacing = _box(bodies, _SUN), x[1] - x[0]
        spacing = max(spacing, np.ptp(box, axis=0).max() / len(x))
        grid = [np.arange(low - spacing, high + 2 * spacing, spacing) for low, high in box.T]
        i, j = (
            np.clip(along(axis / spacing, own[0] / spacing - 0.5), 0, len(own) - 1).astype(int)
            for axis, own in zip(_SUN[:2], grid, strict=True)
        )
        shade[_traced(bodies, _SUN, *grid)[0][j, i] > along(_SUN[2])] *= _SHADOW
    hit = along(camera.axes[2])
    grey = (250 * shade).astype(np.uint8)
    np.copyto(image, grey[..., None], where=(hit > nearness)[..., None])
    np.maximum(nearness, hit, out=nearness)


def _add_edge(
    plane: Solid,
    camera: Camera,
    x: np.ndarray,
    y: np.ndarray,
    is_clear: np.ndarray,
    image: np.ndarray,
) -> None:
    """Paint a strip beneath it, where no body is. Its tiles show that the camera travels."""
    (a, b, _), centre = camera.axes @ plane.rotation[:, 2], camera.axes @ plane.centre
    x, y = x - centre[0], (y - centre[1])[:, None]
    height, tiles = a * x + b * y, np.floor((b * x - a * y) / camera.tile).astype(int)
    seen = (height <= 0) & (height > -_STRIP * camera.extent) & is_clear
    image[seen] = _STRIP_GREYS[tiles[seen] & 1, None]


def _box(bodies: Sequence[Solid], axes: np.ndarray) -> View:
    points = corners(bodies) @ axes[:2].T
    return np.array([points.min(axis=0), points.max(axis=0)])
