"""Plans in files."""

from pathlib import Path

import jax
import numpy as np
import pytest

import hybridjax as hj
from tests.systems import MIDPOINT, Ball, thrown

DROP = hj.ControlProblem(
    Ball(0.5),
    thrown(1.0),
    2,
    0.6,
    lambda s, u: u @ u,
    goal=lambda s: s.q[0] - 1,
    input_bounds=(-9, 9),
)
METHODS = hj.DMOC(["floor.impact"], steps=10), hj.Shooting(10, method=MIDPOINT, max_events=4)


@pytest.mark.parametrize("method", METHODS)
def test_everything_comes_back_and_serves_as_a_guess(method, tmp_path):
    plan = hj.optimize(DROP, method)
    plan.save(tmp_path / "plan")
    loaded = hj.Plan.load(tmp_path / "plan")
    assert jax.tree.structure(loaded) == jax.tree.structure(plan) and repr(loaded) == repr(plan)
    jax.tree.map(lambda *pair: np.testing.assert_array_equal(*pair, strict=True), loaded, plan)
    assert loaded.ok and loaded.sequence == ["floor.impact"]
    assert (
        hj.optimize(DROP, method, loaded).iterations == hj.optimize(DROP, method, plan).iterations
    )
    with pytest.raises(hj.FileFormatError, match="not a hybridjax trajectory"):
        hj.Trajectory.load(tmp_path / "plan")


def test_version_1_still_loads_and_replays():
    plan = hj.Plan.load(Path(__file__).parent / "data" / "drop_v1.npz")
    assert plan.ok and plan.sequence == ["floor.impact"]
    assert isinstance(plan.trajectory, hj.Trajectory) and plan.trajectory.aux is None
    run = hj.simulate(DROP.system, DROP.start, 0.6, steps=20, method=MIDPOINT, control=plan.control)
    np.testing.assert_allclose(run.final.q[0], 1, 1e-9)
    np.testing.assert_allclose(run.events.times("floor.impact"), plan.durations[0], 1e-9)
