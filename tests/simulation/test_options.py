import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import hybridjax as hj
from tests import boxes
from tests.systems import MIDPOINT, Ball, fly, thrown

G = 9.81
FALL = np.sqrt(2 / G)


def test_saved_rows_and_a_short_last_step():
    run = hj.simulate(Ball(), thrown(9), 1.05, 0.1, method=MIDPOINT, save_every=4)
    assert_allclose(run.t, [0, 0.4, 0.8, 1.05])
    assert_allclose(run.q[:, 1], 9 - G * run.t**2 / 2)


def test_until_with_a_progress_bar_and_no_rows(capsys):
    settings = {"until": "floor.impact", "occurrences": 3, "save_every": None, "progress": True}
    run = fly(Ball(), thrown(1), 9.0, **settings)
    assert_allclose(run.t, [5 * FALL])
    assert_allclose(run.final.v[1], G * FALL)
    assert "step" in capsys.readouterr().err


def test_jax_arrays_that_a_jitted_function_captures_count_as_known():
    """Under `jit`, even a comparison of such an array with a number is traced."""
    t1, dt, rtol, count = jnp.array(3.0), jnp.array(0.01), jnp.array(1e-6), jnp.array(10)
    box = jax.tree.map(jnp.asarray, boxes.solid(0.1))
    ball, start = jax.tree.map(jnp.asarray, (Ball(), thrown(1)))

    def results():
        damper = hj.Sampled(lambda s: -s.v, dt)
        return (
            hj.simulate(box, boxes.dropped(np.ones(4)), t1, dt, save_every=count).q,
            hj.simulate(ball, start, t1, rtol=rtol, atol=rtol, max_events=count).final.q,
            hj.find_orbit(ball, start, "floor.impact", dt=dt, max_period=t1).period,
            hj.lyapunov_exponents(ball, start, t1, dt, control=damper),
        )

    assert [x.shape for x in jax.eval_shape(results)] == [(31, 7), (2,), (), (4,)]


def test_event_times_by_number():
    events = fly(Ball(), thrown(1), 2.0).events
    times = jax.jit(jax.vmap(lambda k: events.time("floor.impact", k)))(np.array([0, 1, 2, -1]))
    assert_allclose(times, [FALL, 3 * FALL, np.nan, 3 * FALL])


def test_an_empty_interval():
    run = fly(Ball(), thrown(1, 2), 0.0)
    assert_array_equal([run.final.q, run.final.v], [[0, 1], [0, 2]])


def test_a_start_on_the_floor():
    assert fly(Ball(), thrown(0), 1.0).closed["floor"].all()
    arriving = fly(Ball(), thrown(0, -1), 0.1)
    assert_allclose([arriving.v[0, 1], *arriving.events.times("floor.impact")], [-1, 0])


def test_a_held_input_lifts_a_resting_ball():
    hold = hj.Hold([0.123, 0.5, 0.777], [[0, 5], [0, G + 2], [0, G]])
    run = fly(Ball(), thrown(0), 1.0, control=hold)
    assert_allclose(run.events.times("floor.release"), [0.5])
    assert_allclose(run.contact_force["floor"][:11:5], [G, G - 5, 0])
    assert_allclose(run.final.q[1], 0.277**2 + 2 * 0.277 * 0.223, 1e-13)


def test_a_traced_start_time():
    final = jax.jit(lambda s: hj.simulate(Ball(), s, 1.0, 0.1, method=MIDPOINT, throw=False))
    assert_allclose(final(thrown(9).replace(t=0.45)).final.q[1], 9 - G * 0.55**2 / 2)
    assert final(thrown(9).replace(t=-1.0)).status == hj.Status.invalid_input


def test_a_long_run_takes_the_same_steps_as_its_parts():
    """Only the long one is worth the faster loop for ordinary steps."""
    pendulum = hj.models.StopPendulum.controlled(0.5)
    whole = hj.simulate(pendulum, pendulum.start(), 20.0, steps=5000, method=MIDPOINT)
    first = hj.simulate(pendulum, pendulum.start(), 10.0, steps=2500, method=MIDPOINT)
    second = hj.simulate(pendulum, first.final, 20.0, steps=2500, method=MIDPOINT)
    assert_allclose(whole.q, np.concatenate([first.q, second.q[1:]]), atol=1e-10)
    closings = np.concatenate([part.events.times("stop.close") for part in (first, second)])
    assert_allclose(whole.events.times("stop.close"), closings, 1e-9)


class Groove(hj.System):
    """A point that falls into a tilted groove, and watches its own speed and position."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 - 9.81 * s.q[1]

    def contacts(self):
        return {"sides": hj.Contact(lambda s: s.q[1] + jnp.array([0.7, -1.3]) * s.q[0])}

    def transitions(self):
        guards = {"x": lambda s: s.q[0], "across": lambda s: s.v[0], "apex": lambda s: s.v[1]}
        return {name: hj.Transition(guard) for name, guard in guards.items()}


def test_guards_that_contacts_hold_at_zero_do_not_fire():
    run = hj.simulate(Groove(), hj.State([0, 0], [0, 1]), 6.0, 0.01, method=MIDPOINT)
    assert run.closed["sides"][-1].all()
    assert [int(run.events.count(name)) for name in ("x", "across", "apex")] == [0, 0, 1]
