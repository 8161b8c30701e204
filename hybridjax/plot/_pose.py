"""A model's drawing of itself, on Matplotlib axes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from ..mechanics._pen import Pen, Shape
from ..mechanics._state import State
from ..mechanics._system import System
from ._axes import axes, check_single
from ._camera import ANGLES, View, camera_for, view_around
from ._rays import rendered

_PIXELS = 600


def pose(
    system: System, state: State, *, ax: Axes | None = None, view: tuple[float, float] = ANGLES
) -> Axes:
    """The model in one state, as its method `draw` has it. `view` is as for `animate`."""
    pen, ax = drawing(system, state), axes(ax, (4.0, 4.0))
    if pen.solids:
        ax.imshow(rendered(pen.solids, camera_for([pen.solids], view), _PIXELS))
        ax.set_axis_off()
    else:
        show(ax, pen.shapes, view_of(pen.shapes))
    return ax


def drawing(system: System, state: State) -> Pen:
    """The pen after the model has drawn with it."""
    if not isinstance(system, System):
        raise TypeError(f"The first argument must be the model, got {type(system).__name__}.")
    check_single("state", state.q, 1)
    pen = Pen()
    system.draw(state, pen)
    who = f"{type(system).__name__}.draw"
    if {x.kind for x in pen.shapes} | {x.kind for x in pen.solids} <= {"ground", "plane"}:
        raise ValueError(f"{who} drew no body. Call pen.line, pen.disc or pen.sphere.")
    is_spatial = None if pen.followed is None else len(pen.followed) == 3
    if (pen.shapes and pen.solids) or is_spatial not in (None, bool(pen.solids)):
        raise ValueError(
            f"{who} drew both in the plane and in space. In space, use pen.plane for the ground, "
            "pen.capsule for a line, and three numbers for each point."
        )
    return pen


def view_of(shapes: Iterable[Shape]) -> View:
    """A view of all bodies and of the ground beneath them, with a margin, not too narrow."""
    shapes = list(shapes)
    points = np.concatenate([shape.points for shape in shapes if shape.kind != "ground"])
    points = points[np.all(np.isfinite(points), axis=1)]
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    feet = [_foot(shape, middle) for shape in shapes if shape.kind == "ground"]
    return view_around(np.vstack([points, *feet]))


def show(ax: Axes, shapes: Iterable[Shape], view: View) -> list[Any]:
    """Add the shapes to the axes, and return their artists."""
    artists: list[Any] = []
    for layer, shape in enumerate(shapes):
        look: Any = {"color": shape.color, "linewidth": shape.width, "zorder": 2 + layer / 1e6}
        if shape.kind == "fill":
            artists.append(Polygon(shape.points, **look))
        elif shape.kind == "line":
            artists.append(Line2D(*shape.points.T, solid_capstyle="round", **look))
        else:
            artists.append(Line2D(*_hatched(shape, view).T, **look | {"zorder": 1}))
    ax.set(xlim=view[:, 0], ylim=view[:, 1], aspect="equal")
    ax.set_axis_off()
    return [ax.add_artist(artist) for artist in artists]


def _foot(ground: Shape, point: np.ndarray) -> np.ndarray:
    """The point of the ground that is nearest to `point`."""
    origin, along = ground.points[0], ground.points[1] - ground.points[0]
    return origin + along * (along @ (point - origin))


def _hatched(ground: Shape, view: View) -> Float[np.ndarray, "points 2"]:
    """One broken line for the surface and its hatching, which is fixed in the world."""
    along = ground.points[1] - ground.points[0]
    spacing, foot = np.hypot(*np.ptp(view, axis=0)) / 30, _foot(ground, view.mean(axis=0))
    tops = foot + np.outer(np.arange(-16, 18) * spacing - (foot @ along) % spacing, along)
    slant = 0.6 * spacing * (np.array([along[1], -along[0]]) - along)
    strokes = np.stack([tops * np.nan, tops, tops + slant], axis=1).reshape(-1, 2)
    return np.vstack([tops[[0, -1]], strokes])
