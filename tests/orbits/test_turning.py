import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipk

import hybridjax as hj

SIXTH = hj.Variational(6)


def steady_rate(top, tilt, spin):
    """The slow precession at which gravity's torque balances the gyroscopic one."""
    a, b = top.transverse * np.cos(tilt), top.axial * spin
    return (b - np.sqrt(b**2 - 4 * a * top.mass * top.gravity * top.length)) / (2 * a)


def test_a_top_precesses_steadily_and_its_multipliers_are_its_nutation():
    top = hj.models.HeavyTop()
    guess = top.start(0.5, 100.0, 1.1 * steady_rate(top, 0.5, 100.0))
    orbit = hj.find_orbit(top, guess, lambda s: -s.v[0], dt=5e-4, max_period=0.1, method=SIXTH)
    assert orbit.ok and orbit.stable and len(orbit.multipliers) == 5
    height, spin = top.axis(orbit.trajectory)[:, 2], float(orbit.state.v[2])
    assert np.ptp(height) < 1e-9
    cos = float(height[0])
    rate, torque = steady_rate(top, np.arccos(cos), spin), 0.1 * 9.81 * 0.04 / top.transverse
    assert orbit.period == pytest.approx(2 * np.pi / (spin - rate * cos), rel=1e-9)
    nutation = np.sqrt(rate**2 - 2 * torque * cos + (torque / rate) ** 2) * orbit.period
    assert np.abs(orbit.multipliers - np.exp(1j * nutation)).min() < 1e-8
    flow = hj.flow_jacobian(top, orbit.trajectory, substeps=4)
    np.testing.assert_allclose(flow.matrix[-1], orbit.monodromy, atol=1e-6)


class DrivenRotor(hj.System):
    """A self-righting body with an arm that a spring ties to a pivot, driven about its axis."""

    quaternions = (2,)
    pivot: float = 0.3
    drive: float = 2.0

    def lagrangian(self, s):
        arm = s.q[:2] - jnp.array([self.pivot, 0]) - hj.rotate(s.q[2:], jnp.array([1.0, 0, 0]))[:2]
        return (s.v @ s.v - 5 * arm @ arm) / 2 + 9 * hj.rotate(s.q[2:], jnp.array([0, 0, 1.0]))[2]

    def force(self, s):
        return jnp.array([0, 0, 0, 0, self.drive + jnp.sin(3 * s.t)]) - s.v


def test_a_turn_about_an_axis_that_moves_with_a_parameter_has_its_derivative():
    def found(p):
        guess = hj.State([1.3, 0, 1, 0, 0, 0], [0, 0.5, 0, 0, 0.5])
        return hj.find_orbit(DrivenRotor(*p), guess, dt=0.05, max_period=3.0)

    def radius(p):
        orbit = found(p)
        return jnp.hypot(orbit.state.q[0] - p[0], orbit.state.q[1]), orbit

    p = jnp.array([0.3, 2.0])
    slopes, orbit = jax.jacfwd(radius, has_aux=True)(p)
    assert orbit.ok and orbit.period == pytest.approx(2 * np.pi / 3, rel=1e-12)
    # Liouville's formula, with unit damping of five velocities.
    moduli = np.abs(orbit.multipliers)
    assert moduli.max() < 0.9
    assert np.log(moduli[:9]).sum() == pytest.approx(-10 * np.pi / 3, rel=1e-5)
    step = jnp.array([0, 1e-5])
    difference = (radius(p + step)[0] - radius(p - step)[0]) / 2e-5
    np.testing.assert_allclose(slopes, [0, difference], atol=1e-8)


def test_a_tumbling_body_turns_about_its_momentum_in_eulers_period():
    class Body(hj.System):
        quaternions = (0,)

        def lagrangian(self, s):
            return jnp.array([1.0, 2.0, 3.0]) @ s.v**2 / 2

    start = hj.State([1, 0, 0, 0], [1, 0, 1.5])
    orbit = hj.find_orbit(Body(), start, dt=0.02, max_period=6.0, method=SIXTH)
    assert orbit.period == pytest.approx(4 * ellipk(1 / 6.75) / 1.5, rel=1e-10)


def test_a_disc_rolls_steadily_along_an_arc():
    disc = hj.models.RollingDisc()
    guess = disc.start(0.2, 10.0, -0.5)

    def section(s):
        return -jnp.sin(s.q[4])

    orbit = hj.find_orbit(disc, guess, section, dt=0.01, max_period=1.0, method=SIXTH)
    assert orbit.ok and np.ptp(orbit.trajectory.q[:, 3]) < 1e-8
    lean, (yawing, _, rolling) = float(orbit.state.q[3]), np.asarray(orbit.state.v[2:])
    gyroscopic = yawing * np.cos(lean) * (1.5 * rolling + 1.25 * yawing * np.sin(lean))
    assert gyroscopic == pytest.approx(-9.81 / 0.3 * np.sin(lean), rel=1e-8)
    assert orbit.period == pytest.approx(2 * np.pi / rolling, rel=1e-9)


def test_auxiliary_states_have_multipliers_and_an_integral_advances():
    class Motor(hj.System):
        def lagrangian(self, s):
            return (s.v[0] ** 2 - s.q[0] ** 2) / 2

        def force(self, s):
            return s.aux["current"] + s.aux["upset"] - s.v

        def aux_rates(self, s, u):
            current = jnp.cos(2 * s.t) - s.aux["current"] - s.v[0]
            return {"current": current, "heat": s.aux["current"] ** 2, "upset": -s.aux["upset"] / 9}

    guess = hj.State([0], [0.1], aux={"current": 0, "heat": 0, "upset": 1})
    orbit = hj.find_orbit(Motor(), guess, dt=0.02, max_period=4.0, method=SIXTH)
    matrix = np.array([[0, 1, 0], [-1, -1, 1], [0, -1, -1]])
    response = np.linalg.solve(2j * np.eye(3) - matrix, [0, 0, 1]).real
    s = orbit.state
    np.testing.assert_allclose([s.q[0], s.v[0], s.aux["current"]], response, atol=1e-10)
    moduli = np.sort(np.exp(np.pi * np.append(np.linalg.eigvals(matrix).real, -1 / 9)))[::-1]
    np.testing.assert_allclose(np.abs(orbit.multipliers), [*moduli, 0], atol=1e-9)
    assert orbit.monodromy.shape == (5, 5)
