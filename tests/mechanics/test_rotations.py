import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import hybridjax as hj
from hybridjax.mechanics._rotation import (
    angular_velocity,
    conjugate,
    exponential,
    logarithm,
    product,
)

TUMBLING = hj.State([1, 0, 0, 0], [0.01, 5, 0])


class FreeBody(hj.System):
    quaternions = (0,)
    inertia: float = (1.0, 2.0, 3.0)

    def lagrangian(self, s):
        return self.inertia @ s.v**2 / 2


class PinnedTop(hj.System):
    """`HeavyTop` as a free body, with its tip held by constraints and a floor for its axis."""

    quaternions = (3,)
    floor: float = -1.0

    def lagrangian(self, s):
        inertia = jnp.array([4e-5, 4e-5, 8e-5])
        return (0.1 * s.v[:3] @ s.v[:3] + inertia @ s.v[3:] ** 2) / 2 - 0.981 * s.q[2]

    def constraints(self, s):
        return s.q[:3] - hj.rotate(s.q[3:], jnp.array([0, 0, 0.04]))

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[2] - self.floor, 1.0)}

    def start(self, top):
        q, v = top.q, top.v
        arm = jnp.array([0, 0, 0.04])
        return hj.State([*hj.rotate(q, arm), *q], [*hj.rotate(q, jnp.cross(v, arm)), *v])


@pytest.mark.parametrize("angle", [0.0, 1e-9, 0.01, 1.99, 2.01, 3.1, 4.01, 40.0])
def test_the_exponential_map_and_its_derivative(angle):
    turn, rate = angle * np.array([2, -1, 2]) / 3, np.array([0.3, 0.5, -0.2])
    q, dq = jax.jvp(exponential, (turn,), (rate,))
    expected = Rotation.from_rotvec(turn)
    np.testing.assert_allclose(hj.rotate(q, np.eye(3)).T, expected.as_matrix(), atol=2e-14)
    np.testing.assert_allclose(logarithm(q), expected.as_rotvec(), atol=2e-14)
    spin = 2 * product(conjugate(q), dq)[1:]
    np.testing.assert_allclose(angular_velocity(turn, rate), spin, atol=1e-15)


@pytest.mark.parametrize(("order", "steps"), [(2, 2000), (4, 100), (6, 80)])
def test_a_free_body_has_the_methods_order(order, steps):
    def error(steps):
        run = hj.simulate(FreeBody(), TUMBLING, 10.0, steps=steps, method=hj.Variational(order))
        return np.abs(run.final.v - np.array([0.0243075126, 4.9999509142, 0.0127913404])).max()

    assert np.log2(error(steps) / error(2 * steps)) == pytest.approx(order, abs=0.2)


def test_a_free_body_keeps_its_momentum_in_space_and_its_energy():
    body = FreeBody()
    run = hj.simulate(body, TUMBLING, 2e4, steps=10**6, save_every=997)
    momenta = hj.rotate(run.q, body.inertia * run.v)
    assert np.abs(momenta - momenta[0]).max() < 1e-10
    assert np.abs(np.linalg.norm(run.q, axis=1) - 1).max() < 1e-15
    early, late = np.split(np.abs(run.energy[1:1001] - run.energy[0]), 2)
    assert late.max() < 1.1 * early.max() < 1e-5


def test_a_step_is_symplectic():
    top, method = hj.models.HeavyTop(), hj.Variational(2)
    start, inertia = top.start(0.7, 30.0, 9.0), np.array([2e-4, 2e-4, 8e-5])

    def form(p):
        """That of the rotation group in the body's axes, on a turn and a change of momentum."""
        return np.block([[np.cross(np.eye(3), p), -np.eye(3)], [np.eye(3), np.zeros((3, 3))]])

    def flow(z):
        s = hj.State(product(start.q, exponential(z[:3])), start.v + z[3:] / inertia)
        return hj.simulate(top, s, 0.03, steps=2, method=method, save_every=None).final

    end, change = flow(jnp.zeros(6)), jax.jacfwd(flow)(jnp.zeros(6))
    turns = 2 * jax.vmap(product, (None, 1), 1)(conjugate(end.q), change.q)[1:]
    jacobian = np.vstack([turns, inertia[:, None] * change.v])
    pulled_back = jacobian.T @ form(inertia * end.v) @ jacobian
    np.testing.assert_allclose(pulled_back, form(inertia * start.v), atol=1e-10)


def test_a_constrained_top_moves_like_the_ready_one_and_bounces_elastically():
    top = hj.models.HeavyTop()
    start, method = top.start(0.5, 30.0), hj.Variational(6)
    expected = hj.simulate(top, start, 0.3, rtol=1e-11).final

    def run(floor):
        pinned = PinnedTop(floor)
        return hj.simulate(pinned, pinned.start(start), 0.3, steps=100, method=method)

    np.testing.assert_allclose(run(-1.0).final.q[3:], expected.q, atol=1e-8)
    np.testing.assert_allclose(run(-1.0).final.v[3:], expected.v, atol=1e-7)
    bouncing = run(0.02)
    assert bouncing.events.count("floor.impact") > 0
    np.testing.assert_allclose(bouncing.energy, bouncing.energy[0], rtol=1e-8)
    slope = jax.grad(lambda floor: run(floor).final.q[4])(0.02)
    difference = (run(0.02 + 1e-7).final.q[4] - run(0.02 - 1e-7).final.q[4]) / 2e-7
    assert slope == pytest.approx(float(difference), rel=1e-6)


def test_a_nearly_unit_quaternion_is_normalised_and_others_are_refused():
    def first_row(q):
        return hj.simulate(FreeBody(), TUMBLING.replace(q=q), 10.0, steps=100, throw=False)

    np.testing.assert_allclose(first_row([0.707, 0, 0.707, 0]).q[0], [0.5**0.5, 0] * 2, atol=1e-15)
    with pytest.raises(ValueError, match=r"q\[0:4\] .* has length 2"):
        first_row([1, 1, 1, 1])
    assert jax.jit(first_row)(jnp.ones(4)).status == hj.Status.inconsistent_state
    with pytest.raises(ValueError, match="three velocities"):
        hj.simulate(FreeBody(), hj.State([1, 0, 0, 0], [0, 0, 0, 0]), 1.0)
    with pytest.raises(ValueError, match="takes four entries"):
        hj.simulate(FreeBody(), hj.State([1, 0, 0], [0, 0]), 1.0)
    assert "quaternions" in hj.Status[hj.Status.singular_mass]
