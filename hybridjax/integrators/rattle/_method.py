"""`Rattle`: the parts of this folder behind the integrator's interface."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...mechanics._model import Model, reads
from ...mechanics._sites import Scalar
from ...mechanics._state import Point
from ...numerics._table import select
from .._failures import CODE, all_finite, first_failure
from .._interface import Jump, Span, Step, Trigger
from ..stepping._grip import grip_changes
from ..stepping._guards import where_rough
from ..stepping._method import TimeStepping
from ..stepping._stability import Stability
from ..stepping._state import is_short
from ._guards import given_up, passed_events, read_guards
from ._jump import apply_jump, resolve
from ._state import JumpRecord, RattleState, Solver, StepRecord, Trial
from ._step import rattle_step


class Rattle(TimeStepping):
    """Nonsmooth RATTLE: time-stepping for many or redundant contacts, with Coulomb's round cone.

    It is of second order between changes of contact, and symplectic where nothing dissipates.
    Gyroscopic forces and damping are implicit. Springs are explicit, so the step must resolve the
    fastest vibration (ω dt < 2).

    A step ends early at an impact, a transition, a switch, a jump of a `Hold`, where a slip passes
    straight through zero, and where static friction gives way. That makes derivatives converge to
    those of the true motion. Releases, and bounces shorter than a step, happen within a step: they
    are logged at the next grid point, as a release or a closing. Reported forces are a step's mean.

    Attributes:
        tolerance: The misses that may remain in a step's equations, relative to their terms. By
            default they are solved to rounding.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, got {self.tolerance!r}.")

    def init(self, model: Model, x: Point) -> tuple[RattleState, Solver]:
        scale = jnp.zeros(model.layout.constraints + model.layout.gaps, x.q.dtype)
        state, longest = RattleState.at_start(model, x), jnp.full_like(x.t, jnp.inf)
        stability = Stability.at_start(x)
        return state, Solver(
            jnp.zeros_like(x.v), stability, scale, longest, Trial.none(model, state)
        )

    def step(self, model: Model, state: RattleState, solver: Solver, span: Span) -> Step:
        h, dt = span.h, span.dt
        step = rattle_step(model, state, span, solver, self.tolerance or 0.0)
        is_known = ~is_short(h, dt) | state.jumped
        acceleration = jnp.where(is_known, step.motion.acceleration, solver.acceleration)
        here = solver._replace(acceleration=acceleration, gap_scale=step.gap_scale)
        end, guards, trial = read_guards(model, step, here, span)
        events = passed_events(end, span)
        # Where a contact closes or opens the forces jump, as they do with the input.
        jolts = span._replace(new_input=span.new_input | jnp.any(events))
        stability = solver.stability.after_step(state.x, step.motion, solver.acceleration, jolts)
        stability = select(is_short(h, dt), solver.stability, stability)
        if reads(model.lagrangian, "closed"):
            changed = stability.after_jump(
                model, end.x._replace(closed=end.resting), jnp.array(False)
            )
            stability = select(jnp.any(events), changed, stability)
        reads_closed = reads(model.guards, "closed") or reads(model.gaps, "closed")
        trial, gives_up = given_up(model, trial, span)
        halves = ~step.solved & (step.code == 0) & ~is_short(h, dt)
        retries = halves | gives_up | jnp.any(trial.unlocated & ~solver.trial.unlocated)
        in_contact = jnp.any(state.near) | (len(model.layout.sliders) > 0)
        code = first_failure(
            step.code,
            contact_failure=~step.solved & in_contact,
            no_convergence=~step.solved,
            non_finite=~all_finite(end.x.q, end.x.v, end.x.aux, guards.value),
            step_too_long=stability.is_lost,
        )
        return Step(
            state=end,
            record=step.record,
            solver=Solver(
                acceleration,
                stability,
                solver.gap_scale,
                2 * solver.longest,
                Trial.none(model, state),
            ),
            retry=solver._replace(longest=jnp.where(halves, h / 2, solver.longest), trial=trial),
            guards=guards,
            stale=grip_changes(model, state.held, end.held, jolts)
            | (jnp.any(events) & reads_closed),
            rejected=jnp.where(retries, CODE["no_convergence"], 0),
            code=jnp.where(retries, 0, code),
            contact_events=events,
        )

    def jump(self, model: Model, state: RattleState, solver: Solver, trigger: Trigger) -> Jump:
        return resolve(model, state, solver, trigger)

    def replay_step(
        self, model: Model, state: RattleState, span: Span, record: StepRecord
    ) -> tuple[RattleState, StepRecord]:
        step = rattle_step(model, state, span, record)
        return step.end, step.record

    def replay_jump(
        self, model: Model, state: RattleState, guard: Array, dt: Array, record: JumpRecord
    ) -> tuple[RattleState, JumpRecord]:
        return apply_jump(model, state, guard, dt, record)

    def replay_guards(self, model: Model, state: RattleState, record: StepRecord) -> Array:
        x = state.x
        return jnp.concatenate([model.guards(x), model.gaps(x), where_rough(model, record.slip)])

    def longest_step(self, solver: Solver) -> Scalar:
        return solver.longest
