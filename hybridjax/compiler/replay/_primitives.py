"""Which primitives can be replayed, and how much of a jaxpr to write out as scalars."""

import collections
import functools
import itertools
from typing import Any

import numpy as np
from jax import float0
from jax.extend.core import jaxprs_in_params

from .._jaxprs import member_jaxpr
from . import _elimination, _formulas, _indexing, _movement, _reductions
from ._arrays import is_long
from ._decompositions import decomposed
from ._elementwise import scalar_function

RULES = _movement.RULES | _reductions.RULES | _indexing.RULES | _elimination.RULES
RULES |= _formulas.RULES
"""By name, `rule(arrays, equation, *operands)` of the primitives that hold no jaxpr."""

KERNEL = "hybridjax_kernel"
_CALLS = {
    **dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
_TYPES = {np.dtype(code) for code in "?bhilqBHILQfd"} | {float0}

_BUDGET = 100_000
"""The most scalar operations to write out. Folding and merging leave about a fifth of them."""
_ALWAYS_UNROLLED, _NEVER_UNROLLED = 12, 2048
"""The sizes of arrays up to which a loop never pays, and beyond which it always does."""


def inlined(equation: Any) -> Any:
    """The jaxpr of a call, a decomposed primitive or a kernel's member; else None."""
    name = equation.primitive.name
    if name == KERNEL and (program := equation.params["program"]).inlined:
        return member_jaxpr(program.run, program.batches, [x.aval for x in equation.invars])
    return equation.params[_CALLS[name]] if name in _CALLS else decomposed(equation)


def is_scatter(equation: Any) -> bool:
    """Whether it sets, adds to or otherwise updates elements at computed indices."""
    return equation.primitive.name.startswith("scatter") and not equation.params["update_consts"]


class Survey:
    """Finds out which equations can be replayed. It looks at each shared jaxpr once."""

    def __init__(self) -> None:
        self.knows_all = functools.cache(self._knows_all)

    def knows(self, equation: Any) -> bool:
        """Whether an equation can be replayed, with all that it holds."""
        if not all(_is_plain(x.aval) for x in (*equation.invars, *equation.outvars)):
            return False
        name = equation.primitive.name
        if name in RULES or scalar_function(equation) is not None:
            return True
        if (jaxpr := inlined(equation)) is not None:
            return self.knows_all(jaxpr)
        holds_jaxprs = name in ("while", "cond", "scan") or is_scatter(equation)
        return holds_jaxprs and all(map(self.knows_all, jaxprs_in_params(equation.params)))

    def _knows_all(self, jaxpr: Any) -> bool:
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        ends = (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)
        return all(_is_plain(x.aval) for x in ends) and all(map(self.knows, jaxpr.eqns))


def _is_plain(like: Any) -> bool:
    return getattr(like, "dtype", None) in _TYPES


def largest_unrolled(jaxpr: Any) -> int:
    """The largest size for which all arithmetic on arrays up to that size fits the budget."""

    @functools.cache
    def work(jaxpr: Any) -> collections.Counter:
        """By size of array, the number of scalar operations."""
        total: collections.Counter = collections.Counter()
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if count := _operations(equation):
                types = [x.aval for x in (*equation.invars, *equation.outvars)]
                size = max(like.size for like in types)
                size = _reductions.dot_extent(equation) if name == "dot_general" else size
                total[size] += 0 if any(is_long(like.shape) for like in types) else count * size
            elif name not in RULES:
                for inner in jaxprs_in_params(equation.params):
                    total.update(work(inner))
        return total

    sizes, counts = zip(*sorted([(0, 0), *work(jaxpr.jaxpr).items()]), strict=True)
    spent = zip(sizes, itertools.accumulate(counts), strict=True)
    too_large = min((size for size, total in spent if total > _BUDGET), default=_NEVER_UNROLLED + 1)
    return min(max(too_large - 1, _ALWAYS_UNROLLED), _NEVER_UNROLLED)


def _operations(equation: Any) -> int:
    """About how many scalar operations an equation takes for each element."""
    name = equation.primitive.name
    if name in _elimination.RULES:
        return equation.invars[0].aval.shape[-1]
    return 2 if name in _reductions.RULES else int(scalar_function(equation) is not None)
