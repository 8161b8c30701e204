"""Reading and rewriting jaxprs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr


def literal_value(literal: Any) -> np.ndarray:
    """A jaxpr's literal, with the type that it has there."""
    return np.asarray(literal.val, literal.aval.dtype)


def member_jaxpr(run: Callable[..., Any], axes: Any, types: Sequence[Any]) -> Any:
    """The jaxpr of one batch member, given the types of arguments that have those `Axes`."""
    depths = (sum(mapped[i] for _, mapped in axes) for i in range(len(types)))
    pairs = zip(types, depths, strict=True)
    return jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(x.shape[k:], x.dtype) for x, k in pairs))


def with_equations(jaxpr: Any, rewrite: Callable[[Any], Any]) -> Any:
    """An open or closed jaxpr, with each equation replaced."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    changed = inner.replace(eqns=list(map(rewrite, inner.eqns)))
    return changed if inner is jaxpr else ClosedJaxpr(changed, jaxpr.consts)


def with_jaxprs(equation: Any, rewrite: Callable[[Any], Any]) -> Any:
    """An equation, with each jaxpr that it holds replaced."""

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return rewrite(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value

    return equation.replace(params={name: changed(x) for name, x in equation.params.items()})
