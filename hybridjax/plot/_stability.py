"""Figures of periodic orbits and their branches."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from ._axes import axes, check_single, legend, literal, styled

_MARKERS = {"fold": "o", "flip": "s", "neimark_sacker": "D", "grazing": "^", "end": "X"}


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
            the section, or of one of the branch's `measures`; or an array with one value an orbit.
        ax: Where to draw; by default in a new figure.
        **style: Passed to `Axes.plot`.
    """
    x, y = np.asarray(branch.parameter), _measure(branch, values)
    ax, stable = axes(ax), np.array(branch.stable)
    # A stretch that ends at a bifurcation has the stability of its other end.
    special = np.isin(x, [point.parameter for point in branch.bifurcations])
    solid = np.where(special[:-1], stable[1:], stable[:-1] & (stable[1:] | special[1:]))
    starts = np.flatnonzero(np.diff(solid.astype(int), prepend=-1))
    for first, last in zip(starts, [*starts[1:], len(solid)], strict=False):
        dashes, text = ("-", "stable") if solid[first] else ("--", "unstable")
        look = styled(style, linestyle=dashes, label=text)
        (line,) = ax.plot(x[first : last + 1], y[first : last + 1], **look)
        style = styled(style, color=line.get_color())
    for point in branch.bifurcations:
        near = slice(point.index, point.index + 2)
        order = np.argsort(x[near])
        height = np.interp(point.parameter, x[near][order], y[near][order])
        if isinstance(values, str) and values not in _own_measures(branch):
            height = _of_orbits(point.orbit, branch.coordinates)[values]
        kind = point.kind.replace("neimark_sacker", "Neimark-Sacker")
        ax.plot(point.parameter, height, _MARKERS[point.kind], color="C3", markersize=5, label=kind)
    ax.set(xlabel=literal(branch.name), ylabel=literal(values) if isinstance(values, str) else "")
    legend(ax)
    return ax


def _of_orbits(orbits: Any, coordinates: Any) -> dict[str, Any]:
    """What can be read off one orbit, or off all of a branch."""
    known = {"period": orbits.period, "multiplier": np.abs(orbits.multipliers[..., 0])}
    return known | dict(zip(coordinates or (), np.transpose(orbits.state.q), strict=False))


def _own_measures(branch: Any) -> dict[str, Any]:
    return branch.measures if isinstance(branch.measures, dict) else {}


def _measure(branch: Any, values: Any) -> np.ndarray:
    if isinstance(values, str):
        known = _of_orbits(branch, branch.coordinates) | _own_measures(branch)
        if values not in known:
            raise ValueError(f"values must be an array or one of {list(known)}, got {values!r}.")
        values = known[values]
    if np.shape(values) != np.shape(branch.parameter):
        raise ValueError(
            f"values must have one entry for each of the {len(branch.parameter)} orbits, but has "
            f"shape {np.shape(values)}."
        )
    return np.asarray(values)
