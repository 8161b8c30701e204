"""How a motion follows a jump of its constraints, such as a step of a base or of a rope's length.

It is the limit of an ever faster move. Inertia sends the coordinates along the normals, and only
dampers pass on an impulse. A bend in the move, or a force that grows faster than its speed, would
leave an unbounded speed along the constraints, so then there is no limit.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..numerics._jacobian import with_jacobian
from ..numerics._linear import solve
from ..numerics._table import select
from ._dynamics import free_force, impact_law, mass_matrix
from ._model import Model
from ._space import moved
from ._state import FREE, Point
from ._surfaces import geometry_at

_ITERATIONS = 10
"""Of Newton's method. A move that needs more is left unfinished."""
_FAST = -0.3
"""Forces are read in a move that takes eps to minus this power (2e-5) of a unit of time."""


def following_constraints(model: Model, before: Point, x: Point) -> Point:
    """`x`, which is `before` in other pieces, moved as its constraints have jumped.

    Where that has no meaning it stays off them, which ends the run.
    """
    mass, jump = mass_matrix(model, x), model.constraints(x) - model.constraints(before)
    eps, identity = jnp.finfo(mass.dtype).eps, jnp.eye(len(mass), dtype=mass.dtype)

    def rows(y: Point) -> Float[Array, "constraints n"]:
        return geometry_at(model, y).rows[: len(jump)]

    def onto(y: Point, miss: Array) -> Float[Array, " n"]:
        return impact_law(mass, rows(y), miss, jnp.zeros_like(miss))[0]

    def move(offset: Float[Array, " n"]) -> Float[Array, " n"]:
        level = model.constraints(moved(x, offset)) - jump

        def improve(_: int, dq: Array) -> Array:
            y = moved(x, offset + dq)
            return dq + onto(y, model.constraints(y) - level)

        return lax.fori_loop(0, _ITERATIONS, improve, jnp.zeros_like(offset))

    # The move is a change of coordinates, so the momentum is pulled back along it.
    dq, slope = with_jacobian(move, jnp.zeros_like(x.v))
    impulse, aux_change = _taken_in(model, x, dq, 1)
    p = solve((identity + slope).T, mass @ x.v + impulse @ (identity + slope / 2))
    after = moved(x, dq)._replace(v=solve(mass, p))

    def is_small(part: Array, whole: Array) -> Bool[Array, ""]:
        return part @ mass @ part <= eps * (whole @ mass @ whole)

    bends = [dq + onto(y, rows(y) @ dq) for y in (before, after)]
    unsteady = _taken_in(model, after, dq, 2)[0] - impulse
    unsteady += (mass_matrix(model, after) - mass) @ x.v
    has_limit = is_small(bends[0], dq) & is_small(bends[1], dq) & jnp.all(aux_change == 0)
    has_limit &= is_small(solve(mass, unsteady), jnp.abs(x.v) + jnp.abs(after.v))
    return select(has_limit, after, x)


def _taken_in(model: Model, x: Point, dq: Array, haste: int) -> tuple[Array, Array]:
    """The impulse and the change of `aux` in a fast move, at the rates that it has at `x`."""

    def rates(v: Array) -> tuple[Array, Array]:
        y = x._replace(v=v, pieces=jnp.full(model.switches.count, FREE, jnp.int32))
        return free_force(model, y), v[:0] if x.aux is None else model.aux_rates(y)

    fast = haste * float(jnp.finfo(dq.dtype).eps) ** _FAST
    return jax.jvp(rates, (x.v + fast * dq,), (dq,))[1]
