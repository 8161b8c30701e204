"""The compass gait for 15 s, to 1e-7: one run, a batch and a gradient, beside the peers."""

import functools
from pathlib import Path

import gait_peers
import jax
import numpy as np
from timing import best_times, duration, installed, table, tune_xla_for_peers

import hybridjax as hj

START = np.array([-0.2187746180, 0.3237746180, 1.10, 0.3761345935])
STARTS = START + np.outer(np.linspace(-0.01, 0.01, 1024), [0, 0, 1, 0])
END = np.array([-0.0127808188, -0.0315115319, 0.4172738192, -2.0269394472])  # by SciPy, 1e-10
TARGET = 1e-7
TOLERANCES = [10.0 ** (-half / 2) for half in range(10, 23)]
SETTINGS = {
    "hybridjax": [(6, 150), (6, 260), (6, 280), (6, 600), (8, 200)],
    "diffrax": TOLERANCES,
    "heyoka": TOLERANCES[::2],
    "scipy": TOLERANCES,
    "pydrake": TOLERANCES,
}

DEFAULTS = {"ready model, defaults": {}, "ready model, dt=0.01": {"dt": 0.01}}


def work_and_precision(name):
    """The time, error, setting and function of every setting of a contender."""
    runs = {setting: getattr(gait_peers, name)(setting) for setting in SETTINGS[name]}
    errors = {setting: np.abs(run(START) - END).max() for setting, run in runs.items()}
    times = best_times({setting: functools.partial(f, START) for setting, f in runs.items()}, 5.0)
    return [(times[setting], errors[setting], setting, run) for setting, run in runs.items()]


def compare(title, runs, argument, notes):
    calls = {name: functools.partial(run, argument) for name, run in runs.items()}
    times = best_times(calls, 4.0)
    rows = [(n, duration(t), f"{times['hybridjax'] / t:.3g}", notes[n]) for n, t in times.items()]
    table(title, ["", "Time", "hybridjax / this", "Setting, error"], rows)


def draw(curves):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(layout="constrained")
    for name, points in curves.items():
        axes.loglog([p[1] for p in points], [p[0] for p in points], "o-", label=name)
    axes.axvline(TARGET, color="grey", linestyle=":")
    axes.set(xlabel="error at 15 s", ylabel="seconds per run", title="Compass gait")
    axes.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/work_precision.png", dpi=120)


def main():
    tune_xla_for_peers()
    hj.configure(cache=False)
    curves = {name: work_and_precision(name) for name in SETTINGS if installed(name)}
    draw(curves)
    # The cheapest setting that meets the target, or else the most accurate one.
    best = {
        name: min(points, key=lambda p: (max(p[1], TARGET), p[0]))
        for name, points in curves.items()
    }
    runs = {name: point[3] for name, point in best.items()}
    notes = {
        n: f"{p[2] if n == 'hybridjax' else f'{p[2]:.0e}'}, {p[1]:.0e}" for n, p in best.items()
    }
    for name, settings in DEFAULTS.items():
        runs[name] = gait_peers.ready_model(**settings)
        notes[name] = f"{np.abs(runs[name](START) - END).max():.0e}"
    compare("Compass gait, one run", runs, START, notes)

    runs = {name: runs[name] for name in ("hybridjax", *DEFAULTS, "diffrax") if name in runs}
    batches = {name: jax.jit(jax.vmap(run)) for name, run in runs.items()}
    if "heyoka" in best:
        batches["heyoka"] = gait_peers.heyoka_batch(best["heyoka"][2])
        assert np.abs(batches["heyoka"](STARTS) - batches["hybridjax"](STARTS)).max() < 1e-5
    compare("A batch of 1024", batches, STARTS, notes)
    gradients = {n: jax.jit(jax.grad(lambda x, f=f: f(x)[0])) for n, f in runs.items()}
    compare("The gradient in the start", gradients, START, notes)


if __name__ == "__main__":
    main()
