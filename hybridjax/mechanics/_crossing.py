"""How a jump changes the pieces that a model's switches are in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..numerics._linear import solve
from ..numerics._rounding import magnitude
from ..numerics._table import select
from ._dynamics import mass_matrix, momentum
from ._following import following_constraints
from ._model import Model
from ._state import FREE, Point

_ROUNDINGS = 64
"""Two ways of writing one switch have zeros within so many roundings of each other."""
_FORCES = ("lagrangian", "force", "aux_rates")
"""The functions whose switches move no surface and fire no transition."""


def across_switches(model: Model, before: Point, x: Point, guard: Int[Array, ""]) -> Point:
    """`x`, which a reset may have made of `before`, in the pieces after the event of that guard."""
    switches = model.switches
    fixed, old, new = lax.stop_gradient((switches, before, x))
    margins = fixed.margins(old)
    fired = jnp.arange(margins.size, dtype=jnp.int32) == guard - len(model.resets)
    rounding = _ROUNDINGS * jnp.finfo(margins.dtype).eps * magnitude(fixed.margins, old)
    reached = _coinciding(fixed, old, margins, rounding, fired)
    down, up = jnp.split(reached, 2)
    crossing, k = (down | up) & (old.pieces != FREE), old.pieces

    # An argument that has jumped may be several pieces away.
    found = fixed.pieces(new._replace(pieces=jnp.where(crossing, FREE, k)))
    k = jnp.where(crossing, jnp.where(up, jnp.maximum(found, k + 1), jnp.minimum(found, k - 1)), k)
    # The switches whose arguments the reset or the crossing has moved find their pieces anew. So
    # does one that crosses if it is then outside its next piece, as a table of `t % period` is.
    shifted = fixed.margins(new._replace(pieces=k)).reshape(2, -1)
    moved = jnp.any(shifted != margins.reshape(2, -1), axis=0)
    slack = jnp.sum(jnp.where(reached, jnp.abs(margins) + rounding, 0).reshape(2, -1), axis=0)
    lost = jnp.where(crossing, jnp.any(shifted < -slack, axis=0), moved)
    found = fixed.pieces(new._replace(pieces=jnp.where(lost, FREE, k)))
    after = x._replace(pieces=jnp.where(old.pieces == FREE, FREE, found))
    if "lagrangian" in switches.within:
        # Where the mass jumps, the momentum does not.
        change = solve(mass_matrix(model, after), momentum(model, x) - momentum(model, after))
        after = after._replace(v=x.v + jnp.where(jnp.any(crossing), change, 0))
    if switches.constraints_jump:
        after = select(jnp.any(crossing), following_constraints(model, x, after), after)
    return after


def _coinciding(
    switches: Any, x: Point, margins: Array, rounding: Array, fired: Array
) -> Bool[Array, " margins"]:
    """The margin that `fired`, and those with the same zeros, as `x % 1` and `floor(x)`.

    Taken one by one, they would pass through a model that was never written. Switches that only
    happen to coincide are not among them, and keep their own times in derivatives.
    """
    moving = {name: getattr(x, name) for name in ("q", "v", "t", "aux")}
    slopes = jax.jacfwd(lambda z: switches.margins(x._replace(**z)))(moving)
    gradients = jnp.column_stack(jax.tree.leaves(slopes))
    lengths = jnp.sqrt(jnp.sum(gradients**2, axis=1))
    lengths, eps = jnp.where(lengths > 0, lengths, 1), float(jnp.finfo(margins.dtype).eps)
    directions, distances = gradients / lengths[:, None], margins / lengths
    own = jnp.sum(jnp.where(fired[:, None], directions, 0), axis=0)
    parallel = directions @ own > 1 - eps**0.5
    rounding = rounding / lengths
    reach = 2 * jnp.sum(jnp.where(fired, jnp.maximum(distances, 0) + rounding, 0))
    together = parallel & (distances <= reach + rounding)

    # In forces alone that model does no harm, so a parameter may move one and not the other.
    in_forces = np.isin(switches.within, _FORCES)
    if in_forces.sum() < 2:
        return fired | together
    shifts, is_force = _shifts(switches, x) / lengths, np.tile(in_forces, 2)
    shift = jnp.sum(jnp.where(fired, shifts, 0))
    apart = jnp.abs(shifts - shift) > eps**0.5 * (jnp.abs(shifts) + jnp.abs(shift))
    return fired | (together & ~(apart & is_force & jnp.any(fired & is_force)))


def _shifts(switches: Any, x: Point) -> Float[Array, " margins"]:
    """How the margins change as the parameters, the input and the memory do in some generic way."""
    given, fixed = eqx.partition((switches.margins, x.u, x.memory), eqx.is_inexact_array)
    random = np.random.default_rng(0)
    changes = jax.tree.map(
        lambda y: (1 + jnp.abs(y)) * random.random(y.shape).astype(y.dtype), given
    )

    def margins(given: Any) -> Array:
        function, u, memory = eqx.combine(given, fixed)
        return function(x._replace(u=u, memory=memory))

    return jax.jvp(margins, (given,), (changes,))[1]
