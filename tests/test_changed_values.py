"""A call outside `jit` sees today's values, and compiles only what computes something new."""

import functools
import sys
import types

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.numerics._reachable import reachable_from
from hybridjax.numerics._traced import Traced
from tests.compilations import compilations

GAIN = 1.0
TABLE = np.ones(1)
NESTED = {"gains": [1.0]}
SETTINGS = types.SimpleNamespace(gain=1.0)
START = hj.State([1.0], [0.0])
HERE = sys.modules[__name__]


class Mass(hj.System):
    def lagrangian(self, s):
        return s.v @ s.v / 2


class Controller:
    gain = 1.0

    def __call__(self, s):
        return -self.gain * s.q


class Spring(eqx.Module):
    stiffness = 1.0

    def __call__(self, s):
        return -self.stiffness * s.q


def gain():
    return GAIN


def with_closure():
    value = 1.0

    def change(_):
        nonlocal value
        value = 4.0

    return (lambda s: -value * s.q), change


def in_place(patch):
    patch.setattr(HERE, "TABLE", np.ones(1))
    end(reads_table)
    TABLE[0] = 4.0


def reads_table(s):
    return -TABLE * s.q


def end(control):
    return hj.simulate(Mass(), START, 1.0, 0.01, control=control).final.q[0]


CONTROLLER = Controller()
CHANGES = {
    "global": (lambda s: -GAIN * s.q, lambda patch: patch.setattr(HERE, "GAIN", 4.0)),
    "global of a helper": (lambda s: -gain() * s.q, lambda p: p.setattr(HERE, "GAIN", 4.0)),
    "attribute of a module": (lambda s: -HERE.GAIN * s.q, lambda p: p.setattr(HERE, "GAIN", 4.0)),
    "helper": (lambda s: -gain() * s.q, lambda p: p.setattr(HERE, "gain", lambda: 4.0)),
    "closure": with_closure(),
    "attribute": (CONTROLLER, lambda patch: patch.setattr(CONTROLLER, "gain", 4.0)),
    "namespace": (lambda s: -SETTINGS.gain * s.q, lambda p: p.setattr(SETTINGS, "gain", 4.0)),
    "class attribute": (Spring(), lambda patch: patch.setattr(Spring, "stiffness", 4.0)),
    "container": (
        functools.partial(lambda of, s: -of["gains"][0] * s.q, NESTED),
        lambda patch: patch.setitem(NESTED, "gains", [4.0]),
    ),
    "array, in place": (reads_table, in_place),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_gain_is_seen(name, monkeypatch):
    control, change = CHANGES[name]
    assert_allclose(end(control), np.cos(1), 1e-8)
    change(monkeypatch)
    assert_allclose(end(control), np.cos(2), 1e-7)


def test_a_changed_gain_is_seen_by_a_sweep(monkeypatch):
    def run(x):
        return end(CONTROLLER) * x

    assert_allclose(hj.sweep(run, {"x": [1.0]}).values, np.cos(1), 1e-8)
    monkeypatch.setattr(CONTROLLER, "gain", 4.0)
    assert_allclose(hj.sweep(run, {"x": [1.0]}).values, np.cos(2), 1e-7)


def test_a_cell_that_is_run_again_compiles_nothing():
    def cell(stiffness):
        class Oscillator(hj.System):
            def lagrangian(self, s):
                return s.v @ s.v / 2 - table @ s.q**2 / 2

            def force(self, s):
                return eqx.error_if(0 * jax.nn.relu(s.q), s.t < -1, "Time runs backwards.")

        table = np.array([stiffness])
        return hj.simulate(Oscillator(), START, 1.0, 0.01, control=lambda s: 0 * s.q).final.q

    with compilations("_simulate") as first:
        cell(1.0)
    with compilations() as again:
        result = cell(4.0)
    assert len(first) == 1 and not again
    assert_allclose(result, np.cos(2), 1e-7)


def test_custom_derivatives_and_callbacks_count_as_content():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (function(*x), slope * dx[0]))
        return Traced.by_content(function, 1.0).jaxpr

    def logging_to(log):
        return Traced.by_content(lambda x: jax.debug.callback(log.append, x), 1.0).jaxpr

    log = []
    assert with_slope(1.0) is with_slope(1.0) is not with_slope(2.0)
    assert logging_to(log) is logging_to(log) is not logging_to([])


class Slotted(Controller):
    __slots__ = ("gain",)


def imports(s):
    import os

    return os.cpu_count()


@pytest.mark.parametrize(
    "function", [lambda s: np.random.rand(), lambda s: np.load("k.npy"), imports, Slotted()]
)
def test_code_that_may_read_anything_is_always_traced(function):
    assert reachable_from(function) is None
    assert reachable_from((hj.models.Hopper(), Mass(), Spring(), reads_table)) is not None


class Table(hj.System):
    """An elastic ball under the gravity `GAIN`, which a function reads as an array."""

    height: float = 0.0

    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 - (TABLE * s.q)[0]

    def contacts(self):
        return {"floor": hj.Contact(lambda s: s.q[0] - self.height, GAIN)}


def test_the_analyses_see_changed_values(monkeypatch):
    ball, up, method = Table(), hj.State([0.0], [1.0]), hj.Variational(order=2)
    for g in (1.0, 2.0):
        monkeypatch.setattr(HERE, "TABLE", np.array([g]))
        orbit = hj.find_orbit(ball, up, "floor.impact", dt=0.3, max_period=3.0, method=method)
        assert_allclose(orbit.period, 2 / g, 1e-9)
        branch = hj.continue_orbit(ball, orbit, "height", (0.0, 0.01), max_step=1.0)
        assert_allclose(branch.period, 2 * np.sqrt(1 - 2 * g * branch.parameter) / g, 1e-7)
        saltation = hj.saltation_matrix(ball, orbit.trajectory, "floor.impact")
        assert_allclose(saltation, [[-1, 0], [2 * g, -1]], atol=1e-9)
        flow = hj.flow_jacobian(ball, orbit.trajectory).matrix[-1]
        assert_allclose(flow, saltation @ [[1, 2 / g], [0, 1]], atol=1e-9)
    for e in (1.0, 0.5):
        monkeypatch.setattr(HERE, "GAIN", e)
        split = hj.split_kinetic_energy(ball, up.replace(v=[-1.0]), "floor.impact")
        assert_allclose(split.kept, e**2 / 2)


@pytest.mark.parametrize("method", [hj.DMOC(steps=4), hj.Shooting(4, method=hj.Variational(2))])
def test_optimize_sees_changed_values(method, monkeypatch):
    """A constant force u = v takes the least effort, v², to reach the speed v in unit time."""
    problem = hj.ControlProblem(
        Mass(), START, 1, 1.0, lambda s, u: u @ u, goal=lambda s: s.v - TABLE
    )
    assert_allclose(hj.optimize(problem, method).cost, 1, 1e-6)
    monkeypatch.setattr(HERE, "TABLE", np.array([3.0]))
    with compilations() as compiled:
        plan = hj.optimize(problem.replace(running_cost=lambda s, u: u @ u), method)
    assert_allclose(plan.cost, 9, 1e-6)
    assert not compiled
