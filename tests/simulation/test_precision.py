"""Short steps in float32, late and far from the origin. The expected values are closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj

STEPS = 2048
each_method = pytest.mark.parametrize("method", [hj.Variational(), hj.Moreau(), hj.Rattle()])


class Cart(hj.System):
    """A unit mass on a spring, with a constant push towards a wall."""

    wall: float
    stiffness: float
    push: float

    def lagrangian(self, s):
        return (s.v[0] ** 2 - self.stiffness * s.q[0] ** 2) / 2 + self.push * s.q[0]

    def contacts(self):
        return {"wall": hj.Contact(lambda s: self.wall - s.q[0], restitution=0.8)}


def run(method, q, v, duration, *, t=0, wall=3, stiffness=0, push=0):
    cart = Cart(*np.float32([wall, stiffness, push]))
    start = hj.State(np.float32([q]), np.float32([v]), np.float32(t))
    return hj.simulate(cart, start, t + duration, steps=STEPS, method=method)


@each_method
@pytest.mark.parametrize("t", [0, 3000, 30000])
def test_a_step_near_the_rounding_of_time_is_taken(method, t):
    final = run(method, 1, 0, 2, t=t, stiffness=1).final
    assert_allclose([final.q[0], final.v[0]], [np.cos(2), -np.sin(2)], atol=1e-4)


@each_method
def test_a_force_that_changes_little_in_a_step_still_changes(method):
    final = run(method, 0, 1, 0.25, stiffness=1).final
    assert_allclose(final.v, np.cos(0.25), atol=2e-5)


@each_method
@pytest.mark.parametrize("t", [0, 1024, 30000])
def test_bounces_are_as_high_at_any_time(method, t):
    # It lands at 0.5 with a speed of 4, and has risen for 0.375 since.
    final = run(method, 2, 0, 0.875, t=t, push=8).final
    assert_allclose(final.q, 3 - 3.2 * 0.375 + 4 * 0.375**2, atol=2e-3)


@each_method
def test_slow_impacts_keep_their_restitution(method):
    for speed in np.geomspace(0.02, 1, 12):
        for lead in 0, 0.1013:
            assert_allclose(run(method, 3 - lead * speed, speed, 0.4).final.v, -0.8 * speed, 1e-5)
        assert_allclose(run(method, 3, -speed, 0.4).final.v, -speed, 1e-5)


@each_method
def test_bounces_far_from_the_origin_die_out(method):
    bounces = run(method, 299.99, 0.5, 0.5, wall=300, push=100)
    assert np.max(np.abs(bounces.v[-100:])) < 0.01


@each_method
def test_a_run_of_one_rounding_of_time(method):
    moment = np.spacing(np.float32(1))
    final = run(method, 0, 1, moment, t=1).final
    assert final.t == 1 + moment and 0 <= final.q[0] <= 2 * moment


def test_controlled_rows_keep_their_times():
    start = hj.State(np.float32([1]), np.float32([0]), np.float32(1e5))
    rows = hj.simulate(Cart(*np.float32([3, 1, 0])), start, 1e5 + 20)
    assert_allclose(rows.q[:, 0], np.cos(np.asarray(rows.t, float) - 1e5), atol=1e-3)
