"""Oscillators with known orbits, which several test files share along with their compilations."""

import jax.numpy as jnp
import numpy as np

import hybridjax as hj

# van der Pol's cycle at μ = 1, by SciPy. At μ = -1 it is the same in reverse.
AMPLITUDE, PERIOD, MULTIPLIER = 2.0086198609, 6.6632868593, 8.596950636e-4
# That of `Belt` with the bounds 1 and 0.5: an arc about x = 0.5, and 5 s of sticking.
STATIC_PERIOD = 2 * np.pi - 2 * np.arctan(2.5) + 5


class VanDerPol(hj.System):
    mu: float = 1.0

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def force(self, s):
        return self.mu * (1 - s.q**2) * s.v


def turning(s):
    return s.v[0]


def circle(points=8, first=0.0):
    t = np.linspace(0, 2 * np.pi, points, endpoint=False)
    return hj.State(2 * np.cos(t + first)[:, None], -2 * np.sin(t + first)[:, None], t)


class Impacting(hj.System):
    """x″ + damping x′ + x = amplitude cos(frequency t), between two walls."""

    damping: float = 0.1
    amplitude: float = 1.0
    frequency: float = 2.0
    gap: float = 0.8
    shift: float = 0.0
    restitution: float = 0.8

    coordinates = ("x",)

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def force(self, s):
        return self.amplitude * jnp.cos(self.frequency * s.t) - self.damping * s.v

    def contacts(self):
        return {
            "upper": hj.Contact(lambda s: self.gap - s.q[0], self.restitution),
            "lower": hj.Contact(lambda s: self.gap + self.shift + s.q[0], self.restitution),
        }

    def response(self):
        """The complex amplitude of the motion that touches no wall."""
        return self.amplitude / (1 - self.frequency**2 + 1j * self.damping * self.frequency)


class DenHartog(hj.System):
    """x″ + x + friction sign(x′) = cos(frequency t)."""

    friction: float = 0.3
    frequency: float = 0.8

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def force(self, s):
        return jnp.cos(self.frequency * s.t)[None]

    def contacts(self):
        return {"floor": hj.Friction(lambda s: s.v[0], self.friction, lambda s, a: 1.0)}


class Belt(hj.System):
    """A sprung block on a belt, whose friction falls with the slip (Leine and others 1998)."""

    speed: float = 0.2
    kinetic: float = 1.0
    fall: float = 3.0

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def contacts(self):
        def slip(s):
            return s.v[0] - self.speed

        def kinetic(s):
            return self.kinetic / (1 + self.fall * jnp.abs(slip(s)))

        return {"belt": hj.Friction(slip, kinetic, lambda s, a: 1.0, static_friction=1.0)}
