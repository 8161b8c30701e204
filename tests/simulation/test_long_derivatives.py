"""Derivatives over more steps than the tape holds, and what they cost in memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybridjax as hj
from hybridjax.compiler.codegen._machine import cores
from tests.systems import Ball, fly, thrown


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_many_more_segments_than_checkpoints(transform):
    """A tape for 20 steps has 41 entries, and 2000 bounces take 4000."""

    def outcomes(height):
        run = fly(Ball(ceiling=1e7), thrown(height), 1800.1)
        return jnp.stack([run.q[7, 1], run.final.q[1], run.events.time("floor.impact", 100)])

    def exact(height):
        fall, t = jnp.sqrt(2 * height / 9.81), 1800.1 * np.array([0.35, 1])
        return jnp.append(height - 9.81 * ((t + fall) % (2 * fall) - fall) ** 2 / 2, 201 * fall)

    heights = jnp.array([1.0, 3.0, 800.0, 0.7])
    found, expected = (jax.jit(jax.vmap(transform(f)))(heights) for f in (outcomes, exact))
    assert_allclose(found[:, :2], expected[:, :2], 1e-7)
    assert_allclose(found[::3, 2], expected[::3, 2], 1e-10)
    # A single run records itself. That from 1e6 m bounces twice, and so fits on its tape.
    alone = jax.jit(transform(outcomes))
    assert_allclose(alone(1.0), expected[0], 1e-7)
    assert_allclose(alone(1e6)[:2], transform(exact)(1e6)[:2], 1e-7)


def test_a_scan_of_short_calls_keeps_only_their_states():
    hopper = hj.models.Hopper()

    def height(start):
        def call(state, _):
            return hj.simulate(hopper, state, state.t + 0.002, steps=2).final, None

        return jax.lax.scan(call, hopper.start().replace(q=start), length=1000)[0].q[0]

    gradient = jax.jit(jax.grad(height)).lower(hopper.start().q).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 3e6


def test_a_batch_keeps_neither_tapes_nor_unused_results():
    """Of 1000 members, the tapes alone would take 280 MB, and the logs 440 MB."""
    hopper = hj.models.Hopper()

    def loss(start):
        return hj.simulate(hopper, hopper.start().replace(q=start), 1.0, 1e-3).final.q[0] ** 2

    starts = np.tile(hopper.start().q, (1000, 1))
    program = jax.jit(jax.vmap(jax.value_and_grad(loss))).lower(starts).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e6 + 3e6 * cores()
