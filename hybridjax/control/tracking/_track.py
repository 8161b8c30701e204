"""The front door of tracking: checks the call, and puts the feedback law together."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ...mechanics._checks import check_system, is_concrete
from ...mechanics._hold import Hold
from ...mechanics._model import Model, point_of
from ...mechanics._sampled import Sampled
from ...mechanics._snapshot import snapshot
from ...mechanics._state import State
from ...mechanics._system import System, with_parameters
from ...simulation._grid import positive_integer
from ...simulation._simulate import cached_layout
from ...simulation._trajectory import Trajectory
from .._motion import flat_aux
from .._plan import Plan
from .._problem import aux_of, checked_bounds
from ._ending import check_cycle, check_rest, with_rest
from ._linearise import linearise, saltations
from ._reference import SAME_TIME, Jumps, Knots, knots_of
from ._riccati import Ending, gains
from ._tables import Feedforward, Nominal, phases_of, repeated, tabulate
from ._tracker import Repetition, Tracker
from ._vector import nearer_signs

_STILL = 1e-4
"""A velocity or a jump that is this small, against the motion's range, counts as none."""


def track(
    system: System,
    plan: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    *,
    input_bounds: tuple[Any, Any] | None = None,
    inputs: int | None = None,
) -> Tracker:
    """A feedback control for `simulate` that keeps a motion to a plan or to a periodic orbit.

    It is time-varying LQR, which minimises ∫ eᵀQe + δuᵀRδu for the error e of (q, v), with the
    saltation matrix of each event. An event may come early or late, by up to half the time to its
    neighbours. An orbit or a periodic plan repeats for ever, moving on if it does; a plan that ends
    at rest is held there. If the model cannot do either, `track` warns. The reference keeps its
    clock, so start at its time `t`.

    `track` runs on the host. The control is a pytree that works under `jit`, `vmap` and `grad`.

    Args:
        system: The model to design for. The control may then be used on another.
        plan: A result of `optimize` or of `find_orbit`.
        Q: The weight of the error: a number, a diagonal or a matrix. By default the identity. A
            quaternion's error is a turn, with three entries. Further entries may weigh `aux`.
        R: That of the input's change, likewise. It must be positive definite.
        input_bounds: `(lower, upper)`. By default those of the plan's problem.
        inputs: The length of `u`, for an orbit without a control. By default that of `R`, or else
            the shortest that `system.actuation` takes.

    Raises:
        TypeError, ValueError: For a mistake in the call, or a plan that is not one of `system`.
    """
    system = with_parameters(system)
    check_system(system)
    run, control = _checked_motion(system, plan)
    count = _count_inputs(system, run.final, control, inputs, R)
    weights = _state_weight(Q, run), _weight("R", R, count, True)
    own = plan.input_bounds if isinstance(plan, Plan) else None
    bounds = checked_bounds(own if input_bounds is None else input_bounds, count)
    bounds = bounds or (-np.inf, np.inf)

    model = _model(system, run, count)
    knots, jumps = knots_of(model, run)
    feedforward = _feedforward(model, knots, control, count)
    design = _design(model, knots, jumps, feedforward, weights, _ending(plan, run), bounds)
    nominal, feedforward, cycle = design
    parts = *tabulate(nominal, feedforward), cycle, bounds
    return Tracker(*jax.tree.map(jnp.asarray, parts), model.layout)  # type: ignore[call-arg]


def _repetition(nominal: Nominal, signs: np.ndarray, quaternions: tuple[int, ...]) -> Repetition:
    t, shift, modes = nominal.t, signs * nominal.z[-1] - nominal.z[0], nominal.discrete[:, 0]
    for i in quaternions:
        if np.abs(shift[i : i + 4]).max() > _STILL:
            raise ValueError(
                f"The cycle ends with another orientation q[{i}:{i + 4}] than it begins with, so "
                "track cannot repeat it. Use a cycle of a whole turn."
            )
        shift[i : i + 4] = 0
    return Repetition(t[0], t[-1] - t[0], shift, modes[-1] - modes[0])


