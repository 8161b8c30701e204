"""Finds where a plan crosses a switch at which its forces jump.

DMOC reads the model at the Gauss points only. While a jump stays between the same two, no equation
changes as it moves, so the optimiser and the derivatives miss its effect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import free_force, momentum
from ...mechanics._model import Model
from ...mechanics._state import FREE, Point
from ...mechanics._switches import Switches, count_switches, with_switches
from .._problem import TracedProblem, aux_of
from ._interval import Interval
from ._nodes import take
from ._program import DMOCProgram

_BISECTIONS, _ACROSS = 44, 1e-8
"""A switch is read this fraction of the way between two points to either side, and located far
more closely. A kink changes next to nothing over so short a way."""
_JUMP = 1e-3
"""The change that counts, against the largest value in the plan."""


class Terms(NamedTuple):
    """The terms of the equations of motion, or their changes across a switch."""

    force: Float[Array, "*batch n"]
    momentum: Float[Array, "*batch n"]
    aux_rates: Float[Array, "*batch aux"]


class Crossings(NamedTuple):
    """The switches that a plan crosses, in order, and padding.

    Attributes:
        at: The number of the Gauss point before each.
        which: The number of the switch.
        fraction: How far it is on the way to the next Gauss point.
        x: The state there.
        change: That of the terms across it.
        jumps: Whether that change counts. It is false for padding.
        moves: Whether it can move against the grid too. A timed switch on a fixed grid cannot.
    """

    at: Int[Array, " crossings"]
    which: Int[Array, " crossings"]
    fraction: Float[Array, " crossings"]
    x: Point
    change: Terms
    jumps: Bool[Array, " crossings"]
    moves: Bool[Array, " crossings"]


def switches_of(problem: TracedProblem) -> Switches | None:
    """The model's switches, or `None` if none of them can make a force jump."""
    model, x = problem.model, problem.start
    # A kink of the Lagrangian is a jump of its force. Most models have none, and compile no check.
    kinds = (model.lagrangian, True), (model.force, False), (model.aux_rates, False)
    if not any(count_switches(function, x, kinks) for function, kinks in kinds):
        return None
    return with_switches(model, x)[0].switches


def crossings_of(program: DMOCProgram, z: Array) -> Crossings | None:
    """Those of the motion `z`, or `None` if it can have no jump."""
    grid, problem, model = program.grid, program.grid.problem, program.grid.problem.model
    if grid.steps * grid.stages < 2 or (switches := switches_of(problem)) is None:
        return None
    points = gauss_points(program, z)
    phase = np.repeat(np.arange(grid.phases), grid.steps * grid.stages)
    live = phase < program.schedule.live_phases
    pieces = jax.vmap(lambda x: _pieces(switches, x))(points)
    # A switch between two phases is an event, whose time is an unknown.
    crossed = (pieces[:-1] != pieces[1:]) & (live[1:] & (phase[:-1] == phase[1:]))[:, None]
    at, which = jnp.nonzero(crossed, size=min(crossed.size, 4 * len(crossed)))
    fraction, x, change, timed = jax.vmap(lambda *own: _crossing(model, switches, *own))(
        take(points, at), take(points, at + 1), which
    )
    terms = take(jax.vmap(lambda x: _terms(model, x))(points), jnp.cumsum(live) - 1)
    large = [
        jnp.any(jnp.abs(own) > _JUMP * jnp.max(jnp.abs(values), initial=0), axis=1)
        for own, values in zip(change, terms, strict=True)
    ]
    jumps = (jnp.arange(len(at)) < jnp.sum(crossed)) & jnp.any(jnp.stack(large), axis=0)
    grid_moves = (problem.shortest < problem.longest) | (program.schedule.live_phases > 1)
    return _distinct(Crossings(at, which, fraction, x, change, jumps, grid_moves | ~timed))


def gauss_points(program: DMOCProgram, z: Array) -> Point:
    """The state at every Gauss point in turn."""
    points = program.over_intervals(lambda *own: Interval(*own).at_stages(lambda x: x), z)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), points)


def margins_across(switches: Switches, a: Point, b: Point, which: Array) -> Float[Array, " 2"]:
    """How far `a` and `b` are inside that end of `a`'s piece which lies between them."""
    pieces = _pieces(switches, a)
    end = which + switches.count * (_pieces(switches, b)[which] > pieces[which])
    return jnp.stack([switches.margins(x._replace(pieces=pieces))[end] for x in (a, b)])


def _pieces(switches: Switches, x: Point) -> Int[Array, " switches"]:
    return switches.pieces(x._replace(pieces=jnp.full(switches.count, FREE, jnp.int32)))


def _crossing(
    model: Model, switches: Switches, a: Point, b: Point, which: Array
) -> tuple[Float[Array, ""], Point, Terms, Bool[Array, ""]]:
    """Where that switch leaves its piece between `a` and `b`, the change, and if it is timed."""

    def between(s: Array) -> Point:
        moving = [(x.q, x.v, x.t, x.aux) for x in (a, b)]
        q, v, t, aux = jax.tree.map(lambda first, last: first + s * (last - first), *moving)
        return a._replace(q=q, v=v, t=t, aux=aux)

    def bisect(k: Array, s: Array) -> Array:
        further = s + 0.5 ** (k + 1)
        return jnp.where(_pieces(switches, between(further))[which] == piece, further, s)

    piece = _pieces(switches, a)[which]
    s = lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros_like(a.t))
    before, after = (_terms(model, between(s + side)) for side in (-_ACROSS, _ACROSS))
    first, last = margins_across(switches, a._replace(t=b.t), b, which)
    return s, between(s), jax.tree.map(jnp.subtract, after, before), first == last


def _terms(model: Model, x: Point) -> Terms:
    rates = aux_of(x) if x.aux is None else model.aux_rates(x)
    return Terms(free_force(model, x), momentum(model, x), rates)


def _distinct(found: Crossings) -> Crossings:
    """In order, and only one of the switches at one place, as each has seen the change of all."""
    place = jnp.where(found.jumps, found.at + found.fraction, -1)
    order = jnp.argsort(place)
    jumps = found.jumps[order] & (jnp.diff(place[order], prepend=-1) > _ACROSS)
    return take(found, order)._replace(jumps=jumps, moves=jumps & found.moves[order])
