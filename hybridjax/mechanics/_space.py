"""How the coordinates move along a velocity. Nothing else knows that.

A quaternion has four entries in `q`, and three in `v`: its angular velocity, in the body. A
*displacement* is as long as `v`, and turns each quaternion about the body's axes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._rotation import (
    angular_velocity,
    conjugate,
    exponential,
    logarithm,
    product,
    rotate,
    turning_rate,
)
from ._state import Point

Vector = Float[Array, " n"]

NEARLY_UNIT = 0.02
"""A quaternion whose length is within this of one was typed with few digits, and is normalised."""


def moved(x: Point, dq: Vector) -> Point:
    """`x` after that displacement."""

    def turned(quaternion: Array, turn: Array) -> Array:
        # This keeps rounding from adding up in the length.
        return product(quaternion * ((3 - quaternion @ quaternion) / 2), exponential(turn))

    return x._replace(q=_by_parts(x, jnp.add, turned, x.q, dq))


def displacement(x: Point, q: Float[Array, " coordinates"]) -> Vector:
    """The shortest displacement that takes `x` to `q`."""
    return _by_parts(
        x, lambda a, b: b - a, lambda a, b: logarithm(product(conjugate(a), b)), x.q, q
    )


def q_rate(x: Point) -> Float[Array, " coordinates"]:
    """dq/dt."""
    return _by_parts(x, lambda _, v: v, lambda q, v: product(q, jnp.pad(v, (1, 0)) / 2), x.q, x.v)


def per_displacement(x: Point, gradient: Float[Array, "*k coordinates"]) -> Float[Array, "*k n"]:
    """Derivatives with respect to a displacement, from those with respect to `q`."""

    def torque(q: Array, by_q: Array) -> Array:
        return (q[0] * by_q[..., 1:] - by_q[..., :1] * q[1:] - jnp.cross(q[1:], by_q[..., 1:])) / 2

    return _by_parts(x, lambda _, by_q: by_q, torque, x.q, gradient)


def gyroscopic(x: Point, p: Vector) -> Vector:
    """p × ω, the torque that Euler's equations have because the body's axes turn."""
    return _by_parts(x, lambda p, _: jnp.zeros_like(p), jnp.cross, p, x.v)


def velocity_in_chart(x: Point, dq: Vector, rate: Vector) -> Vector:
    """The velocity of `moved(x, dq)` while `dq` changes at that rate. `-dq` gives the transpose."""
    return _by_parts(x, lambda _, rate: rate, angular_velocity, dq, rate)


def rate_in_chart(x: Point, dq: Vector, velocity: Vector) -> Vector:
    """The inverse of `velocity_in_chart`. `-dq` gives the transpose."""
    return _by_parts(x, lambda _, velocity: velocity, turning_rate, dq, velocity)


def transported(x: Point, dq: Vector, force: Vector) -> Vector:
    """A force or momentum at `moved(x, dq)`, in the axes of `x`. `-dq` takes it the other way."""
    return _by_parts(x, lambda _, f: f, lambda turn, f: rotate(exponential(turn), f), dq, force)


def on_rotations(x: Point, values: Vector, others: Vector) -> Vector:
    """The entries of `values` that belong to quaternions, among those of `others`."""
    return _by_parts(x, lambda _, other: other, lambda value, _: value, values, others)


def displacement_sizes(x: Point) -> Vector:
    """|q|, with one radian about each axis in place of a quaternion."""
    return _by_parts(x, jnp.abs, lambda q: jnp.ones_like(q[1:]), x.q)


def coordinate_sizes(x: Point, sizes: Vector) -> Float[Array, " coordinates"]:
    """Bounds on the changes of `q`, from bounds on a displacement."""
    return _by_parts(x, lambda size: size, lambda size: jnp.full(4, jnp.max(size)), sizes)


def normalised(x: Point) -> Point:
    """`x` with its nearly unit quaternions at unit length. `has_unit_quaternions` finds others."""

    return x._replace(q=_by_parts(x, lambda q: q, _unit, x.q))


@jax.jit
def _unit(quaternion: Array) -> Array:
    near = jnp.abs(jnp.sqrt(quaternion @ quaternion) - 1) <= NEARLY_UNIT
    return quaternion / jnp.sqrt(jnp.where(near, quaternion @ quaternion, 1))


def has_unit_quaternions(x: Point) -> Bool[Array, ""] | bool:
    """Whether every quaternion is nearly of unit length."""
    lengths = [jnp.linalg.norm(x.q[i : i + 4]) for i in x.space.quaternions]
    return not lengths or jnp.all(jnp.abs(jnp.stack(lengths) - 1) <= NEARLY_UNIT)


def _by_parts(
    x: Point, plain: Callable[..., Array], rotation: Callable[..., Array], *arrays: Array
) -> Array:
    """`plain` of the ordinary entries and `rotation` of each quaternion's, joined again.

    The last axis of each array is as long as `q` or as `v`.
    """
    starts, coordinates = x.space.quaternions, x.q.shape[-1]
    assert coordinates - x.v.shape[-1] == len(starts), "The point does not know its quaternions."
    if not starts:
        return plain(*arrays)

    def parts(array: Array) -> list[Array]:
        if array.shape[-1] == coordinates:
            return jnp.split(array, [end for i in starts for end in (i, i + 4)], axis=-1)
        return jnp.split(array, [end for i in x.space.spins for end in (i, i + 3)], axis=-1)

    pieces = enumerate(zip(*map(parts, arrays), strict=True))
    return jnp.concatenate([(rotation if k % 2 else plain)(*p) for k, p in pieces], axis=-1)
