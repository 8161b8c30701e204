"""Splits a jaxpr that holds what only XLA can run, such as a callback, around those equations."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal, Primitive, jaxprs_in_params
from jax.interpreters import mlir
from jaxtyping import Array

from ._jaxprs import evaluate, with_equations, with_jaxprs
from .replay._survey import Survey, is_large

_FEWEST = 12
"""Fewer equations in a row are not worth a call."""
_LARGEST = 2**15
"""A call copies the arrays that it changes, so outside its own loops it is given none larger."""


def outlined(jaxpr: Any, survey: Survey, compiled: Callable[..., Sequence[Array]]) -> Any:
    """The jaxpr, with each run of known equations replaced by `compiled(function, *args)`."""

    def is_native(equation: Any) -> bool:
        sizes = (getattr(x.aval, "size", 0) for x in (*equation.invars, *equation.outvars))
        return survey.knows(equation) and (_is_loop(equation) or max(sizes, default=0) <= _LARGEST)

    def rewrite(equations: Sequence[Any], results: Sequence[Any]) -> list[Any]:
        runs = [(native, list(run)) for native, run in itertools.groupby(equations, is_native)]
        needed, rewritten = set(_variables(results)), list[Any]()
        for native, run in reversed(runs):
            if native and _weight(run) >= _FEWEST:
                rewritten[:0] = [_as_call(run, needed, compiled)]
            else:
                inside = functools.partial(outlined, survey=survey, compiled=compiled)
                rewritten[:0] = [with_jaxprs(equation, inside) for equation in run]
            needed.update(x for equation in run for x in _variables(equation.invars))
        return rewritten

    return with_equations(jaxpr, rewrite)


def _is_loop(equation: Any) -> bool:
    return equation.primitive.name in ("while", "scan") or is_large(equation)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _weight(equations: Sequence[Any]) -> int:
    """Their number with all that they hold, counted only as far as it matters."""
    total = 0
    for equation in equations:
        inner = (_weight(jaxpr.eqns) for jaxpr in jaxprs_in_params(equation.params))
        total += _FEWEST if _is_loop(equation) else 1 + sum(inner)
        if total >= _FEWEST:
            break
    return total


def _as_call(equations: Sequence[Any], needed: set[Any], compiled: Callable[..., Any]) -> Any:
    made = dict.fromkeys(x for equation in equations for x in equation.outvars)
    read = (x for equation in equations for x in _variables(equation.invars))
    inputs, outputs = (
        [x for x in dict.fromkeys(read) if x not in made],
        [x for x in made if x in needed],
    )
    function = functools.partial(compiled, functools.partial(evaluate, equations, inputs, outputs))
    params = {"function": function, "types": tuple(x.aval for x in outputs)}
    return equations[0].replace(primitive=_call_p, invars=inputs, outvars=outputs, params=params)


_call_p = Primitive("hybridjax_outlined")
_call_p.multiple_results = True
_call_p.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_call_p, mlir.lower_fun(lambda *args, function, types: function(*args)))
