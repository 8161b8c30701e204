"""Situations in which simulators are known to fail. The expected values are closed forms."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from tests.compilations import compilations
from tests.systems import MIDPOINT, Ball, Pendulum, Polygon, fly, thrown

G = 9.81
FALL = np.sqrt(2 / G)


def test_two_crossings_inside_one_step():
    run = fly(Ball(ceiling=1), thrown(0, 4.43), 2.0)
    assert_allclose(run.events.time("ceiling.impact"), (4.43 - np.sqrt(4.43**2 - 2 * G)) / G, 1e-12)


def test_no_bounce_is_missed():
    run = fly(Ball(gravity=9.8), thrown(50), 50.0)
    assert_allclose(
        run.events.times("floor.impact"), np.sqrt(100 / 9.8) * np.arange(1, 17, 2), 1e-12
    )


def test_contact_is_kept_at_the_zeno_point():
    run = fly(Ball(0.5, 9.8), thrown(1, 1, sideways=1), 2.0)
    assert_allclose(run.events.times("floor.close"), [(1 + 3 * np.sqrt(20.6)) / 9.8], 1e-12)
    assert_allclose(run.final.q, [2, 0], atol=1e-14)
    assert run.final.closed["floor"]
    assert_allclose(run.contact_force["floor"][::20], [0, 9.8])


def test_slow_zeno():
    run = fly(Ball(0.99), thrown(1), 100.0)
    assert_allclose(run.events.times("floor.close"), [199 * FALL], 1e-10)


class Block(hj.System):
    """A planar block, 0.6 wide and 2 high, on two frictionless corners."""

    def lagrangian(self, s):
        return (s.v[0] ** 2 + s.v[1] ** 2 + 1.09 / 3 * s.v[2] ** 2) / 2 - G * s.q[1]

    def contacts(self):
        def corners(s):
            return s.q[1] - jnp.cos(s.q[2]) + jnp.array([-0.3, 0.3]) * jnp.sin(s.q[2])

        return {"corners": hj.Contact(corners)}


def test_zeno_between_two_contacts():
    start = hj.State([0, np.cos(0.2) + 0.3 * np.sin(0.2), 0.2], [0, 0, 0])
    run = hj.simulate(Block(), start, 10.0, 0.01)
    assert_allclose(run.final.q, [0, 1, 0], atol=1e-12)
    assert_allclose(run.final.v, 0, atol=1e-12)
    assert_allclose(run.contact_force["corners"][-1], G / 2, 1e-10)
    assert run.final.closed["corners"].all()
    assert np.min(run.q[:, 1] - np.cos(run.q[:, 2]) - 0.3 * np.abs(np.sin(run.q[:, 2]))) > -1e-13


def test_zeno_in_resets_stops_at_the_accumulation_time():
    wheel = hj.models.RimlessWheel()
    run = hj.simulate(wheel, wheel.start().replace(v=[0.5]), 5.0, 0.01, throw=False)
    assert run.status == hj.Status.zeno
    # Late flights last 2 v / (g sin(angle)), alternately on the two sides, and v shrinks by cos.
    last, ratio = run.events.times("forward")[7], np.cos(np.pi / 4)
    speed = run.events.states("forward", 7)[1].v[0]
    flights = 2 * speed / G / np.sin(np.pi / 8 + np.array([-0.08, 0.08])) * np.array([1, ratio])
    assert_allclose(run.final.t, last + flights.sum() / (1 - ratio**2), atol=1e-6)


def test_a_guard_that_starts_at_zero():
    run = fly(Ball(), thrown(0, 1), 10.0)
    assert_allclose(run.events.times("floor.impact"), 2 / G * np.arange(1, 50), 1e-12)


@pytest.mark.parametrize("positions", [(1.0, 0.5), (0.5, 1.0)])
def test_the_earlier_of_two_guards_fires_first(positions):
    run = hj.simulate(Marks(*positions), hj.State([0], [1]), 2.0, 2.0)
    assert_allclose(run.events.t[:2], [0.5, 1.0])
    assert_allclose([run.events.time("a"), run.events.time("b")], positions)


class Marks(hj.System):
    a: float
    b: float

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2

    def transitions(self):
        return {n: hj.Transition(lambda s, n=n: getattr(self, n) - s.q[0]) for n in "ab"}


@pytest.mark.parametrize("positions", [(1.0, 1.0), (0.0, 2.0)])
def test_guards_fire_once_together_or_on_the_grid_but_not_at_the_start(positions):
    run = hj.simulate(Marks(*positions), hj.State([0], [1]), 2.0, 2.0)
    onward = hj.simulate(Marks(*positions), run.final, 4.0, 2.0)
    assert_allclose(run.events.t[: run.events.count()], [x for x in positions if x > 0])
    assert onward.events.count() == 0


class TwoBalls(hj.System):
    """Heights of two balls, which meet each other only if `diameter` is not very negative."""

    restitution: float = 1.0
    diameter: float = -1e3

    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q.sum()

    def contacts(self):
        return {
            "floor": hj.Contact(lambda s: s.q, self.restitution),
            "balls": hj.Contact(lambda s: s.q[1] - s.q[0] - self.diameter, self.restitution),
        }


def test_simultaneous_impacts():
    run = fly(TwoBalls(), hj.State([1, 1], [0, 0]), 1.0)
    assert_allclose(run.events.times("floor.impact"), [FALL, FALL], 1e-13)
    assert sorted(run.events.component[:2]) == [0, 1]


@pytest.mark.parametrize("restitution", [0, 0.5, 1])
def test_an_impact_on_a_resting_ball(restitution):
    run = fly(TwoBalls(restitution, 0.2), hj.State([0, 1.2], [0, 0]), 3.0)
    assert_allclose(run.q[:, 0], 0, atol=1e-14)
    assert np.min(run.q[:, 1]) > 0.2 - 1e-14
    if restitution == 1:
        assert_allclose(run.energy, 1.2 * G, 1e-12)
    else:
        rest = FALL * (1 + restitution) / (1 - restitution)
        assert_allclose(run.events.times("balls.close"), [rest], 1e-10)
        assert_allclose(run.contact_force["floor"][-1], [2 * G, 0])


class Table(hj.System):
    """A ball on a vibrating floor that is declared twice."""

    amplitude: float = 0.0

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 - G * s.q[0]

    def contacts(self):
        floor = hj.Contact(lambda s: s.q[0] - self.amplitude * jnp.sin(10 * s.t), 0.5)
        return {"a": floor, "b": floor}


def test_redundant_contacts():
    run = hj.simulate(Table(), hj.State([1], [0]), 2.0, steps=20)
    assert_allclose(run.q[:, 0], fly(Ball(0.5), thrown(1), 2.0).q[:, 1], atol=1e-12)
    assert_allclose([run.events.time("a.close"), run.events.time("b.close")], 3 * FALL, 1e-10)
    assert_allclose(run.contact_force["a"][-1] + run.contact_force["b"][-1], G)


@pytest.mark.parametrize("peak", [2 * G, 1.001 * G])
def test_a_moving_surface_releases(peak):
    """The weaker table pulls for less than a step."""
    run = hj.simulate(Table(peak / 100), hj.State([0], [peak / 10]), 0.4, steps=20)
    times = [run.events.time("a.release"), run.events.time("b.release")]
    assert_allclose(times, np.arcsin(G / peak) / 10, 1e-10)


@pytest.mark.parametrize("restitution", [0, 0.5, 1])
@pytest.mark.parametrize("excess", [-1e-15, 0, 1e-15, 1e-12])
def test_grazing(restitution, excess):
    run = fly(Ball(restitution, ceiling=1), thrown(0, np.sqrt(2 * G) + excess), 0.8)
    assert np.max(run.q[:, 1]) <= 1 + 1e-15
    assert_allclose(run.energy, G, 1e-11)


def test_energy_after_a_thousand_bounces():
    run = fly(Ball(), thrown(10), 2000 * np.sqrt(20 / G))
    assert run.events.count() == 1000
    assert_allclose(run.final.q[1], 10, 1e-11)


def test_the_outcome_does_not_jump_with_the_grid():
    for height in np.linspace(2.9, 3, 21):
        assert_allclose(fly(Ball(gravity=0), thrown(height, -5), 1.0).final.q[1], 5 - height, 1e-14)


def test_float32():
    start = hj.State(np.float32([0, 1]), np.float32([0, 0]))
    run = fly(Ball(0.5), start, 2.0)
    assert {x.dtype for x in jax.tree.leaves(run) if eqx.is_inexact_array(x)} == {np.dtype("f4")}
    assert_allclose(run.events.time("floor.impact"), FALL, 1e-6)
    assert_allclose(run.events.time("floor.close"), 3 * FALL, 1e-5)


def test_float32_by_default_warns_once(monkeypatch):
    monkeypatch.setattr("hybridjax.numerics._precision._settled", False)
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [fly(hj.models.BouncingBall(), hj.State([1], [0]), 1.0) for _ in range(2)]
        assert runs[0].q.dtype == np.float32
        assert_allclose(runs[0].events.times("ground.impact"), [FALL], 1e-6)
    assert ["configure()" in str(warning.message) for warning in caught] == [True]


def test_one_compilation():
    first = hj.simulate(Pendulum(), hj.State([1], [0], memory=0.0), 1, 0.1, method=MIDPOINT)
    changed = eqx.tree_at(lambda model: model.gravity, Pendulum(), 4)
    start = hj.State(np.ones(1), jnp.zeros(1), 0, memory=np.float64(1))
    with compilations("_simulate") as compiled:
        hj.simulate(Pendulum(gravity=3), first.final, 2.0, 0.1, method=hj.Variational(2))
        hj.simulate(changed, start, jnp.asarray(2.0), 0.2, method=MIDPOINT)
    assert not compiled


def test_many_guards():
    run = fly(Polygon(200), hj.State([0, 0], [1, 0]), 6.0)
    assert_allclose(run.events.times("wall.impact"), [1, 3, 5], 1e-13)
    assert list(run.events.component[:3]) == [0, 100, 0]


@pytest.mark.parametrize("length, time, mass", [(1e-9, 1e-12, 1e-26), (1e9, 1e7, 1e24)])
def test_units(length, time, mass):
    ball = Ball(0.8, G * length / time**2, 1e3 * length, mass)
    run = fly(ball, thrown(length), 5 * time)
    assert_allclose(run.events.time("floor.close"), 9 * FALL * time, 1e-11)
    assert run.events.count() == fly(Ball(0.8), thrown(1), 5.0).events.count()
