"""A thin disc that rolls on a plane."""

import jax.numpy as jnp
from jaxtyping import Array, Float

import hybridjax as hj


class RollingDisc(hj.System):
    """A thin uniform disc that rolls without slipping on level ground, in SI units.

    `q` has the point of contact (x, y), the `yaw` of the direction of rolling, the `lean` from the
    vertical (positive to the right of that direction), and the angle that it has rolled. The
    coordinates are singular where the disc lies flat.

    Attributes:
        mass: Its mass.
        radius: Its radius.
        gravity: The acceleration of gravity.
    """

    coordinates = ("x", "y", "yaw", "lean", "roll")

    mass: float = 1.0
    radius: float = 0.3
    gravity: float = 9.81

    def lagrangian(self, s: hj.State) -> Float[Array, ""]:
        (dx, dy, yawing, leaning, rolling), r = s.v, self.radius
        (cos_yaw, cos), (sin_yaw, sin) = jnp.cos(s.q[2:4]), jnp.sin(s.q[2:4])
        # The centre's velocity: forwards, to the left and up.
        forwards = dx * cos_yaw + dy * sin_yaw + r * sin * yawing
        left, up = dy * cos_yaw - dx * sin_yaw - r * cos * leaning, -r * sin * leaning
        turning = (leaning**2 + (cos * yawing) ** 2) / 4 + (rolling + sin * yawing) ** 2 / 2
        kinetic = (forwards**2 + left**2 + up**2 + r**2 * turning) / 2
        return self.mass * (kinetic - self.gravity * r * cos)

    def velocity_constraints(self, s: hj.State) -> Float[Array, " 2"]:
        heading = jnp.stack([jnp.cos(s.q[2]), jnp.sin(s.q[2])])
        return s.v[:2] - self.radius * s.v[4] * heading

    def draw(self, s: hj.State, pen: hj.Pen) -> None:
        (x, y, yaw, lean, roll), r = s.q, self.radius
        forwards = jnp.array([jnp.cos(yaw), jnp.sin(yaw), 0])
        right = jnp.array([jnp.sin(yaw), -jnp.cos(yaw), 0])
        up = jnp.sin(lean) * right + jnp.array([0, 0, jnp.cos(lean)])
        centre, axle = jnp.array([x, y, 0]) + r * up, jnp.cross(forwards, up)
        pen.plane()
        pen.cylinder(centre - r / 25 * axle, centre + r / 25 * axle, r, color="C1")
        spoke = jnp.cos(roll) * up + jnp.sin(roll) * forwards
        pen.sphere(centre + 0.75 * r * spoke, r / 9, color="C0")
        pen.follow(centre)

    def start(self, lean: float = 0.2, spin: float = 10.0, yaw_rate: float = 0.0) -> hj.State:
        """At the origin, heading along x, and rolling at the rate `spin`."""
        return hj.State([0, 0, 0, lean, 0], [self.radius * spin, 0, yaw_rate, 0, spin])
