"""Runs without a step, and rows at chosen times. The expected values are closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import hybridjax as hj
from tests.systems import MIDPOINT, Ball, Pendulum, thrown

G = 9.81


class Kepler(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2 + 1 / jnp.linalg.norm(s.q)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_an_eccentric_orbit_closes_to_the_tolerance(rtol):
    start = hj.State([1.9, 0], [0, np.sqrt(1 / 19)])
    run = hj.simulate(Kepler(), start, 2 * np.pi, rtol=rtol, save_every=None)
    assert_allclose([run.final.q, run.final.v], [start.q, start.v], rtol=0, atol=100 * rtol)
    assert run.steps < 200


class Driven(hj.System):
    """x″ + x = sin ωt, whose motion from rest hides the forcing in its first derivatives."""

    frequency: float

    def lagrangian(self, s):
        return (s.v[0] ** 2 - s.q[0] ** 2) / 2

    def force(self, s):
        return jnp.sin(self.frequency * s.t)


def driven(frequency, t):
    return (jnp.sin(frequency * t) - frequency * jnp.sin(t)) / (1 - frequency**2)


@pytest.mark.parametrize("frequency", [0.3, 7.0, 64 * np.pi])
def test_the_rows_follow_a_forcing(frequency):
    run = hj.simulate(Driven(frequency), hj.State([0], [0]), 8.0)
    assert_allclose(run.t, np.linspace(0, 8, 1001), atol=1e-14)
    assert_allclose(run.q[:, 0], driven(frequency, run.t), atol=1e-8 / frequency)
    assert run.valid.all()


@pytest.mark.parametrize("order", [2, 8])
def test_a_motion_that_leaves_rest_as_a_high_power_of_time(order):
    class Pushed(hj.System):
        def lagrangian(self, s):
            return s.v[0] ** 2 / 2

        def force(self, s):
            return 132 * s.t**10

    settings = {"rtol": 1e-5, "method": hj.Variational(order), "save_every": None}
    assert_allclose(hj.simulate(Pushed(), hj.State([0], [0]), 1.0, **settings).final.q, 1, 1e-4)


def test_a_motion_that_is_all_rounding_takes_long_steps():
    """Friction holds a cart against any such push, and its pendulum hangs still."""

    class Held(hj.System):
        push: float

        def lagrangian(self, s):
            (speed, rate), cos = s.v, jnp.cos(s.q[1])
            return 1.1 * speed**2 / 2 + 0.1 * speed * rate * cos + 0.05 * rate**2 + 0.981 * cos

        def force(self, s):
            return jnp.array([self.push, 0])

        def contacts(self):
            return {"rail": hj.Friction(lambda s: s.v[0], 1.0, lambda s, a: 2.0)}

    def held(push):
        return hj.simulate(Held(push), hj.State([1, 0], [0, 0]), 1.0, save_every=None)

    runs = jax.vmap(held)(np.geomspace(1e-30, 1.9, 256))
    assert_allclose(runs.final.v, 0, atol=1e-13)
    assert runs.steps.max() < 50


def test_kinks_that_are_not_located_keep_the_tolerance():
    """Half a cycle has the frequency 1, and the other half that of the stiffer side."""

    class Bilinear(hj.System):
        frequency: float

        def lagrangian(self, s):
            return (s.v[0] ** 2 - s.q[0] ** 2) / 2

        @hj.unlocated
        def force(self, s):
            return (1 - self.frequency**2) * jnp.maximum(s.q, 0)

    def after_cycles(frequency):
        end = 3 * np.pi * (1 + 1 / frequency)
        final = hj.simulate(Bilinear(frequency), hj.State([-1], [0]), end, save_every=None).final
        return jnp.append(final.q + 1, final.v)

    assert np.abs(jax.vmap(after_cycles)(np.linspace(1.1, 4, 64))).max() < 100 * 1e-8


def test_steep_ramps_keep_the_tolerance():
    """In a force, a mass and an auxiliary rate. Over the run each integrates as a jump would."""

    class Ramps(hj.System):
        at: float

        def lagrangian(self, s):
            return (s.v[0] ** 2 + s.v[1] ** 2 / (1 + self.ramp(s.t - 0.3))) / 2

        def force(self, s):
            return jnp.array([self.ramp(s.t), 0])

        def aux_rates(self, s, u):
            return self.ramp(s.t - 0.6)

        def ramp(self, t):
            return jax.nn.sigmoid(600 * (t - self.at))

    def final(at):
        end = hj.simulate(Ramps(at), hj.State([0, 0], [0, 1], aux=0.0), 2.0, save_every=None).final
        return end.v[0], end.q[1], end.aux

    at = np.linspace(0.3, 1.2, 32)
    assert_allclose(jax.vmap(final)(at), [2 - at, 3.7 - at, 1.4 - at], atol=1e-7)


def test_a_small_fast_vibration_keeps_the_tolerance():
    class Coupled(hj.System):
        def lagrangian(self, s):
            return (2 * s.v @ s.v - (s.q[0] + s.q[1]) ** 2 - (30 * (s.q[0] - s.q[1])) ** 2) / 4

    def miss(size):
        start = hj.State([1 + size, 1 - size], [0, 0])
        final = hj.simulate(Coupled(), start, 5.0, save_every=None).final
        return final.v[0] + np.sin(5) + 30 * size * np.sin(150)

    assert np.abs(jax.vmap(miss)(np.logspace(-10, -2, 64))).max() < 100 * 1e-8


@pytest.mark.parametrize(
    "dtype, speed, atol, error",
    [(np.float64, 7.5e3, None, 1e-6), (np.float32, 30, None, 1e-3), (np.float32, 30, 1e-9, 1e-3)],
)
def test_a_small_vibration_beside_a_large_motion_keeps_the_tolerance(dtype, speed, atol, error):
    class Carried(hj.System):
        def lagrangian(self, s):
            return 500 * s.v[0] ** 2 + 20 * (s.v[1] ** 2 - 100 * s.q[1] ** 2)

    start = hj.State(np.array([1e3 * speed, 1e-4], dtype), np.array([speed, 0], dtype))
    final = hj.simulate(Carried(), start, 10.0, atol=atol, save_every=None).final
    assert_allclose([1e4 * final.q[1], 1e3 * final.v[1]], [np.cos(100), -np.sin(100)], atol=error)


def test_rounding_that_springs_pass_on_takes_no_steps():
    """Two masses swing against each other. The one between them rests, and so does its tail."""

    class Tailed(hj.System):
        def lagrangian(self, s):
            stretch = jnp.append(s.q[0] - s.q[2], jnp.diff(s.q[1:]).at[0].add(0.3))
            return (s.v @ s.v - stretch @ stretch) / 2

    start = hj.State([1, -0.7, 0, 0, 0], np.zeros(5))
    run = hj.simulate(Tailed(), start, 20.0, save_every=None)
    assert_allclose(
        run.final.q, np.cos(20) * np.array([1, -1, 0, 0, 0]) + [0, 0.3, 0, 0, 0], atol=1e-7
    )
    assert run.steps < 300


def test_a_body_at_rest_bears_a_far_heavier_one():
    class Stack(hj.System):
        def lagrangian(self, s):
            return np.array([1, 1e6]) @ (s.v**2 / 2 - G * s.q)

        def contacts(self):
            return {"gaps": hj.Contact(lambda s: jnp.array([s.q[0], s.q[1] - s.q[0] - 0.3]))}

    final = hj.simulate(Stack(), hj.State([0, 0.3], [0, 0]), 5.0, save_every=None).final
    assert_allclose(final.q, [0, 0.3], atol=1e-12)


def test_a_linkage_typed_with_four_digits_hangs_still_whatever_the_atol():
    class Slanted(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2 + G * s.q @ np.array([0.6, 0.8])

        def constraints(self, s):
            return s.q @ s.q - 1

    run = hj.simulate(Slanted(), hj.State([0.60003, 0.80004], [0, 0]), 5.0, atol=1e-30)
    assert_allclose(run.q - np.array([0.6, 0.8]), 0, atol=1e-12)
    assert run.steps < 1000


def test_rows_at_late_times_are_not_moved_to_the_end_of_a_step():
    start = hj.State(np.float32([0]), np.float32([1]), 3e4)
    times = np.float32(3e4 + np.arange(1, 600) / 64)
    run = hj.simulate(Driven(0.0), start, 3e4 + 10, save_at=times)
    assert_allclose(run.q[:, 0], np.sin(times - 3e4), atol=4e-3)


def test_a_late_forcing_is_followed_as_far_as_the_time_resolves_it():
    class Forced(Driven):
        def force(self, s):
            return jnp.sin(2 * s.t)

    def steady(t):
        return np.array([[-np.sin(2 * t) / 3], [-2 * np.cos(2 * t) / 3]], np.float32)

    def run(t):
        start = hj.State(*steady(t), t)
        return hj.simulate(Forced(2.0), start, t + 20, save_every=None, throw=False)

    for t in 1e3, 1e4, 3e4:
        final = run(t).final
        assert_allclose([final.q, final.v], steady(t + 20), atol=2 * np.finfo(np.float32).eps * t)
    assert run(1e6).status == hj.Status.step_too_long


def test_rows_do_not_change_the_motion():
    def final(**rows):
        run = hj.simulate(Driven(7.0), hj.State([0], [0]), 8.0, **rows)
        return [run.final.q[0], run.steps]

    assert_allclose(final(), final(save_every=None), 1e-13)


@pytest.mark.parametrize("transform", [jax.jacrev, jax.hessian])
def test_rows_have_derivatives_in_the_parameters_and_in_their_times(transform):
    def simulated(x):
        start, settings = hj.State([0], [0]), {"method": hj.Variational(4), "rtol": 1e-10}
        return hj.simulate(Driven(x[0]), start, 2.0, save_at=x[1:], **settings).q[:, 0]

    x = jnp.array([3.0, 0.0, 0.7, 0.7, 2.0])
    expected = transform(lambda x: driven(x[0], x[1:]))(x)
    assert_allclose(jax.jit(transform(simulated))(x), expected, atol=1e-6)


def test_a_grid_spaces_the_rows_and_the_steps_between_follow_the_tolerance():
    run = hj.simulate(Driven(7.0), hj.State([0], [0]), 8.0, dt=2.0, rtol=1e-6, atol=1e-9)
    assert_allclose(run.q[:, 0], driven(7.0, np.arange(0, 9, 2)), atol=1e-6)


def test_the_first_impact_on_a_fast_table_is_found():
    """The ball's own motion is exact at any step, so only the gap can limit it."""

    def gap(t):
        return 1 - G * t**2 / 2 - 0.05 * np.sin(900 * t)

    times = np.linspace(0, 0.5, 100_000)
    after = np.argmax(gap(times) < 0)
    ball = hj.models.BouncingBall(amplitude=0.05, frequency=900.0)
    run = hj.simulate(ball, hj.State([1], [0]), 50.0, until="ground.impact", save_every=None)
    assert_allclose(run.final.t, brentq(gap, *times[after - 1 : after + 1]), 1e-10)


