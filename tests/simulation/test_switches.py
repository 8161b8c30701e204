"""Models with `where`, `abs`, `interp` and the like. The expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from experiments import soak_controlled as soak
from tests.systems import MIDPOINT

G = 9.81
both_methods = pytest.mark.parametrize("method", [MIDPOINT, hj.Moreau()], ids=["gauss", "moreau"])


class Terrain(hj.System):
    """Flat up to x = 0, and then a slope."""

    slope: float
    restitution: float = 0.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q[1]

    def contacts(self):
        def gap(s):
            heights = jnp.array([0, 0, 10 * self.slope])
            return s.q[1] - jnp.interp(s.q[0], jnp.array([-10.0, 0, 10]), heights)

        return {"ground": hj.Contact(gap, self.restitution)}


def cross(terrain, method, speed=3.0):
    return hj.simulate(terrain, hj.State([-1, 0], [speed, 0]), 0.8, 0.01, method=method)


@both_methods
def test_a_contact_flies_off_a_crest(method):
    run = cross(Terrain(-1), method)
    assert_allclose(run.final.q, [1.4, -G * (0.8 - 1 / 3) ** 2 / 2], 1e-12)
    assert_allclose(run.events.t[: run.events.count()], [run.events.time("ground.release")])


@both_methods
def test_a_contact_strikes_in_a_valley(method):
    def exact(speed):
        after = 0.8 - 1 / speed
        return 0.8 * speed * after - 0.2 * G * after**2

    found = jax.value_and_grad(lambda speed: cross(Terrain(0.5), method, speed).final.q[0])(3.0)
    assert_allclose(found, jax.value_and_grad(exact)(3.0), 1e-10)
    before, after = cross(Terrain(0.5, 1.0), method).events.states("ground.impact")
    assert_allclose([before.v, after.v], [[3, 0], [1.8, 2.4]], atol=1e-12)


class Stairs(Terrain):
    def contacts(self):
        # The floor and the remainder jump together, and must not be crossed one by one.
        def gap(s):
            return s.q[1] + 0.1 * jnp.floor(s.q[0]) + 0.1 * (s.q[0] - s.q[0] % 1)

        return {"ground": hj.Contact(gap)}


@both_methods
def test_a_contact_falls_off_a_stair(method):
    run = hj.simulate(Stairs(0), hj.State([0.5, 0], [0.7, 0]), 0.85, 0.01, method=method)
    fall = 0.85 - 0.5 / 0.7
    assert_allclose([run.final.q[1], run.final.v[1]], [-G * fall**2 / 2, -G * fall], 1e-11)
    upstairs = hj.State([0.5, 0], [-0.7, 0])
    run = hj.simulate(Stairs(0), upstairs, 0.85, 0.01, method=method, throw=False)
    assert run.status == hj.Status.inside_obstacle


class Pushed(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2


KINDS = {
    "where": (lambda x: jnp.where(x > 0.7, 2.0, -1.0), lambda x: -x + 3 * jnp.maximum(x - 0.7, 0)),
    "sign": (lambda x: jnp.sign(x - 0.7), lambda x: jnp.abs(x - 0.7)),
    "norm": (lambda x: (x - 0.7) / jnp.linalg.norm(x[None] - 0.7), lambda x: jnp.abs(x - 0.7)),
    "argsort": (
        lambda x: 1.0 * jnp.argsort(jnp.array([0.7, x]))[1],
        lambda x: jnp.maximum(x - 0.7, 0),
    ),
    "loop": (
        lambda x: jax.lax.fori_loop(1, 3, lambda k, total: total + (x > 0.6 * k), 0.0),
        lambda x: jnp.maximum(x - 0.6, 0) + jnp.maximum(x - 1.2, 0),
    ),
    "abs": (lambda x: jnp.abs(x - 0.7), lambda x: (x - 0.7) * jnp.abs(x - 0.7) / 2),
    "relu": (lambda x: jax.nn.relu(x - 0.7), lambda x: jnp.maximum(x - 0.7, 0) ** 2 / 2),
    "clip": (
        lambda x: jnp.clip(x, -jnp.inf, 0.7),
        lambda x: (x**2 - jnp.maximum(x - 0.7, 0) ** 2) / 2,
    ),
    "max": (
        lambda x: jnp.max(jnp.array([-x, 0.7, x])),
        lambda x: 0.7 * x + jnp.maximum(x - 0.7, 0) ** 2 / 2,
    ),
    "floor": (jnp.floor, lambda x: jnp.floor(x) * (x - (jnp.floor(x) + 1) / 2)),
    "remainder": (lambda x: x % 1, lambda x: (jnp.floor(x) + (x % 1) ** 2) / 2),
    "fmod": (lambda x: jnp.fmod(x, 1), lambda x: (jnp.floor(x) + (x % 1) ** 2) / 2),
    "arctan2": (
        lambda x: jnp.arctan2(jnp.sin(3 * x), jnp.cos(3 * x)) / 3,
        lambda x: ((3 * x + np.pi) % (2 * np.pi) - np.pi) ** 2 / 18,
    ),
    "argmin": (
        lambda x: 1.0 * jnp.argmin((x - jnp.array([0.4, 1.0, 1.2])) ** 2),
        lambda x: jnp.maximum(x - 0.7, 0) + jnp.maximum(x - 1.1, 0),
    ),
    "table": (
        lambda x: jnp.arange(9.0)[x.astype(int)],
        lambda x: jnp.floor(x) * (x - (jnp.floor(x) + 1) / 2),
    ),
    "branch": (
        lambda x: jax.lax.cond(x > 0.7, lambda: jnp.floor(2 * x), lambda: jnp.sign(x - 0.5)),
        lambda x: (
            jnp.where(x > 1, jnp.floor(2 * x) * (x - (jnp.floor(2 * x) + 1) / 4) - 0.5, 0)
            + jnp.abs(jnp.minimum(x, 1) - 0.5)
        ),
    ),
    "interp": (
        lambda x: jnp.interp(x, jnp.array([-1, 0.7, 1.1, 9]), jnp.array([0, 0, 0.4, 0.4])),
        lambda x: (jnp.maximum(x - 0.7, 0) ** 2 - jnp.maximum(x - 1.1, 0) ** 2) / 2,
    ),
}


def energy_errors(speed, steps):
    """One coordinate for each kind of switch, whose energy is conserved."""

    def control(s):
        return jnp.stack([force(x) for x, (force, _) in zip(s.q, KINDS.values(), strict=True)])

    def energy(s):
        return s.v**2 / 2 - jnp.stack([w(x) for x, (_, w) in zip(s.q, KINDS.values(), strict=True)])

    start = hj.State(np.full(len(KINDS), 0.25), jnp.full(len(KINDS), speed))
    settings = {"method": hj.Variational(4), "control": control, "save_every": None}
    return energy(hj.simulate(Pushed(), start, 1.0, steps=steps, **settings).final) - energy(start)


def test_every_kind_of_switch_keeps_the_energy_and_its_derivative():
    """Order 4 keeps a quadratic energy exactly, but only if no step straddles a switch."""
    assert_allclose(
        jax.jit(lambda v: jax.jvp(lambda v: energy_errors(v, 5), (v,), (v,)))(2.0), 0, atol=1e-12
    )


def test_a_periodic_table_is_crossed_where_it_wraps_in_either_direction():
    knots, heights = jnp.array([0, 0.3, 1]), jnp.array([0, 1.0, 0])

    def final(period, speed):
        def control(s):
            x, cycles = s.q[0], s.t / period
            tables = [
                jnp.interp(x, period * knots[:2], heights[:2], period=period),
                jnp.interp(x, period * knots, heights, period=period),
                jnp.interp(x % period, period * knots, heights),
                jnp.interp(cycles - jnp.floor(cycles), knots, heights),
            ]
            return jnp.array([0, *tables])

        start = hj.State(np.zeros(5), jnp.zeros(5).at[0].set(speed))
        settings = {"control": control, "method": MIDPOINT, "save_every": None}
        return hj.simulate(Pushed(), start, 2.3, 0.1, **settings).final.v[1:]

    def exact(period, slopes):
        """Three whole triangles, and the tip of a fourth."""
        return 3 * period / 2 + (2.3 - 3 * period) ** 2 / 2 * slopes / period

    found = jax.jit(lambda speed: jax.jvp(lambda period: final(period, speed), (0.73,), (1.0,)))
    for speed, width in (1.0, 0.3), (-1.0, 0.7):
        slopes = 1 / np.array([width, width, width, 0.3])
        expected = jax.jvp(exact, (0.73, slopes), (1.0, 0 * slopes))
        assert_allclose(found(speed), expected, 1e-10)


class Impacting(hj.System):
    """A pendulum whose gravity doubles on one side, and which is pushed from a certain time on."""

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 + jnp.where(s.q[0] < 0, 2, 1) * (jnp.cos(s.q[0]) - 1)

    def force(self, s):
        return jnp.where(s.t > 1.234, 0.3, 0) - 0.2 * jnp.abs(s.v) * s.v


def test_the_order_holds_across_switches():
    def final(steps):
        # A run of this length on that grid shares one compilation with the others.
        run = hj.simulate(Impacting(), hj.State([1], [0]), 640 * 5 / steps, steps=640)
        return run.q[steps, 0]

    errors = np.array([final(20), final(40), final(80)]) - final(640)
    assert abs(np.polyfit(np.log([20, 40, 80]), np.log(np.abs(errors)), 1)[0] + 4) < 0.3


class Wall(hj.System):
    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 - 1e6 * jnp.maximum(jnp.abs(s.q[0]) - 0.5, 0) ** 2 / 2


def test_a_stiff_wall_keeps_the_energy_and_spends_no_events():
    run = hj.simulate(Wall(), hj.State([0], [1.03]), 10.0, 0.01, max_events=1)
    assert_allclose(run.energy, 0.53045, 1e-10)


def test_a_mass_that_jumps_in_time_keeps_its_momentum():
    class Loaded(hj.System):
        def lagrangian(self, s):
            return jnp.where(s.t > 0.33, 4, 1) * s.v[0] ** 2 / 2

    run = hj.simulate(Loaded(), hj.State([0], [1]), 1.0, 0.1, method=MIDPOINT)
    assert_allclose([run.final.q[0], run.final.v[0]], [0.33 + 0.67 / 4, 0.25])


@pytest.mark.parametrize("method", [MIDPOINT, hj.Rattle()], ids=["gauss", "rattle"])
def test_a_bead_strikes_the_corner_of_its_wire(method):
    class Wire(hj.System):
        slope: float

        def lagrangian(self, s):
            return s.v @ s.v / 2 - s.q[1]

        def constraints(self, s):
            return s.q[1] - self.slope * jnp.abs(s.q[0])

    def simulated(slope):
        start = hj.State([1, slope], [0, 0])
        return hj.simulate(Wire(slope), start, 3.0, 0.01, method=method).final.q[0]

    def exact(slope):
        pull, kept = slope / (1 + slope**2), (1 - slope**2) / (1 + slope**2)
        after = 3 - jnp.sqrt(2 / pull)
        return pull * after**2 / 2 - kept * jnp.sqrt(2 * pull) * after

    assert_allclose(jax.value_and_grad(simulated)(0.5), jax.value_and_grad(exact)(0.5), 1e-7)


class Shaken(hj.System):
    """A mass on a unit spring and a critical damper, whose base takes a unit step at t = 1."""

    def lagrangian(self, s):
        return (s.v @ s.v - (s.q[1] - s.q[0]) ** 2) / 2

    def force(self, s):
        return 2 * (s.v[::-1] - s.v)

    def constraints(self, s):
        return s.q[0] - (s.t > 1)


def test_a_damper_passes_on_the_step_of_its_base():
    run = hj.simulate(Shaken(), hj.State([0, 0], [0, 0]), 3.0, 1e-3, method=MIDPOINT)
    assert_allclose(run.final.q, [1, 1 + np.exp(-2)], 1e-6)


def test_a_rope_keeps_the_angular_momentum_as_its_length_jumps_but_not_as_its_pivot_does():
    class Rope(Pushed):
        change: jax.Array

        def constraints(self, s):
            shorter, aside = self.change * (s.t > 1.003)
            return (s.q[0] - aside) ** 2 + s.q[1] ** 2 - (1 - shorter) ** 2

    def run(change):
        start = hj.State([1, 0], [0, 1])
        return hj.simulate(Rope(change), start, 2.0, 0.01, method=MIDPOINT, throw=False)

    assert_allclose(np.linalg.norm(run(jnp.array([0.6, 0])).final.v), 1 / 0.4, 1e-12)
    assert run(jnp.array([0, 0.1])).status == hj.Status.inconsistent_state


def test_a_step_of_the_base_has_no_meaning_under_a_cubic_damper():
    class Cubic(Shaken):
        def force(self, s):
            return super().force(s) * (s.v[0] - s.v[1]) ** 2

    start = hj.State([0, 0], [0, 0])
    run = hj.simulate(Cubic(), start, 3.0, 0.1, method=MIDPOINT, throw=False)
    assert run.status == hj.Status.inconsistent_state
    assert_allclose(run.final.t, 1)


def test_a_guard_that_jumps_through_zero_has_the_time_of_its_switch():
    class Riser(hj.System):
        edge: float

        def lagrangian(self, s):
            return s.v @ s.v / 2

        def transitions(self):
            def height(s):
                return s.q[1] - jnp.where(s.q[0] > self.edge, 2, 0)

            return {"hit": hj.Transition(height, lambda s: s.replace(v=s.v.at[0].multiply(-1)))}

    def run(edge):
        return hj.simulate(Riser(edge), hj.State([0, 1], [2, -1]), 0.8, 0.3, method=MIDPOINT)

    def outcome(edge):
        motion = run(edge)
        return jnp.append(motion.events.time("hit"), motion.final.q[0])

    assert_allclose(jax.jvp(outcome, (1.0,), (1.0,)), [[0.5, 0.4], [0.5, 2]], 1e-12)
    matrix = hj.saltation_matrix(Riser(1.0), run(1.0), "hit")
    assert_allclose(matrix, np.diag([-1, 1, -1, 1]), atol=1e-12)


def test_switches_that_happen_to_coincide_keep_their_own_derivatives():
    def speed(at):
        def control(s):
            return jnp.array([1.0, 2.0]) @ (s.t > at)[:, None]

        run = hj.simulate(Pushed(), hj.State([0], [0]), 2.0, 0.3, method=MIDPOINT, control=control)
        return run.final.v[0]

    assert_allclose(jax.grad(speed)(jnp.ones(2)), [-1, -2], 1e-12)


@both_methods
def test_a_pulse_that_a_new_input_begins_is_seen_although_it_ends_within_the_step(method):
    class Modulated(Pushed):
        def actuation(self, s, u):
            return jnp.where(s.t % 0.25 < 0.25 * u, 1.0, 0.0)

    duty = hj.Hold(0.25 * np.arange(4), np.array([[0], [0.005], [0], [0.5]]))
    run = hj.simulate(Modulated(), hj.State([0], [0]), 1.0, 0.01, method=method, control=duty)
    assert_allclose(run.final.v, [0.25 * 0.505], 1e-12)


def relay(s):
    return -jnp.sign(s.q + s.v)


def test_sliding_along_a_switch_is_a_status_but_moreau_follows_it():
    start = hj.State([1], [0])
    run = hj.simulate(Pushed(), start, 5.0, 0.01, control=relay, method=MIDPOINT, throw=False)
    assert run.status == hj.Status.sliding
    assert_allclose(run.final.t, np.sqrt(3) - 1, 1e-9)
    run = hj.simulate(Pushed(), start, 5.0, 1e-4, control=relay, method=hj.Moreau())
    assert_allclose(run.final.q, 0.010256, atol=2e-4)


@pytest.mark.parametrize(
    "sign", [lambda x: jnp.copysign(1.0, x), lambda x: 1.0 - 2 * jnp.signbit(x)]
)
def test_a_jump_by_the_sign_bit_moves_with_the_start(sign):
    """From rest at a, a unit force towards zero gives v = t - 2 √(2a) after the crossing."""

    def speed(a):
        settings = {"control": lambda s: -sign(s.q), "method": MIDPOINT}
        return hj.simulate(Pushed(), hj.State([a], [0]), 2.5, 0.3, **settings).final.v[0]

    assert_allclose(jax.jvp(speed, (0.5,), (1.0,)), [0.5, -2], 1e-10)


def test_backlash_without_play_has_the_derivative_for_a_little_play():
    """After a quarter period with the amplitude 1 - play, it coasts for 2 play / (1 - play)."""

    def simulated(play):
        settings = {"control": lambda s: jnp.clip(s.q, -play, play) - s.q, "method": MIDPOINT}
        return hj.simulate(Pushed(), hj.State([1], [0]), 2.5, 1e-3, **settings).final.q[0]

    def exact(play):
        return (1 - play) * jnp.cos(2.5 - 2 * play / (1 - play)) - play

    assert_allclose(*(jax.jvp(f, (0.0,), (1.0,)) for f in (simulated, exact)), 1e-5)


def test_a_block_stopped_by_the_sign_of_its_speed_stays():
    settings = {"control": lambda s: -jnp.sign(s.v), "method": MIDPOINT}
    run = hj.simulate(Pushed(), hj.State([0], [0.73]), 2.0, 0.1, **settings)
    assert_allclose([run.final.q[0], run.final.v[0]], [0.73**2 / 2, 0], atol=1e-14)


class Settling(hj.System):
    stiffness: float

    def lagrangian(self, s):
        return (s.v[0] ** 2 - self.stiffness * s.q[0] ** 2) / 2 - G * s.q[0]

    def force(self, s):
        stop = jnp.maximum(s.q + G / self.stiffness, 0)
        return -jnp.where(s.v > 0, 1.5, 1) * s.v - jnp.abs(s.v) * s.v - stop


@pytest.mark.parametrize(
    "step", [{"dt": 0.05}, {"dt": 0.05, "method": hj.Moreau()}, {"rtol": 1e-4}]
)
def test_a_motion_comes_to_rest_on_its_switches(step):
    def final(stiffness):
        start, settings = hj.State([0], [1]), {"save_every": None, "throw": False}
        run = hj.simulate(Settling(stiffness), start, 200.0, **step, **settings)
        return run.ok, run.final.q[0]

    stiffness = np.geomspace(0.5, 50, 24)
    ok, heights = jax.jit(jax.vmap(final))(stiffness)
    assert ok.all()
    assert_allclose(heights, -G / stiffness, 1e-4)


class Dragged(Terrain):
    def force(self, s):
        return -0.1 * jnp.abs(s.v) * s.v + jnp.array([jnp.where(s.t > 2.05, 6.0, 0), 0])

    def contacts(self):
        return {"ground": hj.Contact(lambda s: s.q[1], self.restitution, 0.5, lambda s: s.v[0])}


def test_friction_holds_a_speed_on_its_switch_until_it_is_pushed():
    def final(restitution, speed):
        start, settings = hj.State([0, 1], [speed, 0]), {"save_every": None, "throw": False}
        run = hj.simulate(Dragged(0, restitution), start, 3.0, 1e-3, **settings)
        return run.ok, run.final.v[0]

    ok, speeds = jax.jit(jax.vmap(final))(np.linspace(0, 0.5, 24), np.linspace(-3, 3, 24))
    assert ok.all()
    excess = 6 - 0.5 * G
    assert_allclose(speeds, np.sqrt(10 * excess) * np.tanh(0.95 * np.sqrt(0.1 * excess)), 1e-3)


class Blocks(Pushed):
    """Blocks that each meet one jump of friction, at a place or a time of their own."""

    at: jax.Array

    def force(self, s):
        return jnp.array([0, 0, 0, 4.0])

    def contacts(self):
        def block(i, coefficient, belt=lambda s: 0, load=lambda s, a: 10.0, **settings):
            return hj.Friction(lambda s: s.v[i] - belt(s), coefficient, load, **settings)

        def step(i, before, after):
            return lambda s: jnp.where(s.t > self.at[i], after, before)

        return {
            "patch": block(0, lambda s: jnp.where(s.q[0] % 4 > self.at[0], 0.5, 0.1)),
            "belt": block(1, 0.3, belt=step(1, 0.0, 1.0)),
            "load": block(2, 0.5, load=lambda s, a: step(2, 3.0, 15.0)(s) + jnp.minimum(a[2], 1)),
            "static": block(3, 0.2, static_friction=step(3, 0.5, 0.3)),
        }


@pytest.mark.parametrize("method", [hj.Moreau(), hj.Rattle()], ids=["moreau", "rattle"])
def test_time_stepping_locates_the_jumps_of_friction(method):
    def simulated(at):
        start = hj.State(np.zeros(4), [2, 0, 2, 0])
        return hj.simulate(Blocks(at), start, 0.6, 0.01, method=method, save_every=None).final.q

    def exact(at):
        since = 0.6 - at.at[0].set(2 - jnp.sqrt(4 - 2 * at[0]))
        undisturbed = jnp.array([1, 0, 1, 0]) * (2 * 0.6 - 0.6**2 / 2)
        return undisturbed + jnp.array([-4, 3, -4, 2]) * since**2 / 2

    at = jnp.array([0.5, 0.403, 0.317, 0.234])
    found = jax.jit(lambda at: jax.jvp(simulated, (at,), (at,)))(at)
    assert_allclose(found, jax.jvp(exact, (at,), (at,)), 1e-10)


class TwoModes(Pushed):
    def force(self, s):
        return 2.0 * s.mode - 1

    def transitions(self):
        return {
            "up": hj.Transition(lambda s: s.q[0] + s.v[0], lambda s: s.replace(mode=1)),
            "down": hj.Transition(lambda s: -s.q[0] - s.v[0], lambda s: s.replace(mode=0)),
        }


@both_methods
def test_sliding_between_two_modes_is_a_status(method):
    run = hj.simulate(TwoModes(), hj.State([1], [0]), 5.0, 0.01, method=method, throw=False)
    assert run.status == hj.Status.sliding
    assert_allclose(run.final.t, np.sqrt(3) - 1, 1e-12)
    # From further out the motion crosses once, and slides from its second arrival.
    run = hj.simulate(TwoModes(), hj.State([4], [0]), 5.0, 0.01, method=method, throw=False)
    assert run.events.count() == 2


def test_a_guard_that_is_only_passed_does_not_slide():
    """The mode after the next one would push back, but the motion never turns to reach it."""

    class Stages(Pushed):
        def force(self, s):
            return jnp.array([-1.0, -2.0, 1.0])[s.mode, None]

        def transitions(self):
            return {"apex": hj.Transition(lambda s: s.v[0], lambda s: s.replace(mode=s.mode + 1))}

    run = hj.simulate(Stages(), hj.State([0], [1]), 2.0, 0.3, method=MIDPOINT)
    assert_allclose([run.final.q, run.final.v], [[-0.5], [-2]], 1e-12)


def test_an_unlocated_switch_is_stepped_across():
    def push(s):
        return jnp.where(s.t > 0.33, 1.0, 0.0)

    def run(control):
        return hj.simulate(Pushed(), hj.State([0], [0]), 1.0, 0.1, control=control, method=MIDPOINT)

    located, unlocated = run(push), run(hj.unlocated(push))
    assert_allclose([located.final.v[0], unlocated.final.v[0]], [0.67, 0.7])
    assert (located.steps, unlocated.steps) == (11, 10)


class Falling(hj.System):
    drag: float = 0.1

    def lagrangian(self, s):
        return s.v @ s.v / 2 - G * s.q[1]

    def force(self, s):
        return -self.drag * jnp.linalg.norm(s.v) * s.v


@pytest.mark.parametrize("method, error", [(hj.Variational(4), 1e-9), (hj.Moreau(), 3e-3)])
def test_quadratic_drag_from_rest(method, error):
    def simulated(drag):
        start = hj.State([0, 10], [0, 0])
        return hj.simulate(Falling(drag), start, 1.0, 1e-3, method=method).final.q[1]

    def exact(drag):
        return 10 - jnp.log(jnp.cosh(jnp.sqrt(G * drag))) / drag

    assert_allclose(*(jax.value_and_grad(f)(0.1) for f in (simulated, exact)), error)


@pytest.mark.parametrize(
    "law",
    [
        lambda d: jnp.maximum(d, 0) * jnp.sqrt(jnp.maximum(d, 0)),
        lambda d: jnp.where(d > 0, d**1.5, 0) * jnp.maximum(d, 0) ** 0.0,
        lambda d: jax.lax.cond(d[0] > -0.5, lambda: d * jnp.sqrt(jnp.maximum(d, 0)), lambda: 0 * d),
    ],
)
def test_hertzs_law(law):
    def leaving(speed):
        start, control = hj.State([-1], [speed]), lambda s: -1e3 * law(s.q)
        settings = {"control": control, "rtol": 1e-9, "method": hj.Variational(4)}
        return hj.simulate(Pushed(), start, 2.0, save_every=None, **settings).final.q[0]

    def exact(speed):
        # Hertz's time of contact is 2.9432752 times the depth over the speed.
        contact = 2.9432752 * (1.25e-3 * speed**2) ** 0.4 / speed
        return -speed * (2 - 1 / speed - contact)

    assert_allclose(*(jax.value_and_grad(f)(1.5) for f in (leaving, exact)), 1e-6)


def test_a_switch_that_was_located_within_its_old_floor_does_not_fire_back():
    rig = soak.Rig(
        np.array([4.551222277012821, 11.872920104216675, 1.3917746949320446]),
        np.array(
            [0.427026671922381, -0.34142130103211066, -0.023921260813736245, 0.4564203934520893]
            + [0.22710496529688262, -0.2727271571489408, -0.4522679115287265]
        ),
        np.array([-0.1685790699606794, -0.16857906979379733]),
        np.array([1.1589948453223593, 25.010301122400307, 2.7667596025754357, 0.09844972703916414]),
        0.7617117261374492,
    )
    y = np.array(
        [-0.15900927421315214, -0.1721934144517393, 2.9294749253872876, -0.7517620286411302]
    )
    final = hj.simulate(rig, hj.State(y[:2], y[2:]), soak.END, rtol=1e-6, save_every=None).final
    assert_allclose(np.append(final.q, final.v), soak.by_scipy(rig, y), atol=1e-5)