def _design(
    model: Model,
    knots: Knots,
    jumps: Jumps,
    inputs: Feedforward,
    weights: Any,
    ending: Ending,
    bounds: Any,
) -> tuple[Nominal, Feedforward, Repetition | None]:
    """The reference with its gains, its input, and how it repeats."""
    x: Any = knots.x
    ends_phase = np.isin(np.arange(len(x.t)), jumps.knot) & _changes(knots)
    u = [inputs.within(x.t[own[0]], x.t[own[-1]], x.t[own]) for own in phases_of(ends_phase)]
    knots = knots._replace(x=x._replace(u=np.concatenate(u).astype(x.q.dtype)))
    matrices = np.asarray(saltations(model, knots, jumps)) if len(jumps.knot) else ()
    across = dict(zip(jumps.knot, matrices, strict=True))
    if ending == "at rest":
        knots, inputs = with_rest(model, knots, inputs)
        x, ends_phase = knots.x, np.append(ends_phase, False)
    linear = jax.device_get(linearise(model, knots))
    if not all(np.isfinite(part).all() for part in (*linear, matrices)):
        raise ValueError("The dynamics have no finite derivative along the plan. Check the model.")
    if ending == "at rest":
        check_rest(model, knots, linear, bounds)
        # The plan's own last knot already has the cost of staying.
        across[len(x.t) - 2] = np.eye(linear.z.shape[1])
        still = np.arange(len(x.t))[:, None] == len(x.t) - 1
        linear = linear._replace(field=linear.field * ~still, bend=linear.bend * ~still)
    quaternions = model.layout.space.quaternions
    signs = np.asarray(nearer_signs(quaternions, linear.z[0], linear.z[-1]))
    K = gains(x.t, linear, across, weights, ending, signs)
    # The time has no error.
    K[:, :, linear.masses.shape[1] + aux_of(x).shape[1]] = 0
    discrete = np.column_stack([x.mode, x.closed]).astype(np.int32)
    has_events = np.isin(np.arange(len(x.t)), jumps.knot)
    nominal = Nominal(
        x.t, linear.z, linear.field, K, linear.masses, linear.bend, discrete, has_events, ends_phase
    )
    if ending != "periodic":
        return nominal, inputs, None
    cycle = _repetition(nominal, signs, quaternions)
    check_cycle(model, knots, linear, cycle)
    return *repeated(nominal, inputs, cycle, signs), cycle


def _changes(knots: Knots) -> np.ndarray:
    """Whether the next knot has another state or mode, or a contact more."""
    x = knots.x
    leaves = (
        np.reshape(leaf, (len(x.t), -1)) for leaf in jax.tree.leaves((x.q, x.v, x.aux, x.memory))
    )
    values = np.hstack([*leaves, x.mode[:, None]]).astype(float)
    jumps = np.abs(np.diff(values, axis=0)) > _STILL * np.ptp(values, axis=0) + SAME_TIME * np.abs(
        values[1:]
    )
    return np.append(jumps.any(axis=1) | np.any(x.closed[1:] > x.closed[:-1], axis=1), False)


def _ending(plan: Any, run: Trajectory) -> Ending:
    still = _STILL * np.abs(run.v).max()
    repeats = plan.periodic if isinstance(plan, Plan) else True
    if repeats and np.abs(run.final.v - run.v[0]).max() > still:
        raise ValueError(
            "The cycle ends with other velocities than it begins with, so it cannot be repeated. "
            "Plan a whole period, or let the last reset relabel the coordinates."
        )
    return "periodic" if repeats else "at rest" if np.abs(run.final.v).max() <= still else "free"


def _feedforward(model: Model, knots: Knots, control: Any, count: int) -> Feedforward:
    """A held input at the middle of each of its pieces between knots, a feedback at the knots."""
    t, near = knots.x.t, SAME_TIME * np.ptp(knots.x.t)
    if control is not None and not isinstance(control, Hold):
        u = jax.vmap(lambda x: jnp.ravel(jnp.asarray(control(model.layout.state(x)))))(knots.x)
        # The two knots of an instant are moved apart, into their own phases.
        twins = np.diff(t) == 0
        return Feedforward(t + near * (np.append(0, twins) - np.append(twins, 0)), np.asarray(u))
    hold = jax.device_get(Hold([t[0]], np.zeros((1, count))) if control is None else control)
    edges = np.unique(np.append(t, np.clip(hold.times, t[0], t[-1])))
    middles = ((edges[1:] + edges[:-1]) / 2)[np.diff(edges) > near]
    values = np.vstack([np.zeros(count), hold.values.reshape(-1, count)])
    return Feedforward(middles, values[np.searchsorted(hold.times, middles, "right")])


