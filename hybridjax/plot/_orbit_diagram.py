"""The orbit diagram: attractors on a section, against a parameter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..mechanics._state import State
from ..mechanics._system import System
from ..orbits._attractors import attractors
from ..orbits._section import Section
from ._axes import Coordinate, axes, entry, legend, literal, styled


def orbit_diagram(
    system: System,
    start: State,
    parameter: str,
    values: Any,
    t1: float,
    dt: float,
    *,
    section: Section = None,
    quantity: str = "q",
    coordinate: Coordinate = 0,
    points: int = 128,
    method: Any = None,
    control: Any = None,
    max_events: int = 4096,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """What a section shows in the long run, against a parameter.

    For each value it simulates from `start`, and draws a dot for each crossing in the second half
    of the run: n dots for an orbit of n crossings, and a band for chaos. Values whose run fails,
    or has no such crossing, are marked along the bottom.

    Args:
        system: The model.
        start: The state that every run starts from.
        parameter: The name of a real scalar field of `system`.
        values: Its values.
        t1: The time to end at.
        dt: The longest step.
        section: The name of an event, or a function of the state that falls through zero. By
            default the motion is sampled once a period of its forcing.
        quantity: `"q"` or `"v"`, read just after the crossing.
        coordinate: Its index or its name.
        points: The most dots for each value.
        method: The integrator, as for `simulate`.
        control: The input, as for `simulate`.
        max_events: The most events in one run, crossings included.
        ax: Where to draw; by default in a new figure.
        **style: Passed to `Axes.plot`.
    """
    if quantity not in ("q", "v"):
        raise ValueError(f'quantity must be "q" or "v", got {quantity!r}.')
    names, quaternions = getattr(system, "coordinates", None), getattr(system, "quaternions", ())
    count = np.size(getattr(start, quantity, 0))
    index, label = entry(quantity, coordinate, names, quaternions, count)
    settings = {"method": method, "control": control, "max_events": max_events}
    found = attractors(system, start, parameter, values, t1, dt, section, points, **settings)
    ax, values = axes(ax), np.asarray(values)
    x, y = np.broadcast_arrays(values[:, None], getattr(found.states, quantity)[..., index])
    look = styled(style, linestyle="", marker=".", markersize=1.5, markeredgewidth=0)
    ax.plot(x[found.seen], y[found.seen], **look)
    empty = {"failed": ~found.ok, "no crossing": found.ok & ~found.seen.any(axis=1)}
    for (text, where), marker in zip(empty.items(), "x|", strict=True):
        if where.any():
            bottom = np.full(where.sum(), 0.02)
            ax.plot(
                values[where],
                bottom,
                marker,
                color="0.6",
                label=text,
                transform=ax.get_xaxis_transform(),
            )
    ax.set(xlabel=literal(parameter), ylabel=label)
    legend(ax)
    return ax
