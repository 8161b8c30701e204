"""Rewriting jaxprs."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr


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
