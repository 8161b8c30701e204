"""Branch points, grazing and sticking in forced oscillators, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import hybridjax as hj
from tests.orbits.oscillators import DenHartog, Impacting

PITCHFORK = 0.3191847180
ONE_WALL = {"shift": 50.0}


def find(system, speed, t):
    guess = hj.State([system.gap], [speed], t)
    return hj.find_orbit(system, guess, "upper.impact", dt=1e-2, max_period=10.0)


@pytest.fixture(scope="module")
def symmetric():
    orbit = find(Impacting(), -1.0, 0.2)
    assert_allclose([*orbit.state.v, orbit.state.t], [-0.985955174, 0.171807219], 1e-7)
    return hj.continue_orbit(
        Impacting(), orbit, "gap", (0.25, 0.8), measure=lambda _, x: {"t": x.state.t}
    )


def test_a_pitchfork_is_a_branch_point_from_both_branches(symmetric):
    (point,) = symmetric.bifurcations
    assert point.kind == "branch_point"
    assert_allclose(point.parameter, PITCHFORK, 1e-8)

    def asymmetry(system, orbit):
        return orbit.trajectory.events.time("lower.impact") - orbit.state.t - np.pi / 2

    arms = hj.continue_orbit(Impacting(), point, "gap", (0.25, 0.8), measure=asymmetry)
    assert arms.ok and list(arms.parameter[[0, -1]]) == [0.25, 0.25] and abs(arms.measures[0]) > 0.1
    assert_allclose(arms.measures[0], -arms.measures[-1], 1e-6)

    system = Impacting(gap=0.25)
    orbit = find(system, arms.state.v[0, 0], arms.state.t[0])
    (again,) = hj.continue_orbit(system, orbit, "gap", (0.25, 0.8)).bifurcations
    assert again.kind == "branch_point"
    assert_allclose(again.parameter, PITCHFORK, 1e-8)


def test_a_late_phase_does_not_wind_the_branch_up():
    """Shaw and Holmes (1983)."""
    system = Impacting(damping=0.0, gap=0.0, frequency=2.3, **ONE_WALL)
    late = hj.simulate(system, hj.State([-0.3], [0.0]), 220.0, 1e-2, save_every=1000)
    guess = late.events.states("upper.impact", -1)[1]
    branch = hj.continue_orbit(system, find(system, guess.v[0], guess.t), "frequency", (2.1, 3.0))
    (flip,) = branch.bifurcations
    assert guess.t > 216 and branch.ok and len(branch.period) < 100
    assert_allclose(flip.parameter, 2.6533477, 0, 1e-7)


@pytest.mark.parametrize("side", ["free", "impacting"])
def test_grazing_in_two_parameters_from_either_side(side):
    system = Impacting(gap=0.34 if side == "free" else 0.3, **ONE_WALL)
    if side == "free":
        orbit = hj.find_orbit(system, hj.State([-0.33], [0.04]), dt=1e-2, max_period=10.0)
    else:
        orbit = find(system, -0.8, 1.3)
    branch = hj.continue_orbit(system, orbit, "gap", (0.3, 0.34))
    (point,) = [point for point in branch.bifurcations if point.kind == "grazing"]
    assert_allclose(point.parameter, abs(system.response()), 0, 1e-6)
    names, bounds = ("gap", "frequency"), ((0.1, 0.6), (1.9, 2.1))
    curve = hj.continue_bifurcation(system, point, names, bounds, max_step=0.2)
    gap, frequency = curve.parameters.T
    assert curve.ok and list(frequency[[0, -1]]) == [2.1, 1.9]
    assert_allclose(gap, np.abs(Impacting(frequency=frequency).response()), 0, 1e-7)


def test_grazing_at_the_end_of_a_very_unstable_branch():
    """Above the resonance the branch folds, and comes back with a multiplier in the thousands."""
    system = Impacting(frequency=1.5, gap=2.0, **ONE_WALL)
    branch = hj.continue_orbit(system, find(system, -3.6, 0.75), "gap", (0.7, 3.0))
    (point,) = [point for point in branch.bifurcations if point.kind == "grazing"]
    assert branch.ok and len(branch.period) < 250
    assert_allclose(point.parameter, abs(system.response()), 0, 1e-6)


def test_an_impact_that_passes_the_sampling_time_is_no_bifurcation():
    """With one impact a period at the speed V, (gap - cV)² + (dV)² = amplitude²."""
    system = Impacting(frequency=1.5, gap=2.0, **ONE_WALL)
    flow = expm(np.array([[0, 1], [-1, -system.damping]]) * 2 * np.pi / system.frequency)
    c, rebound = np.linalg.solve(flow - np.eye(2), [0, 1 + system.restitution])
    d, amplitude = (system.restitution + rebound) / system.frequency, abs(system.response())
    run = find(system, -3.6, 0.75).trajectory
    guess = hj.State(run.q[20], run.v[20], run.t[20])
    orbit = hj.find_orbit(system, guess, dt=1e-2, max_period=10.0)
    branch = hj.continue_orbit(system, orbit, "gap", (0.7, 3.0))
    points = {point.kind: point.parameter for point in branch.bifurcations}
    assert branch.ok and sorted(point.kind for point in branch.bifurcations) == ["fold", "grazing"]
    assert_allclose(points["fold"], amplitude * np.hypot(c, d) / abs(d), 1e-7)
    assert_allclose(points["grazing"], amplitude, 1e-7)
    assert_allclose(branch.state.t, guess.t, 1e-12)


def test_sticking_appears_where_den_hartog_says():
    """Without stops the amplitude is A = √(V² - F²U²), and the block stops once Aω² < F."""
    ratio, dt = 0.8, 4e-3
    v, u = 1 / (1 - ratio**2), np.tan(np.pi / ratio / 2) / ratio
    system = DenHartog(friction=0.8)
    orbit = hj.find_orbit(system, hj.State([0.7], [0.9]), dt=dt, max_period=9.0)
    branch = hj.continue_orbit(system, orbit, "friction", (0.75, 0.9), max_step=0.1)
    (point,) = branch.bifurcations
    assert branch.ok and point.kind == "sliding"
    assert_allclose(point.parameter, v * ratio**2 / np.hypot(1, u * ratio**2), 0, dt)


def test_a_branch_survives_a_file(symmetric, tmp_path):
    symmetric.save(tmp_path / "branch")
    loaded = hj.Branch.load(tmp_path / "branch")
    assert repr(loaded) == repr(symmetric) and loaded.coordinates == ("x",)
    for name in ("parameter", "multipliers", "state", "measures", "section_states", "ends"):
        jax.tree.map(np.testing.assert_array_equal, getattr(loaded, name), getattr(symmetric, name))
    (point,), (saved,) = loaded.bifurcations, symmetric.bifurcations
    jax.tree.map(np.testing.assert_array_equal, point.orbit, saved.orbit)
    assert hj.continue_orbit(Impacting(), point, "gap", (0.31, 0.8)).parameter[0] == 0.31
    with pytest.raises(hj.FileFormatError, match="not a hybridjax trajectory"):
        hj.Trajectory.load(tmp_path / "branch")


def test_a_function_is_not_stored_and_its_absence_is_named(symmetric, tmp_path):
    (point,) = symmetric.bifurcations
    settings = point.orbit.settings.with_control(lambda s: 0 * s.q)
    point = dataclasses.replace(point, orbit=dataclasses.replace(point.orbit, settings=settings))
    dataclasses.replace(symmetric, bifurcations=[point]).save(tmp_path / "branch")
    (loaded,) = hj.Branch.load(tmp_path / "branch").bifurcations
    with pytest.raises(ValueError, match="cannot hold its control"):
        hj.continue_orbit(Impacting(), loaded, "gap", (0.25, 0.8))


def test_an_interrupted_continuation_returns_what_it_has():
    seen = []

    def impatient(system, orbit):
        if len(seen) == 5:
            raise KeyboardInterrupt
        seen.append(float(system.gap))

    orbit = find(Impacting(), -1.0, 0.2)
    branch = hj.continue_orbit(Impacting(), orbit, "gap", (0.25, 2.0), measure=impatient)
    assert branch.status == hj.BranchStatus.interrupted and list(branch.parameter) == seen


def test_mistakes_are_named(symmetric):
    (point,) = symmetric.bifurcations
    with pytest.raises(ValueError, match="cross as gap changes"):
        hj.continue_orbit(Impacting(), point, "damping", (0.0, 1.0))
    with pytest.raises(ValueError, match="not 'branch_point'"):
        hj.continue_bifurcation(Impacting(), point, ("gap", "damping"), ((0, 1), (0, 1)))
    flip = dataclasses.replace(point, kind="flip")
    with pytest.raises(ValueError, match="two different names"):
        hj.continue_bifurcation(Impacting(), flip, ("gap", "gap"), ((0, 1), (0, 1)))
    with pytest.raises(ValueError, match="for each parameter"):
        hj.continue_bifurcation(Impacting(), flip, ("gap", "damping"), (0, 1))


class Ring(hj.System):
    """Its orbits have the amplitudes 2 ± √(1 - p²), whatever the elastic wall cuts off them."""

    p: float = 0.0

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def force(self, s):
        return (1 - self.p**2 - (jnp.hypot(s.q, s.v) - 2) ** 2) * s.v / 20

    def contacts(self):
        return {"wall": hj.Contact(lambda s: 0.3 + 0.6 * self.p - s.q[0], 1.0)}


def test_a_closed_branch_closes_after_an_impact_has_passed_its_plane():
    orbit = hj.find_orbit(Ring(), hj.State([0.27], [-np.sqrt(9 - 0.27**2)]), max_period=30.0)
    branch = hj.continue_orbit(Ring(), orbit, "p", (-2, 2), max_points=200)
    assert branch.ok and [point.kind for point in branch.bifurcations] == ["fold", "fold"]
    assert_allclose(sorted(point.parameter for point in branch.bifurcations), [-1, 1], 1e-7)
    radius = np.hypot(branch.state.q, branch.state.v)[:, 0]
    assert_allclose(np.hypot(radius - 2, branch.parameter), 1, 1e-7)
