"""The first call in a new process, which compiles, with a cold and then a warm cache."""

import resource
import subprocess
import sys
import tempfile

import gait_peers
import jax
from gait import START
from timing import installed, table, timed, tune_xla_for_peers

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
    command = [sys.executable, __file__, name, cache]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


def main():
    rows = []
    for name in CALLS:
        if installed(name.split(",")[0]):
            with tempfile.TemporaryDirectory() as cache:
                (cold, memory), (warm, _) = (in_new_process(name, cache) for _ in range(2))
            rows.append((name, f"{cold} s", f"{warm} s", f"{memory} MB"))
    table("First call", ["", "Cold cache", "Warm cache", "Peak memory of the process"], rows)


if __name__ == "__main__" and len(sys.argv) == 1:
    main()
elif __name__ == "__main__":
    tune_xla_for_peers()
    hj.configure(cache=sys.argv[2])
    jax.devices()
    _, seconds = timed(CALLS[sys.argv[1]])
    print(f"{seconds:.2f}", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)
