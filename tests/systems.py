"""Small models that several test files share, so that they share compilations too."""

import jax.numpy as jnp
import numpy as np

import hybridjax as hj

MIDPOINT = hj.Variational(order=2)


class Ball(hj.System):
    """A point (x, y) between a floor at 0 and a ceiling."""

    restitution: float = 1.0
    gravity: float = 9.81
    ceiling: float = 1e3
    mass: float = 1.0

    def lagrangian(self, s):
        return self.mass * (s.v @ s.v / 2 - self.gravity * s.q[1])

    def contacts(self):
        return {
            "floor": hj.Contact(lambda s: s.q[1], self.restitution),
            "ceiling": hj.Contact(lambda s: self.ceiling - s.q[1], self.restitution),
        }


def thrown(height, speed=0.0, sideways=0.0):
    return hj.State([0.0, height], [sideways, speed])


def fly(ball, start, t1, **settings):
    """Twenty midpoint steps, which are exact for a ball however long they are."""
    return hj.simulate(ball, start, t1, steps=20, method=MIDPOINT, **settings)


class Pendulum(hj.System):
    gravity: float = 9.81

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 + self.gravity * jnp.cos(s.q[0])


class Polygon(hj.System):
    """A free point inside a regular polygon of elastic walls, each at a distance of one."""

    sides: int

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def contacts(self):
        angles = np.linspace(0, 2 * np.pi, self.sides, endpoint=False)
        normals = np.stack([np.cos(angles), np.sin(angles)], 1)
        return {"wall": hj.Contact(lambda s: 1 - normals @ s.q, 1.0)}


class Discs(hj.System):
    """Task 3 of Zhong, Han and Brikis (2022): the input pushes one disc at the other."""

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def actuation(self, s, u):
        return jnp.append(u, jnp.zeros(2))

    def contacts(self):
        return {"discs": hj.Contact(lambda s: jnp.linalg.norm(s.q[:2] - s.q[2:]) - 0.4, 1.0)}
