"""What a function does with its roots near and below zero, as far as its operations show."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ._factors import Sources, constant, factors_of, source_of, sources_of

ROOTS = ("sqrt", "pow")
TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "is_finite")
"""The operations that turn a NaN into an ordinary truth value."""

_Use = tuple[JaxprEqn, list[bool], Sources]


def has_steep_root(jaxpr: Jaxpr, inputs: Sequence[bool]) -> bool:
    """Whether a power below one is taken of what depends on those inputs and may pass zero."""
    for equation, flags, sources in _uses(jaxpr, inputs, lambda *_: False):
        if flags[0] and _may_leave_domain(equation, sources):
            power = constant(equation.invars[1]) if len(flags) > 1 else None
            if power is None or 0 < power < 1:
                return True
    return False


def has_tested_root(jaxpr: Jaxpr) -> bool:
    """Whether a comparison, or `isnan`, looks at what may be the root of a negative number."""
    return any(use[0].primitive.name in TESTS for use in _uses(jaxpr, (), _may_leave_domain))


def _uses(
    jaxpr: Jaxpr, inputs: Sequence[bool], starts: Callable[[JaxprEqn, Sources], bool]
) -> Iterator[_Use]:
    """The operations, at any depth, that depend on those inputs or on one that `starts`.

    Each comes with which of its operands do.
    """
    sources = sources_of(jaxpr)
    reached = {x for x, flag in zip(jaxpr.invars, inputs, strict=False) if flag}
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, Literal) and x in reached for x in equation.invars]
        if any(flags):
            yield equation, flags, sources
        if any(flags) or _has(equation, sources, starts):
            reached.update(equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            is_call = equation.primitive.name == "jit"
            yield from _uses(inner, flags if is_call else [any(flags)] * len(inner.invars), starts)


def _has(equation: JaxprEqn, sources: Sources, test: Callable[[JaxprEqn, Sources], bool]) -> bool:
    """Whether an operation, or one within it, passes the test."""
    bodies = ((inner, sources_of(inner)) for inner in jaxprs_in_params(equation.params))
    return test(equation, sources) or any(
        _has(part, own, test) for inner, own in bodies for part in inner.eqns
    )


def _may_leave_domain(equation: JaxprEqn, sources: Sources) -> bool:
    return equation.primitive.name in ROOTS and not _is_sum_of_squares(equation.invars[0], sources)


def _is_sum_of_squares(atom: Any, sources: Sources) -> bool:
    """Or of positive numbers. Its root, such as a speed, is real and has a bounded slope."""
    if (number := constant(atom)) is not None:
        return bool(number >= 0)
    source = source_of(atom, sources)
    if source is not None and source.primitive.name in ("add", "reduce_sum"):
        return all(_is_sum_of_squares(term, sources) for term in source.invars)
    if source is not None and source.primitive.name == "dot_general":
        return source.invars[0] is source.invars[1]
    powers: Counter[Any] = Counter()
    for factor in factors_of(atom, sources):
        if (number := constant(factor.atom)) is None or number < 0:
            powers[id(factor.atom)] += factor.power
    return all(power % 2 == 0 for power in powers.values())
