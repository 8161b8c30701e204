import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hybridjax.compiler._kernel import kernel, lazy_kernel
from hybridjax.compiler.codegen import _targets
from hybridjax.numerics._linear import pivots, solve

X = np.random.default_rng(0).uniform(0.1, 0.9, (3, 4))


def many_primitives(x):
    i = jnp.argmax(x[0])
    functions = (jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh)
    functions += (jnp.log1p, jnp.expm1, jax.nn.sigmoid, jax.scipy.special.erf, jnp.round, jnp.sort)
    return (
        [function(x[1]) for function in functions],
        jnp.arctan2(x[0], x[1]) ** -3 + x[2] ** x[1] + x[0] % 0.3,
        jnp.polyval(x[0], x) + jnp.searchsorted(jnp.sort(x[0]), x),
        jnp.sin(1e4 * x) + jnp.cos(-7 * x),
        jnp.cumsum(x, 1)[::-1, ::2].T @ jnp.max(x, axis=1),
        jnp.einsum("ij,ik->ijk", x, x).prod(0),
        x.at[1, 2].set(5.0).at[jnp.array([0, 0, 2])].add(x)[jnp.array([2, 1]), 1:],
        x[:, i] + x.at[:, i].set(1.0).sum(1) + x[0, jnp.array([i, 0, 1])],
        jnp.pad(x, ((1, 0), (0, 2))).reshape(-1, order="F"),
        jnp.diag(x[0]).trace() + jnp.tile(x[0], 2) + jnp.clip(x[0, 0], 0.2, 0.3),
        jnp.linalg.solve(x @ x.T, x),
        solve(x @ x.T, x),
        jnp.outer(jnp.arange(100.0), x[0]).sum(),
    )


def loops(x):
    def step(carry, row):
        carry = lax.cond(row[0] > 0.5, lambda: jnp.sin(carry) * row, lambda: carry + x[0])
        return carry, carry @ row

    return lax.scan(step, x[0], x, reverse=True)


def assert_same(actual, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-11, 1e-13), actual, expected)


def test_scalar_code_equals_array_code():
    program = jax.jit(kernel(many_primitives)).lower(X)
    assert program.as_text().count("custom_call") == 1
    assert_same(program.compile()(X), jax.jit(many_primitives)(X))


@pytest.mark.parametrize(
    "function",
    [
        lambda i, x: ((i - i) * x + x * x, x * x * x),
        lambda i, x: (jnp.where(i <= i, x * x, x) + x, x * x * x),
        lambda i, x: ((i - i) * 3 + 2, (i & 0) * 5, x * x + x),
        lambda i, x: (i | 0, x**1.0, x * x + x),
    ],
)
def test_operations_that_simplify_away_compile(function):
    i, x = np.int32(3), X[0, 0]
    assert_same(jax.jit(kernel(function))(i, x), function(i, x))
    assert_same(jax.jit(lambda x: kernel(function)(i, x))(x), function(i, x))


def test_a_long_sparse_jacobian_equals_array_code():
    def products(q, v):
        def speeds(v):
            return jnp.stack([jnp.sin(k * q[k % 30]) * v[k % 30] - v[0] for k in range(80)])

        rows = jax.jacfwd(speeds)(v)
        padded = jnp.concatenate([rows, 2 * rows[:9]])
        return padded @ q, jax.jacfwd(lambda v: jnp.abs(rows) @ v)(v), padded.sum(axis=0)

    q, v = np.random.default_rng(0).normal(size=(2, 30))
    for actual, expected in zip(jax.jit(kernel(products))(q, v), products(q, v), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_products_of_a_long_dense_array_with_unit_vectors():
    def products(rows, v):
        eye = jnp.eye(len(v))
        moved = rows.transpose(2, 0, 1)
        by_units = rows @ eye, jnp.tensordot(eye, moved, 1), jnp.einsum("ij,kli->jlk", eye, rows)
        return *by_units, rows @ eye[::-1], rows @ (2 * eye), rows @ v, moved.transpose(1, 2, 0) @ v

    rng = np.random.default_rng(0)
    args = rng.normal(size=(60, 3, 24)), rng.normal(size=24)
    for actual, expected in zip(jax.jit(kernel(products))(*args), products(*args), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_an_exported_kernel_equals_array_code():
    exported = jax.export.export(jax.jit(kernel(many_primitives)))(X)
    assert "@hybridjax_" not in exported.mlir_module()
    assert_same(exported.call(X), jax.jit(many_primitives)(X))


def test_a_very_long_chain_of_operations_compiles():
    def geometric_series(x):
        total = x
        for _ in range(2000):
            total = total * x + x
        return total, total * total

    assert_same(jax.jit(kernel(geometric_series))(np.float64(0.75)), (3.0, 9.0))


def test_a_very_wide_run_of_operations_compiles():
    def table(x):
        return jnp.arcsin(x * np.linspace(0, 1, 400)).sum(), (x * np.arange(1000.0)).sum()

    assert_same(jax.jit(kernel(table))(X[0, 0]), table(X[0, 0]))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jacfwd,
        jax.jacrev,
        lambda f: jax.hessian(lambda x: f(x)[1].sum()),
        lambda f: jax.jacrev(jax.jacfwd(lambda x: f(x)[1].sum())),
        lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([x, x**2]))[0].sum()),
    ],
)
def test_transformations_pass_through(transform):
    assert_same(jax.jit(transform(kernel(loops)))(X), jax.jit(transform(loops))(X))


