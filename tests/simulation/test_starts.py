"""Starts that hold random keys, are carried by a loop, or lie inside an obstacle."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hybridjax as hj
from tests.systems import MIDPOINT, Ball, Polygon, fly, thrown


class RandomWalk(hj.System):
    """A free point that draws a new velocity at every whole time."""

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def transitions(self):
        def draw(s):
            key, used = jax.random.split(s.memory["key"])
            memory = {"key": key, "next": s.memory["next"] + 1}
            return s.replace(v=jax.random.uniform(used, (1,)), memory=memory)

        return {"draw": hj.Transition(lambda s: s.memory["next"] - s.t, draw)}


@pytest.mark.parametrize("method", [MIDPOINT, hj.Moreau()])
def test_a_random_key_in_memory(method, tmp_path):
    key = first = jax.random.key(3)
    speeds = []
    for _ in range(3):
        key, used = jax.random.split(key)
        speeds.append(jax.random.uniform(used, (1,))[0])

    def run(v):
        start = hj.State([0.0], [v], memory={"key": first, "next": 1.0})
        return hj.simulate(RandomWalk(), start, 3.5, 0.35, method=method)

    walk = run(2.0)
    assert_allclose(walk.final.q, 2 + np.dot(speeds, [1, 1, 0.5]), 1e-12)
    assert walk.final.memory["key"] == key and walk.memory["key"].shape == walk.t.shape
    assert_allclose(jax.grad(lambda v: run(v).final.q[0])(2.0), 1, 1e-12)
    walk.save(tmp_path / "walk.npz")
    assert_array_equal(
        hj.Trajectory.load(tmp_path / "walk.npz").memory["key"] == walk.memory["key"], True
    )


def advance(s):
    return fly(Ball(), s, s.t + 0.1).final


@pytest.mark.parametrize(
    "loop",
    [
        lambda start: jax.lax.scan(lambda s, _: (advance(s), None), start, length=2)[0],
        lambda start: jax.lax.fori_loop(0, 2, lambda _, s: advance(s), start),
        lambda start: jax.lax.while_loop(lambda s: s.t < 0.15, advance, start),
    ],
)
def test_a_loop_that_carries_a_start_without_closed_is_told_what_to_write(loop):
    with pytest.raises(TypeError, match=r"Give the first State its `closed`"):
        loop(thrown(1.0))
    jax.eval_shape(loop, thrown(1.0).replace(closed={"floor": False, "ceiling": False}))


def test_the_inferred_start_can_be_carried():
    start = fly(Ball(), thrown(1.0), 0.0).final
    end, _ = jax.lax.scan(lambda s, _: (advance(s), None), start, length=2)
    assert_allclose(end.q[1], 1 - 9.81 * 0.2**2 / 2, 1e-12)
    starts = jax.vmap(thrown)(np.ones(2))
    assert type(jax.eval_shape(lambda: jax.lax.map(advance, starts)).closed) is dict


def test_a_start_inside_an_obstacle_names_the_gap_and_the_depth():
    with pytest.raises(hj.SimulationError, match=r"gap of contact 'floor' is -0\.25\."):
        fly(Ball(), thrown(-0.25), 1.0)
    with pytest.raises(
        hj.SimulationError, match=r"Entry 2 of the gap of contact 'wall' is -0\.5\."
    ):
        fly(Polygon(4), hj.State([-1.5, 0], [0, 0]), 1.0)
