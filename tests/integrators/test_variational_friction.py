"""Located sticking and slipping. Expected values are closed forms unless named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import hybridjax as hj
from experiments.soak_friction import Plank
from tests.integrators.test_moreau_benchmarks import REST, SLOPE, Body, G
from tests.orbits.oscillators import STATIC_PERIOD, Belt
from tests.systems import MIDPOINT


def run(system, q, v, t1=1.0):
    return hj.simulate(system, hj.State(q, v), t1, steps=20, method=MIDPOINT, throw=False)


def log(run):
    return [run.events.names[kind] for kind in run.events.kind if kind >= 0]


def test_a_block_held_by_friction_does_not_creep():
    held = run(Body(0.7, slope=SLOPE), REST, REST)
    assert np.abs(held.q).max() < 1e-17 and held.sticking["floor"].all() and not log(held)
    assert_allclose(held.friction_force["floor"], -G * np.sin(SLOPE))


def test_a_disc_begins_to_roll():
    rolling = run(Body(0.2, radius=0.1), REST, [3.0, 0, 0])
    assert log(rolling) == ["floor.stick"]
    assert_allclose(rolling.events.time("floor.stick"), 1 / (0.2 * G), 1e-14)
    assert_allclose(rolling.final.v, [2, 0, -20], 1e-14, 1e-14)


def test_bounces_end_in_rolling_contact():
    """Angular momentum about the floor is kept, and the flights are a geometric series."""
    bouncing = run(Body(0.3, 0.5, radius=0.1), [0, 0.2, 0], [1.5, 0, 0])
    assert bouncing.ok and bouncing.sticking["floor"][-1]
    assert_allclose(bouncing.events.time("floor.close"), 3 * np.sqrt(0.4 / G), 1e-9)
    assert_allclose(bouncing.final.v, [1, 0, -10], 1e-12, 1e-12)


@jax.jit
def jacobian(body, z):
    def end(z):
        final = run(body, z[:3], z[3:]).final
        return jnp.concatenate([final.q, final.v])

    return jax.jacrev(end)(z)


def test_the_derivative_of_a_sliding_distance():
    assert_allclose(jacobian(Body(0.5), jnp.array([0, 0, 0, 2.0, 0, 0]))[0, 3], 2 / (0.5 * G))


@pytest.mark.parametrize("height", [0.0, 0.2])
def test_without_friction_a_zero_slip_keeps_its_derivative(height):
    body, z = Body(0.0), jnp.array([0, height, 0, 0, 0, 0])
    assert_allclose(jacobian(body, z)[::3, 3], 1, 1e-12)
    matrix = hj.flow_jacobian(body, run(body, z[:3], z[3:])).matrix[-1]
    assert_allclose(matrix[::3, 3], 1, 1e-12)


class Weightless(Body):
    def lagrangian(self, s):
        return s.v @ s.v / 2


def test_without_a_load_a_zero_slip_keeps_its_derivative():
    assert_allclose(jacobian(Weightless(0.5), jnp.zeros(6))[::3, 3], 1, 1e-12)


class Kicked(hj.System):
    """A unit load, whose force and friction are linear in time. At t = 1 it gets a kick."""

    push: float = 0.0
    push_rate: float = 0.0
    friction: float = 0.0
    friction_rate: float = 0.0
    kick: float = 0.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 + (self.push + self.push_rate * s.t) * s.q[0]

    def contacts(self):
        def friction(s):
            return self.friction + self.friction_rate * s.t

        return {"floor": hj.Friction(lambda s: s.v[0], friction, lambda s, a: 1.0)}

    def transitions(self):
        return {"kick": hj.Transition(lambda s: 1 - s.t, lambda s: s.replace(v=s.v + self.kick))}


@jax.jit
@jax.value_and_grad
def final_speed(system):
    motion = run(system, [0.0], [0.0], 4.0)
    return jnp.where(motion.ok, motion.final.v[0], jnp.nan)


def test_a_coefficient_of_zero_holds_nothing():
    speed, by = final_speed(Kicked())
    assert_allclose([speed, by.push, by.kick, by.friction], [0, 4, 1, 0], 1e-12)
    speed, by = final_speed(Kicked(push_rate=-1.0))
    assert_allclose([speed, by.push, by.kick, by.friction], [-8, 4, 1, 4], 1e-12)


def test_a_reset_onto_zero_slip_keeps_its_derivative():
    """The force is outside the cone. A weaker kick leaves v(4) = 4 (push - friction) + kick."""
    speed, by = final_speed(Kicked(push=2.0, friction=1.0, kick=-1.0))
    assert_allclose([speed, by.push, by.kick, by.friction], [3, 4, 1, -4], 1e-12)


def test_a_coefficient_that_grows_from_zero_holds():
    speed, by = final_speed(Kicked(friction_rate=1.0))
    assert_allclose([speed, by.push, by.kick], 0, atol=1e-14)


@pytest.mark.parametrize(
    ("body", "z", "event"),
    [
        (Body(0.05, 0.7, radius=0.1), [0, 0.5, 0, 3.0, 0, 5.0], "floor.impact"),
        (Body(0.8, 0.7, radius=0.1), [0, 0.5, 0, 1.0, 0, 5.0], "floor.impact"),
        (Body(0.1, 0.0, radius=0.1), [0, 0.2, 0, 2.0, 0, 0.0], "floor.stick"),
        (Body(0.1, 0.4, radius=0.1), [0, 0.2, 0, 2.0, 0, 0.0], "floor.close"),
        (Body(0.3, slope=SLOPE), [0, 0.0, 0, -3.0, 0, 0.0], "floor.slip"),
    ],
)
def test_saltation_agrees_with_the_derivative_of_the_steps(body, z, event):
    motion = run(body, z[:3], z[3:])
    assert event in log(motion)
    assert_allclose(
        hj.flow_jacobian(body, motion).matrix[-1], jacobian(body, jnp.array(z)), 0, 1e-6
    )


def test_time_stepping_has_no_stick_to_stop_at_or_to_linearise():
    with pytest.raises(ValueError, match="Only method=Variational"):
        hj.simulate(Belt(), hj.State([0.0], [0.2]), 1.0, 0.1, until="belt.stick")
    with pytest.raises(ValueError, match="method=Variational"):
        hj.flow_jacobian(Belt(), hj.simulate(Belt(), hj.State([0.0], [0.2]), 1.0, 0.1))


@pytest.mark.parametrize(("order", "longest"), [(2, 0.05), (4, 0.1), (6, 0.2), (8, 0.65)])
def test_the_order_holds_through_stick_and_slip(order, longest):
    belt, lengths = Belt(kinetic=0.5, fall=0.0), longest * 2 ** -np.linspace(0, 1.5, 7)
    options = {"steps": 2000, "until": "belt.slip", "occurrences": 4, "save_every": None}
    ends = [
        hj.simulate(belt, hj.State([0.0], [0.2]), 2000 * h, method=hj.Variational(order), **options)
        for h in lengths
    ]
    errors = [abs(end.final.t - 5 - 3 * STATIC_PERIOD) for end in ends]
    assert np.polyfit(np.log(lengths), np.log(errors), 1)[0] == pytest.approx(order, abs=0.2)


class Puck(hj.System):
    """A point in the plane, under half the force that friction can bear, and one that grows."""

    growth: float = 0.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 + 0.5 * s.q[1] + self.growth * s.t * s.q[0]

    def contacts(self):
        return {"floor": hj.Friction(lambda s: s.v, 1.0, lambda s, a: 1.0)}


def test_a_curved_slide():
    """The state on the way is SciPy's. It ends as a pursuit curve does."""
    start = hj.State([0.0, 0.0], [2.0, 0.0])
    early, late = (hj.simulate(Puck(), start, t1) for t1 in (1.5, 4.0))
    assert_allclose(early.final.q, [1.8971863176, 0.3903269791], 0, 1e-9)
    assert_allclose(early.final.v, [0.5679458799, 0.3815644581], 0, 1e-9)
    assert_allclose(late.events.times("floor.stick"), [8 / 3], 1e-9)
    assert_allclose(late.final.q, [32 / 15, 2 / 3], 1e-9)

    assert_allclose(
        hj.saltation_matrix(Puck(), late, "floor.stick"), np.diag([1, 1, 0, 0]), 0, 1e-9
    )
    with pytest.raises(ValueError, match="slip in space"):
        hj.flow_jacobian(Puck(), late)
    # Twice the speed gives the same path, four times as large and twice as slow.
    (q, v), matrix = (early.final.q, early.final.v), hj.flow_jacobian(Puck(), early).matrix[-1]
    acceleration = np.array([0, 0.5]) - v / np.linalg.norm(v)
    assert_allclose(2 * matrix[:, 2], np.append(2 * q - 1.5 * v, v - 1.5 * acceleration), 1e-7)


