"""The pieces of a model's switches next to an event, and which switch a motion crosses there."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._model import Model
from ...mechanics._state import FREE, Point
from .._friction import Slips
from .._tolerance import AT_SURFACE, Tolerance
from .._vector import vector_of, with_vector
from .._vector_field import field

_BESIDE = Tolerance(0.6)
"""This part of a run away from an event, the motion has left the switches that it meets there."""


def in_pieces(model: Model, x: Point, slips: Slips | None, duration: Array) -> Point:
    """`x` in the pieces that the motion is in next, or was in last if the `duration` is negative.

    An event may lie on a switch, where rounding would pick the side.
    """
    if model.switches is None:
        return x
    x = x._replace(pieces=jnp.full(model.switches.count, FREE, jnp.int32))
    beside = vector_of(x) + _BESIDE(x.q) * duration * field(model, x, slips)
    return x._replace(pieces=model.switches.pieces(with_vector(x, beside)))


def left_margins(before: Point, after: Point) -> Bool[Array, " margins"]:
    """The ends through which the switches have left their pieces."""
    assert before.pieces is not None and after.pieces is not None
    return jnp.append(after.pieces < before.pieces, after.pieces > before.pieces)


def margin_normals(model: Model, x: Point) -> Float[Array, "margins m"]:
    """The gradients of the switches' margins."""
    return jax.jacfwd(lambda z: model.switches.margins(with_vector(x, z)))(vector_of(x))


def rounding_along(normals: Array, vector: Float[Array, " m"]) -> Array:
    """What `normals @ vector` may be by rounding alone, as for a contact resting on a switch."""
    return AT_SURFACE(vector) * jnp.abs(normals) @ (1 + jnp.abs(vector))
