"""Finite derivatives for functions with roots, such as ‖v‖ v or d √d.

The chain rule gives them ∞ · 0 where the root's argument is zero, although they are smooth enough.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from ._factors import Sources, constant, factors_of, source_of, sources_of
from ._interpreter import Rule, branches_with, contains, evaluate, interpret, is_real, unlocated
from ._pieces import PIECEWISE
from ._traced import Traced

_ROOTS = ("sqrt", "pow")
CUSP = "hybridjax_cusp"
"""The name that marks the roots of a function which may have a cusp, as √max(h, 0) has."""


def with_finite_slopes(
    function: Traced,
    like: PyTree,
    moving: Sequence[bool],
    is_potential: bool,
    driven: Sequence[bool] = (),
) -> Traced:
    """`function`, with finite derivatives where a root of a moving value is at zero.

    A force gets the slope zero there. A potential needs the right curvature, as for ‖q‖², so its
    root is taken of a tiny number instead. If the function gives the rates of the `driven` leaves,
    a steep root of those may bring them to rest, and is marked as a `CUSP`.
    """
    if not contains(function.jaxpr, _ROOTS):
        return function
    # A `where` may discard the root of a negative number, but reverse mode would not.
    # And a kink that is held in its piece goes on below zero, where its root should stay zero.
    has_cusp = contains(function.jaxpr, PIECEWISE) and _has_steep_root(function.jaxpr, driven)
    discards = has_cusp or contains(function.jaxpr, ("where",))

    def rule(equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Any:
        if equation.primitive.name == "cond":
            return _in_branches(equation, operands, moves, rule)
        if equation.primitive.name not in _ROOTS or not moves[0]:
            return None
        root: Any = functools.partial(_root, equation, is_potential, discards)
        if has_cusp:
            root.__name__ = CUSP
            root = jax.jit(root)
        return [(unlocated(root)(*operands), True)]

    def repaired(x: PyTree) -> Array:
        value = interpret(function, x, moving, rule)
        if not discards:
            return value
        return value * unlocated(lambda: jnp.where(jnp.isnan(function(x)), jnp.nan, 1.0))()

    return Traced(repaired, like)


def _has_steep_root(jaxpr: Any, driven: Sequence[bool]) -> bool:
    """Whether a power below one is taken of what depends on those inputs and may pass zero."""
    sources, reached = sources_of(jaxpr), set(itertools.compress(jaxpr.invars, driven))
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, Literal) and x in reached for x in equation.invars]
        if not any(flags):
            continue
        reached.update(equation.outvars)
        if equation.primitive.name in _ROOTS and flags[0]:
            base, *exponent = equation.invars
            power = constant(exponent[0]) if exponent else None
            if (power is None or 0 < power < 1) and not _is_sum_of_squares(base, sources):
                return True
        for inner in jaxprs_in_params(equation.params):
            is_call = equation.primitive.name == "jit"
            if _has_steep_root(inner, flags if is_call else [True] * len(inner.invars)):
                return True
    return False


def _is_sum_of_squares(atom: Any, sources: Sources) -> bool:
    """Or of positive numbers. Its root, such as a speed, has a bounded slope."""
    if (number := constant(atom)) is not None:
        return bool(number >= 0)
    source = source_of(atom, sources)
    if source is not None and source.primitive.name in ("add", "reduce_sum"):
        return all(_is_sum_of_squares(term, sources) for term in source.invars)
    if source is not None and source.primitive.name == "dot_general":
        return source.invars[0] is source.invars[1]
    powers: Counter[Any] = Counter()
    for factor in factors_of(atom, sources):
        if factor.atom is not None and not isinstance(factor.atom, Literal):
            powers[factor.atom] += factor.power
    return all(power % 2 == 0 for power in powers.values())


def _in_branches(equation: JaxprEqn, operands: list[Any], moves: list[bool], rule: Rule) -> Any:
    """A `lax.switch`, with the rule applied in its branches if any has a root."""
    index, *args = operands
    if not (functions := branches_with(equation, args, _ROOTS)):
        return None
    calls = [functools.partial(interpret, f, args, moves[1:], rule) for f in functions]
    return [(value, is_real(value)) for value in lax.switch(index, calls)]


def _root(equation: JaxprEqn, is_potential: bool, discards: bool, x: Array, *power: Array) -> Array:
    if power:
        # The factor |z|⁰ is one, but JAX gives it the slope 0 / z.
        x = jnp.where((x == 0) & (power[0] == 0), 1, x)
    fractional = (power[0] > 0) & (power[0] != jnp.round(power[0])) if power else True
    singular = fractional & ((x <= 0) if discards else (x == 0))
    if is_potential:
        # Small enough to vanish beside anything, large enough for finite derivatives.
        tiny = float(jnp.finfo(x.dtype).eps) ** (2.5 if x.dtype == jnp.float32 else 4)
        return evaluate(equation, [jnp.where(singular, x * (x == 0) + tiny, x), *power])[0]
    return jnp.where(singular, 0, evaluate(equation, [jnp.where(singular, 1, x), *power])[0])
