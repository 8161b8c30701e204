"""The time of a tossed cube under `Rattle`, against MuJoCo at the same step.

The cube and the throws are like those that Pfrommer, Halm and Posa (2020) measured: it bounces,
tumbles and slides to rest within 0.7 s.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, duration, installed, table

import hybridjax as hj

SIDE, MASS, INERTIA, FRICTION, RESTITUTION = 0.1024, 0.37, 8.1e-4, 0.18, 0.125
DT, STEPS, TOSSES = 1 / 1480, 1036, 20
TUNED = "Rattle at MuJoCo's tolerance of 1e-8"
CORNERS = SIDE * np.array(list(itertools.product([-0.5, 0.5], repeat=3)))


class Cube(hj.System):
    quaternions = (3,)

    friction: float = FRICTION
    restitution: float = RESTITUTION

    def lagrangian(self, s):
        return (MASS * s.v[:3] @ s.v[:3] + INERTIA * s.v[3:] @ s.v[3:]) / 2 - MASS * 9.81 * s.q[2]

    def contacts(self):
        def gap(s):
            return s.q[2] + hj.rotate(s.q[3:], CORNERS)[:, 2]

        def slip(s):
            return (s.v[:3] + hj.rotate(s.q[3:], jnp.cross(s.v[3:], CORNERS)))[:, :2]

        return {"table": hj.Contact(gap, self.restitution, self.friction, slip)}


def throws():
    rng = np.random.default_rng(0)
    for _ in range(TOSSES):
        turn = rng.normal(size=4)
        q = np.r_[0, 0, rng.uniform(0.1, 0.2), turn / np.linalg.norm(turn)]
        yield q, np.r_[rng.uniform(0.5, 1.2), 0, rng.uniform(-0.5, 0), 3 * rng.normal(size=3)]


def ours(method):
    @jax.jit
    def toss(cube, q, v):
        settings = {"steps": STEPS, "method": method, "save_every": None, "throw": False}
        run = hj.simulate(cube, hj.State(q, v), STEPS * DT, **settings)
        return run.final.q, run.ok

    cube, starts = jax.device_put((Cube(), list(throws())))
    assert all(toss(cube, *start)[1] for start in starts)
    return lambda: [jax.block_until_ready(toss(cube, *start)) for start in starts]


def mujoco_with(cone):
    import mujoco

    model = mujoco.MjModel.from_xml_string(
        f"""<mujoco><option timestep="{DT}" cone="{cone}"/>
        <default><geom friction="{FRICTION}"/></default>
        <worldbody><geom type="plane" size="5 5 1"/><body><freejoint/>
        <inertial pos="0 0 0" mass="{MASS}" diaginertia="{INERTIA} {INERTIA} {INERTIA}"/>
        <geom type="box" size="{SIDE / 2} {SIDE / 2} {SIDE / 2}"/></body></worldbody></mujoco>"""
    )
    data, starts = mujoco.MjData(model), list(throws())

    def toss_all():
        for start in starts:
            mujoco.mj_resetData(model, data)
            data.qpos, data.qvel = start
            mujoco.mj_step(model, data, STEPS)

    return toss_all


def main():
    hj.configure(cache=False)
    methods = {"Rattle": hj.Rattle(), TUNED: hj.Rattle(tolerance=1e-8), "Moreau": hj.Moreau()}
    calls = {name: ours(method) for name, method in methods.items()}
    if installed("mujoco"):
        calls["MuJoCo, its default pyramid"] = mujoco_with("pyramidal")
        calls["MuJoCo, round cone"] = mujoco_with("elliptic")
    times = best_times(calls, seconds=6.0)
    rows = [
        (name, duration(t / TOSSES), *(f"{times[x] / t:.2f}" for x in ("Rattle", TUNED)))
        for name, t in times.items()
    ]
    header = ["", "Per toss", "Rattle / this", "At that tolerance"]
    table(f"A toss of a cube, {STEPS} steps", header, rows)


if __name__ == "__main__":
    main()
