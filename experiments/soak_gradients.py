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
    """That on one random run, and its miss as a part of the derivative."""
    (system, start, push), duration = draw(family, rng), 1.5
    system = driven(type(system))(**jax.tree.map(lambda x: jnp.asarray(x, float), vars(system)))
    if family == "box":
        push, duration = push * np.repeat([1, 0.01], 3), 0.5

    def run(nudge):
        return end_and_slope(system, start, method, duration, push, np.array(nudge))

    _, slope, ok = run(0.0)
    if not ok:
        return "failed", 0.0

    def difference(nudge):
        return (run(nudge)[0] - run(-nudge)[0]) / (2 * nudge)

    usual = difference(1e-6)
    size = max(np.abs(usual).max(), 1e-2)
    if np.abs(usual - slope).max() < AGREES * size:
        return "agree", 0.0
    differences = np.array([difference(x) for x in NUDGES])
    error = np.abs(differences - slope).max(axis=1).min()
    scatter = np.abs(np.diff(differences, axis=0)).max(axis=1).min()
    if error < AGREES * size:
        return "agree", 0.0
    return ("rough", 0.0) if 30 * scatter > error else ("differ", error / size)


def verdicts(family, method, runs, seed=3):
    """Their counts, and the largest miss."""
    rng = np.random.default_rng(seed)
    names, misses = zip(*(verdict(family, method, rng) for _ in range(runs)), strict=True)
    return collections.Counter(names), max(misses)


def verdict_on(family, method, seed, number):
    """That on one run of a soak, counted from zero."""
    rng = np.random.default_rng(seed)
    for _ in range(number):
        draw(family, rng)
    return verdict(family, method, rng)[0]


def main(runs=1600, seed=22, *families):
    hj.configure()
    failed = False
    for family in families or FAMILIES:
        for method in (hj.Rattle(), hj.Moreau()):
            counts, miss = verdicts(family, method, int(runs), int(seed))
            print(f"{family}, {type(method).__name__}: {dict(counts)}, {miss:.1e}", flush=True)
            failed |= counts["differ"] > counts["agree"] / 100
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
