"""Coefficients of friction as numbers and as functions, and static friction."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj


class Pulled(hj.System):
    """A block under the force t, whose sliding friction grows with its speed."""

    static: float = 1.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 + s.t * s.q[0]

    def contacts(self):
        return {
            "floor": hj.Friction(
                lambda s: s.v[0],
                lambda s: 0.5 + jnp.abs(s.v[0]),
                lambda s, a: 1.0,
                static_friction=self.static,
            )
        }


def test_time_stepping_reads_both_coefficients():
    run = hj.simulate(Pulled(), hj.State([0.0], [0.0]), t1=2.0, dt=1e-4)
    # From t = 1, v' = t - 0.5 - v.
    assert abs(run.final.v[0] - (0.5 + 0.5 / jnp.e)) < 2e-4
    assert jnp.all(run.sticking["floor"][run.t < 0.999])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"friction": 0.5, "static_friction": 0.4, "slip": lambda s: s.v[0]}, "below its friction"),
        ({"static_friction": 0.4}, "no slip"),
        ({"friction": lambda s: 0.4}, "no slip"),
        ({"friction": lambda s: s.v, "slip": lambda s: s.v[0]}, "friction of contact 'floor'"),
        ({"friction": lambda s: None, "slip": lambda s: s.v[0]}, "return statement"),
    ],
)
def test_a_wrong_coefficient_is_named(options, message):
    class Wrong(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2

        def contacts(self):
            return {"floor": hj.Contact(lambda s: s.q[1], **options)}

    with pytest.raises((ValueError, TypeError), match=message):
        hj.simulate(Wrong(), hj.State([0.0, 1.0], [0.0, 0.0]), t1=1.0, dt=0.1)


class Belt(hj.System):
    """A mass on a spring and a belt. Friction is bounded by 1 at rest, and by 0.5 in a slide."""

    speed: float = 0.2
    is_hidden: bool = eqx.field(static=True, default=False)

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def contacts(self):
        def slip(s):
            return s.v[0] - self.speed

        def load(s, _):
            return jnp.where(jnp.abs(slip(s)) < 1e-9, 1, 0.5)

        if self.is_hidden:
            return {"belt": hj.Friction(slip, 1.0, load)}
        return {"belt": hj.Friction(slip, 0.5, lambda s, a: 1.0, static_friction=1.0)}

    def transitions(self):
        return {"turn": hj.Transition(lambda s: s.v[0])}


@pytest.mark.parametrize(("method", "is_hidden"), [(hj.Moreau(), True), (hj.Rattle(), False)])
def test_breaking_loose_has_its_derivative(method, is_hidden):
    def period(speed):
        start = hj.State([0.0031], [0.1])
        events = hj.simulate(Belt(speed, is_hidden), start, 20.0, 1e-3, method=method).events
        return events.time("turn", 1) - events.time("turn", 0)

    def exact(speed):
        return 2 * jnp.pi - 2 * jnp.arctan(0.5 / speed) + 1 / speed

    found, true = (jax.jvp(f, (0.2,), (1.0,)) for f in (period, exact))
    # The hidden law holds on until the slip is 1e-9, which takes 1e-4 of a second.
    np.testing.assert_allclose(found, true, rtol=1e-4 if is_hidden else 1e-5)


class Table(hj.System):
    """A plank on three feet, pulled by the force t."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 + s.t * s.q[0] - s.q[1]

    def contacts(self):
        def gaps(s):
            return s.q[1] + np.array([-1, 0.3, 1]) * s.q[2]

        def slips(s):
            return jnp.full(3, s.v[0] + 0.4 * s.v[2])

        return {"feet": hj.Contact(gaps, 0.0, 0.3, slips, static_friction=0.777)}


@pytest.mark.parametrize("method", [hj.Moreau(), hj.Rattle()], ids=["Moreau", "Rattle"])
def test_redundant_feet_break_loose_together(method):
    run = hj.simulate(Table(), hj.State(np.zeros(3), np.zeros(3)), 1.0, 0.01, method=method)
    assert float(run.final.v[0]) == pytest.approx((1 - 0.777**2) / 2 - 0.3 * 0.223, abs=1e-8)


class Pushed(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2

    def contacts(self):
        return {"floor": hj.Friction(lambda s: s.v[0], 0.3, lambda s, a: 10.0, static_friction=0.5)}


@pytest.mark.parametrize("method", [hj.Moreau(), hj.Rattle(), hj.Variational()])
def test_an_input_breaks_a_block_loose_on_or_off_the_grid_and_it_rests_again(method):
    """It gains the speed 3 (1.5 - t) and loses it at the same rate."""

    def distance(t):
        push = hj.Hold(jnp.array([0, t, 1.5]), [[4.0], [6.0], [0.0]])
        start = hj.State([0.0], [0.0])
        return hj.simulate(Pushed(), start, 4.0, 0.01, method=method, control=push).final.q[0]

    times = np.linspace(0.5037, 0.9, 8)
    distances, slopes = jax.vmap(jax.value_and_grad(distance))(times)
    np.testing.assert_allclose(distances, 3 * (1.5 - times) ** 2, rtol=1e-10)
    np.testing.assert_allclose(slopes, -6 * (1.5 - times), rtol=1e-9)
