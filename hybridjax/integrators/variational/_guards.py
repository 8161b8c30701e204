"""The guards of a variational integrator: transitions, contacts, and the end of a Zeno tail."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...mechanics._dynamics import rate
from ...mechanics._model import Model
from ...mechanics._surfaces import may_be_redundant, release_guards, surface_scales
from .._guards import Guards, along_motion, transition_guards
from .._interface import Span
from ._cusps import arriving, has_cusps
from ._heading import steered
from ._rounding import through_contacts
from ._slip_guards import slip_guard_values
from ._state import SolverState, VariationalState

_REDUNDANT = -0.2
"""A resting contact that bears no load may drift by eps to this power (1400) of its tolerance
before the active set is chosen anew."""


def read_guards(
    model: Model, state: VariationalState, solver: SolverState, v_scale: Array, span: Span
) -> Guards:
    """All guards but friction's at a step's end, given the scales of rounding in its velocities."""
    transitions = transition_guards(model, state.x, state.active, span.dt, state.friction)
    if has_cusps(model):
        transitions = arriving(model, transitions, solver, state.x.t, span.dt)
    if not model.layout.gaps:
        return transitions
    contacts = _contacts(model, state, solver, v_scale, span)
    return Guards.joined(transitions, contacts, _tail(state, span.dt))


def guard_values(model: Model, state: VariationalState) -> Float[Array, " guards"]:
    """The guards whose zeros fix the time of an event, for differentiation."""
    x, parts = state.x, [model.guards(state.x)]
    if model.layout.gaps:
        forces = release_guards(state.active_set(model), x)
        parts += [jnp.where(state.active, forces, model.gaps(x)), _until_tail_end(state)]
    if state.friction is not None:
        parts.append(slip_guard_values(model, state, x))
    return jnp.concatenate(parts)


def _contacts(
    model: Model, state: VariationalState, solver: SolverState, v_scale: Array, span: Span
) -> Guards:
    """An open contact watches its gap, and an active one its force."""
    x, active, dt = state.x, state.active_set(model), span.dt
    size, speed = (s[model.layout.constraints :] for s in surface_scales(model, x, v_scale))
    if model.layout.constraints:
        size = jnp.maximum(size, solver.gap_scale)
    gaps = Guards.of(model.gaps(x), rate(model.gaps, x), size, speed + solver.speed_scale, dt)

    def with_forces() -> Guards:
        value, change = along_motion(lambda y: release_guards(steered(active, y), y), active, x)
        forces = Guards.of(value, change, solver.force_scale + jnp.abs(value), jnp.abs(change), dt)
        # A contact that rests without being active is redundant, as long as its gap stays zero.
        drift = gaps.tolerance
        if may_be_redundant(model):
            # The forces may have grown since the last event, and their rounding with them.
            loaded = jnp.where(state.active, (dt * solver.compliance) ** 2 * forces.tolerance, 0)
            drift = through_contacts(jnp.maximum(drift, loaded), solver.compliance, state.active)
        band = drift * float(jnp.finfo(dt.dtype).eps) ** _REDUNDANT
        redundant = gaps._replace(value=band - jnp.abs(gaps.value), rate=jnp.zeros_like(value))
        return jax.tree.map(
            lambda a, b, c: jnp.where(state.active, a, jnp.where(state.resting, b, c)),
            *(forces, redundant, gaps),
        )

    # In the fast path a small model's contact forces cost less than a branch around them.
    # Friction's guards need them anyway.
    resting = jnp.any(state.resting)
    always = span.speculative or state.friction is not None
    guards = with_forces() if always else lax.cond(resting, with_forces, lambda: gaps)
    return guards._replace(is_gap=~state.resting, may_sink=~state.resting)


def _until_tail_end(state: VariationalState) -> Float[Array, " 1"]:
    return jnp.sum(jnp.where(state.next_tail, state.tail_end, 0), keepdims=True) - state.x.t


def _tail(state: VariationalState, dt: Array) -> Guards:
    waiting = jnp.any(state.in_tail, keepdims=True)
    value, change = jnp.where(waiting, _until_tail_end(state), dt), -waiting.astype(dt.dtype)
    guard = Guards.of(value, change, jnp.abs(state.x.t)[None], -change, dt)
    # A tail that ends with the one just closed has no time to arm this guard. As a gap's, its
    # zero still fixes the time of the event.
    return guard._replace(is_gap=waiting)
