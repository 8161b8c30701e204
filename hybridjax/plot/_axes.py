"""What all figures share: axes, legends, and names that stay text."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from ..mechanics._checks import is_concrete
from ..mechanics._layout import check_known

Coordinate = int | str


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 3.6)) -> Axes:
    """`ax`, or those of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The user's style, under either spelling of a line's properties, over our defaults."""
    return defaults | normalize_kwargs(style, Line2D)


def literal(name: str) -> str:
    """A user's name, which Matplotlib must neither typeset as a formula nor hide from a legend."""
    return name.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", name.startswith("_"))


def legend(ax: Axes) -> None:
    """Beside the axes, where it covers nothing, with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        place: Any = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        entries = list(unique.items())[:14]
        ax.legend([x for _, x in entries], [x for x, _ in entries], frameon=False, **place)


def position(coordinate: Coordinate, names: Sequence[str] | None, count: int) -> int:
    """The index of a coordinate that is given by index or by name."""
    if isinstance(coordinate, str):
        check_known("coordinate", [coordinate], names or ())
        return list(names or ()).index(coordinate)
    if not -count <= coordinate < count:
        raise ValueError(f"There is no coordinate {coordinate}: the model has {count}.")
    return coordinate % count


def entry(
    field: str, coordinate: Coordinate, names: Any, quaternions: Sequence[int], count: int
) -> tuple[int, str]:
    """The index in `q` or `v`, which has `count` entries, and a label.

    In `v`, the names of a quaternion's x, y and z stand for the angular velocity about those axes.
    """
    starts = quaternions if field == "v" else ()
    owners = [i for i in range(count + len(starts)) if i not in starts]
    if isinstance(coordinate, str):
        coordinate = rate_of(position(coordinate, names, count), starts)
    index = position(coordinate, names, count)
    if not names:
        return index, f"{field}[{index}]"
    is_spin = any(0 < owners[index] - start < 4 for start in starts)
    suffix = "" if field == "q" else " spin" if is_spin else " rate"
    return index, literal(names[owners[index]]) + suffix


def rate_of(index: int, quaternions: Sequence[int]) -> int:
    """The entry of `v` that goes with one of `q`."""
    if index in quaternions:
        raise ValueError(f"q[{index}] is the w of a quaternion, which has no entry in v.")
    return index - sum(start < index for start in quaternions)


def check_single(what: str, array: Any, dimensions: int) -> None:
    """Raise unless `array` has values, and belongs to one result rather than to a batch."""
    if not is_concrete(array):
        raise ValueError(f"A traced {what} cannot be plotted. Plot it outside jit, vmap and grad.")
    if np.ndim(array) != dimensions:
        raise ValueError(
            f"This is a batch. Pick one {what} with jax.tree.map(lambda x: x[i], batch)."
        )
