"""A result in a file: the arrays under their paths, and the tree around them as JSON."""

import collections
import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..mechanics._checks import is_concrete
from ..mechanics._state import State
from ..numerics._digest import is_key
from ._archive import Format, PathLike
from ._enumerations import codes_of, enumeration_of, is_item, names_of, statuses
from ._events import Events
from ._status import Status

FORMAT = Format("hybridjax trajectory", 2)
_OPTIONAL = ("steps",)
"""The fields of a trajectory that a file may lack, and that older readers pass over."""
_OWN = {"State": State, "Events": Events}
Arrays = dict[str, np.ndarray]


def save(record: Any, path: PathLike, kind: Format = FORMAT) -> None:
    """Write every field of a trajectory, or of another result."""
    if not is_concrete(record):
        what = type(record).__name__.lower()
        raise ValueError(f"A traced {what} cannot be saved. Save it outside jit, vmap and grad.")
    arrays: Arrays = {}
    fields = {name: encode(x, name, arrays) for name, x in _fields(record).items()}
    optional = {name: fields.pop(name) for name in _OPTIONAL if kind is FORMAT}
    kind.write(path, {"fields": fields, "optional": optional}, arrays)


def load(cls: Any, path: PathLike, kind: Format = FORMAT) -> Any:
    """The result that `save` wrote."""
    header, arrays = kind.read(path)
    with kind.intact(path):
        known = {
            name: x for name, x in dict(header.get("optional", {})).items() if name in _OPTIONAL
        }
        return cls(
            **{name: decode(x, arrays) for name, x in dict(header["fields"], **known).items()}
        )


def _fields(record: Any) -> dict[str, Any]:
    return {name: getattr(record, name) for name in _field_names(type(record)) or ()}


def _field_names(cls: Any) -> list[str] | None:
    """Those of a named tuple or a dataclass, which every Equinox module is."""
    if isinstance(cls, type) and issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return list(cls._fields)
    if isinstance(cls, type) and dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return None


def encode(node: Any, path: str, arrays: Arrays, strict: bool = True) -> Any:
    """The JSON that describes `node`. Its arrays go into `arrays`.

    What cannot be stored raises if `strict`, and otherwise becomes `None`.
    """

    def child(value: Any, name: Any) -> Any:
        return encode(value, f"{path}/{name}", arrays, strict)

    if is_item(node):
        status = {"status": encode(codes_of(node), path, arrays), "names": names_of(node)}
        cls = enumeration_of(node)
        return status if cls is Status else status | {"of": [cls.__qualname__, cls.__module__]}
    if is_key(node):
        bits = encode(jax.random.key_data(node), path, arrays)
        return {"key": bits, "generator": str(jax.random.key_impl(node))}
    if eqx.is_array(node) and getattr(node.dtype, "kind", "O") in "biufc":
        arrays[path] = np.asarray(node)
        return {"array": path}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if _field_names(type(node)) is not None:
        cls, fields = type(node), {name: child(x, name) for name, x in _fields(node).items()}
        module = None if cls in _OWN.values() else cls.__module__
        return {"record": cls.__qualname__, "module": module, "fields": fields}
    if isinstance(node, dict):
        # Keys are the user's text, so arrays are named by position instead.
        pairs = enumerate(node.items())
        kind = "ordered" if isinstance(node, collections.OrderedDict) else "dict"
        return {kind: [[child(key, f"{i}.key"), child(x, i)] for i, (key, x) in pairs]}
    if isinstance(node, list | tuple):
        kind = "list" if isinstance(node, list) else "tuple"
        return {kind: [child(x, i) for i, x in enumerate(node)]}
    if not strict:
        return None
    raise TypeError(
        f"Cannot save {path}, of type {type(node).__name__}. Keep memory in arrays of numbers, "
        "within dicts, lists, tuples, named tuples, dataclasses or modules."
    )


def _on_device(array: np.ndarray) -> Any:
    """A JAX array, unless JAX is in float32 and would round it."""
    exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jnp.asarray(array) if exact else array


def decode(node: Any, arrays: Arrays, place: Callable[[np.ndarray], Any] = _on_device) -> Any:
    """What `encode` was given, with each array as `place` returns it."""

    def child(node: Any) -> Any:
        return decode(node, arrays, place)

    match node:
        case {"array": name}:
            return place(arrays[name])
        case {"key": {"array": name}, "generator": str(generator)}:
            return jax.random.wrap_key_data(jnp.asarray(arrays[name]), impl=generator)
        case {"status": {"array": name}, "names": names}:
            cls = _class(*node["of"]) if "of" in node else Status
            return jax.tree.map(place, statuses(arrays[name], names, cls))
        case {"record": name, "module": module, "fields": dict(fields)}:
            return _record(name, module, {key: child(x) for key, x in fields.items()})
        case {"dict": pairs} | {"ordered": pairs}:
            mapping = dict if "dict" in node else collections.OrderedDict
            return mapping((child(key), child(x)) for key, x in pairs)
        case {"list": items} | {"tuple": items}:
            return (list if "list" in node else tuple)(map(child, items))
        case dict() | list():
            raise ValueError("its header has an entry of an unknown kind")
    return node


def _class(name: str, module: str) -> Any:
    """What has that name in a module that is loaded. A public class of ours may have moved."""
    package = sys.modules[__name__.partition(".")[0]]
    ours = module.startswith(f"{package.__name__}.") and name in vars(package)
    found = package if ours else sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found


def _record(name: str, module: str | None, fields: dict[str, Any]) -> Any:
    """An instance of the class of that name. A file never causes an import or a constructor call.

    If the program has no such pytree class, a named tuple with the same fields stands in.
    """
    cls: Any = _OWN[name] if module is None else _class(name, module)
    if cls is State:
        # A state that was stored before there were auxiliary ones has none.
        fields.setdefault("aux", None)
    elif name == "Trajectory" and str(module).startswith(__package__ or "") and cls is not None:
        # Nor has the trajectory within an older plan or orbit the fields that came later.
        fields |= {f.name: f.default for f in dataclasses.fields(cls)[len(fields) :]}
    if _field_names(cls) == list(fields):
        if issubclass(cls, tuple):
            return tuple.__new__(cls, fields.values())
        if jax.tree_util.is_tree_node(cls):
            record = object.__new__(cls)
            for key, value in fields.items():
                object.__setattr__(record, key, value)
            return record
    if module is None:
        raise ValueError(f"its {name} has other fields")
    stand_in: Any = collections.namedtuple("Memory", list(fields), rename=True)  # type: ignore[misc]
    return stand_in(*fields.values())
