import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj

SLIDING = hj.State([0, 0, 0], [-1, 0, 1])


class Sleigh(hj.System):
    """Chaplygin's. Its blade is lifted in mode 1, and a wall stands behind it."""

    offset: float = 0.5
    wall: float = -10.0
    lowered: float = 100.0

    def sideways(self, s):
        return -s.v[0] * jnp.sin(s.q[2]) + s.v[1] * jnp.cos(s.q[2])

    def lagrangian(self, s):
        turning = self.offset * s.v[2] * self.sideways(s) + 1.25 * s.v[2] ** 2 / 2
        return (s.v[0] ** 2 + s.v[1] ** 2) / 2 + turning

    def velocity_constraints(self, s):
        return jnp.where(s.mode == 0, self.sideways(s), 0)

    def contacts(self):
        return {"wall": hj.Contact(lambda s: s.q[0] - self.wall, 1.0)}

    def transitions(self):
        return {"lower": hj.Transition(lambda s: self.lowered - s.t, lambda s: s.replace(mode=0))}


class BallOnTurntable(hj.System):
    quaternions = (2,)

    def lagrangian(self, s):
        return (s.v[:2] @ s.v[:2] + 0.4 * s.v[2:] @ s.v[2:]) / 2

    def velocity_constraints(self, s):
        spin = hj.rotate(s.q[2:], s.v[2:])
        return s.v[:2] + jnp.array([s.q[1] - spin[1], spin[0] - s.q[0]])


def slide(sleigh, start=SLIDING, steps=40):
    return hj.simulate(sleigh, start, 5.0, steps=steps, method=hj.Variational(6))


def test_the_sleigh_has_the_methods_order():
    errors = [
        np.abs(
            slide(Sleigh(), steps=n).final.q
            - np.array([-2.7646533179, -2.4506828905, 4.6482989953])
        )
        for n in (20, 40)
    ]
    assert errors[1].max() < 1e-8
    assert np.log2(errors[0].max() / errors[1].max()) == pytest.approx(6, abs=0.2)


def test_an_impact_keeps_the_constraint_and_the_energy_and_has_its_derivative():
    run = slide(Sleigh(wall=-0.9))
    assert run.events.count("wall.impact") > 0
    assert abs(Sleigh().sideways(run.events.states("wall.impact")[1])) < 1e-14
    np.testing.assert_allclose(run.energy, run.energy[0], rtol=1e-8)

    def end(p):
        return slide(Sleigh(*p)).final.q[1]

    p = np.array([0.5, -0.9])
    differences = [(end(p + d) - end(p - d)) / 2e-6 for d in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(end)(p), differences, rtol=1e-7)


def test_a_mode_switches_a_constraint_on_by_a_plastic_impact():
    run = slide(Sleigh(offset=0.0, lowered=1.0), SLIDING.replace(mode=1))
    before, after = run.events.states("lower")
    np.testing.assert_allclose(before.v, SLIDING.v, atol=1e-14)
    np.testing.assert_allclose(after.v, [-(np.cos(1) ** 2), -np.cos(1) * np.sin(1), 1], atol=1e-14)


def test_the_disc_follows_its_known_path_without_drift_of_energy():
    disc = hj.models.RollingDisc()
    run = hj.simulate(disc, disc.start(), 3000.0, 0.01, save_every=100)
    np.testing.assert_allclose(run.q[3, 2:4], [-1.4802930307, 0.2006846245], atol=2e-6)
    early, late = np.split(np.abs(run.energy[1:] - run.energy[0]), 2)
    assert late.max() < 1.1 * early.max() < 1e-5


def test_a_ball_on_a_turntable_circles_at_two_sevenths_of_its_rate():
    start = hj.State([1, 0, 1, 0, 0, 0], [0, 0.5, 0.5, 0, 2])
    run = hj.simulate(BallOnTurntable(), start, 7 * np.pi, 0.05)
    angle = 2 / 7 * run.t
    circle = np.stack([1 + 1.75 * (np.cos(angle) - 1), 1.75 * np.sin(angle)], axis=1)
    np.testing.assert_allclose(run.q[:, :2], circle, atol=1e-5)


def test_mistakes_are_named():
    class Cruising(Sleigh):
        def velocity_constraints(self, s):
            return s.v[:2] @ s.v[:2] - 1

    class Scattered(Sleigh):
        def velocity_constraints(self, s):
            return jnp.zeros(1).at[0].add(self.sideways(s))

    with pytest.raises(ValueError, match="not affine"):
        slide(Cruising())
    jax.eval_shape(slide, Scattered())
    with pytest.raises(hj.SimulationError, match="violates a constraint"):
        slide(Sleigh(), SLIDING.replace(v=[1, 1, 0]))
