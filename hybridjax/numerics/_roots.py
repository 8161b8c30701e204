"""Finite derivatives for functions with roots, such as ‖v‖ v or d √d.

The chain rule gives them ∞ · 0 where the root's argument is zero, although they are smooth enough.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from ._domains import ROOTS, TESTS, has_steep_root, has_tested_root
from ._interpreter import Rule, branches_with, contains, evaluate, interpret, is_real, unlocated
from ._pieces import PIECEWISE
from ._traced import Traced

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
    if not contains(function.jaxpr, ROOTS):
        return function
    # A `where` may discard the root of a negative number, but reverse mode would not.
    # And a kink that is held in its piece goes on below zero, where its root should stay zero.
    has_cusp = contains(function.jaxpr, PIECEWISE) and has_steep_root(function.jaxpr, driven)
    discards = has_cusp or contains(function.jaxpr, ("where",))

    def rule(equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Any:
        if equation.primitive.name == "cond":
            return _in_branches(equation, operands, moves, rule)
        if equation.primitive.name not in ROOTS or not moves[0]:
            return None
        root: Any = functools.partial(_root, equation, is_potential, discards)
        if has_cusp:
            root.__name__ = CUSP
            root = jax.jit(root)
        return [(unlocated(root)(*operands), True)]

    def repaired(x: PyTree) -> Array:
        if not discards:
            return interpret(function, x, moving, rule)
        value = _keeping_tests(function, x, moving, rule)
        return value * unlocated(lambda: jnp.where(jnp.isnan(function(x)), jnp.nan, 1.0))()

    return Traced(repaired, like)


def _undefined(function: Traced, x: PyTree, moving: Sequence[bool]) -> list[Array]:
    """For each test in turn, where it meets a NaN if the roots are left as they are."""
    undefined = []

    def rule(equation: JaxprEqn, operands: list[Any], _: list[bool]) -> None:
        if equation.primitive.name in TESTS:
            undefined.append(functools.reduce(operator.or_, map(jnp.isnan, operands)))

    interpret(function, x, moving, rule)
    return undefined


def _keeping_tests(function: Traced, x: PyTree, moving: Sequence[bool], rule: Rule) -> PyTree:
    """`interpret`, but a test of the root of a negative number says what it would of NaN."""
    if not has_tested_root(function.jaxpr):
        return interpret(function, x, moving, rule)
    masks = iter(unlocated(_undefined)(function, x, moving))

    def keeping(equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Any:
        if equation.primitive.name not in TESTS:
            return rule(equation, operands, moves)
        holds, is_nan = evaluate(equation, operands)[0], next(masks)
        return [(holds | is_nan if equation.primitive.name == "ne" else holds & ~is_nan, False)]

    return interpret(function, x, moving, keeping)


def _in_branches(equation: JaxprEqn, operands: list[Any], moves: list[bool], rule: Rule) -> Any:
    """A `lax.switch`, with the rule applied in its branches if any has a root."""
    index, *args = operands
    if not (functions := branches_with(equation, args, ROOTS)):
        return None
    calls = [functools.partial(_keeping_tests, f, args, moves[1:], rule) for f in functions]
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
