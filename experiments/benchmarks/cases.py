"""Calls that every version of hybridjax can make. `cases.py NAME` times one in this process."""

import functools
import json
import sys
import types
from pathlib import Path

import chains
import equinox as eqx
import gait_peers
import jax
import jax.numpy as jnp
import midpoint_step
import numpy as np
import robot_step
import scaling
import swing_up
from gait import START, STARTS
from timing import best_times, first_time

import hybridjax as hj

SETTINGS = types.SimpleNamespace(gain=0.0)


def gait(transform=lambda f: f, argument=START):
    run = gait_peers.hybridjax((6, 280))
    return functools.partial(jax.jit(transform(lambda x: run(x)[0])), argument)


def hopper(**settings):
    """Outside `jit`, where every call must first see whether the model has changed."""
    model = hj.models.Hopper()
    return functools.partial(hj.simulate, model, model.start(), 3.0, 0.01, **settings)


def network(transform=lambda f: f):
    policy = scaling.Policy(eqx.nn.MLP(4, 1, 100, 2, jnp.tanh, key=jax.random.key(0)))
    return functools.partial(eqx.filter_jit(transform(scaling.steered)), policy, 1000)


def shooting():
    sys.path.append(str(Path(__file__).parents[1]))
    import diff_drive

    problem, guess = diff_drive.problem_of(diff_drive.MANOEUVRES["D"]), diff_drive.guess_of("D", {})
    method = hj.Shooting(diff_drive.STEPS, diff_drive.KNOTS, hj.Moreau())
    return lambda: hj.optimize(problem, method, guess).cost


def branch():
    hopper, guess = hj.models.Hopper(), hj.State([1.05, 0.0], [1.8, 0.0])
    orbit = hj.find_orbit(hopper, guess, "ground.release", dt=1e-3, max_period=2.0)
    found = hj.continue_orbit(hopper, orbit, "d_ground", (-110.0, -1.0), progress=False)
    assert [point.kind for point in found.bifurcations] == ["fold"] * 8


def chain(links):
    return functools.partial(chains.ours, np.full(links, 0.8))


CASES = {
    "gait": gait,
    "gait, batch of 1024": lambda: gait(jax.vmap, STARTS),
    "gait's gradient": lambda: gait(jax.grad),
    "gait's gradient, batch of 1024": lambda: gait(lambda f: jax.vmap(jax.grad(f)), STARTS),
    "hopper, outside jit": hopper,
    "hopper, outside jit, control reads a global": (
        lambda: hopper(control=lambda s: -SETTINGS.gain * s.v)
    ),
    "200,000 midpoint steps": midpoint_step.ours,
    "30,000 Moreau steps": robot_step.ours,
    **{f"chain of {links}": functools.partial(chain, links) for links in (2, 5, 10, 20, 50)},
    **{f"{count} guards": functools.partial(scaling.among_walls, count) for count in (20, 200)},
    "network of 10,701 weights": network,
    "network's gradient": lambda: network(eqx.filter_grad),
    "swing-up by DMOC": lambda: swing_up.hybridjax_solver(100),
    "robot's manoeuvre D by shooting": shooting,
    "hopper's branch of eight folds": lambda: branch,
}

if __name__ == "__main__":
    hj.configure(cache=False)
    call = CASES[sys.argv[1]]()
    print(json.dumps([first_time(call), best_times({"": call}, 1.0, 1)[""]]))
