"""The parameters of a system, by name."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..mechanics._checks import is_concrete
from ..mechanics._system import System

_INDEXED = re.compile(r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")
"""A field with an index, as in `inertia[1, 2, 2]`."""


def value_of(system: System, name: str) -> float:
    """The value of the parameter of that name. Raises if it is none."""
    field, index = _entry(system, name)
    if not is_concrete(system):
        raise TypeError("This runs on the host, so it cannot be traced. Use find_orbit.")
    return float(_field(system, field)[index])


def with_values(system: System, values: Mapping[str, Any]) -> System:
    """The system with other values of those parameters."""
    return as_function_of(system, tuple(values))(values.values())


def as_function_of(system: System, names: tuple[str, ...]) -> Callable[[Iterable[Any]], System]:
    """The system as a function of those parameters' values, which is quick to call."""
    entries = [_entry(system, name) for name in names]
    if len(set(entries)) < len(entries):
        raise ValueError(f"The parameters {names} are the same number. Name two different ones.")
    old = {field: _field(system, field) for field, _ in entries}
    marked = eqx.tree_at(lambda x: [_field(x, f) for f in old], system, list(map(_Place, old)))
    leaves, structure = jax.tree.flatten(marked)

    def at(values: Iterable[Any]) -> System:
        new = dict(old)
        for (field, index), x in zip(entries, values, strict=True):
            new[field] = _with_entry(new[field], index, x)
        filled = [new[x.name] if type(x) is _Place else x for x in leaves]
        return jax.tree.unflatten(structure, filled)

    return at


@dataclasses.dataclass(frozen=True)
class _Place:
    """Stands for a parameter among the leaves of a system."""

    name: str


def _entry(system: System, name: str) -> tuple[str, tuple[int, ...]]:
    """The field that a name means, and the index of one real number in it."""
    match = _INDEXED.fullmatch(name)
    field = match[1] if match else name
    try:
        value = _field(system, field)
    except AttributeError:
        fields = ", ".join(repr(x.name) for x in dataclasses.fields(system) if x.name[0] != "_")
        raise ValueError(
            f"Unknown parameter {name!r}. The fields of {type(system).__name__} are: {fields}. "
            "One entry of an array is named as in 'field[0]' or 'field[1, 2]'."
        ) from None
    if not eqx.is_array(value) or value.dtype.kind != "f":
        raise TypeError(
            f"The parameter {name!r} must be one real number, but {field} is {value!r}. "
            "Annotate the field as float or as an array, and do not make it static."
        )
    index = tuple(map(int, match[2].split(","))) if match else (0,) * value.ndim
    if not match and value.size != 1:
        raise TypeError(
            f"The parameter {name!r} must be one real number, but it has shape {value.shape}. "
            f"Name one entry, as in '{field}{list(index)}'."
        )
    pairs = list(zip(index, value.shape, strict=False))
    if len(index) != value.ndim or not all(-size <= i < size for i, size in pairs):
        raise ValueError(f"There is no entry {name!r}: {field} has shape {value.shape}.")
    return field, tuple(i % size for i, size in pairs)


def _with_entry(array: Any, index: tuple[int, ...], value: Any) -> Any:
    """A copy with one entry changed, which stays on the host unless something is traced."""
    if not is_concrete(array, value):
        array = jnp.asarray(array)
        return array.at[index].set(jnp.asarray(value, array.dtype))
    array = np.array(array)
    array[index] = value
    return array


def _field(system: System, name: str) -> Any:
    """Dots reach into the modules that a system holds."""
    return functools.reduce(getattr, name.split("."), system)
