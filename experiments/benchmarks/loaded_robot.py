"""One of gymnasium's robots under random torques, against MuJoCo and MJX, on one core.

All take the file's step. The peers use their cheapest integrator, Euler's. MJX has a gradient only
with a single iteration of its solver, so it gets that there.

    python experiments/benchmarks/loaded_robot.py hopper
"""

import importlib.util
import os
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from timing import duration, installed, table, tune_xla_for_peers

import hybridjax as hj

HELD, HOLDS, MEMBERS = 0.05, 40, 256
MJX_BATCH_HOLDS = 2
"""MJX's whole batch would take minutes. This start, with few contacts, is in its favour."""


def ours(path, torques, start):
    with warnings.catch_warnings(action="ignore", category=hj.RobotWarning):
        robot = hj.load_robot(path)
    steps = round(HELD * HOLDS / robot.timestep)

    def distance(torques):
        settings = {"control": hj.Hold(HELD * np.arange(HOLDS), torques), "save_every": None}
        run = hj.simulate(robot, start, HELD * HOLDS, steps=steps, throw=False, **settings)
        return run.final.q[0], run.ok

    def checked(function, torques):
        compiled = jax.jit(function)

        def call():
            if failed := np.sum(~np.asarray(compiled(torques)[1])):
                raise RuntimeError(f"{failed} runs failed, so their time would mislead.")

        return call

    return {
        "One run": (checked(distance, torques[0]), steps),
        "A member of a batch": (checked(jax.vmap(distance), torques), steps * MEMBERS),
        "Gradient": (checked(jax.grad(distance, has_aux=True), torques[0]), steps),
    }


def model_of(path):
    import mujoco

    with warnings.catch_warnings(action="ignore"):
        model = mujoco.MjSpec.from_file(str(path)).compile()
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    return model, round(HELD / model.opt.timestep)


def in_c(path, torques, start):
    import mujoco

    model, repeats = model_of(path)
    data = mujoco.MjData(model)

    def call(members):
        for member in members:
            mujoco.mj_resetData(model, data)
            data.qpos[:] = start.q
            for data.ctrl[:] in member:
                mujoco.mj_step(model, data, repeats)

    return {
        "One run": (lambda: call(torques[:1]), repeats * HOLDS),
        "A member of a batch": (lambda: call(torques[:16]), repeats * HOLDS * 16),
    }


def in_mjx(path, torques, start):
    from mujoco import mjx

    def distance_with(**options):
        model, repeats = model_of(path)
        for name, value in options.items():
            setattr(model.opt, name, value)
        model = mjx.put_model(model)
        first = mjx.make_data(model).replace(qpos=start.q)

        def step(data, u):
            return mjx.step(model, data.replace(ctrl=u)), None

        return lambda u: jax.lax.scan(step, first, u.repeat(repeats, axis=0))[0].qpos[0]

    def case(function, torques):
        compiled = jax.jit(function)
        return lambda: jax.block_until_ready(compiled(torques)), repeats * torques[..., 0].size

    repeats = model_of(path)[1]
    return {
        "One run": case(distance_with(), torques[0]),
        "A member of a batch": case(jax.vmap(distance_with()), torques[:, :MJX_BATCH_HOLDS]),
        "Gradient": case(jax.grad(distance_with(iterations=1, ls_iterations=4)), torques[0]),
    }


def cpu_time(call):
    begin = time.process_time()
    call()
    return time.process_time() - begin


def measured(call, steps):
    """The time of a step, and what the first call takes beyond its steps."""
    first, times = cpu_time(call), [cpu_time(call)]
    while sum(times) < 1:
        times.append(cpu_time(call))
    return min(times) / steps, first - min(times)


def main(name="hopper"):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    tune_xla_for_peers()
    hj.configure(cache=False)
    if not (installed("gymnasium") and installed("mujoco")):
        return
    path = Path(importlib.util.find_spec("gymnasium").origin).parent
    path /= f"envs/mujoco/assets/{name}.xml"
    with warnings.catch_warnings(action="ignore", category=hj.RobotWarning):
        robot = hj.load_robot(path)
    torques = np.random.default_rng(0).uniform(*robot.input_limits, (MEMBERS, HOLDS, robot.inputs))
    simulators = {"hybridjax": ours, "MuJoCo": in_c}
    if installed("mujoco.mjx"):
        simulators["MJX"] = in_mjx
    results = {
        who: {task: measured(*case) for task, case in cases(path, torques, robot.start()).items()}
        for who, cases in simulators.items()
    }

    def row(title, task, k, among):
        own = results["hybridjax"][task][k]
        others = [results[x][task][k] if task in results.get(x, ()) else None for x in among]
        cells = ["" if x is None else f"{duration(x)} ({own / x:.2f})" for x in others]
        return title, duration(own), *cells

    tasks = results["hybridjax"]
    rows = [row(f"{task}, a step", task, 0, ("MuJoCo", "MJX")) for task in tasks]
    rows += [row(f"{task}, first call", task, 1, (None, "MJX")) for task in tasks]
    header = ["", "hybridjax", "MuJoCo (hybridjax / it)", "MJX (hybridjax / it)"]
    table(f"{name} under random torques, {HELD * HOLDS:g} s", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
