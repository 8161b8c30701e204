"""Sections that are functions or left out, and multiple shooting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson, solve_ivp

import hybridjax as hj
from hybridjax.models import Hopper
from tests.orbits.oscillators import (
    AMPLITUDE,
    MULTIPLIER,
    PERIOD,
    Impacting,
    VanDerPol,
    circle,
    turning,
)


def find(mu, guess, section=turning, **options):
    return hj.find_orbit(VanDerPol(mu), guess, section, dt=5e-3, max_period=15.0, **options)


def log_multiplier(orbit, mu):
    """Liouville's formula: the integral of the field's divergence over the cycle."""
    run = orbit.trajectory
    return simpson(mu * (1 - run.q[run.valid, 0] ** 2), x=run.t[run.valid])


@pytest.mark.parametrize("guess", [(2.0, 0.0), (0.1, 2.0), (-2.0, 0.0), (2.0, 0.3)])
def test_a_function_as_section_from_anywhere_on_the_cycle(guess):
    orbit = find(1.0, hj.State(*guess))
    assert_allclose([*orbit.state.q, orbit.period], [AMPLITUDE, PERIOD], 1e-8)
    assert_allclose(orbit.multipliers, [MULTIPLIER], 1e-6)
    flow = hj.flow_jacobian(VanDerPol(), orbit.trajectory)
    assert_allclose(flow.matrix[-1], orbit.monodromy, 0, 1e-6)


@pytest.mark.parametrize("guess", [(2.0, 0.0), (0.5, 0.5), (4.0, 6.0)])
def test_without_a_section_a_plane_is_laid(guess):
    orbit = find(1.0, hj.State(*guess), None)
    assert_allclose(orbit.period, PERIOD, 1e-8)
    assert_allclose(orbit.multipliers, [MULTIPLIER], 1e-5)


class Walled(VanDerPol):
    def contacts(self):
        return {"wall": hj.Contact(lambda s: s.q[0] + 0.5, 0.9)}


def test_an_impact_that_lands_on_the_plane_does_not_add_laps():
    def wall(t, x):
        return x[0] + 0.5

    def field(t, x):
        return x[1], 0.3 * (1 - x[0] ** 2) * x[1] - x[0]

    wall.terminal, wall.direction, speed = True, -1, 2.0
    for _ in range(25):
        lap = solve_ivp(field, (0, 9), [-0.5, speed], "DOP853", events=wall, rtol=1e-11, atol=1e-11)
        speed = -0.9 * lap.y[1, -1]

    # Rounding decides which laps cross the plane, so the guesses approach the computed orbit.
    system, guess = Walled(0.3), hj.State([-0.5], [speed])
    for _ in range(16):
        orbit = hj.find_orbit(system, guess, dt=1e-2, max_period=20.0)
        assert_allclose(orbit.period, lap.t[-1], 1e-8)
        guess = hj.State([-0.5], orbit.trajectory.events.states("wall.impact")[1].v)


@pytest.mark.parametrize("speed", [-1.5, -1.53, -1.56, -1.59])
def test_a_plane_that_the_motion_nearly_touches_is_replaced(speed):
    """From just after touchdown. The multiplier is that of Zelei and Insperger (2018)."""
    orbit = hj.find_orbit(Hopper(), hj.State([0.99, 0.0], [speed, 0.0]), dt=1e-3, max_period=2.0)
    assert_allclose(orbit.multipliers[0], 0.4714, 0, 5e-5)


def test_the_plane_follows_an_orbit_along_a_branch():
    branch = hj.continue_orbit(VanDerPol(), find(1.0, hj.State(1.4, 2.3), None), "mu", (0.1, 2))
    assert branch.ok and not branch.bifurcations
    # Lindstedt's series, and SciPy.
    assert_allclose(branch.period[[0, -1]], [2 * np.pi * (1 + 0.01 / 16), 7.6298744797], 1e-6)


def test_without_a_section_a_forced_orbit_is_sampled_once_a_period():
    system = Impacting()
    orbit = hj.find_orbit(system, hj.State([0.0], [0.0], 0.3), dt=1e-2, max_period=10.0)
    x = system.response() * np.exp(0.6j)
    assert_allclose([orbit.period, orbit.state.t], [np.pi, 0.3], 1e-12)
    assert_allclose([*orbit.state.q, *orbit.state.v], [x.real, (2j * x).real], 1e-8)
    assert_allclose(np.abs(orbit.multipliers), [np.exp(-0.05 * np.pi)] * 2, 1e-8)

    branch = hj.continue_orbit(system, orbit, "frequency", (1.8, 2.4))
    assert_allclose(branch.period, 2 * np.pi / branch.parameter, 1e-12)


@pytest.mark.parametrize(("segments", "first"), [(8, 0.0), (8, 2.0), (24, 0.0), (1, 0.0)])
def test_the_unstable_cycle_is_found_from_a_circle(segments, first):
    orbit = find(-1.0, circle(8, first), segments=segments)
    assert orbit.ok and not orbit.stable
    assert_allclose([*orbit.state.q, orbit.period], [AMPLITUDE, PERIOD], 1e-8)
    assert_allclose(orbit.multipliers, [1163.203143], 2e-8)
    run = orbit.trajectory
    assert_allclose(np.diff(run.t[run.valid])[:-1], 5e-3, 1e-9)
    assert run.events.names == ("section",) and run.events.count() == 1
    assert abs(run.steps - PERIOD / 5e-3) <= segments


@pytest.mark.parametrize("mu", [-3.0, 5.0])
def test_multipliers_far_beyond_the_precision(mu):
    orbit = find(mu, circle(), segments=24)
    assert abs(log_multiplier(orbit, mu)) > 34
    assert_allclose(np.log(orbit.multipliers[0].real), log_multiplier(orbit, mu), 1e-6)


def test_a_branch_of_ever_less_stable_orbits():
    branch = hj.continue_orbit(
        VanDerPol(-1.0),
        find(-1.0, circle()),
        "mu",
        (-3.0, -0.9),
        measure=lambda system, orbit: log_multiplier(orbit, system.mu),
    )
    assert branch.ok and not branch.bifurcations and branch.parameter[0] == -3
    assert_allclose(np.log(branch.multipliers[:, 0].real), branch.measures, 1e-6)


def test_derivatives_through_segments_and_a_captured_value():
    """The section x′ = level meets the cycle at x = amplitude + O(level²)."""

    def measures(p):
        orbit = find(p[0], circle(), lambda s: s.v[0] - p[1])
        return jnp.array([orbit.period, jnp.log(orbit.multipliers[0].real), orbit.state.v[0]])

    slopes = jax.jit(jax.jacfwd(measures))(jnp.array([-1.0, 0.0]))
    low, high = (find(mu, circle()) for mu in (-1.001, -0.999))
    differences = (
        high.period - low.period,
        log_multiplier(high, -0.999) - log_multiplier(low, -1.001),
    )
    assert_allclose(
        slopes, np.transpose([[*np.divide(differences, 2e-3), 0], [0, 0, 1]]), 1e-5, 1e-5
    )


def test_segments_through_contact_from_a_trajectory():
    hopper = Hopper()
    run = hj.simulate(hopper, hj.State([1.05, 0.0], [1.8, 0.0]), 2.0, 1e-3)
    orbit = hj.find_orbit(hopper, run, "ground.release", dt=1e-3, max_period=1.0, segments=5)
    assert_allclose([orbit.period, orbit.state.v[0]], [0.5482406609, 1.7403481061], 1e-7)
    assert_allclose(orbit.multipliers, [0.4713876308, 0, 0], 1e-7, 1e-9)
    assert_allclose(hj.flow_jacobian(hopper, orbit.trajectory).matrix[-1], orbit.monodromy, 0, 1e-6)
    branch = hj.continue_orbit(hopper, orbit, "d_ground", (-80.0, -45.0))
    assert_allclose(
        [x.parameter for x in branch.bifurcations], [-50.35053851, -75.17754415], 0, 1e-5
    )


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="boolean"):
        find(1.0, hj.State(2.0, 0.0), lambda s: s.v[0] < 0)
    with pytest.raises(ValueError, match="The section"):
        find(1.0, hj.State(2.0, 0.0), lambda s: jnp.append(s.q, s.v))
    with pytest.raises(TypeError, match="section must be"):
        find(1.0, hj.State(2.0, 0.0), 3)
    with pytest.raises(ValueError, match="a time for each"):
        find(1.0, circle().replace(t=0.0))
    with pytest.raises(ValueError, match="must increase"):
        find(1.0, circle().replace(t=-circle().t))
    with pytest.raises(ValueError, match="segments"):
        find(1.0, circle(), segments=5000)
