"""An integrator's step as its callers use it: with every field filled in, or differentiable."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..mechanics._model import Model, reads
from ..numerics._custom_jvp import lasting_jvp
from ._failures import CODE, all_finite, first_failure
from ._guards import transition_guards
from ._interface import AbstractIntegrator, MethodState, Span, Step


def complete_step(
    method: AbstractIntegrator, model: Model, state: MethodState, solver: PyTree, span: Span
) -> Step:
    """The method's step, with what a simple one leaves out. All callers share one trace."""
    return _complete_step(method, model, state, solver, span[:-1], span.speculative)


@functools.partial(jax.jit, static_argnums=5)
def _complete_step(
    method: AbstractIntegrator,
    model: Model,
    state: Any,
    solver: Any,
    fields: Any,
    speculative: bool,
) -> Step:
    span = Span._make([*fields, speculative])
    step = method.step(model, state, solver, span)
    if step.guards is None:
        x = step.state.x._replace(t=span.end)
        guards = transition_guards(model, x, x.closed, span.dt)
        step = step._replace(
            state=step.state._replace(x=x),
            guards=guards,
            stale=step.stale | span.new_input,
            code=first_failure(step.code, non_finite=~all_finite(x.q, x.v, x.aux, guards.value)),
        )
    return step._replace(
        solver=solver if step.solver is None else step.solver,
        retry=solver if step.retry is None else step.retry,
        rejected=jnp.asarray(step.rejected, jnp.int32),
        # A new input may put a switch into another piece.
        stale=jnp.asarray(step.stale | (span.new_input & reads(model.guards, "u")), bool),
        code=jnp.asarray(step.code, jnp.int32),
    )


@lasting_jvp
def differentiable_step(
    method: AbstractIntegrator, model: Model, state: MethodState, solver: PyTree, span: Span
) -> tuple[MethodState, PyTree, Array]:
    """The end of a step of a given length, its record, and a failure's code or zero."""
    step = complete_step(method, model, state, solver, span)
    code = jnp.where(step.rejected == 0, step.code, step.rejected)
    # It is part of a step that was accepted, so it cannot be too long.
    return step.state, step.record, jnp.where(code == CODE["step_too_long"], 0, code)


@differentiable_step.def_jvp
def _step_jvp(primals: Any, tangents: Any) -> Any:
    results = differentiable_step(*primals)

    def replay(method: Any, model: Model, state: MethodState, span: Span) -> Any:
        end, record = method.replay_step(model, state, span, results[1])
        return end._replace(x=end.x._replace(t=span.end)), record

    used = [(*given[:3], given[4]) for given in (primals, tangents)]
    return results, (*eqx.filter_jvp(replay, *used)[1], None)
