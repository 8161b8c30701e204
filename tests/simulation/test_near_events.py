"""Every crossing fires exactly once, however near it is to something else that ends a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hybridjax as hj
from tests.systems import MIDPOINT

both_methods = pytest.mark.parametrize(
    "method", [MIDPOINT, hj.Moreau()], ids=["midpoint", "moreau"]
)


class Clocks(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2

    def transitions(self):
        def clock(k, period):
            tick = lambda s: s.replace(memory=s.memory.at[k].add(period))  # noqa: E731
            return hj.Transition(lambda s: s.memory[k] - s.t, tick)

        return {"fast": clock(0, 0.01), "slow": clock(1, 0.05)}


@both_methods
def test_two_clocks_lose_no_tick(method):
    start = hj.State([0], [0], memory=jnp.array([0.01, 0.05]))
    run = hj.simulate(Clocks(), start, 3.005, 0.01, method=method)
    assert (run.events.count("fast"), run.events.count("slow")) == (300, 60)


class Timetable(hj.System):
    """Events of every kind, each at a time of its own, on coordinates that do not interact."""

    times: jax.Array

    def lagrangian(self, s):
        return s.v @ s.v / 2 - s.q[3]

    def force(self, s):
        return jnp.array([0, 0, 0, s.t / self.times[6], 0])

    def actuation(self, s, u):
        return jnp.append(jnp.zeros(4), u)

    def contacts(self):
        return {
            "wall": hj.Contact(lambda s: self.times[4] - s.q[1], 0.5),
            "buffer": hj.Contact(lambda s: self.times[5] - s.q[2]),
            "floor": hj.Contact(lambda s: s.q[3]),
        }

    def transitions(self):
        def count(s):
            return s.replace(mode=s.mode + 1)

        return {
            "mark": hj.Transition(lambda s: self.times[0] - s.q[0]),
            "counter": hj.Transition(lambda s: self.times[1] - s.q[0], count),
            "clock": hj.Transition(lambda s: 1e3 * (self.times[2] - s.t), count),
            "speed": hj.Transition(lambda s: self.times[3] - s.v[4]),
        }


EVENTS = ["mark", "counter", "clock", "speed", "wall.impact", "buffer.impact", "floor.release"]


def timetables():
    """Each pair of the events and the input's jump, from one rounding apart upwards."""
    apart = np.concatenate([np.arange(40), np.geomspace(40, 1e14, 60)]) * np.spacing(0.25)
    tables = []
    for first, second in zip(*np.triu_indices(8, 1), strict=True):
        for time in (0.25, 0.3):  # Within a step, and on a grid point.
            times = np.tile(0.41 + 0.05 * np.arange(8), (2 * len(apart), 1))
            times[:, first], times[:, second] = time, time + np.concatenate([apart, -apart])
            tables.append(times)
    return np.concatenate(tables)


@both_methods
def test_two_events_at_any_separation(method):
    def outcome(times):
        hold = hj.Hold(jnp.array([0, times[7]]), [[1.0], [1.0]])
        start = hj.State(np.zeros(5), [1, 1, 1, 0, 0])
        settings = {"control": hold, "save_every": None, "max_events": 16, "throw": False}
        run = hj.simulate(Timetable(times), start, 1.0, 0.1, method=method, **settings)
        return run.ok, *(jnp.stack([*map(f, EVENTS)]) for f in (run.events.count, run.events.time))

    tables = timetables()
    ok, counts, times = jax.jit(jax.vmap(outcome))(tables)
    assert ok.all()
    assert_array_equal(counts, 1)
    assert_allclose(times, tables[:, :7], atol=1e-9)


