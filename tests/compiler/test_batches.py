"""A member's result depends on nothing but the member."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hybridjax as hj
from hybridjax.compiler.codegen._machine import cores, limit_threads


@pytest.fixture
def all_threads_again():
    yield
    limit_threads(cores())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_same_bits_alone_anywhere_in_a_batch_and_on_any_threads(dtype, all_threads_again):
    def final(angle):
        """Chaotic, with its own number of impacts, so that one wrong bit would show."""
        start = hj.State(angle * np.array([-1, 1], dtype), np.zeros(2, dtype))
        run = hj.simulate(hj.models.StopPendulum(0.9), start, 20.0, 0.05, throw=False)
        return run.final.q, run.final.v, run.q, run.events.t

    angles = np.linspace(0.1, 2.0, 37, dtype=dtype)
    alone, batch = jax.jit(final), jax.jit(jax.vmap(final))
    expected = [np.stack(parts) for parts in zip(*map(alone, angles), strict=True)]
    assert len(set(np.isfinite(expected[-1]).sum(1))) > 5

    order = np.random.default_rng(0).permutation(len(angles))
    for threads in (1, cores()):
        limit_threads(threads)
        for actual, wanted in zip(batch(angles[order]), expected, strict=True):
            assert_array_equal(actual, wanted[order])
    for actual, wanted in zip(batch(angles[:3]), expected, strict=True):
        assert_array_equal(actual, wanted[:3])
