"""Notices a plan that crosses a switch at which its forces jump.

DMOC reads the model at the Gauss points only. While a jump stays between the same two, no equation
changes as it moves, so the optimiser and the derivatives miss its effect.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import free_force, momentum
from ...mechanics._model import Model
from ...mechanics._state import FREE, Point
from ...mechanics._switches import Switches, with_switches
from ...numerics._interpreter import contains
from ...numerics._pieces import PIECEWISE
from ._interval import Interval
from ._nodes import take
from ._program import DMOCProgram

_BISECTIONS, _ACROSS = 44, 1e-8
"""A switch is read this fraction of the way between two points to either side, and located far
more closely. A kink changes next to nothing over so short a way."""
_JUMP = 1e-3
"""The change that counts, against the largest value in the plan."""


def first_jump(program: DMOCProgram, z: Array) -> Float[Array, ""] | None:
    """When the motion first crosses a jump, or else infinity. `None` if there are no switches."""
    problem, model = program.grid.problem, program.grid.problem.model
    functions = filter(None, (model.lagrangian, model.force, model.aux_rates))
    if not any(contains(function.jaxpr, PIECEWISE) for function in functions):
        return None
    if (switches := with_switches(model, problem.start)[0].switches) is None:
        return None
    points, phase = _gauss_points(program, z)
    live = phase < program.schedule.live_phases
    pieces = jax.vmap(lambda x: _pieces(switches, x))(points)
    # A switch between two phases is an event, whose time is an unknown.
    crossed = (pieces[:-1] != pieces[1:]) & (live[1:] & (phase[:-1] == phase[1:]))[:, None]
    if not crossed.size:
        return None
    at, which = jnp.nonzero(crossed, size=min(crossed.size, 4 * len(crossed)))
    grid_moves = (problem.shortest < problem.longest) | (program.schedule.live_phases > 1)
    times, changes = jax.vmap(lambda *own: _crossing(model, switches, grid_moves, *own))(
        take(points, at), take(points, at + 1), which
    )
    sizes = jnp.max(jnp.where(live[:, None], jax.vmap(lambda x: _change(model, x))(points), 0), 0)
    jumps = crossed[at, which] & jnp.any(changes > _JUMP * sizes, axis=1)
    return jnp.min(jnp.where(jumps, times, jnp.inf))


def _gauss_points(program: DMOCProgram, z: Array) -> tuple[Point, Int[np.ndarray, " points"]]:
    """The state at every Gauss point in turn, and its phase."""
    grid = program.grid
    points = program.over_intervals(lambda *own: Interval(*own).at_stages(lambda x: x), z)
    phase = np.repeat(np.arange(grid.phases), grid.steps * grid.stages)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), points), phase


def _pieces(switches: Switches, x: Point) -> Int[Array, " switches"]:
    return switches.pieces(x._replace(pieces=jnp.full(switches.count, FREE, jnp.int32)))


def _crossing(
    model: Model, switches: Switches, grid_moves: Bool[Array, ""], a: Point, b: Point, which: Array
) -> tuple[Float[Array, ""], Float[Array, " terms"]]:
    """When that switch leaves its piece between `a` and `b`, and the `_change` across it."""

    def between(s: Array) -> Point:
        moving = [(x.q, x.v, x.t, x.aux) for x in (a, b)]
        q, v, t, aux = jax.tree.map(lambda first, last: first + s * (last - first), *moving)
        return a._replace(q=q, v=v, t=t, aux=aux)

    def bisect(k: Array, s: Array) -> Array:
        further = s + 0.5 ** (k + 1)
        return jnp.where(_pieces(switches, between(further))[which] == piece, further, s)

    piece = _pieces(switches, a)[which]
    s = lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros_like(a.t))
    t, sides = between(s).t, (between(s - _ACROSS), between(s + _ACROSS))
    # On a fixed grid, a switch in time alone has nowhere to move. One time for both sides hides it.
    before, after = (x._replace(t=jnp.where(grid_moves, x.t, t)) for x in sides)
    return t, _change(model, after, before)


def _change(model: Model, x: Point, before: Point | None = None) -> Float[Array, " terms"]:
    """The largest change of each term of the equations of motion, since `before` or from zero."""

    def terms(y: Point) -> list[Array]:
        own = [] if y.aux is None else [model.aux_rates(y)]
        return [free_force(model, y), momentum(model, y), model.lagrangian(y), *own]

    changes = terms(x) if before is None else map(jnp.subtract, terms(x), terms(before))
    return jnp.stack([jnp.max(jnp.abs(change)) for change in changes])
