"""The midpoint step of the stop pendulum, events included, beside a hand-derived Numba loop."""

import functools
import math

import jax
import numpy as np
from timing import best_times, duration, installed, table

import hybridjax as hj

DT, STEPS = 0.01, 200_000
STIFFNESS, DAMPING, TARGET = 0.5, -0.01, math.pi / 9


def numba_loop():
    """The same motion with every derivative worked out by hand, for unit masses and lengths."""
    import numba

    @numba.njit
    def step(q1, q2, p1, p2, v1, v2, h, closed):
        """The forced midpoint rule, by Newton on the mean velocity, then the end velocity."""
        k = h / 2
        for _ in range(12):
            a, b = q1 + k * v1, q2 + k * v2
            s1, c1, s2, c2 = math.sin(a), math.cos(a), math.sin(b), math.cos(b)
            s12, c12 = s1 * c2 + c1 * s2, c1 * c2 - s1 * s2
            m11, m12, swing = 5 / 3 + c2, 1 / 3 + c2 / 2, v1 * (v1 + v2) / 2
            f1 = -1.5 * s1 - s12 / 2 - STIFFNESS * (a - TARGET) - DAMPING * v1
            f2 = -s2 * swing - s12 / 2
            r1, r2 = m11 * v1 + m12 * v2 - k * f1 - p1, m12 * v1 + v2 / 3 - k * f2 - p2
            j11 = m11 + k * DAMPING + k * k * (1.5 * c1 + c12 / 2 + STIFFNESS)
            twist, bend = k * s2 * (v1 + v2 / 2), k * k * c12 / 2
            j12, j21, j22 = (
                m12 - twist + bend,
                m12 + twist + bend,
                1 / 3 + bend + k * k * c2 * swing,
            )
            if closed:
                d1, d2 = r1 / j11, 0.0
            else:
                inverse = 1 / (j11 * j22 - j12 * j21)
                d1, d2 = (j22 * r1 - j12 * r2) * inverse, (j11 * r2 - j21 * r1) * inverse
            v1, v2 = v1 - d1, v2 - d2
            if abs(d1) + abs(d2) <= 1e-12 * (abs(v1) + abs(v2) + h):
                break
        q1, q2, p1, p2 = q1 + h * v1, q2 + h * v2, p1 + h * f1, p2 + h * f2
        if closed:
            v1 = p1 * 3 / 8
            s1 = math.sin(q1)
            acceleration = (-2 * s1 - STIFFNESS * (q1 - TARGET) - DAMPING * v1) * 3 / 8
            return q1, 0.0, p1, v1 * 5 / 6, v1, 0.0, acceleration * 5 / 6 + s1 / 2
        c2 = math.cos(q2)
        m11, m12 = 5 / 3 + c2, 1 / 3 + c2 / 2
        inverse = 1 / (m11 / 3 - m12 * m12)
        return q1, q2, p1, p2, (p1 / 3 - m12 * p2) * inverse, (m11 * p2 - m12 * p1) * inverse, q2

    @numba.njit
    def run(q1, steps):
        x, closed = (q1, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0), True
        for _ in range(steps):
            left = DT
            while left > 0:
                h, y = left, step(*x[:6], left, closed)
                if y[6] < 0 < x[6]:
                    low, at_low, high, at_high = 0.0, x[6], h, y[6]
                    for _ in range(30):
                        h = low + (high - low) * at_low / (at_low - at_high)
                        y = step(*x[:6], h, closed)
                        if abs(y[6]) < 1e-14:
                            break
                        low, at_low, high, at_high = high, at_high, h, y[6]
                    closed, v1 = not closed, y[2] * 3 / 8
                    y = (y[0], 0.0, y[2], v1 * 5 / 6, v1, 0.0, 1.0 if closed else 0.0)
                x, left = y, left - h
        return x[0]

    return lambda: run(-0.08, STEPS)


def ours():
    pendulum = hj.models.StopPendulum.controlled()

    @jax.jit
    def run(pendulum, start):
        method = hj.Variational(order=2)
        settings = {"steps": STEPS, "method": method, "save_every": None, "throw": False}
        return hj.simulate(pendulum, start, DT * STEPS, **settings).final.q[0]

    return functools.partial(run, pendulum, pendulum.start())


def main():
    hj.configure(cache=False)
    calls = {"hybridjax": ours()}
    if installed("numba"):
        calls["Numba"] = numba_loop()
    angles = {name: float(call()) for name, call in calls.items()}
    assert np.ptp(list(angles.values())) < 1e-4, angles
    times = best_times(calls)
    rows = [(n, duration(t / STEPS), f"{times['hybridjax'] / t:.2f}") for n, t in times.items()]
    table("Midpoint step of the stop pendulum", ["", "Per step", "hybridjax / this"], rows)


if __name__ == "__main__":
    main()
