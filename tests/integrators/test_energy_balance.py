"""Steps that break the energy balance are subdivided, or end the run."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import hybridjax as hj
from tests.systems import MIDPOINT, Pendulum

INERTIA = np.array([1.0, 2.0, 3.0])


def body_rates(q, v):
    """Of yaw, pitch and roll."""
    _, pitch, roll = q
    across = v[0] * jnp.cos(pitch)
    return jnp.array(
        [
            v[2] - v[0] * jnp.sin(pitch),
            v[1] * jnp.cos(roll) + across * jnp.sin(roll),
            across * jnp.cos(roll) - v[1] * jnp.sin(roll),
        ]
    )


class Tumbler(hj.System):
    def lagrangian(self, s):
        return INERTIA @ body_rates(s.q, s.v) ** 2 / 2


@pytest.mark.parametrize("step", [{"dt": 0.01}, {"rtol": 1e-8}])
def test_a_body_in_euler_angles_passes_gimbal_lock(step):
    start = hj.State([0, 0, 0], [0, 2, 0.001])
    final = hj.simulate(Tumbler(), start, 1.5, save_every=None, **step).final
    assert_allclose(body_rates(final.q, final.v), [0.0029146, 1.9999981, -0.0015806], atol=1e-4)


class Wall(hj.System):
    @hj.unlocated
    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 - 1e6 * jnp.maximum(jnp.abs(s.q[0]) - 0.5, 0) ** 2 / 2


def test_a_step_into_an_unlocated_wall_is_subdivided():
    run = hj.simulate(Wall(), hj.State([0], [1.03]), 10.0, 0.01)
    assert_allclose(run.energy, 0.53045, 1e-4)


class Sphere(hj.System):
    def lagrangian(self, s):
        q, v = s.q, s.v
        spin = 2 * (q[0] * v[1:] - v[0] * q[1:] - jnp.cross(q[1:], v[1:]))
        return spin @ spin / 2 + 2 * (q @ v) ** 2

    def constraints(self, s):
        return s.q @ s.q - 1


def test_a_spin_that_moreau_drains_is_a_failure():
    def spun(spin):
        start = hj.State([1, 0, 0, 0], [0, spin / 2, 0, 0])
        return hj.simulate(Sphere(), start, 1.0, 1e-3, method=hj.Moreau(), throw=False)

    assert spun(100).status == hj.Status.step_too_long
    assert spun(10).ok


class Shaken(hj.System):
    """Work by a force, by a Lagrangian that depends on time, and by a moving constraint."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 + s.t * s.q[1]

    def force(self, s):
        return jnp.array([s.t, 0, 0])

    def constraints(self, s):
        return s.q[2] - s.t**3 / 6


@pytest.mark.parametrize("method", [MIDPOINT, hj.Moreau()])
def test_each_kind_of_work_is_accounted_for(method):
    run = hj.simulate(Shaken(), hj.State(np.zeros(3), np.zeros(3)), 3.0, 0.1, method=method)
    assert_allclose(run.final.v, 4.5, 1e-10)
    assert run.steps == 30


def test_a_merely_coarse_run_keeps_its_steps():
    def steps(angle):
        return hj.simulate(Pendulum(), hj.State([angle], [0]), 60.0, 0.3, method=MIDPOINT).steps

    assert np.all(jax.vmap(steps)(jnp.array([0.0, 1e-9, 1.0, 2.5])) == 200)


class Pressed(hj.System):
    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def force(self, s):
        return 2 + jnp.cos(3 * s.t) - 0.1 * s.v

    def contacts(self):
        return {"wall": hj.Contact(lambda s: -s.q[0])}


def test_rounding_at_rest_on_a_wall_is_no_miss():
    def run(t):
        return hj.simulate(Pressed(), hj.State([0.0], [0.0], t), t + 2, steps=20, throw=False)

    runs = jax.vmap(run)(jnp.arange(64.0))
    assert np.all(runs.ok) and np.all(runs.steps < 25)
    assert_allclose(runs.contact_force["wall"], 2 + np.cos(3 * runs.t), 1e-12)


def smooth_step(t):
    return (1 + jnp.tanh(10 * (t - 2.5))) / 2


class OnABase(hj.System):
    def lagrangian(self, s):
        return (s.v[0] ** 2 - (s.q[0] - 0.5 - jnp.tanh(10 * (s.t - 2.5)) / 2) ** 2) / 2


class Towed(hj.System):
    move: Callable

    def lagrangian(self, s):
        return (s.v @ s.v - (s.q[1] - s.q[0]) ** 2) / 2

    def constraints(self, s):
        return s.q[0] - self.move(s.t)


@pytest.mark.parametrize(
    "system, n, dt", [(OnABase(), 1, None), (OnABase(), 1, 0.01), (Towed(smooth_step), 2, None)]
)
def test_a_step_that_leaves_zero_by_rounding_is_no_miss(system, n, dt):
    """The amplitude that it leaves is the Fourier transform of its slope."""
    run = hj.simulate(system, hj.State(np.zeros(n), np.zeros(n)), 5.0, dt)
    assert_allclose(run.final.q[-1], 1 - np.cos(2.5) * np.pi / 20 / np.sinh(np.pi / 20), 1e-8)
    assert run.steps < 1000


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_prescribed_move_after_a_wait(dt):
    def least_jerk(t):
        x = jnp.clip(t - 1, 0, 1)
        return x**3 * (10 - 15 * x + 6 * x**2)

    run = hj.simulate(Towed(least_jerk), hj.State([0, 0], [0, 0]), 3.0, dt, save_every=None)
    lag, _ = quad(lambda x: 30 * x**2 * (1 - x) ** 2 * np.cos(2 - x), 0, 1)
    assert_allclose(run.final.q, [1, 1 - lag], 1e-7)
