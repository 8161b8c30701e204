"""The state that users see, and the flat form that the solvers work on."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..compiler._insulation import on_mesh_of
from ..numerics._digest import is_key


class State(eqx.Module):
    """Everything that a model's functions may depend on.

    Lists, integers and NumPy arrays are accepted. A simulation runs in the precision of `q` and
    `v`: float32 arrays give float32 results, anything else JAX's default.

    Attributes:
        q: Generalised coordinates, a vector.
        v: Their rates. A quaternion's four entries have three: its angular velocity, in the body.
        t: Time.
        mode: An integer that only resets change.
        closed: For each contact's name, whether it is in lasting contact: a boolean shaped like
            its gap. What is left out is inferred from `q` and `v` when a simulation starts.
        memory: Any pytree of arrays that only resets change, such as a foothold.
        aux: First-order states, which `System.aux_rates` drives: an array or a pytree of real
            arrays. A list or tuple of numbers becomes an array.
    """

    q: Float[Array, "*batch coordinates"]
    v: Float[Array, "*batch n"]
    t: Float[Array, "*batch"]
    mode: Int[Array, "*batch"]
    closed: Any
    memory: PyTree
    aux: PyTree

    def __init__(
        self,
        q: Any,
        v: Any,
        t: Any = 0.0,
        mode: Any = 0,
        closed: Mapping[str, Any] | None = None,
        memory: PyTree = None,
        *,
        aux: PyTree = None,
    ) -> None:
        vars(self).update(_fields(q, v, t, mode, closed, memory, aux))

    def replace(self, **changes: Any) -> "State":
        """A copy with the given fields changed, as in `s.replace(v=-s.v)`."""
        if type(self) is not State or not changes.keys() <= vars(self).keys():
            return dataclasses.replace(self, **changes)
        # Every call of `simulate` comes here, and equinox's constructor is slow.
        state = object.__new__(State)
        vars(state).update(_fields(**vars(self) | changes))
        return state


def _fields(q: Any, v: Any, t: Any, mode: Any, closed: Any, memory: PyTree, aux: PyTree) -> dict:
    """Those of a `State`, checked and as arrays."""
    typed = [x.dtype for x in jax.tree.leaves((q, v)) if eqx.is_inexact_array(x)]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*typed) if typed else float)
    vectors = {"q": _vector("q", q, dtype), "v": _vector("v", v, dtype)}
    if _cast(mode).dtype.kind not in "iub":
        raise TypeError(f"State.mode must be an integer, got {mode!r}. Keep reals in memory.")
    if closed is not None and not isinstance(closed, Mapping):
        raise TypeError(f"State.closed must map contact names to booleans, got {closed!r}.")
    return vectors | {
        # Plain numbers stay on the host, so that the start time is still known under `jit`.
        "t": _cast(t, dtype),
        "mode": _cast(mode, np.int32),
        "closed": None if closed is None else {k: _cast(x, bool) for k, x in closed.items()},
        "memory": memory,
        "aux": None if aux is None else real_arrays("State.aux", aux, dtype),
    }


def in_precision(tree: PyTree, dtype: Any) -> PyTree:
    """`tree` with its real arrays cast to `dtype`."""

    def cast(leaf: Any) -> Any:
        real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if real else leaf

    return jax.tree.map(cast, tree)


def canonical(state: State) -> State:
    """The state in the one form that all equivalent ones share, without `closed`."""

    def strong(leaf: Any) -> Any:
        if is_key(leaf):
            return leaf
        kind = jnp.result_type(leaf)
        return _cast(leaf, state.q.dtype if jnp.issubdtype(kind, jnp.floating) else kind)

    return state.replace(closed=None, memory=jax.tree.map(strong, state.memory))


def real_arrays(what: str, tree: PyTree, dtype: Any) -> PyTree:
    """`tree` with its numbers, and its lists and tuples of numbers, as arrays of that type."""

    def is_array(node: Any) -> bool:
        if type(node) not in (list, tuple) or not node:
            return False
        return all(is_array(x) or np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in node)

    try:
        return jax.tree.map(lambda x: jnp.asarray(_cast(x, dtype)), tree, is_leaf=is_array)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be real arrays or a pytree of them, got {tree!r}.") from error


def _cast(value: Any, dtype: Any = None) -> Any:
    if isinstance(value, jax.Array) and dtype in (None, value.dtype) and not value.weak_type:
        return value
    if type(value) is np.ndarray:
        return np.asarray(value, dtype)
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    return (jnp if on_device else np).asarray(value, dtype)


def _vector(name: str, value: Any, dtype: Any) -> Array:
    if isinstance(value, jax.Array) and value.ndim and value.dtype == dtype and not value.weak_type:
        return value
    try:
        with on_mesh_of(value):
            array = jnp.asarray(_cast(value, dtype))
    except (TypeError, ValueError) as error:
        raise TypeError(f"State.{name} must be a vector of numbers, got {value!r}.") from error
    return array if array.ndim else array[None]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """What the vectors of a `Point` stand for.

    Attributes:
        quaternions: Where in `q` each unit quaternion begins, in increasing order.
        aux: The pytree structure of `State.aux` and its leaves' shapes, if it has any entries.
    """

    quaternions: tuple[int, ...] = ()
    aux: tuple[Any, tuple[tuple[int, ...], ...]] | None = None

    @classmethod
    def of(cls, quaternions: Any, aux: PyTree) -> "Space":
        """Given a system's `quaternions` and a state's `aux`."""
        leaves, structure = jax.tree.flatten(aux)
        shapes = tuple(leaf.shape for leaf in leaves)
        form = (structure, shapes) if any(map(math.prod, shapes)) else None
        return cls(tuple(sorted(map(int, quaternions))), form)

    def like_aux(self, flat: Float[Array, "*batch aux"] | None) -> PyTree:
        """`Point.aux` in the form of `State.aux`."""
        if self.aux is None or flat is None:
            return None
        structure, shapes = self.aux
        ends = np.cumsum([0, *map(math.prod, shapes)])
        parts = zip(ends, ends[1:], shapes, strict=False)
        return structure.unflatten(
            [flat[..., a:b].reshape(flat.shape[:-1] + shape) for a, b, shape in parts]
        )

    @property
    def spins(self) -> tuple[int, ...]:
        """Where in `v` each quaternion's angular velocity begins."""
        return tuple(start - k for k, start in enumerate(self.quaternions))


