"""A sweep's folder: resumed by the same function alone, and read without any."""

import shutil
import sys
import threading
import types
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import hybridjax as hj
from hybridjax.sweeps import _fingerprint
from tests.sweeps import bounces
from tests.sweeps.test_sweep import GRID, PRODUCT, product, sweep

DATA = Path(__file__).parent / "data"
LINE = {"x": [1.0, 2.0]}
SCALE = 1.0


def test_only_missing_and_damaged_chunks_are_computed_again(tmp_path):
    sweep(product, GRID, chunk_size=4, folder=tmp_path)
    first, second, *others = sorted(tmp_path.glob("chunk-*"))
    kept = [path.stat().st_ino for path in others]
    first.unlink()
    second.write_bytes(second.read_bytes()[:100])
    with pytest.warns(UserWarning, match="computes it anew"):
        result = sweep(product, GRID, chunk_size=7, folder=tmp_path)
    assert_array_equal(result["product"], PRODUCT)
    assert first.exists() and [path.stat().st_ino for path in others] == kept


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e5m2])
def test_types_that_numpy_lacks_are_read_back(tmp_path, dtype):
    sweep(lambda x: (3 * x).astype(dtype), LINE, chunk_size=1, folder=tmp_path)
    (tmp_path / "chunk-000001.npz").unlink()
    values = hj.Sweep.load(tmp_path).values
    assert values.dtype == dtype
    assert_array_equal(values.astype(float), [3, np.nan])


def test_no_flipped_bit_stops_a_sweep_or_changes_a_result(tmp_path):
    sweep(lambda x: 3 * x, LINE, chunk_size=2, folder=tmp_path)
    chunk = tmp_path / "chunk-000000.npz"
    sound = chunk.read_bytes()
    for i in range(len(sound)):
        # Every bit of the directory at the end, which no checksum covers.
        for bit in range(8) if i >= sound.index(b"PK\x01\x02") else [i % 8]:
            chunk.write_bytes(sound[:i] + bytes([sound[i] ^ 1 << bit]) + sound[i + 1 :])
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = hj.Sweep.load(tmp_path)
            assert_array_equal(result.values, [np.nan] * 2 if caught else [3, 6])


def test_a_folder_of_another_sweep_is_refused(tmp_path):
    def scaled(weights):
        return lambda a, b: jnp.sum(a * b * weights)

    ones = np.ones(3000)
    sweep(scaled(ones), GRID, folder=tmp_path)
    others = {
        "function": (scaled(np.where(np.arange(3000) == 1500, 2.0, 1.0)), GRID),
        "parameters": (scaled(ones), GRID | {"a": [1, 2, 4]}),
        "results": (product, GRID),
    }
    for reason, other in others.items():
        with pytest.raises(ValueError, match=f"different sweep: its {reason}"):
            sweep(*other, folder=tmp_path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision"):
        sweep(scaled(1.0), GRID, folder=tmp_path)
    kept = sweep(*others["function"], folder=tmp_path, check_function=False)
    assert_array_equal(kept.values, 3000 * PRODUCT)


def on_host(function):
    return lambda x: jax.pure_callback(function, x, x, vmap_method="sequential")


def terrain(far):
    """A table that differs only where no member goes, so that only a hash can tell."""
    return np.append(np.zeros(199), far)


class Hill(hj.System):
    def lagrangian(self, s):
        return s.v[0] ** 2 / 2 - SCALE * jnp.maximum(s.q[0] - 100, 0) ** 3


def with_scale(value, function):
    def scaled(x):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys.modules[__name__], "SCALE", value)
            return function(x)

    return scaled


def roll(x):
    return hj.simulate(Hill(), hj.State([x], [1]), 1.0, 0.5, method=hj.Moreau()).final.q


def in_jit(table):
    return jax.jit(lambda x: jnp.interp(x, np.arange(200.0), table))


def in_spline(table):
    spline = CubicSpline(np.arange(200.0), table)
    return on_host(lambda x: spline(x))


def in_module(value):
    module = types.ModuleType("parameters")
    module.limit = 100 * value
    return on_host(lambda x: np.minimum(x, module.limit))


