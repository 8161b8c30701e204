"""Continuation in an entry of an array, as all of a robot's parameters are."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.orbits._parameters import with_values

ROTOR = """<mujoco><worldbody><body>
  <joint name="x" axis="0 0 1" stiffness="1" damping="0.5"/>
  <inertial pos="0 0 0" mass="1" diaginertia="2 2 2"/>
</body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""


@pytest.fixture(scope="module")
def rotor(tmp_path_factory):
    path = tmp_path_factory.mktemp("robots") / "rotor.xml"
    path.write_text(ROTOR)
    return hj.load_robot(path)


@pytest.fixture(scope="module")
def orbit(rotor):
    def shake(s):
        return jnp.cos(2 * s.t)[None]

    return hj.find_orbit(rotor, rotor.start(), dt=0.02, max_period=4.0, control=shake)


@pytest.mark.parametrize("name", ["damping", "damping[-1]", "inertia[1, 2, 2]"])
def test_the_multipliers_follow_liouvilles_formula(rotor, orbit, name, tmp_path):
    hj.continue_orbit(rotor, orbit, name, (0.4, 2.2), max_step=0.3).save(tmp_path / "branch")
    branch = hj.Branch.load(tmp_path / "branch")
    rate = branch.parameter / 2 if "damping" in name else 0.5 / branch.parameter
    assert branch.name == name and np.ptp(branch.parameter) == pytest.approx(1.8)
    assert_allclose(np.prod(branch.multipliers, axis=1), np.exp(-np.pi * rate), 1e-6)


def test_two_entries_of_one_array(rotor):
    changed = with_values(rotor, {"gravity[0]": 1.0, "gravity[1]": 2.0})
    assert_allclose([changed.gravity, rotor.gravity], [[1, 2, -9.81], [0, 0, -9.81]])
    with pytest.raises(ValueError, match="the same number"):
        with_values(rotor, {"damping": 1.0, "damping[0]": 2.0})


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("mass", TypeError, r"as in 'mass\[0\]'"),
        ("mass[2]", ValueError, r"has shape \(2,\)"),
        ("inertia[1]", ValueError, "no entry"),
        ("damping.0", ValueError, r"'gravity'\. One entry"),
    ],
)
def test_a_wrong_name_is_explained(rotor, orbit, name, error, message):
    with pytest.raises(error, match=message):
        hj.continue_orbit(rotor, orbit, name, (0.0, 1.0))
