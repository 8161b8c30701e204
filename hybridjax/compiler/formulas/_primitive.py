"""A formula as a JAX primitive.

Its operands have equally many leading axes for batches, of length one where an operand is shared.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._insulation import standard_promotion
from .._lowering import for_cpu, makes_machine_code
from ._formula import FORMULA, Formula, tangent, transposed

_OPERATORS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")}
_OPERATORS["div"] = operator.truediv
_NUMPY_NAMES = {"max": "maximum", "atan2": "arctan2"}


def call(formula: Formula, *args: Any) -> list[Array]:
    """The results, in the precision of the first argument. Any leading axes are broadcast."""
    dtype, typed = jnp.result_type(args[0], float), []
    for x, shape in zip(args, formula.arguments, strict=True):
        typed.append(x := jnp.asarray(x, dtype))
        if x.shape[x.ndim - len(shape) :] != shape:
            raise ValueError(f"An array of shape {shape} was expected, but it has shape {x.shape}.")
    depth, pairs = len(_batch_shape(formula, typed)), zip(typed, formula.arguments, strict=True)
    return bind(formula, *(lax.broadcast_to_rank(x, depth + len(shape)) for x, shape in pairs))


def bind(formula: Formula, *args: Array) -> list[Array]:
    """The same for arguments of one type, with equally many leading axes."""
    return _formula_p.bind(*args, formula=formula)


def evaluate(formula: Formula, *args: Any, xp: Any = np) -> list[Any]:
    """The results by NumPy or by `jax.numpy`. The arguments' leading axes are broadcast."""
    args = tuple(map(xp.asarray, args))
    batch, dtype = _batch_shape(formula, args), args[0].dtype

    def operation(op: str, *xs: Any) -> Any:
        if op == "step":
            return (xs[0] > 0).astype(dtype)
        return (_OPERATORS.get(op) or getattr(xp, _NUMPY_NAMES.get(op, op)))(*xs)

    def stacked(elements: list[Any], shape: tuple[int, ...]) -> Any:
        if not elements:
            return xp.zeros(batch + shape, dtype)
        return xp.stack([xp.broadcast_to(x, batch) for x in elements], -1).reshape(batch + shape)

    pairs = zip(args, formula.arguments, strict=True)
    inputs = [x[(..., *index)] for x, shape in pairs for index in np.ndindex(shape)]
    with np.errstate(all="ignore"):
        slots = formula.slots(inputs, operation, dtype.type)
    return list(map(stacked, formula.grouped(slots), formula.results))


def _batch_shape(formula: Formula, args: Sequence[Any]) -> tuple[int, ...]:
    pairs = zip(args, formula.arguments, strict=True)
    return np.broadcast_shapes(*(x.shape[: x.ndim - len(shape)] for x, shape in pairs))


def _abstract(*args: Any, formula: Formula) -> list[Any]:
    batch = _batch_shape(formula, args)
    return [ShapedArray(batch + shape, args[0].dtype) for shape in formula.results]


def _eagerly(*args: Array, formula: Formula) -> list[Array]:
    return [jax.device_put(x) for x in evaluate(formula, *args)]


def _as_array_code(context: Any, *args: Any, formula: Formula) -> Any:
    with standard_promotion():
        return mlir.lower_fun(functools.partial(evaluate, formula, xp=jnp))(context, *args)


def _for_cpu(context: Any, *args: Any, formula: Formula) -> Any:
    """Outside a kernel it becomes one, as XLA would take many times longer to compile it."""
    if not makes_machine_code(context):
        return _as_array_code(context, *args, formula=formula)

    def as_kernel(*args: Array) -> Sequence[Array]:
        batch = _batch_shape(formula, args)
        axes = tuple((n, tuple(x.shape[k] == n for x in args)) for k, n in enumerate(batch))
        args = tuple(x.squeeze([k for k, n in enumerate(batch) if x.shape[k] != n]) for x in args)
        return for_cpu(context, functools.partial(bind, formula), axes, *args)

    return mlir.lower_fun(as_kernel)(context, *args)


def _batch(args: Any, axes: Any, formula: Formula) -> tuple[list[Array], list[int]]:
    pairs = zip(args, axes, strict=True)
    results = bind(formula, *(x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs))
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, formula: Formula) -> tuple[list[Array], list[Array]]:
    moved = tuple(type(x) is not ad.Zero for x in tangents)
    changes = itertools.compress(tangents, moved)
    return bind(formula, *primals), bind(tangent(formula, moved), *primals, *changes)


def _transpose(cotangents: Any, *args: Any, formula: Formula) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, args))
    others = [x for x in args if not ad.is_undefined_primal(x)]
    given = map(ad.instantiate_zeros, cotangents)
    results = iter(bind(transposed(formula, linear), *others, *given))

    def summed(result: Array, shape: tuple[int, ...]) -> Array:
        shared = tuple(k for k, n in enumerate(shape) if n != result.shape[k])
        return result.sum(shared, keepdims=True) if shared else result

    pairs = zip(args, linear, strict=True)
    return [summed(next(results), x.aval.shape) if flag else None for x, flag in pairs]


_formula_p = Primitive(FORMULA)
_formula_p.multiple_results = True
_formula_p.def_impl(_eagerly)
_formula_p.def_abstract_eval(_abstract)
mlir.register_lowering(_formula_p, _as_array_code)
mlir.register_lowering(_formula_p, _for_cpu, platform="cpu")
ad.primitive_jvps[_formula_p] = _jvp
ad.primitive_transposes[_formula_p] = _transpose
batching.primitive_batchers[_formula_p] = _batch
