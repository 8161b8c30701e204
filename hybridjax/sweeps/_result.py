"""The result of a sweep."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from ..simulation._archive import PathLike
from ..simulation._enumerations import codes_of, is_item, names_of
from ..simulation._summary import Summary, listed, status_text
from ._folder import Folder
from ._verdict import SweepStatus


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What a function returned for every member of a sweep. `result[key]` is `result.values[key]`.

    Attributes:
        values: The function's result, with the sweep's axes in front of each of its NumPy arrays.
            A member that raised or is missing has NaN, or zero in integers and booleans.
        axes: By name, the values of each parameter.
        dims: The names of the leading axes: the parameters of a grid, or else `("point",)`.
        status: How each member ended.
        errors: The distinct messages of the members that raised.
    """

    values: PyTree
    axes: dict[str, PyTree]
    dims: tuple[str, ...]
    status: SweepStatus
    errors: tuple[str, ...]

    @classmethod
    def load(cls, folder: PathLike) -> "Sweep":
        """Read the folder of a finished or partial sweep, without its function.

        Members that are not stored yet have the status `missing`. Classes in the result come back
        as in `Trajectory.load`, and functions in it as `None`.

        Raises:
            FileFormatError: If its `sweep.npz` is damaged, or from a newer release.
        """
        return cls(**Folder(folder).contents())

    @property
    def ok(self) -> Bool[np.ndarray, "*shape"]:
        """Whether each member succeeded."""
        return codes_of(self.status) == 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the leading axes."""
        return codes_of(self.status).shape

    def __getitem__(self, key: Any) -> Any:
        return self.values[key]

    def variables(self) -> dict[str, np.ndarray]:
        """The arrays by their path in `values`, such as `"final.q"`; a lone one is `"value"`."""
        return _named(self.values, "")

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the variables and `ok`, with the parameters as coordinates.

        A variable that shares its name with a parameter gets the suffix `_result`.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: install hybridjax[xarray].") from error

        def labelled(name: str, dims: tuple[str, ...], array: np.ndarray) -> tuple[Any, Any]:
            return (*dims, *(f"{name}_{i}" for i in range(array.ndim - len(dims)))), array

        coordinates = {}
        for parameter, values in self.axes.items():
            dims = (parameter,) if parameter in self.dims else self.dims
            for name, array in _named(values, parameter).items():
                name = f"{name}_values" if name in self.dims and array.ndim > 1 else name
                coordinates[name] = labelled(name, dims, array)
        variables = {}
        for name, array in (self.variables() | {"ok": self.ok}).items():
            name = f"{name}_result" if name in coordinates or name in self.dims else name
            variables[name] = labelled(name, self.dims, array)
        return xarray.Dataset(variables, coordinates)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        rows = [(name, _extent(values)) for name, values in self.axes.items()]
        rows += [("values", listed(list(self.variables()))), ("status", status_text(self.status))]
        rows += [("error", error) for error in self.errors[:3]]
        return Summary(f"Sweep: {' x '.join(map(str, self.shape))} members", rows)


def _named(tree: PyTree, prefix: str) -> dict[str, np.ndarray]:
    """The arrays by their paths, with statuses as their names."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_item):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        leaf = np.array(names_of(leaf), object)[codes_of(leaf)] if is_item(leaf) else leaf
        if isinstance(leaf, np.ndarray):
            named[".".join(filter(None, (prefix, name))) or "value"] = leaf
    return named


def _extent(values: PyTree) -> str:
    plain = isinstance(values, np.ndarray) and values.ndim == 1
    span = f" from {values.min():.6g} to {values.max():.6g}" if plain else ""
    return f"{len(jax.tree.leaves(values)[0])} values{span}"
