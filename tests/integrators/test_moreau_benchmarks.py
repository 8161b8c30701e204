"""The standard benchmarks of frictional contact. Expected values are closed forms unless named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj

G, SLOPE, REST = 9.81, np.pi / 6, [0.0, 0.0, 0.0]


class Body(hj.System):
    """A disc (x, y, angle) on a tilted floor, with a spring along it. Radius zero is a block."""

    friction: float = 0.5
    restitution: float = 0.0
    slope: float = 0.0
    radius: float = 0.0
    stiffness: float = 0.0

    def lagrangian(self, s):
        kinetic = s.v[0] ** 2 + s.v[1] ** 2 + 0.005 * s.v[2] ** 2
        height = jnp.cos(self.slope) * s.q[1] - jnp.sin(self.slope) * s.q[0]
        return (kinetic - self.stiffness * s.q[0] ** 2) / 2 - G * height

    def contacts(self):
        def slip(s):
            return s.v[0] + self.radius * s.v[2]

        return {"floor": hj.Contact(lambda s: s.q[1], self.restitution, self.friction, slip)}


def run(system, q, v, t1=1.0):
    return hj.simulate(system, hj.State(q, v), t1, steps=200, throw=False)


@jax.jit
def derivatives(body, q, v, t1):
    """Of the final q, v and first impact time, in the body, q and v."""

    def outcome(body, q, v):
        trajectory = run(body, q, v, t1)
        impact = jnp.nan_to_num(trajectory.events.time("floor.impact"))
        return jnp.concatenate([trajectory.final.q, trajectory.final.v, impact[None]])

    return jax.jacrev(outcome, (0, 1, 2))(body, q, v)


def sensitivity(body, q, v, t1=1.0):
    return derivatives(body, jnp.array(q), jnp.array(v), t1)


def test_a_block_held_by_friction_does_not_creep():
    trajectory = run(Body(0.7, slope=SLOPE), REST, REST)
    assert np.abs(trajectory.q).max() < 1e-17 and trajectory.sticking["floor"].all()
    np.testing.assert_allclose(trajectory.contact_force["floor"], G * np.cos(SLOPE))
    np.testing.assert_allclose(trajectory.friction_force["floor"], -G * np.sin(SLOPE))


def test_a_block_slides_down():
    trajectory = run(Body(0.3, slope=SLOPE), REST, REST)
    assert trajectory.final.q[0] == pytest.approx(1.17814362, abs=1e-8)
    assert not trajectory.sticking["floor"].any()
    np.testing.assert_allclose(trajectory.slip["floor"], trajectory.v[:, 0], atol=1e-14)
    np.testing.assert_allclose(trajectory.friction_force["floor"][1:], -0.3 * G * np.cos(SLOPE))


def test_a_block_stops_on_the_slope():
    trajectory = run(Body(0.7, slope=SLOPE), REST, [1.0, 0, 0])
    assert trajectory.final.q[0] == pytest.approx(0.479848, abs=1e-6)
    np.testing.assert_array_equal(trajectory.sticking["floor"], trajectory.t > 0.959696)


def test_the_sliding_distance_and_its_derivative():
    assert run(Body(), REST, [2.0, 0, 0]).final.q[0] == pytest.approx(0.4077472, abs=1e-7)
    assert sensitivity(Body(), REST, [2.0, 0, 0])[0].friction[0] == pytest.approx(-0.8154944)


def test_a_disc_begins_to_roll():
    trajectory = run(Body(0.2, radius=0.1), REST, [3.0, 0, 0])
    np.testing.assert_allclose([trajectory.final.q[0], trajectory.final.v[0]], [2.254842, 2])
    np.testing.assert_array_equal(trajectory.sticking["floor"], trajectory.t > 0.509684)


def test_a_head_on_impact_has_the_true_derivatives():
    """The plain scheme gives +1 for the derivative of the height in itself, at every step size."""
    height, speed, e = 3.0, -1.0, 0.5

    def exact(height, speed):
        arrival = jnp.sqrt(speed**2 + 2 * G * height)
        left = 1 - (speed + arrival) / G
        return jnp.stack([e * arrival * left - G * left**2 / 2, e * arrival - G * left, 1 - left])

    by_body, by_q, by_v = sensitivity(Body(0.5, e), [0, height, 0], [0, speed, 0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((by_body, by_q, by_v)))
    found = [by[np.array([1, 4, 6]), 1] for by in (by_q, by_v)]
    np.testing.assert_allclose(found, jax.jacfwd(exact, (0, 1))(height, speed), rtol=1e-9)
    at_once = sensitivity(Body(0.5, e), REST, [0, -1.0, 0], 1e-9)[2]
    assert at_once[4, 1] == pytest.approx(-0.5, abs=1e-7)


def test_the_derivative_through_a_reversal_of_slip_converges():
    """Friction moves a spring's centre to and fro. The plain scheme misses the saltation."""
    rate, shift = 10.0, 0.2 * G / 100

    def exact(speed, t1):
        amplitude = jnp.hypot(shift, speed / rate)
        turn = jnp.arctan2(speed / rate, shift) / rate
        return shift + (amplitude - 2 * shift) * jnp.cos(rate * (t1 - turn))

    for t1 in (0.2, 0.3, 0.4):
        found = sensitivity(Body(0.2, stiffness=rate**2), REST, [1.0, 0, 0], t1)[2][0, 0]
        assert found == pytest.approx(float(jax.grad(exact)(1.0, t1)), abs=2e-5)