def test_a_slip_in_space_begins_from_rest_and_turns():
    """The reference starts just after that, along the force."""
    loose = np.sqrt(0.75)

    def rates(t, y):
        return [*y[2:], *(np.array([t, 0.5]) - y[2:] / np.linalg.norm(y[2:]))]

    first = np.array([0, 0, loose, 0.5]) * loose * 1e-8 / 2
    expected = solve_ivp(rates, (loose + 1e-4, 2), first, "Radau", rtol=1e-11, atol=1e-16).y[:, -1]
    motion = hj.simulate(Puck(1.0), hj.State([0.0, 0.0], [0.0, 0.0]), 2.0)
    assert_allclose(motion.events.times("floor.slip"), [loose], 1e-12)
    assert_allclose(np.append(motion.final.q, motion.final.v), expected, 1e-7)


def test_a_sudden_push_does_not_lift_a_block():
    class Pushed(Body):
        def actuation(self, s, u):
            return jnp.array([u[0], 0, 0])

    push = hj.Hold([0.0, 0.5], [[0.0], [100.0]])
    motion = hj.simulate(Pushed(), hj.State(REST, REST), 1.0, 0.1, method=MIDPOINT, control=push)
    assert log(motion) == ["floor.slip"]
    assert_allclose(motion.final.v[0], (100 - 0.5 * G) / 2)


