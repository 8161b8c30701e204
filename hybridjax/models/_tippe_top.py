"""The tippe top."""

import jax.numpy as jnp
from jaxtyping import Array, Float

import hybridjax as hj


class TippeTop(hj.System):
    """A ball with its weight off centre, which friction turns over if it spins fast enough.

    `q` is the centre of mass and then the orientation, a unit quaternion. `v` is the velocity of
    that centre and then the angular velocity in the body. The contact is the `"table"`.

    Attributes:
        mass: Its mass.
        radius: That of the ball.
        offset: From the centre of mass to the ball's centre, along the body's z.
        transverse: The moment of inertia about a line through the centre of mass, across that axis.
        axial: That about the axis.
        friction: The coefficient of friction.
        gravity: The acceleration of gravity.
    """

    coordinates = ("x", "y", "z", "qw", "qx", "qy", "qz")
    quaternions = (3,)

    mass: float = 0.015
    radius: float = 0.025
    offset: float = 0.005
    transverse: float = 3.75e-6
    axial: float = 3.75e-6
    friction: float = 0.3
    gravity: float = 9.81

    def lagrangian(self, s: hj.State) -> Float[Array, ""]:
        kinetic = self.mass * s.v[:3] @ s.v[:3] + self._inertia() @ s.v[3:] ** 2
        return kinetic / 2 - self.mass * self.gravity * s.q[2]

    def contacts(self) -> dict[str, hj.Contact]:
        def slip(s: hj.State) -> Float[Array, " 2"]:
            return (s.v[:3] + jnp.cross(hj.rotate(s.q[3:], s.v[3:]), self._arm(s)))[:2]

        return {"table": hj.Contact(lambda s: s.q[2] + self._arm(s)[2], 0.0, self.friction, slip)}

    def axis(self, s: hj.State) -> Float[Array, "*batch 3"]:
        """The direction of its stem in space, for one state or for the rows of a trajectory."""
        return hj.rotate(s.q[..., 3:], jnp.array([0, 0, 1], s.q.dtype))

    def jellett(self, s: hj.State) -> Float[Array, "*batch"]:
        """Jellett's integral, which no force at the contact changes; likewise for rows.

        It is the angular momentum times the vector from the contact to the centre of mass.
        """
        momentum = hj.rotate(s.q[..., 3:], self._inertia() * s.v[..., 3:])
        return -jnp.sum(momentum * self._arm(s), axis=-1)

    def draw(self, s: hj.State, pen: hj.Pen) -> None:
        # The stem only marks the axis: it is too short to reach through the ball to the table.
        axis = self.axis(s)
        centre, spot = s.q[:3] + self.offset * axis, hj.rotate(s.q[3:], jnp.array([1.0, 0, 0]))
        pen.plane(jnp.zeros(3))
        pen.sphere(centre, self.radius)
        pen.cylinder(centre, centre + 1.05 * self.radius * axis, self.radius / 3, color="C3")
        pen.sphere(centre + 0.9 * self.radius * spot, self.radius / 6, color="C1")

    def start(self, tilt: float = 0.1, spin: float = 180.0) -> hj.State:
        """On the table, tilted about x and spinning about the vertical."""
        height = self.radius - self.offset * jnp.cos(tilt)
        q = [0, 0, height, jnp.cos(tilt / 2), jnp.sin(tilt / 2), 0, 0]
        return hj.State(q, [0, 0, 0, 0, spin * jnp.sin(tilt), spin * jnp.cos(tilt)])

    def _inertia(self) -> Float[Array, " 3"]:
        return jnp.array([self.transverse, self.transverse, self.axial])

    def _arm(self, s: hj.State) -> Float[Array, "*batch 3"]:
        """From the centre of mass to the lowest point."""
        return self.offset * self.axis(s) - self.radius * jnp.array([0, 0, 1], s.q.dtype)
