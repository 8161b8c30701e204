"""Feedback along plans and orbits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import hybridjax as hj
from tests.control.test_fourth_order import SWING_UP, UP, CartPole
from tests.control.test_saving import DROP, METHODS
from tests.control.test_shooting import GRADIENT, Block, push


def gain_of(control, s):
    """-∂u/∂(q, v)."""
    return -np.hstack(jax.jacfwd(lambda q, v: control(s.replace(q=q, v=v)), (0, 1))(s.q, s.v))


@pytest.fixture(scope="module")
def swing_up():
    return hj.optimize(SWING_UP, hj.DMOC(steps=50, order=4))


def test_a_swing_up_is_followed_and_then_balanced(swing_up):
    control = hj.track(CartPole(), swing_up, Q=10.0, R=0.1)

    def run(q, control):
        return hj.simulate(CartPole(), hj.State(q, [0, 0]), 8.0, 0.01, control=control)

    assert_allclose(run([0, 0], control).q[:201:4], swing_up.trajectory.q, atol=2e-3)
    pushed = run([-0.3, 0.3], control)
    assert_allclose([pushed.final.q - UP, pushed.final.v], 0, atol=5e-3)
    assert abs(run([-0.3, 0.3], swing_up.control).final.q[0] - 1) > 0.3
    far = hj.State([50, 0], [0, 0], t=5.0)
    assert abs(control(far)) == 20
    assert abs(hj.track(CartPole(), swing_up, input_bounds=(-3, 3))(far)) == 3


class Loaded(CartPole):
    """With a load on the cart, torques on the pole, and an input that tips a leaning pole."""

    load: float = 0.0
    torque: float = 0.0
    gust: float = 0.0
    inertia: float = 1.0

    def lagrangian(self, s):
        return super().lagrangian(s.replace(v=s.v * jnp.sqrt(self.inertia)))

    def force(self, s):
        return jnp.array([-self.load, self.torque + self.gust * jnp.maximum(s.t - 3, 0)])

    def actuation(self, s, u):
        return u * jnp.array([1, (s.q[1] - UP[1]) / 10])


@pytest.mark.parametrize(("load", "inertia"), [(0.0, 1.0), (5.0, 1.0), (0.0, 1e6)])
def test_the_gain_at_rest_solves_the_algebraic_riccati_equation(swing_up, load, inertia):
    """The input that holds the load counts. The heavy cart takes a thousand plans to come back."""
    inverse = np.linalg.inv([[1.3, -0.15], [-0.15, 0.075]]) / inertia
    stiffness, Q, R = 0.15 * 9.81 + load / 10, np.array([1.0, 2, 3, 4]), 0.5
    A = np.block(
        [[np.zeros((2, 2)), np.eye(2)], [inverse @ np.diag([0, stiffness]), np.zeros((2, 2))]]
    )
    B = np.append([0, 0], inverse[:, 0])[:, None]
    exact = B.T @ solve_continuous_are(A, B, np.diag(Q), R) / R
    control = hj.track(Loaded(load=load, inertia=inertia), swing_up, Q, [R])
    rest = hj.State(UP, [0, 0], t=3.0)
    assert_allclose(gain_of(control, rest), exact, 1e-4)
    assert_allclose(control(rest), [load], atol=1e-6)


@pytest.mark.parametrize("change", [{"load": 30.0}, {"torque": 1.0}, {"gust": 1.0}])
def test_a_rest_that_cannot_be_held_warns(swing_up, change):
    with pytest.warns(UserWarning, match="no constant input") as caught:
        hj.track(Loaded(**change), swing_up)
    assert caught[0].filename == __file__


class Shaken(hj.System):
    """An unstable mass. With a `reach` of zero the input only acts on a second, which it drags."""

    frequency: float = 2.0
    reach: float = 1.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 + 2 * s.q[0] ** 2 - s.q[1] ** 2 / 2

    def force(self, s):
        return jnp.array([jnp.cos(self.frequency * s.t), s.q[0]]) - 0.1 * s.v

    def actuation(self, s, u):
        return u[0] * jnp.array([self.reach, 1])


def test_an_orbit_without_a_named_section_is_tracked_if_it_can_repeat():
    orbit = hj.find_orbit(Shaken(), hj.State([-0.1, 0], [0, 0]), dt=0.02, max_period=4.0)
    control = hj.track(Shaken(), orbit, Q=100.0, inputs=1)
    end = hj.simulate(Shaken(), hj.State([1, 0], [0, 0]), 40.0, 0.02, control=control).final
    assert_allclose(end.q[0], (np.exp(80j) / (-8 + 0.2j)).real, atol=1e-5)
    with pytest.warns(UserWarning, match="cannot repeat") as caught:
        hj.track(Shaken(frequency=2.5), orbit, inputs=1)
    with pytest.warns(UserWarning, match="do not settle") as unsettled:
        assert np.isfinite(hj.track(Shaken(reach=0.0), orbit, inputs=1)(end))
    assert caught[0].filename == unsettled[0].filename == __file__


def test_the_gain_jumps_by_the_saltation_and_follows_the_ball():
    """With a dear input P is the weight at the end, pulled back: K = BᵀΦᵀQΦ / R."""
    plan, (e, g), R = hj.optimize(DROP, METHODS[0]), (0.5, 9.81), 1e6
    control, impact = hj.track(DROP.system, plan, R=R), float(plan.durations[0])
    before, after = plan.trajectory.events.states("floor.impact")
    jump = np.array([[-e, 0], [(1 + e) * g / -before.v[1], -e]])

    def flight(t):
        return np.array([[1, t], [0, 1]])

    def cost(t):
        """Of a free flight of that length, and at its end."""
        return np.array([[t, t**2 / 2], [t**2 / 2, t + t**3 / 3]]) + flight(t).T @ flight(t)

    later = cost(0.6 - impact)
    for side, exact in ((after, later), (before, jump.T @ later @ jump)):
        assert_allclose(R * gain_of(control, side)[1, 1::2], exact[1], 5e-3)

    # A ball that has bounced early, or has yet to, is near its own phase and far from the other.
    strong = hj.track(DROP.system, plan)
    for state, delay in ((after, -0.02), (before, 0.02)):
        assert abs(strong(state.replace(t=impact + delay))[1]) < 1


def test_a_plan_with_friction_is_tracked():
    problem = push(False, (2.0, 2.0), 20.0)
    plan = hj.optimize(problem, GRADIENT)

    def miss(control):
        return abs(
            hj.simulate(Block(), hj.State([-0.2], [0]), 2.0, 0.005, control=control).final.q[0] - 1
        )

    assert miss(plan.control) > 0.19 and miss(hj.track(Block(), plan, [100.0, 1], 0.01)) < 0.02


def test_a_gait_survives_a_push_that_fells_the_open_loop():
    walker = hj.models.CompassGait()
    settings = {"dt": 0.005, "max_period": 1.5}
    orbit = hj.find_orbit(walker, walker.start(), "strike", **settings)
    control = hj.track(walker, orbit, Q=100.0, R=0.1)
    pushed = orbit.state.replace(v=orbit.state.v + jnp.array([0.0, 1.5]))
    end = pushed.t + 50.5 * orbit.period

    def walk(control):
        return hj.simulate(walker, pushed, end, 0.005, control=control, throw=False)

    events = walk(control).events
    assert walk(None).events.count("strike") < 5 and events.count("strike") == 50
    assert_allclose(events.states("strike", -1)[1].v, orbit.state.v, atol=1e-3)
    closed = hj.find_orbit(walker, orbit.state, "strike", control=control, **settings)
    assert closed.ok and closed.stable
    assert_allclose(closed.period, orbit.period, 1e-6)


def test_a_hopper_keeps_time_through_lasting_contact():
    hopper = hj.models.Hopper()
    orbit = hj.find_orbit(hopper, hopper.start(), "ground.release", dt=0.002, max_period=1.5)
    control, start = hj.track(hopper, orbit, R=1e-5), orbit.state.replace(v=1.2 * orbit.state.v)
    run = hj.simulate(hopper, start, start.t + 10.5 * orbit.period, 0.002, control=control)
    assert_allclose(run.events.times("ground.release")[-1], start.t + 10 * orbit.period, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"Q": np.ones(3)}, "Q must be a number, a diagonal of length 4"),
        ({"Q": -1.0}, "Q must be finite and positive semidefinite"),
        ({"R": 0.0}, "R must be finite and positive definite"),
        ({"input_bounds": (1, -1)}, "input_bounds must be"),
        ({"plan": SWING_UP}, "needs a Plan or an Orbit"),
        ({"system": hj.models.CartPendulum()}, "The plan is of a model with the events"),
    ],
)
def test_mistakes_are_named(swing_up, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.track(**{"system": CartPole(), "plan": swing_up} | call)