def plank(ends, friction, inertia=1 / 3, static=1.0, push=(0.0, 0.0)):
    return Plank(np.array(ends), inertia, np.full(4, friction), static, 0.0, np.array(push))


def sliding_rod(friction):
    """Painlevé's rod, at 60° and sliding with its tip ahead."""
    rod = plank([[0.5, -np.sqrt(0.75)], [-0.5, np.sqrt(0.75)]], friction)
    return run(rod, [5.0, np.sqrt(0.75), 0], [1.0, 0, 0], 0.01)


def test_painleves_paradox_points_to_time_stepping():
    """The rod jams once μ exceeds 7 / √27."""
    assert sliding_rod(1.0).ok
    jammed = sliding_rod(1.36)
    assert jammed.status == hj.Status.indeterminate and "time-stepping" in hj.Status[jammed.status]


def test_a_wedged_ladder_slides_once_both_ends_are_on_their_cones():
    """Its foot is pulled from the wall with the force t, which acts at its centre."""
    ladder = plank([[-0.3, 0.4], [0.3, -0.4]], 0.5, push=(0.0, 1.0))
    motion = run(ladder, [0.3, 0.4, 0], REST, 3.0)
    # With the normal forces W of the wall and N of the floor: the balance of forces and moments.
    balance = [[1, -0.5, 1], [0.5, 1, 0], [-0.4 - 0.15, 0.3 - 0.2, 0]]
    assert motion.ok and log(motion)[:2] == ["ends.slip"] * 2
    assert_allclose(motion.events.time("ends.slip"), np.linalg.solve(balance, [0, G, 0])[2], 1e-6)


class Pads(hj.System):
    """A block on two pads at one place, of which nothing says which bears its weight."""

    friction: jax.Array

    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q[1]

    def contacts(self):
        gap, slip = (lambda s: jnp.full(2, s.q[1])), (lambda s: jnp.full(2, s.v[0]))
        return {"pads": hj.Contact(gap, 0.0, self.friction, slip)}


def test_a_share_of_the_load_that_matters_is_indeterminate():
    alike, unlike = (run(Pads(np.array([0.5, mu])), [0.0, 0.0], [2.0, 0.0]) for mu in (0.5, 0.6))
    assert alike.ok and unlike.status == hj.Status.indeterminate
    assert_allclose(alike.final.q[0], 2 / (0.5 * G), 1e-12)


def test_friction_with_a_constraint_and_no_contact():
    """A skate that turns at a unit rate slows as 1 - t / 2 along its blade."""

    class Skate(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2

        def velocity_constraints(self, s):
            return s.v[1] * jnp.cos(s.q[2]) - s.v[0] * jnp.sin(s.q[2])

        def contacts(self):
            def along(s):
                return s.v[0] * jnp.cos(s.q[2]) + s.v[1] * jnp.sin(s.q[2])

            return {"ice": hj.Friction(along, 0.5, load=lambda s, a: 1.0)}

    final = hj.simulate(Skate(), hj.State([0, 0, 0], [1, 0, 1]), 3.0, save_every=None).final
    assert_allclose(final.q, [(1 - np.cos(2)) / 2, 1 - np.sin(2) / 2, 3], 1e-7)


def test_a_puck_on_a_tether_stops_where_no_force_acts():
    class Tethered(Puck):
        def lagrangian(self, s):
            return s.v @ s.v / 2

        def constraints(self, s):
            return s.q @ s.q - 1

    motion = hj.simulate(Tethered(), hj.State([1, 0], [0, 1]), 2.0, 0.01, method=MIDPOINT)
    assert_allclose(motion.events.times("floor.stick"), [1], 1e-4)
    assert_allclose(motion.final.q, [np.cos(0.5), np.sin(0.5)], 1e-4)


def test_error_control_resolves_stribecks_peak_at_a_stop():
    """The time is the integral of dv / μ, taken term by term in the height of the peak."""

    class Block(hj.System):
        width: float
        peak: float

        def lagrangian(self, s):
            return s.v @ s.v / 2

        def contacts(self):
            def coefficient(s):
                return 1 + self.peak * jnp.exp(-((s.v[0] / self.width) ** 2))

            return {"floor": hj.Friction(lambda s: s.v[0], coefficient, lambda s, a: 1.0)}

    def stop(width, peak, speed):
        motion = hj.simulate(Block(width, peak), hj.State([0], [speed]), 5.0, save_every=None)
        return motion.events.time("floor.stick")

    width, peak, speed = (x.ravel() for x in np.meshgrid([1e-2, 1e-4], [0.01, 0.5], [1, 1.4, 2]))
    terms = np.arange(1, 60)
    series = np.sum((-peak[:, None]) ** terms * np.sqrt(np.pi / terms) / 2, axis=1)
    assert_allclose(jax.vmap(stop)(width, peak, speed), speed + width * series, 3e-8)
