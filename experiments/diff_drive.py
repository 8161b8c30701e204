"""Yunt's manoeuvres A to D of a differential-drive robot, with stick and slip found by shooting.

The paper's parameters are lost, so the robot's are chosen, not the paper's, and the paper's times
are no target. Kept from it: the model's structure, torques within 1 Nm, 300 steps, 60 knots for
each wheel, and the goals. The references are local optima for these parameters, computed without
JAX by smoothing the friction law and letting the smoothing vanish.
"""

import time
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hybridjax as hj

OUTPUT = Path(__file__).parents[1] / "output"
NOTE = "parameters chosen, not the paper's"
ROBOT, STEPS, KNOTS, DURATION = hj.models.DiffDrive(), 300, 60, 4.5
WHEELS = ("left", "right")
SEARCH = {
    "A": {"starts": 2, "hops": 8},
    "B": {"starts": 8, "hops": 20},
    "C": {},
    "D": {},
}


class Manoeuvre(NamedTuple):
    goal: tuple[float, float, float]
    fastest: bool
    swerve: float
    best_known: float
    without_slip: float


MANOEUVRES = {
    "A": Manoeuvre((1, 5, -np.pi / 2), True, 0.0, 3.66088, 4.19875),
    "B": Manoeuvre((1, 5, -np.pi / 2), False, 0.0, 0.89332, 1.57007),
    "C": Manoeuvre((0, 5, 0), False, 0.3, 1.15834, np.nan),
    "D": Manoeuvre((0, 5, 0), False, 0.0, 1.05975, 1.05975),
}


def time_or_effort(weight, s, u):
    return weight + (1 - weight) * u @ u


def at_rest_in(pose, s):
    return s.q[:3] - pose, s.v


def problem_of(manoeuvre):
    """What differs between the manoeuvres is held in arrays, so they share one compilation."""
    return hj.ControlProblem(
        ROBOT,
        ROBOT.start(),
        inputs=2,
        duration=(2.0, 6.0) if manoeuvre.fastest else (DURATION, DURATION),
        running_cost=eqx.Partial(time_or_effort, jnp.array(float(manoeuvre.fastest))),
        goal=eqx.Partial(at_rest_in, jnp.array(manoeuvre.goal, float)),
        input_bounds=(-1.0, 1.0),
    )


def guess_of(name, plans):
    """Speed up and brake, swerving if asked to. B borrows the closing skid of A, more gently."""
    along = (np.arange(KNOTS) + 0.5) / KNOTS
    forwards, turn = 0.5 * (1 - 2 * along), MANOEUVRES[name].swerve * np.cos(2 * np.pi * along)
    torques = np.column_stack([forwards - turn, forwards + turn])
    if name == "B":
        torques = 0.6 * np.asarray(plans["A"].control.values)
    return hj.Hold(DURATION * np.arange(KNOTS) / KNOTS, torques)


def end_error(manoeuvre, plan):
    """Of a fresh simulation of the plan's input."""
    end = hj.simulate(ROBOT, ROBOT.start(), plan.duration, steps=STEPS, control=plan.control).final
    return np.abs(np.concatenate(at_rest_in(np.array(manoeuvre.goal), end))).max()


def solve(name, method, plans):
    manoeuvre, begin, cpu = MANOEUVRES[name], time.perf_counter(), time.process_time()
    plan = hj.optimize(problem_of(manoeuvre), method, guess_of(name, plans))
    cost = float(plan.cost)
    seconds, cpu = time.perf_counter() - begin, time.process_time() - cpu
    print(
        f"{name} {method.optimizer:>11} {cost:9.5f} {manoeuvre.best_known:10.5f} "
        f"{manoeuvre.without_slip:12.5f} {end_error(manoeuvre, plan):9.1e} {bool(plan.ok)!s:>5} "
        f"{plan.iterations:10d} {seconds:7.1f} {cpu:6.1f}",
        flush=True,
    )
    return plan


