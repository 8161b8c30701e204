"""How the cost grows with steps, events and guards, and what a gradient in many inputs costs."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, duration, table

import hybridjax as hj

LEAN = {"method": hj.Variational(2), "save_every": None, "throw": False}


def bounces(gravity, steps):
    """About 0.35 √gravity elastic bounces."""
    ball, start = hj.models.BouncingBall(1.0, gravity), hj.State([1], [0])
    return hj.simulate(ball, start, 1.0, steps=steps, max_events=4000, **LEAN).final.q[0]


class Polygon(hj.System):
    normals: jax.Array

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def contacts(self):
        return {"walls": hj.Contact(lambda s: 1 - self.normals @ s.q, 1.0)}


def among_walls(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    polygon = Polygon(np.stack([np.cos(angles), np.sin(angles)], 1))
    run = jax.jit(lambda v: hj.simulate(polygon, hj.State([0, 0], v), 10.0, 0.005, **LEAN).final.q)
    return functools.partial(run, np.array([1.0, 0.1]))


def steered(control, steps):
    cart = hj.models.CartPendulum()
    return hj.simulate(cart, cart.start(), 2.0, steps=steps, control=control, **LEAN).final.q[0]


class Policy(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, s):
        return self.network(jnp.concatenate([s.q, s.v]))


def with_gradient(function, *arguments):
    return [
        functools.partial(eqx.filter_jit(f), *arguments)
        for f in (function, eqx.filter_grad(function))
    ]


def main():
    hj.configure(cache=False)
    value, gradient = (
        jax.jit(bounces, static_argnums=1),
        jax.jit(jax.grad(bounces), static_argnums=1),
    )
    pairs = {}
    for name, f in (("simulation", value), ("gradient", gradient)):
        for few in (10**3, 10**4, 10**5):
            calls = [functools.partial(f, 1e3, steps) for steps in (few, 10 * few)]
            pairs[f"{few:,} to {10 * few:,} steps, {name}"] = calls
        pairs[f"350 to 3,500 events, {name}"] = [functools.partial(f, g, 10) for g in (1e6, 1e8)]
    walls = {count: among_walls(count) for count in (1, 20, 200)}
    pairs["1 to 20 guards"], pairs["20 to 200 guards"] = (
        (walls[1], walls[20]),
        (walls[20], walls[200]),
    )
    hold = hj.Hold(np.arange(10_000) / 5000, np.sin(np.arange(10_000) / 1000))
    pairs["Simulation to gradient, 10,000 inputs"] = with_gradient(steered, hold, 10_000)
    policy = Policy(eqx.nn.MLP(4, 1, 100, 2, jnp.tanh, key=jax.random.key(0)))
    pairs["Simulation to gradient, 10,701 weights"] = with_gradient(steered, policy, 1000)
    rows = []
    for name, calls in pairs.items():
        first, second = best_times(dict(enumerate(calls)), 1.0).values()
        rows.append((name, duration(first), duration(second), f"{second / first:.1f}"))
    table("Scaling", ["", "From", "To", "Ratio"], rows)


if __name__ == "__main__":
    main()
