"""Random models with friction: `Variational` against fine time-stepping.

    python experiments/soak_friction.py [runs of each family] [families]

A run is wrong if it succeeds but breaks Coulomb's law, or ends elsewhere than `Moreau` does, by
much more than a finer step changes that. The soak fails if any run is wrong, or if more than one in
fifty of a family ends with another status than `indeterminate`.
"""

import collections
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj
from hybridjax.integrators._failures import NAMES

DURATION, STEPS = 2.0, 10_000


class Blocks(hj.System):
    """Two sprung blocks on a belt and a third on the first, shaken, under loads that may vanish."""

    mass: jax.Array
    stiffness: jax.Array
    friction: jax.Array
    static: float
    stribeck: float
    belt: float
    shaking: float
    lift: float

    def lagrangian(self, s):
        stretch = jnp.stack([s.q[0], s.q[1] - s.q[0], s.q[2] - s.q[0]])
        shaking = self.shaking * jnp.sin(7 * s.t) * s.q[1]
        return (self.mass @ s.v**2 - self.stiffness @ stretch**2) / 2 + shaking

    def contacts(self):
        def slip(s):
            return s.v - jnp.stack([self.belt, self.belt, s.v[0]])

        def load(s, acceleration):
            return self.mass * (3 + self.lift * jnp.cos(5 * s.t)) + 0.1 * acceleration[1]

        def friction(s):
            return self.friction / (1 + self.stribeck * jnp.abs(slip(s)))

        return {
            "pads": hj.Friction(slip, friction, load, static_friction=self.static * self.friction)
        }


def blocks(rng):
    system = Blocks(
        mass=rng.uniform(0.5, 2, 3),
        stiffness=rng.uniform(0, 20, 3) * (rng.random(3) < 0.8),
        friction=rng.uniform(0, 1, 3),
        static=rng.choice([1, 1.4]),
        stribeck=rng.choice([0, 1.0]),
        belt=rng.choice([0, 0.5]),
        shaking=rng.uniform(0, 6),
        lift=rng.choice([0, 4.0]),
    )
    return system, hj.State(rng.normal(size=3) / 4, rng.normal(size=3) * (rng.random(3) < 0.5))


class Plank(hj.System):
    """A planar body with two ends, between a floor and a wall, under a growing push."""

    ends: jax.Array
    inertia: float
    friction: jax.Array
    static: float
    restitution: float
    push: jax.Array

    def lagrangian(self, s):
        kinetic = (s.v[:2] @ s.v[:2] + self.inertia * s.v[2] ** 2) / 2
        return kinetic - 9.81 * s.q[1] + (self.push[0] + self.push[1] * s.t) * s.q[0]

    def arms(self, angle):
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.array([[cos, -sin], [sin, cos]]) @ self.ends.T

    def contacts(self):
        def gap(s):
            return (s.q[:2, None] + self.arms(s.q[2])).ravel()

        def slip(s):
            x, y = self.arms(s.q[2])
            return jnp.concatenate([s.v[1] + x * s.v[2], s.v[0] - y * s.v[2]])

        static = self.static * self.friction
        return {
            "ends": hj.Contact(gap, self.restitution, self.friction, slip, static_friction=static)
        }


def plank(rng):
    """Dropped, lying on the floor, or leaning on the wall as a ladder."""
    kind, height = rng.integers(3), rng.choice([0, rng.uniform(0, 1)])
    system = Plank(
        ends=np.array([[-rng.uniform(0.3, 0.7), -height], [rng.uniform(0.3, 0.7), -height]]),
        inertia=rng.uniform(0.08, 0.4),
        friction=rng.uniform(0.05, 1, rng.choice([1, 4])) * np.ones(4),
        static=rng.choice([1, 1.3]),
        restitution=rng.choice([0, rng.uniform(0, 0.6)]),
        push=rng.normal(size=2) * 3 * (rng.random(2) < 0.5),
    )
    angle = (rng.uniform(-1, 1), 0, -rng.uniform(0.3, 1.4))[kind]
    x, y = -np.min(system.arms(angle), axis=1)
    v = rng.normal(size=3) * 2 * ((1, 1, 1), (rng.integers(2), 0, 0), (0, 0, 0))[kind]
    return system, hj.State([x + 2 * (kind < 2), y + rng.uniform(0, 0.5) * (kind == 0), angle], v)


class Puck(hj.System):
    """A point with unlike masses in its two directions, on a spring, over a turntable."""

    mass: jax.Array
    stiffness: float
    friction: float
    static: float
    turning: float
    shaking: jax.Array

    def lagrangian(self, s):
        shaking = self.shaking @ jnp.stack([1, jnp.sin(4 * s.t), s.t])
        return (self.mass @ s.v**2 - self.stiffness * s.q @ s.q) / 2 + shaking @ s.q

    def contacts(self):
        def slip(s):
            return s.v - self.turning * jnp.stack([-s.q[1], s.q[0]])

        static = self.static * self.friction
        return {"table": hj.Friction(slip, self.friction, lambda s, a: 5.0, static_friction=static)}