def _model(system: System, run: Trajectory, count: int) -> Model:
    system = snapshot(system, run.final, Hold([0.0], np.zeros((1, count))))[0]
    layout = cached_layout(system, run.final)
    names = layout.events, layout.with_slip_events().events
    if run.events.names not in names or set(layout.frictional) != set(run.slip):
        raise ValueError(
            f"The plan is of a model with the events {run.events.names} and friction at "
            f"{tuple(run.slip)}, but this one has {layout.events} and {layout.frictional}."
        )
    blank: tuple[Any, Any] = np.zeros(layout.gaps, bool), np.zeros(count)
    return _traced_model(system, point_of(run.final, *blank, layout.space.quaternions))


_traced_model = eqx.filter_jit(lambda system, x: Model(system, x))


def _checked_motion(system: System, plan: Any) -> tuple[Trajectory, Any]:
    """The trajectory of a plan or an orbit, on the host, and its control."""
    run = getattr(plan, "trajectory", None)
    if not isinstance(run, Trajectory) or not (isinstance(plan, Plan) or hasattr(plan, "settings")):
        raise TypeError(f"track needs a Plan or an Orbit, got {type(plan).__name__}.")
    if not is_concrete(system, run) or run.t.ndim != 1:
        raise TypeError("track needs one finished plan, so it cannot be traced. Its result can.")
    # A plan need not be optimal, but its motion must be one.
    if not (run.ok if isinstance(plan, Plan) else plan.ok):
        raise ValueError("There is no motion to track, as its search failed. Look at its status.")
    run = jax.device_get(run)
    if isinstance(plan, Plan):
        return run, plan.control
    if not isinstance(plan.settings.section, str):
        run = _without_event(run, plan.settings.event)
    control = plan.settings.control
    if isinstance(control, Sampled) or not (isinstance(control, Hold | None) or callable(control)):
        raise TypeError(
            "track cannot tell this orbit's input, as its control is Sampled or was lost in a "
            "file. Find it again from orbit.state, with a feedback or a Hold."
        )
    return run, control


def _without_event(run: Trajectory, name: str) -> Trajectory:
    """`run` without the crossings of a section that is no event of the model."""
    names, kind = run.events.names, run.events.kind
    number = names.index(name)
    kept: Any = np.where(kind == number, -1, kind - (kind > number))
    events = dataclasses.replace(run.events, names=names[:number] + names[number + 1 :], kind=kept)
    return dataclasses.replace(run, events=events)


def _count_inputs(system: System, state: State, control: Any, inputs: int | None, R: Any) -> int:
    if control is not None:
        return jax.eval_shape(lambda s: jnp.asarray(control(s)), state).size
    if inputs is not None or np.ndim(R):
        return len(R) if inputs is None else positive_integer("inputs", inputs)
    for count in range(1, 1 + state.v.size):
        try:
            model = snapshot(system, state, Hold([0.0], np.zeros((1, count))))[0]
            gaps = cached_layout(model, state).gaps
            Model(
                model, point_of(state, jnp.zeros(gaps, bool), jnp.zeros(count), system.quaternions)
            )
        except (TypeError, ValueError, IndexError):
            continue
        return count
    raise ValueError("Cannot tell how many inputs the system's actuation takes. Pass inputs=...")


def _state_weight(Q: Any, run: Trajectory) -> np.ndarray:
    """The weight of a displacement, `v` and `aux`. That of `aux` is zero unless `Q` is so long."""
    size, aux = 2 * run.v.shape[1], flat_aux(run).shape[1]
    if np.shape(Q)[:1] == (size + aux,):
        return _weight("Q", Q, size + aux, False)
    return np.pad(_weight("Q", Q, size, False), (0, aux))


def _weight(name: str, given: Any, size: int, definite: bool) -> np.ndarray:
    value = np.asarray(1.0 if given is None else given, float)
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must be a number, a diagonal of length {size} or a {size} x {size} matrix, "
            f"but it has shape {value.shape}."
        )
    matrix = (value + value.T) / 2 if value.ndim == 2 else np.diag(np.broadcast_to(value, size))
    values = np.linalg.eigvalsh(matrix) if np.isfinite(matrix).all() else np.array([np.nan])
    rounding = size * np.finfo(float).eps * np.abs(values).max()
    if not (values[0] > 0 if definite else values[0] >= -rounding):
        raise ValueError(
            f"{name} must be finite and positive {'' if definite else 'semi'}definite."
        )
    return matrix