class TwoResets(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2 - 9.81 * s.q.sum()

    def transitions(self):
        def bounce(k):
            return hj.Transition(lambda s: s.q[k], lambda s: s.replace(v=s.v.at[k].mul(-0.9)))

        return {"a": bounce(0), "b": bounce(1)}


@both_methods
def test_neither_of_two_balls_falls_through(method):
    for roundings in range(40):
        start = hj.State([0.3, 0.3 + roundings * np.spacing(0.3)], [0, 0])
        run = hj.simulate(TwoResets(), start, 2.0, 0.01, method=method)
        # The bounces come at 1, 2.8, 4.42, 5.878 and 7.19 times the fall of 0.2473 s.
        assert (run.events.count("a"), run.events.count("b")) == (5, 5)


class Belt(hj.System):
    """The Stribeck belt of Leine, van Campen, de Kraker and van den Steen (1998)."""

    def lagrangian(self, s):
        return (s.v[0] ** 2 - s.q[0] ** 2) / 2

    def contacts(self):
        def load(s, _):
            return 1 / (1 + 3 * jnp.abs(s.v[0] - 0.2))

        return {"belt": hj.Friction(lambda s: s.v[0] - 0.2, 1.0, load)}

    def transitions(self):
        return {"turn": hj.Transition(lambda s: s.v[0])}


def test_a_guard_without_a_reset_fires_once_a_cycle():
    run = hj.simulate(Belt(), hj.State([0], [0.2]), 40.0, 1e-4, save_every=None)
    assert_allclose(np.diff(run.events.times("turn")), [12.0010312948] * 2, atol=5e-3)


class Crates(hj.System):
    """Two of unit mass under a weight of 3, the first on a floor. Each has a limited drive."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 - 3 * jnp.sum(s.q)

    def actuation(self, s, u):
        return jnp.clip(u - s.v, -5, 5)

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[0])}


@pytest.mark.parametrize("method", [hj.Variational(), hj.Moreau()])
def test_what_an_input_sets_off_on_a_grid_point_moves_with_its_time_alone(method):
    """Both drives saturate at once, and the first crate lifts off with the acceleration 2."""

    def speeds(t, level):
        push = hj.Hold(jnp.array([0, t]), jnp.array([[0, 0], [level, -level]]))
        start = hj.State([0.0, 0.0], [0.0, -3.0])
        return hj.simulate(Crates(), start, 1.0, 0.01, method=method, control=push).final.v

    by_time, by_level = jax.jacfwd(speeds, (0, 1))(0.5, 20.0)
    np.testing.assert_allclose(by_time, [-2, 8], rtol=1e-9)
    np.testing.assert_allclose(by_level, 0, atol=1e-12)


class Drives(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2

    def actuation(self, s, u):
        return jnp.clip(u + s.v, -5, 5)


def test_drives_that_an_input_saturates_together_do_not_feel_its_size():
    def speeds(level):
        push = hj.Hold([0, 0.5037], jnp.array([[0, 0], [level, level]]))
        start = hj.State([0.0, 0.0], [0.0, 1.0])
        return hj.simulate(Drives(), start, 1.0, 0.01, control=push).final.v

    np.testing.assert_allclose(jax.jacfwd(speeds)(20.0), 0, atol=1e-12)


class Dragged(hj.System):
    """It falls with the acceleration 2, and rises with the deceleration 3."""

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def force(self, s):
        return jnp.where(s.v > 0, -3.0, -2.0)

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[0], 0.5)}


def test_an_impact_that_flips_a_switch_as_an_input_begins():
    """From the height h it lands at √h, and then has the speed 4 √h - 3 t."""

    def speed(height, t):
        start, idle = hj.State([height], [0.0]), hj.Hold(t[None], [[0.0]])
        return hj.simulate(Dragged(), start, 1.25, 0.25, control=idle).final.v[0]

    np.testing.assert_allclose(jax.jacfwd(speed, (0, 1))(1.0, jnp.array(1.0)), [2, 0], atol=1e-12)


def test_a_row_at_the_event_that_stops_a_run_does_not_follow_the_rebound():
    def row(height):
        start, settings = hj.State([height], [0.0]), {"until": "floor.impact", "save_at": [1.0]}
        return hj.simulate(Dragged(), start, 2.0, 0.25, **settings).q[0, 0]

    assert abs(jax.jacfwd(row)(1.0)) < 1e-12


def test_a_run_that_skips_its_idle_steps_is_the_one_that_is_differentiated():
    """Each reading falls on a grid point, and shrinks the speed by the factor 1 - gain dt."""

    class Free(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2

    def speeds(gain):
        control = hj.Sampled(lambda s: -gain * s.v, 0.01)
        return hj.simulate(Free(), hj.State([0.0], [1.0]), 1.0, 0.01, control=control).v[:, 0]

    values, slopes = jax.jvp(speeds, (3.0,), (1.0,))
    k = np.arange(101)
    np.testing.assert_array_equal(values, speeds(3.0))
    np.testing.assert_allclose(values, 0.97**k, rtol=1e-12)
    np.testing.assert_allclose(slopes, -0.01 * k * 0.97 ** (k - 1), rtol=1e-10)
