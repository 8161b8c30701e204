"""What the loop asks of an integrator."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..mechanics._jump import apply_reset
from ..mechanics._layout import Layout
from ..mechanics._model import Model
from ..mechanics._state import Point
from ._error_norm import Sizes
from ._failures import all_finite, first_failure
from ._guards import Guards, Probe

START = -1
"""In place of a guard's number: the run is starting."""

MOST_GAIN = 16
"""Error control counts on a step to be up to so many times more accurate than its `Comparison`."""

MethodState = Any
"""A named tuple of arrays: the `Point` `x`, and whatever else a method knows of the contacts."""


class PlainState(NamedTuple):
    """The state of a method without contacts."""

    x: Point


class Span(NamedTuple):
    """The step that the loop asks for. `replay_step` is given only the first three fields.

    Attributes:
        h: Its length, which may be zero.
        remaining: The time from its start to the next grid point or change of the held input.
        dt: The length of a whole step, which is the time scale of tolerances.
        end: The time at its end, without the rounding of `t + h`.
        new_input: Whether the held input changes at its end.
        safe: The longest partial step from this start that has shown no event.
        trials: How many partial steps have been tried from this start.
        speculative: Whether this is the fast path, which rolls back a step that meets an event.
    """

    h: Float[Array, ""]
    remaining: Float[Array, ""]
    dt: Float[Array, ""]
    end: Any = None
    new_input: Any = False
    safe: Probe | None = None
    trials: Any = 0
    speculative: bool = False


class Step(NamedTuple):
    """What `AbstractIntegrator.step` returns. Only `state` is required.

    Attributes:
        state: The state at the end.
        record: What `replay_step` needs to know, such as the solution of implicit equations.
        solver: The solver state for going on from the end.
        retry: The solver state for trying another length from the same start.
        guards: The guards at the end. By default the loop reads those of the transitions.
        rejected: If the step is of no use, the code of the reason. The loop then tries again, no
            further than `longest_step`.
        stale: Whether the guards at the end do not hold for the next step, and must be read anew.
            The loop keeps the state of a step of length zero that says so.
        code: A failure that ends the run, or zero.
        contact_events: Those that it has passed over, as in `Jump`. The loop logs them at its end,
            and closes and opens the contacts. Error control does not take such a step.
    """

    state: MethodState
    record: PyTree = None
    solver: PyTree = None
    retry: PyTree = None
    guards: Guards | None = None
    rejected: Any = 0
    stale: Any = False
    code: Any = 0
    contact_events: Bool[Array, " sources"] | None = None


class Comparison(NamedTuple):
    """What error control holds a step against.

    Attributes:
        misses: How far its end is from one that is reached in another way.
        order: That of the less accurate way, whose error their difference shows.
        middle: The guards halfway along the step.
    """

    misses: Sizes
    order: int
    middle: Guards


class Trigger(NamedTuple):
    """The cause of a jump.

    Attributes:
        guard: The number of the guard that fired, or `START`.
        residue: A bound on that guard's distance from zero, as it was located.
        declared: The start's `closed`, as `Layout.declared` gives it.
        dt: The length of a whole step.
    """

    guard: Int[Array, ""]
    residue: Float[Array, ""]
    declared: Int[Array, " gaps"]
    dt: Float[Array, ""]


class Jump(NamedTuple):
    """What `AbstractIntegrator.jump` returns.

    Attributes:
        state: The state after the event.
        record: What `replay_jump` needs to know, such as the contacts that took part.
        solver: The solver state for going on.
        contact_events: Flags for every gap's impact, then its closing, then its release; then
            those of `Layout.slip_events`.
        code: A failure that ends the run, or zero.
        guards: Those after it. That spares the loop a step of length zero to read them, unless one
            is at its event.
    """

    state: MethodState
    record: PyTree
    solver: PyTree
    contact_events: Bool[Array, " sources"]
    code: Int[Array, ""]
    guards: Guards | None = None


class ContactReport(NamedTuple):
    """What the contacts do at one state, each dict as in `Trajectory`."""

    contact_force: dict[str, Array]
    friction_force: dict[str, Array]
    slip: dict[str, Array]
    sticking: dict[str, Array]


class Regime(NamedTuple):
    """A common kind of motion, such as free flight, that long runs compile a faster loop for.

    Attributes:
        applies: Whether a state and a solver state are of this kind.
        specialise: Returns both, with all that the regime implies replaced by constants.
    """

    applies: Callable[[MethodState, PyTree], Bool[Array, ""]]
    specialise: Callable[[MethodState, PyTree], tuple[MethodState, PyTree]]