@pytest.mark.parametrize(
    "function",
    [
        lambda k: in_jit(terrain(k)),
        lambda k: in_spline(terrain(k)),
        lambda k: on_host(np.abs if k == 1 else np.positive),
        lambda k: on_host((lambda x: np.minimum(x, 10)) if k == 1 else lambda x: np.minimum(x, 11)),
        in_module,
        lambda k: with_scale(k, roll),
    ],
)
def test_a_change_is_seen_wherever_it_hides(function, tmp_path):
    first = sweep(function(1.0), LINE, folder=tmp_path)
    assert_array_equal(sweep(function(1.0), LINE, folder=tmp_path).values, first.values)
    with pytest.raises(ValueError, match="a value that it uses, differs"):
        sweep(function(2.0), LINE, folder=tmp_path)


def test_what_cannot_be_seen_is_refused(tmp_path):
    lock = threading.Lock()
    np.save(tmp_path / "gain.npy", 2.0)
    hidden = {
        "type lock": on_host(lambda x: x * (not lock.locked())),
        "opens": on_host(lambda x: x * np.load(tmp_path / "gain.npy")),
    }
    for reason, function in hidden.items():
        assert sweep(function, LINE, folder=tmp_path / reason).ok.all()
        with pytest.raises(ValueError, match=f"may differ in .*{reason}.*check_function=False"):
            sweep(function, LINE, folder=tmp_path / reason)


def test_a_callback_that_only_watches_does_not_count(tmp_path):
    seen = []
    for _ in range(2):
        sweep(lambda x: jax.debug.callback(seen.append, x) or x, LINE, folder=tmp_path)
    assert sorted(seen) == [1, 2]


def test_after_an_upgrade_members_are_computed_again_once(tmp_path, monkeypatch):
    sweep(lambda x: x / 3, LINE, folder=tmp_path)
    monkeypatch.setattr(_fingerprint, "versions", lambda: "newer")
    with pytest.raises(ValueError, match="other results"):
        sweep(lambda x: x / 3.00001, LINE, folder=tmp_path)
    assert_allclose(sweep(lambda x: 1 - (3 - x) / 3, LINE, folder=tmp_path).values, [1 / 3, 2 / 3])
    with pytest.raises(ValueError, match="a value that it uses"):
        sweep(lambda x: x / 3, LINE, folder=tmp_path)


def test_a_folder_of_the_first_release_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "bounces_v1", tmp_path / "bounces")
    height, e = np.array(bounces.GRID["height"])[1:, None], np.array(bounces.GRID["restitution"])
    exact = np.sqrt(2 * height / 9.81) * (1 + 2 * e)

    half = hj.Sweep.load(folder)
    assert half.dims == ("height", "restitution") and list(half.axes["restitution"]) == list(e)
    assert np.all((half.status == hj.SweepStatus.inside_obstacle)[0])
    assert np.all((half.status == hj.SweepStatus.missing)[2])
    assert_allclose(half["final"].t[1:], [exact[0], [np.nan] * 4], 1e-12)
    assert_allclose(half["times"][1][1], exact[0], 1e-12)

    with pytest.raises(ValueError, match="other results"):
        sweep(bounces.bounces(9.8), bounces.GRID, folder=folder)
    kept = {path: path.stat().st_ino for path in folder.glob("chunk-*")}
    for whole in (sweep(bounces.bounces(9.81), bounces.GRID, folder=folder), hj.Sweep.load(folder)):
        assert_allclose(whole["final"].t[1:], exact, 1e-12)
    assert kept == {path: path.stat().st_ino for path in kept}


def test_version_1_is_read_whole(tmp_path):
    folder = shutil.copytree(DATA / "product_v1", tmp_path / "sweep")
    result = sweep(lambda a, b: product(0 * a, b), GRID, folder=folder, check_function=False)
    assert_array_equal(result["product"], PRODUCT)
    assert_array_equal(hj.Sweep.load(folder)["pair"], result["pair"])


class Summary(NamedTuple):
    start: hj.State
    status: hj.PlanStatus


def test_load_gives_what_sweep_gave(tmp_path):
    def summary(s):
        status = hj.PlanStatus.where(s.q[0] > 1, hj.PlanStatus.stalled, hj.PlanStatus.successful)
        return {"a/b": Summary(s, status), "unit": "m", "count": 3}

    points = {"s": [hj.State([x], [0.0]) for x in (1.0, 2.0)]}
    given, loaded = sweep(summary, points=points, folder=tmp_path), hj.Sweep.load(tmp_path)
    assert loaded.dims == ("point",) and repr(loaded) == repr(given)
    for name in ("values", "axes", "status"):
        ours, theirs = getattr(loaded, name), getattr(given, name)
        jax.tree.map(lambda x, y: assert_array_equal(x, y, strict=True), ours, theirs)
    with pytest.raises(FileNotFoundError):
        hj.Sweep.load(tmp_path / "nothing")
