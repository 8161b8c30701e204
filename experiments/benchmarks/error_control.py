"""Error-controlled steps at equal error: the gait beside our fixed steps, Kepler beside Diffrax."""

import functools

import gait
import gait_peers
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, duration, installed, table, tune_xla_for_peers

import hybridjax as hj

TOLERANCES = 10.0 ** -np.arange(3, 13, 0.5)
PERIHELION, ORBITS = np.array([0.1, 0, 0, np.sqrt(19)]), 10


class Kepler(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2 + 1 / jnp.linalg.norm(s.q)


def controlled(system, t1, method, rtol):
    @jax.jit
    def run(x):
        settings = {"save_every": None, "max_events": 32, "throw": False, "rtol": rtol}
        start = hj.State(x[:2], x[2:])
        final = hj.simulate(system, start, t1, method=method, **settings).final
        return jnp.concatenate([final.q, final.v])

    return run


@jax.jit
def kepler_by_diffrax(tolerance, x):
    import diffrax as dx

    term = dx.ODETerm(lambda t, y, _: jnp.append(y[2:], -y[:2] / jnp.linalg.norm(y[:2]) ** 3))
    controller = dx.PIDController(rtol=tolerance, atol=tolerance)
    settings = {"stepsize_controller": controller, "max_steps": 10**5, "throw": False}
    return dx.diffeqsolve(term, dx.Dopri8(), 0, 2 * np.pi * ORBITS, None, x, **settings).ys[-1]


def loosest(run_for, tolerances, start, end, target):
    """The run of the first tolerance that meets the target."""
    runs = ((run_for(tolerance), tolerance) for tolerance in tolerances)
    return next((run, x) for run, x in runs if np.abs(run(start) - end).max() <= target)


def compare(title, runs, start, end):
    times = best_times({name: functools.partial(run, start) for name, (run, _) in runs.items()})
    first = next(iter(times.values()))
    rows = [
        (name, f"{x:.3g}", f"{np.abs(run(start) - end).max():.0e}", duration(t), f"{first / t:.3g}")
        for (name, (run, x)), t in zip(runs.items(), times.values(), strict=True)
    ]
    table(title, ["", "Setting", "Error", "Time", "Controlled / this"], rows)


def main():
    tune_xla_for_peers()
    hj.configure()
    method = hj.Variational(6, tolerance=1e-6)
    walk = functools.partial(controlled, gait_peers.Gait(), gait_peers.END, method)
    runs = {
        "controlled": loosest(walk, [2e-6, 1.2e-6, 1e-6, 5e-7], gait.START, gait.END, gait.TARGET)
    }
    runs |= {f"fixed, order {x[0]}": (gait_peers.hybridjax(x), x[1]) for x in [(6, 260), (8, 140)]}
    compare("The compass gait, to 1e-7", runs, gait.START, gait.END)

    ends = PERIHELION, PERIHELION
    methods = {"controlled": hj.Variational(8, tolerance=1e-5), "default method": None}
    runs = {}
    for name, method in methods.items():
        orbit = functools.partial(controlled, Kepler(), 2 * np.pi * ORBITS, method)
        runs[name] = loosest(orbit, [2e-9, 1.5e-9, 1e-9, 3e-10, 1e-10], *ends, 1e-5)
    if installed("diffrax"):
        peer = functools.partial(functools.partial, kepler_by_diffrax)
        runs["diffrax"] = loosest(peer, TOLERANCES, *ends, 1e-5)
    compare("Ten orbits of eccentricity 0.9, to 1e-5", runs, *ends)


if __name__ == "__main__":
    main()
