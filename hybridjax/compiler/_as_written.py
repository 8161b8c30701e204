"""Prepares a user's function for kernels, so that there it means what it means under `jit`.

Kernels take a product with a constant zero to be zero, and differentiate everything in both modes.
So the zeros that the user wrote are marked, and what JAX differentiates in only one mode gets the
other. The result knows nothing of the mesh that the function was traced on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ._insulation import on_one_device
from ._jaxprs import bind, with_jaxprs

Flat = Callable[..., Sequence[Any]]
Known = tuple[Any, bool]
"""A value, and whether it is known when compiling."""

_TRANSPARENT = {"jit", "checkpoint", "remat2"}
_KEPT = {"hybridjax_unlocated", "_interp", "searchsorted"}
_KEPT |= {"remainder", "floor_divide", "hypot", "signbit"}
"""The calls that stay calls, as a model's switches are found by these names."""
_CONTROL_FLOW = {"while", "scan", "cond"}
_JACOBIANS = {"while": jax.jacfwd, "custom_vjp_call": jax.jacrev}
"""The one mode in which JAX differentiates each of these."""


@functools.lru_cache(maxsize=1024)
def as_written(jaxpr: Any) -> Any:
    """A closed jaxpr that takes the constants of an open one, and then its arguments."""
    return _retraced(jaxpr, [], [*jaxpr.constvars, *jaxpr.invars])


def _closed_as_written(jaxpr: Any) -> Any:
    return _retraced(jaxpr.jaxpr, jaxpr.consts, jaxpr.jaxpr.invars)


def _retraced(jaxpr: Any, constants: Sequence[Any], variables: Sequence[Any]) -> Any:
    def function(*args: Any) -> list[Any]:
        inputs = [*((x, True) for x in constants), *((x, False) for x in args)]
        return [x for x, _ in _run(jaxpr, inputs)]

    avals = [var.aval for var in variables]
    with on_one_device():
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
        return jax.make_jaxpr(function)(*types)


def _run(jaxpr: Any, inputs: Sequence[Known]) -> list[Known]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def look_up(atom: Any) -> Known:
        return (atom.val, True) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(look_up, equation.invars))
        if name == "jit" and _is_kept(equation):
            results = _kept_call(equation, operands)
        elif name in _TRANSPARENT:
            inner = equation.params["jaxpr"]
            constants = [(x, True) for x in getattr(inner, "consts", ())]
            results = _run(getattr(inner, "jaxpr", inner), constants + operands)
        elif name == "pvary":
            results = operands
        else:
            constant = all(is_constant for _, is_constant in operands)
            args = [_marked(x) if flag and not constant else x for x, flag in operands]
            values = _function_of(equation)(*args)
            values = [_plus_zero_p.bind(*values)] if _is_real_sum(equation) else values
            results = [(x, constant) for x in values]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(look_up, jaxpr.outvars))


def _is_kept(equation: Any) -> bool:
    """A function of the user's may share its name with one of JAX's."""
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info.replace("\\", "/")
    name = equation.params["name"]
    return name in _KEPT and (
        name.startswith("hybridjax") or "jax/_src/" in source or "_as_written" in source
    )


def _kept_call(equation: Any, operands: list[Known]) -> list[Known]:
    inner, flags = equation.params["jaxpr"], [flag for _, flag in operands]

    def function(*args: Any) -> list[Any]:
        constants = [(x, True) for x in inner.consts]
        return [x for x, _ in _run(inner.jaxpr, [*constants, *zip(args, flags, strict=True)])]

    function.__name__ = equation.params["name"]
    return [(x, all(flags)) for x in jax.jit(function)(*(x for x, _ in operands))]


def _marked(x: Any) -> Any:
    if not jnp.issubdtype(jax.typeof(x).dtype, jnp.floating):
        return x
    return _as_written_p.bind(x) if isinstance(x, jax.core.Tracer) or not np.all(x) else x


def _is_real_sum(equation: Any) -> bool:
    """XLA begins a sum of several terms with +0, so that it is never -0. Kernels save that."""
    name, params = equation.primitive.name, equation.params
    if name not in ("reduce_sum", "cumsum", "dot_general"):
        return False
    given, result = equation.invars[0].aval, equation.outvars[0].aval
    axes = params["dimension_numbers"][0][0] if name == "dot_general" else params.get("axes")
    axes = [params["axis"]] if axes is None else axes
    return jnp.issubdtype(result.dtype, jnp.floating) and any(given.shape[k] > 1 for k in axes)


def _function_of(equation: Any) -> Flat:
    primitive = equation.primitive
    if primitive.name in _CONTROL_FLOW:
        equation = with_jaxprs(equation, _closed_as_written)
    params = {name: _plain(name, value) for name, value in equation.params.items()}
    if primitive.name.startswith("debug_"):
        params |= {name: value for name, value in _unordered().items() if name in params}

    def function(*args: Any) -> Sequence[Any]:
        return bind(primitive, params, *args)

    jacobian = _JACOBIANS.get(primitive.name)
    return function if jacobian is None else _in_both_modes(function, jacobian)


def _plain(name: str, value: Any) -> Any:
    return None if name in ("sharding", "out_sharding") else value


@functools.cache
def _unordered() -> dict[str, Any]:
    """A kernel cannot hand on the token that orders prints. Its steps come in order anyway."""
    (call,) = jax.make_jaxpr(lambda: jax.debug.callback(print))().eqns
    return {"ordered": False, "effect": call.params["effect"]}


def _in_both_modes(function: Flat, jacobian_of: Callable[..., Any]) -> Flat:
    """`function`, differentiated through its Jacobian, which any mode can multiply by."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def derivative(args: Any, changes: Any) -> tuple[Sequence[Any], list[Any]]:
        results = wrapped(*args)
        moved = [i for i, change in enumerate(changes) if type(change) is not SymbolicZero]
        real = [k for k, x in enumerate(results) if jnp.issubdtype(x.dtype, jnp.floating)]

        def real_results(*args: Any) -> list[Any]:
            return [x for k, x in enumerate(function(*args)) if k in real]

        # The Jacobian holds such calls again, and may be differentiated in turn.
        jaxpr = jax.make_jaxpr(jacobian_of(real_results, moved))(*args)
        blocks = iter(jaxpr_as_fun(_closed_as_written(jaxpr))(*args))
        tangents: list[Any] = [np.zeros(x.shape, jax.float0) for x in results]
        for k in real:
            terms = [jnp.tensordot(next(blocks), changes[i], jnp.ndim(changes[i])) for i in moved]
            tangents[k] = functools.reduce(jnp.add, terms).astype(results[k].dtype)
        return results, tangents

    return wrapped


def _mark(name: str) -> Primitive:
    """An identity that only kernels look at. It does not pass to derivatives."""
    mark = Primitive(name)
    mark.def_impl(lambda x: x)
    mark.def_abstract_eval(lambda x: x)
    mlir.register_lowering(mark, lambda _, x: [x])
    ad.defjvp(mark, lambda change, _: change)
    ad.primitive_transposes[mark] = lambda cotangent, _: [cotangent]
    batching.defvectorized(mark)
    return mark


_as_written_p, _plus_zero_p = _mark("hybridjax_as_written"), _mark("hybridjax_plus_zero")
