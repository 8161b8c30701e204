"""Explains why a loop of JAX refuses to carry a start without `closed` into a final state.

Their pytrees differ, and the loop raises only after `simulate` has returned. All that its message
takes from here is the type of `final.closed`, so that type is where the remedy has to stand.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from ..mechanics._state import State
from ._trajectory import Trajectory

_LOOPS = ("scan", "while_body", "fori_loop")


class _WithRemedy(type):
    def __repr__(cls) -> str:
        return (
            "dict of the contacts. Give the first State its `closed`, as in closed={'ground': "
            "False} or closed={} without contacts, or have it inferred: start = "
            "simulate(system, start, start.t, steps=1).final. Without that it is a dict"
        )


@jax.tree_util.register_pytree_with_keys_class
class _Closed(dict, metaclass=_WithRemedy):
    """A dict, which becomes a plain one as it leaves the loop."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        names = tuple(sorted(self))
        return [(jax.tree_util.DictKey(name), self[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], flags: Any) -> dict[str, Any]:
        # The loop compares types of arrays, where its results hold arrays.
        kind = dict if any(map(eqx.is_array, flags)) else cls
        return kind(zip(names, flags, strict=True))


def explained(run: Trajectory, start: State) -> Trajectory:
    """`run`, with the remedy attached if `start` is a loop's carry and leaves `closed` out."""
    if start.closed is not None or not _is_carried(start):
        return run
    final = run.final.replace()
    object.__setattr__(final, "closed", _Closed(run.final.closed))
    return dataclasses.replace(run, final=final)


def _is_carried(start: State) -> bool:
    """JAX has no public way to tell. Should this one close, its own message remains."""
    frame = getattr(getattr(start.q, "_trace", None), "frame", None)
    body = getattr(frame, "debug_info", None)
    if getattr(body, "traced_for", None) not in _LOOPS:
        return False
    names = getattr(body, "arg_names", None) or ()
    inputs = zip(getattr(frame, "invars", ()), names, strict=False)
    name = next((name for x, name in inputs if x is getattr(start.q, "val", None)), "")
    # `lax.map` is a scan whose states are its inputs, which it calls x.
    return name.endswith(".q") and not name.startswith(("x.", "x["))
