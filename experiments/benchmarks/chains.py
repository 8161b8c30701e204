"""Chains of links whose tip hits the ground, beside a plain array midpoint rule without events."""

import functools

import jax
import jax.numpy as jnp
from timing import best_times, duration, table, timed, tune_xla_for_peers

import hybridjax as hj

DT, STEPS = 0.001, 500


class Chain(hj.System):
    """Point masses on a chain of total length and mass 1. `q` holds the angles from hanging."""

    def lagrangian(self, s):
        vx, vy = (jnp.cumsum(f(s.q) * s.v) / s.q.size for f in (jnp.cos, jnp.sin))
        return jnp.mean((vx**2 + vy**2) / 2 + 9.81 * jnp.cumsum(jnp.cos(s.q)) / s.q.size)

    def contacts(self):
        return {"ground": hj.Contact(lambda s: 0.9 - jnp.mean(jnp.cos(s.q)), 0.5)}


@jax.jit
def ours(q):
    settings = {"method": hj.Variational(2), "save_every": None, "throw": False}
    run = hj.simulate(Chain(), hj.State(q, 0 * q), DT * STEPS, DT, **settings)
    return run.ok, run.events.count()


@jax.jit
def plain(q):
    """`jacfwd` and `jnp.linalg.solve` in a Newton loop. It only watches the gap."""
    gradients = jax.grad(lambda q, v: Chain().lagrangian(hj.State(q, v)), (0, 1))

    def step(carry, _):
        q, p, v = carry

        def residual(v):
            force, momentum = gradients(q + DT / 2 * v, v)
            return momentum - DT / 2 * force - p

        def improve(state):
            change = jnp.linalg.solve(jax.jacfwd(residual)(state[0]), residual(state[0]))
            return state[0] - change, jnp.abs(change).max()

        v, _ = jax.lax.while_loop(lambda state: state[1] > 1e-10, improve, (v, 1.0))
        gap = 0.9 - jnp.mean(jnp.cos(q + DT * v))
        return (q + DT * v, p + DT * gradients(q + DT / 2 * v, v)[0], v), gap

    return jax.lax.scan(step, (q, 0 * q, 0 * q), length=STEPS)


def main():
    tune_xla_for_peers()
    hj.configure(cache=False)
    rows = []
    for links in (2, 5, 10, 20, 50):
        calls = {f.__name__: functools.partial(f, jnp.full(links, 0.8)) for f in (ours, plain)}
        (ok, events), first = timed(calls["ours"])
        assert ok
        mine, theirs = (time / STEPS for time in best_times(calls).values())
        rows.append(
            (links, events, duration(first), *map(duration, (mine, theirs)), f"{mine / theirs:.2f}")
        )
    table("Chains", ["Links", "Events", "First call", "Per step", "Plain arrays", "Ratio"], rows)


if __name__ == "__main__":
    main()
