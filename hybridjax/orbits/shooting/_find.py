"""`find_orbit`, and the orbit's derivative by the implicit function theorem."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ...compiler._kernel import kernel
from ...mechanics._checks import check_state, check_system, is_concrete
from ...mechanics._dynamics import energy
from ...mechanics._hold import Hold
from ...mechanics._model import Feedback, Model
from ...mechanics._snapshot import snapshot
from ...mechanics._state import Point, State
from ...mechanics._system import System, with_parameters
from ...simulation._grid import count_steps, positive_integer
from .._orbit import Orbit, OrbitStatus
from .._settings import OrbitSettings, Packed
from .._tolerance import RANK
from .._vector import as_point, finite, layout_for, vector_of, with_vector
from ._cycle import Cycle, residual, residual_slope, run_cycle
from ._floquet import orbit_of
from ._search import SearchOptions, search


def find_orbit(
    system: System,
    guess: State,
    section: str,
    *,
    dt: float,
    max_period: float,
    method: Any = None,
    control: Feedback | Hold | None = None,
    crossings: int = 1,
    max_events: int = 1024,
    max_iterations: int = 100,
) -> Orbit:
    """Find a periodic orbit, stable or not, by Newton shooting on the return map to an event.

    A cycle may end translated by any symmetry of the model: a runner's position and foothold
    advance, a clock in memory runs on, an angle gains a turn. Periodic forcing is recognised too;
    the phase `guess.t` is then an unknown, and the period a multiple of the forcing's. Of a
    conservative family, the orbit with the energy of the guess is returned.

    Works under `jit`, `vmap` and both modes of differentiation, multipliers included. A search
    that fails does not raise: look at the result's `ok` and `status`.

    Args:
        system: The model.
        guess: A state near the one just after the section event. It need not lie on the section.
        section: The name of an event, such as `"ground.release"` or a transition's.
        dt: The length of a step.
        max_period: How long to wait for the return, over all crossings.
        method: The integrator, as for `simulate`.
        control: The input, as for `simulate`.
        crossings: How often the event happens in one period.
        max_events: The most events of any kind in one period.
        max_iterations: The most cycles to simulate.

    Raises:
        TypeError, ValueError: Before compiling, for a mistake in the model or the call.
    """
    check_state(guess, "guess")
    system, control = with_parameters(system), with_parameters(control)
    check_system(system)
    if control is not None and not callable(control):
        raise TypeError(f"control must be a function of the state or a Hold, got {control!r}.")
    if not isinstance(section, str):
        raise TypeError(f"section must be the name of one event, got {section!r}.")
    system, feedback = snapshot(system, guess, control)
    layout = layout_for(system, guess)
    layout.event(section)
    x = as_point(layout, guess)
    settings = OrbitSettings(
        section,
        _duration("dt", dt),
        count_steps(0.0, _duration("max_period", max_period), dt, None, x.q.dtype),
        positive_integer("crossings", crossings),
        positive_integer("max_events", max_events),
        Packed(with_parameters(method)),
        Packed(control),
    )
    options = SearchOptions.plain(
        layout, section, x, positive_integer("max_iterations", max_iterations)
    )
    orbit = find(system, settings.with_control(feedback), x, options)[0]
    return dataclasses.replace(orbit, settings=settings)


def _duration(name: str, value: Any) -> float:
    if not is_concrete(value):
        raise TypeError(f"{name} sets the number of steps, so it cannot be traced.")
    if np.ndim(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive and finite number, got {value!r}.")
    return float(value)


@eqx.filter_jit
def find(
    system: System, settings: OrbitSettings, guess: Point, options: SearchOptions
) -> tuple[Orbit, tuple[Cycle, Array, Array]]:
    """The orbit; and for continuation its cycle, with the residual and its slope."""
    cycle, status, count = _solve((Packed(system), settings, guess), options)
    packed, inner = _if_found(status, (Packed(system), settings))
    orbit = orbit_of(packed.unpack(), inner, cycle, status, count)
    cycle = lax.stop_gradient(cycle._replace(trajectory=None))  # type: ignore[arg-type]
    closure = residual(cycle, cycle.energy, cycle), residual_slope(cycle)
    return dataclasses.replace(orbit, settings=settings), (cycle, *closure)


Problem = tuple[Packed, OrbitSettings, Point]


def _if_found(status: OrbitStatus, tree: PyTree) -> PyTree:
    """`tree`, without a derivative if the search failed, lest its NaNs reach a whole batch."""
    ok = status == OrbitStatus.successful
    return jax.tree.map(lambda x: jnp.where(ok, x, lax.stop_gradient(x)), tree)


@eqx.filter_custom_jvp
def _solve(problem: Problem, options: SearchOptions) -> tuple[Cycle, OrbitStatus, Array]:
    # As a kernel, each member of a batch on a CPU takes only the iterations that it needs.
    run = kernel(lambda system, *rest: search(system.unpack(), *rest))
    return run(*problem, options)


@_solve.def_jvp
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
        system, given = packed.unpack(), vector_of(guess)
        z = jnp.where(found.symmetry.free, z, lax.stop_gradient(z - given) + given)
        cycle = run_cycle(system, settings, with_vector(found.start, z))
        return cycle, residual(cycle, energy(Model(system, guess, settings.control), guess), found)

    z = vector_of(found.start)
    _, linear = jax.linearize(evaluate, z, varied)
    inverse = jnp.linalg.pinv(finite(residual_slope(found)), rtol=RANK(z))
    dz = -found.scale * (inverse @ linear(jnp.zeros_like(z), change)[1])
    return result, (linear(dz, change)[0], *jax.tree.map(lambda _: None, result[1:]))
