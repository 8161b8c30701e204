"""`Rattle`: its order, what it conserves, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybridjax as hj
from tests.integrators.test_moreau_benchmarks import Body, G, Rod

RATTLE = hj.Rattle()


def fitted_order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


class Bowl(hj.System):
    """A particle in polar coordinates, inside a rough circle of radius 1."""

    friction: float = 0.1
    restitution: float = 0.0

    def lagrangian(self, s):
        (r, angle), (dr, turn) = s.q, s.v
        return (dr**2 + (r * turn) ** 2) / 2 + G * r * jnp.cos(angle)

    def gap(self, s):
        return 1 - s.q[0] ** 2

    def contacts(self):
        # The gap's force is half the normal force.
        wall = hj.Contact(self.gap, self.restitution, 2 * self.friction, lambda s: s.q[0] * s.v[1])
        return {"wall": wall}


@jax.jit
def in_bowl(bowl, start, t1, share):
    """The end and its Jacobian, after 1024 steps of which that share lies before `t1`."""

    def end(y):
        state = hj.State(y[:2], y[2:])
        run = hj.simulate(bowl, state, t1 / share, steps=1024, method=RATTLE)
        row = jnp.round(1024 * share).astype(int)
        return jnp.append(run.q[row], run.v[row])

    return end(start), jax.jacfwd(end)(start)


def slide_in_bowl(y, t, t1, friction=0.1):
    """On the wall, through reversals, until it sticks."""
    sign = np.sign(y[1])
    while True:

        def rates(_, y, sign=sign):
            return y[1], -G * np.sin(y[0]) - sign * friction * (G * np.cos(y[0]) + y[1] ** 2)

        def stops(_, y):
            return y[1]

        stops.terminal, stops.direction = True, -sign
        run = solve_ivp(rates, (t, t1), y, "DOP853", events=stops, rtol=1e-13, atol=1e-13)
        t, y, sign = run.t[-1], run.y[:, -1], -sign
        if t == t1 or abs(np.tan(y[0])) < friction:
            return np.array([1, y[0], 0, y[1]])


def thrown_in_bowl(start, t1):
    """A parabola, a plastic impact that does not stop the slip, and the slide."""
    r, angle, dr, turn = start
    out, along = np.array([np.sin(angle), -np.cos(angle)]), np.array([np.cos(angle), np.sin(angle)])
    path = np.array([[0, -G / 2], dr * out + r * turn * along, r * out])
    roots = np.roots(np.polysub(sum(np.convolve(x, x) for x in path.T), [1]))
    t = min(x.real for x in roots if abs(x.imag) < 1e-12 and x.real > 0)
    (x, z), v = np.array([t * t, t, 1]) @ path, 2 * t * path[0] + path[1]
    normal, slip = v @ [x, z], v @ [-z, x]
    return slide_in_bowl([np.arctan2(x, -z), slip - np.sign(slip) * 0.1 * normal], t, t1)


def test_second_order_and_true_derivatives_through_an_impact_and_a_reversal():
    start, t1, shares = np.array([0.9, 0.9, 0.0, -0.5]), 1.7, 1 / np.array([16, 8, 4, 2, 1])
    exact = thrown_in_bowl(start, t1)
    nudged = [[thrown_in_bowl(start + k * x, t1) for k in (1e-6, -1e-6)] for x in np.eye(4)]
    slopes = np.array([(a - b) / 2e-6 for a, b in nudged]).T
    ends, jacobians = zip(*(in_bowl(Bowl(), start, t1, share) for share in shares), strict=True)
    errors = np.abs(np.array(ends) - exact).max(axis=1)
    assert fitted_order(shares, errors) == pytest.approx(2, abs=0.2) and errors[-1] < 1e-4
    misses = np.abs(np.array(jacobians) - slopes).max(axis=(1, 2))
    assert misses[-1] < 1e-3 and fitted_order(shares, misses) > 0.8


def test_it_is_symplectic_in_flight():
    start = np.array([0.5, 0.3, 0.2, 1.5])
    end, jacobian = in_bowl(Bowl(), start, 0.2, 4 / 1024)

    def canonical(y):
        return jax.jacfwd(lambda y: y.at[3].mul(y[0] ** 2))(jnp.asarray(y))

    flow = canonical(end) @ jacobian @ np.linalg.inv(canonical(start))
    form = np.kron([[0, 1], [-1, 0]], np.eye(2))
    np.testing.assert_allclose(flow.T @ form @ flow, form, atol=1e-12)


def test_the_gradient_of_a_bouncing_disc():
    def end(body, height):
        start = hj.State(jnp.array([0, height, 0]), [3.0, 0, 0])
        return hj.simulate(body, start, 0.7, steps=70, method=RATTLE).final.q[:2] @ np.ones(2)

    def exact(body, height):
        speed = jnp.sqrt(2 * G * height)
        left, slowed = 0.7 - speed / G, body.friction * (1 + body.restitution) * speed
        return 2.1 - slowed * left + body.restitution * speed * left - G * left**2 / 2

    arguments = Body(0.1, 0.5, radius=0.1), 1.0
    found, true = (jax.jit(jax.value_and_grad(f, (0, 1)))(*arguments) for f in (end, exact))
    for pick in (lambda x: x[0], lambda x: x[1][1], lambda x: x[1][0].friction):
        assert float(pick(found)) == pytest.approx(float(pick(true)), rel=1e-10)


def test_painleves_rod_jams_and_random_rods_never_fail():
    def run(rod, q, v, t1):
        return hj.simulate(rod, hj.State(q, v), t1, steps=200, method=RATTLE)

    jammed = run(Rod(), [0, np.sin(np.pi / 3), np.pi / 3], [1.0, 0, 0], 0.01).v[1]
    np.testing.assert_allclose(jammed, np.array([9, 27**0.5, 108**0.5]) / 16, atol=1e-3)
    random = np.random.default_rng(0)
    for _ in range(100):
        angle, turning = random.uniform(0.1, 1.5), 3 * random.normal()
        q = [0, np.sin(angle) + random.choice([0, 0.5]), angle]
        rod = run(
            Rod(random.uniform(0, 3)),
            q,
            [3 * random.normal(), np.cos(angle) * turning, turning],
            3.0,
        )
        assert np.min(rod.q[:, 1] - np.sin(rod.q[:, 2])) > -1e-10


def test_the_tippe_top_inverts_and_keeps_jelletts_integral():
    top = hj.models.TippeTop()
    run = hj.simulate(top, top.start(spin=250.0), 8.0, 1e-3, method=RATTLE)
    np.testing.assert_allclose(top.jellett(run), top.jellett(run)[0], rtol=1e-10)
    assert top.axis(run)[-1, 2] < -0.99 and np.diff(run.energy).max() < 1e-7 * run.energy[0]
    # Upside down, Jellett's integral leaves the spin (R - a cos tilt) / (R + a) of its start.
    assert np.linalg.norm(run.v[-1, 3:]) == pytest.approx(250 * 0.020025 / 0.03, rel=2e-3)


def test_the_woodpeckers_period_is_that_of_moreau():
    toy, periods = hj.models.Woodpecker(), []
    for method in (RATTLE, hj.Moreau()):
        events = hj.simulate(toy, toy.start(), 3.0, 1e-4, method=method, save_every=1000).events
        periods.append(np.mean(np.diff(events.times("beak.impact")[-11:])))
    assert periods[0] == pytest.approx(periods[1], rel=1e-4)


def test_an_unstable_step_sets_the_status():
    spring, start = Body(0.0, stiffness=2e5), hj.State([1.0, 0, 0], [0.0, 0, 0])
    run = hj.simulate(spring, start, 1.0, steps=200, method=RATTLE, throw=False)
    assert run.status == hj.Status.step_too_long


class Lifted(hj.System):
    """A unit mass on a floor, under a growing pull. Its energy jumps as it leaves, harmlessly."""

    rate: float

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 - G * s.q[0] + 50.0 * s.closed["floor"]

    def force(self, s):
        return self.rate * s.t[None]

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[0])}


def test_a_release_is_logged_where_the_gap_is_first_open():
    """The pull outweighs it from t = 0.19 on, so the step from 0.2 is the first to rise."""

    def run(t1, **settings):
        return hj.simulate(Lifted(G / 0.19), hj.State([0], [0]), t1, steps=10, **settings)

    def logged(t1):
        whole = run(t1, method=RATTLE)
        events = whole.events
        return jnp.stack([events.t[0], events.before.v[0, 0], whole.v[3, 0]]), whole

    slopes, whole = jax.jit(jax.jacrev(logged, has_aux=True))(1.0)
    assert whole.events.count() == whole.events.count("floor.release") == 1
    assert whole.closed["floor"].tolist() == [True] * 3 + [False] * 8
    assert whole.events.before.closed["floor"][0] and not whole.events.after.closed["floor"][0]
    np.testing.assert_allclose([whole.events.t[0], slopes[0]], 0.3, 1e-14)
    assert slopes[1] == pytest.approx(slopes[2]) and slopes[1] > 0

    stopped = run(1.0, method=RATTLE, until="floor.release")
    np.testing.assert_allclose(stopped.t[stopped.valid], [0, 0.1, 0.2, 0.3], 1e-14)
    assert not stopped.final.closed["floor"]


class Skate(hj.System):
    """A skate on a slope, whose blade a lagging motor turns."""

    def lagrangian(self, s):
        return s.v @ s.v / 2 + s.q[0]

    def velocity_constraints(self, s):
        return s.v[1] * jnp.cos(s.q[2]) - s.v[0] * jnp.sin(s.q[2])

    def force(self, s):
        return jnp.array([0, 0, 1.0]) * s.aux[0]

    def aux_rates(self, s, u):
        return -s.aux


def test_rolling_and_auxiliary_states_at_chosen_times():
    def rates(t, y):
        angle = 2 * t - 1 + np.exp(-t)
        return y[2] * np.cos(angle), y[2] * np.sin(angle), np.cos(angle)

    times = np.array([0.333, 1.777])
    exact = solve_ivp(rates, (0, 2), np.zeros(3), "DOP853", times, rtol=1e-12, atol=1e-12).y[:2].T
    start, errors = hj.State(np.zeros(3), [0, 0, 1.0], aux=[1.0]), []
    for t1 in (8.0, 2.0):
        run = hj.simulate(Skate(), start, t1, steps=400, method=RATTLE, save_at=times)
        errors.append(np.abs(run.q[:, :2] - exact).max())
    assert fitted_order([1, 4], errors) == pytest.approx(2, abs=0.2)


def test_a_wrong_tolerance_is_named():
    with pytest.raises(ValueError, match="tolerance must lie between 0 and 1"):
        hj.Rattle(tolerance=2.0)


def test_a_free_top_without_contacts_keeps_its_angular_momentum():
    top = hj.models.HeavyTop(length=0.0)
    run = hj.simulate(top, top.start(precession=20.0), 1.0, 1e-3, method=RATTLE)
    momentum = hj.rotate(run.q, np.array([top.transverse, top.transverse, top.axial]) * run.v)
    assert np.abs(momentum - momentum[0]).max() < 1e-11 * np.linalg.norm(momentum[0])


class Ball(hj.System):
    friction: float

    quaternions = (3,)

    def lagrangian(self, s):
        return (s.v[:3] @ s.v[:3] + 0.4 * s.v[3:] @ s.v[3:]) / 2 - G * s.q[2]

    def slip(self, s):
        return (s.v[:3] - jnp.cross(hj.rotate(s.q[3:], s.v[3:]), np.eye(3)[2]))[:2]

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[2] - 1, 0.0, self.friction, self.slip)}


def test_a_spinning_ball_keeps_its_derivative_while_it_rolls():
    """It skids from the speed v for the time 2 v / (7 μ g), and gains v / 7 times that."""

    def distance(friction):
        start = hj.State([0, 0, 1, 1, 0, 0, 0.0], [3, 4, 0, 0, 0, 2.0])
        return hj.simulate(Ball(friction), start, 2.0, 1e-3, method=RATTLE).final.q[0]

    friction = np.linspace(0.15, 0.6, 8)
    slopes = jax.vmap(jax.jacfwd(distance))(friction)
    np.testing.assert_allclose(slopes, -3 * 2 * 5 / (49 * G * friction**2), rtol=1e-8)


class Servo(hj.System):
    damping: float

    def lagrangian(self, s):
        return 0.005 * s.v @ s.v / 2

    def force(self, s):
        return 4500 - (4500 * s.q + self.damping * s.v)


def test_a_stiff_damper_does_not_ring_and_comes_to_rest():
    """It would stop the mass within 1/180 of a step, so the motion creeps at the rate k / c."""
    run = hj.simulate(Servo(450.0), hj.State([0.0], [0.0]), 5.0, 0.002, method=RATTLE)
    np.testing.assert_allclose(run.v[2:500, 0], 10 * np.exp(-10 * run.t[2:500]), atol=0.05)
    assert np.all(np.diff(run.v[2:500, 0]) < 0)
    np.testing.assert_allclose(run.final.q, 1, rtol=1e-14)


def test_a_shot_that_would_cross_a_thin_plate_within_a_step_strikes_its_edge():
    """The plate is y = 0 for x > 0, with a round edge of unit radius."""

    class Shot(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2

        def contacts(self):
            @hj.unlocated
            def gap(s):
                return jnp.hypot(jnp.minimum(s.q[0], 0), s.q[1]) - 1

            return {"plate": hj.Contact(gap, restitution=1.0)}

    def leaving(q, v):
        settings = {"method": RATTLE, "save_every": None}
        return hj.simulate(Shot(), hj.State(q, v), 1.0, 1.0, **settings).final.v

    angle, time = (x.ravel() for x in np.meshgrid(np.linspace(0.1, 1.4, 8), [0.1, 0.3, 0.5, 0.7]))
    normal, v = np.column_stack([-np.cos(angle), np.sin(angle)]), np.array([20, 0.1])
    found = jax.vmap(leaving, (0, None))(normal - time[:, None] * v, v)
    np.testing.assert_allclose(found, v - 2 * (normal @ v)[:, None] * normal, atol=1e-9)


def test_a_step_is_halved_where_a_normal_would_turn_far():
    """A grain runs round inside a unit ring, by up to 0.8 rad in a step of the grid."""

    class Ring(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2

        def contacts(self):
            return {"ring": hj.Contact(lambda s: 1 - s.q @ s.q)}

    final = hj.simulate(Ring(), hj.State([1, 0], [0, 8]), 1.0, 0.1, method=RATTLE).final
    np.testing.assert_allclose(final.q, [np.cos(8), np.sin(8)], atol=0.1)
