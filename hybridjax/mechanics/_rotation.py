"""Unit quaternions (w, x, y, z), and the exponential map with its derivative."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Quaternion = Float[Array, " 4"]
Vector = Float[Array, " 3"]

_SERIES_BELOW, _TERMS = 4.0, 12
"""Below this argument so many terms are exact to rounding. Above it the closed forms are."""


def rotate(
    quaternion: Float[ArrayLike, "*batch 4"], vector: Float[ArrayLike, "*batch 3"]
) -> Float[Array, "*batch 3"]:
    """Turn a vector by a unit quaternion (w, x, y, z): from the body's axes to those of space.

    Leading axes broadcast, so one quaternion turns a stack of vectors. To turn back, negate the
    quaternion's last three entries.
    """
    quaternion, vector = jnp.asarray(quaternion), jnp.asarray(vector)
    if quaternion.shape[-1:] != (4,) or vector.shape[-1:] != (3,):
        raise ValueError(
            "rotate takes a quaternion of 4 entries and a vector of 3, but their shapes are "
            f"{quaternion.shape} and {vector.shape}."
        )
    if quaternion.ndim == 1 and vector.size > 9:
        # For many vectors, turning the three axes once is cheaper.
        axes = rotate(quaternion, np.eye(3, dtype=quaternion.dtype))
        return jnp.sum(vector[..., None] * axes, axis=-2)
    w, axis = quaternion[..., :1], quaternion[..., 1:]
    twice = 2 * jnp.cross(axis, vector)
    return vector + w * twice + jnp.cross(axis, twice)


@jax.jit
def product(a: Quaternion, b: Quaternion) -> Quaternion:
    """The turn `a`, and then `b` about the turned axes."""
    (v, p), (w, q) = jnp.split(a, [1]), jnp.split(b, [1])
    return jnp.concatenate([v * w - p @ q, v * q + w * p + jnp.cross(p, q)])


def conjugate(quaternion: Quaternion) -> Quaternion:
    """The opposite turn."""
    return jnp.concatenate([quaternion[:1], -quaternion[1:]])


@jax.jit
def exponential(turn: Vector) -> Quaternion:
    """The turn about the vector's direction, by its length."""
    z = turn @ turn / 4
    return jnp.append(_stumpff(0, z), _stumpff(1, z) / 2 * turn)


@jax.jit
def logarithm(quaternion: Quaternion) -> Vector:
    """The shortest turn to that orientation. A quaternion and its negative give the same."""
    quaternion = jnp.where(quaternion[0] < 0, -quaternion, quaternion)
    w, axis = quaternion[0], quaternion[1:]
    small = axis @ axis < float(jnp.finfo(axis.dtype).eps) ** 0.25
    sine, near = jnp.sqrt(jnp.where(small, 1, axis @ axis)), jnp.where(small, w, 1)
    z = axis @ axis / near**2
    series = (1 - z * (1 / 3 - z * (1 / 5 - z * (1 / 7 - z / 9)))) / near
    return 2 * jnp.where(small, series, jnp.arctan2(sine, w) / sine) * axis


@jax.jit
def angular_velocity(turn: Vector, rate: Vector) -> Vector:
    """That of `exponential(turn)` in the body, while `turn` changes at that rate.

    It is linear in the rate, and its transpose is the same map at `-turn`.
    """
    z, across = turn @ turn, jnp.cross(turn, rate)
    return rate - _stumpff(2, z) * across + _stumpff(3, z) * jnp.cross(turn, across)


@jax.jit
def turning_rate(turn: Vector, velocity: Vector) -> Vector:
    """The inverse of `angular_velocity`, for turns of less than a whole one."""
    z, across = turn @ turn, jnp.cross(turn, velocity)
    factor = (_stumpff(3, z) - 2 * _stumpff(4, z)) / (2 * _stumpff(2, z))
    return velocity + across / 2 + factor * jnp.cross(turn, across)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stumpff(k: int, z: Array) -> Array:
    """Σ (-z)ʲ / (k + 2j)!, which for z = θ² is cos θ, sin θ / θ, (1 - cos θ) / θ² and so on."""
    return _stumpff_value(k, z)


@functools.partial(jax.jit, static_argnums=0)
def _stumpff_value(k: int, z: Array) -> Array:
    series = jnp.zeros_like(z)
    for j in reversed(range(_TERMS)):
        series = 1 / math.factorial(k + 2 * j) - z * series
    large = jnp.maximum(z, _SERIES_BELOW)
    angle = jnp.sqrt(large)
    closed = jnp.sin(angle) / angle if k % 2 else jnp.cos(angle)
    for j in range(k % 2, k, 2):
        closed = (1 / math.factorial(j) - closed) / large
    return jnp.where(z < _SERIES_BELOW, series, closed)


@_stumpff.defjvp
def _stumpff_jvp(k: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    slope = (k * _stumpff(k + 2, z) - _stumpff(k + 1, z) if k else -_stumpff(1, z)) / 2
    return _stumpff(k, z), slope * dz
