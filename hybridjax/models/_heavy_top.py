"""Lagrange's top."""

import jax.numpy as jnp
from jaxtyping import Array, Float

import hybridjax as hj


class HeavyTop(hj.System):
    """A symmetric top on a fixed pivot, in SI units.

    `q` is its orientation, a unit quaternion, and `v` its angular velocity in the body. Its axis
    is the body's z, and gravity points along -z of space. With `length=0` it is a free body.

    Attributes:
        mass: Its mass.
        length: From the pivot to the centre of mass, along the axis.
        transverse: The moment of inertia about a line through the pivot, across the axis.
        axial: That about the axis.
        gravity: The acceleration of gravity.
    """

    coordinates = ("w", "x", "y", "z")
    quaternions = (0,)

    mass: float = 0.1
    length: float = 0.04
    transverse: float = 2e-4
    axial: float = 8e-5
    gravity: float = 9.81

    def lagrangian(self, s: hj.State) -> Float[Array, ""]:
        kinetic = self.transverse * (s.v[0] ** 2 + s.v[1] ** 2) + self.axial * s.v[2] ** 2
        return kinetic / 2 - self.mass * self.gravity * self.length * self.axis(s)[2]

    def axis(self, s: hj.State) -> Float[Array, "*batch 3"]:
        """The direction of its axis in space, for one state or for the rows of a trajectory."""
        return hj.rotate(s.q, jnp.array([0, 0, 1], s.q.dtype))

    def draw(self, s: hj.State, pen: hj.Pen) -> None:
        # A flywheel with the axial inertia, on a shaft that stands on a post.
        radius, pivot, axis = jnp.sqrt(2 * self.axial / self.mass), jnp.zeros(3), self.axis(s)
        centre, foot = self.length * axis, jnp.array([0, 0, -1.2]) * jnp.hypot(radius, self.length)
        pen.plane(foot)
        pen.cone(foot, pivot, radius / 5, color="0.6")
        pen.capsule(pivot, centre + radius / 2 * axis, radius / 16, color="0.3")
        pen.cylinder(centre - radius / 10 * axis, centre + radius / 10 * axis, radius)
        pen.sphere(centre + hj.rotate(s.q, jnp.array([0.8, 0, 0]) * radius), radius / 6, color="C1")

    def start(self, tilt: float = 0.5, spin: float = 100.0, precession: float = 0.0) -> hj.State:
        """Tilted about x, with that `v[2]`, and turning about the vertical at `precession`."""
        q = [jnp.cos(tilt / 2), jnp.sin(tilt / 2), 0, 0]
        return hj.State(q, [0, precession * jnp.sin(tilt), spin])