def test_a_batch_of_zeno_times_with_their_gradients():
    def rest(height):
        run = hj.simulate(Ball(0.5), thrown(height), 100.0, rtol=1e-4, save_every=None)
        return run.events.time("floor.close")

    heights = jnp.array([0.01, 1.0, 900.0])
    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(rest)))(heights)
    assert_allclose(times, 3 * np.sqrt(2 * heights / G), 1e-9)
    assert_allclose(slopes, times / (2 * heights), 1e-7)


def test_a_blow_up_is_a_failure():
    class Runaway(Pendulum):
        def lagrangian(self, s):
            return (s.v[0] ** 2 + s.q[0] ** 4) / 2

    run = hj.simulate(Runaway(), hj.State([1], [1]), 2.0, rtol=1e-4, save_every=None, throw=False)
    assert not run.ok
    assert_allclose(run.final.t, 1, 1e-3)


@pytest.mark.parametrize("method", [MIDPOINT, hj.Moreau()])
def test_rows_between_fixed_steps(method):
    times, fall = np.array([0, 0.123, 0.5, 0.9, 1.5, 2.0]), np.sqrt(2 / G)
    settings = {"method": method, "save_at": times, "until": "floor.impact", "occurrences": 2}
    run = hj.simulate(Ball(), thrown(1), 2.0, 0.5, **settings)
    assert_allclose(run.t, np.minimum(times, 3 * fall))
    assert_allclose(run.q[:, 1], 1 - G * ((run.t + fall) % (2 * fall) - fall) ** 2 / 2, atol=1e-12)
    assert_array_equal(run.valid, [True] * 5 + [False])
    assert run.steps == 4


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"rtol": 1e-20}, "rtol must be below 1 and at least"),
        ({"atol": -1.0}, "atol must be one number that is not negative"),
        ({"method": hj.Moreau()}, "Moreau.*no error control.*dt"),
        ({"save_at": [0.5, 0.2]}, "increasing order"),
        ({"save_at": [0.5, 1.2]}, "t1 = 1.0"),
        ({"save_at": 0.5}, "vector of times"),
        ({"save_at": [0.5], "save_every": None}, "not both"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.simulate(Pendulum(), hj.State([1], [0]), 1.0, **settings)


def test_shooting_on_one_controlled_step_reaches_its_goal():
    """A constant force u takes x″ + x = u from rest to u (1 - cos t)."""
    problem = hj.ControlProblem(Driven(0.0), hj.State([0], [0]), 1, 9.0, goal=lambda s: s.q - 1)
    plan = hj.optimize(problem, hj.Shooting(steps=1, method=hj.Variational(4), rtol=1e-8))
    assert plan.ok
    assert_allclose(plan.control.values, 1 / (1 - np.cos(9)), 1e-7)


def test_a_folder_whose_runs_do_not_count_their_steps_resumes(tmp_path):
    def run(height):
        return hj.simulate(Ball(), thrown(height), 0.1, 0.1, method=MIDPOINT, max_events=1)

    def without_steps(height):
        return dataclasses.replace(run(height), steps=None)

    settings = {"folder": tmp_path, "chunk_size": 1, "check_function": False, "progress": False}
    hj.sweep(without_steps, {"height": [1.0, 2.0]}, **settings)
    (tmp_path / "chunk-000001.npz").unlink()
    resumed = hj.sweep(run, {"height": [1.0, 2.0]}, **settings)
    assert_allclose(resumed.values.final.q[:, 1], np.array([1, 2]) - G / 200)
