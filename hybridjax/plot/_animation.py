"""A motion as a film."""

import base64
import functools
import html
import importlib.util
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from ..mechanics._pen import Shape, Solid
from ..mechanics._system import System
from ..simulation._archive import PathLike, atomically
from ..simulation._trajectory import Trajectory
from ._camera import ANGLES, Camera, View, camera_for
from ._pose import drawing, show, view_of
from ._rays import rendered
from ._timeline import Timeline, timeline_of, trajectory_of
from ._viewer import page_of

MOST_FRAMES = 3000
_SAMPLES = 12
"""The colours of a film in space are chosen from so many of its frames."""


class Animation:
    """A film that repeats. A notebook plays it when it is the last value of a cell.

    Attributes:
        gif: The film, as the bytes of a GIF file.
        times: The time of each frame.
    """

    def __init__(self, gif: bytes, times: np.ndarray) -> None:
        self.gif, self.times = gif, times

    def save(self, path: PathLike) -> None:
        """Write a `.gif` file, or one `.html` file that needs no network.

        The page of a film in space lets you turn the camera. It needs the extra `robots`.
        """
        if (suffix := Path(path).suffix.lower()) not in (".gif", ".html"):
            raise ValueError(
                f"An animation is saved as a GIF or as a page: end {path} with '.gif' or '.html'."
            )
        data = self.gif if suffix == ".gif" else self._page.encode()
        with atomically(path) as file:
            file.write(data)

    @property
    def _page(self) -> str:
        return f"<!doctype html><title>{self!r}</title>{self._repr_html_()}"

    def __repr__(self) -> str:
        return f"Animation: {len(self.times)} frames, t = {self.times[0]:g} to {self.times[-1]:g}"

    def _repr_html_(self) -> str:
        data = base64.b64encode(self.gif).decode()
        return f'<img alt="{self!r}" src="data:image/gif;base64,{data}">'


class _SpatialAnimation(Animation):
    """Its GIF and its page are each made when they are first needed."""

    def __init__(
        self,
        scenes: list[list[Solid]],
        camera: Camera,
        times: np.ndarray,
        hundredths: int,
        size: int,
        clock: bool,
    ) -> None:
        self._scenes, self._camera, self.times = scenes, camera, times
        self._hundredths, self._size, self._clock = hundredths, size, clock

    @functools.cached_property
    def gif(self) -> bytes:  # type: ignore[override]
        count = len(self.times)
        samples = {k: self._picture(k) for k in range(0, count, math.ceil(count / _SAMPLES))}
        # All frames share one palette, so that no area flickers.
        palette = Image.fromarray(np.vstack(list(samples.values()))).quantize(
            method=Image.Quantize.MAXCOVERAGE, kmeans=3
        )
        pictures = (samples.pop(k, None) or self._picture(k) for k in range(count))
        frames = (x.quantize(palette=palette, dither=Image.Dither.NONE) for x in pictures)
        return _gif(frames, self._hundredths)

    @functools.cached_property
    def _page(self) -> str:  # type: ignore[override]
        return page_of(self._scenes, self._camera, self._hundredths / 100)

    def _picture(self, k: int) -> Any:
        picture = rendered(self._scenes[k], self._camera, self._size)
        if self._clock:
            ImageDraw.Draw(picture).text((8, 6), _clock(self.times, k), "#595959", font_size=13)
        return picture

    def _repr_html_(self) -> str:
        if importlib.util.find_spec("viser") is None:
            return super()._repr_html_()
        look = f'style="border:none;width:100%;height:{self._size}px"'
        return f'<iframe title="{self!r}" {look} srcdoc="{html.escape(self._page)}"></iframe>'


def animate(
    system: System,
    trajectory: Trajectory,
    *,
    speed: float = 1.0,
    fps: float = 25,
    size: int = 400,
    clock: bool = True,
    view: tuple[float, float] = ANGLES,
) -> Animation:
    """Film the model along a motion, as its method `draw` has it.

    Args:
        system: The model.
        trajectory: A trajectory, an orbit or a plan. Frames are interpolated between its rows
            and events, so save rows at least as often as there are frames.
        speed: The simulated time that passes in a second of film.
        fps: Frames a second, at most 50. A GIF rounds a frame's time to hundredths of a second,
            and the frames are chosen to match.
        size: The longer side, in pixels.
        clock: Whether to show the time.
        view: For a model that draws in space, the camera's azimuth and elevation in degrees.
            `(-90, 0)` has x to the right and z up.
    """
    if not (speed > 0 and 0 < fps <= 50 and size >= 16):
        raise ValueError("An animation needs speed > 0, 0 < fps <= 50 and size >= 16.")
    timeline, hundredths = timeline_of(trajectory_of(trajectory)), round(100 / fps)
    first, last = np.asarray(timeline.states.t, float)[[0, -1]]
    count = max(1, math.ceil((last - first) / (speed * hundredths / 100) - 1e-6))
    if count > MOST_FRAMES:
        raise ValueError(
            f"The film would have {count} frames, and the limit is {MOST_FRAMES}. Raise speed, "
            "lower fps, or animate a shorter run."
        )
    times = first + np.arange(count) * speed * hundredths / 100
    if drawing(system, timeline.at(first)).solids:
        scenes = _spatial_scenes(system, timeline, times)
        return _SpatialAnimation(scenes, camera_for(scenes, view), times, hundredths, size, clock)
    frames = _frames(*_scenes(system, timeline, times), times if clock else None, size)
    return Animation(_gif(frames, hundredths), times)


