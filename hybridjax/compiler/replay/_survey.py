"""Which equations can be replayed, and what stands for those that hold further code."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import float0
from jax.extend.core import jaxprs_in_params

from .._jaxprs import member_jaxpr, with_equations, with_jaxprs
from ..graph._nodes import Callee
from ._decompositions import decomposed
from ._elementwise import scalar_function
from ._primitives import RULES, is_scatter

KERNEL = "hybridjax_kernel"
LARGE_KERNELS: dict[str, Callable[..., Any]] = {}
"""Further primitives that stand for a large kernel, each with the function that binds it."""

_CALLS = {
    **dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
_TYPES = {np.dtype(code) for code in "?bhilqBHILQfd"} | {float0}


def is_large(equation: Any) -> bool:
    """Whether it is a kernel that another one calls, rather than copies."""
    name = equation.primitive.name
    return name in LARGE_KERNELS or (name == KERNEL and not equation.params["program"].inlined)


class Survey:
    """Looks at each shared jaxpr once, and traces each kernel within it once.

    A large kernel is handed to `compile(jaxpr, axes, survey, hot)` as soon as it is traced, so that
    LLVM works on it while the next one is.
    """

    def __init__(self, compile: Callable[..., Callee]) -> None:
        self._compile = compile
        self._jaxprs: dict[Any, Any] = {}
        self._callees: dict[Any, Callee] = {}
        self.knows_all = functools.cache(self._knows_all)
        self.pruned = functools.cache(self._pruned)
        self._holds_kernel = functools.cache(self._has_kernel)

    def knows(self, equation: Any) -> bool:
        """Whether an equation can be replayed, with all that it holds."""
        if not all(_is_plain(x.aval) for x in (*equation.invars, *equation.outvars)):
            return False
        name = equation.primitive.name
        if name in RULES or scalar_function(equation) is not None:
            return True
        if (jaxpr := self.inside(equation)) is not None:
            is_called = name == KERNEL and is_large(equation)
            return self.knows_all(jaxpr) and (not is_called or bool(self.callee(equation)))
        holds_jaxprs = name in ("while", "cond", "scan") or is_scatter(equation)
        return holds_jaxprs and all(map(self.knows_all, jaxprs_in_params(equation.params)))

    def inside(self, equation: Any) -> Any:
        """The jaxpr of a call, a decomposed primitive or a kernel's member; else None."""
        name, params, types = equation.primitive.name, equation.params, _types(equation)
        if name in _CALLS:
            return params[_CALLS[name]]
        if name != KERNEL and name not in LARGE_KERNELS:
            return decomposed(equation)
        if (key := (*params.values(), *types)) not in self._jaxprs:
            if name == KERNEL:
                jaxpr = member_jaxpr(params["program"].run, params["program"].batches, types)
            else:
                jaxpr = member_jaxpr(functools.partial(LARGE_KERNELS[name], **params), (), types)
            self._jaxprs[key] = self.pruned(jaxpr)
        return self._jaxprs[key]

    def callee(self, equation: Any) -> Callee:
        """The machine code of a large kernel that is known."""
        program = equation.params["program"]
        if (key := (program, *_types(equation))) not in self._callees:
            jaxpr = self.inside(equation)
            self._callees[key] = self._compile(jaxpr, program.batches, self, program.hot)
        return self._callees[key]

    def _knows_all(self, jaxpr: Any) -> bool:
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        ends = (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)
        return all(_is_plain(x.aval) for x in ends) and all(map(self.knows, jaxpr.eqns))

    def _pruned(self, jaxpr: Any) -> Any:
        """Without the large kernels, and those of their results, that nothing uses."""
        if not self._holds_kernel(jaxpr):
            return jaxpr
        return with_equations(jaxpr, lambda live, _: [with_jaxprs(x, self.pruned) for x in live])

    def _has_kernel(self, jaxpr: Any) -> bool:
        return any(
            is_large(x) or any(map(self._holds_kernel, jaxprs_in_params(x.params)))
            for x in getattr(jaxpr, "jaxpr", jaxpr).eqns
        )


def _types(equation: Any) -> list[Any]:
    return [x.aval for x in equation.invars]


def _is_plain(like: Any) -> bool:
    return getattr(like, "dtype", None) in _TYPES
