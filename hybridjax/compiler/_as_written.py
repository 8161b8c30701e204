"""Prepares a user's function for kernels, so that there it means what it means under `jit`.

Kernels take a product with a constant zero to be zero, and differentiate everything in both modes.
So the zeros that the user wrote are marked, and what JAX differentiates in only one mode gets the
other.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir

from ._jaxprs import with_jaxprs

_TRANSPARENT = {"jit", "checkpoint", "remat2"}
_CONTROL_FLOW = {"while", "scan", "cond"}


def as_written(jaxpr: Any) -> Any:
    """A closed jaxpr with the same values, and without inner `jit`s and `checkpoint`s."""
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in jaxpr.in_avals]

    def function(*args: Any) -> list[Any]:
        return [x for x, _ in _run(jaxpr, [(arg, False) for arg in args])]

    return jax.make_jaxpr(function)(*types)


def _run(jaxpr: Any, args: Sequence[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
    """Each value comes with whether it is known when compiling."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    values = [*((x, True) for x in getattr(jaxpr, "consts", ())), *args]
    known = dict(zip([*inner.constvars, *inner.invars], values, strict=True))

    def look_up(atom: Any) -> tuple[Any, bool]:
        return (atom.val, True) if isinstance(atom, Literal) else known[atom]

    for equation in inner.eqns:
        operands = list(map(look_up, equation.invars))
        if equation.primitive.name in _TRANSPARENT:
            results = _run(equation.params["jaxpr"], operands)
        else:
            constant = all(is_constant for _, is_constant in operands)
            inputs = [_marked(x) if flag and not constant else x for x, flag in operands]
            results = [(x, constant) for x in _apply(equation, inputs)]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(look_up, inner.outvars))


def _marked(x: Any) -> Any:
    if not jnp.issubdtype(jax.typeof(x).dtype, jnp.floating):
        return x
    return _as_written_p.bind(x) if isinstance(x, jax.core.Tracer) or not np.all(x) else x


def _apply(equation: Any, args: Sequence[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    if primitive.name in _CONTROL_FLOW:
        equation = with_jaxprs(equation, as_written)
    params = primitive.get_bind_params(equation.params)
    results = primitive.bind(*args, **params)
    return results if primitive.multiple_results else [results]


_as_written_p = Primitive("hybridjax_as_written")
_as_written_p.def_impl(lambda x: x)
_as_written_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(_as_written_p, lambda _, x: [x])
ad.deflinear2(_as_written_p, lambda cotangent, _: [cotangent])
batching.defvectorized(_as_written_p)
