"""One model with a clock, a counter, a constant in memory, a turn, and a constraint."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj


class Rotor(hj.System):
    """A rotor, geared to a wheel, whose speed is reset at every turn from its last two speeds.

    With `w` the speed, the reset is w' = 1 + gain·(w - 1) - lag·(previous - 1), so the multipliers
    solve λ² - gain λ + lag = 0. The speed is timed by a clock. The guard
    `"tick"` grazes when `offset` is 1.
    """

    gain: float = 0.5
    lag: float = 0.5
    offset: float = 1.5
    bend: float = 0.0

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def constraints(self, s):
        return jnp.sin(s.q[1] - 2 * s.q[0])

    def transitions(self):
        def govern(s):
            m = s.memory
            speed = 2 * jnp.pi / (s.t - m["clock"])
            new = m["goal"] + self.gain * (speed - 1) - self.lag * (m["previous"] - 1)
            new -= self.bend * (speed - 1) ** 2
            memory = m | {"clock": s.t, "previous": speed, "turns": m["turns"] + 1}
            return s.replace(v=new * jnp.array([1.0, 2.0]), memory=memory)

        return {
            "turn": hj.Transition(lambda s: -jnp.sin(s.q[0]), govern),
            "tick": hj.Transition(lambda s: self.offset + jnp.sin(s.q[0])),
        }


@pytest.fixture(scope="module")
def orbit():
    memory = {"clock": 3.0, "previous": 0.9, "turns": 0, "goal": 1.0}
    guess = hj.State([-0.02, 0.01], [1.1, 2.1], t=3.0, memory=memory)
    return hj.find_orbit(Rotor(), guess, "turn", dt=0.05, max_period=10.0)


def test_clock_turn_counter_and_constraint(orbit):
    assert orbit.ok and orbit.state.memory["goal"] == 1
    assert_allclose([orbit.period, *orbit.state.v], [2 * np.pi, 1, 2], 1e-9)
    assert_allclose([orbit.state.t, orbit.state.memory["clock"]], 3, 1e-7)
    assert_allclose(np.poly(orbit.multipliers[:2]), [1, -0.5, 0.5], 1e-8)
    assert_allclose(orbit.multipliers[2:], 0, atol=1e-4)


def test_neimark_sacker_point(orbit):
    (point,) = hj.continue_orbit(Rotor(), orbit, "lag", (0.4, 1.3)).bifurcations
    assert point.kind == "neimark_sacker"
    assert_allclose(point.parameter, 1, 1e-7)


def test_neimark_sacker_curve_ends_at_a_resonance(orbit):
    (point,) = hj.continue_orbit(Rotor(), orbit, "lag", (0.4, 1.3)).bifurcations
    curve = hj.continue_bifurcation(Rotor(), point, ("gain", "lag"), ((-3.0, 1.0), (0.0, 2.0)))
    assert curve.ok and [point.kind for point in curve.bifurcations] == ["end"]
    assert_allclose(curve.parameters[:, 1], 1, 1e-7)
    assert_allclose(curve.parameters[[0, -1], 0], [-2, 1], 1e-4)


def test_transcritical_point_and_the_other_branch(orbit):
    """With w′ - 1 = gain·(w - 1) - lag·(previous - 1) - bend·(w - 1)², a second speed is fixed."""
    system = Rotor(bend=2.0)
    (point,) = hj.continue_orbit(system, orbit, "gain", (0.4, 1.8)).bifurcations
    assert point.kind == "branch_point"
    assert_allclose(point.parameter, 1.5, 1e-8)
    other = hj.continue_orbit(system, point, "gain", (1.2, 1.8))
    assert other.ok and list(other.parameter[[0, -1]]) == [1.2, 1.8]
    assert_allclose(other.state.v[:, 0], 1 + (other.parameter - 1.5) / 2, 1e-7)
    assert other.stable[-1] and not other.stable[0]


def test_branch_goes_on_through_a_harmless_grazing(orbit):
    branch = hj.continue_orbit(Rotor(), orbit, "offset", (0.8, 1.5))
    (point,) = branch.bifurcations
    assert point.kind == "grazing" and branch.parameter[0] == 0.8
    assert_allclose(point.parameter, 1, 1e-6)
