"""The parameters of a system, by name."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..mechanics._checks import is_concrete
from ..mechanics._system import System


def value_of(system: System, name: str) -> float:
    """The value of the parameter of that name. Raises if it is none."""
    try:
        value = _field(system, name)
    except AttributeError:
        fields = ", ".join(repr(field.name) for field in dataclasses.fields(system))
        raise ValueError(
            f"Unknown parameter {name!r}. The fields of {type(system).__name__} are: {fields}."
        ) from None
    if not is_concrete(system):
        raise TypeError("This runs on the host, so it cannot be traced. Use find_orbit.")
    if getattr(value, "shape", None) != () or value.dtype.kind != "f":
        raise TypeError(
            f"The parameter {name!r} must be one real number, but it is {value!r}. "
            "Annotate the field as float, and do not make it static."
        )
    return float(value)


def with_values(system: System, values: Mapping[str, Any]) -> System:
    """The system with other values of those parameters."""
    return as_function_of(system, tuple(values))(values.values())


def as_function_of(system: System, names: tuple[str, ...]) -> Callable[[Iterable[Any]], System]:
    """The system as a function of those parameters' values, which is quick to call."""
    places = [_Place(name) for name in names]
    marked = eqx.tree_at(lambda x: [_field(x, name) for name in names], system, places)
    leaves, structure = jax.tree.flatten(marked)
    types = [_field(system, name).dtype for name in names]

    def at(values: Iterable[Any]) -> System:
        new = {
            name: np.asarray(x, dtype) if is_concrete(x) else x
            for name, x, dtype in zip(names, values, types, strict=True)
        }
        filled = [new[x.name] if type(x) is _Place else x for x in leaves]
        return jax.tree.unflatten(structure, filled)

    return at


@dataclasses.dataclass(frozen=True)
class _Place:
    """Stands for a parameter among the leaves of a system."""

    name: str


def _field(system: System, name: str) -> Any:
    """Dots reach into the modules that a system holds."""
    return functools.reduce(getattr, name.split("."), system)
