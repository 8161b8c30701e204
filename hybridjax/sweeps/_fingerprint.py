"""A hash of what a sweep's function computes, which holds across processes and machines."""

import copyreg
import functools
import hashlib
import platform
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..numerics._digest import Digest, captured_by, package_of
from ..numerics._reachable import attributes_of, names_in

_OWN = ("hybridjax", "jax", "jaxlib", "equinox")
"""The packages whose versions `versions` records."""
_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Fingerprint(NamedTuple):
    """What identifies a traced function.

    Attributes:
        versions: The libraries that traced it. Hashes of different versions cannot be compared.
        hash: Of its jaxpr, its constants, and its callbacks with all that they can reach.
        has_callbacks: Whether Python code computes part of the result.
        is_watched: Whether it has callbacks without results, which the hash leaves out.
        hidden: What keeps it from having a hash, if something does.
    """

    versions: str
    hash: str | None
    has_callbacks: bool
    is_watched: bool
    hidden: str | None = None


def fingerprint(*parts: Any) -> Fingerprint:
    """The fingerprint of jaxprs, arrays and settings together."""
    digest = _ByValue()
    try:
        return Fingerprint(versions(), digest(parts), digest.met_python, digest.is_watched)
    except (_Hidden, RecursionError) as error:
        return Fingerprint(versions(), None, True, True, str(error))


def versions() -> str:
    """The versions that a hash depends on. That of hybridjax is its source, released or not."""
    python = ".".join(platform.python_version_tuple()[:2])
    return f"hybridjax {_source()}, jax {jax.__version__}, equinox {eqx.__version__}, py {python}"


@functools.cache
def _source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


class _Hidden(Exception):
    """Something that the function computes with has no value that could be hashed."""


class _ByValue(Digest):
    """A digest in which objects count by their state, and installed code by its name."""

    is_watched = False

    def settings(self, equation: JaxprEqn) -> list[str]:
        self.is_watched |= not equation.outvars and bool(equation.effects)
        return super().settings(equation) if equation.outvars else []

    def parts_of_object(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return [self.array(value)]
        if isinstance(value, list):
            return value
        if isinstance(value, set):
            return [frozenset(value)]
        if type(value) is dict:
            return list(value.items())
        if isinstance(value, types.FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, type):
            installed = _is_installed(value.__module__)
            return [value.__qualname__, *(() if installed else attributes_of(value))]
        if isinstance(value, types.ModuleType):
            if not _is_installed(value.__name__):
                raise _Hidden(f"the module {value.__name__}")
            return [value.__name__]
        return _state_of(value)

    def _parts_of_function(self, function: types.FunctionType) -> list[Any]:
        home = function.__globals__.get("__name__", "")
        if home == "equinox._errors":
            # It captures the line that it was called from, and only raises.
            return [function.__qualname__]
        self.met_python |= package_of(function) not in _OWN
        if _is_installed(home):
            return [home, function.__qualname__, *captured_by(function)]
        if (names := names_in(function.__code__)) is None:
            raise _Hidden(f"what {function.__qualname__} imports, opens or draws at random")
        read = [*captured_by(function), vars(function), *_named(function.__globals__, names)]
        return [function.__code__, *(_opened(value, names) for value in read)]


def _named(scope: dict[str, Any], names: tuple[str, ...]) -> list[Any]:
    return [scope[name] for name in names if name in scope]


def _opened(value: Any, names: tuple[str, ...]) -> Any:
    """In place of a user's module, those of its attributes that some code names."""
    if isinstance(value, types.ModuleType) and not _is_installed(value.__name__):
        return [_opened(x, names) for x in _named(vars(value), names) if x is not value]
    return value


def _state_of(value: Any) -> list[Any]:
    """What an object is made of, by the protocol that copies it."""
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__") and _is_installed(type(value).__module__):
        return [value.__wrapped__]
    try:
        reduce = copyreg.dispatch_table.get(type(value), lambda x: x.__reduce_ex__(2))
        reduced: Any = reduce(value)
    except Exception as error:
        raise _Hidden(f"an object of type {type(value).__name__}") from error
    if isinstance(reduced, str):
        return [reduced]
    return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]


def _is_installed(module: str) -> bool:
    """Whether a module belongs to Python or to an installed package, rather than to the user."""
    package = module.partition(".")[0]
    if package in _OWN or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and file.startswith(_FOLDERS)
