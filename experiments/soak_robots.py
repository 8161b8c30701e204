"""Gymnasium's robots under random torques: no run may fail, and no shape may enter another.

Run it from the repository's root: `python -m experiments.soak_robots [runs] [robot ...]`.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj
from hybridjax.simulation._status import NAMES
from tests.robots.files import WALKERS, load, lowest_gap, path_of

DURATION, HELD, CHUNK = 3.0, 0.05, 40
PENETRATION = 1e-9


def soak(name, runs):
    """Whether all runs were sound."""
    robot, times = load(path_of(name)), np.arange(0, DURATION - HELD / 2, HELD)
    start, rng = robot.start(), np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def run(torques):
        control = hj.Hold(times, torques)
        run = hj.simulate(robot, start, DURATION, robot.timestep, control=control, throw=False)
        return run.status, lowest_gap(robot, run), jnp.isfinite(run.v).all()

    began, shape = time.process_time(), (CHUNK, len(times), robot.inputs)
    chunks = [run(rng.uniform(*robot.input_limits, shape)) for _ in range(0, runs, CHUNK)]
    status, gap, finite = jax.tree.map(lambda *x: np.concatenate(x)[:runs], *chunks)
    found = {x: np.flatnonzero(status == getattr(hj.Status, x)) for x in NAMES if x != "successful"}
    found["hidden NaN"] = np.flatnonzero((status == hj.Status.successful) & ~finite)
    failed = sum(map(len, found.values()))
    causes = {cause: which[:8].tolist() for cause, which in found.items() if len(which)}
    print(
        f"{name}: {failed} of {runs} failed {causes or ''}; "
        f"lowest gap {gap.min():.1e}; {time.process_time() - began:.0f} s of CPU"
    )
    return not failed and gap.min() > -PENETRATION


def main(runs=1000, *names):
    hj.configure()
    return sum(not soak(name, int(runs)) for name in names or WALKERS[:4])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
