"""Error-controlled steps, by step doubling.

A step is taken once whole and once in two halves, and the halves are kept. Their difference
measures the error, whatever causes it: the motion, a forcing or a moving surface. The guards at
the middle show whether the step resolves them too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..mechanics._layout import Layout
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..numerics._table import select
from ._error_norm import Sizes, aux_error, guard_error, state_error
from ._failures import first_failure
from ._interface import AbstractIntegrator, ContactReport, Jump, MethodState, Span, Step, Trigger
from ._step import complete_step

_FIRST_STEP = 2.0**-14
"""As a part of the run. A step soon grows, but one that is too long can miss a forcing."""
_SAFETY = 0.85
"""The next step is this part of the longest that the estimate allows, so that few are rejected."""
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 3.0
"""How much a step may differ from the last. The estimate holds only for similar lengths."""
_MEASURED = 0.6
"""An error may pass through zero, so one that would allow a much longer step shows no trend."""
_SHORTEST = 64
"""A step of so many roundings of the time cannot be made shorter."""
_FROM_ZERO = 2.0**-30
"""An auxiliary state that leaves zero as a high power of t has a relative error that no step
makes smaller. A step of this part of the run gives it a size to be measured by."""
_SHORTEST_FOR_GUARDS = 2.0**-20
"""A guard that is not resolved at this part of the run has a jump, which the search will find."""


class Controller(NamedTuple):
    """The solver state of `ErrorControl`.

    Attributes:
        inner: That of the method.
        longest: The longest step to try from here.
        checked: The length from here that has passed the test. Shorter ones need none.
        upcoming: The longest step to try from the end of that one.
        allowed: The length that the last accepted step's error would have allowed.
        sizes: The largest `q`, `v` and `aux` so far.
        scale: The time scale of tolerances, which is `longest` but for the lag of `_rescaled`.
    """

    inner: PyTree
    longest: Float[Array, ""]
    checked: Float[Array, ""]
    upcoming: Float[Array, ""]
    allowed: Float[Array, ""]
    sizes: Sizes
    scale: Float[Array, ""]


class _Pieces(NamedTuple):
    """The two half steps, and the end of the whole step."""

    first: Step
    second: Step
    whole: Point
    rejected: Int[Array, ""]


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
        return state, Controller(
            inner, first, jnp.zeros_like(first), first, 0 * first, sizes, first
        )

    def step(self, model: Model, state: MethodState, solver: Controller, span: Span) -> Step:
        h, checks = span.h, span.h > solver.checked
        first, second, whole, flaw = self._pieces(model, state, solver.inner, span, checks)
        end, sizes = second.state.x, solver.sizes.including(state.x).including(second.state.x)
        eps = jnp.finfo(h.dtype).eps
        shortest = h <= _SHORTEST * eps * (jnp.abs(end.t) + eps * self.duration)

        def estimate() -> tuple[Array, Array]:
            # A slip in space that starts from rest has a relative error of the first order.
            least = sizes.driven(model, end, span.dt / 16) if _slips_in_space(model) else sizes
            error = state_error(model, state.x, end, whole, least, h, *self._tolerances())
            # A motion from rest has no size yet to measure a sudden force's error by.
            error = jnp.where(shortest & ~jnp.any(solver.sizes.v > 0), 0, error)
            if end.aux is not None:
                waived = (solver.sizes.aux == 0) & (shortest | (h <= _FROM_ZERO * self.duration))
                misses = aux_error(model, state.x, end, whole, sizes, h, *self._tolerances())
                error = jnp.maximum(error, jnp.max(jnp.where(waived, 0, misses)))
            unseen = guard_error(span.safe, first.guards, second.guards, h)
            unseen = jnp.where(h > _SHORTEST_FOR_GUARDS * self.duration, unseen, 0)
            # The cubic through a guard's ends misses by h⁴, or by h at a kink.
            return error ** (1 / (self._order + 1)), jnp.sqrt(unseen)

        of_state, of_guards = lax.cond(checks & (flaw == 0), estimate, lambda: (0 * h, 0 * h))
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
        shorter = solver._replace(longest=jnp.where(flaw == 0, factor, 0.5) * h, checked=0 * h)
        again = solver._replace(
            inner=select(h > 0, first.retry, solver.inner),
            checked=jnp.maximum(h, solver.checked),
            upcoming=upcoming,
        )
        onward = Controller(second.solver, longest, 0 * h, longest, allowed, sizes, solver.scale)
        return Step(
            state=second.state,
            record=(span.dt, jax.tree.map(lambda *x: jnp.stack(x), first.record, second.record)),
            solver=_rescaled(model, onward, h),
            retry=_rescaled(model, select(rejected == 0, again, shorter), 0 * h),
            guards=second.guards,
            rejected=rejected,
            stale=second.stale,
            code=jnp.where(shortest, rejected, 0),
        )

    def jump(self, model: Model, state: MethodState, solver: Controller, trigger: Trigger) -> Jump:
        jump = self.method.jump(model, state, solver.inner, trigger)
        return jump._replace(
            record=(trigger.dt, jump.record), solver=solver._replace(inner=jump.solver)
        )

    def replay_step(
        self, model: Model, state: MethodState, span: Span, record: PyTree
    ) -> tuple[MethodState, PyTree]:
        def half(start: MethodState, record: PyTree) -> tuple[MethodState, PyTree]:
            return self.method.replay_step(model, start, span, record)

        span = span._replace(h=span.h / 2, dt=record[0])
        end, records = lax.scan(half, state, record[1], length=2)
        return end, (record[0], records)

    def replay_jump(
        self, model: Model, state: MethodState, guard: Array, dt: Array, record: PyTree
    ) -> tuple[MethodState, PyTree]:
        after, inner = self.method.replay_jump(model, state, guard, *record)
        return after, (record[0], inner)

    def replay_guards(self, model: Model, state: MethodState, record: PyTree) -> Array:
        return self.method.replay_guards(model, state, jax.tree.map(lambda x: x[1], record[1]))

    def guard_counts(self, model: Model) -> tuple[int, int]:
        return self.method.guard_counts(model)

    def longest_step(self, solver: Controller) -> Float[Array, ""]:
        own = self.method.longest_step(solver.inner)
        return solver.longest if own is None else jnp.minimum(solver.longest, own)

    def report(self, model: Model, state: MethodState) -> ContactReport:
        return self.method.report(model, state)

    @property
    def _order(self) -> int:
        return self.method.error_order() or 1

    def _tolerances(self) -> tuple[Array, Array | None]:
        """The tolerances of one step, as a share of those of the run.

        The run's error goes as hᵖ and a step's as hᵖ⁺¹, so the share goes as h ∝ rtol^(1/p).
        """
        share = jnp.minimum(10 * self.rtol ** (1 / self._order), 1)
        return share * self.rtol, None if self.atol is None else share * self.atol

    def _pieces(
        self, model: Model, state: MethodState, inner: PyTree, span: Span, checks: Bool[Array, ""]
    ) -> _Pieces:
        """The whole step if it `checks`, then the halves. The loop compiles one copy for all."""
        h, t = span.h, state.x.t

        def piece(i: Array, done: _Pieces) -> _Pieces:
            follows, last = (i == 2) & (h > 0), done.second
            start = select(follows, last.state, state)
            # The whole step has left a better guess for the first half.
            solver = select(follows, last.solver, select((i == 1) & checks, last.retry, inner))
            part = span._replace(
                h=jnp.where(i == 0, h, h / 2),
                end=jnp.where(i == 1, t + h / 2, span.end),
                new_input=span.new_input & (i == 2),
            )
            step = complete_step(self.method, model, start, solver, part)
            whole = select(i == 0, step.state.x, done.whole)
            flaw = jnp.where(step.rejected == 0, step.code, step.rejected)
            return _Pieces(select(follows, last, step), step, whole, flaw)

        like = jax.eval_shape(lambda: complete_step(self.method, model, state, inner, span))
        blank = jax.tree.map(jnp.zeros_like, like)
        begin = jnp.where(checks, 0, jnp.where(h > 0, 1, 2)).astype(jnp.int32)
        return lax.while_loop(
            lambda carry: (carry[0] < 3) & (carry[1].rejected == 0),
            lambda carry: (carry[0] + 1, piece(*carry)),
            (begin, _Pieces(blank, blank, state.x, jnp.int32(0))),
        )[1]
