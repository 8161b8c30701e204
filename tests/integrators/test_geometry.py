"""What variational steps keep exactly, however long they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj


class Elastic(hj.System):
    """A spring pendulum (length, angle), whose mass matrix varies, with an elastic stop."""

    stop: float = -10.0

    def lagrangian(self, s):
        return kinetic(s.q, s.v) - potential(s.q)

    def contacts(self):
        return {"stop": hj.Contact(lambda s: s.q[1] - self.stop, 1.0)}


def kinetic(q, v):
    return (v[0] ** 2 + (q[0] * v[1]) ** 2) / 2


def potential(q):
    return 20 * (q[0] - 1) ** 2 - 9.81 * q[0] * jnp.cos(q[1])


@pytest.mark.parametrize("order", [2, 4])
def test_the_flow_is_symplectic(order):
    """DΦᵀ J DΦ = J in (q, p), to rounding, with steps that leave an error of 1e-4 or more."""

    def flow(z):
        q, p = jnp.split(z, 2)
        start = hj.State(q, p / jnp.array([1, q[0] ** 2]))
        end = hj.simulate(Elastic(), start, 2.0, 0.1, method=hj.Variational(order))
        q, v = end.final.q, end.final.v
        return jnp.concatenate([q, v * jnp.array([1, q[0] ** 2])]), jnp.ptp(end.energy)

    jacobian, error = jax.jit(jax.jacfwd(flow, has_aux=True))(jnp.array([1.4, 0.9, 0.3, -0.5]))
    form = np.kron([[0, 1], [-1, 0]], np.eye(2))
    assert error > 1e-4
    assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-11)


def test_the_energy_collision_step_keeps_the_discrete_energy():
    """E_d = -∂L_d/∂h is the energy at a step's midpoint, with its mean velocity."""

    def jumps(collision):
        method = hj.Variational(2, collision=collision)
        run = hj.simulate(Elastic(0.0), hj.State([1.4, 0.9], [0, 0]), 3.0, 0.05, method=method)
        for k, time in enumerate(run.events.times("stop.impact")):
            q, row = run.events.states("stop.impact", k)[0].q, np.searchsorted(run.t, time)
            mean = [
                ((q + run.q[i]) / 2, (q - run.q[i]) / (time - run.t[i])) for i in (row - 1, row)
            ]
            yield np.ptp([kinetic(q, v) + potential(q) for q, v in mean])

    kept, newtons = list(jumps("energy")), list(jumps("newton"))
    assert len(kept) >= 2 and max(kept) < 1e-11 and min(newtons) > 1e-5
