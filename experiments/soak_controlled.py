"""Random error-controlled runs, with switches, a table, a forcing and events that nearly coincide.

Each is compared with a much finer run of another order, and some with SciPy. Run it from the
repository's root: `python -m experiments.soak_controlled [runs]`.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from tqdm.auto import tqdm

import hybridjax as hj

END, RTOL, BATCH = 4.0, 1e-6, 500
KNOTS = np.linspace(-1.5, 1.5, 7)
NUDGE, CHAOTIC = 1e-5, 1e2
"""A run is chaotic if it amplifies this change of its start so many times."""


class Rig(hj.System):
    """Two masses. One has a stop and a stiffer spring on one side; the other is kicked at marks."""

    stiffness: jax.Array
    table: jax.Array
    marks: jax.Array
    drive: jax.Array
    restitution: float

    def lagrangian(self, s):
        k, (x, y) = self.stiffness, s.q
        springs = k[0] * x**2 + k[1] * jnp.maximum(x - 0.3, 0) ** 2 + k[2] * (y - x) ** 2
        return (s.v @ s.v - springs) / 2

    def force(self, s):
        return applied(jnp, self, s.t, s.q, s.v)

    def contacts(self):
        return {"stop": hj.Contact(lambda s: s.q[0] + 0.6, self.restitution)}

    def transitions(self):
        def mark(k):
            kick = np.array([0, -0.05 * (k + 1)])
            return hj.Transition(
                lambda s: s.q[1] - self.marks[k], lambda s: s.replace(v=s.v + kick)
            )

        return {"first": mark(0), "second": mark(1)}


def applied(xp, rig, t, q, v):
    amplitude, frequency, onset, drag = rig.drive
    push = xp.where(t > onset, amplitude * xp.sin(frequency * t), 0) * (q[0] > -0.3)
    feedback = xp.clip(-2 * q[1] - v[1], -0.5, 0.5) + xp.interp(q[1], KNOTS, rig.table)
    return xp.array([push, feedback]) - drag * xp.abs(v) * v


def draw(rng):
    apart = rng.choice([-1, 1]) * 10 ** rng.uniform(-17, -1)
    rig = Rig(
        np.array([rng.uniform(4, 12), 10 ** rng.uniform(0, 4), rng.uniform(0.5, 1.5)]),
        rng.uniform(-0.5, 0.5, len(KNOTS)),
        rng.uniform(-0.4, 0.4) + np.array([0, apart]),
        rng.uniform([0, 1, 0, 0], [2, 40, END, 0.3]),
        rng.uniform(0.5, 1),
    )
    return rig, rng.uniform([-0.5, -0.5, -3, -1], [0.5, 0.5, 3, 1])


def batched(**settings):
    def final(rig, y):
        start, limits = hj.State(y[:2], y[2:]), {"save_every": None, "max_events": 1024}
        run = hj.simulate(rig, start, END, throw=False, **limits, **settings)
        return jnp.append(run.final.q, run.final.v), run.ok

    return jax.jit(jax.vmap(final))


def by_scipy(rig, y):
    """It restarts at the stop and the marks, and takes the switches by its error control."""
    rig, t = jax.tree.map(np.asarray, rig), 0.0

    def rates(t, y):
        k, (x, stretch) = rig.stiffness, (y[0], y[1] - y[0])
        springs = [k[2] * stretch - k[0] * x - k[1] * max(x - 0.3, 0), -k[2] * stretch]
        return np.append(y[2:], springs + applied(np, rig, t, y[:2], y[2:]))

    levels = np.array([-0.6, *rig.marks])
    while t < END:
        above = np.array([True, *(y[1] > rig.marks)])
        # A mark that has been passed is watched for the way back, which arms it again.
        events = [lambda t, y, k=k: y[min(k, 1)] - levels[k] for k in range(3)]
        for event, is_above in zip(events, above, strict=True):
            event.terminal, event.direction = True, -1 if is_above else 1
        settings = {"rtol": 1e-12, "atol": 1e-13, "max_step": 0.01, "events": events}
        solution = solve_ivp(rates, (t, END), y, "DOP853", **settings)
        t, y, hit = solution.t[-1], solution.y[:, -1], [len(x) for x in solution.t_events]
        if hit[0]:
            y[0], y[2] = -0.6, -rig.restitution * y[2]
        elif any(hit):
            y[1] += np.sign(y[3]) * 1e-13
            y[3] -= (above[1:] & (y[1] < rig.marks)) @ np.array([0.05, 0.1])
    return y


def main(runs=100_000):
    hj.configure()
    coarse, fine = batched(rtol=RTOL), batched(rtol=1e-11, dt=0.1)
    rng, failed, chaotic, errors, to_scipy = np.random.default_rng(0), 0, 0, [], []
    for _ in tqdm(range(-(-runs // BATCH)), disable=None):
        members = [draw(rng) for _ in range(BATCH)]
        rigs, starts = jax.tree.map(lambda *x: np.stack(x), *members)
        (found, ok), (reference, known) = coarse(rigs, starts), fine(rigs, starts)
        reference = np.array(reference)
        for i in np.flatnonzero(~known):
            reference[i] = by_scipy(*members[i])
        nudged, _ = coarse(rigs, starts + NUDGE * rng.normal(size=starts.shape))
        regular = np.abs(nudged - found).max(axis=1) < CHAOTIC * NUDGE
        failed, chaotic = failed + int(np.sum(~ok)), chaotic + int(np.sum(~regular))
        size = np.abs(np.hstack([starts, reference])).max(axis=1)
        errors += list(np.asarray(np.abs(found - reference).max(axis=1) / size)[ok & regular])
        for i in np.flatnonzero(ok & regular)[:1]:
            to_scipy.append(np.abs(found[i] - by_scipy(*members[i])).max() / size[i])
    wrong = sum(error > 100 * RTOL for error in (*errors, *to_scipy))
    print(f"{len(errors)} runs compared, {chaotic} chaotic, {failed} failed, {wrong} wrong")
    print(f"Largest error over rtol: {max(errors) / RTOL:.3g}")
    print(f"The same against SciPy, in {len(to_scipy)} runs: {max(to_scipy) / RTOL:.3g}")
    return bool(wrong) or failed > runs / 1000


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
