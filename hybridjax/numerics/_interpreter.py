"""Runs a traced function with other rules for some of its operations."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, PyTree

from ..compiler._jaxprs import literal_value
from ._traced import Traced

Rule = Callable[[JaxprEqn, list[Any], list[bool]], list[tuple[Array, bool]] | None]
"""From an operation, its operands and which of them move, each result and whether it moves.
`None` leaves the operation as it is."""

_Value = tuple[Any, bool | None]
_CALLS = ("jit", "closed_call", "remat2", "checkpoint")


def unlocated(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, but `simulate` steps across its `where`, `abs`, `clip` and the like.

    Use it where locating them would cost more than it gains, as for a finely sampled table. The
    order and the derivative then lose what those switches contribute. It works on a control, as a
    decorator of a model's method, or on any function of arrays that those call.
    """

    @functools.wraps(function, updated=())
    def call(*args: Any, **keywords: Any) -> Any:
        def hybridjax_unlocated() -> Any:
            return function(*args, **keywords)

        return jax.jit(hybridjax_unlocated)()

    return call


def name_of(equation: JaxprEqn) -> str:
    """That of its primitive or of the function that it calls; "where" for a choice of reals."""
    name = equation.primitive.name
    if name == "select_n" and is_real(equation.outvars[0].aval):
        return "where"
    if name == "custom_jvp_call" and len(body := _body(equation).eqns) == 1:
        return name_of(body[0])
    return equation.params["name"] if name == "jit" else name


def contains(jaxpr: Any, names: Collection[str]) -> bool:
    """Whether any operation, at any depth, has one of the names."""
    return any(
        name_of(equation) in names
        or any(contains(inner, names) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def branches_with(equation: JaxprEqn, args: Sequence[Any], names: Collection[str]) -> list[Traced]:
    """The branches of a `lax.switch` as functions of `args`; none unless one `contains` a name."""
    branches = equation.params["branches"]
    if not any(contains(branch.jaxpr, names) for branch in branches):
        return []
    return [Traced(jaxpr_as_fun(branch), *args) for branch in branches]


def interpret(
    function: Traced,
    arg: PyTree,
    moving: Sequence[bool | None],
    rule: Rule,
    opaque: Collection[str] = (),
) -> PyTree:
    """`function(arg)`, with `rule` tried on each operation that depends on the `moving` leaves.

    A value moves if it is real or complex and depends on those; the rule sees no complex one.
    Calls are entered unless their name is `opaque`; loops, branches and functions with a derivative
    of their own are left to the rule. An operation that depends on a leaf marked `None` is left as
    it is.
    """

    def run(jaxpr: Any, inputs: list[_Value]) -> list[_Value]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def look_up(atom: Any) -> _Value:
            return (literal_value(atom), False) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = apply(equation, [look_up(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [look_up(atom) for atom in jaxpr.outvars]

    def apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        values, moves = [x for x, _ in operands], [bool(flag) for _, flag in operands]
        is_exempt = any(flag is None for _, flag in operands)
        if any(moves) and name_of(equation) not in opaque:
            is_plain = not is_exempt and not any(map(jnp.iscomplexobj, values))
            if is_plain and (ruled := rule(equation, values, moves)) is not None:
                return list(ruled)
            if equation.primitive.name in _CALLS:
                constants = getattr(equation.params.get("jaxpr"), "consts", ())
                return run(_body(equation), [*((x, False) for x in constants), *operands])
        results = evaluate(equation, values)
        return [(x, None if is_exempt else any(moves) and _is_inexact(x)) for x in results]

    inputs = [(x, False) for x in function.constants]
    results = run(function.jaxpr, [*inputs, *zip(jax.tree.leaves(arg), moving, strict=True)])
    return jax.tree.unflatten(function.structure, [jnp.asarray(x) for x, _ in results])


def evaluate(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of an operation as it was written."""
    settings: Any = equation.primitive.get_bind_params(equation.params)
    results = equation.primitive.bind(*operands, **settings)
    return list(results) if equation.primitive.multiple_results else [results]


def _body(equation: JaxprEqn) -> Any:
    inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return getattr(inner, "jaxpr", inner)


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def is_real(value: Any) -> bool:
    """Whether an array, or its type, holds floating-point numbers."""
    return jnp.issubdtype(value.dtype, jnp.floating)
