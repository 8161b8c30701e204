"""From a robot's file to a gait that survives a push.

The planar hopper of `one_leg.xml` gets its least-effort periodic hop from `DMOC`, and feedback from
`track`. It is pushed at the top of a flight, with and without that feedback.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hybridjax as hj

LENGTH, PERIOD, HOPS = 0.4, 0.5, 50
PUSH = 0.6
"""What the push adds to the forward speed, in m/s."""
Q, R = [10, 10, 10, 10, 1, 1, 1, 1, 0.1, 0.1], 0.1
"""The weights of the errors of q and v, and of the input. The light leg matters least."""
DT, METHOD = 0.002, hj.Variational()


def least_effort_hop(robot):
    """From one landing to the next, with the torso level there."""
    stride = jnp.array([LENGTH, 0, 0, 0, 0])
    problem = hj.ControlProblem(
        robot,
        hj.State([0, 0.59, 0, -0.15, 0], [LENGTH / PERIOD, -1, 0, 0, 0]),
        robot.inputs,
        PERIOD,
        running_cost=lambda s, u: u @ u,
        goal=lambda s: [s.q[0] - LENGTH, s.q[2]],
        periodic=lambda start, end: [end.q - start.q - stride, end.v - start.v],
        input_bounds=(-30, 30),
    )
    sequence = ["foot.release", "foot.impact", "foot.close"]
    return hj.optimize(problem, hj.DMOC(sequence, steps=20, order=4))


def apex(plan, push):
    motion = plan.trajectory
    top = np.argmax(motion.q[:, 1])
    return hj.State(motion.q[top], motion.v[top].at[0].add(push), t=motion.t[top])


def repeated(control):
    """The plan's input, again and again."""
    times = control.times + PERIOD * np.arange(HOPS + 1)[:, None]
    return hj.Hold(times.ravel(), np.tile(control.values, (HOPS + 1, 1)))


def hop(robot, start, control, hops=HOPS):
    end = start.t + hops * PERIOD
    return hj.simulate(
        robot, start, end, DT, method=METHOD, control=control, max_events=10 * HOPS, throw=False
    )


def fall_time(run):
    """When the hip first comes below half the leg's length, or infinity."""
    return float(np.min(np.where(run.valid & (run.q[:, 1] < 0.3), run.t, np.inf)))


def show(plan, runs, orbit):
    figure, axes = plt.subplot_mosaic("hhu;ppm", figsize=(12, 6), layout="constrained")
    for label, run in runs.items():
        shown = run.valid & (run.t <= min(fall_time(run), 6.0))
        axes["h"].plot(run.t[shown], run.q[shown, 1], label=label)
        axes["p"].plot(run.t[shown], run.q[shown, 2])
    axes["h"].set(ylabel="height of the hip (m)", title=f"After a push of {PUSH} m/s")
    axes["h"].legend(frameon=False)
    axes["p"].sharex(axes["h"])
    axes["p"].set(xlabel="time (s)", ylabel="pitch (rad)")
    edges = np.append(plan.control.times, PERIOD)
    for u, label in zip(plan.control.values.T, ("hip (Nm)", "leg (10 N)"), strict=True):
        axes["u"].stairs(u, edges, baseline=None, label=label)
    axes["u"].axvspan(0, plan.durations[0], color="0.92", zorder=0, label="stance")
    axes["u"].set(xlabel="time (s)", title="The planned input")
    axes["u"].legend(frameon=False)
    hj.plot.multipliers(orbit, ax=axes["m"])
    return figure


def main(output=Path("output")):
    hj.configure()
    robot = hj.load_robot(Path(__file__).with_name("one_leg.xml"))
    plan = least_effort_hop(robot)
    print(plan)
    control, pushed = hj.track(robot, plan, Q, R), apex(plan, PUSH)
    runs = {"tracked": hop(robot, pushed, control)}
    runs["open loop"] = hop(robot, pushed, repeated(plan.control))
    for label, run in runs.items():
        fall = fall_time(run)
        landings = np.sum(run.events.times("foot.impact") < fall)
        print(
            f"{label}: {landings} landings, and",
            f"a fall at {fall:.2f} s" if fall < np.inf else "no fall",
        )
    settings = {"dt": DT, "max_period": 1.5 * PERIOD, "method": METHOD}
    landed = runs["tracked"].events.states("foot.impact", -1)[1]
    orbit = hj.find_orbit(robot, landed, "foot.impact", control=control, **settings)
    largest = np.abs(orbit.multipliers).max()
    print(f"The closed loop: period {orbit.period:.6f} s, largest multiplier {largest:.3f}.")

    output.mkdir(exist_ok=True)
    show(plan, runs, orbit).savefig(output / "walking_robot.png", dpi=110)
    hj.plot.animate(robot, hop(robot, pushed, control, 10)).save(output / "walking_robot.html")
    return plan, runs, orbit


if __name__ == "__main__":
    main()
