"""The swing-up of Kern and Groß (2018). Reference values were computed with CasADi and IPOPT."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from tests.compilations import compilations

LOW = hj.DMOC(["low.impact"], steps=100)
TABLE = {
    (): (371.95399, [2], 83.19951),
    ("low",): (99.833172, [0.1066485, 1.8933515], 31.46857),
    ("high",): (373.87803, [1.188900, 0.811100], 86.14560),
    ("low", "low"): (59.950276, [0.112206, 0.359193, 1.528601], 21.24265),
    ("low", "low", "low"): (41.638233, [0.115645, 0.319841, 0.424645, 1.139870], 15.57721),
}


def effort(s, u):
    return u @ u / 2


@pytest.fixture(scope="module")
def problem():
    cart = hj.models.CartPendulum()
    return hj.ControlProblem(
        cart,
        cart.start(),
        inputs=1,
        duration=(0, 2),
        running_cost=effort,
        goal=lambda s: [s.q[0] - jnp.pi / 2, s.v],
        path=lambda s, u: jnp.array([10 - s.q[1], 10 + s.q[1]]),
        input_bounds=(-200, 200),
    )


@pytest.fixture(scope="module")
def plan(problem):
    return hj.optimize(problem, LOW)


@pytest.fixture(scope="module")
def plans(problem):
    return hj.search_sequences(problem, hj.DMOC(steps=100), max_events=3)


def assert_matches_table(plan):
    cost, durations, force = TABLE[tuple(name.split(".")[0] for name in plan.sequence)]
    assert plan.ok and plan.violation < 1e-8
    np.testing.assert_allclose(plan.cost, cost, rtol=1e-6)
    np.testing.assert_allclose(plan.durations, durations, atol=1e-5)
    np.testing.assert_allclose(np.abs(plan.control.values).max(), force, rtol=1e-5)


def test_one_impact(plan):
    assert_matches_table(plan)
    assert plan.sequence == ["low.impact"] and plan.duration <= 2
    np.testing.assert_allclose(plan.trajectory.final.q, [np.pi / 2, 2.0695710], atol=1e-5)


def test_the_impact_is_logged_and_keeps_energy_and_the_carts_momentum(plan):
    motion = plan.trajectory
    np.testing.assert_allclose(motion.events.times("low.impact"), [0.1066485], atol=1e-6)
    before, after = motion.events.states("low.impact")
    momenta = [2 * s.v[1] - np.sin(s.q[0]) * s.v[0] / 2 for s in (before, after)]
    np.testing.assert_allclose(*momenta, atol=1e-9)
    np.testing.assert_allclose(before.v[0], -after.v[0], atol=1e-9)
    np.testing.assert_allclose(motion.energy[100], motion.energy[101], atol=1e-8)
    assert motion.ok and np.all(np.diff(motion.t) >= 0)


def test_search_is_exhaustive_and_ranks_three_low_impacts_first(plans):
    assert len({plan.sequence for plan in plans}) == 15
    assert plans[0].sequence == ["low.impact"] * 3
    assert [plan.label for plan in plans] == ["optimal"] + ["feasible"] * 14
    assert np.all(np.diff([plan.cost for plan in plans]) >= 0)


@pytest.mark.parametrize("stops", TABLE, ids=str)
def test_search_matches_the_table(plans, stops):
    (plan,) = (plan for plan in plans if plan.sequence == [f"{stop}.impact" for stop in stops])
    assert_matches_table(plan)
    assert len(plan.trajectory.t) == 101 * len(plan.durations)


def test_pruned_search_labels_what_a_weak_motor_cannot_do(problem, plans):
    weak = problem.replace(input_bounds=(-20, 20))
    found = hj.search_sequences(weak, hj.DMOC(steps=100, retries=0), max_events=3, keep=1)
    assert len(found) == 7
    assert found[0].sequence == ["low.impact"] * 3
    np.testing.assert_allclose(found[0].cost, 41.638233, rtol=1e-6)
    # Holding the pendulum at its start takes 39 N.
    assert [plan.label for plan in found if plan.sequence == []] == ["infeasible"]


def test_infeasible_problem_says_so_within_the_budget(problem):
    plan = hj.optimize(problem.replace(input_bounds=(-2, 2)), hj.DMOC(LOW.sequence, retries=0))
    assert plan.status == hj.PlanStatus.infeasible and not plan.ok and not plan.trajectory.ok
    assert plan.iterations < 80 and plan.violation > 1e-3
    assert np.abs(plan.control.values).max() <= 2


def test_spent_budget_is_reported_and_can_be_resumed(problem):
    early = hj.optimize(problem, hj.DMOC(LOW.sequence, max_iterations=4, retries=0))
    assert early.status == hj.PlanStatus.max_iterations and early.iterations == 4
    assert_matches_table(hj.optimize(problem, LOW, guess=early))


def test_guesses_shorten_the_solve(problem, plan):
    warm, nearby = (hj.optimize(problem, LOW, guess) for guess in (plan, plan.trajectory))
    assert_matches_table(warm)
    assert_matches_table(nearby)
    assert warm.iterations <= plan.iterations / 2 and nearby.iterations < plan.iterations


def test_new_values_and_sequences_do_not_recompile(problem, plan):
    changed = problem.replace(
        system=hj.models.CartPendulum(cart_mass=2),
        start=hj.State([0.5, 1], [0, 0], t=3),
        duration=(1, 1.9),
        input_bounds=(-np.inf, 100),
    )
    with compilations("_solve") as compiled:
        assert_matches_table(hj.optimize(problem, hj.DMOC(["high.impact"], 100, tolerance=1e-11)))
        assert hj.optimize(changed, LOW, guess=plan).ok
    assert not compiled


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"start": hj.State([0.2, 0], [0, 0])}, hj.PlanStatus.invalid_start),
        ({"system": hj.models.CartPendulum(length=np.nan)}, hj.PlanStatus.non_finite),
    ],
)
def test_bad_values_set_the_status(problem, change, status):
    assert hj.optimize(problem.replace(**change), LOW).status == status


def test_replay_converges_at_second_order(problem, plan):
    finer = hj.optimize(problem, hj.DMOC(LOW.sequence, steps=200), guess=plan)
    np.testing.assert_allclose(finer.cost, 99.658166, rtol=1e-6)
    errors = []
    for p, steps in ((plan, 100), (finer, 200)):
        row = steps + 1 + steps // 4
        replay = hj.simulate(
            problem.system, problem.start, p.trajectory.t[row], steps=200, control=p.control
        )
        errors.append(abs(replay.final.q[0] - p.trajectory.q[row, 0]))
    np.testing.assert_allclose(errors, [4.6e-3, 1.2e-3], rtol=0.05)
    assert abs(np.log2(errors[0] / errors[1]) - 2) < 0.1


def test_gradient_of_the_cost_matches_differences(problem, plan):
    def cost(system):
        return hj.optimize(problem.replace(system=system), LOW, guess=plan).cost

    gradient = eqx.filter_jit(eqx.filter_grad(cost))(problem.system)
    for name in ("length", "low", "restitution"):
        value = getattr(problem.system, name)
        near = [cost(hj.models.CartPendulum(**{name: value - k * 1e-4})) for k in range(3)]
        difference = (3 * near[0] - 4 * near[1] + near[2]) / 2e-4
        np.testing.assert_allclose(getattr(gradient, name), difference, rtol=1e-4)


def test_lowers_for_cuda(problem):
    def cost(length):
        return hj.optimize(problem.replace(system=hj.models.CartPendulum(length=length)), LOW).cost

    exported = jax.export.export(jax.jit(cost), platforms=["cuda"])(0.5)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
