import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import hybridjax as hj

REST = hj.State([0], [0], aux=[0, 0])


class Servo(hj.System):
    """A motor under PI control. `aux` has its current and the integral of the error."""

    inductance: float = 0.01
    target: float = 1.0

    def lagrangian(self, s):
        return 0.01 * s.v[0] ** 2 / 2

    def force(self, s):
        return 0.1 * s.aux[0] - 0.05 * s.v

    def aux_rates(self, s, u):
        (current, integral), error = s.aux, self.target - s.q[0]
        return [(2 * error + integral - current - 0.1 * s.v[0]) / self.inductance, error]

    def exact(self, t):
        electrical = np.array([-2, -0.1, -1, 1, 2]) / self.inductance
        rates = [[0, 1, 0, 0, 0], [0, -5, 10, 0, 0], electrical, [-1, 0, 0, 0, 1], [0] * 5]
        return expm(t * np.array(rates))[:4, 4] * self.target


class Tank(hj.System):
    """A mass that is pushed, with a level that fills at a limited rate and is emptied when full."""

    capacity: float = 1.0

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2

    def actuation(self, s, u):
        return u

    def aux_rates(self, s, u):
        return {"level": jnp.minimum(s.v[0], 1.0), "effort": u[0] ** 2 * s.v[0] ** 8}

    def transitions(self):
        def empty(s):
            return s.replace(aux=s.aux | {"level": 0.0})

        return {"full": hj.Transition(lambda s: self.capacity - s.aux["level"], empty)}


class Mass(hj.System):
    def lagrangian(self, s):
        return s.v[0] ** 2 / 2


def flat(s):
    return jnp.concatenate([s.q, s.v, s.aux])


@pytest.mark.parametrize("order", [2, 4])
def test_a_servo_has_the_methods_order_however_stiff(order):
    def error(servo, steps):
        run = hj.simulate(servo, REST, 2.0, steps=steps, method=hj.Variational(order))
        assert run.steps == steps and run.aux.shape == (steps + 1, 2)
        return np.abs(flat(run.final) - servo.exact(2.0)).max()

    # SciPy's exponential of the stiff matrix is itself wrong by 1e-9, so there the steps are long.
    for servo, steps in (Servo(1e-2), 400), (Servo(1e-7), 50):
        fitted = np.log2(error(servo, steps) / error(servo, 2 * steps))
        assert fitted == pytest.approx(order, abs=0.2)


def test_error_control_follows_a_stiff_servo_in_few_steps():
    def final(inductance):
        run = hj.simulate(Servo(inductance), REST, 2.0, rtol=1e-9, save_every=None)
        return flat(run.final), run.steps

    known = [1.0630084147, -0.0400182553, -0.0069600086, 0.1151118819]
    np.testing.assert_allclose(final(0.01)[0], known, atol=1e-9)
    stiff, steps = final(1e-7)
    np.testing.assert_allclose(stiff, Servo(1e-7).exact(2.0), atol=1e-8)
    assert steps < 200
    difference = (Servo(0.01 + 1e-6).exact(2.0) - Servo(0.01 - 1e-6).exact(2.0)) / 2e-6
    np.testing.assert_allclose(jax.jacrev(lambda x: final(x)[0])(0.01), difference, atol=1e-7)


def test_guards_resets_and_switches_see_a_pytree_of_states(tmp_path):
    start = hj.State([0], [0], aux={"level": 0, "effort": 0})

    def fill(capacity):
        return hj.simulate(Tank(capacity), start, 2.2, control=lambda s: jnp.ones(1), rtol=1e-6)

    run = fill(1.0)
    np.testing.assert_allclose(run.events.times("full"), [1.5], rtol=1e-12)
    assert run.final.aux["level"] == pytest.approx(0.7, rel=1e-12)
    np.testing.assert_allclose(run.aux["effort"], run.t**9 / 9, rtol=1e-4, atol=1e-9)
    assert jax.jacfwd(lambda c: fill(c).final.aux["level"])(1.0) == pytest.approx(-1, rel=1e-12)
    run.save(tmp_path / "run.npz")
    loaded = hj.Trajectory.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.aux["level"], run.aux["level"])
    assert loaded.events.states("full")[0].aux["level"] == pytest.approx(1)


