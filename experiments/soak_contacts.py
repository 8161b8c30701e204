"""Many contacts under both time-steppers: no run may fail, penetrate, creep or gain energy.

Run it from the repository's root: `python -m experiments.soak_contacts [drops] [tosses.npz]`.
The file holds measured tosses of a cube, as for `cube_toss.py`; without it they are left out.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj
from hybridjax.simulation._status import NAMES
from tests import boxes

LIMITS = {"depth": 1e-8, "gain": 1e-3, "creep": 1e-10}
"""In metres, but for the gain, which is relative and holds a step's own error."""


def soak(name, draws, simulate, measure):
    """Whether every run of a model from its start was sound."""

    @jax.jit
    def run(model, start):
        run = simulate(model, start)
        return {x: run.status == getattr(hj.Status, x) for x in NAMES[1:]}, measure(model, run)

    began = time.process_time()
    results = [jax.device_get(run(*draw)) for draw in draws]
    failures, figures = jax.tree.map(lambda *x: np.array(x), *results)
    failures |= {x: ~(figures[x] <= LIMITS[x]) for x in LIMITS if x in figures}
    causes = {x: np.flatnonzero(which)[:6].tolist() for x, which in failures.items() if which.any()}
    failed = np.any(list(failures.values()), axis=0).sum()
    worst = ", ".join(f"{x} {figures[x].max():.1e}" for x in LIMITS if x in figures)
    resting = f", {figures['rests'].sum()} at rest" if "rests" in figures else ""
    print(
        f"{name}: {failed} of {len(results)} failed {causes or ''}; at most {worst}{resting}; "
        f"{time.process_time() - began:.0f} s of CPU",
        flush=True,
    )
    return not failed


def depth_of(model, run):
    return {"depth": boxes.depth(model, run)}


def tosses(path):
    """The measured cube, from the first row of each toss. A few of those are inside the table."""
    cube = boxes.Box(np.full(3, 0.1024), np.full(3, 8.1e-4 / 0.37), 0.18, 0.125)
    with np.load(path) as data:
        for first in (data[name][0].astype(float) for name in data.files):
            quaternion, position, spin, velocity = np.split(first, [4, 7, 10])
            start = boxes.dropped(quaternion, position[2], np.r_[velocity, spin])
            lift = max(0, -float(cube.gap(start).min()))
            yield cube, boxes.dropped(quaternion, position[2] + lift, start.v)


def cases(drops, path):
    """Each has a name, its models with their starts, the time, the step and what to measure."""
    rng = np.random.default_rng(0)
    yield "boxes", [boxes.random_drop(rng) for _ in range(drops)], 2.0, 1e-3, boxes.faults
    if path is not None:
        yield "tosses", list(tosses(path)), 1.0, 1 / 740, boxes.faults

    known = [(0.3, np.array([10, -5, 2, 3])), (0.0, np.array([10, -2, 3, 3]))]
    drawn = [(rng.choice([0, 0.3]), rng.normal(size=4)) for _ in range(drops // 50)]
    cubes = [(boxes.ConstrainedCube(e), boxes.dropped(q, v=np.zeros(7))) for e, q in known + drawn]
    yield "constrained cubes", cubes, 1.5, 1e-3, depth_of
    yield "constrained cubes, short steps", cubes[: 2 + drops // 100], 1.5, 1e-4, depth_of

    low, high = [0, 1.8, -0.5, -0.5, -0.5, -0.5], [0, 2.1, 0.5, 0, 0, 0.5]
    legs = [hj.State(rng.uniform(low, high), rng.normal(size=6)) for _ in range(drops // 50)]
    yield "legs", [(boxes.Leg(), start) for start in legs], 3.0, 2e-3, depth_of

    masses = [np.array([1, 1e9, 1, 1, 1e9]), *10 ** rng.uniform(0, 9, (drops // 100, 5))]
    stacks = [(stack, stack.start()) for stack in map(boxes.Stack, masses)]

    def motion(stack, run):
        return depth_of(stack, run) | {"creep": jnp.abs(run.q - run.q[0]).max()}

    yield "stacks", stacks, 1.0, 1e-3, motion


def main(drops=10_000, path=None):
    hj.configure()
    sound = []
    for name, draws, t1, dt, measure in cases(int(drops), path):
        for method in (hj.Rattle(), hj.Moreau()):

            def simulate(model, start, t1=t1, dt=dt, method=method):
                return hj.simulate(model, start, t1, dt, method=method, throw=False)

            sound.append(soak(f"{name}, {type(method).__name__}", draws, simulate, measure))
    return not all(sound)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
