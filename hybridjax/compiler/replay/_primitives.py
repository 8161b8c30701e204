"""The rules of the primitives, and how much of a jaxpr to write out as scalars."""

import collections
import functools
import itertools
import math
from typing import Any

from jax.extend.core import jaxprs_in_params

from . import _elimination, _formulas, _indexing, _movement, _reductions
from ._arrays import is_long
from ._elementwise import scalar_function

RULES = _movement.RULES | _reductions.RULES | _indexing.RULES | _elimination.RULES
RULES |= _formulas.RULES
"""By name, `rule(arrays, equation, *operands)` of the primitives that hold no jaxpr."""

_BUDGET = 100_000
"""The most scalar operations to write out. Folding and merging leave about a fifth of them."""
_ALWAYS_UNROLLED, _NEVER_UNROLLED = 12, 2048
"""The sizes of arrays up to which a loop never pays, and beyond which it always does."""


def is_scatter(equation: Any) -> bool:
    """Whether it sets, adds to or otherwise updates elements at computed indices."""
    return equation.primitive.name.startswith("scatter") and not equation.params["update_consts"]


def largest_unrolled(jaxpr: Any) -> int:
    """The largest size for which all arithmetic on arrays up to that size fits the budget."""

    @functools.cache
    def work(jaxpr: Any) -> collections.Counter:
        """By size of array, the number of scalar operations."""
        total: collections.Counter = collections.Counter()
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if count := _operations(equation):
                shapes = {x.aval.shape for x in (*equation.invars, *equation.outvars)}
                size = max(map(math.prod, shapes))
                size = _reductions.dot_extent(equation) if name == "dot_general" else size
                total[size] += 0 if any(map(is_long, shapes)) else count * size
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
