"""How large the rounding error of a function's value can be."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from ..compiler._jaxprs import literal_value
from ..compiler.formulas._formula import FORMULA, magnitudes
from ..compiler.formulas._primitive import bind
from ._traced import ADDITIVE

_OPAQUE = ("pure_callback", "ffi_call")
"""Their results are taken as exact, as they have no derivative to tell otherwise."""


def magnitude(function: Callable[[PyTree], Array], x: PyTree, sizes: PyTree = None) -> Array:
    """The size of the terms behind `function(x)`: its error is a few times this, times epsilon.

    For `1 - cos(q)` it is about 1 however small the value, and it scales with the units. That
    makes it the yardstick for deciding whether a value is zero. `sizes`, shaped like `x`, gives
    that size for inputs that are not exact themselves.
    """
    # JAX names a trace after its function, and a module's name would be its whole `repr`.
    closed = jax.make_jaxpr(lambda x: function(x))(x)
    behind = jax.tree.leaves(x if sizes is None else sizes)
    inputs = [*map(_exact, closed.consts)]
    inputs += [(a, _exact(b)[1]) for a, b in zip(jax.tree.leaves(x), behind, strict=True)]
    ((_, size),) = _run(closed.jaxpr, inputs)
    return jnp.where(jnp.isfinite(size), size, 0)


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _exact(value: Any) -> tuple[Any, Any]:
    return value, jnp.abs(value) if _is_real(value) else None


def _run(jaxpr: Any, inputs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def look_up(atom: Any) -> tuple[Any, Any]:
        if isinstance(atom, Literal):
            return _exact(jnp.asarray(literal_value(atom)))
        return known[atom]

    for equation in jaxpr.eqns:
        results = _through(equation, [look_up(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars]


def _through(equation: Any, inputs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """The values and magnitudes of one operation's results."""
    name = equation.primitive.name
    if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
        inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        return _run(inner.jaxpr, [*map(_exact, inner.consts), *inputs])

    def apply(*args: Any) -> list[Any]:
        results = equation.primitive.bind(*args, **equation.params)
        return list(results) if equation.primitive.multiple_results else [results]

    values, sizes = [value for value, _ in inputs], [size for _, size in inputs]
    results = apply(*values)
    reals = [i for i, size in enumerate(sizes) if size is not None]
    if not reals or name in _OPAQUE or not all(map(_is_real, results)):
        return [_exact(result) for result in results]
    if name in ADDITIVE:
        return list(zip(results, apply(*sizes), strict=True))
    if name == FORMULA:
        behind = bind(magnitudes(equation.params["formula"]), *values, *sizes)
        return list(zip(results, behind, strict=True))
    if name == "sub":
        return [(results[0], sizes[0] + sizes[1])]
    if name in ("mul", "dot_general"):
        a, b = map(jnp.abs, values)
        # A factor may be an integer or a boolean, which has no rounding.
        terms = [apply(*((sizes[0], b), (a, sizes[1]))[i])[0] for i in reals]
        return [(results[0], functools.reduce(jnp.maximum, terms))]
    if name == "custom_linear_solve":
        reals = reals[-len(results) :]  # JAX cannot vary the matrix's factors on their own.

    def effects(i: int) -> list[Any]:
        varied = jax.jvp(
            lambda x: apply(*values[:i], x, *values[i + 1 :]), (values[i],), (sizes[i],)
        )
        return [jnp.where(jnp.isfinite(change), change, 0) for change in varied[1]]

    return [
        (result, functools.reduce(jnp.maximum, map(jnp.abs, (result, *changes))))
        for result, *changes in zip(results, *map(effects, reals), strict=True)
    ]
