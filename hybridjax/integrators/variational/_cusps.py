"""How a motion arrives at a cusp: a switch under a root, as in -√max(h, 0) or sign(v) |v|^¼.

It gets there in finite time, but with a rate that falls to zero and a slope that grows without
bound. So no step can cross the switch, and the steps shrink with the time that is left. The switch
fires once that time, or the distance, is lost in rounding. Beyond it the root is zero, so the
motion then rests.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import acceleration
from ...numerics._table import select
from .._guards import Guards
from .._interface import Span
from ._equations import Equations, Unknowns
from ._legendre import tableau_of
from ._state import SolverState

_SHORTEST = 8
"""Steps towards a cusp may shrink to so many roundings of the time."""
_STALLED = 32
"""They have stalled at so many times that length, so that a few halvings remain."""
_LAST_STEPS = 64
"""A cusp is near if so many steps would reach it at the present rate."""
_LAST_TOLERANCES = 32
"""Within so many tolerances of a cusp, the root is too coarse for Newton's method to converge."""
_FLAT = 8
"""A step has come too close to a cusp if the rate at its end is so far below its mean rate."""
_LEAVES = 4
"""A step leaves a cusp if it multiplies the distance by so much."""
_APPROACH = 512
"""The steps that a passage may take beyond the run's budget: about ten for each halving."""


def has_cusps(model: Model) -> bool:
    """Whether any switch may be one."""
    return model.switches is not None and any(model.switches.cusps)


def shortest_step(t: Float[Array, ""], dt: Float[Array, ""]) -> Float[Array, ""]:
    """The shortest step at that time, in a model with cusps."""
    return _SHORTEST * jnp.finfo(dt.dtype).eps * (jnp.abs(t) + dt)


def arriving(model: Model, guards: Guards, solver: SolverState, t: Array, dt: Array) -> Guards:
    """The model's guards, with the tolerances that let those fire which have reached a cusp."""
    value, rate, tolerance = guards[:3]
    near = (rate < 0) & (value < -_LAST_STEPS * jnp.minimum(solver.longest, dt) * rate)
    lost = _has_stalled(solver, t, dt) | (value <= _LAST_TOLERANCES * tolerance)
    arrives = np.pad(np.tile(model.switches.cusps, 2), (len(model.resets), 0)) & near & lost
    return guards._replace(
        tolerance=jnp.where(arrives, jnp.maximum(tolerance, value), tolerance),
        rate_tolerance=jnp.where(arrives, 0, guards.rate_tolerance),
    )


def is_too_close(
    model: Model, x: Point, guards: Guards, solver: SolverState, span: Span
) -> Bool[Array, ""]:
    """Whether a step from `x` has gone nearly all the way to a cusp, or beyond.

    Its equations may have a root there, but its derivative would be that of an infinite slope.
    """
    own = slice(len(model.resets), model.crossings)
    value, rate, tolerance = (column[own] for column in guards[:3])
    fall = model.switches.margins(x) - value
    flat = (_FLAT * span.h * jnp.abs(rate) < fall) & (_FLAT * value < fall)
    close = np.tile(model.switches.cusps, 2) & flat & (fall > _LAST_TOLERANCES * tolerance)
    return jnp.any(close) & ~_has_stalled(solver, span.end, span.dt)


def leaving(equations: Equations, guess: Unknowns) -> Unknowns:
    """The guess, or Euler's if the step leaves a cusp, whose slope would hold Newton's method."""
    model, x, h = equations.active.model, equations.x, equations.h
    table, change = tableau_of(equations.scheme, x), h * acceleration(equations.active, x)[0]
    euler = guess._replace(velocities=x.v + table.nodes[:, None] * change)
    end = x._replace(v=x.v + change)
    if x.aux is not None:
        euler = euler._replace(aux=h * table.radau[:, None] * model.aux_rates(x))
        end = end._replace(aux=x.aux + euler.aux[-1])
    grows = model.switches.margins(end) > _LEAVES * jnp.abs(model.switches.margins(x))
    return select(jnp.any(np.tile(model.switches.cusps, 2) & grows), euler, guess)


def after_arrival(solver: SolverState, dt: Array) -> SolverState:
    """With whole steps again after a jump, if very short ones have led to it."""
    arrived, subdivided = _APPROACH * solver.longest < dt, solver.longest < dt
    return solver._replace(
        longest=jnp.where(arrived, jnp.inf, solver.longest),
        damped=solver.damped + jnp.where(subdivided, _APPROACH, 0).astype(solver.damped.dtype),
    )


def _has_stalled(solver: SolverState, t: Array, dt: Array) -> Bool[Array, ""]:
    """Under error control, `dt` shrinks with the steps."""
    return jnp.minimum(solver.longest, dt) <= _STALLED * shortest_step(t, dt)
