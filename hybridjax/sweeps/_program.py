"""The function of a sweep: traced once, and run on chunks of members."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs
from jaxtyping import Int, PyTree

from ..mechanics._state import with_keys, without_keys
from ..numerics._recent import Recent
from ..numerics._traced import Traced
from ..simulation._deferral import deferred_failures
from ..simulation._enumerations import codes_of
from ._fingerprint import Fingerprint, fingerprint
from ._verdict import SweepStatus, verdict

Arguments = dict[str, PyTree]
_SETTINGS = (
    "enable_x64",
    "threefry_partitionable",
    "default_prng_impl",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)
"""JAX's settings that bear on results. It keeps them by thread, so each use sets them anew."""
_executables = Recent(16)
"""Those of recent functions, by their fingerprint."""


class Chunk(NamedTuple):
    """The results of some members: the arrays of the function's result, and how each ended."""

    leaves: list[np.ndarray]
    codes: Int[np.ndarray, " members"]
    errors: list[str]

    @classmethod
    def joined(cls, parts: Sequence["Chunk"]) -> "Chunk":
        """The members of several chunks, in order."""
        leaves, codes = jax.tree.map(lambda *x: np.concatenate(x), *(x[:2] for x in parts))
        return cls(leaves, codes, sorted({error for x in parts for error in x.errors}))

    @staticmethod
    def blank(dtype: np.dtype) -> float:
        """The value of a member that has no result."""
        return np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0

    def take(self, rows: Any) -> "Chunk":
        """Some of the members."""
        return Chunk([leaf[rows] for leaf in self.leaves], self.codes[rows], self.errors)

    def agrees_with(self, other: "Chunk") -> bool:
        """Whether the members ended alike, with values that share half of their digits."""
        # Where a failed run stops is arbitrary, so those count only if there are no others.
        rows = self.codes == 0 if np.any(self.codes == 0) else slice(None)
        pairs = zip(self.take(rows).leaves, other.take(rows).leaves, strict=True)
        return np.array_equal(self.codes, other.codes) and all(_close(*pair) for pair in pairs)


class Program:
    """`function` for arguments shaped like `example`, under JAX's current settings.

    Attributes:
        function: The user's function.
        example: The arguments of one member, with random keys as integers.
        settings: The values of JAX's settings that bear on results.
        shapes: The arrays of one member's result, as shapes.
    """

    def __init__(self, function: Callable[..., PyTree], example: Arguments) -> None:
        def member(arguments: Arguments) -> tuple[list[Any], Any]:
            with deferred_failures() as statuses:
                result = function(**with_keys(arguments))
            arrays, self._rest = eqx.partition(without_keys(result), _is_numeric)
            leaves, self._structure = jax.tree.flatten(arrays)
            return leaves, verdict(result, statuses)

        self.function, self.example = function, example
        self.settings = {name: getattr(jax, name).value for name in _SETTINGS}
        self._traced = traced = Traced(member, example)
        self.shapes: list[Any] = [x.aval for x in traced.jaxpr.outvars[:-1]]
        self._batched = jax.jit(jax.vmap(lambda leaves: traced(leaves)))
        known = self.fingerprint
        # A callback belongs to its own objects, even if others are in the same state.
        shared = not (known.has_callbacks or known.is_watched)
        self._compiled: dict[Any, Any]
        self._compiled, self._compiling = (
            _executables.get(known) or _executables.put(known, _cache()) if shared else _cache()
        )

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """What is computed, with every value that the function uses."""
        return fingerprint(self._traced.jaxpr, self._traced.constants, self.settings)

    def tree_of(self, leaves: list[Any]) -> PyTree:
        """The function's result with those leaves, and with random keys as integers."""
        return eqx.combine(jax.tree.unflatten(self._structure, leaves), self._rest)

    def result(self, leaves: list[np.ndarray]) -> PyTree:
        """The function's result, with those arrays."""
        return with_keys(self.tree_of(leaves))

    def bytes_per_member(self) -> int:
        """An estimate from above: as if no intermediate array were ever freed."""
        jaxpr = self._traced.jaxpr
        inner = (x for equation in _equations(jaxpr) for x in equation.outvars)
        types: list[Any] = [x.aval for x in (*jaxpr.invars, *jaxpr.outvars, *inner)]
        return sum(x.size * x.dtype.itemsize for x in types if hasattr(x, "dtype"))

    def compile(self, arguments: Arguments, device: Any) -> Any:
        """The executable for chunks of that size on that device. It takes their leaves."""
        key = _size(arguments), device
        with self._compiling, under(self.settings), jax.default_device(device):
            if key not in self._compiled:
                self._compiled[key] = self._batched.lower(jax.tree.leaves(arguments)).compile()
            return self._compiled[key]

    def run(self, arguments: Arguments, device: Any) -> Chunk:
        """The results of a chunk. If it raises, its members run alone to find those at fault."""
        compiled = self.compile(arguments, device)
        with under(self.settings):
            try:
                return Chunk(*jax.device_get(compiled(jax.tree.leaves(arguments))), [])  # type: ignore[call-arg]
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                # Running out of memory is no fault of a member, and must not be stored as one.
                if "RESOURCE_EXHAUSTED" in str(error):
                    error.add_note("Lower the sweep's chunk_size or memory.")
                    raise
                if _size(arguments) == 1:
                    return self.raised(_message(error))
        return Chunk.joined([self.run(member, device) for member in each_member(arguments)])

    def raised(self, message: str) -> Chunk:
        """One member that has no result, for that reason."""
        blank = [np.full((1, *x.shape), Chunk.blank(x.dtype), x.dtype) for x in self.shapes]
        return Chunk(blank, np.full(1, codes_of(SweepStatus.raised), np.int32), [message])


@contextlib.contextmanager
def under(settings: dict[str, Any]) -> Iterator[None]:
    """Apply a program's settings to this thread."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def each_member(arguments: Arguments) -> Iterator[Arguments]:
    """The members of a chunk, as chunks of one."""
    for i in range(_size(arguments)):
        yield jax.tree.map(lambda stack, i=i: stack[i : i + 1], arguments)


def _cache() -> tuple[dict[Any, Any], Any]:
    return {}, threading.Lock()


def _message(error: Exception) -> str:
    # A callback's error ends a traceback that says nothing about the member.
    lines = [line for line in str(error).splitlines() if "Error: " in line] or [str(error)]
    return lines[-1].split("Error: ", 1)[-1].strip()


def _close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if not jnp.issubdtype(ours.dtype, jnp.inexact):
        return np.array_equal(ours, theirs)
    share = float(jnp.finfo(ours.dtype).eps) ** 0.5
    if ours.itemsize < 4:
        ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
    # Against each member's largest entry, or a typical member's, as zeros have no digits.
    sizes = np.abs(np.nan_to_num(ours, posinf=0, neginf=0))
    largest = np.max(sizes, axis=tuple(range(1, ours.ndim)), keepdims=True, initial=0)
    tolerance = share * np.maximum(largest, np.median(largest))
    return bool(np.allclose(ours, theirs, 0, tolerance, equal_nan=True))


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, int | float | complex)


def _size(arguments: Arguments) -> int:
    return len(jax.tree.leaves(arguments)[0])


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)
