"""The time of one Moreau step of the differential-drive robot, against a loop written for Numba.

Both solve the same steps through sticking and slipping, by a warm-started semismooth Newton
method. The Numba loop is derived by hand for this one model, with its parameters as constants.
"""

import math

import jax
import numpy as np
from timing import best_times, duration, installed, table

import hybridjax as hj

DT, HELD, CYCLES = 0.01, 50, 100
TORQUES = np.array([(0.3, 0.3), (0.3, 0.8), (0.2, 0.1), (0.7, 0.3), (-0.8, -0.8), (0.0, 0.0)])
# Every other cycle runs backwards, so that the speed stays in the range of the first.
INPUTS = np.concatenate([TORQUES * (-1) ** k for k in range(CYCLES)])
STEPS = HELD * len(INPUTS)

MASS, SX, SY, YAW, LEVER, SPIN, RADIUS = 7.0, -0.02, -0.1, 0.2029, 1.0, 0.005, 0.1
LEFT, RIGHT, AXLE, STICK_X, STICK_Y, MU, GRAVITY = -0.22, 0.18, -0.1, -0.02, 0.3, 0.2, 9.81


def body_matrices():
    """The inverse mass, the slips' rows and the loads' rows, all constant in the body frame."""
    mass = np.diag([MASS, MASS, YAW, SPIN, SPIN])
    mass[0, 2] = mass[2, 0] = -SY
    mass[1, 2] = mass[2, 1] = SX
    lateral = [1, 0, -AXLE, 0, 0]
    rows = np.array([lateral, [0, 1, LEFT, -RADIUS, 0], lateral, [0, 1, RIGHT, 0, -RADIUS]])
    supports = np.linalg.inv([[1, 1, 1], [AXLE, AXLE, STICK_Y], [LEFT, RIGHT, STICK_X]])[:2]
    inertial = [[0] * 5, [0, -LEVER, -RADIUS * SX, -SPIN, -SPIN], [-LEVER, 0, RADIUS * SY, 0, 0]]
    return np.linalg.inv(mass), rows, supports, supports @ np.array(inertial)


INVERSE, ROWS, SUPPORTS, LOAD_ROWS = body_matrices()
RESPONSE = INVERSE @ ROWS.T
DELASSUS, LOAD_RESPONSE = ROWS @ RESPONSE, LOAD_ROWS @ RESPONSE
PROX = 1 / DELASSUS.diagonal().max()


def residual(impulse, slips, loads, out, jacobian):
    """Alart and Curnier's residual and its Jacobian. Returns the squared norm."""
    for wheel in range(2):
        i, load, gx, gy = 2 * wheel, loads[wheel], slips[2 * wheel], slips[2 * wheel + 1]
        for j in range(4):
            load += LOAD_RESPONSE[wheel, j] * impulse[j]
            gx += DELASSUS[i, j] * impulse[j]
            gy += DELASSUS[i + 1, j] * impulse[j]
        x, y, radius = impulse[i] - PROX * gx, impulse[i + 1] - PROX * gy, MU * max(load, 0.0)
        norm = math.sqrt(x * x + y * y)
        sticks = norm <= radius
        nx, ny, ratio = (0.0, 0.0, 1.0) if sticks else (x / norm, y / norm, radius / norm)
        out[i], out[i + 1] = impulse[i] - ratio * x, impulse[i + 1] - ratio * y
        for j in range(4):
            dx, dy = (j == i) - PROX * DELASSUS[i, j], (j == i + 1) - PROX * DELASSUS[i + 1, j]
            radial = MU * LOAD_RESPONSE[wheel, j] * (load > 0) - ratio * (nx * dx + ny * dy)
            jacobian[i, j] = (j == i) * (1 + 1e-9) - ratio * dx - nx * radial
            jacobian[i + 1, j] = (j == i + 1) * (1 + 1e-9) - ratio * dy - ny * radial
    return out[0] ** 2 + out[1] ** 2 + out[2] ** 2 + out[3] ** 2


