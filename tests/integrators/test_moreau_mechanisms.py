"""Redundant and spatial contacts, constraints, transitions, inputs and nested derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj

G = 9.81


class Crate(hj.System):
    """A point mass that touches the floor six times over, pulled along it."""

    pull: jax.Array
    friction: float = 0.5

    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q[2] + self.pull @ s.q[:2]

    def contacts(self):
        def slip(s):
            return jnp.tile(s.v[:2], (6, 1))

        return {"floor": hj.Contact(lambda s: jnp.full(6, s.q[2]), 0.0, self.friction, slip)}


def push(pull, height=0.0, v=(0.0, 0.0)):
    start = hj.State([0.0, 0.0, height], [*v, 0.0])
    return hj.simulate(Crate(jnp.array(pull)), start, 1.0, steps=100)


@pytest.mark.parametrize("angle", [0.0, 0.4, np.pi / 4, 2.0])
def test_the_cone_is_round(angle):
    way = np.array([np.cos(angle), np.sin(angle)])
    held, moved = push(0.999 * 0.5 * G * way), push(1.001 * 0.5 * G * way)
    assert np.abs(held.q).max() < 1e-15 and held.sticking["floor"].all()
    np.testing.assert_allclose(moved.final.q[:2], 0.001 * 0.5 * G * way / 2, atol=1e-12)
    np.testing.assert_allclose(moved.contact_force["floor"].sum(axis=1), G)
    np.testing.assert_allclose(
        moved.friction_force["floor"][-1].sum(axis=0), -0.5 * G * way, atol=1e-9
    )


def test_redundant_contacts_land_slide_and_stop_as_one():
    trajectory, fall = push([0.0, 0.0], 0.1, (1.8, 2.4)), np.sqrt(0.2 / G)
    landed = 3 - 0.5 * G * fall
    distance = 3 * fall + landed**2 / G
    np.testing.assert_allclose(trajectory.final.q, [0.6 * distance, 0.8 * distance, 0], atol=1e-12)
    np.testing.assert_allclose(trajectory.events.times("floor.close"), [fall] * 6)
    assert trajectory.events.count("floor.release") == 0


class Bead(hj.System):
    """A pendulum in Cartesian coordinates that counts its swings through the bottom."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q[1]

    def constraints(self, s):
        return s.q @ s.q - 1

    def transitions(self):
        return {"pass": hj.Transition(lambda s: s.q[0], lambda s: s.replace(mode=s.mode + 1))}


def test_constraints_hold_and_until_stops_in_single_precision():
    start = hj.State(np.float32([1, 0]), np.float32([0, 0]))
    settings = {"method": hj.Moreau(), "until": "pass", "occurrences": 2, "save_every": 10}
    trajectory = hj.simulate(Bead(), start, 5.0, 1e-3, progress=True, **settings)
    quarter = 1.8540746773 / np.sqrt(G)  # K(1/2)
    np.testing.assert_allclose(trajectory.events.times("pass"), [quarter, 5 * quarter], rtol=3e-3)
    assert trajectory.final.mode == 2 and trajectory.q.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(trajectory.q, axis=1), 1, atol=5e-7)


def test_the_hoppers_return_map_has_its_multiplier():
    """The damping switches at lift-off. Zelei and Insperger (2018) give 0.4714."""
    hopper = hj.models.Hopper()

    def hop(x):
        start = hj.State([x[0], 0.0], [x[1], 0.0], closed={"ground": False})
        settings = {"method": hj.Moreau(), "until": "ground.release", "save_every": None}
        end = hj.simulate(hopper, start, 1.0, 1e-4, throw=False, **settings).final
        return jnp.stack([end.q[0], end.v[0]]), end.t

    jacobian, period = jax.jit(jax.jacfwd(hop, has_aux=True))(
        jnp.array([1.0190918566, 1.7403481061])
    )
    assert period == pytest.approx(0.5482406609, abs=3e-5)
    assert np.abs(np.linalg.eigvals(jacobian)).max() == pytest.approx(0.4713876308, abs=5e-4)


class Slider(hj.System):
    """Its load grows with its deceleration, as that of a front wheel does."""

    friction: float = 0.5

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def contacts(self):
        return {"pad": hj.Friction(lambda s: s.v[0], self.friction, lambda s, a: G - a[0] / 2)}

    def transitions(self):
        return {"rest": hj.Transition(lambda s: s.v[0], terminal=True)}


def test_second_derivatives_in_a_batch_with_a_failed_member():
    """A held force brakes from a time off the grid, until the slider comes to rest."""

    def distance(x, speed):
        hold = hj.Hold(x[1:2], x[2:, None])
        start = hj.State([0.0], speed[None])
        trajectory = hj.simulate(Slider(x[0]), start, 1.0, steps=7, control=hold, throw=False)
        return jnp.where(trajectory.ok, trajectory.final.q[0] + trajectory.final.t, 0)

    def exact(x, speed):
        first, second = (x[0] * G - jnp.array([0, x[2]])) / (1 - x[0] / 2)
        left = speed - first * x[1]
        return (speed + left) / 2 * x[1] + x[1] + (left**2 / 2 + left) / second

    def hessian(function, speeds):
        return jax.hessian(lambda x: jnp.sum(jax.vmap(function, (None, 0))(x, jnp.array(speeds))))

    x = jnp.array([0.5, 0.1, -1.0])
    found = jax.jit(hessian(distance, [2.0, np.nan, 3.0]))(x)
    np.testing.assert_allclose(found, hessian(exact, [2.0, 3.0])(x), rtol=1e-8)


def test_mistakes_are_named_before_compiling():
    class Skewed(Slider):
        def contacts(self):
            return {"pad": hj.Friction(lambda s: jnp.tile(s.v, 3), 0.5, lambda s, a: G)}

    start = hj.State([0.0], [1.0])
    with pytest.raises(ValueError, match="slip of contact 'pad' has shape"):
        hj.simulate(Skewed(), start, 1.0, 0.1)
    with pytest.raises(ValueError, match="does not take the friction of 'pad'"):
        hj.simulate(Slider(), start, 1.0, 0.1, method=hj.Variational(2, collision="energy"))
    with pytest.raises(ValueError, match="locates the event 'pad.stick'"):
        hj.simulate(Slider(), start, 1.0, 0.1, until="pad.stick")
    with pytest.raises(ValueError, match="friction coefficient of contact 'pad'"):
        hj.simulate(Slider(-1.0), start, 1.0, 0.1)


class Charge(hj.System):
    """A magnetic field does no work, so the speed is 1 - t / 10."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 + 5 * (s.q[0] * s.v[1] - s.q[1] * s.v[0])

    def contacts(self):
        return {"plane": hj.Friction(lambda s: s.v, 0.1, lambda s, a: 1.0)}


def test_energy_from_explicit_gyroscopic_forces_is_noticed():
    start = hj.State([0, 0], [1, 0])
    fine, coarse = (
        hj.simulate(Charge(), start, t1, steps=3000, save_every=None, throw=False) for t1 in (1, 30)
    )
    assert fine.ok and jnp.linalg.norm(fine.final.v) == pytest.approx(0.9, rel=0.02)
    assert coarse.status == hj.Status.step_too_long


class OnTable(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2 - s.q[0]

    def contacts(self):
        return {"table": hj.Contact(lambda s: s.q[0] + s.t**3 / 60)}


def test_a_mass_rides_on_a_table_that_starts_without_acceleration():
    run = hj.simulate(OnTable(), hj.State([0.0], [0.0]), 2.0, 0.01, method=hj.Moreau())
    assert abs(run.final.q[0] + 8 / 60) < 1e-14
