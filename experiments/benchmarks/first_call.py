"""The first call in a new process, which compiles, with a cold and then a warm cache.

Each figure is the least of three rounds. No contender is charged for its imports.
"""

import importlib
import resource
import subprocess
import sys
import tempfile

import gait_peers
import jax
import numpy as np
from gait import START
from timing import first_time, installed, table, tune_xla_for_peers

import hybridjax as hj


def hopper():
    model = hj.models.Hopper()
    return hj.simulate(model, model.start(), 5.0, 0.01)


def gait(name, setting, transform=lambda f: f):
    return lambda: jax.jit(transform(lambda x: getattr(gait_peers, name)(setting)(x)[0]))(START)


CALLS = {
    "hybridjax, hopper": hopper,
    "hybridjax, gait": gait("hybridjax", (6, 280)),
    "hybridjax, gait's gradient": gait("hybridjax", (6, 280), jax.grad),
    "diffrax, gait": gait("diffrax", 3e-9),
    "diffrax, gait's gradient": gait("diffrax", 3e-9, jax.grad),
}


def in_new_process(name, cache):
    """The seconds of the call, and the megabytes of the process."""
    printed = subprocess.check_output([sys.executable, __file__, name, cache], text=True)
    return [float(x) for x in printed.split()]


def cold_and_warm(name):
    with tempfile.TemporaryDirectory() as cache:
        return [in_new_process(name, cache) for _ in range(2)]


def main():
    names = [name for name in CALLS if installed(name.split(",")[0])]
    least = np.min([[cold_and_warm(name) for name in names] for _ in range(3)], axis=0)
    rows = [
        (name, f"{cold:.2f} s", f"{warm:.2f} s", f"{memory:.0f} MB")
        for name, ((cold, memory), (warm, _)) in zip(names, least, strict=True)
    ]
    table("First call", ["", "Cold cache", "Warm cache", "Peak memory of the process"], rows)


if __name__ == "__main__" and len(sys.argv) == 1:
    main()
elif __name__ == "__main__":
    tune_xla_for_peers()
    hj.configure(cache=sys.argv[2])
    importlib.import_module(sys.argv[1].split(",")[0])
    seconds = first_time(CALLS[sys.argv[1]])
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)
