"""The parameter values of a sweep's members. A grid is never laid out in full."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..mechanics._state import without_keys

Points = Mapping[str, Any] | Sequence[Mapping[str, Any]]


@dataclasses.dataclass(frozen=True)
class Members:
    """By name, the values of each parameter, stacked; crossed on a grid, or else paired up.

    Random keys are held as their integers.
    """

    axes: dict[str, PyTree]
    crossed: bool

    @classmethod
    def of(cls, grid: Mapping[str, Any] | None, points: Points | None) -> "Members":
        """Check and stack what the user gave."""
        if (grid is None) == (points is None):
            raise TypeError("Give sweep either a grid or points, as in grid={'k': [1.0, 2.0]}.")
        given = grid if points is None else _by_name(points)
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise TypeError(
                "grid must map the names of the function's arguments to their values. Pass a list "
                "of members as points=[{...}, ...]."
            )
        if not given:
            raise ValueError("A sweep needs at least one parameter and one member.")
        axes = {name: _stacked(name, values) for name, values in given.items()}
        lengths = {name: _length(values) for name, values in axes.items()}
        if grid is None and len(set(lengths.values())) > 1:
            raise ValueError(f"points needs equally many values of each parameter, got {lengths}.")
        return cls(axes, grid is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of the results."""
        lengths = tuple(map(_length, self.axes.values()))
        return lengths if self.crossed else lengths[:1]

    @property
    def count(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    def take(self, index: Any) -> dict[str, PyTree]:
        """The arguments of the members at those positions, in row-major order."""
        along = np.unravel_index(index, self.shape) if self.crossed else [index] * len(self.axes)
        pairs = zip(self.axes.items(), along, strict=True)
        return {name: _rows(values, rows) for (name, values), rows in pairs}


def _rows(values: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda stack: stack[rows], values)


def _length(values: PyTree) -> int:
    return len(jax.tree.leaves(values)[0])


def _by_name(points: Points) -> Mapping[str, Any]:
    if isinstance(points, Mapping):
        return points
    points = list(points)
    if not all(isinstance(x, Mapping) and x.keys() == points[0].keys() for x in points):
        raise TypeError("points must be a dict of lists, or a list of dicts with the same keys.")
    return {name: [point[name] for point in points] for name in (points[0] if points else ())}


def _stacked(name: str, values: Any) -> PyTree:
    """A list of values as one pytree of NumPy arrays, stacked along their first axis."""
    try:
        values = without_keys(values)
        if isinstance(values, list | range) or type(values) is tuple:
            plain = not values or isinstance(values[0], list | tuple | int | float)
            plain &= not (values and hasattr(values[0], "_fields"))
            values = np.asarray(values) if plain else jax.tree.map(lambda *x: np.stack(x), *values)
        values = jax.tree.map(np.asarray, values)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(f"{name!r} is traced. Call sweep outside jit, vmap and grad.") from error
    except ValueError as error:
        raise ValueError(f"The values of {name!r} must all have the same shape.") from error
    leaves = jax.tree.leaves(values)
    if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise TypeError(f"The values of {name!r} must be numbers, arrays or pytrees of them.")
    if len(sizes := {leaf.shape[:1] for leaf in leaves}) != 1 or sizes & {(), (0,)}:
        raise ValueError(f"{name!r} needs a list of one or more values, such as [1.0, 2.0].")
    return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), values)
