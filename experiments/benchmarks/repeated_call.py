"""A repeated call of `simulate` outside `jit`, which must first see whether the model has changed.

With the path of another checkout as its argument, it sets that one's times beside these.
"""

import json
import os
import subprocess
import sys
import types
from pathlib import Path

from timing import best_times, duration, table

import hybridjax as hj

SETTINGS = types.SimpleNamespace(gain=0.0)


def measure():
    hj.configure()
    hopper = hj.models.Hopper()
    start = hopper.start()

    def damper(s):
        return -SETTINGS.gain * s.v

    calls = {
        "hopper": lambda: hj.simulate(hopper, start, 3.0, 0.01),
        "with a control that is traced at each call": (
            lambda: hj.simulate(hopper, start, 3.0, 0.01, control=damper)
        ),
    }
    for call in calls.values():
        call()
    return best_times(calls)


def in_checkout(path):
    command, env = [sys.executable, __file__, "--measure"], os.environ | {"PYTHONPATH": str(path)}
    return json.loads(subprocess.run(command, env=env, check=True, capture_output=True).stdout)


def main(others):
    here, *there = map(in_checkout, [Path(__file__).parents[2], *others])
    rows = [
        [name, duration(time), *(f"{duration(x[name])} ({time / x[name]:.2f}x)" for x in there)]
        for name, time in here.items()
    ]
    table("A repeated call outside jit", ["", "This checkout", *others], rows)


if __name__ == "__main__":
    print(json.dumps(measure())) if "--measure" in sys.argv else main(sys.argv[1:])
