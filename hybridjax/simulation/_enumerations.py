"""Statuses as codes and names. Equinox has no public way to either, so this is the one place."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int


def is_item(value: Any) -> bool:
    """Whether `value` is an item of an enumeration, or a batch of them."""
    return isinstance(value, eqx.Module) and hasattr(value, "_enumeration")


def names_of(item: Any) -> list[str]:
    """The names of the enumeration that `item` belongs to, in the order of their codes."""
    return list(item._enumeration._name_to_item)


def enumeration_of(item: Any) -> type:
    """The class that `item` belongs to."""
    return item._enumeration


def codes_of(item: Any) -> Any:
    """The integer codes of an item, or of a batch."""
    return jax.tree.leaves(item)[0]


def with_codes(item: Any, codes: Any) -> Any:
    """Items of the same enumeration as `item`, with those codes."""
    return jax.tree.map(lambda _: codes, item)


def recoded(codes: Int[np.ndarray, "*batch"], names: list[str], item: Any) -> np.ndarray:
    """Codes that index `names`, as those of the same names in the enumeration of `item`."""
    known = {name: code for code, name in enumerate(names_of(item))}
    if unknown := {names[code] for code in np.unique(codes)} - set(known):
        raise ValueError(f"it has the unknown status {min(unknown)!r}, perhaps of a newer release")
    return np.asarray(np.array([known.get(name, -1) for name in names], np.int32)[codes])


def statuses(codes: Any, names: list[str], enumeration: Any) -> Any:
    """The items with those names, by position. If the enumeration is unknown, the codes."""
    if not isinstance(enumeration, type(eqx.Enumeration)):
        return codes
    item = next(iter(enumeration._name_to_item.values()))
    return with_codes(item, recoded(codes, names, item))


def tally(item: Any) -> dict[str, int]:
    """How often each name occurs in a batch."""
    codes, counts = np.unique(np.asarray(codes_of(item)), return_counts=True)
    return {names_of(item)[code]: int(count) for code, count in zip(codes, counts, strict=True)}
