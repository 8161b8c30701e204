"""Orbits with located friction. The belt's values are SciPy's, and the others closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from tests.orbits.oscillators import STATIC_PERIOD, Belt, DenHartog, turning

METHOD, STUCK, STATIC = hj.Variational(6), hj.State([0.0], [0.2]), Belt(kinetic=0.5, fall=0.0)
# Den Hartog's two functions of the frequency 0.8.
V, U = 1 / (1 - 0.8**2), np.tan(np.pi / 1.6) / 0.8


def on_belt(belt, guess=STUCK):
    return hj.find_orbit(belt, guess, "belt.slip", dt=0.02, max_period=20.0, method=METHOD)


def assert_monodromy_is_the_flows(system, orbit):
    assert_allclose(hj.flow_jacobian(system, orbit.trajectory).matrix[-1], orbit.monodromy, 0, 1e-5)


@pytest.mark.parametrize("guess", [STUCK, hj.State([0.3], [-0.7])])
@pytest.mark.parametrize(("belt", "period"), [(Belt(), 12.0010312948), (STATIC, STATIC_PERIOD)])
def test_a_stick_slip_cycle(belt, period, guess):
    orbit = on_belt(belt, guess)
    assert_allclose(orbit.period, period, 0, 1e-9)
    assert_allclose(orbit.multipliers, [0], 0, 1e-12)
    assert_allclose(np.trace(orbit.monodromy), 1, 1e-7)
    assert_monodromy_is_the_flows(belt, orbit)


def test_the_saltation_of_sticking_and_of_breaking_loose():
    """The force drops by 0.5, at a time that a change of x shifts by 1 / 0.2."""
    run = on_belt(STATIC).trajectory
    assert_allclose(hj.saltation_matrix(STATIC, run, "belt.stick"), [[1, 0], [0, 0]], 0, 1e-12)
    assert_allclose(hj.saltation_matrix(STATIC, run, "belt.slip"), [[1, 0], [-2.5, 1]], 0, 1e-12)


def test_the_periods_derivative_in_the_belts_speed():
    slope = jax.jacfwd(lambda speed: on_belt(Belt(speed)).period)(0.2)
    assert_allclose(slope, -30.3004, 0, 5e-5)


def test_a_branch_ends_where_the_block_overtakes_the_belt():
    """It then reaches the belt's speed with the spring on the bound, and slips once more."""
    branch = hj.continue_orbit(Belt(), on_belt(Belt()), "speed", (0.1, 3.0))
    (point,) = branch.bifurcations
    assert branch.ok and point.kind == "sliding"
    events = point.orbit.trajectory.events
    assert_allclose(events.states("belt.stick")[1].q, [-1], 0, 1e-7)


@pytest.fixture(scope="module")
def shaken():
    guess = hj.State([2.5], [0.0], 0.3)
    return hj.find_orbit(DenHartog(), guess, turning, dt=0.025, max_period=9.0, method=METHOD)


def test_den_hartogs_orbit(shaken):
    """Each reversal shrinks areas by the ratio of the accelerations after it and before."""
    amplitude = np.sqrt(V**2 - (0.3 * U) ** 2)
    force = amplitude - np.cos(0.8 * shaken.state.t)
    assert_allclose(shaken.state.q, [amplitude], 0, 1e-9)
    assert_allclose(abs(shaken.multipliers), (force - 0.3) / (force + 0.3), 1e-9)
    assert_monodromy_is_the_flows(DenHartog(), shaken)


def test_the_friction_at_which_a_reversal_becomes_a_stop(shaken):
    branch = hj.continue_orbit(DenHartog(), shaken, "friction", (0.3, 0.95), max_step=0.1)
    (point,) = branch.bifurcations
    assert branch.ok and point.kind == "sliding" and branch.parameter[-1] == 0.95
    assert_allclose(point.parameter, V * 0.8**2 / np.hypot(1, U * 0.8**2), 0, 1e-8)
