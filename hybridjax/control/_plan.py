"""The result of an optimal control problem."""

from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..mechanics._checks import is_concrete
from ..mechanics._hold import Hold
from ..numerics.optimisers._augmented_lagrangian import NON_FINITE
from ..simulation import _storage
from ..simulation._archive import Format, PathLike
from ..simulation._summary import Summary, event_counts, has_values, numbers, status_text
from ..simulation._trajectory import Trajectory

_FORMAT = Format("hybridjax plan", 2)


class PlanStatus(eqx.Enumeration):
    """How an optimisation ended. `PlanStatus[plan.status]` is the message, with its remedy."""

    successful = "The plan is a local optimum."
    infeasible = (
        "The problem is infeasible near every guess that was tried: no small change reduces the "
        "violation. Loosen the bounds, the duration or the goal, or try another sequence or guess."
    )
    max_iterations = (
        "The iteration budget is spent. Raise max_iterations, or pass this plan as the guess. If "
        "the violation no longer falls, the problem may be infeasible."
    )
    stalled = (
        "No step improves the plan, though it is not optimal. Make the costs and constraints "
        "twice differentiable, check that the cost is bounded below, or try another guess."
    )
    non_finite = (
        "A cost, a constraint or a derivative is NaN or infinite. Check the parameters and the "
        "start, and write squares rather than norms, which have no derivative at zero."
    )
    wrong_events = (
        "The motion does not have the events of the sequence: a transition's `when` cannot be "
        "made true at its event, or another transition fires. Write the `when` as comparisons of "
        "real numbers, loosen the problem, give a better guess, or change the sequence."
    )
    invalid_start = (
        "The start is inside an obstacle, or its q or v is off a constraint or a contact that is "
        "closed at first. Move it, or check the sign of the gap."
    )
    invalid_input = (
        "A traced value is out of range. Keep 0 <= shortest <= longest, lower <= upper, and "
        "restitution in [0, 1]."
    )
    flat = (
        "Every guess ended where no small input moves what the cost depends on, as under static "
        "friction or with a contact that is missed. Raise retries, loosen the input's bounds, give "
        "a guess, or use ContactImplicit."
    )
    inside_obstacle = (
        "A reset puts the motion inside an obstacle: a gap is negative just after a transition. "
        "Mend the reset, or keep the transition away from there with `path` or its `when`."
    )
    too_coarse = (
        "The grid cannot follow the motion, so the input does not cause the planned motion or is "
        "not optimal. Outside jit and vmap, optimize warns of the cause. For a vibration, a "
        "damper, an auxiliary state or a replay that misses, raise steps. Make a force or "
        "a cost that jumps a Transition. Or use Shooting."
    )


# The first five are the termination codes of the augmented Lagrangian, in their order.
_NAMES = (
    *("successful", "infeasible", "max_iterations", "stalled", "non_finite"),
    *("wrong_events", "invalid_start", "invalid_input", "flat", "inside_obstacle"),
)
WRONG_EVENTS, INVALID_START, INVALID_INPUT, FLAT, INSIDE_OBSTACLE = range(
    NON_FINITE + 1, len(_NAMES)
)


def plan_status(code: Int[Array, "*batch"]) -> PlanStatus:
    """The `PlanStatus` with that code."""
    status: Any = PlanStatus.successful
    for number, name in enumerate(_NAMES):
        status = PlanStatus.where(code == number, getattr(PlanStatus, name), status)
    return status


class EventSequence(tuple):
    """Event names in order. It equals a list or a tuple of the same names."""

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, tuple(other) if isinstance(other, list) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


class Plan(eqx.Module):
    """An input and the motion that it causes. A plan that is not `ok` is the best that was found.

    Attributes:
        cost: The cost of the discretised problem.
        duration: The total time.
        durations: The length of each phase.
        control: The input, ready for `simulate(..., control=plan.control)`.
        trajectory: The motion, with its events. That of `DMOC` has two rows at each event, one
            just before it and one just after.
        violation: The largest violation of any equation or limit, in its own units.
        stationarity: The scaled gradient of the Lagrangian, which vanishes at an optimum.
        iterations: The number of steps that the solver took, over all its attempts.
        status: How the optimisation ended.
        warm_start: What the transcription needs to resume from this plan.
        history: From `Shooting`: the `"cost"`, `"duration"`, `"violation"` and number of
            `"simulations"` after each subproblem of the augmented Lagrangian. The last repeats.
        label: From `search_sequences`: `"optimal"` for the best plan if it is `ok`, `"feasible"`
            for another that meets the constraints, `"infeasible"` for one that does not.
        input_bounds: The least and the greatest value of each input, which `track` keeps to.
        periodic: Whether the problem was periodic.
    """

    cost: Float[Array, "*batch"]
    duration: Float[Array, "*batch"]
    durations: Float[Array, "*batch phases"]
    control: Hold
    trajectory: Trajectory
    violation: Float[Array, "*batch"]
    stationarity: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    status: PlanStatus
    warm_start: PyTree = None
    history: dict[str, Array] | None = None
    prescribed: EventSequence | None = eqx.field(static=True, default=None)
    label: Literal["optimal", "feasible", "infeasible"] | None = eqx.field(
        static=True, default=None
    )
    input_bounds: tuple[Array, Array] | None = None
    periodic: bool = eqx.field(static=True, default=False)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the plan is a local optimum."""
        return self.status == PlanStatus.successful

    @property
    def sequence(self) -> EventSequence:
        """The names of the events: those that were prescribed, or else those that happen."""
        if self.prescribed is not None:
            return self.prescribed
        events = self.trajectory.events
        if not is_concrete(events.kind) or events.kind.ndim != 1:
            raise ValueError(
                "This plan's sequence depends on its values. Under jit or vmap, and for a batch, "
                "use plan.trajectory.events."
            )
        return EventSequence(events.names[kind] for kind in np.asarray(events.kind) if kind >= 0)

    def save(self, path: PathLike) -> None:
        """Write everything to exactly `path`, as `Trajectory.save` does."""
        _storage.save(self, path, _FORMAT)

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """Read what `save` wrote. The plan can be replayed, tracked, or used as a guess.

        Raises:
            FileFormatError: If the file is damaged, of another kind, or from a newer release.
        """

        def plan(prescribed: Any, **fields: Any) -> Plan:
            return cls(
                prescribed=None if prescribed is None else EventSequence(prescribed), **fields
            )

        return _storage.load(plan, path, _FORMAT)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        if not has_values(self.cost, self.trajectory.events.kind, *jax.tree.leaves(self.status)):
            return Summary("Plan (traced)")
        rows = [("status", status_text(self.status))]
        if self.cost.ndim:
            title = f"Plan: a batch of shape {self.cost.shape}"
            return Summary(title, [*rows, ("cost", numbers(self.cost))])
        rows += [
            ("events", event_counts(self.trajectory.events)),
            ("phases", numbers(self.durations)),
            ("violation", f"{self.violation:.2g}"),
            ("iterations", str(self.iterations)),
        ]
        label = f" ({self.label})" if self.label else ""
        return Summary(f"Plan{label}: cost {self.cost:.9g}, duration {self.duration:.6g}", rows)
