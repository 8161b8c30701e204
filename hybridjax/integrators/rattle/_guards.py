"""The guards of `Rattle`, which gaps have left their surface, and when a search is given up."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...mechanics._model import Model
from ...mechanics._sites import on_sites, site_slips
from ...mechanics._state import Point
from ...mechanics._surfaces import velocity_scale
from ...numerics._cones import length
from .._guards import Guards, Probe
from .._interface import Span
from ..stepping._guards import is_at_zero, model_guards, where_rough, with_slopes
from ..stepping._state import NO_SLIP, is_brief, is_short
from ._state import RattleState, Solver, Trial
from ._step import RattleStep

_MOST_OVERSHOOTS, _MOST_TRIALS = 10, 160
"""After so many trials from one start, the step takes its impacts and stops as they come."""
_LIFTED, _LIFTED_ROUNDINGS = 4e-10, 64
"""A resting gap has opened once it exceeds this part of its terms, and so many roundings."""
_LOWEST_FALL = 1 / 8
"""A gap is clear above this part of its deceleration times dt²: a fall of half a step."""
_SHAKEN = 1 / 4
"""A landing has moved another gap if the speed of that has changed by this part."""
_ROUGH = 1e-3
"""From this part of a step away, with a slope that is off by this part, no trial hits a root."""


def read_guards(
    model: Model, step: RattleStep, solver: Solver, span: Span
) -> tuple[RattleState, Guards, Trial]:
    """The end of a step with its gaps sorted anew, the guards there, and the step as a trial."""
    x, dt, last = step.end.x._replace(t=span.end), span.dt, solver.trial
    scale, trial = (
        solver.gap_scale[model.layout.constraints :],
        _as_trial(step, last, span),
    )
    end = _sorted(step, x, trial, scale, span)

    size = jnp.maximum(scale, step.jitter)
    # The lag serves to find a zero. A gap that hovers beside a resting one would seem to dip by it.
    is_sought = last.crossed | (trial.gaps < 0)
    slopes = jnp.where(is_sought, trial.speeds + trial.lag, trial.speeds * ~last.is_tired)
    gaps = _unless_near(end.near, Guards.of(trial.gaps, slopes, size, jnp.abs(trial.speeds), dt))

    # A slip has no rate of its own. Slopes from the last trial make the search a secant method.
    assert span.safe is not None
    slips, watched = step.stops.guards(model, dt)
    safe = Probe(span.safe.h, *(y[len(y) - len(watched) :] for y in span.safe[1:]))
    # Its guard has a kink at zero, so the two must lie on one side.
    is_alike = (last.h > 0) & (last.slips < 0) & (slips.value < 0)
    pairs = zip((last.h, last.slips, last.slopes), safe, strict=True)
    before = Probe(*(jnp.where(is_alike, new, old) for new, old in pairs))
    slips = with_slopes(slips, watched, before, span, last.is_tired)
    slips = step.stops.with_own_rates(model, slips)

    v_scale = velocity_scale(step.motion.mass, step.motion.v_scale)
    if len(watched):
        # What the search leaves of a slip must not look like motion to a guard on velocities.
        v_scale *= float(jnp.finfo(dt.dtype).eps) ** (NO_SLIP - 1) / 16
    own = model_guards(model, x, solver.acceleration, step.motion.mass, v_scale, dt)
    guards = Guards.joined(own, gaps, slips)
    is_smooth = is_at_zero(guards, dt)
    crossed = last.crossed | (step.solved & gaps.is_negative)
    is_odd = jnp.any(slips.is_negative) | jnp.any(_may_have_jumped(gaps, len(own.value), span))
    overshoots = last.overshoots + (is_odd & ~jnp.any(own.is_negative))
    unlocated = last.unlocated | _lands_along(step, gaps, trial, last, dt)
    trial = trial._replace(
        slips=slips.value,
        slopes=slips.rate,
        crossed=crossed,
        overshoots=overshoots,
        unlocated=unlocated,
    )
    return end, guards._replace(is_smooth=is_smooth), trial


def guards_after_jump(
    model: Model, state: RattleState, gaps: Array, speeds: Array, scale: Array, dt: Array
) -> Guards | None:
    """Given the gaps with their speeds and scales. `None` if any guard may need the new forces."""
    if model.crossings or model.friction.static is not None:
        return None
    slips = jnp.where(on_sites(model, state.near, True), length(site_slips(model, state.x)), 0)
    slips = where_rough(model, slips)
    zeros = jnp.zeros_like(slips)
    return Guards.joined(
        _unless_near(state.near, Guards.of(gaps, speeds, scale, jnp.abs(speeds), dt)),
        Guards.of(slips, zeros, zeros, zeros, dt),
    )


def passed_events(end: RattleState, span: Span) -> Bool[Array, " sources"]:
    """The closings and releases since the last grid point, if the step ends on one."""
    changed = _arrives(span) & (end.resting != end.x.closed)
    return jnp.concatenate([jnp.zeros_like(changed), changed & end.resting, changed & ~end.resting])


def given_up(model: Model, trial: Trial, span: Span) -> tuple[Trial, Bool[Array, ""]]:
    """Whether to stop locating this step's impacts and stops, with the trial that then says so.

    Where friction jams, or depends on how redundant contacts share a load, the end of a step may
    jump with its length, and a guard need have no zero.
    """
    is_new = ~trial.is_tired | jnp.any(trial.crossed & ~trial.unlocated)
    # Redundant sites sit at their static limit until all give way, which only bisection finds.
    most = _MOST_OVERSHOOTS if model.friction.static is None else _MOST_TRIALS
    gives_up = ((trial.overshoots > most) | (span.trials >= _MOST_TRIALS)) & is_new
    gives_up &= span.trials > 0
    unlocated = trial.unlocated | (gives_up & trial.crossed)
    return trial._replace(
        overshoots=trial.overshoots * ~gives_up,
        unlocated=unlocated,
        is_tired=trial.is_tired | gives_up,
    ), gives_up


def _may_have_jumped(gaps: Guards, first: int, span: Span) -> Bool[Array, " gaps"]:
    """The gaps that have fallen further since the last clear trial than their speeds explain."""
    assert span.safe is not None
    value, rate = (y[first:][: len(gaps.value)] for y in span.safe[1:])
    reach = 2 * (span.h - span.safe.h) * jnp.maximum(jnp.abs(rate), jnp.abs(gaps.rate))
    return gaps.is_negative & (value - gaps.value > reach)


def _lands_along(
    step: RattleStep, gaps: Guards, trial: Trial, last: Trial, dt: Array
) -> Bool[Array, " gaps"]:
    """The gaps that a landing within the step has brought to zero. They must land within it too.

    Once three corners of a face are down, so is the fourth, whatever the step's length. Such a
    zero fixes no time.
    """
    fall, is_far = -trial.speeds, (last.h > 0) & (jnp.abs(trial.h - last.h) > _ROUGH * dt)
    is_shaken = jnp.abs(trial.speeds - step.before) > _SHAKEN * fall
    is_lucky = is_far & (jnp.abs(trial.lag) > _ROUGH * fall)
    lands = gaps.is_gap & is_at_zero(gaps, dt) & (fall > 0) & (is_shaken | is_lucky)
    return step.jolted & step.solved & lands


def _arrives(span: Span) -> Bool[Array, ""]:
    return (span.h == span.remaining) & (span.h > 0)


def _unless_near(near: Bool[Array, " gaps"], gaps: Guards) -> Guards:
    """The guard of a near gap stays at zero, and never fires."""
    return gaps._replace(
        value=jnp.where(near, 0, gaps.value),
        rate=jnp.where(near, 0, gaps.rate),
        tolerance=jnp.where(near, jnp.finfo(gaps.value.dtype).eps ** -2, gaps.tolerance),
        is_gap=~near,
    )


def _sorted(step: RattleStep, x: Point, trial: Trial, scale: Array, span: Span) -> RattleState:
    """The end of a step with its resting and near gaps.

    Gaps get clear only at a grid point. So each ends a step early at most once between two of them.
    """
    end, dt, gaps, speeds = step.end, span.dt, trial.gaps, trial.speeds
    arrives = _arrives(span)
    lifted = gaps > max(_LIFTED, _LIFTED_ROUNDINGS * float(jnp.finfo(dt.dtype).eps)) * scale
    high = span.h * (gaps + dt * speeds) > _LOWEST_FALL * dt**2 * (step.before - speeds)
    return end._replace(
        x=x,
        resting=end.resting & ~lifted,
        near=end.near & ~(arrives & lifted & high & ~x.closed),
        stopped=jnp.where(arrives | ~is_brief(span.h, dt), end.sticking, end.stopped),
    )


def _as_trial(step: RattleStep, last: Trial, span: Span) -> Trial:
    """A gap's speed misses its slope in `h` by O(h²), with which a search would converge linearly.

    The secant to the last trial shows that lag, and the gap's third derivative. The secant to the
    start has them in another proportion, which tells them apart.
    """
    gaps, speeds, width = step.gaps, step.speeds, span.h - last.h
    is_wide = (last.h > 0) & ~is_short(jnp.abs(width), span.dt)
    to_last = (gaps - last.gaps) * (1 / width) - (speeds + last.speeds) / 2
    to_start = (gaps - step.start) * (1 / span.h) - (speeds + step.before) / 2
    lag = (to_last - (width / span.h) ** 2 * to_start) * (span.h / last.h)
    is_of_use = step.solved & ~is_short(span.h, span.dt)
    change, impulses = step.record.stages[0][:2]
    per_time = 2 / jnp.where(is_of_use, span.h, 1)
    return last._replace(
        h=is_of_use * span.h,
        acceleration=per_time * change,
        forces=per_time * impulses,
        gaps=gaps,
        speeds=speeds,
        lag=jnp.where(is_of_use, jnp.where(is_wide, lag, last.lag), 0),
    )
