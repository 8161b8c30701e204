"""Functions that are compiled as one unit, in the form that suits each backend.

A kernel is opaque to JAX's transformations, which only note its batch axes and derivatives. What
is left when it is lowered is a function of one batch member, which `_lowering` compiles.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from ._insulation import on_one_device
from ._lowering import Flat, as_array_code, for_cpu
from ._sharding import Axes, stacked_types, with_all_axes

_LARGEST_CONSTANT = 1024
"""A longer table has nothing to fold, and only lengthens the code."""


def kernel(function: Callable[..., PyTree], hot: bool = True) -> Callable[..., PyTree]:
    """`function` of pytrees of arrays, as a kernel. Use it under `jit`.

    Derivatives are kernels too; reverse mode recomputes `function`. A kernel that is not `hot`
    compiles up to ten times sooner, and runs about three times slower.
    """

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        arrays, rest = eqx.partition(args, eqx.is_array)
        # One traceback serves all equations, as walking the deep stack for each would be slow.
        with source_info_util.user_context(source_info_util.current().traceback):
            closed, shapes = jax.make_jaxpr(
                lambda arrays: function(*eqx.combine(arrays, rest)), return_shape=True
            )(arrays)
        jaxpr, known = closed.jaxpr, [x if _is_foldable(x) else None for x in closed.consts]
        captured = [x for x in closed.consts if not _is_foldable(x)]

        def run(*flat: Array) -> Sequence[Array]:
            given = iter(flat)
            consts = [next(given) if x is None else x for x in known]
            return jax.core.eval_jaxpr(jaxpr, consts, *given)

        program = _Program(run, _types(shapes), hot=hot)
        results = _bind(program, [*captured, *jax.tree.leaves(arrays)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _is_foldable(captured: Any) -> bool:
    """A small NumPy array becomes a part of the code. Others become arguments, as tracers must."""
    return not isinstance(captured, jax.Array) and np.size(captured) <= _LARGEST_CONSTANT


def lazy_kernel(
    function: Callable[[PyTree], PyTree], arg: PyTree, like: PyTree, optional: int = 0
) -> PyTree:
    """`function(arg)`, shaped `like`, never traced if it is not used. It must capture no tracer.

    Such a kernel is taken to be large, so another one calls it rather than copies it. A batch does
    without the last `optional` leaves of the result: its members share zeros in their place.
    """
    leaves, structure = jax.tree.flatten(arg)

    def run(*flat: Array) -> list[Array]:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, flat)))

    results = _bind(_Program(run, _types(like), inlined=False, optional=optional), leaves)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def member_shapes(function: Callable[[PyTree], PyTree], arg: PyTree) -> PyTree:
    """`jax.eval_shape`, with the types that a kernel sees, so that the two share their traces."""
    with on_one_device():
        return jax.eval_shape(function, jax.tree.unflatten(jax.tree.structure(arg), _types(arg)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A flat function `run` of one batch member, and the batch axes around it.

    If it has a `transpose`, it is linear in its last arguments, which have the types `linear`.
    Within another kernel, one that is `inlined` becomes a loop over its members.
    """

    run: Flat
    results: tuple[Any, ...]
    transpose: Flat | None = None
    linear: tuple[Any, ...] = ()
    batches: Axes = ()
    inlined: bool = True
    hot: bool = True
    optional: int = 0

    def keeping(self, used: Sequence[bool]) -> "_Program":
        """With only some of its results."""

        def run(*flat: Array) -> list[Array]:
            return list(itertools.compress(self.run(*flat), used))

        results = tuple(itertools.compress(self.results, used))
        optional = sum(used[len(used) - self.optional :])
        return dataclasses.replace(self, run=run, results=results, optional=optional)


def _types(tree: PyTree) -> tuple[Any, ...]:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(tree))


def _bind(program: _Program, args: Sequence[Any]) -> list[Array]:
    return _kernel_p.bind(*args, program=program) if program.results else []


def _abstract(*args: Any, program: _Program) -> list[Any]:
    return stacked_types(args, program.batches, program.results)


def _lower(cpu: bool, context: Any, *args: Any, program: _Program) -> Any:
    compiled = functools.partial(for_cpu, context, hot=program.hot) if cpu else as_array_code
    function = functools.partial(compiled, program.run, program.batches)
    return mlir.lower_fun(function)(context, *args)


def _batch(args: Any, axes: Any, program: _Program) -> tuple[list[Array], list[Any]]:
    if program.optional:
        count = len(program.results) - program.optional
        needed = program.keeping([True] * count + [False] * program.optional)
        results, result_axes = _batch(args, axes, needed)
        zeros = _filled(program.results[count:], (), ())
        return results + zeros, result_axes + [None] * len(zeros)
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

    def run(*flat: Array) -> Sequence[Array]:
        full = _filled(program.results, given, flat[count:])
        return transpose(*flat[:count], *full)

    def back(*flat: Array) -> Sequence[Array]:
        results = program.run(*flat)
        return [results[i] for i in given]

    transposed = _Program(
        run,
        program.linear,
        back,
        tuple(program.results[i] for i in given),
        tuple((size, mapped[:count] + (True,) * len(given)) for size, mapped in program.batches),
        hot=program.hot,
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

    def near(point: Sequence[Array]) -> tuple[Flat, list[Array]]:
        def function(values: list[Array]) -> list[Array]:
            args = dict(enumerate(point)) | dict(zip(moved, values, strict=True))
            results = program.run(*args.values())
            return [results[i] for i in real]

        return function, [point[i] for i in moved]

    def forward(*flat: Array) -> Sequence[Array]:
        function, values = near(flat[:count])
        return jax.jvp(function, (values,), (list(flat[count:]),))[1]

    def backward(*flat: Array) -> Sequence[Array]:
        return jax.vjp(*near(flat[:count]))[1](list(flat[count:]))[0]

    depth = len(program.batches)
    inputs = [with_all_axes(tangents[i], program.batches, i) for i in moved]
    derivative = _Program(
        forward,
        tuple(program.results[i] for i in real),
        backward,
        tuple(jax.ShapeDtypeStruct(x.shape[depth:], x.dtype) for x in inputs),
        tuple((size, mapped + (True,) * len(moved)) for size, mapped in program.batches),
        hot=program.hot,
    )
    results = _bind(program, primals)
    changes = dict(zip(real, _bind(derivative, [*primals, *inputs]), strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [changes.get(i, zero) for i, zero in enumerate(zeros)]


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """A result that nobody reads, such as a run's event log, is then not even filled with zeros."""
    equation = rest[-1]  # Newer JAX also says which inputs are live.
    program, inputs = equation.params["program"], [any(used)] * len(equation.invars)
    if all(used) or not any(used) or program.transpose is not None:
        return inputs, equation if any(used) else None
    outputs = list(itertools.compress(equation.outvars, used))
    return inputs, equation.replace(outvars=outputs, params={"program": program.keeping(used)})


def _eagerly(*args: Array, program: _Program) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_kernel_p.bind, program=program))(*args)


_kernel_p = Primitive("hybridjax_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_eagerly)
_kernel_p.def_abstract_eval(_abstract)
mlir.register_lowering(_kernel_p, functools.partial(_lower, False))
mlir.register_lowering(_kernel_p, functools.partial(_lower, True), platform="cpu")
partial_eval.dce_rules[_kernel_p] = _without_unused
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
batching.primitive_batchers[_kernel_p] = _batch
