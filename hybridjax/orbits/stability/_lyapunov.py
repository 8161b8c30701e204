"""Lyapunov exponents, by repeated QR factorisation of the flow's Jacobian."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import check_control, check_state, check_system, is_concrete
from ...mechanics._hold import Hold
from ...mechanics._model import Feedback
from ...mechanics._sampled import Sampled, unsampled
from ...mechanics._snapshot import snapshot
from ...mechanics._state import State, canonical
from ...mechanics._system import System, with_parameters
from ...numerics._table import select
from ...simulation._grid import count_steps, positive_integer
from ...simulation._simulate import simulate
from ...simulation._status import raise_on_failure
from ...simulation._trajectory import Trajectory
from .._tolerance import Tolerance
from .._vector import as_point, entries, finite, layout_for, vector_of, with_vector
from ._product import generic_basis, triangularised

_STEPS = 20
"""The steps between two factorisations: too few for rounding to swamp a decaying direction."""
_ANNIHILATED = Tolerance(0.7)
"""A direction that shrinks by more within those steps has been mapped to zero."""
_TRANSIENT = 0.1
"""The share of the run that is left out, in which the perturbations align themselves."""


def lyapunov_exponents(
    system: System,
    start: State,
    t1: float,
    dt: float,
    *,
    method: Any = None,
    control: Feedback | Hold | Sampled | None = None,
    max_events: int = 256,
    throw: bool = True,
) -> Float[Array, " k"]:
    """The mean rates at which perturbations of a motion grow, per unit of time, largest first.

    There is one for each of q (three for a quaternion), v, aux and the real numbers in memory.
    Impacts, resets and sticking are included, with the shift of their times. A direction that the
    motion forgets altogether, as at a plastic impact, in sticking or across a constraint, has the
    exponent -inf.

    The first tenth of the run is left out, and the rest is averaged with a smooth window. For a
    periodic or quasi-periodic motion the error then falls faster than any power of `t1`; for a
    chaotic one, as its root. Works under `jit`, `vmap` and `sweep`, in constant memory.

    Args:
        system: The model.
        start: The state to start from.
        t1: The time to end at.
        dt: The longest step.
        method: The integrator, as for `simulate`.
        control: The input, as for `simulate`.
        max_events: The most events within 20 steps.
        throw: Whether a failed simulation raises. Otherwise its exponents are NaN, as are those of
            a motion that a terminal transition ends.

    Raises:
        TypeError, ValueError: Before compiling, for a mistake in the model or the call.
        SimulationError: For a failure at run time, as from `simulate`.
    """
    check_state(start)
    system, control = with_parameters(system), with_parameters(control)
    check_system(system)
    check_control(unsampled(control)[0])
    system, control = snapshot(system, start, control)
    steps = count_steps(start.t, t1, dt, None, start.q.dtype)
    count, length, dt = -(-steps // _STEPS), _STEPS, float(dt)
    if isinstance(control, Sampled):
        # Each interval starts its readings anew, so it must last a whole number of them.
        if not is_concrete(control.period):
            raise TypeError("A Sampled control's period sets the steps, so it cannot be traced.")
        interval = float(control.period) * max(round(_STEPS * dt / float(control.period)), 1)
        count, length = math.floor(steps * dt / interval), math.ceil(interval / dt - 1e-9)
        t1 = start.t + count * interval  # type: ignore[assignment]
    if count < 10 or steps < 10 * _STEPS:
        raise ValueError(
            f"Exponents are means over a long run, but this one has {steps} steps. Raise t1, which "
            "is a time and no duration, to many periods of the motion."
        )
    settings = {"method": with_parameters(method), "control": control, "steps": length}
    settings["max_events"] = positive_integer("max_events", max_events)
    start = canonical(start).replace(closed=start.closed)
    exponents, last = _exponents(system, start, jnp.asarray(t1, start.q.dtype), count, settings)
    if throw:
        # Under `jit`, the check stays in the program only if the result depends on it.
        exponents = jnp.where(raise_on_failure(last, str).ok, exponents, jnp.nan)
    return exponents


@insulated_jit
def _exponents(
    system: System, start: State, t1: Any, count: int, settings: dict[str, Any]
) -> tuple[Float[Array, " k"], Trajectory]:
    """The exponents over `count` intervals, and the run of the last or of the first that failed."""
    layout = layout_for(system, start)
    is_state = ~entries(as_point(layout, start), "t")

    @jax.jit
    def run_to(state: State, t: Array) -> Trajectory:
        return simulate(system, state, t, save_every=None, throw=False, **settings)

    def interval(carry: tuple, i: Array) -> tuple[tuple, None]:
        last, is_over, basis, sums, total = carry
        x, t = as_point(layout, last.final), start.t + (t1 - start.t) * (i + 1) / count

        def flow(y: Array) -> tuple[Array, Trajectory]:
            run = run_to(layout.state(with_vector(x, vector_of(x).at[is_state].set(y))), t)
            return vector_of(as_point(layout, run.final))[is_state], run

        jacobian, run = jax.jacfwd(flow, has_aux=True)(vector_of(x)[is_state])
        basis, triangle = triangularised(finite(jacobian) @ basis, _ANNIHILATED(basis))
        growth, weight = jnp.log(jnp.abs(jnp.diagonal(triangle))), _window((i + 0.5) / count)
        growth = jnp.where(jnp.all(jnp.isfinite(jacobian)), growth, jnp.nan)
        sums += jnp.where(weight > 0, weight * growth, 0)
        return (
            select(is_over, last, run),
            is_over | _has_ended(run, layout.terminal),
            basis,
            sums,
            total + weight,
        ), None

    # An empty run infers the contacts that the start leaves out.
    first = run_to(start, start.t)
    basis = jnp.asarray(generic_basis(int(is_state.sum()), t1.dtype))
    carry = first, ~first.ok, basis, jnp.zeros(len(basis), t1.dtype), jnp.zeros_like(t1)
    (last, is_over, _, sums, total), _ = lax.scan(
        interval, carry, jnp.arange(count, dtype=t1.dtype)
    )
    # The last are those of the quaternions' lengths.
    sums = -jnp.sort(-sums)[: len(sums) - len(layout.space.quaternions)]
    exponents = sums / total * count / (t1 - start.t)
    return jnp.where(is_over, jnp.nan, exponents), last


def _has_ended(run: Trajectory, terminal: tuple[str, ...]) -> Array:
    return ~run.ok | (sum(run.events.count(name) for name in terminal) > 0)


def _window(share: Float[Array, ""]) -> Float[Array, ""]:
    """The weight at that share of the run: a bump, all of whose derivatives vanish at its ends."""
    s = (share - _TRANSIENT) / (1 - _TRANSIENT)
    return jnp.where(s > 0, jnp.exp(-1 / jnp.where(s > 0, s * (1 - s), 1)), 0)
