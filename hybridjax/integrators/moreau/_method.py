"""`Moreau`: the parts of this folder behind the integrator's interface."""

import jax.numpy as jnp
from jaxtyping import Array

from ...mechanics._model import Model
from ...mechanics._state import Point
from .._failures import all_finite, first_failure
from .._interface import Jump, Span, Step, Trigger
from ..stepping._grip import grip_changes
from ..stepping._method import TimeStepping
from ..stepping._stability import Stability
from ..stepping._state import Trend, is_short
from ._guards import guard_values, read_guards
from ._jump import apply_jump, resolve
from ._state import Choices, MoreauState, StepRecord
from ._step import midpoint_step


class Moreau(TimeStepping):
    """Moreau's time-stepping, of first order, for Coulomb friction in the true round cone.

    Contacts stick exactly, may be redundant, and may jam as in Painlevé's paradox. A step ends
    early at an impact, a release, a transition, a switch, a jump of a `Hold`, and where a slip
    passes straight through zero. That makes derivatives converge to those of the true motion.

    Forces are explicit, so the step must resolve the fastest vibration (ω dt < 2) and damping.
    """

    def init(self, model: Model, x: Point) -> tuple[MoreauState, Trend]:
        return MoreauState.at_start(model, x), Trend(jnp.zeros_like(x.v), Stability.at_start(x))

    def step(self, model: Model, state: MoreauState, solver: Trend, span: Span) -> Step:
        h, dt = span.h, span.dt
        step = midpoint_step(model, state, span, solver)
        end = step.end._replace(x=step.end.x._replace(t=span.end))
        acceleration = jnp.where(is_short(h, dt), solver.acceleration, step.contacts.acceleration)
        guards, apart = read_guards(model, step._replace(end=end), acceleration, span)
        stability = solver.stability.after_step(state.x, step.motion, solver.acceleration, span)
        goes_on = h < span.remaining
        rattles = jnp.clip(end.rattles - (~goes_on & (h > 0)), 0, None)
        end = end._replace(stopped=end.stopped & goes_on, rattles=rattles)
        left = end.near & apart & ~step.choices.support.resting
        return Step(
            state=end._replace(near=end.near & ~left),
            record=step.record,
            solver=Trend(acceleration, stability),
            retry=solver,
            guards=guards,
            stale=jnp.any(left)
            | step.slip_ends
            | (span.new_input & jnp.any(end.touching))
            | grip_changes(model, state.held, end.held, span),
            code=first_failure(
                step.code,
                non_finite=~all_finite(end.x.q, end.x.v, end.x.aux, guards.value),
                contact_failure=~step.contacts.solved,
                step_too_long=stability.is_lost,
            ),
        )

    def jump(self, model: Model, state: MoreauState, solver: Trend, trigger: Trigger) -> Jump:
        return resolve(model, state, solver, trigger)

    def replay_step(
        self, model: Model, state: MoreauState, span: Span, record: StepRecord
    ) -> tuple[MoreauState, StepRecord]:
        step = midpoint_step(model, state, span, record)
        return step.end, step.record

    def replay_jump(
        self, model: Model, state: MoreauState, guard: Array, dt: Array, record: Choices
    ) -> tuple[MoreauState, Choices]:
        return apply_jump(model, state, guard, dt, record)

    def replay_guards(self, model: Model, state: MoreauState, record: StepRecord) -> Array:
        return guard_values(model, state, record)

    def slips(self, model: Model, state: MoreauState) -> Array:
        return state.slip[model.layout.constraints :]
