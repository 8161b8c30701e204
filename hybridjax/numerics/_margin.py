"""By how much a traced condition holds: a real number that an optimiser can follow."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float, PyTree

from ._traced import Traced

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_MOVES = {"broadcast_in_dim", "concatenate", "copy", "reshape", "select_n", "slice", "squeeze"}
_MOVES |= {"stack", "transpose"}
"""The primitives that only move or choose entries."""

Pair = tuple[Any, Any]
"""A value, and its margin if it is a boolean."""


def margin(condition: Traced, *args: PyTree) -> Float[Array, "..."]:
    """Positive where the booleans `condition(*args)` are true, and negative where they are false.

    For `a > b` it is `a - b`. `&` and `all` take the least, `|` and `any` the greatest. What does
    not come from comparing real numbers has an infinite margin.
    """
    inputs = [*condition.constants, *jax.tree.leaves(args)]
    ((_, result),) = _evaluate(condition.jaxpr, list(map(_plain, inputs)))
    return result


def _evaluate(jaxpr: Jaxpr, inputs: list[Pair]) -> list[Pair]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def look_up(atoms: Any) -> list[Pair]:
        return [_plain(x.val) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, look_up(equation.invars)), strict=True))
    return look_up(jaxpr.outvars)


def _apply(equation: JaxprEqn, operands: list[Pair]) -> list[Pair]:
    primitive = equation.primitive
    if primitive.name == "jit":
        inner = equation.params["jaxpr"]
        return _evaluate(inner.jaxpr, [*map(_plain, inner.consts), *operands])
    values, margins = [x for x, _ in operands], [x for _, x in operands]
    result = primitive.bind(*values, **primitive.get_bind_params(equation.params))  # type: ignore[arg-type]
    if primitive.multiple_results:
        return list(map(_plain, result))
    found = _margin_of(equation, values, margins) if jnp.result_type(result) == bool else None  # noqa: E721
    return [_plain(result) if found is None else (result, found)]


def _margin_of(equation: JaxprEqn, values: list[Any], margins: list[Any]) -> Any:
    """That of an equation's boolean result, or `None` if it has no finite one."""
    name = equation.primitive.name
    if name in _SIGNS and jnp.issubdtype(jnp.result_type(values[0]), jnp.floating):
        return (_SIGNS[name] * (values[0] - values[1])).astype(float)
    if name == "select_n":
        margins = [values[0], *margins[1:]]
    if any(x is None for x in margins):
        return None
    if name in _MOVES:
        return equation.primitive.bind(*margins, **equation.params)
    if name in ("reduce_and", "reduce_or"):
        extreme, empty = (jnp.min, jnp.inf) if name == "reduce_and" else (jnp.max, -jnp.inf)
        return extreme(margins[0], equation.params["axes"], initial=empty)
    logic: dict[str, Any] = {"and": jnp.minimum, "or": jnp.maximum, "not": jnp.negative}
    logic["convert_element_type"] = jnp.asarray
    return logic[name](*margins) if name in logic else None


def _plain(value: Any) -> Pair:
    is_boolean = jnp.result_type(value) == jnp.bool_
    return value, jnp.where(value, jnp.inf, -jnp.inf).astype(float) if is_boolean else None