def test_captured_tracers_are_differentiated_over_a_batch():
    def total(a):
        return jax.vmap(kernel(lambda x: a * x @ x))(X).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(2.0), np.sum(X**2))


@pytest.mark.parametrize("size", [1, 5, 20, 40])
def test_solve_and_pivots_agree_with_lapack(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    matrix, rhs = jnp.asarray(root @ root.T + np.eye(size)), jnp.asarray(root[0])

    def results(solver):
        return jax.jit(jax.value_and_grad(lambda a, b: solver(a, b) @ root[-1], (0, 1)))(
            matrix, rhs
        )

    assert_same(results(solve), results(jnp.linalg.solve))
    assert_same(jax.jit(pivots)(matrix), np.diag(np.linalg.cholesky(matrix)) ** 2)


def test_sine_and_cosine_are_accurate():
    angles = np.concatenate([np.linspace(-20, 20, 4001), np.geomspace(1e-30, 1e8, 999), [np.pi]])
    actual = jax.jit(jax.vmap(kernel(lambda x: (jnp.sin(x), jnp.cos(x)))))(angles)
    expected = np.array([np.sin(angles), np.cos(angles)])
    # π/2 is known to about 1e-23, once for every quarter turn.
    assert np.all(
        np.abs(np.array(actual) - expected) <= 1e-15 * abs(expected) + 2e-23 * abs(angles)
    )


@pytest.mark.parametrize(
    ("function", "reach"), [(jnp.exp, 708), (jnp.tanh, 25), (jnp.sin, 1e300), (jnp.cos, 1e300)]
)
def test_elementary_functions_over_their_whole_range(function, reach):
    sizes = np.concatenate(
        [np.geomspace(1e-300, reach, 2000), np.linspace(0, min(reach, 1e3), 999)]
    )
    x = np.concatenate([sizes, -sizes, [np.nan, np.inf, -np.inf, 1e3, -1e3]])
    with np.errstate(all="ignore"):
        expected = getattr(np, function.__name__)(x)
    actual = jax.jit(jax.vmap(kernel(function)))(x)
    np.testing.assert_allclose(actual, expected, 1e-15, 5e-16 * (reach > 1e3))


def linear_algebra(matrices):
    positive = matrices @ matrices.mT + jnp.eye(matrices.shape[-1])
    return (
        jnp.linalg.inv(matrices),
        jnp.linalg.det(matrices),
        jnp.linalg.cholesky(positive),
        jnp.linalg.cholesky(-positive),
        lax.linalg.triangular_solve(positive, matrices, lower=True),
        jax.vmap(solve)(positive, matrices),
        jax.vmap(pivots)(positive),
    )


@pytest.mark.parametrize("size", [3, 9])
def test_linear_algebra_is_machine_code(size):
    stacks = np.random.default_rng(size).normal(size=(3, 2, size, size))
    program = jax.jit(jax.vmap(kernel(linear_algebra))).lower(stacks)
    assert "lapack" not in program.as_text()
    assert_same(program.compile()(stacks), jax.jit(jax.vmap(linear_algebra))(stacks))


def test_nested_batches_with_shared_arguments():
    def nested(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, None, None)), (None, 0, None)))

    def function(a, b, table):
        return table[(a[0] * 5000).astype(int)] * b

    table = np.arange(5000.0)
    assert_same(nested(kernel(function))(X, X.T, table), nested(function)(X, X.T, table))


def collatz(n):
    """The steps to reach one, and the numbers on the way."""

    def step(carry):
        n, count, way = carry
        return jnp.where(n % 2, 3 * n + 1, n // 2), count + 1, way.at[count].set(n)

    return lax.while_loop(lambda c: c[0] > 1, step, (n, 0, jnp.zeros(600, int)))[1:]


@pytest.mark.parametrize("transform", [lambda f: lambda n: f(n[0]), jax.vmap])
def test_a_kernel_calls_a_large_one_without_xla(transform):
    def longest(inner, first):
        def visit(k, total):
            counts, ways = jax.vmap(inner)(first + 40 * k + jnp.arange(40))
            return total + ways[jnp.argmax(counts)] + inner(counts[0])[1]

        return lax.fori_loop(0, 3, visit, jnp.zeros(600, int))

    def large(n):
        return lazy_kernel(collatz, n, jax.eval_shape(collatz, n))

    firsts = np.arange(2, 9)
    program = jax.jit(transform(kernel(functools.partial(longest, large)))).lower(firsts)
    assert program.as_text().count("custom_call") == 1
    expected = jax.jit(transform(functools.partial(longest, collatz)))(firsts)
    np.testing.assert_array_equal(program.compile()(firsts), expected)


def test_a_batch_does_without_optional_results():
    def large(n):
        return lazy_kernel(collatz, n, jax.eval_shape(collatz, n), optional=1)

    np.testing.assert_array_equal(jax.jit(large)(np.int64(5))[1][:6], [5, 16, 8, 4, 2, 0])
    counts, way = jax.jit(jax.vmap(large, out_axes=(0, None)))(np.array([5, 27]))
    assert counts.tolist() == [5, 111] and not way.any()


def test_a_failure_of_llvm_is_raised_by_the_call(monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(_targets, "machine_code", fail)
    with pytest.raises(Exception, match="machine code.*no room"):
        jax.block_until_ready(jax.jit(kernel(lambda x: 0.7310585 * x))(X))
