"""How a phase's motion responds to a force, given the surfaces that hold in it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...mechanics._dynamics import mass_matrix
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...numerics._linear import solve
from ._coulomb import ClosedSet
from ._nodes import PhaseState

_REDUNDANT = 1e-10
"""Keeps the response of redundant contacts regular."""


def response(
    model: Model, phase: PhaseState, x: Point, forces: Float[Array, "n columns"]
) -> Float[Array, "n columns"]:
    """The acceleration that each force causes, along the surfaces that hold."""
    mass, rows = mass_matrix(model, x), _held_rows(ClosedSet(model, phase.active), phase, x)
    free = solve(mass, forces)
    if not len(rows):
        return free
    reactions = solve(mass, rows.T)
    delassus = rows @ reactions
    padding = _REDUNDANT * jnp.diag(delassus) + jnp.all(rows == 0, axis=1)
    return free - reactions @ solve(delassus + jnp.diag(padding), rows @ free)


def _held_rows(closed: ClosedSet, phase: PhaseState, x: Point) -> Float[Array, "k n"]:
    """The directions in which constraints, closed gaps and sticking points allow no velocity."""
    normal, tangential = jax.jacfwd(lambda v: closed.speeds(x._replace(v=v)))(x.v)
    if phase.friction is None:
        return normal
    stuck = tangential * closed.mode(phase.friction).stuck[..., None]
    return jnp.concatenate([normal, stuck.reshape(-1, x.v.size)])
