"""`find_orbit`, and the orbit's derivative by the implicit function theorem."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ...compiler._insulation import insulated_jit, standard_promotion
from ...compiler._kernel import kernel
from ...integrators.variational._method import Variational
from ...mechanics._checks import check_control, check_system, is_concrete
from ...mechanics._dynamics import energy
from ...mechanics._hold import Hold
from ...mechanics._model import Feedback
from ...mechanics._sampled import Sampled, unsampled
from ...mechanics._snapshot import snapshot
from ...mechanics._state import State
from ...mechanics._system import System, with_parameters
from ...numerics._custom_jvp import lasting_jvp
from ...simulation._grid import count_steps, positive_integer
from ...simulation._methods import choose_tolerances
from ...simulation._trajectory import Trajectory
from .._bundle import Bundle
from .._orbit import Orbit, OrbitStatus
from .._section import Section, event_of, traced_section
from .._settings import OrbitSettings, Packed
from .._tolerance import INVARIANT, RANK
from .._vector import finite, layout_for, model_of
from ._cycle import Cycle, cycle_of, residual, residual_slope
from ._floquet import Closure, closure_of, orbit_of
from ._forcing import strobe_period
from ._guess import CycleGuess, unknowns_of, with_section, with_unknowns
from ._initial import default_segments, first_state, initial_guess
from ._search import SearchOptions, search
from ._segments import run_segments

_ROWS = 256
"""Without a `dt`, the rows in `max_period`. They are the samples that symmetries are found from."""


def find_orbit(
    system: System,
    guess: State | Trajectory,
    section: Section = None,
    *,
    dt: float | None = None,
    max_period: float,
    method: Any = None,
    control: Feedback | Hold | Sampled | None = None,
    crossings: int = 1,
    max_events: int = 1024,
    max_iterations: int = 100,
    segments: int | None = None,
    rtol: float | None = None,
) -> Orbit:
    """Find a periodic orbit, stable or not, by Newton shooting on the return map to a section.

    A cycle may end translated by any symmetry of the model: a runner's position and foothold
    advance, a clock in memory runs on, an angle gains a turn. A body with a quaternion or a wheel
    that rolls may end turned about the vertical. Periodic forcing is recognised too;
    the phase `guess.t` is then an unknown, and the period a multiple of the forcing's. Of a
    conservative family, the orbit with the energy of the guess is returned.

    Works under `jit`, `vmap` and both modes of differentiation, multipliers included. A search
    that fails does not raise: look at the result's `ok` and `status`.

    Args:
        system: The model.
        guess: A state near the orbit; for a named event, near the one just after it. It need not
            lie on the section. Or a stack of states along one cycle, with their times, which for
            an impact or a reset begins just after it. Or a `Trajectory`, of which the last whole
            cycle is taken; without a section, it must be one cycle long.
        section: The name of an event, such as `"ground.release"` or a transition's; or a function
            of the state, which falls through zero there. Without one, a forced model is sampled
            once a period of its forcing from `guess.t` on, and any other on a plane through the
            guess, or if that fails through another point of its motion.
        dt: The length of a step. Without it the steps are error-controlled, and the rows of the
            trajectory are a 256th of `max_period` apart.
        max_period: How long to wait for the return, over all crossings.
        method: The integrator, as for `simulate`; but `Variational` by default if the section is
            a `".stick"` or a `".slip"`. Only it gives exact multipliers through friction.
        control: The input, as for `simulate`. A `Sampled` one takes no section, and counts as a
            forcing with its period if there is no other.
        crossings: How often the section is crossed in one period.
        max_events: The most events of any kind in one period.
        max_iterations: The most cycles to simulate.
        segments: Into how many parts multiple shooting cuts the cycle. Use enough that no part
            stretches or shrinks a perturbation more than a thousandfold. By default 1 for a guess
            of one state, and otherwise 8.
        rtol: The tolerance of error-controlled steps, as for `simulate`.

    Raises:
        TypeError, ValueError: Before compiling, for a mistake in the model or the call.
    """
    state = first_state(guess)
    system, control, section = map(with_parameters, (system, control, section))
    check_system(system)
    check_control(unsampled(control)[0])
    system, feedback = snapshot(system, state, control)
    layout = layout_for(system, state)
    rtol, _ = choose_tolerances(rtol, None, dt is not None, state.q.dtype)
    if method is None and rtol is None and isinstance(section, str):
        method = Variational() if layout.logging([section]).slip_events else None
    dt = _duration("max_period", max_period) / _ROWS if dt is None else dt
    settings = OrbitSettings(
        event_of(layout, section),
        _duration("dt", dt),
        count_steps(0.0, _duration("max_period", max_period), dt, None, state.q.dtype),
        positive_integer("crossings", crossings),
        positive_integer("segments", default_segments(guess) if segments is None else segments),
        positive_integer("max_events", max_events),
        Packed(section),
        Packed(with_parameters(method)),
        Packed(control),
        rtol,
    )
    if isinstance(control, Sampled) and (section is not None or settings.segments > 1):
        raise ValueError(
            "The orbit of a Sampled control starts at a reading, and lasts a whole number of them. "
            "Leave out the section, and use segments=1."
        )
    if settings.segments > max(settings.steps // 2, 1):
        raise ValueError(
            f"{settings.segments} segments are too many for the {settings.steps} steps in "
            "max_period. Use fewer, or a smaller dt."
        )
    traced = settings.with_control(feedback).with_section(traced_section(system, state, section))
    start = initial_guess(system, layout, traced, guess)
    budget = positive_integer("max_iterations", max_iterations)
    arguments = system, traced, start, SearchOptions.plain(layout, traced, start.start, budget)
    if is_concrete(arguments):
        orbit = jax.device_put(find_bundled(*arguments).unpack()[0])
    else:
        # In a bundle, a derivative of any part would need those of all.
        orbit = _find_traced(*arguments)[0]
    return dataclasses.replace(orbit, settings=settings)


def _duration(name: str, value: Any) -> float:
    if not is_concrete(value):
        raise TypeError(f"{name} sets the number of steps, so it cannot be traced.")
    if np.ndim(value) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive and finite number, got {value!r}.")
    return float(value)


def _find(
    system: System, settings: OrbitSettings, guess: CycleGuess, options: SearchOptions
) -> tuple[Orbit, Cycle, Closure]:
    """The orbit, without its settings; and for continuation its cycle and how that closes."""
    if settings.section is None:
        anchor, longest = guess.anchor, settings.max_period / settings.crossings
        period = strobe_period(
            system, settings.control, anchor.point, longest, settings.dt, anchor.period
        )
        guess = guess._replace(anchor=anchor._replace(period=period))
    cycle, status, count = _solve((Packed(system), settings, guess), options)
    if (sampling := unsampled(settings.control)[1]) is not None:
        readings = cycle.period / sampling
        in_step = jnp.abs(readings - jnp.round(readings)) <= INVARIANT(readings) * readings
        reason: Any = OrbitStatus.not_periodic
        status = OrbitStatus.where(cycle.returned & ~in_step, reason, status)
    packed, inner = _if_found(status, (Packed(system), settings))
    bare = lax.stop_gradient(cycle._replace(trajectory=None))  # type: ignore[arg-type]
    closure = closure_of(bare)
    known = {"residual": closure.defect, "iterations": count}
    return orbit_of(packed.unpack(), inner, cycle, status, **known), bare, closure


_find_traced = insulated_jit(_find)


@insulated_jit
def find_bundled(*arguments: Any) -> Bundle:
    """`_find`, as the program that `find_orbit` shares with each cycle of a continuation."""
    return Bundle.of(_find(*arguments))


Problem = tuple[Packed, OrbitSettings, CycleGuess]


def _if_found(status: OrbitStatus, tree: PyTree) -> PyTree:
    """`tree`, without a derivative if the search failed, lest its NaNs reach a whole batch."""
    ok = status == OrbitStatus.successful
    return jax.tree.map(lambda x: jnp.where(ok, x, lax.stop_gradient(x)), tree)


@lasting_jvp
def _solve(problem: Problem, options: SearchOptions) -> tuple[Cycle, OrbitStatus, Array]:
    # As a kernel, each member of a batch on a CPU takes only the iterations that it needs.
    run = kernel(lambda system, *rest: search(system.unpack(), *rest), hot=False)
    return run(*problem, options)


@_solve.def_jvp
@standard_promotion()
def _solve_jvp(
    primals: tuple[Problem, SearchOptions], tangents: tuple[Any, Any]
) -> tuple[Any, Any]:
    """dz = -(∂r/∂z)⁺ ∂r/∂θ dθ for the residual r. Entries that are not free follow the guess."""
    (problem, _), (change, _) = primals, tangents
    found, status, _ = result = _solve(*primals)
    is_varied = jax.tree.map(lambda x: x is not None, change, is_leaf=lambda x: x is None)
    varied, fixed = eqx.partition(problem, is_varied, is_leaf=lambda x: x is None)

    def evaluate(z: Array, varied: Problem) -> tuple[Cycle, Array]:
        z, (packed, settings, guess) = _if_found(status, (z, eqx.combine(varied, fixed)))
        z = jnp.where(found.free, z, _following(z, unknowns_of(guess)))
        anchor = jax.tree.map(_following, found.guess.anchor, guess.anchor)
        system = with_section(packed.unpack(), settings, anchor)
        model = model_of(system, guess.start, settings.control)
        trial = with_unknowns(found.guess._replace(anchor=anchor), z)
        segments = run_segments(system, model, settings, trial.start, trial.nodes)
        cycle = cycle_of(model, settings, trial, segments)
        return cycle, residual(cycle, energy(model, guess.anchor.point), found)

    z = unknowns_of(found.guess)
    _, linear = jax.linearize(evaluate, z, varied)
    inverse = jnp.linalg.pinv(finite(residual_slope(found)), rtol=RANK(z))
    dz = -found.sizes * (inverse @ linear(jnp.zeros_like(z), change)[1])
    return result, (linear(dz, change)[0], *jax.tree.map(lambda _: None, result[1:]))


def _following(value: Array, given: Array) -> Array:
    """`value`, with the derivative of `given`."""
    if not eqx.is_inexact_array(value):
        return value
    return lax.stop_gradient(value) + (given - lax.stop_gradient(given))
