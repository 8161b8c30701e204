"""Reading and rewriting jaxprs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr


def literal_value(literal: Any) -> np.ndarray:
    """A jaxpr's literal, with the type that it has there."""
    return np.asarray(literal.val, literal.aval.dtype)


def member_jaxpr(run: Callable[..., Any], axes: Any, types: Sequence[Any]) -> Any:
    """The jaxpr of one batch member, given the types of arguments that have those `Axes`."""
    depths = (sum(mapped[i] for _, mapped in axes) for i in range(len(types)))
    pairs = zip(types, depths, strict=True)
    return jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(x.shape[k:], x.dtype) for x, k in pairs))


def evaluate(
    equations: Sequence[Any], inputs: Sequence[Any], outputs: Sequence[Any], *args: Any
) -> list[Any]:
    """The values of some variables after the equations, given those of others before them."""
    values = dict(zip(inputs, args, strict=True))
    for equation in equations:
        operands = [x.val if isinstance(x, Literal) else values[x] for x in equation.invars]
        results = bind(equation.primitive, equation.params, *operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [values[x] for x in outputs]


def bind(primitive: Any, params: dict[str, Any], *args: Any) -> Sequence[Any]:
    """The results of a primitive with the parameters of an equation."""
    results = primitive.bind(*args, **primitive.get_bind_params(dict(params)))
    return results if primitive.multiple_results else [results]


def with_equations(jaxpr: Any, rewrite: Callable[[Sequence[Any], Sequence[Any]], Any]) -> Any:
    """An open or closed jaxpr, with `rewrite(equations, results)` for its live equations."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    needed = dce_jaxpr(inner, [True] * len(inner.outvars), instantiate=True)[0]
    changed = inner.replace(eqns=rewrite(needed.eqns, inner.outvars))
    return changed if inner is jaxpr else ClosedJaxpr(changed, jaxpr.consts)


def with_jaxprs(equation: Any, rewrite: Callable[[Any], Any]) -> Any:
    """An equation, with each jaxpr that it holds replaced."""

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return rewrite(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value

    return equation.replace(params={name: changed(x) for name, x in equation.params.items()})


def carry_of(scan: Any) -> slice:
    """The operands that a `scan` carries. Constants come before them, and stacks after.

    Versions of JAX count these in different parameters, but the ranks tell them too.
    """

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    body = scan.params["jaxpr"]
    end = unstacked(scan.invars, body.in_avals)
    return slice(end - unstacked(scan.outvars, body.out_avals), end)
