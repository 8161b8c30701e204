"""Van der Pol's cycle beside states that rest on it, whose bifurcations are normal forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from tests.orbits.oscillators import MULTIPLIER, PERIOD, VanDerPol, turning

BOUNDS = (-0.5, 0.5)


class Column(hj.System):
    """Its second coordinate buckles to y² = load / hardening."""

    load: float = -0.1
    hardening: float = 1.0

    def lagrangian(self, s):
        x, y = s.q
        return (s.v @ s.v - x**2 + self.load * y**2) / 2 - self.hardening * y**4 / 4

    def force(self, s):
        return jnp.stack([1 - s.q[0] ** 2, -0.3]) * s.v


class Tuned(VanDerPol):
    """z′ = a + c² + b z − z² stiffens the spring, and a spiral grows once z exceeds `onset`."""

    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    onset: float = 0.3

    def force(self, s):
        return super().force(s) - 0.2 * s.aux[0] * s.q

    def aux_rates(self, s, u):
        z, x, y = s.aux
        own, growth = self.a + self.c**2 + self.b * z - z**2, z - self.onset - x**2 - y**2
        return jnp.stack([own, growth * x - 0.3 * y, growth * y + 0.3 * x])


def branch_of(system, start, name):
    orbit = hj.find_orbit(system, start, turning, dt=1e-2, max_period=10.0)
    return hj.continue_orbit(system, orbit, name, BOUNDS)


def assert_bifurcations(branch, **expected):
    assert branch.ok and sorted(x.kind for x in branch.bifurcations) == sorted(expected)
    for point in branch.bifurcations:
        assert_allclose(point.parameter, expected[point.kind], 0, 1e-8)


@pytest.mark.parametrize("hardening", [1.0, 0.0])
def test_a_stiffness_that_passes_through_zero_is_a_branch_point(hardening):
    system = Column(hardening=hardening)
    straight = branch_of(system, hj.State([2.0, 0.0], [0.0, 0.0]), "load")
    assert_bifurcations(straight, branch_point=0)
    if hardening:
        bent = hj.continue_orbit(system, straight.bifurcations[0], "load", BOUNDS)
        assert bent.ok and list(bent.parameter[[0, -1]]) == [0.5, 0.5]
        assert_allclose(bent.state.q[:, 1] ** 2, bent.parameter, 0, 1e-8)


@pytest.mark.parametrize("onset", [1e-3, 0.3])
def test_a_pair_leaves_the_circle_soon_after_a_transcritical_point(onset):
    system = Tuned(b=-0.1, onset=onset)
    trivial = branch_of(system, hj.State([2.0], [0.0], aux=np.zeros(3)), "b")
    assert_bifurcations(trivial, branch_point=0)
    other = hj.continue_orbit(system, trivial.bifurcations[0], "b", BOUNDS)
    assert_bifurcations(other, branch_point=0, neimark_sacker=onset)


def test_an_auxiliary_state_folds_as_it_passes_through_zero():
    system = Tuned(a=0.2, c=0.1)
    branch = branch_of(system, hj.State([2.0], [0.0], aux=[0.45, 0, 0]), "a")
    assert_bifurcations(branch, fold=-0.01, neimark_sacker=0.08)
    for point in branch.bifurcations:
        curve = hj.continue_bifurcation(system, point, ("a", "c"), (BOUNDS, (-1.0, 1.0)))
        a, c = curve.parameters.T
        assert curve.ok and list(a[[0, -1]]) == [-0.5, -0.5]
        assert_allclose(a + c**2, point.parameter + 0.01, 0, 1e-8)


class Driven(VanDerPol):
    """A current that dies out pushes the mass. It is measured in that `unit`."""

    unit: float = 1.0

    def force(self, s):
        return super().force(s) + s.aux / self.unit

    def aux_rates(self, s, u):
        return -2 * s.aux


@pytest.mark.parametrize("unit", [1e6, 1.0, 1e-3, 1e-12])
def test_an_auxiliary_state_dies_out_in_any_unit(unit):
    guess = hj.State([2.0], [0.0], aux=[0.3 * unit])
    orbit = hj.find_orbit(Driven(unit=unit), guess, turning, dt=1e-2, max_period=10.0)
    assert_allclose([orbit.period, *orbit.state.aux / unit], [PERIOD, 0], 0, 1e-8)
    assert_allclose(orbit.multipliers, [MULTIPLIER, np.exp(-2 * PERIOD)], 1e-5)


class Bautin(VanDerPol):
    """Its cycles are the circles on which a + b r² − r⁴ = 0. They fold where a = −b² / 4."""

    a: float = -0.1
    b: float = 1.0

    def force(self, s):
        squared = s.q @ s.q + s.v @ s.v
        return (self.a + self.b * squared - squared**2) * s.v


def test_a_fold_with_one_degree_of_freedom_is_no_conservative_family():
    orbit = hj.find_orbit(Bautin(), hj.State([1.0], [0.0]), dt=1e-2, max_period=10.0)
    branch = hj.continue_orbit(Bautin(), orbit, "a", (-0.3, -0.1))
    assert_bifurcations(branch, fold=-0.25)
    bounds = (-2.0, 0.0), (0.3, 2.0)
    curve = hj.continue_bifurcation(Bautin(), branch.bifurcations[0], ("a", "b"), bounds)
    a, b = curve.parameters.T
    assert curve.ok and sorted(b[[0, -1]]) == [0.3, 2.0]
    assert_allclose(a, -(b**2) / 4, 0, 1e-8)


class Crossing(Bautin):
    """Its cycles r² = 1 and r² = 1 + a exchange their stability."""

    def force(self, s):
        excess = s.q @ s.q + s.v @ s.v - 1
        return excess * (self.a - excess) * s.v


def test_nor_is_a_transcritical_point():
    circle = branch_of(Crossing(), hj.State([1.0], [0.0]), "a")
    assert_bifurcations(circle, branch_point=0)
    other = hj.continue_orbit(Crossing(), circle.bifurcations[0], "a", BOUNDS)
    assert other.ok and list(other.parameter[[0, -1]]) == list(BOUNDS)
    assert_allclose(other.state.q[:, 0] ** 2, 1 + other.parameter, 0, 1e-8)


def test_a_branch_ends_where_all_losses_vanish():
    orbit = hj.find_orbit(VanDerPol(), hj.State([2.0], [0.0]), turning, dt=1e-2, max_period=10.0)
    branch = hj.continue_orbit(VanDerPol(), orbit, "mu", (0.0, 1.0))
    assert_bifurcations(branch)
    assert_allclose([branch.parameter[0], branch.state.q[0, 0]], [0, 2], 0, 1e-4)


def test_a_branch_ends_where_it_shrinks_onto_an_equilibrium(tmp_path):
    system = Bautin(a=0.1, b=-1.0)
    orbit = hj.find_orbit(system, hj.State([0.3], [0.0]), dt=1e-2, max_period=10.0)
    hj.continue_orbit(system, orbit, "a", (-0.5, 0.1), max_points=250).save(tmp_path / "hopf.npz")
    branch = hj.Branch.load(tmp_path / "hopf.npz")
    assert branch.status == hj.BranchStatus.at_rest and not branch.bifurcations
    squared = branch.state.q[:, 0] ** 2 + branch.state.v[:, 0] ** 2
    assert_allclose(squared + squared**2, branch.parameter, 0, 1e-8)
    assert 0 < branch.parameter[0] < 1e-6
