"""Keeps the caller's JAX settings and meshes, which are meant for their code, away from ours."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    PartitionSpec,
    auto_axes,
    get_abstract_mesh,
    use_abstract_mesh,
)

_F = TypeVar("_F", bound=Callable[..., Any])

_FRAME_SLOTS = 2**15
"""A chunk's size is a power of two, so this frame leaves as many slots free."""


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's rules for mixing types and ranks. As a decorator, it suits a derivative's rule."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def on_one_device() -> Iterator[None]:
    """For tracing what one batch member computes, wherever the batch lies."""
    with standard_promotion(), use_abstract_mesh(AbstractMesh((), ())):
        yield


def tuned_for_tracing(function: _F) -> _F:
    """The function, without two costs that CPython adds to a long trace.

    Tracing makes so many lasting objects that the collector would take a sixth of it. It also
    recurses so deeply that it keeps mapping and unmapping 16 kB chunks of the interpreter's stack.
    One large frame makes a chunk with room for all the frames that follow it.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return function(*args, **kwargs)
        finally:
            if collecting:
                gc.enable()

    call.__code__ = call.__code__.replace(co_stacksize=_FRAME_SLOTS)
    return cast(_F, functools.wraps(function)(call))


def mesh_of(types: Sequence[Any]) -> AbstractMesh:
    """That of the first type that has one, or else the current one."""
    meshes = (like.sharding.mesh for like in types)
    return next((mesh for mesh in meshes if not mesh.empty), get_abstract_mesh())


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """The mesh of traced arrays, which JAX needs to broadcast a constant along a sharded batch."""
    if not get_abstract_mesh().empty:
        return contextlib.nullcontext()
    mesh = mesh_of([x.aval for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)])
    return use_abstract_mesh(mesh) if mesh.explicit_axes else contextlib.nullcontext()


def insulated_jit(function: _F) -> _F:
    """`eqx.filter_jit`, for a function that knows no meshes and marks unused entries with NaN."""

    # Equinox walks its arguments and results several times, which is slow for trees of modules.
    def on_leaves(structure: Any, leaves: list[Any]) -> tuple[list[Any], Any]:
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return jax.tree.flatten(function(*args, **kwargs))

    on_leaves.__name__ = on_leaves.__qualname__ = function.__name__
    compiled: Any = eqx.filter_jit(tuned_for_tracing(on_leaves))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        run = functools.partial(compiled, structure)
        with standard_promotion(), jax.debug_nans(False), jax.debug_infs(False), on_mesh_of(leaves):
            if get_abstract_mesh().manual_axes:
                run = functools.partial(_within_shard_map, run)
            is_explicit = get_abstract_mesh().explicit_axes
            results, structure = _with_auto_axes(run, (leaves,)) if is_explicit else run(leaves)
        return jax.tree.unflatten(structure, results)

    return cast(_F, call)


def _with_auto_axes(function: Callable[..., Any], args: tuple) -> Any:
    """Leaves it to XLA to shard what is computed, where JAX would want to be told each time."""
    arrays, rest = eqx.partition(args, eqx.is_array)

    def on_arrays(arrays: Any) -> Any:
        results, others = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        return results, eqxi.Static(others)

    axes = get_abstract_mesh().explicit_axes
    results, others = auto_axes(on_arrays, axes=axes, out_sharding=PartitionSpec())(arrays)
    return eqx.combine(results, others.value)


def _within_shard_map(function: Callable[..., Any], *args: Any) -> Any:
    """Computes as if nothing varied over the devices, and says that the results do."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(args)))
    results = function(*jax.tree.map(functools.partial(_unvarying, axes), args))
    return jax.tree.map(lambda x: _retyped(x, axes) if eqx.is_array(x) else x, results)


def _varying_axes(x: Any) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, jax.Array) else frozenset()


def _unvarying(axes: frozenset, x: Any) -> Any:
    """A shared argument is first said to vary, so that its gradient is summed over the devices."""
    if not isinstance(x, jax.core.Tracer):
        return x
    return _retyped(lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying"), frozenset())


def _retyped(x: Any, axes: frozenset) -> Any:
    return x if _varying_axes(x) == axes else _retype_p.bind(x, old=_varying_axes(x), new=axes)


def _type_varying(like: Any, old: frozenset, new: frozenset) -> Any:
    sharding = like.sharding.update(mesh=get_abstract_mesh())
    kind = like.manual_axis_type.update(varying=new)
    return like.update(sharding=sharding, manual_axis_type=kind)


_retype_p = Primitive("hybridjax_retype")
_retype_p.def_impl(lambda x, old, new: x)
_retype_p.def_abstract_eval(_type_varying)
mlir.register_lowering(_retype_p, lambda _, x, old, new: [x])
ad.deflinear2(_retype_p, lambda change, _, old, new: [_retype_p.bind(change, old=new, new=old)])
batching.defvectorized(_retype_p)
