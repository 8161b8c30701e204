"""Bodies with many contacts, and the checks that every run of them must pass."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj

G = 9.81
CORNERS = np.array(list(itertools.product([-0.5, 0.5], repeat=3)))


class Box(hj.System):
    """A box of unit mass over the floor. `inertia` holds its principal moments."""

    quaternions = (3,)

    sides: jax.Array
    inertia: jax.Array
    friction: float = 0.4
    restitution: float = 0.0

    def lagrangian(self, s):
        return (s.v[:3] @ s.v[:3] + self.inertia @ s.v[3:] ** 2) / 2 - G * s.q[2]

    def gap(self, s):
        return s.q[2] + hj.rotate(s.q[3:], CORNERS * self.sides)[:, 2]

    def slip(self, s):
        return (s.v[:3] + hj.rotate(s.q[3:], jnp.cross(s.v[3:], CORNERS * self.sides)))[:, :2]

    def contacts(self):
        return {"floor": hj.Contact(self.gap, self.restitution, self.friction, self.slip)}


def solid(sides, friction=0.4, restitution=0.0):
    """A box of even density."""
    sides = np.broadcast_to(sides, 3) * 1.0
    return Box(sides, (sides @ sides - sides**2) / 12, friction, restitution)


def dropped(quaternion, height=0.3, v=(0.0,) * 6):
    return hj.State(np.r_[0, 0, height, quaternion / np.linalg.norm(quaternion)], np.array(v))


def random_drop(rng):
    """Half of them fall from rest, and the others are thrown with a spin."""
    box = solid(rng.uniform(0.04, 0.2, 3), rng.uniform(0, 2), rng.choice([0, rng.uniform(0, 0.8)]))
    v = rng.integers(2) * rng.normal(size=6) * np.repeat([0.7, 6], 3)
    return box, dropped(rng.normal(size=4), rng.uniform(0.18, 0.4), v)


def depth(model, run):
    """The deepest penetration of the floor in any row."""
    return -jnp.min(jax.vmap(lambda q, v: model.gap(hj.State(q, v)))(run.q, run.v))


def faults(box, run):
    """The deepest penetration, the largest gain of energy over the first energy, and the creep.

    A gain is counted between rows, apart from what the logged impacts give: with friction,
    Newton's law may itself gain energy. Creep is the distance that the box covers in its last 100
    rows, if it began them at rest on a face.
    """

    def energy(s):
        return s.v[:3] @ s.v[:3] / 2 + box.inertia @ s.v[3:] ** 2 / 2 + G * s.q[2]

    log = run.events
    jumps = jax.vmap(energy)(log.after) - jax.vmap(energy)(log.before)
    row = jnp.searchsorted(run.t, jnp.nan_to_num(log.t, nan=jnp.inf) - 1e-12) - 1
    given = jnp.zeros(len(run.t) - 1).at[row].max(jumps, mode="drop", wrap_negative_indices=False)
    gain = jnp.max(jnp.diff(run.energy) - given) / run.energy[0]

    rests = (run.closed["floor"][-100].sum() == 4) & (jnp.abs(run.v[-100]).max() < 1e-6)
    creep = jnp.where(rests, jnp.abs(run.q[-99:] - run.q[-1]).max(), 0)
    return {"depth": depth(box, run), "gain": gain, "creep": creep, "rests": rests}


class ConstrainedCube(hj.System):
    """A cube of side 0.1 whose quaternion is four coordinates and a constraint."""

    restitution: float = 0.0

    def spin(self, s):
        (w, axis), (dw, rate) = ((x[3], x[4:]) for x in (s.q, s.v))
        return 2 * (w * rate - dw * axis - jnp.cross(axis, rate))

    def lagrangian(self, s):
        turning = self.spin(s) @ self.spin(s) / 2 + 2 * (s.q[3:] @ s.v[3:]) ** 2
        return s.v[:3] @ s.v[:3] / 2 + turning / 600 - G * s.q[2]

    def constraints(self, s):
        return s.q[3:] @ s.q[3:] - 1

    def corners(self, q):
        return q[:3] + hj.rotate(q[3:], 0.1 * CORNERS)

    def gap(self, s):
        return self.corners(s.q)[:, 2]

    def contacts(self):
        def slip(s):
            return jax.jvp(self.corners, (s.q,), (s.v,))[1][:, :2]

        return {"floor": hj.Contact(self.gap, self.restitution, 0.4, slip)}


class Leg(hj.System):
    """Four capsules in a plane, sized like gymnasium's hopper: 8 ends on the floor, 6 limits."""

    def ends(self, q):
        """The top and the bottom of each capsule."""
        angles = jnp.cumsum(q[2:])
        down = jnp.stack([jnp.sin(angles), -jnp.cos(angles)], axis=1)
        joints = q[:2] + jnp.cumsum(np.array([[0.4], [0.45], [0.5]]) * down[:3], axis=0)
        sole = jnp.array([-down[3, 1], down[3, 0]])
        tops = jnp.stack([q[:2], joints[0], joints[1], joints[2] - 0.13 * sole])
        return jnp.stack([tops, jnp.vstack([joints, joints[2] + 0.26 * sole])], axis=1)

    def lagrangian(self, s):
        masses, inertias = np.array([3.67, 4.06, 2.78, 5.32]), np.array([0.069, 0.093, 0.072, 0.1])
        at, speed = jax.jvp(lambda q: self.ends(q).mean(axis=1), (s.q,), (s.v,))
        kinetic = masses @ jnp.sum(speed**2, axis=1) + inertias @ jnp.cumsum(s.v[2:]) ** 2
        return (kinetic + s.v[3:] @ s.v[3:]) / 2 - G * masses @ at[:, 1]

    def force(self, s):
        return -jnp.array([0, 0, 0, 1, 1, 1]) * s.v

    def gap(self, s):
        return (self.ends(s.q)[..., 1] - self.radii).ravel()

    @property
    def radii(self):
        return np.array([[0.05], [0.05], [0.04], [0.06]])

    def contacts(self):
        def slip(s):
            along = jax.jvp(self.ends, (s.q,), (s.v,))[1][..., 0]
            return (along + self.radii * jnp.cumsum(s.v[2:])[:, None]).ravel()

        low, high = np.radians([[-150, -150, -45], [0, 0, 45]])
        return {
            "floor": hj.Contact(self.gap, 0.0, 2.0, slip),
            "limits": hj.Contact(lambda s: jnp.append(s.q[3:] - low, high - s.q[3:])),
        }


class Stack(hj.System):
    """Blocks of unit height on each other, each at (x, y)."""

    masses: jax.Array

    def lagrangian(self, s):
        return jnp.repeat(self.masses, 2) @ s.v**2 / 2 - G * self.masses @ s.q[1::2]

    def gap(self, s):
        return jnp.diff(s.q[1::2], prepend=-1.0) - 1

    def contacts(self):
        return {"faces": hj.Contact(self.gap, 0.0, 0.5, lambda s: jnp.diff(s.v[::2], prepend=0.0))}

    def start(self):
        heights = np.arange(len(self.masses)) * 1.0
        return hj.State(
            np.stack([0 * heights, heights], axis=1).ravel(), np.zeros(2 * len(heights))
        )
