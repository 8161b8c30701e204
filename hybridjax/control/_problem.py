"""The statement of an optimal control problem."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..mechanics._checks import (
    check_quaternions,
    check_state,
    check_system,
    is_concrete,
    naming_contacts,
    shaped,
    vector,
)
from ..mechanics._model import Model, layout_of, point_of
from ..mechanics._snapshot import trace_gaps, trace_system
from ..mechanics._space import displacement, has_unit_quaternions
from ..mechanics._state import Point, State, canonical, in_precision
from ..mechanics._system import System, with_parameters
from ..numerics._traced import Traced, staged


class ControlProblem(eqx.Module):
    """Steer a system from a start at least cost.

    The cost is the integral of `running_cost` plus `final_cost`. The functions should be twice
    differentiable. They see a `State` with its time, mode, memory and closed contacts, and an
    input `u` of shape `(inputs,)`, which acts through `system.actuation`.

    New values of the parameters, the start, the duration or the bounds do not recompile, and
    neither do new functions that compute the same. Vary a problem with `replace`.

    Attributes:
        system: The model, as given to `simulate`.
        start: Where the motion begins. With `periodic`, its `q`, `v` and `aux` are only a guess.
        inputs: The length of `u`.
        duration: The total time, or `(shortest, longest)` to leave it free.
        running_cost: `running_cost(s, u)`, a scalar.
        final_cost: `final_cost(s)`, a scalar.
        goal: `goal(s)`, residuals that vanish at the end.
        path: `path(s, u)`, values that stay non-negative throughout.
        input_bounds: `(lower, upper)`: scalars, or one value for each input. Either may be
            infinite. By default they are a robot's `input_limits`.
        periodic: `True` frees those three, and requires the motion to end with them.
            A function `periodic(start, end)` gives the residuals that tie the two states instead,
            for a gait that moves forward. The cycle ends with the last event of its sequence.
    """

    system: System
    start: State
    inputs: int = eqx.field(static=True)
    duration: Any
    running_cost: Callable[[State, Array], ArrayLike] | None = None
    final_cost: Callable[[State], ArrayLike] | None = None
    goal: Callable[[State], Any] | None = None
    path: Callable[[State, Array], Any] | None = None
    input_bounds: tuple[Any, Any] | None = None
    periodic: Callable[[State, State], Any] | bool = False

    def __check_init__(self) -> None:
        check_system(self.system)
        check_state(self.start)
        check_quaternions(self.system, self.start)
        if not isinstance(self.inputs, numbers.Integral) or self.inputs < 1:
            raise ValueError(f"inputs must be the number of inputs, 1 or more: {self.inputs!r}.")
        for name in ("running_cost", "final_cost", "goal", "path"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function of the state: {getattr(self, name)!r}.")
        if not (isinstance(self.periodic, bool) or callable(self.periodic)):
            raise TypeError(f"periodic must be True or a function of two states: {self.periodic!r}")
        object.__setattr__(self, "start", self.start.replace(memory=_as_arrays(self.start.memory)))
        object.__setattr__(self, "system", with_parameters(self.system))
        object.__setattr__(self, "duration", _checked_duration(self.duration))
        object.__setattr__(self, "input_bounds", checked_bounds(self.input_bounds, self.inputs))

    def replace(self, **changes: Any) -> "ControlProblem":
        """A copy with the given fields changed, as in `problem.replace(duration=3.0)`."""
        return dataclasses.replace(self, **changes)


def snapshot_of(problem: ControlProblem, solver: str) -> ControlProblem:
    """The problem in float64, with its system and its functions as they compute now."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            f"{solver} needs float64. Call hybridjax.configure() before making any array."
        )
    if problem.start.q.dtype != jnp.float64:
        problem = in_precision(problem, jnp.float64)
    names = ("running_cost", "final_cost", "goal", "path", "periodic")
    functions = {name: getattr(problem, name) for name in names if callable(getattr(problem, name))}
    given = problem.system, canonical(problem.start), np.zeros(problem.inputs), functions
    return problem.replace(**staged(_take, given)(given), input_bounds=_bounds_of(problem))


def _bounds_of(problem: ControlProblem) -> Any:
    """The given bounds, or else those that a robot clips to: beyond them a solver sees no slope."""
    limits = problem.system._input_clip
    fits = limits is not None and limits.shape == (2, problem.inputs)
    return limits if fits and problem.input_bounds is None else problem.input_bounds


def _take(given: tuple[System, State, Array, dict[str, Any]]) -> dict[str, Any]:
    system, start, u, functions = in_precision(given, jnp.float64)
    s, gaps = trace_gaps(system, start)
    arguments = {"running_cost": (s, u), "path": (s, u), "periodic": (s, s)}
    with naming_contacts(system):
        return {"system": trace_system(system, s, gaps, u)} | {
            name: Traced.by_content(function, *arguments.get(name, (s,)))
            for name, function in functions.items()
        }


