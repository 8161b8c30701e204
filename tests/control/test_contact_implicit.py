"""Plans whose sequence of events nobody gave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from tests.control.test_friction import effort, slide
from tests.control.test_plateaus import SWING_UP


class Finger(hj.System):
    """The input drives a finger of mass 0.2, which can push a block of unit mass."""

    def lagrangian(self, s):
        return (0.2 * s.v[0] ** 2 + s.v[1] ** 2) / 2

    def actuation(self, s, u):
        return jnp.append(u, 0)

    def contacts(self):
        return {
            "tip": hj.Contact(lambda s: s.q[1] - s.q[0], 0.0),
            "table": hj.Friction(lambda s: s.v[1], 0.3, lambda s, a: 10.0),
        }


class Hopper(hj.System):
    """A body and a foot in a vertical plane. The input is the force of the leg between them."""

    def lagrangian(self, s):
        body, foot = s.v[:2], s.v[2:]
        return (body @ body + 0.2 * foot @ foot) / 2 - 9.81 * (s.q[1] + 0.2 * s.q[3])

    def actuation(self, s, u):
        return jnp.append(u, -u)

    def contacts(self):
        def height(s):
            """The ground has a ditch from 0.3 to 0.7, deeper than the leg is long."""
            return s.q[3] + jnp.exp(-(((s.q[2] - 0.5) / 0.2) ** 4))

        return {"foot": hj.Contact(height, 0.0, 0.8, lambda s: s.v[2])}


PUSH = hj.ControlProblem(
    Finger(), hj.State([-0.3, 0], [0, 0]), 1, 2.0, effort, goal=lambda s: [s.q[1] - 1, s.v]
)


def replayed(problem, plan):
    """The run of a plan's input, which must end where the plan does."""
    assert plan.ok
    run = hj.simulate(problem.system, problem.start, plan.duration, control=plan.control)
    end = plan.trajectory.final
    assert_allclose(np.append(run.final.q, run.final.v), np.append(end.q, end.v), atol=1e-3)
    return run


def test_the_cart_pole_with_friction():
    plan = hj.optimize(SWING_UP, hj.ContactImplicit())
    assert plan.cost <= 3315
    assert_allclose(replayed(SWING_UP, plan).final.q, [0, np.pi], atol=0.01)


@pytest.fixture(scope="module")
def pushed():
    return hj.optimize(PUSH, hj.ContactImplicit(replay=None))


def test_a_finger_pushes_a_block(pushed, tmp_path):
    assert pushed.sequence == [("tip.impact", "tip.close", "table.slip")]
    assert_allclose(replayed(PUSH, pushed).final.q, 1, 1e-6)
    pushed.save(tmp_path / "plan")
    again = hj.optimize(PUSH, hj.ContactImplicit(replay=None), hj.Plan.load(tmp_path / "plan"))
    assert_allclose(again.cost, pushed.cost, 1e-6)


def test_a_finger_cannot_pull(capsys):
    problem = PUSH.replace(start=hj.State([1.7, 2], [0, 0]))
    plan = hj.optimize(problem, hj.ContactImplicit(retries=1), progress=True)
    assert not plan.ok and plan.violation > 1e-3
    assert "slackness" in capsys.readouterr().out


def test_a_hopper_jumps_over_a_gap():
    def reach(s, u):
        leg = s.q[:2] - s.q[2:]
        return [0.7**2 - leg @ leg, leg[1] - 0.25]

    start = hj.State([-0.1, 0.5, -0.1, 0], [0] * 4)
    goal = lambda s: [s.q - jnp.array([1.1, 0.5, 1.1, 0]), s.v]  # noqa: E731
    problem = hj.ControlProblem(Hopper(), start, 2, 1.5, effort, goal=goal, path=reach)
    # Rounding decides which optimum is met first, and one slides through the ditch unstably.
    run = replayed(problem, hj.optimize(problem, hj.ContactImplicit()))
    over = np.abs(run.q[:, 2] - 0.5) < 0.1
    assert over.any() and not run.closed["foot"][over].any()


def test_a_swing_up_uses_the_stop():
    """With 100 steps of order 2 it costs 371.95 without an impact, and 99.83 with one."""
    cart = hj.models.CartPendulum()
    goal = lambda s: [s.q[0] - jnp.pi / 2, s.v]  # noqa: E731
    problem = hj.ControlProblem(cart, cart.start(), 1, (0, 2), lambda s, u: u @ u / 2, goal=goal)
    plan = hj.optimize(problem, hj.ContactImplicit())
    assert "low.impact" in plan.sequence and plan.cost < 99.84
    assert replayed(problem, plan).events.count("low.impact") == plan.sequence.count("low.impact")


def test_a_puck_slides_in_a_round_cone():
    """Sliding a length of 1 for a time τ against a friction f costs f² τ + 12 / τ³."""
    plan = hj.optimize(slide([0.6, -0.8]), hj.ContactImplicit(replay=None))
    assert plan.ok
    assert_allclose(plan.cost, 12 * 2**0.5, 1e-6)


def test_what_it_cannot_do_is_refused():
    walker = hj.models.CompassGait()
    with pytest.raises(ValueError, match="transitions.*strike"):
        hj.optimize(hj.ControlProblem(walker, walker.start(), 1, 1.0), hj.ContactImplicit())
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda: hj.optimize(PUSH, hj.ContactImplicit()).cost)()
    for mistake in ({"steps": 0}, {"replay": 2.0}, {"retries": -1}):
        with pytest.raises(ValueError, match=next(iter(mistake))):
            hj.ContactImplicit(**mistake)
