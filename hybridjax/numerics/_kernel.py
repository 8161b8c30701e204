"""Functions that are compiled as one unit, in the form that suits each backend.

A kernel is opaque to JAX's transformations and is traced only when it is lowered. On a CPU it
becomes scalar code, and the members of a batch run one after another, so each pays only for the
branches and iterations that it takes. Elsewhere it is the plain array code under `vmap`.
"""

import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .scalar._emit import ANY_LENGTH, scalarised

Flat = Callable[..., Sequence[Any]]


def kernel(function: Callable[..., PyTree], longest: int = ANY_LENGTH) -> Callable[..., PyTree]:
    """`function` of pytrees of small arrays, as a kernel. Use it under `jit`.

    Derivatives are kernels too; reverse mode recomputes `function`. Arrays with an axis of over
    `longest` are not taken apart into scalars. At zero it is left as it is.
    """

    def call(*args: PyTree) -> PyTree:
        arrays, rest = eqx.partition(args, eqx.is_array)
        closed, shapes = jax.make_jaxpr(
            lambda arrays: function(*eqx.combine(arrays, rest)), return_shape=True
        )(arrays)
        # Captured values become arguments, as they may be tracers.
        count = len(closed.consts)

        def run(*flat: Array) -> Sequence[Array]:
            return jax.core.eval_jaxpr(jaxpr, flat[:count], *flat[count:])

        jaxpr = closed.jaxpr
        program = _Program(lambda _: run, _types(shapes), longest)
        results = _bind(program, [*closed.consts, *jax.tree.leaves(arrays)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def lazy_kernel(
    function: Callable[[PyTree], PyTree], arg: PyTree, like: PyTree, longest: int
) -> PyTree:
    """`function(arg)`, shaped `like`, never traced if it is not used. It must capture no tracer."""
    leaves, structure = jax.tree.flatten(arg)

    def run(*flat: Array) -> list[Array]:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, flat)))

    results = _bind(_Program(lambda _: run, _types(like), longest), leaves)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def linear_kernel(
    forward: Callable[[PyTree, PyTree, bool], PyTree],
    backward: Callable[[PyTree, PyTree, bool], PyTree],
    point: PyTree,
    tangent: PyTree,
    like: PyTree,
    longest: int,
) -> PyTree:
    """`forward(point, tangent, bounded)`, linear in `tangent`, whose transpose is `backward`.

    Only the direction that is used gets traced. `bounded` is true when the call is itself
    differentiated in reverse mode, and so must do without `while_loop`.
    """
    fixed, point_structure = jax.tree.flatten(point)

    def flat(function: Callable[..., PyTree], example: PyTree) -> Callable[[bool], Flat]:
        structure = jax.tree.structure(example)

        def run(bounded: bool, *args: Array) -> list[Array]:
            point = jax.tree.unflatten(point_structure, args[:count])
            return jax.tree.leaves(
                function(point, jax.tree.unflatten(structure, args[count:]), bounded)
            )

        return lambda bounded: functools.partial(run, bounded)

    count = len(fixed)
    program = _Program(
        flat(forward, tangent), _types(like), longest, flat(backward, like), _types(tangent)
    )
    results = _bind(program, [*fixed, *jax.tree.leaves(tangent)])
    return jax.tree.unflatten(jax.tree.structure(like), results)


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A flat function `run(bounded)` of one batch member, and the batch axes around it.

    If it has a `transpose`, it is linear in its last arguments, which have the types `linear`.
    `batches` holds, outermost first, the size of each axis and which arguments have it.
    """

    run: Callable[[bool], Flat]
    results: tuple[Any, ...]
    longest: int
    transpose: Callable[[bool], Flat] | None = None
    linear: tuple[Any, ...] = ()
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()


def _types(tree: PyTree) -> tuple[Any, ...]:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(tree))


def _bind(program: _Program, args: Sequence[Any]) -> list[Array]:
    return _kernel_p.bind(*args, program=program) if program.results else []


def _abstract(*_: Any, program: _Program) -> list[Any]:
    sizes = tuple(size for size, _ in program.batches)
    return [jax.core.ShapedArray(sizes + like.shape, like.dtype) for like in program.results]


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes so many lasting objects that Python's collector would take a sixth of it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@_without_collection()
def _on_cpu(*args: Array, program: _Program) -> Sequence[Array]:
    run = program.run(False)
    if program.longest:
        run = functools.partial(scalarised, run, program.longest)
    for _, mapped in reversed(program.batches):
        run = functools.partial(_in_turn, run, mapped)
    return run(*args)


def _in_turn(run: Flat, mapped: tuple[bool, ...], *args: Array) -> Sequence[Array]:
    stacked, shared = eqx.partition(args, mapped)
    return lax.map(lambda member: run(*eqx.combine(member, shared)), stacked)


def _elsewhere(*args: Array, program: _Program) -> Sequence[Array]:
    run = program.run(False)
    for _, mapped in reversed(program.batches):
        run = jax.vmap(run, tuple(0 if flag else None for flag in mapped))
    return run(*args)


def _batch(args: Any, axes: Any, program: _Program) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    # A shared linear argument is copied, so that transposing sums over the batch.
    first_linear = len(args) - len(program.linear)
    mapped = tuple(axis is not None or i >= first_linear for i, axis in enumerate(axes))
    moved = [
        jnp.moveaxis(x, axis, 0) if axis is not None else lax.broadcast(x, (size,)) if flag else x
        for x, axis, flag in zip(args, axes, mapped, strict=True)
    ]
    results = _bind(dataclasses.replace(program, batches=((size, mapped), *program.batches)), moved)
    return results, [0] * len(results)


def _transpose(cotangents: Any, *args: Any, program: _Program) -> list[Any]:
    assert program.transpose is not None
    count, transpose = len(args) - len(program.linear), program.transpose
    given = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    if not given:
        return [None] * len(args)

    def run(bounded: bool, *flat: Array) -> Sequence[Array]:
        full = _filled(program.results, given, flat[count:])
        return transpose(bounded)(*flat[:count], *full)

    def back(bounded: bool, *flat: Array) -> Sequence[Array]:
        results = program.run(bounded)(*flat)
        return [results[i] for i in given]

    transposed = _Program(
        lambda bounded: functools.partial(run, bounded),
        program.linear,
        program.longest,
        lambda bounded: functools.partial(back, bounded),
        tuple(program.results[i] for i in given),
        tuple((size, mapped[:count] + (True,) * len(given)) for size, mapped in program.batches),
    )
    results = _bind(transposed, [*args[:count], *(cotangents[i] for i in given)])
    pairs = zip(args[count:], results, strict=True)
    return [None] * count + [result if ad.is_undefined_primal(x) else None for x, result in pairs]


def _filled(types: Sequence[Any], positions: Sequence[int], values: Sequence[Array]) -> list[Array]:
    given = dict(zip(positions, values, strict=True))
    return [given[i] if i in given else jnp.zeros(x.shape, x.dtype) for i, x in enumerate(types)]


def _jvp(primals: Any, tangents: Any, program: _Program) -> tuple[list[Array], list[Any]]:
    count = len(primals)
    moved = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    real = [i for i, like in enumerate(program.results) if jnp.issubdtype(like.dtype, jnp.inexact)]

    def near(bounded: bool, point: Sequence[Array]) -> tuple[Flat, list[Array]]:
        def function(values: list[Array]) -> list[Array]:
            args = dict(enumerate(point)) | dict(zip(moved, values, strict=True))
            results = program.run(bounded)(*args.values())
            return [results[i] for i in real]

        return function, [point[i] for i in moved]

    def forward(bounded: bool, *flat: Array) -> Sequence[Array]:
        function, values = near(bounded, flat[:count])
        return jax.jvp(function, (values,), (list(flat[count:]),))[1]

    def backward(*flat: Array) -> Sequence[Array]:
        return jax.vjp(*near(True, flat[:count]))[1](list(flat[count:]))[0]

    depth = len(program.batches)
    inputs = [_with_all_axes(tangents[i], program, i) for i in moved]
    derivative = _Program(
        lambda bounded: functools.partial(forward, bounded),
        tuple(program.results[i] for i in real),
        program.longest,
        lambda _: backward,
        tuple(jax.ShapeDtypeStruct(x.shape[depth:], x.dtype) for x in inputs),
        tuple((size, mapped + (True,) * len(moved)) for size, mapped in program.batches),
    )
    results = _bind(program, primals)
    changes = dict(zip(real, _bind(derivative, [*primals, *inputs]), strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [changes.get(i, zero) for i, zero in enumerate(zeros)]


def _with_all_axes(x: Array, program: _Program, position: int) -> Array:
    for axis, (size, mapped) in enumerate(program.batches):
        if not mapped[position]:
            x = jnp.broadcast_to(jnp.expand_dims(x, axis), (*x.shape[:axis], size, *x.shape[axis:]))
    return x


def _eagerly(*args: Array, program: _Program) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_kernel_p.bind, program=program))(*args)


_kernel_p = Primitive("hybridjax_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_eagerly)
_kernel_p.def_abstract_eval(_abstract)
mlir.register_lowering(_kernel_p, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_kernel_p, mlir.lower_fun(_on_cpu), platform="cpu")
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
batching.primitive_batchers[_kernel_p] = _batch