def test_fast_growth_and_oscillation_are_followed_rather_than_damped():
    class Linear(Mass):
        matrix: float = 0.0

        def aux_rates(self, s, u):
            return self.matrix @ s.aux

    for matrix in ([[0, 60], [-60, 0]], [[20, 0], [0, -1]]):
        run = hj.simulate(Linear(matrix), REST.replace(aux=[1, 1]), 1.0, steps=2)
        np.testing.assert_allclose(run.final.aux, expm(np.array(matrix)) @ [1, 1], rtol=0.01)


def test_a_sampled_controller_is_the_discrete_one():
    def feedback(gain):
        return lambda s: -gain * s.q - s.v

    def simulated(p):
        control = hj.Sampled(feedback(p[0]), p[1])
        run = hj.simulate(Mass(), hj.State([1], [0], t=0.2), 3.2, 0.1, control=control)
        return run.final.q[0], run.events.count()

    def exact(p):
        q, v = 1.0, 0.0
        for h in [p[1]] * 8 + [3 - 8 * p[1]]:
            u = -p[0] * q - v
            q, v = q + h * v + h**2 * u / 2, v + h * u
        return q

    p = jnp.array([2.0, 0.37])
    (value, events), slopes = jax.value_and_grad(simulated, has_aux=True)(p)
    assert value == pytest.approx(float(exact(p)), rel=1e-13) and events == 0
    np.testing.assert_allclose(slopes, jax.grad(exact)(p), rtol=1e-12)


def test_restitution_may_depend_on_the_impact_speed():
    class Ball(hj.System):
        slope: float = 0.257

        def lagrangian(self, s):
            return s.v[0] ** 2 / 2 - 9.81 * s.q[0]

        def contacts(self):
            def law(s):
                return 0.39 - self.slope * s.v[0] - 0.044 * s.v[0] ** 2

            return {"ground": hj.Contact(lambda s: s.q[0], law)}

    def drop(slope):
        return hj.simulate(Ball(slope), hj.State([1], [0]), 3.0, 0.01, throw=False)

    def closing(slope):
        return drop(slope).events.time("ground.close")

    assert closing(0.257) == pytest.approx(2.3997570277, abs=1e-9)
    difference = (closing(0.257 + 1e-6) - closing(0.257 - 1e-6)) / 2e-6
    assert jax.grad(closing)(0.257) == pytest.approx(float(difference), rel=1e-6)
    assert drop(0.5).status == hj.Status.invalid_input


def test_mistakes_are_named():
    class Short(Servo):
        def aux_rates(self, s, u):
            return -s.aux[:1]

    class Heavy(Servo):
        def lagrangian(self, s):
            return (1 + s.aux[0]) * s.v[0] ** 2

    class Driven(Servo):
        def aux_rates(self, s, u):
            return u - s.aux

    with pytest.raises(ValueError, match=r"Short.aux_rates must have shape \(2,\)"):
        hj.simulate(Short(), REST, 1.0)
    with pytest.raises(ValueError, match="s.aux appears in the lagrangian"):
        hj.simulate(Heavy(), REST, 1.0)
    with pytest.raises(NotImplementedError, match="must define aux_rates"):
        hj.simulate(Mass(), REST, 1.0)
    with pytest.raises(ValueError, match="the state has no aux"):
        hj.simulate(Servo(), REST.replace(aux=None), 1.0)
    with pytest.warns(UserWarning, match="applies u as a force too"):
        jax.eval_shape(lambda: hj.simulate(Driven(), REST, 1.0, 0.1, control=lambda s: s.q))
    with pytest.raises(ValueError, match="period must be one positive number"):
        hj.Sampled(lambda s: s.q, 0.0)
