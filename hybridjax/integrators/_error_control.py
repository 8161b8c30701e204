"""Error-controlled steps.

Each step is compared with another way to take it. Their difference measures the error, whatever
causes it: the motion, a forcing or a moving surface. The guards at the middle show whether the step
resolves them too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..mechanics._layout import Layout
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..numerics._table import select
from ._balance import with_balance_of
from ._error_norm import Sizes, aux_error, guard_error, may_peak_at_events, state_error
from ._failures import first_failure
from ._interface import (
    MOST_GAIN,
    AbstractIntegrator,
    Comparison,
    ContactReport,
    Jump,
    MethodState,
    Span,
    Step,
    Trigger,
)
from ._step import complete_step

_FIRST_STEP = 2.0**-14
"""As a part of the run. A step soon grows, but one that is too long can miss a forcing."""
_SAFETY = 0.85
"""The next step is this part of the longest that the estimate allows, so that few are rejected."""
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 3.0
"""How much a step may differ from the last. The estimate holds only for similar lengths."""
_MEASURED = 0.6
"""An error may pass through zero, so one that would allow a much longer step shows no trend."""
_SHORTEST = 8
"""A step of so many roundings of the time cannot be made shorter."""
_FORESEEN = 1e-6
"""What leaves zero as a high power of t has a relative error that no step makes smaller. So this
part of the sizes that a rejected step has reached counts as reached."""
_SHORTEST_FOR_GUARDS = 2.0**-20
"""A guard that is not resolved at this part of the run has a jump, which the search will find."""


class Controller(NamedTuple):
    """The solver state of `ErrorControl`.

    Attributes:
        inner: That of the method.
        longest: The longest step to try from here.
        checked: The length from here that has passed the test. Shorter ones need none, unless
            the forces `may_peak_at_events`.
        upcoming: The longest step to try from the end of that one.
        allowed: The length that the last accepted step's error would have allowed.
        sizes: The largest `q`, `v` and `aux` so far.
        scale: The time scale of tolerances, which is `longest` but for the lag of `_rescaled`.
        carry: What rounding has left out of the time.
    """

    inner: PyTree
    longest: Float[Array, ""]
    checked: Float[Array, ""]
    upcoming: Float[Array, ""]
    allowed: Float[Array, ""]
    sizes: Sizes
    scale: Float[Array, ""]
    carry: Float[Array, ""]


def _slips_in_space(model: Model) -> bool:
    return bool(model.layout.slip_events and model.friction.spatial.size)


def _rescaled(model: Model, solver: Controller, elapsed: Array) -> Controller:
    """With the time scale after that time.

    Where a slip in space begins or ends, the steps shrink without bound though the motion is no
    faster. So with such slips the scale falls only as time passes.
    """
    if not _slips_in_space(model):
        return solver._replace(scale=solver.longest)
    return solver._replace(scale=jnp.maximum(solver.longest, solver.scale - elapsed / 4))


def _compensated(span: Span, t: Array, carry: Array) -> tuple[Span, Array]:
    """The span with its end by Kahan's summation, and the new carry.

    Otherwise the roundings of t + h add up, and a forcing drifts out of phase with the motion.
    """
    arrives, h = span.h == span.remaining, jnp.where(span.h > 0, span.h + carry, 0)
    end = jnp.where(arrives, span.end, t + jnp.clip(h, 0, span.remaining))
    return span._replace(end=end), jnp.where(arrives, 0, span.h + carry - (end - t))


class ErrorControl(AbstractIntegrator):
    """A method whose steps are as long as its error allows.

    Attributes:
        method: The method, which must state its `error_order`.
        rtol: The error to aim for, relative to the sizes of `q` and `v`.
        atol: An absolute error, in place of `rtol` times the largest size so far.
        duration: That of the run.
    """

    method: AbstractIntegrator
    rtol: Float[Array, ""]
    atol: Float[Array, ""] | None
    duration: Float[Array, ""]

    def check(self, layout: Layout) -> None:
        self.method.check(layout)

    def init(self, model: Model, x: Point) -> tuple[MethodState, Controller]:
        state, inner = self.method.init(model, x)
        first, sizes = _FIRST_STEP * self.duration, Sizes.of(x)
        zero = jnp.zeros_like(first)
        return state, Controller(inner, first, zero, first, zero, sizes, first, zero)

    def step(self, model: Model, state: MethodState, solver: Controller, span: Span) -> Step:
        h, checks = span.h, span.h > solver.checked
        span, carry = _compensated(span, state.x.t, solver.carry)
        step = complete_step(self.method, model, state, solver.inner, span)
        flaw = jnp.where(step.rejected == 0, step.code, step.rejected)
        sizes, eps = solver.sizes.including(state.x).including(step.state.x), jnp.finfo(h.dtype).eps
        shortest = h <= _SHORTEST * eps * (jnp.abs(span.end) + eps * self.duration)
        of_state, of_guards = lax.cond(
            (h > 0 if may_peak_at_events(model) else checks) & (flaw == 0),
            lambda: self._excess(model, state, solver, span, step, sizes, shortest),
            lambda: (0 * h, 0 * h),
        )
        rejected = first_failure(flaw, step_too_long=~(jnp.maximum(of_state, of_guards) <= 1))
        # Where the allowed length shrinks, it is taken to go on shrinking (Gustafsson 1994).
        allowed = jnp.where(of_state > _MEASURED, h / of_state, 0)
        trend = jnp.where((allowed > 0) & (rejected == 0), solver.allowed / allowed, 1)
        excess = jnp.maximum(of_state * jnp.clip(trend, 1, 2), of_guards)
        factor = jnp.clip(jnp.nan_to_num(_SAFETY / excess, nan=0), _LEAST_FACTOR, _MOST_FACTOR)
        # A step that the grid has cut short says little about longer ones.
        grown = jnp.where(factor < 1, factor * h, jnp.maximum(factor * h, solver.longest))
        upcoming = jnp.where(checks, grown, solver.upcoming)
        # The step stays the time scale of tolerances, so it must not grow between close events.
        longest = jnp.where(checks, upcoming, jnp.minimum(upcoming, solver.longest))
        foreseen = jax.tree.map(lambda a, b: jnp.maximum(a, _FORESEEN * b), solver.sizes, sizes)
        shorter = solver._replace(
            # The method's own subdivision is dropped, but not the energy that it has foreseen.
            inner=with_balance_of(step.retry, solver.inner),
            longest=jnp.where(flaw == 0, factor, 0.5) * h,
            checked=0 * h,
            sizes=select(flaw == 0, foreseen, solver.sizes),
        )
        again = solver._replace(
            inner=step.retry,
            checked=jnp.maximum(h, solver.checked),
            upcoming=upcoming,
        )
        onward = Controller(
            step.solver, longest, 0 * h, longest, allowed, sizes, solver.scale, carry
        )
        return step._replace(
            record=(span.dt, step.record),
            solver=_rescaled(model, onward, h),
            retry=_rescaled(model, select(rejected == 0, again, shorter), 0 * h),
            rejected=rejected,
            code=jnp.where(shortest, rejected, 0),
        )

    def jump(self, model: Model, state: MethodState, solver: Controller, trigger: Trigger) -> Jump:
        jump = self.method.jump(model, state, solver.inner, trigger)
        if _slips_in_space(model):
            # A slip that begins would be lost in the rounding of such short steps as led to it.
            solver = solver._replace(longest=solver.scale, upcoming=solver.scale)
        return jump._replace(
            record=(trigger.dt, jump.record), solver=solver._replace(inner=jump.solver)
        )

    def replay_step(
        self, model: Model, state: MethodState, span: Span, record: PyTree
    ) -> tuple[MethodState, PyTree]:
        end, inner = self.method.replay_step(model, state, span._replace(dt=record[0]), record[1])
        return end, (record[0], inner)

    def replay_jump(
        self, model: Model, state: MethodState, guard: Array, dt: Array, record: PyTree
    ) -> tuple[MethodState, PyTree]:
        after, inner = self.method.replay_jump(model, state, guard, *record)
        return after, (record[0], inner)

    def replay_guards(self, model: Model, state: MethodState, record: PyTree) -> Array:
        return self.method.replay_guards(model, state, record[1])

    def guard_counts(self, model: Model) -> tuple[int, int]:
        return self.method.guard_counts(model)

    def longest_step(self, solver: Controller) -> Float[Array, ""]:
        own = self.method.longest_step(solver.inner)
        return solver.longest if own is None else jnp.minimum(solver.longest, own)

    def report(self, model: Model, state: MethodState) -> ContactReport:
        return self.method.report(model, state)

    def _excess(
        self,
        model: Model,
        state: MethodState,
        solver: Controller,
        span: Span,
        step: Step,
        sizes: Sizes,
        shortest: Bool[Array, ""],
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """How many times too long a step is, for the state and for the guards."""
        h, end, given = span.h, step.state.x, (model, state, solver.inner, span, step)
        other = self.method.compare(*given) or _by_halves(self.method, *given)
        # A contact in a Zeno tail holds the motion before it closes.
        end = end._replace(closed=getattr(step.state, "resting", end.closed))
        ends, tolerances = (model, state.x, end, other.misses), self._tolerances(other.order)
        # A slip in space that starts from rest has a relative error of the first order.
        least = sizes.driven(model, end, span.dt / 16) if _slips_in_space(model) else sizes
        error = state_error(*ends, least, h, *tolerances)
        # A motion from rest has no size yet to measure a sudden force's error by.
        error = jnp.where(shortest & jnp.all(state.x.v == 0), 0, error)
        if end.aux is not None:
            waived = shortest & (state.x.aux == 0)
            misses = aux_error(*ends, sizes, h, *tolerances)
            error = jnp.maximum(error, jnp.max(jnp.where(waived, 0, misses)))
        unseen = guard_error(span.safe, other.middle, step.guards, h)
        is_new = h > jnp.maximum(_SHORTEST_FOR_GUARDS * self.duration, solver.checked)
        unseen = jnp.where(is_new, unseen, 0)
        # The cubic through a guard's ends misses by h⁴, or by h at a kink.
        return error ** (1 / (other.order + 1)), jnp.sqrt(unseen)

    def _tolerances(self, order: int) -> tuple[Array, Array | None]:
        """The tolerances for one step's difference of that order, as a share of those of the run.

        That difference goes as h to `order` + 1. The run's error goes as hᵖ, so h ∝ rtol^(1/p).
        """
        share = self.rtol ** ((order + 1) / (self.method.error_order() or 1) - 1)
        share = jnp.minimum(share, MOST_GAIN)
        return share * self.rtol, None if self.atol is None else share * self.atol


def _by_halves(
    method: AbstractIntegrator,
    model: Model,
    state: MethodState,
    solver: PyTree,
    span: Span,
    step: Step,
) -> Comparison:
    """Two half steps, which any method can take."""
    half = span._replace(h=span.h / 2)
    to_middle = half._replace(end=state.x.t + half.h, new_input=jnp.array(False))
    first = complete_step(method, model, state, solver, to_middle)
    second = complete_step(method, model, first.state, first.solver, half)
    flaws = first.rejected | first.code | second.rejected | second.code
    assert first.guards is not None
    misses = Sizes.between(step.state.x, second.state.x)
    misses = jax.tree.map(lambda miss: jnp.where(flaws == 0, miss, jnp.inf), misses)
    return Comparison(misses, method.error_order() or 1, first.guards)
