"""Derivatives of random runs with friction, against central differences.

Run it from the repository's root: `python -m experiments.soak_gradients [runs] [seed] [families]`.
A run is *rough* if the differences disagree among themselves, as across a change of its events.
The soak fails if more than one in a hundred of the others differ.
"""

import collections
import functools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj
from experiments import soak_friction
from tests import boxes

FAMILIES = soak_friction.FAMILIES | {"box": boxes.random_drop}
NUDGES, AGREES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8), 1e-5


@functools.cache
def driven(kind):
    """That kind of system, with a generalised force as its input."""
    return type(kind.__name__, (kind,), {"actuation": lambda self, s, u: u})


@eqx.filter_jit
def end_and_slope(system, start, method, duration, push, nudge):
    def end(nudge):
        def control(s):
            return push * (0.1 + nudge) * jnp.sin(5 * s.t)

        settings = {"steps": 500, "save_every": None, "max_events": 512, "throw": False}
        run = hj.simulate(system, start, duration, method=method, control=control, **settings)
        return run.final.q, run.ok

    return jax.jvp(end, (nudge,), (jnp.ones(()),), has_aux=True)


def draw(family, rng):
    """A random system, its start, and the direction of its input."""
    system, start = FAMILIES[family](rng)
    return system, start, rng.normal(size=len(start.v))


def verdict(family, method, rng):
    """That on one random run."""
    (system, start, push), duration = draw(family, rng), 1.5
    system = driven(type(system))(**jax.tree.map(lambda x: jnp.asarray(x, float), vars(system)))
    if family == "box":
        push, duration = push * np.repeat([1, 0.01], 3), 0.5

    def run(nudge):
        return end_and_slope(system, start, method, duration, push, np.array(nudge))

    _, slope, ok = run(0.0)
    if not ok:
        return "failed"
    differences = np.array([(run(x)[0] - run(-x)[0]) / (2 * x) for x in NUDGES])
    error = np.abs(differences - slope).max(axis=1).min()
    scatter = np.abs(np.diff(differences, axis=0)).max(axis=1).min()
    if error < AGREES * max(np.abs(differences[3]).max(), 1e-2):
        return "agree"
    return "rough" if 30 * scatter > error else "differ"


def verdicts(family, method, runs, seed=3):
    rng = np.random.default_rng(seed)
    return collections.Counter(verdict(family, method, rng) for _ in range(runs))


def verdict_on(family, method, seed, number):
    """That on one run of a soak, counted from zero."""
    rng = np.random.default_rng(seed)
    for _ in range(number):
        draw(family, rng)
    return verdict(family, method, rng)


def main(runs=1600, seed=20, *families):
    hj.configure()
    failed = False
    for family in families or FAMILIES:
        for method in (hj.Rattle(), hj.Moreau()):
            counts = verdicts(family, method, int(runs), int(seed))
            print(f"{family}, {type(method).__name__}: {dict(counts)}", flush=True)
            failed |= counts["differ"] > counts["agree"] / 100
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
