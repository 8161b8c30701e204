"""Who compiles a kernel: our back end where it can, and otherwise XLA."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from ._insulation import on_one_device, standard_promotion, tuned_for_tracing
from ._jaxprs import member_jaxpr
from ._native import call_natively, new_survey
from ._outlining import outlined
from ._sharding import Axes, over_devices
from .codegen._batch import Batch
from .codegen._machine import host
from .replay._survey import Survey

Flat = Callable[..., Sequence[Any]]

_native = True


def uses_native_code() -> bool:
    """Whether kernels become machine code on a CPU."""
    return _native


def use_native_code(native: bool) -> None:
    """Choose that. A change drops what JAX has compiled."""
    global _native
    if native != _native:
        _native = native
        jax.clear_caches()


@standard_promotion()
def as_array_code(run: Flat, axes: Axes, *args: Array) -> Sequence[Array]:
    """The members of a batch in lockstep, as suits a GPU."""
    for _, mapped in reversed(axes):
        run = jax.vmap(run, tuple(0 if flag else None for flag in mapped))
    return run(*args)


@tuned_for_tracing
def for_cpu(context: Any, run: Flat, axes: Axes, *args: Array, hot: bool = True) -> Sequence[Array]:
    """What stands in for `as_array_code` in a program for CPUs, given the context of lowering."""
    if not _native:
        return as_array_code(run, axes, *args)
    if not makes_machine_code(context):
        return _in_turn(run, axes, *args)
    return over_devices(functools.partial(_as_machine_code, new_survey(), hot, run), axes, *args)


def makes_machine_code(context: Any) -> bool:
    """Whether a kernel that is lowered for a CPU in this context does."""
    # An export outlives this process, and with it the machine code.
    return _native and not context.module_context.lowering_parameters.for_export and _has_llvm()


@functools.cache
def _has_llvm() -> bool:
    try:
        host()
    except (ImportError, OSError) as error:
        warnings.warn(
            f"hybridjax cannot make machine code here ({error}), so simulations compile and run "
            "many times slower. Install llvmlite, or call configure(native=False).",
            stacklevel=2,
        )
        return False
    return True


@tuned_for_tracing
def _as_machine_code(
    survey: Survey, hot: bool, run: Flat, axes: Axes, *args: Array
) -> Sequence[Array]:
    with on_one_device():
        jaxpr = survey.pruned(member_jaxpr(run, axes, args))
        if survey.knows_all(jaxpr):
            return call_natively(jaxpr, Batch.of(axes, len(args)), args, hot=hot, survey=survey)
        jaxpr = outlined(
            jaxpr, survey, lambda run, *xs: _as_machine_code(survey, hot, run, (), *xs)
        )
    return _in_turn(jaxpr_as_fun(jaxpr), axes, *args)


@standard_promotion()
def _in_turn(run: Flat, axes: Axes, *args: Array) -> Sequence[Array]:
    """One member after another, so that each pays only for its own branches and iterations."""
    if not axes:
        return run(*args)
    stacked, shared = eqx.partition(args, axes[0][1])
    return lax.map(lambda member: _in_turn(run, axes[1:], *eqx.combine(member, shared)), stacked)
