"""A new integrator gets located transitions, rows, batches and derivatives from the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from tests.systems import Ball, thrown


class Verlet(hj.AbstractIntegrator):
    """Kick, drift, kick, for unit masses."""

    def step(self, model, state, solver, span):
        def kick(x):
            force = jax.grad(lambda q: model.lagrangian(x._replace(q=q)))(x.q) + model.force(x)
            return x._replace(v=x.v + span.h / 2 * force)

        x = kick(state.x)
        x = kick(x._replace(q=x.q + span.h * x.v, t=x.t + span.h))
        return hj.Step(state._replace(x=x))


class Bouncer(hj.System):
    restitution: float

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 - 9.81 * s.q[0]

    def transitions(self):
        bounce = hj.Transition(lambda s: s.q[0], lambda s: s.replace(v=-self.restitution * s.v))
        return {"bounce": bounce}


def simulated(x):
    run = hj.simulate(Bouncer(x[1]), hj.State([x[0]], [0]), 1.0, steps=4, method=Verlet())
    return jnp.append(run.q[:, 0], run.events.time("bounce"))


def exact(x):
    fall, t = jnp.sqrt(2 * x[0] / 9.81), np.linspace(0, 1, 5)
    rebound = 9.81 * (t - fall) * (x[1] * fall - (t - fall) / 2)
    return jnp.append(jnp.where(t < fall, x[0] - 9.81 * t**2 / 2, rebound), fall)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacfwd, jax.jacrev])
def test_rows_and_event_times_of_a_batch(transform):
    batch = jnp.array([[1.0, 0.8], [2.0, 0.5], [4.0, 0.3]])
    found, expected = (jax.jit(jax.vmap(transform(f)))(batch) for f in (simulated, exact))
    assert_allclose(found, expected, 1e-12, 1e-13)


def test_a_third_derivative_in_reverse_mode():
    def third(f):
        return jax.jit(jax.grad(jax.grad(jax.grad(lambda h: f([h, 0.8]).sum()))))(1.0)

    assert_allclose(third(simulated), third(exact), 1e-11)


def test_an_integrator_that_states_its_order_gets_error_control():
    class Controlled(Verlet):
        def error_order(self):
            return 2

    class Spring(hj.System):
        def lagrangian(self, s):
            return (s.v[0] ** 2 - s.q[0] ** 2) / 2

    for rtol in (1e-4, 1e-7):
        run = hj.simulate(Spring(), hj.State([1], [0]), 3.0, rtol=rtol, method=Controlled())
        assert rtol / 100 < np.abs(run.q[:, 0] - np.cos(run.t)).max() < 10 * rtol


def test_contacts_are_refused_by_name():
    with pytest.raises(ValueError, match="Verlet cannot simulate contacts"):
        hj.simulate(Ball(), thrown(1), 1.0, 0.1, method=Verlet())
