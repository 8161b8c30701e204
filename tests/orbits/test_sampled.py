"""A forced oscillator under a digital damper, whose map over one reading is a known matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import hybridjax as hj

REST = hj.State([0], [0])


class Forced(hj.System):
    def lagrangian(self, s):
        return (s.v[0] ** 2 - s.q[0] ** 2) / 2

    def force(self, s):
        return jnp.cos(2 * jnp.pi * s.t)


def damper(gain=1.0, period=0.25):
    return hj.Sampled(lambda s: -gain * s.v, period)


def over_a_reading(gain=1.0, period=0.25):
    held = expm(period * np.array([[0, 1, 0], [-1, 0, 1], [0, 0, 0]]))
    return held[:2, :2] + np.outer(held[:2, 2], [0, -gain])


def orbit(control):
    return hj.find_orbit(Forced(), REST, dt=0.01, max_period=2.0, control=control)


def test_the_multipliers_are_those_of_the_discrete_loop():
    found = orbit(damper())
    assert found.ok and float(found.period) == pytest.approx(1)
    expected = np.linalg.eigvals(over_a_reading()) ** 4
    np.testing.assert_allclose(np.sort(found.multipliers), np.sort(expected), atol=1e-9)
    assert orbit(damper(period=0.3)).status == hj.OrbitStatus.not_periodic


def test_a_multiplier_has_its_derivative_in_the_gain():
    def exact(gain):
        return np.abs(np.linalg.eigvals(over_a_reading(gain))[0]) ** 4

    slope = jax.jacfwd(lambda gain: jnp.abs(orbit(damper(gain)).multipliers[0]))(1.0)
    assert float(slope) == pytest.approx((exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6, abs=1e-7)


def test_the_exponents_are_those_of_the_discrete_loop():
    exponents = hj.lyapunov_exponents(Forced(), REST, 400.0, 0.01, control=damper(period=0.13))
    expected = np.log(np.abs(np.linalg.eigvals(over_a_reading(period=0.13)))) / 0.13
    np.testing.assert_allclose(exponents, expected, atol=1e-6)


def test_what_would_restart_the_readings_is_refused():
    with pytest.raises(ValueError, match="Leave out the section"):
        hj.find_orbit(Forced(), REST, lambda s: s.q[0], dt=0.01, max_period=2.0, control=damper())
    run = hj.simulate(Forced(), REST, 1.0, 0.01, control=damper())
    with pytest.raises(TypeError, match=r"does not take a Sampled.*jax\.jacfwd of simulate"):
        hj.flow_jacobian(Forced(), run, control=damper())


class Rotor(hj.System):
    torque: float = 2.0

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2

    def force(self, s):
        return self.torque - 0.5 * s.v


def test_a_rotor_locks_to_the_readings_on_a_branch_that_closes():
    control = hj.Sampled(lambda s: -0.3 * jnp.sin(s.q), 2.0)
    guess = hj.State([0.2], [np.pi])
    found = hj.find_orbit(Rotor(1.6), guess, dt=0.02, max_period=2.5, control=control)
    branch = hj.continue_orbit(Rotor(1.6), found, "torque", (1, 3))
    assert branch.status == hj.BranchStatus.successful
    # At one turn in each reading, the torque is the drag plus the held input.
    folds = sorted(float(point.parameter) for point in branch.bifurcations)
    np.testing.assert_allclose(folds, [np.pi / 2 - 0.3, np.pi / 2 + 0.3], atol=1e-8)