class Point(NamedTuple):
    """A `State` with the contacts' flags in one vector, and the input `u` that is being held.

    If the model's switches are located, `pieces` has the piece that each is in, or `FREE`. If it
    has auxiliary states, `aux` has them in one vector.
    """

    q: Float[Array, " coordinates"]
    v: Float[Array, " n"]
    t: Float[Array, ""]
    mode: Int[Array, ""]
    closed: Bool[Array, " contacts"]
    u: Float[Array, "*inputs"]
    memory: PyTree
    pieces: Any = None
    aux: Any = None
    space: Space = Space()


FREE = -(2**31)
"""In place of a piece: the switch is evaluated as it was written."""


class _KeyData(eqx.Module):
    """A random key as its integers, which the solvers can select, stack and store."""

    bits: Array
    generator: str = eqx.field(static=True)


def without_keys(memory: PyTree) -> PyTree:
    """A state's memory as a `Point` holds it: with each random key as plain integers."""

    def unwrapped(leaf: Any) -> Any:
        if not is_key(leaf):
            return leaf
        return _KeyData(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))

    return jax.tree.map(unwrapped, memory)


def with_keys(memory: PyTree) -> PyTree:
    """The inverse of `without_keys`."""

    def wrapped(x: Any) -> Any:
        return jax.random.wrap_key_data(x.bits, impl=x.generator) if type(x) is _KeyData else x

    return jax.tree.map(wrapped, memory, is_leaf=lambda x: type(x) is _KeyData)
