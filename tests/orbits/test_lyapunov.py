"""On a stable orbit the exponents are log|multiplier| / period, and 0. Multipliers are SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.models import BouncingBall, Hopper
from tests.orbits.oscillators import MULTIPLIER, PERIOD, Belt, VanDerPol


def of_van_der_pol(mu, **options):
    return hj.lyapunov_exponents(VanDerPol(mu), hj.State([2.1], [0.0]), 200.0, 2e-2, **options)


def test_a_limit_cycle():
    assert_allclose(of_van_der_pol(1.0), [0, np.log(MULTIPLIER) / PERIOD], 0, 1e-5)


class Slowed(VanDerPol):
    second: float = 1.0

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q / self.second**2) / 2

    def force(self, s):
        return super().force(s) / self.second


@pytest.mark.parametrize("second", [1e-9, 1e9])
def test_the_unit_of_time_loses_no_direction(second):
    system, start = Slowed(second=second), hj.State([2.1], [0.0])
    exponents = hj.lyapunov_exponents(system, start, 200 * second, 2e-2 * second)
    assert_allclose(exponents * second, [0, np.log(MULTIPLIER) / PERIOD], 0, 1e-5)


def test_a_failed_run_raises_or_gives_nan():
    with pytest.raises(hj.SimulationError):
        of_van_der_pol(-1.0)
    assert np.isnan(of_van_der_pol(-1.0, throw=False)).all()
    with pytest.raises(ValueError, match="Raise t1"):
        hj.lyapunov_exponents(VanDerPol(), hj.State([2.0], [0.0]), 1.0, 0.1)


def test_a_sweep_marks_the_member_that_fails():
    result = hj.sweep(lambda mu: of_van_der_pol(mu), {"mu": [1.0, -1.0]}, progress=False)
    assert list(result.ok) == [True, False]
    assert_allclose(result.values[0], [0, np.log(MULTIPLIER) / PERIOD], 0, 1e-5)


def test_a_plastic_impact_forgets_two_directions():
    exponents = hj.lyapunov_exponents(Hopper(), hj.State([1.05, 0.0], [1.8, 0.0]), 40.0, 2e-3)
    assert_allclose(exponents, [0, np.log(0.4713876308) / 0.5482406609, -np.inf, -np.inf], 0, 1e-4)


def test_a_batch_of_bouncing_balls_from_order_to_chaos():
    """While the multipliers of one bounce a period are complex, their modulus is e."""

    def exponents(amplitude):
        ball = BouncingBall(0.8, amplitude=amplitude, frequency=4 * np.pi)
        return hj.lyapunov_exponents(ball, hj.State([0.8 * amplitude], [2.45], 0.07), 100.0, 1e-2)

    regular, chaotic = jax.vmap(exponents)(jnp.array([0.035, 0.2]))
    assert_allclose(regular, 2 * np.log(0.8), 0, 1e-3)
    assert chaotic[0] > 0.5


@pytest.mark.parametrize(("method", "dt"), [(hj.Moreau(), 2e-3), (hj.Variational(), 0.1)])
def test_sticking_forgets_one_direction(method, dt):
    exponents = hj.lyapunov_exponents(Belt(), hj.State([0.0], [0.2]), 300.0, dt, method=method)
    assert_allclose(exponents, [0, -np.inf], 0, 1e-3)


class Lagged(hj.System):
    """An oscillator that is damped through a lag."""

    lag: float

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def force(self, s):
        return s.aux - 3 * s.v + jnp.cos(2 * s.t)

    def aux_rates(self, s, u):
        return -(s.aux + 0.3 * s.v) / self.lag


def of_lag(lag):
    return hj.lyapunov_exponents(Lagged(lag), hj.State([1.0], [0.0], aux=jnp.zeros(1)), 40.0, 0.02)


@pytest.mark.parametrize("lag", [0.1, 0.01, 0.001])
def test_a_fast_decay_is_finite(lag):
    exact = np.linalg.eigvals([[0, 1, 0], [-1, -3, 1], [0, -0.3 / lag, -1 / lag]]).real
    assert_allclose(of_lag(lag), np.sort(exact)[::-1], 1e-3)


def test_a_decay_beyond_the_steps_is_nan_and_explained():
    with pytest.warns(UserWarning, match="make dt 4 times shorter"):
        exponents = of_lag(1e-4)
    assert_allclose(exponents, [*np.sort(np.roots([1, 3.3, 1]))[::-1], np.nan], 1e-3)
