"""Gymnasium's robots under random torques: no run may fail, and no shape may enter another.

Their gradients must be those of finite differences, and the humanoid must fall and come to rest.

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
GRADIENTS, SHORT, NUDGE = 40, 0.6, 1e-7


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


def gradients(name):
    """Whether all agree with central differences, in the runs whose events those leave alone.

    The log omits sticking and slipping. A change in those shows as unequal one-sided differences.
    """
    robot, times = load(path_of(name)), np.arange(0, SHORT - HELD / 2, HELD)
    start, rng = robot.start(), np.random.default_rng(1)

    def reach(torques):
        control = hj.Hold(times, torques)
        run = hj.simulate(robot, start, SHORT, robot.timestep, control=control, max_events=512)
        return jnp.sum(run.final.q), run.events.kind

    both, errors = jax.jit(jax.value_and_grad(reach, has_aux=True)), []
    for _ in range(GRADIENTS):
        torques, step = rng.uniform(*robot.input_limits, (2, len(times), robot.inputs))
        (value, events), gradient = both(torques)
        (above, first), (below, second) = (both(torques + x * step)[0] for x in (NUDGE, -NUDGE))
        change = NUDGE * np.linalg.norm(gradient * step)
        is_smooth = abs(above - 2 * value + below) < 1e-4 * change
        if is_smooth and np.all(first == events) and np.all(second == events):
            errors.append(abs(NUDGE * np.vdot(gradient, step) - (above - below) / 2) / change)
    print(
        f"{name}: {len(errors)} of {GRADIENTS} gradients compared, relative error "
        f"{np.median(errors):.0e} in the median and {np.max(errors):.0e} at most"
    )
    return np.max(errors) < 1e-4 and len(errors) > GRADIENTS / 2


def comes_to_rest(name, duration=10.0):
    """Whether it falls without torques, and then lies still."""
    robot = load(path_of(name))
    run = hj.simulate(robot, robot.start(), duration, robot.timestep, throw=False)
    heights, speed, gap = run.q[:, 2], np.abs(run.final.v).max(), lowest_gap(robot, run)
    print(
        f"{name}: {'no failure' if run.ok else run.status}; "
        f"it sinks from {heights[0]:.2f} to {heights[-1]:.2f} m, and ends "
        f"with speeds of at most {speed:.0e}; lowest gap {gap:.1e}"
    )
    return run.ok and heights[-1] < heights[0] / 4 and speed < 1e-2 and gap > -PENETRATION


def is_sound(name, runs):
    return comes_to_rest(name) if name == "humanoid" else soak(name, runs) & gradients(name)


def main(runs=1000, *names):
    hj.configure()
    return sum(not is_sound(name, int(runs)) for name in names or WALKERS)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