def test_bounces_end_in_rolling_contact():
    trajectory = run(Body(0.2, 0.5, radius=0.1), [0, 1.0, 0], [3.0, 0, 0], 2.0)
    fall = np.sqrt(2 / G)
    np.testing.assert_allclose(trajectory.events.times("floor.impact")[:2], [fall, 2 * fall])
    np.testing.assert_allclose(trajectory.events.times("floor.close"), [3 * fall], atol=2e-4)
    # Angular momentum about the contact is kept, whatever the impulses.
    np.testing.assert_allclose(trajectory.final.v, [2, 0, -20], atol=1e-12)
    assert trajectory.ok and trajectory.q[:, 1].min() > -1e-14


@pytest.mark.parametrize(
    ("q", "v", "status"),
    [([0, -1.0, 0], REST, "inside_obstacle"), (REST, [np.nan, 0, 0], "non_finite")],
)
def test_a_bad_start_sets_the_status(q, v, status):
    assert run(Body(), q, v).status == getattr(hj.Status, status)


def test_an_unstable_step_sets_the_status():
    trajectory = run(Body(0.0, stiffness=2e5), [1.0, 0, 0], REST)
    assert trajectory.status == hj.Status.step_too_long


class Rod(hj.System):
    friction: float = 5 / 3

    def lagrangian(self, s):
        return (s.v[0] ** 2 + s.v[1] ** 2 + s.v[2] ** 2 / 3) / 2 - 10 * s.q[1]

    def contacts(self):
        def slip(s):
            return s.v[0] - jnp.sin(s.q[2]) * s.v[2]

        return {"tip": hj.Contact(lambda s: s.q[1] - jnp.sin(s.q[2]), 0.0, self.friction, slip)}


def test_painleves_rod_jams_with_first_order():
    start, jumped = [0, np.sin(np.pi / 3), np.pi / 3], np.array([9, 27**0.5, 108**0.5]) / 16
    errors = [np.abs(run(Rod(), start, [1.0, 0, 0], t1).v[1] - jumped).max() for t1 in (0.1, 0.01)]
    assert errors[1] < 3e-4 and errors[0] / errors[1] == pytest.approx(10, rel=0.02)


def test_rods_thrown_at_random_never_fail_or_sink():
    random = np.random.default_rng(0)
    for _ in range(100):
        angle, turning, above = (
            random.uniform(0.1, 1.5),
            3 * random.normal(),
            random.choice([0, 0.5]),
        )
        q = [0, np.sin(angle) + above, angle]
        v = [3 * random.normal(), np.cos(angle) * turning, turning]
        trajectory = run(Rod(random.uniform(0, 3)), q, v, 3.0)
        assert trajectory.ok and np.min(trajectory.q[:, 1] - np.sin(trajectory.q[:, 2])) > -1e-7
