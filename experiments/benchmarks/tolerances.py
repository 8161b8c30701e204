"""The final error of each ready model over `rtol`, and the time that it takes.

The reference is a fixed step of order 8, and for Kepler's orbit its start.
"""

import functools
import sys

import numpy as np
from error_control import Kepler
from timing import best_times, duration, table

import hybridjax as hj

TOLERANCES = 1e-4, 1e-6, 1e-8, 1e-10, 1e-12
DURATIONS = {
    "BouncingBall": 2.0,
    "CartPendulum": 3.0,
    "CompassGait": 5.0,
    "HeavyTop": 1.0,
    "Hopper": 3.0,
    "RimlessWheel": 5.0,
    "RollingDisc": 3.0,
    "SlipWalker": 2.0,
    "SpringLoadedPendulum": 2.0,
    "StopPendulum": 3.0,
    "Woodpecker": 0.5,
}


def final(system, start, t1, **settings):
    end = hj.simulate(system, start, t1, save_every=None, **settings).final
    return np.append(end.q, end.v)


def row(name, system, start, t1, expected):
    sizes = np.maximum(np.abs(np.append(start.q, start.v)), np.abs(expected))
    runs = {x: functools.partial(final, system, start, t1, rtol=x) for x in TOLERANCES}
    errors = [np.abs(run() - expected).max() / sizes.max() / x for x, run in runs.items()]
    return name, *(f"{x:.2g}" for x in errors), duration(best_times(runs, 0.2)[1e-8])


def main(*names):
    hj.configure()
    aphelion = np.array([1.9, 0, 0, np.sqrt(1 / 19)])
    rows = [row("Kepler", Kepler(), hj.State(aphelion[:2], aphelion[2:]), 2 * np.pi, aphelion)]
    for name in names or DURATIONS:
        model = getattr(hj.models, name)()
        run = model, model.start(), DURATIONS[name]
        rows.append(row(name, *run, final(*run, steps=2000, method=hj.Variational(8))))
    header = ["", *(f"{x:.0e}" for x in TOLERANCES), "Time at 1e-08"]
    table("The final error, relative to the largest entry of the state, over rtol", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