class TracedProblem(eqx.Module):
    """What a transcription sees of a problem: functions of a `Point`, none of them missing.

    Whatever the user's functions closed over is among its leaves.

    Attributes:
        model: The system, driven by `Point.u`.
        start: The start, with the contacts that it declares closed and a zero input.
        shortest: The least total time.
        longest: The greatest total time. It equals `shortest` if the duration is fixed.
        lower: The least value of each input.
        upper: The greatest value of each input.
        running_cost: A scalar.
        final_cost: A scalar.
        goal: A vector.
        path: A vector.
        periodic: A vector, from the first and the last `Point`; `None` if the start is fixed.
    """

    model: Model
    start: Point
    shortest: Float[Array, ""]
    longest: Float[Array, ""]
    lower: Float[Array, " inputs"]
    upper: Float[Array, " inputs"]
    running_cost: Traced
    final_cost: Traced
    goal: Traced
    path: Traced
    periodic: Traced | None

    def __init__(self, problem: ControlProblem) -> None:
        dtype, start = problem.start.q.dtype, problem.start
        problem = in_precision(problem, dtype)
        layout = layout_of(problem.system, start)
        u, closed = jnp.zeros(problem.inputs, dtype), layout.declared(start.closed) > 0
        self.start = x = point_of(start, closed, u, layout.space.quaternions)
        self.model = Model(problem.system, x)
        span = problem.duration if isinstance(problem.duration, tuple) else (problem.duration,) * 2
        self.shortest, self.longest = span
        self.lower, self.upper = (u + bound for bound in problem.input_bounds or (-np.inf, np.inf))

        def scalar(name: str, *args: Any) -> Array:
            function = getattr(problem, name)
            return shaped(name, function(*args) if function else 0.0, (), dtype)

        def residuals(name: str, *args: Any) -> Array:
            function = getattr(problem, name)
            values = function(*args) if function else ()
            parts = values if isinstance(values, list | tuple) else [values]
            if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(parts)):
                raise TypeError(
                    f"{name} returned booleans. Return a - b in place of a >= b or a == b."
                )
            return jnp.concatenate([u[:0], *(vector(name, part, dtype).ravel() for part in parts)])

        def periodic(first: Point, last: Point) -> Array:
            if problem.periodic is True:
                changes = last.v - first.v, aux_of(last) - aux_of(first)
                return jnp.concatenate([displacement(first, last.q), *changes])
            return residuals("periodic", layout.state(first), layout.state(last))

        self.running_cost = Traced(lambda x: scalar("running_cost", layout.state(x), x.u), x)
        self.final_cost = Traced(lambda x: scalar("final_cost", layout.state(x)), x)
        self.goal = Traced(lambda x: residuals("goal", layout.state(x)), x)
        self.path = Traced(lambda x: residuals("path", layout.state(x), x.u), x)
        self.periodic = None if problem.periodic is False else Traced(periodic, x, x)

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether the ranges are in order. Only traced ones can fail this."""
        times = (self.shortest >= 0) & (self.shortest <= self.longest) & (self.longest > 0)
        bounces = self.model.has_valid_restitution(self.start)
        ordered = times & jnp.isfinite(self.longest) & jnp.all(self.lower <= self.upper)
        return ordered & bounces & has_unit_quaternions(self.start)


@eqx.filter_jit
def traced_problem(problem: ControlProblem) -> TracedProblem:
    """The `TracedProblem`. Like problems give the same jaxprs, so what uses them is traced once."""
    return TracedProblem(problem)


def aux_of(x: Point) -> Float[Array, "*batch aux"]:
    """The auxiliary states, as an empty vector if there are none."""
    return x.v[..., :0] if x.aux is None else x.aux


def free_state(x: Point) -> Float[Array, " state"]:
    """What a cycle is free to begin with: `q`, `v` and `aux`."""
    return jnp.concatenate([x.q, x.v, aux_of(x)])


def with_free_state(x: Point, values: Float[Array, " state"]) -> Point:
    """The inverse of `free_state`."""
    q, v, aux = jnp.split(values, [x.q.size, x.q.size + x.v.size])
    return x._replace(q=q, v=v, aux=None if x.aux is None else aux)


def _as_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else np.asarray(leaf), tree)


def _real(what: str, value: Any) -> Any:
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold numbers, got {value!r}.") from error


def _checked_duration(duration: Any) -> Any:
    span = _real("duration", duration)
    if span.shape not in ((), (2,)):
        raise ValueError(f"duration must be a number or (shortest, longest), got {duration!r}.")
    if is_concrete(span):
        shortest, longest = np.broadcast_to(span, 2)
        if not (0 <= shortest <= longest < np.inf and longest > 0):
            raise ValueError(
                "duration must be positive and finite, or (shortest, longest) with "
                f"0 <= shortest <= longest, got {duration!r}."
            )
    return (span[0, ...], span[1, ...]) if span.ndim else span


def checked_bounds(bounds: Any, inputs: int) -> Any:
    """`(lower, upper)` as arrays, or `None`."""
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"input_bounds must be a pair (lower, upper), got {bounds!r}.")
    lower, upper = (
        _real("input_bounds", missing if bound is None else bound)
        for bound, missing in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not {lower.shape, upper.shape} <= {(), (1,), (inputs,)}:
        raise ValueError(
            f"input_bounds has shapes {lower.shape} and {upper.shape}. Give scalars, or one value "
            f"for each of the {inputs} inputs."
        )
    if is_concrete(lower, upper) and not np.all(np.asarray(lower) <= np.asarray(upper)):
        raise ValueError(f"input_bounds must be (lower, upper) in that order, got {bounds!r}.")
    return lower, upper
