"""Plans and simulations jump alike."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import hybridjax as hj
from tests.systems import MIDPOINT


class Latch(hj.System):
    def lagrangian(self, s):
        return (s.v[0] ** 2 + 3 * s.v[1] ** 2) / 2

    def constraints(self, s):
        return jnp.where(s.mode == 1, s.q[1] - s.q[0], 0)

    def transitions(self):
        locked = hj.Transition(
            lambda s: s.q[1] - s.q[0], lambda s: s.replace(mode=1), terminal=True
        )
        return {"latch": locked}


def coast(system, start, sequence, duration):
    """The plan that spends no effort, and so is the free motion."""
    problem = hj.ControlProblem(
        system, start, len(start.q), duration, running_cost=lambda s, u: u @ u
    )
    return hj.optimize(problem, hj.DMOC(sequence, steps=4))


def test_a_plan_keeps_the_momentum_through_a_latch():
    plan = coast(Latch(), hj.State([0, 1], [2, 0]), ["latch"], (0.1, 2.0))
    assert plan.ok
    assert_allclose(plan.trajectory.final.v, [0.5, 0.5], atol=1e-6)


class Coupling(hj.System):
    """On a floor, a reset kicks all masses and locks two together; then a wall is struck."""

    mass: np.ndarray
    kick: np.ndarray
    restitution: float

    def lagrangian(self, s):
        return s.v @ self.mass @ s.v / 2 - s.q[2]

    def constraints(self, s):
        return jnp.where(s.mode == 1, s.q[1] - s.q[0], 0)

    def contacts(self):
        wall = hj.Contact(lambda s: 2 - s.q[1], self.restitution)
        return {"floor": hj.Contact(lambda s: s.q[2]), "wall": wall}

    def transitions(self):
        def lock(s):
            return s.replace(mode=1, v=s.v + self.kick)

        return {"lock": hj.Transition(lambda s: s.q[1] - s.q[0], lock)}


def test_the_jumps_of_random_plans_are_those_of_simulate():
    random, start = np.random.default_rng(0), hj.State([0, 1, 0], [2, 0, 0])
    for _ in range(5):
        root = np.eye(3) + random.uniform(0, 0.2, (3, 3)) * [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
        kick = random.uniform(0.2, 0.5, 3) * [1, 1, -1]
        system = Coupling(root @ root.T, kick, random.uniform(0.2, 0.9))
        plan = coast(system, start, ["lock", "wall.impact"], 2.0)
        run = hj.simulate(system, start, 2.0, steps=8, method=MIDPOINT, control=plan.control)
        assert plan.ok
        for name in ("lock", "wall.impact"):
            states = plan.trajectory.events.states(name), run.events.states(name)
            for planned, simulated in zip(*states, strict=True):
                assert_allclose([planned.q, planned.v], [simulated.q, simulated.v], atol=1e-6)