class AbstractIntegrator(eqx.Module):
    """The base class of the methods that `simulate` takes.

    A method takes steps and resolves jumps. The loop owns the grid, held inputs, the search for
    events, the log, the rows, batching, and the derivative of event times. An explicit method for
    systems without contacts or constraints needs only `step`.

    A method has three kinds of data, all pytrees of arrays whose shapes never change:

    - The *state* is a named tuple. Its field `x` has `q`, `v`, `t`, `mode`, `closed`, `memory`
      and the held input `u`; change either with `_replace`. Derivatives pass through the state.
    - The *solver state* holds guesses and limits, which have no derivative.
    - A *record* holds what one step or jump found, so that it can be replayed as a smooth map.

    The `model` that a method is given has the functions `lagrangian(x)`, `force(x)`,
    `constraints(x)`, `gaps(x)` and `guards(x)`. A method's own fields must be arrays or static.

    Attributes:
        steps_over_sliding: Whether the steps follow a motion that slides along a switch, by
            crossing it back and forth. Otherwise such a motion ends the run.
        locates_friction: Whether sticking and slipping are events.
    """

    steps_over_sliding: ClassVar[bool] = False
    locates_friction: ClassVar[bool] = False

    def check(self, layout: Layout) -> None:
        """Raise a `ValueError` for a model that the method cannot simulate."""
        if layout.contacts or layout.sliders or layout.constraints:
            raise ValueError(
                f"{type(self).__name__} cannot simulate contacts or constraints. "
                "Use method=Variational() or method=Moreau()."
            )
        layout.refuse(type(self).__name__, "quaternions", "aux")

    def init(self, model: Model, x: Point) -> tuple[MethodState, PyTree]:
        """The state and the solver state at the start. A `jump` follows before any step."""
        return PlainState(x), None

    @abc.abstractmethod
    def step(self, model: Model, state: MethodState, solver: PyTree, span: Span) -> Step:
        """Advance `q`, `v` and `t` by the time `span.h`.

        To locate an event the loop tries several lengths from one start, zero among them, so the
        result must be smooth in `span.h` and must not divide by it.
        """

    def jump(self, model: Model, state: MethodState, solver: PyTree, trigger: Trigger) -> Jump:
        """Resolve an event, or the start. By default, apply the transition's reset."""
        x = apply_reset(model, state.x, trigger.guard)
        code = first_failure(0, non_finite=~all_finite(x.q, x.v))
        return Jump(state._replace(x=x), None, solver, jnp.zeros(0, bool), code)

    def replay_step(
        self, model: Model, state: MethodState, span: Span, record: PyTree
    ) -> tuple[MethodState, PyTree]:
        """The end of a recorded step and its record, as functions that JAX can differentiate.

        By default this is `step` itself, which must then have no `while_loop`.
        """
        span = span._replace(end=state.x.t + span.h)
        return self.step(model, state, self.init(model, state.x)[1], span)[:2]

    def replay_jump(
        self, model: Model, state: MethodState, guard: Array, dt: Array, record: PyTree
    ) -> tuple[MethodState, PyTree]:
        """The state after a recorded jump and its record, likewise."""
        return state._replace(x=apply_reset(model, state.x, guard)), record

    def replay_guards(self, model: Model, state: MethodState, record: PyTree) -> Array:
        """The guards' values, up to constants, as a function of what `replay_step` returns."""
        return model.guards(state.x)

    def guard_counts(self, model: Model) -> tuple[int, int]:
        """How many guards follow those of `model.guards`, of two kinds.

        The first kind belongs to contacts: it must never be negative, and its zero is a jump. The
        zero of the second kind only ends the step.
        """
        return 0, 0

    def error_order(self) -> int | None:
        """The order of accuracy, if the method's steps can be error-controlled."""
        return None

    def compare(
        self, model: Model, state: MethodState, solver: PyTree, span: Span, step: Step
    ) -> Comparison | None:
        """For that step from `state`, if there is a cheaper `Comparison` than two half steps."""
        return None

    def longest_step(self, solver: PyTree) -> Float[Array, ""] | None:
        """The longest step to try next, if there is a limit besides the grid."""
        return None

    def _free_steps(self, solver: PyTree) -> Int[Array, ""] | int:
        """How many of the steps so far do not count against the run's budget."""
        return 0

    def report(self, model: Model, state: MethodState) -> ContactReport:
        """What the contacts do, for a saved row."""
        return ContactReport({}, {}, {}, {})

    def regimes(self, model: Model) -> Sequence[Regime]:
        """The kinds of motion that are worth a loop of their own."""
        return ()
