"""Finite derivatives for functions with roots, such as ‖v‖ v or d √d.

The chain rule gives them ∞ · 0 where the root's argument is zero, although they are smooth enough.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from ._interpreter import Rule, branches_with, contains, evaluate, interpret, is_real, unlocated
from ._traced import Traced

_ROOTS = ("sqrt", "pow")


def with_finite_slopes(
    function: Traced, like: PyTree, moving: Sequence[bool], is_potential: bool
) -> Traced:
    """`function`, with finite derivatives where a root of a moving value is at zero.

    A force gets the slope zero there. A potential needs the right curvature, as for ‖q‖², so its
    root is taken of a tiny number instead.
    """
    if not contains(function.jaxpr, _ROOTS):
        return function
    # A `where` may discard the root of a negative number, but reverse mode would not.
    discards = contains(function.jaxpr, ("where",))

    def rule(equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Any:
        if equation.primitive.name == "cond":
            return _in_branches(equation, operands, moves, rule)
        if equation.primitive.name not in _ROOTS or not moves[0]:
            return None
        root = functools.partial(_root, equation, is_potential, discards)
        return [(unlocated(root)(*operands), True)]

    def repaired(x: PyTree) -> Array:
        value = interpret(function, x, moving, rule)
        if not discards:
            return value
        return value * unlocated(lambda: jnp.where(jnp.isnan(function(x)), jnp.nan, 1.0))()

    return Traced(repaired, like)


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
