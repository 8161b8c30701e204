"""Writes √(x²) as |x|, and x / |x| as sign(x), so that they are switches like any other.

The quotient would be 0 / 0 just where a step ends on its switch. The `WAVES` are rewritten too.
"""

import copy
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array

from ..compiler._jaxprs import with_equations, with_jaxprs
from ._factors import Factor, Sources, constant, factors_of, source_of
from ._interpreter import contains, is_real
from ._traced import Traced
from ._waves import INVERSES, WAVES

_ROOTS = ("sqrt", "rsqrt", "pow")


def with_abs_and_sign(function: Traced) -> Traced:
    """`function`, rewritten so. It is the same object if it has none of them."""
    if not contains(function.jaxpr, (*_ROOTS, "abs", *INVERSES)):
        return function
    if (jaxpr := _rewritten(function.jaxpr)) is function.jaxpr:
        return function
    function = copy.copy(function)
    object.__setattr__(function, "jaxpr", jaxpr)
    return function


def _rewritten(given: Any) -> Any:
    """An open or a closed jaxpr, likewise."""
    jaxpr, equations = getattr(given, "jaxpr", given), []
    sources: Sources = {}
    for written in jaxpr.eqns:
        sources.update(dict.fromkeys(written.outvars, written))
        for equation in _replacement(written, sources) or [written]:
            sources.update(dict.fromkeys(equation.outvars, equation))
            equations.append(equation)
    if all(map(operator.is_, equations, jaxpr.eqns)):
        return given
    # An `abs` that is no longer used would still be a switch.
    changed = with_equations(jaxpr.replace(eqns=equations), lambda live, _: live)
    return changed if jaxpr is given else given.replace(jaxpr=changed)


def _replacement(equation: JaxprEqn, sources: Sources) -> list[JaxprEqn] | None:
    name = equation.primitive.name
    if any(_rewritten(inner) is not inner for inner in jaxprs_in_params(equation.params)):
        return [with_jaxprs(equation, _rewritten)]
    if name not in (*_ROOTS, *INVERSES, "mul", "div") or not is_real(equation.outvars[0].aval):
        return None
    if name in INVERSES:
        return _wave(equation, sources)
    if name in _ROOTS:
        return _root_of_square(equation, sources)
    operands = filter(None, (source_of(x, sources) for x in equation.invars))
    divides = any(source.primitive.name == "div" for source in (equation, *operands))
    return _quotient(equation, sources) if divides else None


def _wave(equation: JaxprEqn, sources: Sources) -> list[JaxprEqn] | None:
    inner = source_of(equation.invars[0], sources)
    if inner is None or not (wave := WAVES.get((equation.primitive.name, inner.primitive.name))):
        return None
    angle = inner.invars[0]
    return _equations(lambda value: wave(value(angle)), [Factor(angle)], equation)


def _root_of_square(equation: JaxprEqn, sources: Sources) -> list[JaxprEqn] | None:
    """√(x² y) = |x| √y."""
    name = equation.primitive.name
    power = constant(equation.invars[1]) if name == "pow" else 0.5 if name == "sqrt" else -0.5
    if power not in (0.5, -0.5):
        return None
    factors = _gathered(factors_of(equation.invars[0], sources))
    squares = [f for f in factors if f.power % 2 == 0 and _is_variable(f.atom)]
    if not squares:
        return None
    outside = [Factor(f.atom, f.power // 2, True) for f in squares]
    inside = [f for f in factors if not any(f is square for square in squares)]

    def root(value: Callable[[Any], Array]) -> Array:
        result = _product(outside, value)
        result = result * jnp.sqrt(_product(inside, value)) if inside else result
        return result if power > 0 else 1 / result

    return _equations(root, factors, equation)


def _quotient(equation: JaxprEqn, sources: Sources) -> list[JaxprEqn] | None:
    """x y / |x| = |x| y / x = sign(x) y."""
    factors = _gathered(factors_of(equation.outvars[0], sources))
    pairs = [
        (a, b)
        for a, b in itertools.product(factors, repeat=2)
        if a.atom is b.atom and _is_variable(a.atom) and b.is_absolute and not a.is_absolute
        if a.power % 2 and a.power + b.power == 0
    ]
    if not pairs:
        return _without_nan(equation, sources) if equation.primitive.name == "div" else None
    others = [f for f in factors if not any(f is a or f is b for a, b in pairs)]

    def signed(value: Callable[[Any], Array]) -> Array:
        sign = functools.reduce(operator.mul, (jnp.sign(value(a.atom)) for a, _ in pairs))
        return sign * _product(others, value) if others else sign

    return _equations(signed, factors, equation)


def _without_nan(equation: JaxprEqn, sources: Sources) -> list[JaxprEqn] | None:
    """y / |x| is zero where both are, as y may be x written in another way."""
    top, bottom = equation.invars
    factors = factors_of(bottom, sources)
    if not _is_variable(top) or not any(f.is_absolute and _is_variable(f.atom) for f in factors):
        return None
    if any(x.aval.size not in (1, equation.outvars[0].aval.size) for x in (top, bottom)):  # type: ignore[attr-defined]
        return None

    def quotient(value: Callable[[Any], Array]) -> Array:
        y, x = value(top), value(bottom)
        return y / (x + ((x == 0) & (y == 0)))

    return _equations(quotient, [Factor(top), Factor(bottom)], equation)


def _is_variable(atom: Any) -> bool:
    return atom is not None and not isinstance(atom, Literal)


def _gathered(factors: list[Factor]) -> list[Factor]:
    """With the powers of equal factors added, but for those that would cancel."""
    gathered: dict[tuple[int, bool, bool], Factor] = {}
    for factor in factors:
        key = id(factor.atom), factor.is_absolute, factor.power > 0
        before = gathered[key].power if key in gathered else 0
        gathered[key] = factor._replace(power=before + factor.power)
    return list(gathered.values())


def _product(factors: list[Factor], value: Callable[[Any], Array]) -> Array:
    powers = [
        (jnp.abs(value(x)) if is_absolute else value(x)) ** n for x, n, is_absolute in factors
    ]
    return functools.reduce(operator.mul, powers)


def _equations(formula: Callable, factors: list[Factor], old: JaxprEqn) -> list[JaxprEqn]:
    """Those that give the result of `old` by a formula, which looks up the factors' atoms."""
    like: Any = old.outvars[0].aval
    atoms = list({id(x): x for x, _, _ in factors if x is not None}.values())

    def result(*values: Array) -> Array:
        shaped = (x.reshape(like.shape if x.size > 1 else ()) for x in values)
        known = dict(zip(map(id, atoms), shaped, strict=True))
        value = formula(lambda x: jnp.array(-1, like.dtype) if x is None else known[id(x)])
        return jnp.broadcast_to(value, like.shape)

    new = jax.make_jaxpr(result)(*(x.aval for x in atoms)).jaxpr
    names = dict(zip([*new.invars, *new.outvars], [*atoms, *old.outvars], strict=True))

    def renamed(variables: list[Any]) -> list[Any]:
        return [x if isinstance(x, Literal) else names.get(x, x) for x in variables]

    return [e.replace(invars=renamed(e.invars), outvars=renamed(e.outvars)) for e in new.eqns]
