"""Finds where a plan crosses a switch at which its forces or its running cost jump.

DMOC reads the model at the Gauss points only. While a jump stays between the same two, no equation
changes as it moves, so the optimiser and the derivatives miss its effect.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import free_force, momentum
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
    """The terms of the equations of motion and the running cost, or their changes at a switch."""

    force: Float[Array, "*batch n"]
    momentum: Float[Array, "*batch n"]
    aux_rates: Float[Array, "*batch aux"]
    cost: Float[Array, "*batch 1"]


class Crossings(NamedTuple):
    """The switches that a plan crosses, in order, and padding.

    Attributes:
        at: The number of the Gauss point before each.
        which: The number of the switch.
        fraction: How far it is on the way to the next Gauss point.
        spacing: The time between those two.
        x: The state there.
        change: That of the terms across it.
        jumps: Whether that change counts. It is false for padding.
        moves: Whether it can move against the grid too. A timed switch on a fixed grid cannot.
    """

    at: Int[Array, " crossings"]
    which: Int[Array, " crossings"]
    fraction: Float[Array, " crossings"]
    spacing: Float[Array, " crossings"]
    x: Point
    change: Terms
    jumps: Bool[Array, " crossings"]
    moves: Bool[Array, " crossings"]


def switches_of(problem: TracedProblem) -> Switches | None:
    """Those of the model and the running cost, or `None` if neither can jump."""
    model, x, cost = problem.model, problem.start, problem.running_cost
    # A kink of the Lagrangian is a jump of its force. Most models have none, and compile no check.
    kinds = (model.lagrangian, True), (model.force, False), (model.aux_rates, False), (cost, False)
    if not any(count_switches(function, x, kinks) for function, kinks in kinds):
        return None
    # The cost stands in for the guards, which no term reads, and of which only jumps are located.
    return with_switches(eqx.tree_at(lambda m: m.guards, model, cost), x)[0].switches


def crossings_of(program: DMOCProgram, z: Array) -> Crossings | None:
    """Those of the motion `z`, or `None` if it can have no jump."""
    grid, problem = program.grid, program.grid.problem
    if grid.steps * grid.stages < 2 or (switches := switches_of(problem)) is None:
        return None
    points = gauss_points(program, z)
    phase = np.repeat(np.arange(grid.phases), grid.steps * grid.stages)
    live = phase < program.schedule.live_phases
    pieces = jax.vmap(lambda x: _pieces(switches, x))(points)
    # A switch between two phases is an event, whose time is an unknown.
    crossed = (pieces[:-1] != pieces[1:]) & (live[1:] & (phase[:-1] == phase[1:]))[:, None]
    at, which = jnp.nonzero(crossed, size=min(crossed.size, 4 * len(crossed)))
    fraction, x, change, timed = jax.vmap(lambda *own: _crossing(problem, switches, *own))(
        take(points, at), take(points, at + 1), which
    )
    terms = take(jax.vmap(lambda x: _terms(problem, x))(points), jnp.cumsum(live) - 1)
    large = [
        jnp.any(jnp.abs(own) > _JUMP * jnp.max(jnp.abs(values), initial=0), axis=1)
        for own, values in zip(change, terms, strict=True)
    ]
    jumps = (jnp.arange(len(at)) < jnp.sum(crossed)) & jnp.any(jnp.stack(large), axis=0)
    grid_moves = (problem.shortest < problem.longest) | (program.schedule.live_phases > 1)
    spacing = jnp.diff(points.t)[at]
    return _distinct(Crossings(at, which, fraction, spacing, x, change, jumps, grid_moves | ~timed))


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
    problem: TracedProblem, switches: Switches, a: Point, b: Point, which: Array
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
    before, after = (_terms(problem, between(s + side)) for side in (-_ACROSS, _ACROSS))
    first, last = margins_across(switches, a._replace(t=b.t), b, which)
    return s, between(s), jax.tree.map(jnp.subtract, after, before), first == last


def _terms(problem: TracedProblem, x: Point) -> Terms:
    model = problem.model
    rates = aux_of(x) if x.aux is None else model.aux_rates(x)
    return Terms(free_force(model, x), momentum(model, x), rates, problem.running_cost(x)[None])


def _distinct(found: Crossings) -> Crossings:
    """In order, and only one of the switches at one place, as each has seen the change of all."""
    place = jnp.where(found.jumps, found.at + found.fraction, -1)
    order = jnp.argsort(place)
    jumps = found.jumps[order] & (jnp.diff(place[order], prepend=-1) > _ACROSS)
    return take(found, order)._replace(jumps=jumps, moves=jumps & found.moves[order])