def _gif(frames: Iterator[Any], hundredths: int) -> bytes:
    file = io.BytesIO()
    next(frames).save(
        file, "GIF", save_all=True, append_images=frames, duration=10 * hundredths, loop=0
    )
    return file.getvalue()


def _clock(times: np.ndarray, frame: int) -> str:
    digits = max(0, math.ceil(-math.log10(times[1] - times[0]))) if len(times) > 1 else 2
    return f"t = {times[frame]:.{digits}f}"


def _spatial_scenes(system: System, timeline: Timeline, times: np.ndarray) -> list[list[Solid]]:
    """The solids at each time, about a camera that moves along the floor if there is one."""
    pens = [drawing(system, timeline.at(t)) for t in times]
    if any(pen.followed is None for pen in pens):
        return [pen.solids for pen in pens]
    origins = _origins(system, timeline, times, 3)
    cameras = origins + np.array([pen.followed for pen in pens])
    normals = [x.rotation[:, 2] for x in pens[0].solids if x.kind == "plane"]
    for normal in [normal for normal in normals if normal[2] > math.sqrt(0.5)][:1]:
        cameras[:, 2] -= cameras @ normal / normal[2]

    def moved(solid: Solid, origin: np.ndarray, camera: np.ndarray) -> Solid:
        return solid._replace(centre=solid.centre + origin - camera)

    frames = zip(pens, origins, cameras, strict=True)
    return [[moved(solid, *shifts) for solid in pen.solids] for pen, *shifts in frames]


def _scenes(
    system: System, timeline: Timeline, times: np.ndarray
) -> tuple[list[list[Shape]], list[View]]:
    """The shapes in the world, and the camera's view, at each time."""
    pens = [drawing(system, timeline.at(t)) for t in times]
    origins = cameras = np.zeros((len(times), 2))
    if all(pen.followed is not None for pen in pens):
        origins = _origins(system, timeline, times, 2)
        cameras = origins + np.array([pen.followed for pen in pens])
        # The camera moves along the ground, so that it is the body that bobs.
        cameras[:, 1] = _trend(cameras, pens[0].shapes)
    pairs = list(zip(pens, origins, cameras, strict=True))
    view = view_of(x for pen, origin, camera in pairs for x in _moved(pen.shapes, origin - camera))
    return [_moved(pen.shapes, origin) for pen, origin, _ in pairs], list(view + cameras[:, None])


def _trend(cameras: np.ndarray, shapes: list[Shape]) -> np.ndarray:
    """Heights along the ground, if there is one that is no wall; else those that were given."""
    for shape in shapes:
        if shape.kind == "ground":
            run, rise = shape.points[1] - shape.points[0]
            if abs(run) > abs(rise):
                return cameras[:, 0] * rise / run
    return cameras[:, 1]


def _origins(system: System, timeline: Timeline, times: np.ndarray, axes: int) -> np.ndarray:
    """Where the drawing's origin lies in the world, if the followed point never jumps there."""
    before = np.flatnonzero(timeline.jumps)
    moves = np.zeros((len(before) + 1, axes))
    for k, row in enumerate(before, start=1):
        old, new = (drawing(system, timeline.row(i)).followed for i in (row, row + 1))
        moves[k] = 0 if old is None or new is None else old - new
    passed = np.searchsorted(timeline.states.t[before], times, side="right")
    return np.cumsum(moves, axis=0)[passed]


def _moved(shapes: list[Shape], shift: np.ndarray) -> list[Shape]:
    return [shape._replace(points=shape.points + shift) for shape in shapes]


def _frames(
    scenes: list[list[Shape]], views: list[View], times: np.ndarray | None, size: int
) -> Iterator[Any]:
    """The pictures, from a figure that pyplot does not know, so that none is left open."""
    sides = np.ptp(views[0], axis=0)
    figure = Figure(figsize=tuple(4 * sides / sides.max()), dpi=size / 4, facecolor="white")
    canvas, ax = FigureCanvasAgg(figure), figure.add_axes((0, 0, 1, 1))
    text = ax.text(0.02, 0.98, "", transform=ax.transAxes, va="top", color="0.35")
    text.set_backgroundcolor("white")
    for i, (shapes, view) in enumerate(zip(scenes, views, strict=True)):
        artists = show(ax, shapes, view)
        if times is not None:
            text.set_text(_clock(times, i))
        canvas.draw()
        yield _indexed(np.asarray(canvas.buffer_rgba()))
        for artist in artists:
            artist.remove()


def _indexed(rgba: np.ndarray) -> Any:
    """The picture in its commonest colours. They stay exact, so that no area flickers."""
    pixels = rgba.view(np.uint32).ravel()
    packed, where, counts = np.unique(pixels, return_inverse=True, return_counts=True)
    colors = packed.view(np.uint8).reshape(-1, 4)[:, :3].astype(int)
    palette = colors[np.argsort(-counts)[:64]]
    nearest = np.argmin(np.sum((colors[:, None] - palette) ** 2, axis=-1), axis=1)
    picture = Image.fromarray(nearest[where].astype(np.uint8).reshape(rgba.shape[:2]))
    picture.putpalette(palette.astype(np.uint8).tobytes())
    return picture
