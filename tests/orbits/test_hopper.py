"""The hopper of Zelei and Insperger (2018). Expected values were computed with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.models import Hopper

MONODROMY = [
    [-0.72932305, -0.13433978, -0.24826421, -0.06336698],
    [0, 0, 0, 0],
    [11.41387821, 4.19099732, 3.18113272, 0.80317831],
    [-11.45188101, -2.27084555, -3.84383262, -0.98042204],
]
FOLDS = [-75.17754415, -50.35053851, -95.61510624, -82.22255705]
FOLDS += [-101.47886924, -97.50513359, -105.92778694, -105.31107004]


def find(system, q=(1.05, 0.0), speed=1.8, dt=1e-3, **options):
    guess = hj.State(q, [speed, 0.0])
    return hj.find_orbit(system, guess, section="ground.release", dt=dt, max_period=2.0, **options)


def test_an_orbit_without_a_step():
    orbit = find(Hopper(), dt=None, rtol=1e-10, method=hj.Variational(4))
    assert orbit.ok
    assert_allclose(orbit.state.q, Hopper().start().q, atol=1e-8)
    assert_allclose(orbit.monodromy, MONODROMY, atol=1e-6)


@pytest.fixture(scope="module")
def orbit():
    return find(Hopper())


@pytest.mark.parametrize("q", [(1.05, 0.0), (0.97, 0.0), (1.02, 0.01), (1.02, -0.01)])
def test_orbit_from_guesses_off_the_section(q):
    orbit = find(Hopper(), q)
    assert orbit.ok and orbit.stable
    assert_allclose([orbit.state.q[0], orbit.state.v[0]], [1.0190918566, 1.7403481061], 1e-7)
    assert_allclose(orbit.period, 0.5482406609, 1e-7)
    assert_allclose(orbit.multipliers, [0.4713876308, 0, 0], 1e-7, 1e-9)


@pytest.mark.parametrize(
    ("speed", "multiplier"),
    [(0.6536588878, 0.4810546749), (1.1935246754, 1.3543840540), (1.5736145515, 0.5022056337)],
)
def test_three_orbits_coexist(speed, multiplier):
    orbit = find(Hopper(d_ground=-60), (1.01, 0.0), 1.03 * speed)
    assert_allclose([orbit.state.v[0], orbit.multipliers[0]], [speed, multiplier], 1e-6)
    assert orbit.stable == (multiplier < 1)


def test_monodromy_by_both_routes(orbit):
    flow = hj.flow_jacobian(Hopper(), orbit.trajectory)
    assert_allclose(orbit.monodromy, MONODROMY, atol=1e-6)
    assert_allclose(flow.matrix[-1], MONODROMY, atol=1e-6)
    assert_allclose(flow.matrix[0], np.eye(4), atol=1e-12)
    expected = [[0.0175387551, 0.0024205273], [3.2885165757, 0.4538488758]]
    assert_allclose(orbit.jacobian[::2, ::2], expected, atol=1e-6)


def test_saltation_at_liftoff_follows_the_switch_of_damping(orbit):
    """The paper's equation (25), with the contact force (9)."""
    z, speed = orbit.state.q[0], orbit.state.v[0]
    ground = np.array([speed, 0, -9.81 - (15000 * (z - 1) - 80 * speed) / 60, 0])
    change = 230 * speed * np.array([0, 0, -1 / 60, 1 / 15])
    normal = np.array([15000, -15000, -80, 80])
    expected = np.eye(4) + np.outer(change, normal) / (normal @ ground)
    found = hj.saltation_matrix(Hopper(), orbit.trajectory, "ground.release")
    assert_allclose(found, expected, atol=1e-8)
    with pytest.raises(ValueError, match="the run has 1"):
        hj.saltation_matrix(Hopper(), orbit.trajectory, "ground.release", 1)


def test_kinetic_energy_at_touchdown(orbit):
    before, _ = orbit.trajectory.events.states("ground.impact")
    split = hj.split_kinetic_energy(Hopper(), before, "ground.impact")
    assert_allclose(split, [17.36687202, 71.56108257], 1e-7)


def test_sensitivities_despite_repeated_zero_multipliers():
    def measures(p):
        orbit = find(Hopper(d_ground=p[0], k=p[1]), dt=2e-4)
        return jnp.array([abs(orbit.multipliers[0]), orbit.period])

    slopes = jax.jit(jax.jacfwd(measures))(jnp.array([-80.0, 15000.0]))
    assert_allclose(np.diag(slopes), [-0.01004722616, -2.237187447e-5], 1e-7)


def test_branch_passes_all_eight_folds(orbit):
    branch = hj.continue_orbit(Hopper(), orbit, "d_ground", bounds=(-110.0, -1.0))
    assert branch.ok and list(branch.parameter[[0, -1]]) == [-110, -1]
    assert [point.kind for point in branch.bifurcations] == ["fold"] * 8
    assert_allclose([point.parameter for point in branch.bifurcations], FOLDS[::-1], 0, 1e-5)
    changes = np.flatnonzero(np.diff(branch.stable))
    assert list(changes) == [point.index for point in branch.bifurcations]
    assert "'fold': 8" in repr(branch)


def test_branch_ends_where_the_flight_vanishes():
    system = Hopper(d_ground=-2.0)
    branch = hj.continue_orbit(system, find(system, (1.01, 0.0), 0.2), "d_ground", (-3.0, 1.0))
    (end,) = branch.bifurcations
    assert branch.ok and end.kind == "end" and abs(end.parameter) < 1e-3


def test_branch_says_when_it_is_cut_short(orbit):
    branch = hj.continue_orbit(Hopper(), orbit, "k", (1e4, 2e4), max_points=2)
    assert branch.status == hj.BranchStatus.max_points and len(branch.period) == 5


def test_failures_have_a_status():
    assert find(Hopper(), speed=15.0).status == hj.OrbitStatus.no_return
    assert find(Hopper(), max_iterations=2).status == hj.OrbitStatus.no_convergence
    broken = find(Hopper(k=np.nan))
    assert broken.status == hj.OrbitStatus.simulation_failed
    assert np.isnan(broken.period) and not broken.stable and "failed" in repr(broken)


def test_mistakes_are_named(orbit):
    with pytest.raises(ValueError, match="ground.release"):
        hj.find_orbit(Hopper(), Hopper().start(), "liftoff", dt=1e-3, max_period=2.0)
    with pytest.raises(ValueError, match="dt must be"):
        find(Hopper(), dt=-1.0)
    with pytest.raises(ValueError, match="Unknown parameter 'd'"):
        hj.continue_orbit(Hopper(), orbit, "d", (-110, -1))
    with pytest.raises(ValueError, match="outside the bounds"):
        hj.continue_orbit(Hopper(), orbit, "d_ground", (-50, -1))
    with pytest.raises(ValueError, match="does not close"):
        hj.continue_orbit(Hopper(m1=50.0), orbit, "d_ground", (-110, -1))
