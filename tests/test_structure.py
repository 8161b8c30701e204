"""The structure that the speed rests on, and that the code lowers for a GPU."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import hybridjax as hj
from tests.systems import MIDPOINT, Polygon


def final_angle(q, steps=100):
    pendulum, start = hj.models.StopPendulum(0.5), hj.State(q, [0, 0])
    settings = {"steps": steps, "method": MIDPOINT, "save_every": None, "throw": False}
    return hj.simulate(pendulum, start, 5.0, **settings).final.q[0]


Q = np.array([-0.08, 0.1])


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad])
def test_the_loops_are_machine_code(transform):
    text = jax.jit(transform(final_angle)).lower(Q).as_text()
    assert "custom_call @hybridjax_" in text
    assert "stablehlo.while" not in text


def test_steps_among_many_gaps_are_machine_code():
    def final(v):
        settings = {"method": MIDPOINT, "save_every": None, "throw": False}
        return hj.simulate(Polygon(200), hj.State([0, 0], v), 2.5, 0.1, **settings).final.q

    program = jax.jit(final).lower(Q)
    assert "stablehlo.while" not in program.as_text()
    np.testing.assert_allclose(program.compile()(np.array([1.0, 0.0])), [-0.5, 0], atol=1e-14)


def test_memory_does_not_grow_with_the_steps():
    compiled = (jax.jit(final_angle, static_argnums=1).lower(Q, n).compile() for n in (100, 10**8))
    few, many = (program.memory_analysis().temp_size_in_bytes for program in compiled)
    assert many <= 1.1 * few


@pytest.mark.parametrize("transform", [lambda f: f, lambda f: jax.vmap(jax.grad(f))])
def test_simulation_lowers_for_cuda(transform):
    q = Q if transform(final_angle) is final_angle else np.stack([Q, Q])
    exported = jax.export.export(jax.jit(transform(final_angle)), platforms=["cuda"])(q)
    assert "stablehlo.while" in exported.mlir_module()


def test_importing_changes_nothing_global():
    script = (
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values); import hybridjax;"
        "assert before == (dict(os.environ), dict(jax.config.values));"
        "assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
