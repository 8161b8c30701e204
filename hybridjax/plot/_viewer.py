"""A film of solids as one page, with viser's player in it."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from scipy.spatial.transform import Rotation

from ..mechanics._pen import Solid
from ._camera import Camera, bodies_of

_ARC = np.linspace(0, np.pi, 21)
_OUTLINES: dict[str, Any] = {
    "ellipsoid": np.column_stack([np.sin(_ARC), -np.cos(_ARC)]),
    "cylinder": [(0, -1), (1, -1), (1, -1), (1, 1), (1, 1), (0, 1)],
    "cone": [(0, -1), (1, -1), (1, -1), (0, 1)],
    "cuboid": [(0, -1), (2**0.5, -1), (2**0.5, 1), (0, 1)],
}
"""Of the unit solids, as radius and height. A repeated point keeps an edge sharp."""
_SIDES = 32
_EXTENT = 3.0
"""Every scene is scaled to this width, which suits the player's lights and shadows."""
_FIELD_OF_VIEW = 0.6


def page_of(scenes: Sequence[Sequence[Solid]], camera: Camera, interval: float) -> str:
    """The HTML of a page that plays the scenes, one in each `interval` of seconds."""
    scale = _EXTENT / camera.extent
    with _server() as server:
        distance = _EXTENT / 2 / np.tan(_FIELD_OF_VIEW / 2)
        server.initial_camera.look_at, server.initial_camera.fov = (0, 0, 0), _FIELD_OF_VIEW
        # Straight above, the player would not know which way is up.
        server.initial_camera.position = distance * (camera.axes[2] - 1e-3 * camera.axes[1])
        recording, shown = server.get_scene_serializer(), dict[str, Any]()
        for solids in scenes:
            placed = [
                x._replace(centre=(x.centre - camera.target) * scale, size=x.size * scale)
                for x in solids
            ]
            wanted = _planes(placed, camera.tile * scale) | _bodies(placed)
            for name in shown.keys() - wanted.keys():
                shown.pop(name).remove()
            for name, properties in wanted.items():
                if name not in shown:
                    shown[name] = _added(server.scene, name, properties, camera.tile * scale)
                for key, value in properties.items():
                    setattr(shown[name], key, value)
            recording.insert_sleep(interval)
        return recording.as_html()


@contextlib.contextmanager
def _server() -> Iterator[Any]:
    """viser records only through a server. This one is on loopback, silent and short-lived."""
    try:
        import rich
        import viser
    except ImportError as error:
        raise ImportError(
            "The page of a film in space is made with viser. Install hybridjax with its extra "
            "`robots`, or save a '.gif'."
        ) from error
    with contextlib.ExitStack() as stack:
        console = rich.get_console()
        stack.callback(setattr, console, "quiet", console.quiet)
        console.quiet = True
        server = viser.ViserServer(host="127.0.0.1", port=0, verbose=False)
        stack.callback(server.stop)
        yield server


def _added(scene: Any, name: str, properties: dict[str, Any], tile: float) -> Any:
    if name in _OUTLINES:
        look = {"lod": "off", "flat_shading": name == "cuboid"}
        return scene.add_batched_meshes_simple(name, *_mesh(name), **look, **properties)
    look = {"cell_size": tile, "section_size": 2 * tile, "shadow_opacity": 0.25}
    return scene.add_grid(name, 8 * _EXTENT, 8 * _EXTENT, fade_distance=6 * _EXTENT, **look)


def _planes(solids: Sequence[Solid], tile: float) -> dict[str, dict[str, Any]]:
    """Each is moved by whole sections of its grid, to stay beneath the camera."""
    planes = {}
    for k, plane in enumerate(x for x in solids if x.kind == "plane"):
        within = plane.rotation[:, :2]
        position = plane.centre - within @ np.round(plane.centre @ within / (2 * tile)) * 2 * tile
        planes[f"plane{k}"] = {"position": position, "wxyz": _quaternions([plane])[0]}
    return planes


def _bodies(solids: Sequence[Solid]) -> dict[str, dict[str, Any]]:
    """The solids of one kind are instances of one mesh."""
    bodies = {}
    for kind in _OUTLINES:
        if own := [x for x in bodies_of(solids) if x.kind == kind]:
            # The player takes the colours of instances as linear intensities.
            colors = 255 * np.array([to_rgb(x.color) for x in own]) ** 2.2
            bodies[kind] = {
                "batched_positions": np.array([x.centre for x in own], np.float32),
                "batched_wxyzs": _quaternions(own).astype(np.float32),
                "batched_scales": np.array([x.size for x in own], np.float32),
                "batched_colors": colors.astype(np.uint8),
            }
    return bodies


def _quaternions(solids: Sequence[Solid]) -> np.ndarray:
    return np.roll(Rotation.from_matrix([x.rotation for x in solids]).as_quat(), 1, axis=1)


def _mesh(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and triangles of an outline that is turned about z."""
    outline, sides = _OUTLINES[kind], 4 if kind == "cuboid" else _SIDES
    angles = (np.arange(sides) + 0.5) * 2 * np.pi / sides
    vertices = [(r * np.cos(a), r * np.sin(a), z) for r, z in outline for a in angles]
    faces = []
    for ring, k in itertools.product(range(len(outline) - 1), range(sides)):
        a, b = ring * sides + k, ring * sides + (k + 1) % sides
        faces += [(a, b, b + sides), (a, b + sides, a + sides)]
    return np.array(vertices, np.float32), np.array(faces, np.uint32)
