"""A ball on a vibrating table, against the closed form of its period-one orbit."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.models import BouncingBall

G, E, OMEGA = 9.81, 0.5, 4 * np.pi
RATIO = (1 - E) / (1 + E)
FOLD = np.pi * RATIO * G / OMEGA**2
FLIP = np.hypot(np.pi * RATIO, 2 * (1 + E**2) / (1 + E) ** 2) * G / OMEGA**2


def find(amplitude, t=0.05, speed=2.4, restitution=E):
    system = BouncingBall(restitution, amplitude=amplitude, frequency=OMEGA)
    guess = hj.State([0.0], [speed], t)
    return system, hj.find_orbit(system, guess, "ground.impact", dt=1e-2, max_period=1.5)


@pytest.mark.parametrize(
    ("side", "cycles", "amplitude"), [(1, 1, 0.07), (-1, 1, 0.07), (1, 2, 0.14)]
)
def test_phase_and_multipliers(side, cycles, amplitude):
    system, orbit = find(amplitude, 0.05 * side, 2.4 * cycles)
    phase = side * np.arccos(cycles * FOLD / amplitude)
    trace = 1 + E**2 - (1 + E) ** 2 * amplitude * OMEGA**2 * np.sin(phase) / G
    assert_allclose([orbit.period, OMEGA * orbit.state.t], [cycles / 2, phase], 1e-9)
    assert_allclose(np.poly(orbit.multipliers), [1, -trace, E**2], 1e-8)
    assert_allclose(np.poly(orbit.monodromy), [1, -trace, E**2], 1e-8)
    assert_allclose(hj.flow_jacobian(system, orbit.trajectory).matrix[-1], orbit.monodromy, 0, 1e-8)


def test_a_restitution_that_varies_in_time_is_a_forcing():
    """With x″ = 0.6 x′ - g, a flight of one period fixes both speeds, and so the phase."""

    class Pumped(hj.System):
        def lagrangian(self, s):
            return s.v[0] ** 2 / 2 - G * s.q[0]

        def force(self, s):
            return 0.6 * s.v

        def contacts(self):
            def restitution(s):
                return 0.8 + 0.1 * jnp.sin(2 * np.pi * s.t)

            return {"floor": hj.Contact(lambda s: s.q[0], restitution)}

    up = G / 0.6 - G / np.expm1(0.6)
    down = (G / 0.6 - up) * np.exp(0.6) - G / 0.6
    orbit = hj.find_orbit(
        Pumped(), hj.State([0], [4.4], 0.02), "floor.impact", dt=0.01, max_period=1.5
    )
    phase = np.arcsin((up / down - 0.8) / 0.1) / (2 * np.pi)
    assert_allclose([orbit.period, orbit.state.v[0], orbit.state.t], [1, up, phase], 1e-7)
    assert len(orbit.multipliers) == 2


def test_fold_flip_and_the_doubled_orbit():
    system, orbit = find(0.07)
    branch = hj.continue_orbit(system, orbit, "amplitude", bounds=(0.05, 0.1))
    points = {point.kind: point for point in branch.bifurcations}
    assert len(branch.bifurcations) == 2
    assert_allclose([points["fold"].parameter, points["flip"].parameter], [FOLD, FLIP], 1e-8)

    doubled = hj.continue_orbit(system, points["flip"], "amplitude", bounds=(0.05, 0.105))
    assert_allclose(doubled.period, 1, 1e-9)
    assert doubled.stable[1] and doubled.parameter[1] > FLIP
    second = doubled.bifurcations[0]
    first_flight = second.orbit.trajectory.events.time("ground.impact") - second.orbit.state.t
    assert second.kind == "flip" and abs(first_flight - 0.5) > 1e-2

    # Both arms are drawn, and the doubled orbit's second impact lies on the table as well.
    states = doubled.section_states
    assert_allclose(
        states.q[..., 0], doubled.parameter[:, None] * np.sin(OMEGA * states.t), 0, 1e-12
    )
    lines = hj.plot.bifurcation_diagram(doubled, "height", ax=Figure().subplots()).lines
    first, other = (line.get_xydata() for line in lines if line.get_label() == "stable")
    assert_allclose(first[0], other[0], 1e-7)
    assert first[-1, 0] == second.parameter and abs(first[-1, 1] - other[-1, 1]) > 1e-2


@pytest.mark.parametrize(("kind", "flips"), [("fold", 0), ("flip", 1)])
def test_folds_and_flips_in_two_parameters(kind, flips):
    system, orbit = find(0.07)
    branch = hj.continue_orbit(system, orbit, "amplitude", bounds=(0.05, 0.1))
    (point,) = [point for point in branch.bifurcations if point.kind == kind]
    names, bounds = ("amplitude", "restitution"), ((0.0, 0.3), (0.3, 0.8))
    curve = hj.continue_bifurcation(system, point, names, bounds)
    amplitude, e = curve.parameters.T
    expected = np.hypot(np.pi * (1 - e) / (1 + e), flips * 2 * (1 + e**2) / (1 + e) ** 2)
    assert curve.ok and list(e[[0, -1]]) == [0.8, 0.3]
    assert_allclose(amplitude * OMEGA**2 / G, expected, 1e-8)


def test_a_branch_of_format_version_1_opens():
    branch = hj.Branch.load(Path(__file__).parent / "data" / "branch_v1.npz")
    (flip,) = branch.bifurcations
    assert branch.ok and flip.kind == "flip" and flip.orbit.settings.section == "ground.impact"
    assert_allclose([flip.parameter, flip.orbit.multipliers[0]], [FLIP, -1], 1e-7)


def test_period_follows_the_frequency():
    branch = hj.continue_orbit(*find(0.07), "frequency", bounds=(12.3, 13.5))
    assert branch.ok
    assert_allclose(branch.period, 2 * np.pi / branch.parameter, 1e-9)


def test_without_forcing_the_ball_comes_to_rest_or_keeps_its_energy():
    assert find(0.0)[1].status == hj.OrbitStatus.at_rest
    assert find(0.0, restitution=0.9999)[1].status == hj.OrbitStatus.at_rest
    _, orbit = find(0.0, restitution=1.0)
    assert_allclose([orbit.period, orbit.multipliers[0]], [2 * 2.4 / G, 1], 1e-9)
