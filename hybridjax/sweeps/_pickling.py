"""Sends a function to a worker together with the models that a script or a notebook defines.

cloudpickle sends such a class by value: it makes an empty class, and then sets its attributes. But
Equinox fixes a module's fields, and JAX its pytree, when the class is made. So those come first.
"""

import dataclasses
import io
import types
from typing import Any

import cloudpickle
import equinox as eqx
import jax


def dumps(value: Any) -> bytes:
    """`value` as bytes for `pickle.loads`."""
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        by_value = isinstance(value, type) and isinstance(reduced, tuple) and len(reduced) == 6
        if not by_value or issubclass(value, tuple):
            return reduced
        if issubclass(value, eqx.Module):
            static = {x.name: bool(x.metadata.get("static")) for x in dataclasses.fields(value)}
            return _module_class, (value.__qualname__, value.__bases__, static), *reduced[2:]
        if jax.tree_util.is_tree_node(value):
            state = reduced[5], reduced[2], _static_fields(value)
            return *reduced[:2], state, None, None, _fill_and_register
        return reduced


def _module_class(name: str, bases: tuple[type, ...], static: dict[str, bool]) -> type:
    """A module with these fields, and nothing else yet."""
    blank: dict[str, Any] = {field: eqx.field(static=flag) for field, flag in static.items()}
    blank |= {"__annotations__": dict.fromkeys(static, Any), "__qualname__": name}
    # With an `__init__` in place none is generated. The real one may be inherited.
    blank["__init__"] = lambda self: None
    cls = types.new_class(name.rpartition(".")[2], bases, None, lambda body: body.update(blank))
    del cls.__init__  # type: ignore[misc]
    return cls


def _static_fields(cls: Any) -> list[str] | None:
    """Those of a registered dataclass, found by flattening one; `None` for any other class."""
    if not dataclasses.is_dataclass(cls) or hasattr(cls, "tree_unflatten"):
        return None
    names, probe = [field.name for field in dataclasses.fields(cls)], object.__new__(cls)  # type: ignore[arg-type]
    for name in names:
        object.__setattr__(probe, name, name)
    return [name for name in names if name not in jax.tree.leaves(probe)]


def _fill_and_register(cls: Any, state: tuple[Any, Any, list[str] | None]) -> None:
    fill, attributes, static = state
    fill(cls, attributes)
    if jax.tree_util.is_tree_node(cls):
        return
    if static is not None:
        data = [field.name for field in dataclasses.fields(cls) if field.name not in static]
        jax.tree_util.register_dataclass(cls, data, static)
    elif hasattr(cls, "tree_flatten_with_keys"):
        jax.tree_util.register_pytree_with_keys_class(cls)
    elif hasattr(cls, "tree_flatten"):
        jax.tree_util.register_pytree_node_class(cls)
