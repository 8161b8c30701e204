"""`flow_jacobian` between distant rows, in stiff models, across switches and for foreign runs."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import hybridjax as hj

START = hj.State([1.0], [0.0])


class Spring(hj.System):
    damping: float = 0.0

    def lagrangian(self, s):
        return (s.v @ s.v - 100 * s.q @ s.q) / 2

    def force(self, s):
        return -self.damping * s.v


@pytest.mark.parametrize(("damping", "t1"), [(0.0, 300.0), (1e4, 30.0)])
def test_rows_may_be_far_apart_for_the_model(damping, t1):
    flow = hj.flow_jacobian(Spring(damping), hj.simulate(Spring(damping), START, t1))
    assert_allclose(flow.matrix[-1], expm(t1 * np.array([[0, 1], [-100, -damping]])), 0, 1e-6)


def test_a_run_of_another_model_is_noticed():
    run = hj.simulate(Spring(0.1), START, 3.0)
    with pytest.warns(UserWarning, match="control="):
        hj.flow_jacobian(Spring(), run)
    with pytest.raises(ValueError, match="control="):
        hj.flow_jacobian(Spring(10.0), run)
    with pytest.raises(ValueError, match="too stiff"):
        hj.flow_jacobian(Spring(1e12), run)


class Step(hj.System):
    """Beyond x = 1 it has another mass and a push, and a lift opens the floor under y."""

    mass: float = 1.0
    lift: float = 0.0

    def lagrangian(self, s):
        return (jnp.where(s.q[0] > 1, self.mass, 1) * s.v[0] ** 2 + s.v[1] ** 2) / 2 - s.q[1]

    def force(self, s):
        return jnp.where(s.q[0] > 1, jnp.array([1, self.lift]), 0)

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[1])}


@pytest.mark.parametrize("speed", [1.0, 0.93], ids=["at a row", "between rows"])
@pytest.mark.parametrize(("mass", "lift"), [(1.0, 0.0), (2.0, 0.0), (1.0, 3.0), (2.0, 3.0)])
def test_a_switch_has_a_saltation(mass, lift, speed):
    def exact(x, v):
        late, rise = 2 - (1 - x) / v, max(lift - 1, 0)
        q = 1 + (v * late + late**2 / 2) / mass, rise * late**2 / 2
        return np.array([*q, (v + late) / mass, rise * late])

    run = hj.simulate(Step(mass, lift), hj.State([0.0, 0.0], [speed, 0.0]), 2.0, 0.25)
    slopes = [(exact(x, speed + v) - exact(-x, speed - v)) / 2e-6 for x, v in 1e-6 * np.eye(2)]
    assert_allclose(hj.flow_jacobian(Step(mass, lift), run).matrix[-1, :, ::2].T, slopes, 0, 1e-7)


class Pressed(hj.System):
    """A point on a rough floor, which bears no load until t = 1."""

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def force(self, s):
        return jnp.array([0, -jnp.maximum(s.t - 1, 0)])

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[1], friction=0.5, slip=lambda s: s.v[0])}


def test_friction_holds_nothing_without_a_load():
    start = hj.State([0.0, 0.0], [0.0, 0.0], closed={"floor": True})
    run = hj.simulate(Pressed(), start, 2.0, 0.25, method=hj.Variational(2))
    matrix = hj.flow_jacobian(Pressed(), run).matrix
    assert_allclose(matrix[[2, -1], ::2, 2], [[0.5, 1], [1, 0]], 0, 1e-9)


class Kicked(hj.System):
    """A free particle, on which a spring acts while one of three signals is positive."""

    weights: np.ndarray

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def force(self, s):
        # The parabola is integrated without error, and the bell is flat until just before its peak.
        square = 100 * (s.t - 5.5) ** 2
        signals = jnp.stack([jnp.sin(s.t) - 0.97, 1 - square, jnp.exp(-square) - np.exp(-1)])
        return -jnp.where(signals @ self.weights > 0, s.q, 0)


KICKS = np.add.outer(2 * np.pi * np.arange(3), [np.arcsin(0.97), np.pi - np.arcsin(0.97)]).ravel()


@pytest.mark.parametrize(
    ("signal", "times", "knows_steps"),
    [(0, KICKS, False), (1, [5.4, 5.6], False), (2, [5.4, 5.6], True)],
    ids=["sine", "parabola", "bell"],
)
def test_a_switch_may_be_entered_and_left_between_rows(signal, times, knows_steps):
    system = Kicked(np.eye(3)[signal])
    run = hj.simulate(system, hj.State([0.0], [0.0]), 20.0, 0.05, save_every=200)
    run = run if knows_steps else dataclasses.replace(run, steps=None)
    exact = np.eye(2)
    for i, time in enumerate(np.diff([0, *times, 20])):
        exact = expm(time * np.array([[0, 1], [-(i % 2), 0]])) @ exact
    assert_allclose(hj.flow_jacobian(system, run).matrix[-1], exact, 0, 1e-6)


class Ball(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2 - 9.81 * s.q[0]

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[0], 0.8)}


def test_a_ball_that_has_come_to_rest_forgets_its_start():
    run = hj.simulate(Ball(), START, 5.0, 0.001, method=hj.Rattle())
    assert_allclose(hj.flow_jacobian(Ball(), run).matrix[-1], 0, 0, 1e-12)


@pytest.mark.parametrize("until", [None, "floor.impact"])
def test_a_saltation_without_the_run_s_control_warns(until):
    def thrust(s):
        return jnp.array([2.0])

    run = hj.simulate(Ball(), START, 1.0, 0.01, control=thrust, until=until)
    exact = [[-0.8, 0], [1.8 * 7.81 / np.sqrt(2 * 7.81), -0.8]]
    assert_allclose(
        hj.saltation_matrix(Ball(), run, "floor.impact", control=thrust), exact, 0, 1e-9
    )
    with pytest.warns(UserWarning, match="control=") as caught:
        hj.saltation_matrix(Ball(), run, "floor.impact")
    assert caught[0].filename == __file__
