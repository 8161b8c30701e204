"""Lyapunov exponents, by repeated QR factorisation of the flow's Jacobian."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...integrators.variational._damping import damping_at
from ...mechanics._checks import check_control, check_state, check_system, is_concrete
from ...mechanics._hold import Hold
from ...mechanics._model import Feedback, Model, reads
from ...mechanics._sampled import Sampled, unsampled
from ...mechanics._snapshot import snapshot
from ...mechanics._state import Point, State, canonical
from ...mechanics._system import System, with_parameters
from ...numerics._table import select
from ...simulation._grid import count_steps, positive_integer
from ...simulation._simulate import simulate
from ...simulation._status import raise_on_failure
from ...simulation._trajectory import Trajectory
from .._tolerance import Tolerance
from .._vector import as_point, entries, finite, layout_for, rows_of, vector_of, with_vector
from ._product import balanced_units, generic_basis, triangularised

_STEPS = 20
"""The steps between two factorisations: too few for rounding to swamp a decaying direction."""
_ANNIHILATED = Tolerance(0.7)
"""A direction that shrinks by more within those steps has been mapped to zero."""
_DECAY = Tolerance(0.45)
"""What damping may shrink a direction by between two factorisations. It is
then well clear of `_ANNIHILATED`, and the steps are shorter than its time constant."""
_MOST_PARTS = 63
"""The most parts that an interval is divided into for that."""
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
    exponent -inf. Steps are shortened for a fast damper or auxiliary state, down to a time constant
    of `dt / 50`. For a faster one, NaN stands in for -inf, and a warning names the `dt` it needs.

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
    end = jnp.asarray(t1, start.q.dtype)
    exponents, last, excess = _exponents(system, start, end, count, settings)
    if is_concrete(excess) and excess > 0:
        warnings.warn(
            "A damper or an auxiliary state decays too fast to be told from a direction that is "
            f"forgotten, so the last exponents are NaN. To resolve them, make dt {excess:.0f} "
            "times shorter, and the period of a Sampled control at most 20 dt.",
            stacklevel=2,
        )
    if throw:
        # Under `jit`, the check stays in the program only if the result depends on it.
        exponents = jnp.where(raise_on_failure(last, str).ok, exponents, jnp.nan)
    return exponents


class _Progress(NamedTuple):
    """The last run, the perturbations, and their growth in this interval.

    Attributes:
        units: What each entry of a perturbation is measured in.
        done: How many of the interval's `parts` are behind.
        excess: How many parts it would need, if it cannot have them; otherwise zero.
    """

    last: Trajectory
    is_over: Array
    basis: Array
    units: Array
    growth: Array
    done: Array
    parts: Array
    excess: Array


@insulated_jit
def _exponents(
    system: System, start: State, t1: Any, count: int, settings: dict[str, Any]
) -> tuple[Float[Array, " k"], Trajectory, Float[Array, ""]]:
    """The exponents over `count` intervals, and the run of the last or of the first that failed.

    With them comes the largest `excess` that has cost an exponent.
    """
    layout, span = layout_for(system, start), (t1 - start.t) / count
    is_state, control = ~entries(as_point(layout, start), "t"), settings["control"]
    model = Model(system, as_point(layout, start), control)
    is_damped = reads(model.force, "v") or start.aux is not None
    # A new run would start the readings anew.
    most_parts = 1 if isinstance(control, Sampled) else _MOST_PARTS

    @jax.jit
    def run_to(state: State, t: Array) -> tuple[Trajectory, Array]:
        """The run, and the fastest decay in its rows."""
        rows = 1 if is_damped else None
        run = simulate(system, state, t, save_every=rows, throw=False, **settings)
        rates = jax.vmap(lambda s: _decay_rate(model, as_point(layout, s)))
        return run, jnp.max(rates(lax.stop_gradient(rows_of(run)))) if is_damped else 0 * t

    def attempt(now: _Progress, i: Array) -> _Progress:
        """One part of an interval. If the whole turns out too long, it is begun again in parts."""
        x, share = as_point(layout, now.last.final), (i + (now.done + 1) / now.parts) / count

        def flow(y: Array) -> tuple[Array, tuple[Trajectory, Array]]:
            state = layout.state(with_vector(x, vector_of(x).at[is_state].set(y)))
            run, rate = run_to(state, start.t + (t1 - start.t) * share)
            return vector_of(as_point(layout, run.final))[is_state], (run, rate)

        jacobian, (run, rate) = jax.jacfwd(flow, has_aux=True)(vector_of(x)[is_state])
        # Fixed units change no exponent, so they settle in the part of the run that is left out.
        settles = (i + 0.5) / count < _TRANSIENT
        balance = functools.partial(balanced_units, lax.stop_gradient(finite(jacobian)))
        units = lax.cond(settles, balance, lambda units: units, now.units)
        scaled = finite(jacobian) * units / units[:, None]
        basis, triangle = triangularised(scaled @ now.basis, _ANNIHILATED(now.basis))
        growth = jnp.log(jnp.abs(jnp.diagonal(triangle)))
        parts = jnp.ceil(lax.stop_gradient(rate * span) / -math.log(_DECAY(basis)))
        onward = now._replace(
            last=select(now.is_over, now.last, run),
            is_over=now.is_over | _has_ended(run, layout.terminal),
            basis=basis,
            units=units,
            growth=now.growth + jnp.where(jnp.all(jnp.isfinite(jacobian)), growth, jnp.nan),
            done=now.done + 1,
            excess=jnp.where(parts > most_parts, parts, now.excess),
        )
        again = (now.parts == 1) & (parts > 1) & (parts <= most_parts) & ~now.is_over
        return select(again, now._replace(parts=parts), onward)

    def interval(carry: tuple, i: Array) -> tuple[tuple, None]:
        now, sums, total, excess = carry
        now = now._replace(growth=jnp.zeros_like(sums), done=zero, parts=zero + 1, excess=zero)
        if is_damped:
            # Unlike that of `lax`, this loop has derivatives in both modes.
            bound: Any = {"kind": "bounded", "max_steps": _MOST_PARTS + 1, "base": 8}
            now = eqxi.while_loop(lambda x: x.done < x.parts, lambda x: attempt(x, i), now, **bound)
        else:
            now = attempt(now, i)
        weight = _window((i + 0.5) / count)
        sums += jnp.where(weight > 0, weight * now.growth, 0)
        return (now, sums, total + weight, jnp.maximum(excess, now.excess * (weight > 0))), None

    # An empty run infers the contacts that the start leaves out.
    first, zero = run_to(start, start.t)[0], jnp.zeros_like(t1)
    basis = jnp.asarray(generic_basis(int(is_state.sum()), t1.dtype))
    sums = jnp.zeros(len(basis), t1.dtype)
    carry = _Progress(first, ~first.ok, basis, sums + 1, sums, zero, zero, zero), sums, zero, zero
    (now, sums, total, excess), _ = lax.scan(interval, carry, jnp.arange(count, dtype=t1.dtype))
    # The last are those of the quaternions' lengths.
    sums = -jnp.sort(-sums)[: len(sums) - len(layout.space.quaternions)]
    unknown = (excess > 0) & jnp.isneginf(sums) & ~now.is_over
    exponents = jnp.where(now.is_over | unknown, jnp.nan, sums / total / span)
    return exponents, now.last, jnp.where(jnp.any(unknown), jnp.ceil(excess / most_parts), 0)


def _decay_rate(model: Model, x: Point) -> Float[Array, ""]:
    """The fastest decay of a velocity or an auxiliary state by its own value."""
    rate = damping_at(model, x, jnp.asarray(True)).rate
    if x.aux is None:
        return rate
    slopes = jax.jacfwd(lambda aux: model.aux_rates(x._replace(aux=aux)))(x.aux)
    return jnp.maximum(rate, jnp.max(-jnp.diagonal(slopes)))


def _has_ended(run: Trajectory, terminal: tuple[str, ...]) -> Array:
    return ~run.ok | (sum(run.events.count(name) for name in terminal) > 0)


def _window(share: Float[Array, ""]) -> Float[Array, ""]:
    """The weight at that share of the run: a bump, all of whose derivatives vanish at its ends."""
    s = (share - _TRANSIENT) / (1 - _TRANSIENT)
    return jnp.where(s > 0, jnp.exp(-1 / jnp.where(s > 0, s * (1 - s), 1)), 0)
