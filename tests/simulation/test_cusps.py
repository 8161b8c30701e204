"""Laws and gaps whose roots reach zero, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import hybridjax as hj
from hybridjax.numerics._interpreter import contains
from hybridjax.numerics._roots import CUSP, with_finite_slopes
from hybridjax.numerics._traced import Traced


class Tank(hj.System):
    """Torricelli's law, with a unit inflow from the time `opens`. `v` integrates the level."""

    k: float
    opens: float

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def force(self, s):
        return s.aux[None]

    def aux_rates(self, s, u):
        return jnp.where(s.t > self.opens, 1.0, 0) - self.k * jnp.sqrt(jnp.maximum(s.aux, 0))


class Drag(hj.System):
    k: float
    power: float

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def force(self, s):
        return -self.k * jnp.sign(s.v) * jnp.abs(s.v) ** self.power


@jax.jit
def drain(k, opens):
    def final(k):
        end = hj.simulate(Tank(k, opens), hj.State([0], [0], aux=1.0), 4.0, 0.05).final
        return end.v[0], end.aux

    integral, slope, level = jax.jvp(final, (k,), (1.0,), has_aux=True)
    return level, integral, slope


@pytest.mark.parametrize("k", [1.37, 2.5, 30.0])
def test_a_tank_runs_dry(k):
    """The level is (1 - k t / 2)². With k = 2.5 it reaches zero at the end of a step."""
    assert_allclose(drain(k, 9.0), [0, 2 / (3 * k), -2 / (3 * k**2)], atol=1e-12)


@pytest.mark.parametrize("k", [0.9, 1.2, 1.35, 2.05, 2.5])
def test_a_dry_tank_fills_again(k):
    """It takes the time -2 (r + log(1 - r)) / k² to reach r = k √level."""
    r = 0.5
    level, _, _ = drain(k, 4 + 2 * (r + np.log(1 - r)) / k**2)
    # The level starts with a term in t^(3/2), which lowers the order.
    assert_allclose(level, (r / k) ** 2, rtol=1e-3)


def test_a_steep_drag_stops_a_body_under_error_control():
    @jax.jit
    def coast(power):
        def final(k):
            end = hj.simulate(Drag(k, power), hj.State([0], [-1]), 6.0, rtol=1e-8).final
            return jnp.append(end.q, end.v)

        return jax.jvp(final, (1.37,), (1.0,))

    for power in (0.25, 0.5, 0.75):
        distance = 1 / (1.37 * (2 - power))
        assert_allclose(coast(power), [[-distance, 0], [distance / 1.37, 0]], atol=1e-8)


def test_a_forced_damper_reverses_many_times():
    class Shaken(Drag):
        def force(self, s):
            return super().force(s) - 40 * s.q + 3 * jnp.sin(5 * s.t)

    def rates(t, y):
        return [y[1], -2 * np.sign(y[1]) * abs(y[1]) ** 0.35 - 40 * y[0] + 3 * np.sin(5 * t)]

    run = hj.simulate(Shaken(2.0, 0.35), hj.State([0], [1]), 12.0, 0.05)
    reference = solve_ivp(rates, (0, 12), [0, 1], rtol=1e-8, atol=1e-9).y[0, -1]
    assert_allclose(run.final.q[0], reference, rtol=1e-3)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (lambda q, v: jnp.where(v > 0, jnp.sqrt(2 * v), 0), True),
        (lambda q, v: jnp.clip(v - q, 0, 1) ** 0.3, True),
        (lambda q, v: jnp.maximum(jnp.maximum(q, 0) ** 0.5 * (1 + v), 0), False),
        (lambda q, v: jnp.sign(v) * jnp.abs(v) ** 1.5, False),
        (lambda q, v: jnp.clip(v, -1, 1) - jnp.linalg.norm(v) * v, False),
        (lambda q, v: jnp.abs(q) * v / jnp.sqrt(v @ v + 1e-3), False),
    ],
)
def test_only_a_steep_root_of_what_is_driven_counts_as_a_cusp(law, expected):
    like = (jnp.ones(2), jnp.ones(2))
    function = Traced(lambda x: law(*x), like)
    repaired = with_finite_slopes(function, like, [True, True], False, [False, True])
    assert contains(repaired.jaxpr, (CUSP,)) == expected


@pytest.mark.parametrize("method", [hj.Variational(), hj.Moreau()], ids=["gauss", "moreau"])
def test_a_pin_that_starts_at_the_centre_of_its_bearing_is_clear_of_it(method):
    """There the gap's normal is all rounding. The pin bounces along a diameter."""

    class Pin(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2

        def contacts(self):
            return {"bearing": hj.Contact(lambda s: 0.05 - jnp.hypot(*(s.q - centre)), 1.0)}

    centre, v = np.array([0.1 + 0.2, 0]), np.array([0.6, 0.8])
    run = hj.simulate(Pin(), hj.State([0.3, 0], v), 0.12, 0.01, method=method)
    assert_allclose(run.final.q, centre - 0.02 * v, atol=1e-12)


def test_a_point_that_slides_into_a_half_disc_rebounds_from_its_vertical_edge():
    class Bump(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2 - s.q[1]

        def contacts(self):
            def gap(s):
                return s.q[1] - jnp.sqrt(jnp.maximum(0.09 - (s.q[0] - 0.1) ** 2, 1e-30))

            return {"ground": hj.Contact(gap, 0.5)}

    for speed in (1.0, 1.23, 1.37):
        run = hj.simulate(Bump(), hj.State([-0.5, 1e-15], [speed, 0]), 1.0, 0.01)
        assert_allclose(run.final.q, [-0.2 - (speed - 0.3) / 2, 0], atol=1e-6)