def show(name, plan):
    motion, (figure, axes) = plan.trajectory, plt.subplot_mosaic("pud;pfs;pnh", figsize=(13, 7.5))
    figure.suptitle(f"Manoeuvre {name}: cost {plan.cost:.5f} ({NOTE})")
    x, y, heading = np.asarray(motion.q[:, :3]).T
    axes["p"].plot(x, y)
    axes["p"].quiver(x[::15], y[::15], -np.sin(heading[::15]), np.cos(heading[::15]), width=0.008)
    axes["p"].set(title="Path and heading", xlabel="x (m)", ylabel="y (m)")
    axes["p"].axis("equal")
    rolling = sum(np.asarray(motion.sticking[wheel], int) for wheel in WHEELS)
    axes["d"].step(motion.t, np.array([5, 3, 2])[rolling], color="0.2")
    axes["d"].set(title="Degrees of freedom", yticks=[2, 3, 5])
    for i, wheel in enumerate(WHEELS):
        style = {"color": f"C{i}", "label": wheel}
        edges = np.append(plan.control.times, plan.duration)
        axes["u"].stairs(plan.control.values[:, i], edges, baseline=None, **style)
        axes["n"].plot(motion.t, motion.contact_force[wheel], **style)
        for key, values in (("f", motion.friction_force[wheel]), ("s", motion.slip[wheel])):
            axes[key].plot(motion.t, values[:, 1], **style)
            axes[key].plot(motion.t, values[:, 0], ":", color=f"C{i}")
    axes["u"].set(title="Torque (Nm)")
    axes["u"].legend(frameon=False)
    axes["f"].set(title="Friction force (N); dotted: sideways")
    axes["s"].set(title="Slip (m/s); dotted: sideways", xlabel="time (s)")
    axes["n"].set(title="Normal force (N)", xlabel="time (s)")
    last = int(np.argmax(plan.history["simulations"])) + 1
    key, title = ("duration", "Final time (s)") if MANOEUVRES[name].fastest else ("cost", "Effort")
    axes["h"].plot(np.arange(1, last + 1), plan.history[key][:last], "o-", color="0.2")
    axes["h"].set(title=title, xlabel="subproblem of the augmented Lagrangian")
    figure.tight_layout()
    figure.savefig(OUTPUT / f"diff_drive_{name}.png", dpi=110)


def compare(name, plans):
    """Nelder-Mead gets as many simulations, with each Jacobian counted as one for each row."""
    plan = plans[name]
    simulations = int(plan.history["simulations"][-1])
    budget = simulations + 9 * int(plan.iterations)
    method = hj.Shooting(STEPS, KNOTS, optimizer="nelder-mead", max_iterations=budget, retries=0)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    figure.suptitle(f"Manoeuvre {name} at an equal budget ({NOTE})")
    runs = {
        "gradient": (plan, budget / simulations),
        "Nelder-Mead": (solve(name, method, plans), 1),
    }
    for label, (result, weight) in runs.items():
        for ax, key in zip(axes, ("cost", "violation"), strict=True):
            ax.plot(weight * result.history["simulations"], result.history[key], "o-", label=label)
            ax.set(xlabel="simulations", ylabel=key)
    axes[1].set(yscale="log")
    axes[1].legend(frameon=False)
    figure.savefig(OUTPUT / "diff_drive_nelder_mead.png", dpi=110)


def main():
    OUTPUT.mkdir(exist_ok=True)
    print(f"The robot's {NOTE}. A minimises time, the others effort. The first solve compiles.")
    print(
        "    optimizer      cost best known without slip end error    ok iterations seconds    CPU"
    )
    plans = {}
    for name in MANOEUVRES:
        plans[name] = solve(name, hj.Shooting(STEPS, KNOTS, hj.Moreau(), **SEARCH[name]), plans)
        show(name, plans[name])
    print("With hops, C leaves the swerve of its guess:")
    solve("C", hj.Shooting(STEPS, KNOTS, hj.Moreau(), hops=24), plans)
    compare("D", plans)


if __name__ == "__main__":
    hj.configure()
    main()
