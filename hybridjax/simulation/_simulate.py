"""`simulate`: checks a call, compiles it once for each structure, and raises on failure."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..compiler._insulation import insulated_jit
from ..integrators._error_control import ErrorControl
from ..integrators._failures import all_finite, first_failure
from ..integrators._interface import AbstractIntegrator
from ..mechanics._checks import check_control, check_state, check_system, is_concrete
from ..mechanics._hold import Hold
from ..mechanics._layout import Layout
from ..mechanics._model import Feedback, Model, layout_of, point_of
from ..mechanics._sampled import Sampled, unsampled
from ..mechanics._snapshot import snapshot
from ..mechanics._state import State, canonical, in_precision
from ..mechanics._switches import with_switches
from ..mechanics._system import Contact, System, with_parameters
from ..numerics._precision import warn_of_default_precision
from ._assemble import assemble
from ._carry import explained
from ._debugging import provoke_nan
from ._grid import (
    MOST_STEPS,
    are_in_order,
    check_output_size,
    checked_times,
    count_steps,
    default_times,
    positive_integer,
)
from ._methods import choose_method, choose_tolerances
from ._progress import progress_bar
from ._run import run
from ._status import Status, raise_on_failure
from ._task import Task
from ._trajectory import Trajectory

DEFAULT_MAX_EVENTS = 4096


@dataclasses.dataclass(frozen=True)
class _Settings:
    """What a compilation depends on besides the shapes, as in `Task`."""

    steps: int
    save_every: int | None
    max_events: int
    until: tuple[int, ...]
    occurrences: int
    has_grid: bool


class _Numbers(NamedTuple):
    """The arguments that may change without a new compilation."""

    t1: Any
    dt: Any
    save_at: Any
    rtol: Any
    atol: Any
    period: Any


def simulate(
    system: System,
    start: State,
    t1: Float[ArrayLike, ""],
    dt: float | None = None,
    *,
    steps: int | None = None,
    method: AbstractIntegrator | None = None,
    control: Feedback | Hold | Sampled | None = None,
    until: str | Sequence[str] | None = None,
    occurrences: int = 1,
    save_every: int | None = 1,
    max_events: int | None = None,
    progress: bool = False,
    throw: bool = True,
    rtol: float | None = None,
    atol: float | None = None,
    save_at: Float[ArrayLike, " rows"] | None = None,
) -> Trajectory:
    """Simulate `system` from `start` to the time `t1`.

    Without `dt` or `steps`, or with `rtol` or `atol`, the steps are error-controlled. Otherwise
    they are fixed, which keeps a variational method symplectic.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`, in any nesting. Derivatives are
    those of the computed motion, with the shift of event times, for a fixed sequence of events.

    Each call reads the model and the control anew, with the globals and attributes that they use.
    It compiles only if they compute something new; other values in arrays are nothing new.

    Args:
        system: The model.
        start: The state to start from, at its time `start.t`.
        t1: The time to end at. It may be traced, unless `dt` is given.
        dt: The length of a step. If it does not divide the interval, the last step is shorter.
            With `rtol` it is the spacing of the rows, and the longest step.
        steps: The number of equal steps, in place of `dt`.
        method: The integrator: by default `Variational`, of order 4 or of the order that suits
            `rtol`; but `Moreau()` for fixed steps of a model with friction, and `Rattle()` for
            those of a `Robot` with friction or colliding shapes.
        control: The input of `system.actuation`: a function or module `control(s) -> u`, a
            `Hold`, or a `Sampled`.
        until: The name of an event to stop just after, or several names.
        occurrences: How often `until` must happen before the run stops.
        save_every: Keep every so many grid points, and the end. `None` keeps only the end.
            Without `dt` or `steps`, the grid of the rows has 1000 intervals.
        max_events: The most events to log before failing. The default is 4096, or a quarter of
            the steps if that is more and rows are saved. Lower it to save memory in big batches.
        progress: Whether to show a progress bar. It shows only outside `jit`, `vmap` and `grad`.
        throw: Whether a failure raises. Otherwise look at the result's `ok` and `status`.
        rtol: The error to aim for, relative to the size of each coordinate and velocity. The
            default is 1e-8, or 1e-4 in float32.
        atol: An absolute error to add to that. Without it, a size is the largest so far.
        save_at: The times of the rows, in order, from the start to `t1`. They may be traced and
            differentiated, and do not change the motion.

    Raises:
        TypeError, ValueError: Before compiling, for a mistake in the model or the call.
        SimulationError: For a failure at run time. Under `jit` or `vmap` it is JAX's runtime
            error with the same message.
    """
    check_state(start)
    system, control = with_parameters(system), with_parameters(control)
    check_system(system)
    control, period = unsampled(control)
    check_control(control)
    given, start = start, canonical(start)
    dtype = start.q.dtype
    warn_of_default_precision(dtype)
    written = system, control
    system, control = snapshot(system, start, control)
    layout = cached_layout(system, start)
    has_grid = dt is not None or steps is not None
    tolerances = choose_tolerances(rtol, atol, has_grid, dtype)
    method = choose_method(method, layout, tolerances, system._has_many_contacts)
    layout = layout.with_slip_events() if method.locates_friction else layout

    steps = count_steps(start.t, t1, dt, steps if has_grid else 1, dtype)
    save_every = None if save_every is None else positive_integer("save_every", save_every)
    if save_at is not None:
        save_at = checked_times(save_at, save_every, start.t, t1, dtype)
    if max_events is None:
        max_events = max(DEFAULT_MAX_EVENTS, steps // 4 if save_every else 0)
    names = [until] if isinstance(until, str) else until or []
    settings = _Settings(
        steps,
        save_every,
        positive_integer("max_events", max_events),
        tuple(map(layout.event, names)),
        positive_integer("occurrences", occurrences),
        has_grid,
    )
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(start)) + 2 * layout.gaps + 1
    events = settings.max_events if layout.events else 0
    rows = len(save_at) if save_at is not None else steps // save_every if save_every else 1
    check_output_size(rows, events, numbers, dtype)

    times = [
        None if x is None else _number(x, dtype) for x in (t1, dt, save_at, *tolerances, period)
    ]
    declared = layout.declared(given.closed)
    arguments: Any = (system, control, start, declared, _Numbers(*times), method, settings)
    showing = progress and is_concrete(arguments)
    with progress_bar(steps if has_grid else None) if showing else contextlib.nullcontext() as bar:
        trajectory = _simulate(*arguments, bar=bar)
        if showing:
            jax.block_until_ready(trajectory)
    if jax.debug_nans.value and is_concrete(arguments) and trajectory.status == Status.non_finite:
        provoke_nan(*written, trajectory.final, float(np.subtract(t1, start.t)) / steps)
    if throw:
        trajectory = raise_on_failure(trajectory, lambda: _penetration(system, trajectory))
    return explained(trajectory, given)


def _penetration(system: System, run: Trajectory) -> str:
    """A sentence on the deepest gap, if the run failed inside an obstacle."""
    if run.status != Status.inside_obstacle or not is_concrete(system, run):
        return ""
    contacts = {name: c for name, c in system.contacts().items() if isinstance(c, Contact)}
    gaps = {name: np.asarray(contact.gap(run.final)) for name, contact in contacts.items()}
    name = min(gaps, key=lambda name: gaps[name].min(initial=np.inf))
    entry = f"Entry {gaps[name].argmin()} of the" if gaps[name].ndim else "The"
    depth = gaps[name].min()
    return f"{entry} gap of contact {name!r} is {depth:.6g}. " if depth < 0 else ""


def _number(value: Any, dtype: Any) -> Any:
    return (np if is_concrete(value) else jnp).asarray(value, dtype)


def cached_layout(system: System, state: State) -> Layout:
    """The layout of `system` for states shaped like `state`, traced once for each structure."""
    system = snapshot(system, state)[0]
    state = state if state.closed is None else state.replace(closed=None)
    leaves, structure = jax.tree.flatten((system, state))
    kinds = tuple(_Shaped(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return _layout(structure, kinds)


@dataclasses.dataclass(frozen=True)
class _Shaped:
    shape: tuple[int, ...]
    dtype: Any


@functools.lru_cache(maxsize=256)
def _layout(structure: Any, kinds: tuple[Any, ...]) -> Layout:
    def like(x: _Shaped) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(x.shape, dtype)

    leaves = [like(x) if type(x) is _Shaped else x for x in kinds]
    return eqx.filter_eval_shape(layout_of, *jax.tree.unflatten(structure, leaves))


@insulated_jit
def _simulate(
    system: System,
    control: PyTree,
    start: State,
    declared: Int[Array, " gaps"],
    numbers: _Numbers,
    method: AbstractIntegrator,
    settings: _Settings,
    *,
    bar: Any,
) -> Trajectory:
    t1, dt, save_at, rtol, atol, period = numbers
    hold = in_precision(control, t1.dtype) if isinstance(control, Hold) else None
    x = point_of(start, declared == 1, None if hold is None else hold(start), system.quaternions)
    sampled = None if period is None else Sampled(control, period)
    if sampled is not None:
        # The loop reads it again, once the start's contacts are known.
        x = x._replace(u=sampled.read(layout_of(system, start), x))
    feedback = control if hold is None and sampled is None else None
    model, x = with_switches(Model(system, x, feedback, method.locates_friction), x)
    dt = (t1 - x.t) / settings.steps if dt is None else dt
    rounding = 8 * jnp.finfo(t1.dtype).eps * (jnp.abs(t1) + jnp.abs(x.t))
    # `count_steps` takes up to 0.01 of a step for rounding; twice that is allowed here.
    valid = (t1 >= x.t - rounding) & (t1 - x.t <= (settings.steps + 0.02) * dt + rounding)
    valid &= model.has_valid_restitution(x)
    valid &= period is None or (period > 0) & (period * MOST_STEPS > t1 - x.t)
    valid &= jnp.all(model.friction.kinetic(x) >= 0)
    valid &= hold is None or jnp.all(jnp.diff(hold.times) >= 0)
    if save_at is not None:
        valid &= are_in_order(save_at, x.t, t1)
    elif not settings.has_grid and settings.save_every is not None:
        save_at = default_times(x.t, t1, settings.save_every)
    code = first_failure(0, non_finite=~all_finite(x.q, x.v, x.t, x.aux, t1), invalid_input=~valid)
    # An empty interval has no time scale of its own, and needs none.
    dt = jnp.where(dt > 0, dt, 1)
    if rtol is not None:
        duration = lax.stop_gradient(jnp.where(t1 > x.t, t1 - x.t, 1))
        method = ErrorControl(method, rtol, atol, duration)
    static = {name: x for name, x in vars(settings).items() if name != "has_grid"}
    task = Task(
        method,
        model,
        x,
        declared,
        dt,
        t1,
        hold,
        code,
        **static,
        save_at=save_at,
        progress=bar,
        sampled=sampled,
    )
    return assemble(task, run(task))