def eliminate(matrix, rhs, out):
    for i in range(4):
        matrix[i, i] = 1 / matrix[i, i]
        for j in range(i + 1, 4):
            factor = matrix[j, i] * matrix[i, i]
            rhs[j] -= factor * rhs[i]
            for k in range(i + 1, 4):
                matrix[j, k] -= factor * matrix[i, k]
    for i in range(3, -1, -1):
        for k in range(i + 1, 4):
            rhs[i] -= matrix[i, k] * out[k]
        out[i] = rhs[i] * matrix[i, i]


def hand_written(torques):
    """The final `q` of Moreau's plain scheme, with each row of `torques` held for `HELD` steps."""
    h = DT
    q, v, body, force, free = np.zeros((5, 5))
    impulse, slips, miss, step = np.zeros((4, 4))
    loads, jacobian = np.zeros(2), np.zeros((4, 4))
    for k in range(HELD * len(torques)):
        for i in range(5):
            q[i] += h / 2 * v[i]
            body[i] = v[i]
        cos, sin, turn = math.cos(q[2]), math.sin(q[2]), v[2]
        body[0], body[1] = cos * v[0] + sin * v[1], cos * v[1] - sin * v[0]
        held = k // HELD
        force[0], force[1] = SX * turn**2, SY * turn**2
        force[3], force[4] = torques[held, 0], torques[held, 1]
        for i in range(5):
            free[i] = 0.0
            for j in range(5):
                free[i] += h * INVERSE[i, j] * force[j]
        pitch = GRAVITY * SY + RADIUS * SY * turn**2
        roll = GRAVITY * SX + RADIUS * SX * turn**2 + SPIN * turn * (v[3] + v[4])
        for i in range(2):
            static = SUPPORTS[i, 0] * MASS * GRAVITY + SUPPORTS[i, 1] * pitch
            loads[i] = h * (static + SUPPORTS[i, 2] * roll)
            for j in range(5):
                loads[i] += LOAD_ROWS[i, j] * free[j]
        for i in range(4):
            slips[i] = 0.0
            for j in range(5):
                slips[i] += ROWS[i, j] * (body[j] + free[j])

        merit = residual(impulse, slips, loads, miss, jacobian)
        for _ in range(50):
            if merit <= 1e-26:
                break
            eliminate(jacobian, miss, step)
            before, length = merit, 1.0
            for _ in range(40):
                for i in range(4):
                    impulse[i] -= length * step[i]
                merit = residual(impulse, slips, loads, miss, jacobian)
                if merit < before:
                    break
                length = -abs(length) / 2

        for i in range(5):
            for j in range(4):
                free[i] += RESPONSE[i, j] * impulse[j]
        free[0], free[1] = cos * free[0] - sin * free[1], sin * free[0] + cos * free[1]
        for i in range(5):
            v[i] += free[i]
            q[i] += h / 2 * v[i]
    return q


def numba_loop(torques):
    import numba

    for helper in (residual, eliminate):
        numba.extending.register_jitable(error_model="numpy")(helper)
    compiled = numba.njit(hand_written, error_model="numpy")
    return lambda: compiled(torques)


def ours():
    robot, hold = hj.models.DiffDrive(), hj.Hold(DT * HELD * np.arange(len(INPUTS)), INPUTS)

    @jax.jit
    def run(robot, hold):
        settings = {"steps": STEPS, "control": hold, "save_every": None, "throw": False}
        return hj.simulate(robot, robot.start(), DT * STEPS, **settings).final.q

    return lambda: run(robot, hold)


def main():
    hj.configure(cache=False)
    calls = {"hybridjax": ours()}
    if installed("numba"):
        calls["Numba"] = numba_loop(INPUTS)
    ends = np.array([call() for call in calls.values()])
    assert np.ptp(ends, axis=0).max() < 1e-4, ends
    times = best_times(calls)
    rows = [(n, duration(t / STEPS), f"{times['hybridjax'] / t:.2f}") for n, t in times.items()]
    table("Moreau step of the differential-drive robot", ["", "Per step", "hybridjax / this"], rows)


if __name__ == "__main__":
    main()