def puck(rng):
    system = Puck(
        mass=rng.uniform(0.3, 2, rng.choice([1, 2])) * np.ones(2),
        stiffness=rng.choice([0, 15.0]),
        friction=rng.uniform(0.1, 1),
        static=rng.choice([1, 1.3]),
        turning=rng.choice([0, 2.0]),
        shaking=rng.normal(size=(2, 3)) * 2 * (rng.random((2, 3)) < 0.6),
    )
    return system, hj.State(rng.normal(size=2) / 2, rng.normal(size=2) * rng.integers(2))


class Stool(hj.System):
    """A body on three balls over a slope. With a large first one it is a loaded ball that rolls."""

    feet: jax.Array
    radii: jax.Array
    inertia: jax.Array
    friction: float
    restitution: float
    push: jax.Array

    quaternions = (3,)

    def lagrangian(self, s):
        kinetic = (s.v[:3] @ s.v[:3] + self.inertia @ s.v[3:] ** 2) / 2
        return kinetic - 9.81 * s.q[2] + self.push @ jnp.stack([1, s.t]) @ s.q[:2]

    def arms(self, turn):
        return jax.vmap(hj.rotate, (None, 0))(turn, self.feet).at[:, 2].add(-self.radii)

    def contacts(self):
        def gap(s):
            return s.q[2] + self.arms(s.q[3:])[:, 2]

        def slip(s):
            return (s.v[:3] + jnp.cross(hj.rotate(s.q[3:], s.v[3:]), self.arms(s.q[3:])))[:, :2]

        return {"feet": hj.Contact(gap, self.restitution, self.friction, slip)}


def stool(rng):
    is_ball, drops = rng.random(2) < 0.5
    angles = 2.1 * np.arange(3) + rng.uniform(-0.3, 0.3, 3)
    feet = np.column_stack([np.cos(angles), np.sin(angles), np.full(3, -rng.uniform(0.1, 1))]) / 2
    system = Stool(
        feet=feet * (rng.choice([0, 0.1]) if is_ball else 1),
        radii=np.array([0.5 * is_ball, 0, 0]),
        inertia=rng.uniform(0.08, 0.15, 3),
        friction=rng.uniform(0.1, 0.8),
        restitution=rng.choice([0, 0.4]),
        push=rng.normal(size=(2, 2)) * 2 * (rng.random(2) < 0.5),
    )
    turn = np.append(1, rng.normal(size=3) * 0.1 * drops)
    turn /= np.linalg.norm(turn)
    height = 0.2 * drops - np.min(np.asarray(system.arms(turn))[:, 2])
    v = rng.normal(size=6) * 2 * (1 if drops else np.array([1, 1, 0, 0, 0, 1]) * rng.integers(2))
    return system, hj.State([0, 0, height, *turn], v)


FAMILIES: dict[str, Callable] = {f.__name__: f for f in (blocks, plank, puck, stool)}


@jax.jit
def located(system, start):
    times = jnp.linspace(0, DURATION, 21)
    settings = {"method": hj.Variational(4), "rtol": 1e-7, "save_at": times, "throw": False}
    return hj.simulate(system, start, DURATION, **settings)


@jax.jit
def stepped(system, start, end):
    return hj.simulate(system, start, end, steps=STEPS, save_every=None, throw=False)


def reference(system, start, parts):
    """The end after `parts` times `STEPS` of Moreau's steps, or NaN."""
    for end in np.linspace(0, DURATION, parts + 1)[1:]:
        run = stepped(system, start.replace(closed=None), end)
        start = run.final
        if not run.ok:
            return np.nan
    return np.append(start.q, start.v)


def verdict(system, start):
    """`"right"`, `"wrong"`, `"sensitive"` if time-stepping does not settle it, or the status."""
    run = jax.device_get(located(system, start))
    if not run.ok:
        return next(name for name in NAMES if run.status == getattr(hj.Status, name))
    for name, force in run.friction_force.items():
        power = np.sum((force * run.slip[name]).reshape(len(run.t), -1), axis=1)
        if np.min(run.contact_force[name]) < -1e-6 or np.max(power) > 1e-9:
            return "wrong"
    end, last = np.append(run.final.q, run.final.v), np.nan
    for parts in (1, 4, 16):
        fine = reference(system, start, parts)
        miss, change, last = np.max(np.abs(end - fine)), np.max(np.abs(fine - last)), fine
        if miss < 3e-3:
            return "right"
    return "wrong" if change < miss / 4 else "sensitive"


def main(runs, names):
    is_sound = True
    for name in names:
        seeds = collections.defaultdict(list)
        for seed in range(runs):
            seeds[verdict(*FAMILIES[name](np.random.default_rng(seed)))].append(seed)
        print(name, {kind: len(found) for kind, found in seeds.items()}, flush=True)
        for kind in seeds.keys() - {"right"}:
            print(f"    {kind}: seeds {seeds[kind][:20]}", flush=True)
        failures = seeds.keys() - {"right", "sensitive", "indeterminate"}
        is_sound &= "wrong" not in seeds and sum(len(seeds[kind]) for kind in failures) <= runs / 50
    return is_sound


if __name__ == "__main__":
    hj.configure()
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 500, sys.argv[2:] or FAMILIES))
