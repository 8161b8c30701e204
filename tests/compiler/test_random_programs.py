"""Machine code against `jax.jit`, to the bit: written out and in loops, alone and in lanes."""

import jax
import numpy as np
import pytest

from hybridjax.compiler import _native
from hybridjax.compiler._as_written import as_written
from hybridjax.compiler._native import call_natively
from hybridjax.compiler.codegen import _frame, _machine, _schedule, _spills, _targets, _writer
from hybridjax.compiler.codegen._batch import Batch
from tests.compiler.programs import arguments, program

MEMBERS = 11


def one_by_one(function, args):
    results = (function(*member) for member in zip(*args, strict=True))
    return [np.stack(stack) for stack in zip(*results, strict=True)]


@pytest.mark.parametrize("seed", range(16))
def test_a_random_program_equals_jit(seed):
    function, largest = program(seed), (1, 256, 12, 30)[seed % 4]
    args = arguments(seed, (4, 9, 21, 43, 6)[seed % 5], MEMBERS)
    jaxpr = as_written(jax.make_jaxpr(function)(*(stack[0] for stack in args)).jaxpr)

    def native(*sizes, hot=True):
        batch = Batch(sizes, ((True,) * len(sizes),) * 3)
        return jax.jit(lambda *args: call_natively(jaxpr, batch, args, largest, hot))

    expected = one_by_one(jax.jit(function), args)
    alone = [one_by_one(native(hot=hot), args) for hot in (True, False)]
    for results in (*alone, native(MEMBERS)(*args)):
        for actual, wanted in zip(results, expected, strict=True):
            np.testing.assert_array_equal(actual, wanted)
            np.testing.assert_array_equal(*(np.signbit(x)[wanted == 0] for x in (actual, wanted)))


@pytest.mark.parametrize("seed", range(20, 26))
def test_with_the_order_and_the_spills_of_a_large_kernel(seed, monkeypatch):
    monkeypatch.setattr(_schedule, "_LARGE", 0)
    monkeypatch.setattr(_writer, "_LONGEST_BLOCK", 40)
    monkeypatch.setattr(_spills, "_LONGEST_IDLE", 8)
    monkeypatch.setattr(_frame, "_WINDOW", 4)
    test_a_random_program_equals_jit(seed)


@pytest.mark.parametrize(("cpu", "vector_bytes", "seed"), [("haswell", 32, 18), ("x86-64", 16, 17)])
def test_on_older_processors(cpu, vector_bytes, seed, monkeypatch):
    here = _machine.host()
    if "+avx2" not in here.features:
        pytest.skip("This processor cannot run their code.")
    older = here._replace(cpu=cpu, features="", vector_bytes=vector_bytes)
    for module in (_targets, _native):
        monkeypatch.setattr(module, "host", lambda: older)
    test_a_random_program_equals_jit(seed)
