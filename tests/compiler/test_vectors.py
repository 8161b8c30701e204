"""The code has the vector instructions that make it fast, and none of the slow ones."""

import re

import jax
import numpy as np
import pytest
from jax import lax

from hybridjax.compiler._native import call_natively, new_survey
from hybridjax.compiler.codegen._batch import Batch
from hybridjax.compiler.codegen._flags import Flags
from hybridjax.compiler.codegen._schedule import Schedule
from hybridjax.compiler.codegen._writer import Writer
from hybridjax.compiler.replay._replay import graph_of


def test_a_single_member_packs_like_operations():
    def powers(matrix):
        return lax.fori_loop(0, 10, lambda _, x: x @ matrix, matrix)

    jaxpr = jax.make_jaxpr(powers)(np.eye(4))
    scalar, packed = (Schedule(graph_of(jaxpr, new_survey()), width) for width in (1, 4))
    # A product takes 64 multiplications, or 16 of vectors and as many broadcasts.
    assert packed.cost(packed.root) < 0.6 * scalar.cost(scalar.root)


@pytest.mark.parametrize("returns_count", [False, True])
def test_lanes_that_leave_a_loop_at_different_times_share_its_counter(returns_count):
    def sum_up_to(limit, terms):
        def add(carry):
            count, total = carry
            return count + 1, total + terms[count]

        count, total = lax.while_loop(lambda carry: carry[1] < limit, add, (0, 0.0))
        return (total, count) if returns_count else (total,)

    limits, terms = np.arange(1.0, 9), np.arange(1.0, 9)[::-1, None] * np.full(64, 0.25)
    jaxpr, batch = jax.make_jaxpr(sum_up_to)(limits[0], terms[0]), Batch((8,), ((True,), (True,)))
    results = jax.jit(lambda *args: call_natively(jaxpr, batch, args))(limits, terms)
    counts = np.ceil(limits / terms[:, 0])
    np.testing.assert_array_equal(results, [counts * terms[:, 0], counts][: len(results)])
    code = Writer(Schedule(graph_of(jaxpr, new_survey())), batch, 8, 8, Flags()).text
    assert ("masked.gather" in code) == returns_count


def test_no_shuffle_reads_a_constant_of_32_bits():
    """LLVM may combine those for ever, which a test could not interrupt."""

    def powers(matrix):
        def step(_, x):
            return x * x.at[:, 0].set(np.float32(0.75))[:, ::-1] @ matrix + x * x

        return lax.fori_loop(0, 10, step, matrix)

    jaxpr = jax.make_jaxpr(powers)(np.eye(4, dtype=np.float32))
    code = Writer(Schedule(graph_of(jaxpr, new_survey()), 4), Batch((), ((),)), 1, 4, Flags()).text
    assert "arithmetic.fence" in code
    assert not re.search(r"(shufflevector|insertelement) <. x float> <float", code)
