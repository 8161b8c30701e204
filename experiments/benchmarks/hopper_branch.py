"""The hopper's branch with its eight folds, in a new process with a cold cache.

python experiments/benchmarks/hopper_branch.py [another checkout of hybridjax, to compare with]
"""

import os
import subprocess
import sys
import time
from pathlib import Path

from timing import duration, table

MEASURE = "--measure"


def measure():
    """Print the wall time and the processor time of the first orbit, and then of the branch."""
    import jax

    import hybridjax as hj

    hj.configure(cache=False)
    jax.devices()
    marks = [(time.perf_counter(), time.process_time())]
    hopper, guess = hj.models.Hopper(), hj.State([1.05, 0.0], [1.8, 0.0])
    orbit = hj.find_orbit(hopper, guess, "ground.release", dt=1e-3, max_period=2.0)
    jax.block_until_ready(orbit)
    marks.append((time.perf_counter(), time.process_time()))
    branch = hj.continue_orbit(hopper, orbit, "d_ground", (-110.0, -1.0), progress=False)
    marks.append((time.perf_counter(), time.process_time()))
    assert [point.kind for point in branch.bifurcations] == ["fold"] * 8
    (start, used), (found, _), (end, spent) = marks
    print(found - start, end - found, end - start, spent - used)


def times_of(checkout):
    command, path = [sys.executable, __file__, MEASURE], {"PYTHONPATH": str(checkout)}
    output = subprocess.run(command, env=os.environ | path, check=True, stdout=subprocess.PIPE)
    return [float(word) for word in output.stdout.split()]


def main(others):
    times = {"this checkout": times_of(Path(__file__).parents[2])}
    times |= {other: times_of(other) for other in others}
    ours = times["this checkout"]
    rows = [
        (name, *map(duration, own), f"{ours[2] / own[2]:.2f}, {ours[3] / own[3]:.2f}")
        for name, own in times.items()
    ]
    header = ["", "First orbit", "Branch", "Both", "Processor time", "Our share of the two"]
    table("The hopper's branch", header, rows)


if __name__ == "__main__":
    measure() if sys.argv[1:] == [MEASURE] else main(sys.argv[1:])
