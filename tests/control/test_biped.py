"""A step of the five-link biped RABBIT, as in Kelly (2017), with its foot pinned and free."""

import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj

MASSES = np.array([3.2, 6.8, 20, 6.8, 3.2])
INERTIAS = np.array([0.93, 1.08, 2.22, 1.08, 0.93])
# The centres of mass and the swing foot, as lengths along the upward direction of each link.
CENTRES = np.array(
    [
        [0.272, 0, 0, 0, 0],
        [0.4, 0.237, 0, 0, 0],
        [0.4, 0.4, 0.425, 0, 0],
        [0.4, 0.4, 0, -0.163, 0],
        [0.4, 0.4, 0, -0.4, -0.128],
    ]
)
HIP, FOOT = np.array([0.4, 0.4, 0, 0, 0]), np.array([0.4, 0.4, 0, -0.4, -0.4])


def upward(q):
    return jnp.stack([-jnp.sin(q), jnp.cos(q)], axis=1)


def kinetic(q, v, base=0.0):
    velocities = base + CENTRES @ jax.jvp(upward, (q,), (v,))[1]
    return (MASSES @ jnp.sum(velocities**2, axis=1) + INERTIAS @ v**2) / 2


class Rabbit(hj.System):
    """Absolute angles, from the stance shank to the swing shank, with a motor between each two."""

    def lagrangian(self, s):
        return kinetic(s.q, s.v) - 9.81 * MASSES @ CENTRES @ jnp.cos(s.q)

    def actuation(self, s, u):
        return jnp.append(0, u) - jnp.append(u, 0)

    def transitions(self):
        def strike(s):
            """A plastic impact of the swing foot, while the other is free, and a swap of legs."""
            mass = jax.hessian(lambda w: kinetic(s.q, w[:5], w[5:]))(jnp.zeros(7))
            pinned = jnp.vstack([jnp.eye(5), -jax.jacfwd(lambda q: FOOT @ upward(q))(s.q)])
            v = jnp.linalg.solve(pinned.T @ mass @ pinned, pinned.T @ mass[:, :5] @ s.v)
            return s.replace(q=s.q[::-1], v=v[::-1])

        return {"strike": hj.Transition(lambda s: FOOT @ jnp.cos(s.q), strike)}


def test_the_least_effort_of_a_step():
    """Spectral collocation with SciPy gives 469.65."""
    problem = hj.ControlProblem(
        Rabbit(),
        hj.State([0.3, 0.35, 0.0, -0.3, -0.35], np.zeros(5)),
        inputs=4,
        duration=0.7,
        running_cost=lambda s, u: u @ u,
        goal=lambda s: (FOOT @ upward(s.q))[0] + 0.5,
        path=lambda s, u: [s.q[1] - s.q[0], s.q[3] - s.q[4]],
        periodic=True,
    )
    plan = hj.optimize(problem, hj.DMOC(["strike"], steps=30, order=4))
    assert plan.ok
    np.testing.assert_allclose(plan.cost, 469.65, 1e-3)


def feet(q):
    """The stance foot and the swing foot, from the hip's position and the five angles."""
    return q[:2] + np.array([-HIP, FOOT - HIP]) @ upward(q[2:])


class FreeRabbit(hj.System):
    """The hip floats, and the feet are held only by the ground's friction."""

    def lagrangian(self, s):
        centres, velocities = jax.jvp(
            lambda q: q[:2] + (CENTRES - HIP) @ upward(q[2:]), (s.q,), (s.v,)
        )
        spins = INERTIAS @ s.v[2:] ** 2
        return (MASSES @ jnp.sum(velocities**2, axis=1) + spins) / 2 - 9.81 * MASSES @ centres[:, 1]

    def actuation(self, s, u):
        return jnp.append(jnp.zeros(2), jnp.append(0, u) - jnp.append(u, 0))

    def contacts(self):
        def foot(i):
            slip = lambda s: jax.jvp(feet, (s.q,), (s.v,))[1][i, 0]  # noqa: E731
            return hj.Contact(lambda s: feet(s.q)[i, 1], 0.0, 0.8, slip)

        return {"stance": foot(0), "swing": foot(1)}


def test_a_floating_base_needs_no_impact_map():
    def swapped(x):
        return jnp.append(x[:2], x[:1:-1])

    def periodic(start, end):
        return [swapped(end.q) - start.q - 0.5 * np.eye(7)[0], swapped(end.v) - start.v]

    angles = np.array([0.3, 0.35, 0.0, -0.3, -0.35])
    problem = hj.ControlProblem(
        FreeRabbit(),
        hj.State(jnp.append(HIP @ upward(angles), angles), np.zeros(7)),
        inputs=4,
        duration=0.7,
        running_cost=lambda s, u: u @ u,
        goal=lambda s: feet(s.q)[0, 0],
        path=lambda s, u: [s.q[3] - s.q[2], s.q[5] - s.q[6]],
        periodic=periodic,
    )
    plan = hj.optimize(problem, hj.DMOC([("swing.impact", "stance.release")], steps=30, order=4))
    assert plan.ok
    np.testing.assert_allclose(plan.cost, 469.65, 1e-3)
