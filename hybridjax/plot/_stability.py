"""Figures of periodic orbits and their branches."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from ..orbits._orbit import section_states
from ._axes import axes, check_single, legend, literal, styled

_MARKERS = {"fold": "o", "flip": "s", "neimark_sacker": "D", "grazing": "^", "end": "X"}
_MARKERS |= {"branch_point": "P", "sliding": "v"}


def multipliers(orbit: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Multipliers in the complex plane, with the unit circle.

    Args:
        orbit: An orbit; a branch, whose multipliers are coloured by its parameter; or an array.
        ax: Where to draw; by default in a new figure.
        **style: Passed to `Axes.plot`, or for a branch to `Axes.scatter`.
    """
    values, parameter = getattr(orbit, "multipliers", orbit), getattr(orbit, "parameter", None)
    check_single("orbit", values, 1 if parameter is None else 2)
    values = np.asarray(values)
    if values.size and not np.any(np.isfinite(values)):
        raise ValueError("This orbit was not found, and has no multipliers. See its status.")
    ax = axes(ax, (4.6, 4.0))
    ax.add_patch(Circle((0, 0), 1, fill=False, color="0.45"))
    for draw in (ax.axhline, ax.axvline):
        draw(0, color="0.85", linewidth=0.8, zorder=0)
    if parameter is None:
        ax.plot(values.real, values.imag, **styled(style, marker="x", linestyle="", zorder=3))
    else:
        colors = np.broadcast_to(parameter[:, None], values.shape)
        look: dict[str, Any] = {"c": colors, "s": 10, "zorder": 3} | style
        dots = ax.scatter(values.real, values.imag, **look)
        ax.figure.colorbar(dots, ax=ax, label=literal(orbit.name))
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    legend(ax)
    return ax


def bifurcation_diagram(
    branch: Any, values: Any = "period", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A branch against its parameter: solid where stable, else dashed, with bifurcations marked.

    Args:
        branch: The result of `continue_orbit`.
        values: `"period"`; `"multiplier"`, for the largest modulus; the name of a coordinate at
            the section, or of one of the branch's `measures`; or an array with a row an orbit.
            A coordinate has an arm for each crossing of the section, and an array for each column.
        ax: Where to draw; by default in a new figure.
        **style: Passed to `Axes.plot`.
    """
    x, y = np.asarray(branch.parameter), _arms(branch, values)
    ax, points = axes(ax), branch.bifurcations
    marks = np.reshape(
        [_heights(branch, point, values, x, y) for point in points], (-1, y.shape[1])
    )
    # The line passes through each bifurcation, and changes its style there.
    between = [i for i, point in enumerate(points) if point.parameter != x[point.index]]
    places = np.array([points[i].index + 1 for i in between], int)
    special = np.isin(np.arange(len(x)), [p.index for p in points if p.parameter == x[p.index]])
    x, y = (
        np.insert(x, places, [points[i].parameter for i in between]),
        np.insert(y, places, marks[between], axis=0),
    )
    special, stable = np.insert(special, places, True), np.insert(branch.stable, places, False)
    # A multiplier on the unit circle says nothing, as where a branch leaves another.
    special[[0, -1]] |= len(x) > 2 and stable[[0, -1]] != stable[[1, -2]]
    solid = np.where(special[:-1], stable[1:], stable[:-1] & (stable[1:] | special[1:]))
    starts = np.flatnonzero(np.diff(solid.astype(int), prepend=-1))
    for first, last in zip(starts, [*starts[1:], len(solid)], strict=False):
        dashes, text = ("-", "stable") if solid[first] else ("--", "unstable")
        for arm in y.T:
            look = styled(style, linestyle=dashes, label=text)
            (line,) = ax.plot(x[first : last + 1], arm[first : last + 1], **look)
            style = styled(style, color=line.get_color())
    for point, heights in zip(points, marks, strict=True):
        kind = point.kind.replace("neimark_sacker", "Neimark-Sacker").replace("_", " ")
        look = {"color": "C3", "markersize": 5, "label": kind}
        ax.plot(np.full(len(heights), point.parameter), heights, _MARKERS[point.kind], **look)
    ax.set(xlabel=literal(branch.name), ylabel=literal(values) if isinstance(values, str) else "")
    legend(ax)
    return ax


def _arms(branch: Any, values: Any) -> np.ndarray:
    """The values to draw, with a column for each line."""
    if isinstance(values, str):
        states = getattr(branch, "section_states", None) or branch.state
        known = _of_orbits(branch, states.q, branch.coordinates) | _own_measures(branch)
        if values not in known:
            raise ValueError(f"values must be an array or one of {list(known)}, got {values!r}.")
        values = known[values]
    if np.ndim(values) not in (1, 2) or len(values) != len(branch.parameter):
        raise ValueError(
            f"values must have one entry for each of the {len(branch.parameter)} orbits, but has "
            f"shape {np.shape(values)}."
        )
    return np.asarray(values, float).reshape(len(values), -1)


def _heights(branch: Any, point: Any, values: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The values at a bifurcation: read off its orbit if possible, else interpolated."""
    if isinstance(values, str) and values not in _own_measures(branch):
        q = section_states(point.orbit).q[: y.shape[1]]
        return np.atleast_1d(_of_orbits(point.orbit, q, branch.coordinates)[values])
    near = slice(point.index, point.index + 2)
    ends, heights = x[near], y[near]
    distances = np.abs(ends - point.parameter)
    # Where both rows lie on one side, the branch turns as a parabola between them.
    if np.prod(ends - point.parameter) > 0:
        distances = np.sqrt(distances)
    share = distances[0] / np.sum(distances) if np.any(distances) else 0
    return heights[0] + share * (heights[-1] - heights[0])


def _of_orbits(orbits: Any, q: Any, coordinates: Any) -> dict[str, Any]:
    """What can be read off one orbit, or off all of a branch."""
    known = {"period": orbits.period, "multiplier": np.abs(orbits.multipliers[..., 0])}
    return known | dict(zip(coordinates or (), np.moveaxis(q, -1, 0), strict=False))


def _own_measures(branch: Any) -> dict[str, Any]:
    return branch.measures if isinstance(branch.measures, dict) else {}
