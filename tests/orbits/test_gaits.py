"""Walkers and a runner. Expected values are closed forms, or were computed with SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.models import CompassGait, RimlessWheel, SpringLoadedPendulum

GAIT = np.array([-0.2187746180, 0.3237746180, 1.0928668106, 0.3761345935])


def walk(x):
    return hj.find_orbit(CompassGait(), hj.State(x[:2], x[2:]), "strike", dt=2e-3, max_period=1.0)


def roll(slope, angle=-0.3126990817 * 0.95, rate=1.0954628397 * 1.05):
    system, guess = RimlessWheel(slope=slope), hj.State([angle], [rate])
    return hj.find_orbit(system, guess, "forward", dt=5e-3, max_period=3.0, max_events=128)


def test_compass_gait_from_every_corner_five_percent_off():
    pair = -0.2022161001 + 0.5434149714j
    for factors in itertools.product([0.95, 1.05], repeat=4):
        orbit = walk(GAIT * factors)
        assert_allclose(np.append(orbit.state.q, orbit.state.v), GAIT, 0, 1e-7)
        assert_allclose(orbit.period, 0.7344606213, 0, 1e-7)
        assert_allclose(orbit.multipliers, [pair, np.conj(pair), 0.1313867072], 0, 1e-7)


def test_compass_gait_doubles_its_period_where_simulation_does():
    branch = hj.continue_orbit(CompassGait(), walk(GAIT), "slope", bounds=(0.04, 0.085))
    (flip,) = branch.bifurcations
    assert flip.kind == "flip"
    for offset, limps in ((-1e-3, False), (1e-3, True)):
        system = CompassGait(slope=flip.parameter + offset)
        run = hj.simulate(system, flip.orbit.state, 400.0, 5e-3, save_every=None)
        a, b, c = np.diff(run.events.times("strike"))[-3:]
        assert abs(a - c) < 1e-6 and (abs(a - b) > 1e-3 if limps else abs(a - b) < 1e-6)


@pytest.mark.parametrize("foot", [1e-6, 1e-8])
def test_the_simplest_walker_doubles_its_period_four_times(foot):
    """Garcia, Chatterjee, Ruina and Coleman (1998)."""
    system = CompassGait(slope=0.014, hip_mass=1.0, leg_mass=foot, leg_centre=1.0, gravity=1.0)
    guess = hj.State([-0.217, 0.245], [0.227, 0.024])
    point = hj.find_orbit(system, guess, "strike", dt=2e-2, max_period=5.0)
    for slope in (0.015088, 0.017669, 0.018160, 0.018265):
        branch = hj.continue_orbit(system, point, "slope", (0.013, 0.0183))
        (point,) = branch.bifurcations
        assert branch.ok and point.kind == "flip"
        assert_allclose(point.parameter, slope, 0, 1e-6)


@pytest.fixture(scope="module")
def rolled():
    """256 slopes with their gradients; the last three guesses fail, each in its own way."""
    slopes = jnp.linspace(0.08, 0.15, 256).at[-3:].set(0.08)
    rates = jnp.full(256, 1.0954628397 * 1.05).at[-3:].set(jnp.array([0.5, jnp.nan, 0.0]))

    def rate(slope, guess):
        orbit = roll(slope, rate=guess)
        return orbit.state.v[0], orbit

    return slopes, *jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(slopes, rates)


def test_rimless_wheel_under_jit_vmap_and_grad(rolled):
    slopes, gradients, orbits = rolled
    rates = np.sqrt(4 * 9.81 * np.sin(np.pi / 8) * np.sin(slopes))
    assert_allclose(orbits.state.v[:-3, 0], rates[:-3], 1e-7)
    assert_allclose(gradients[:-3], (rates / np.tan(slopes) / 2)[:-3], 1e-7)
    assert_allclose(orbits.multipliers[:-3], np.full((253, 1), 0.5), 1e-7)
    assert_allclose([orbits.period[0], orbits.state.q[0, 0]], [1.0345498114, -0.3126990817], 1e-7)


def test_failed_members_say_why_and_have_no_gradient(rolled):
    _, gradients, orbits = rolled
    assert not orbits.ok[-3:].any() and not gradients[-3:].any()
    assert (orbits.status == hj.OrbitStatus.at_rest)[-3]
    assert (orbits.status == hj.OrbitStatus.simulation_failed)[-2]
    assert "253 found" in repr(orbits)


def test_lowers_for_cuda():
    exported = jax.export.export(jax.jit(lambda slope: roll(slope).multipliers), platforms=["cuda"])
    assert "@lapack" not in exported(jnp.array(0.08)).mlir_module()


def test_runner_advances_and_keeps_its_energy():
    system = SpringLoadedPendulum()
    guess = system.start().replace(v=[5.0, 0.05])
    orbit = hj.find_orbit(system, guess, "apex", dt=1e-3, max_period=1.0)
    first, last = orbit.state, orbit.trajectory.final
    assert orbit.ok and orbit.stable and last.q[0] - first.q[0] > 1
    assert_allclose([last.q[1], *last.v], [first.q[1], *first.v], 0, 1e-8)
    assert_allclose(last.memory - last.q[0], first.memory - first.q[0], 0, 1e-8)
    assert_allclose(orbit.trajectory.energy[0], 80 * (9.81 + (5**2 + 0.05**2) / 2), 1e-8)
    assert_allclose(orbit.multipliers[0], 1, 1e-6)
    assert 0.1 < abs(orbit.multipliers[1]) < 0.9

    branch = hj.continue_orbit(system, orbit, "stiffness", (19000, 21000))
    energies = 9.81 * branch.state.q[:, 1] + branch.state.v[:, 0] ** 2 / 2
    assert branch.ok and not branch.bifurcations
    assert_allclose(80 * energies, orbit.trajectory.energy[0], 1e-7)
