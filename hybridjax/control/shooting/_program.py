"""The nonlinear program of shooting: one simulation from the input's knots and the duration."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._hold import Hold
from ...mechanics._state import Point, State
from ...mechanics._system import System
from ...numerics.optimisers._box_step import Values, Vector
from ...simulation._simulate import simulate
from ...simulation._trajectory import Trajectory
from .._motion import points_of, states_of
from .._problem import ControlProblem, TracedProblem, aux_of, traced_problem, with_free_state

_SHORTEST = 1e-6
"""The least duration as a share of the longest. At zero no input has any effect."""


class ShootingProgram(eqx.Module):
    """A problem as a function of `z`: the knots, the duration, and a cycle's first state.

    The knots begin on the grid, so that each step has one input.
    """

    system: System
    start: State
    problem: TracedProblem
    method: Any
    steps: int = eqx.field(static=True)
    knots: int = eqx.field(static=True)
    max_events: int = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)

    def __init__(
        self,
        problem: ControlProblem,
        method: Any,
        steps: int,
        knots: int,
        max_events: int,
        rtol: float | None,
    ) -> None:
        self.system, self.start, self.problem = (
            problem.system,
            problem.start,
            traced_problem(problem),
        )
        self.method, self.steps, self.knots, self.max_events = method, steps, knots, max_events
        self.rtol = rtol

    @property
    def edges(self) -> Float[np.ndarray, " knots_and_end"]:
        """The step at which each knot begins, and the number of steps."""
        return np.round(np.linspace(0, self.steps, self.knots + 1)).astype(int)

    def join(self, inputs: Any, duration: Any, q: Any, v: Any, aux: Any = 0) -> Vector:
        """One vector of the unknowns, or of a property of each."""
        x = self.problem.start
        cycle = [] if self.problem.periodic is None else [q + 0 * x.q, v + 0 * x.v]
        cycle += [aux + 0 * aux_of(x)] * bool(cycle)
        inputs = jnp.broadcast_to(inputs, (self.knots, x.u.size)).ravel()
        return jnp.concatenate([inputs, jnp.reshape(duration, 1), *cycle]).astype(x.q.dtype)

    def duration(self, z: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        """The duration among the unknowns."""
        return z[..., self.knots * self.problem.start.u.size]

    def control(self, z: Vector) -> Hold:
        """The input among the unknowns."""
        return self.split(z)[0]

    def split(self, z: Vector) -> tuple[Hold, Float[Array, ""], Float[Array, " cycle"]]:
        """The input, the duration and a cycle's first state.

        In reverse mode one split is one concatenation, where slices would each be padded to `z`.
        """
        x = self.problem.start
        inputs, (duration,), cycle = jnp.split(z, self.knots * x.u.size + np.arange(2))
        times = x.t + self.edges[:-1] * (duration / self.steps)
        return Hold(times, inputs.reshape(self.knots, -1)), duration, cycle

    def bounds(self) -> tuple[Vector, Vector]:
        """The least and the greatest value of each unknown."""
        problem = self.problem
        shortest = jnp.maximum(problem.shortest, _SHORTEST * problem.longest)
        lower = self.join(problem.lower, shortest, *[-np.inf] * 3)
        return lower, self.join(problem.upper, problem.longest, *[np.inf] * 3)

    def simulate(self, start: State, duration: Any, control: Any) -> Trajectory:
        """The motion on this grid."""
        settings: dict[str, Any] = {"steps": self.steps, "max_events": self.max_events}
        settings["rtol"] = self.rtol
        end = start.t + duration
        return simulate(
            self.system, start, end, method=self.method, control=control, throw=False, **settings
        )

    def run(self, z: Vector) -> tuple[Values, Trajectory]:
        """The cost and the rows, which are NaN if the simulation fails, and the motion."""
        start, (control, duration, cycle) = self.start, self.split(z)
        if self.problem.periodic is not None:
            x = with_free_state(self.problem.start, cycle)
            for i in x.space.quaternions:
                x = x._replace(q=x.q.at[i : i + 4].divide(jnp.linalg.norm(x.q[i : i + 4])))
            start = start.replace(q=x.q, v=x.v, aux=x.space.like_aux(x.aux))
        motion = self.simulate(start, duration, control)
        return self.values(control, motion), motion

    def values(self, control: Hold, motion: Trajectory) -> Values:
        """The cost and the rows, given the motion that `control` causes."""
        problem = self.problem
        inputs = control.values[np.repeat(np.arange(self.knots), np.diff(self.edges))]
        rows = self.points(states_of(motion))
        rows = rows._replace(u=jnp.concatenate([inputs, inputs[-1:]]))
        first, last = _take(rows, 0), _take(rows, -1)
        cost = self._integral(rows, motion) + problem.final_cost(last)
        cycle = [] if problem.periodic is None else [problem.periodic(first, last)]
        # Where the input jumps, the path holds for the values on both sides.
        ending = _take(rows, self.edges[1:-1])._replace(u=control.values[:-1])
        path = [jax.vmap(problem.path)(points).ravel() for points in (rows, ending)]
        values = jnp.concatenate([cost[None], problem.goal(last), *cycle, *path])
        return jnp.where(motion.ok, values, jnp.nan)

    @property
    def one_sided(self) -> Bool[np.ndarray, " rows"]:
        """Which rows are those of the path."""
        problem, x = self.problem, self.problem.start
        equal = jax.eval_shape(problem.goal, x).size
        equal += 0 if problem.periodic is None else jax.eval_shape(problem.periodic, x, x).size
        return (
            np.arange(equal + (self.steps + self.knots) * jax.eval_shape(problem.path, x).size)
            >= equal
        )

    def points(self, states: State) -> Point:
        """Stacked states as points without input."""
        return points_of(self.problem.model.layout, states, self.problem.start.u.size)

    def _integral(self, rows: Point, motion: Trajectory) -> Float[Array, ""]:
        """The running cost by the trapezoidal rule, with a node on each side of every event.

        Without those nodes its gradient would miss that a jump of the cost moves in time.
        """
        arriving = leaving = rows
        steps, events = jnp.arange(self.steps + 1), motion.events
        if events.before is not None and events.after is not None and events.t.size:

            def merged(states: State) -> Point:
                def stacked(new: Array, old: Array) -> Array:
                    used = (events.kind >= 0).reshape(-1, *[1] * (new.ndim - 1))
                    return jnp.concatenate([jnp.where(used, new, old[-1]), old])

                return jax.tree.map(stacked, self.points(states), rows)

            arriving, leaving = merged(events.before), merged(events.after)
            order, steps = _in_order_of_time(*jnp.split(arriving.t, [events.t.size]))
            arriving, leaving = _take((arriving, leaving), order)
        begin, end, u = (
            _take(leaving, slice(-1)),
            _take(arriving, slice(1, None)),
            rows.u[steps[:-1]],
        )
        first, second = (jax.vmap(self.problem.running_cost)(x._replace(u=u)) for x in (begin, end))
        return (end.t - begin.t) @ (first + second) / 2


def _in_order_of_time(events: Array, rows: Array) -> tuple[Int[Array, " k"], Int[Array, " k"]]:
    """How to merge these times, each in order already; and the last row up to each place.

    A row at the time of an event comes after it, unless it is the start.
    """
    earlier = jnp.searchsorted(*lax.stop_gradient((rows[1:], events)))
    places = np.arange(1, len(events) + 1) + lax.cummax(earlier)
    is_event = jnp.zeros(len(events) + len(rows), bool).at[places].set(True)
    passed = jnp.cumsum(is_event)
    steps = jnp.arange(len(passed)) - passed
    return jnp.where(is_event, passed - 1, len(events) + steps), steps


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
