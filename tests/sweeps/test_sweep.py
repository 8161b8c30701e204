"""Sweeps of cheap functions: axes, chunks, failures and folders."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from tests.compilations import compilations

GRID = {"b": np.linspace(1, 2, 5), "a": [1, 2, 3]}
PRODUCT = np.outer(GRID["b"], GRID["a"])


def sweep(*args, **kwargs):
    return hj.sweep(*args, progress=False, **kwargs)


def product(a, b):
    return {"product": a * b, "pair": jnp.stack([a, b])}


def test_a_grid_keeps_its_order_and_is_traced_and_compiled_once():
    calls = []
    with compilations() as compiled:
        for _ in range(2):
            result = sweep(lambda a, b: calls.append(a) or product(a, b), GRID, chunk_size=11)
    assert len(calls) == 2 and len(compiled) == 1
    np.testing.assert_array_equal(result["product"], PRODUCT)
    assert result.dims == ("b", "a") and result["pair"].shape == (5, 3, 2) and result.ok.all()
    assert "5 x 3 members" in repr(result) and "15 successful" in result._repr_html_()


def test_points_are_paired_and_may_be_pytrees():
    starts = [hj.State([1.0, 2.0], [0, 0]), hj.State([3.0, 4.0], [0, 0])]
    listed = [{"s": starts[0], "w": [1, 0]}, {"s": starts[1], "w": [0, 2]}]
    for points in (listed, {"s": starts, "w": [[1, 0], [0, 2]]}):
        result = sweep(lambda s, w: s.q @ w, points=points)
        np.testing.assert_array_equal(result.values, [1, 8])
    assert result.to_xarray()["s.q"].dims == ("point", "s.q_0")


def test_random_keys_are_parameters_and_results(tmp_path):
    def draw(key):
        return jax.random.normal(key), jax.random.fold_in(key, 1)

    keys = jax.random.split(jax.random.key(0), 3)
    numbers, later = jax.vmap(draw)(keys)
    results = [sweep(draw, {"key": given}, folder=tmp_path) for given in (keys, list(keys))]
    for result in (*results, hj.Sweep.load(tmp_path)):
        np.testing.assert_array_equal(result[0], numbers)
        assert np.all(result[1] == later) and np.all(result.axes["key"] == keys)
        assert "3 members" in repr(result) and result.to_xarray()["0"].dims == ("key",)


def test_xarray_has_the_axes():
    data = sweep(lambda a, b: product(a, b) | {"a": -a}, GRID).to_xarray()
    assert data["product"].sel(a=3, b=1.5) == 4.5 and data["a_result"].sel(a=2, b=1) == -2
    assert data["pair"].dims == ("b", "a", "pair_0") and data["ok"].all()


def test_chunks_keep_within_the_memory(tmp_path):
    def wide(x):
        return jnp.sum(jnp.sort(x * jnp.arange(1e4)))

    result = sweep(wide, {"x": np.arange(640.0)}, memory=1.5e6, folder=tmp_path)
    np.testing.assert_array_equal(result.values, np.arange(640) * 49995000)
    with np.load(tmp_path / "chunk-000000.npz") as chunk:
        assert len(chunk["status"]) * 2 * 8e4 <= 1.5e6


def test_failed_members_are_marked():
    grid = {"x": [1.0, -1.0, 4.0]}
    result = sweep(lambda x: jnp.sqrt(x), grid)
    assert list(result.status == hj.SweepStatus.non_finite_result) == [False, True, False]
    assert list(sweep(lambda x: {"root": jnp.sqrt(x), "ok": x < 2}, grid).ok) == [True, True, False]


def test_a_member_that_raises_stops_nothing(tmp_path):
    def checked(x):
        return 2 * eqx.error_if(x, x < 0, "x is negative")

    for _ in range(2):
        result = sweep(checked, {"x": [1.0, -1.0, 4.0, 5.0]}, chunk_size=3, folder=tmp_path)
        np.testing.assert_array_equal(result.values, [2, np.nan, 8, 10])
        assert list(result.status == hj.SweepStatus.raised) == [False, True, False, False]
        assert result.errors == ("x is negative",)


def test_progress_counts_members(capsys):
    hj.sweep(product, GRID, chunk_size=4, progress=True)
    assert "15/15" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({}, "either a grid or points"),
        ({"grid": [{"a": 1}]}, "as points"),
        ({"grid": GRID | {"a": []}}, "'a' needs a list"),
        ({"grid": GRID | {"a": 2.0}}, "'a' needs a list"),
        ({"grid": GRID | {"a": ["x"]}}, "'a' must be numbers"),
        ({"grid": GRID | {"a": [[1], [1, 2]]}}, "same shape"),
        ({"grid": GRID | {"c": [1]}}, "argument 'c'"),
        ({"points": GRID}, "equally many"),
        ({"points": [{"a": 1}, {"b": 1}]}, "same keys"),
        ({"grid": GRID, "chunk_size": 0}, "chunk_size"),
        ({"grid": {"a": np.ones(10**6), "b": np.ones(10**6)}}, "Return less"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(product, **call)
