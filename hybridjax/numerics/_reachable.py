"""Everything that some Python code can read, as a key: while it stays equal, so does a trace.

This only saves time. It knows plain data, functions, classes and the numerical libraries, and at
anything else it gives up, so that the code is traced again.
"""

import dataclasses
import dis
import enum
import functools
import sys
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

from ..compiler.formulas._formula import Formula
from ._digest import captured_by, package_of

_IMMUTABLE = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    np.number,
    np.bool_,
    np.dtype,
    Formula,
)
_CLOSED = ("builtins", "abc", "typing", "jax", "jaxlib", "equinox")
"""The packages whose classes nobody changes."""
_LIBRARIES = (*_CLOSED, "hybridjax")
"""The packages whose functions read no global that changes."""
_MODULES = ("math", "numpy", "jax", "jax.numpy", "jax.lax", "jax.nn", "equinox", "hybridjax")
_WAYS_OUT = {"open", "input", "eval", "exec", "getattr", "globals", "vars", "__import__", "config"}
_WAYS_OUT |= {"random", "load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "lib"}
_WAYS_OUT |= {"read", "read_text", "read_bytes", "read_csv", "environ", "getenv"}
"""The names by which builtins and those modules reach files, generators and other state."""
_LARGEST_ARRAY = 2**16
"""The bytes of a NumPy array that are worth copying into a key."""


class _Unknown(Exception):
    """What the code reads cannot be told."""


@dataclasses.dataclass(frozen=True)
class _Identity:
    """An object that equals only itself. It is kept alive, so that its address stays its own."""

    address: int
    value: Any = dataclasses.field(compare=False)


def reachable_from(value: Any) -> Hashable | None:
    """The key of `value`, with its globals, closures and attributes; `None` if there is none."""
    try:
        return _key(value, {})
    except (_Unknown, RecursionError):
        return None


def _key(value: Any, seen: dict[int, tuple[int, Any]]) -> Any:
    # `isinstance` would ask a module for its `__class__` at every miss, which equinox makes slow.
    if (kind := type(value)) is str or value is None:
        return (value,)
    if isinstance(kind, enum.EnumType):
        return value, _key(value.value, seen)
    if issubclass(kind, _IMMUTABLE):
        # As text, since 0.0 equals -0.0.
        return kind, repr(value)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value
    own, parts = _contents(value)
    return own, tuple([_key(part, seen) for part in parts])


def _contents(value: Any) -> tuple[Any, Iterable[Any]]:
    """What `value` is in itself, and the values that it leads to."""
    kind = type(value)
    if kind in (tuple, list):
        return kind, value
    if kind is dict:
        return kind, [*value, *value.values()]
    if kind is types.FunctionType:
        return value.__code__, _read_by(value)
    itself = _Identity(id(value), value)
    if issubclass(kind, type):
        return itself, () if _is_closed(value) else attributes_of(value)
    if (dataclasses.is_dataclass(kind) or _is_record(kind)) and hasattr(value, "__dict__"):
        return kind, (kind, vars(value))
    if kind is functools.partial:
        return kind, (value.func, value.args, value.keywords)
    if kind in (staticmethod, classmethod, types.MethodType):
        return kind, (value.__func__, getattr(value, "__self__", None))
    if kind is property:
        return kind, (value.fget,)
    if kind is np.ndarray and value.nbytes <= _LARGEST_ARRAY and value.dtype != object:
        return (itself, value.shape, value.tobytes()), ()
    if _is_constant(value):
        return itself, ()
    raise _Unknown


def _is_closed(cls: type) -> bool:
    """Whether nobody changes it. A ready model or `Robot` may be, but not `System` itself."""
    return package_of(cls) in _CLOSED or str(cls.__module__).startswith("hybridjax.mechanics.")


def _is_record(kind: type) -> bool:
    """Whether its instances hold nothing but their `__dict__`, as a user's settings do."""
    has_slots = any(vars(base).get("__slots__") for base in kind.__mro__)
    is_plain = kind.__new__ is object.__new__ and kind.__module__.split(".")[0] not in _LIBRARIES
    return kind is types.SimpleNamespace or (is_plain and not has_slots)


def _read_by(function: types.FunctionType) -> list[Any]:
    captured = [*captured_by(function), vars(function)]
    if package_of(function) in _LIBRARIES:
        return captured
    names, scope = names_in(function.__code__), function.__globals__
    if names is None:
        raise _Unknown
    return [*captured, {name: scope[name] for name in names if name in scope}]


@functools.lru_cache(maxsize=4096)
def names_in(code: types.CodeType) -> tuple[str, ...] | None:
    """The globals and attributes that the code names, unless it imports or has another way out."""
    inner = [names_in(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    imports = dis.opmap["IMPORT_NAME"] in code.co_code[::2]
    if imports or None in inner or _WAYS_OUT.intersection(code.co_names):
        return None
    return tuple(sorted(set(code.co_names).union(*inner)))  # type: ignore[arg-type]


def attributes_of(cls: type) -> list[Any]:
    """Those that the class's author wrote, and its bases."""

    def is_written(name: str, value: Any) -> bool:
        if not name.startswith("__"):
            return name != "_abc_impl"
        code = getattr(getattr(value, "__wrapped__", value), "__code__", None)
        return code is not None and code.co_filename != "<string>" and name != "__replace__"

    return [{name: x for name, x in vars(cls).items() if is_written(name, x)}, *cls.__bases__]


def _is_constant(value: Any) -> bool:
    """Whether it is a JAX array, a numerical library, or something that such a library exports."""
    if isinstance(value, jax.Array | np.ufunc):
        return not isinstance(value, jax.core.Tracer)
    if isinstance(value, types.ModuleType):
        return value.__name__ in _MODULES
    name = getattr(value, "__name__", None)
    homes = (vars(sys.modules[module]) for module in _MODULES)
    return type(name) is str and name not in _WAYS_OUT and any(x.get(name) is value for x in homes)
