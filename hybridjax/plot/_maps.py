"""Figures of sweeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, to_hex

from ..sweeps._result import Sweep
from ._axes import axes, legend, literal, styled

_FAILED = "0.75"


def sweep(
    result: Sweep,
    values: Any = None,
    *,
    categories: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A sweep of one parameter as a curve, or of two as a map with the first across.

    Members that failed are grey.

    Args:
        result: The sweep. A list of points is drawn as dots.
        values: A name from `result.variables()`, or an array with one number a member. It may be
            left out if there is only one variable. A curve may also have a vector a member.
        categories: The names of the values 0, 1, ..., which then get distinct colours in a map.
            Any other value is black.
        ax: Where to draw; by default in a new figure.
        **style: Passed to `Axes.plot`, `Axes.pcolormesh` or `Axes.scatter`.
    """
    names, parameters = list(result.axes), list(result.axes.values())
    if len(names) > 2 or any(getattr(x, "ndim", 0) != 1 for x in parameters):
        raise ValueError(
            f"A figure shows one or two parameters that are numbers, and this sweep has {names}. "
            "Select a slice of result.to_xarray() and plot that."
        )
    title, array = _variable(result, values, vectors=len(names) == 1)
    ax = axes(ax, (6.4, 4.4))
    ax.set_xlabel(literal(names[0]))
    if len(names) == 1:
        order = np.argsort(parameters[0])
        ax.plot(parameters[0][order], array[order], **styled(style, marker="."))
        if len(failed := parameters[0][~result.ok]):
            edge = ax.get_xaxis_transform()
            ax.plot(failed, 0.03 + 0 * failed, "x", color=_FAILED, transform=edge, label="failed")
        ax.set_ylabel(title)
        legend(ax)
        return ax
    has_others = False
    if categories:
        is_other = ~np.isnan(array) & ~np.isin(array, range(len(categories)))
        array[is_other], has_others = len(categories), bool(np.any(is_other))
    style = _colors(categories, has_others) | {"rasterized": True} | style
    if len(result.shape) == 1:
        image: Any = ax.scatter(parameters[0], parameters[1], c=array, plotnonfinite=True, **style)
    else:
        image = _map(ax, parameters, array, style)
    bar = ax.figure.colorbar(image, ax=ax, label=title)
    if categories:
        labels = [literal(name) for name in categories] + ["other"] * has_others
        bar.set_ticks(range(len(labels)), labels=labels)
        bar.minorticks_off()
    ax.set_ylabel(literal(names[1]))
    return ax


def _map(ax: Axes, parameters: list[np.ndarray], array: np.ndarray, style: dict[str, Any]) -> Any:
    """A cell for each member of a grid."""
    cells, places = array[np.ix_(*map(np.argsort, parameters))].T, list(map(np.sort, parameters))
    if 1 not in cells.shape:
        return ax.pcolormesh(*places, cells, **style)
    # Matplotlib takes a cell's width from its neighbours, and would give a lone one none.
    for axis, values in zip((ax.xaxis, ax.yaxis), places, strict=True):
        if len(values) == 1:
            axis.set_ticks(values)
    style = style | {"shading": "flat"}
    return ax.pcolormesh(*map(_edges, places), cells, **style)


def _edges(centres: np.ndarray) -> np.ndarray:
    """The edges of the cells around sorted values."""
    x = centres.astype(float)
    if len(x) == 1:
        return x + np.array([-0.5, 0.5]) * (abs(x[0]) or 1)
    x = np.pad(x, 1, "reflect", reflect_type="odd")
    return (x[1:] + x[:-1]) / 2


def _variable(result: Sweep, values: Any, vectors: bool) -> tuple[str, np.ndarray]:
    """The name and the numbers to show, with NaN for the members that failed."""
    known = {k: x for k, x in result.variables().items() if x.dtype != object and k != "ok"}
    if values is None and len(known) == 1:
        (values,) = known
    if values is None or (isinstance(values, str) and values not in known):
        raise ValueError(f"values must be an array or one of {list(known)}, got {values!r}.")
    title = literal(values) if isinstance(values, str) else ""
    array = np.array(known[values] if isinstance(values, str) else values, float)
    if array.shape[: 1 if vectors and array.ndim == 2 else None] != result.shape:
        raise ValueError(f"values must have the sweep's shape {result.shape}, not {array.shape}.")
    array[~result.ok] = np.nan
    return title, array


def _colors(categories: Sequence[str] | None, has_others: bool) -> dict[str, Any]:
    if not categories:
        return {"cmap": colormaps["viridis"].with_extremes(bad=_FAILED)}
    colors: list[Any] = [f"C{i}" for i in range(len(categories))]
    if len(set(map(to_hex, colors))) < len(colors):
        colors = list(colormaps["turbo"](np.linspace(0.05, 0.95, len(colors))))
    distinct = ListedColormap(colors + ["black"] * has_others).with_extremes(bad=_FAILED)
    return {"cmap": distinct, "norm": BoundaryNorm(np.arange(distinct.N + 1) - 0.5, distinct.N)}
