"""Saved trajectories, and their summaries."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj

VERSION_1 = Path(__file__).parent / "data" / "ball_v1.npz"
ODD = "../<b>Böden</b> & $x$"


class Foothold(NamedTuple):
    x: jax.Array
    steps: jax.Array


class Clock(eqx.Module):
    last: jax.Array
    unit: str = eqx.field(static=True)


@pytest.fixture(scope="module")
def traj():
    ball = hj.models.BouncingBall(restitution=0.5)
    return hj.simulate(ball, ball.start(), t1=2.0, dt=0.05, max_events=64)


@pytest.fixture
def saved(traj, tmp_path):
    traj.save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def assert_round_trip(traj, path):
    traj.save(path)
    loaded = hj.Trajectory.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(traj)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(traj), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def rewrite_header(path, change):
    with np.load(path) as stored:
        arrays = dict(stored)
    header = json.loads(arrays.pop("header").item())
    change(header)
    np.savez(path, header=json.dumps(header), **arrays)


def batch_with_a_failure(traj):
    failed = dataclasses.replace(traj, status=hj.Status.zeno)
    return jax.tree.map(lambda *xs: jnp.stack(xs), traj, failed, traj)


def test_everything_comes_back_from_exactly_the_path_given(traj, tmp_path):
    assert_round_trip(traj, str(tmp_path / "run"))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_batches_and_float32_come_back(traj, tmp_path):
    assert_round_trip(batch_with_a_failure(traj), tmp_path / "batch.npz")
    single = jax.tree.map(lambda x: x.astype("float32") if x.dtype == float else x, traj)
    assert_round_trip(single, tmp_path / "single.npz")


def test_any_memory_and_names_come_back(traj, tmp_path):
    memory = {ODD: [Foothold(traj.t, traj.mode), None], "clock": (Clock(traj.t, "s"), {3: traj.q})}
    odd = dataclasses.replace(traj, memory=memory, closed={ODD: traj.valid, "header": traj.valid})
    assert_round_trip(odd, tmp_path / "odd.npz")


def test_a_named_tuple_stands_in_for_a_class_that_is_gone(traj, tmp_path):
    class Local(eqx.Module):
        last: jax.Array

    dataclasses.replace(traj, memory=Local(traj.t)).save(tmp_path / "run.npz")
    np.testing.assert_array_equal(hj.Trajectory.load(tmp_path / "run.npz").memory.last, traj.t)


def test_loading_in_float32_mode_loses_no_digits(traj, saved):
    with jax.enable_x64(False):
        loaded = hj.Trajectory.load(saved)
    np.testing.assert_array_equal(loaded.final.t, traj.final.t, strict=True)
    np.testing.assert_array_equal(loaded.q, traj.q, strict=True)


def test_the_status_is_stored_by_name(saved):
    rewrite_header(saved, lambda header: header["fields"]["status"].update(names=["zeno"]))
    assert hj.Trajectory.load(saved).status == hj.Status.zeno


def test_version_1_still_loads_and_can_be_continued():
    loaded = hj.Trajectory.load(VERSION_1)
    fall = np.sqrt(2 / 9.81)
    assert loaded.ok and loaded.coordinates == ("height",)
    assert loaded.aux is None and loaded.final.aux is None and loaded.quaternions == ()
    np.testing.assert_allclose(loaded.events.times("ground.impact")[:2], [fall, 2 * fall])
    np.testing.assert_allclose(loaded.events.times("ground.close"), [3 * fall])
    later = hj.simulate(hj.models.BouncingBall(), loaded.final, t1=4.0, dt=0.05, max_events=64)
    np.testing.assert_allclose(later.contact_force["ground"], 9.81)


def test_version_2_loads_with_its_quaternion_and_auxiliary_state():
    """A body that spins about z at a rate of one, with a state that decays as exp(-t)."""
    loaded = hj.Trajectory.load(VERSION_1.with_name("spinner_v2.npz"))
    assert loaded.quaternions == (0,) and loaded.v.shape == (11, 3)
    np.testing.assert_allclose(loaded.q[:, 3], np.sin(loaded.t / 2), atol=1e-14)
    np.testing.assert_allclose(loaded.aux["heat"], np.exp(-loaded.t), atol=1e-7)
    assert loaded.final.aux["heat"] == loaded.aux["heat"][-1]


@pytest.mark.parametrize("fraction", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, fraction):
    saved.write_bytes(saved.read_bytes()[: int(fraction * saved.stat().st_size)])
    with pytest.raises(hj.FileFormatError, match="truncated or damaged"):
        hj.Trajectory.load(saved)


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("t,q\n0,1\n")
    np.save(tmp_path / "array.npy", np.zeros(3))
    np.savez(tmp_path / "arrays.npz", t=np.zeros(3))
    np.savez(tmp_path / "objects.npz", header=np.array({"a": 1}, object))
    for path in tmp_path.iterdir():
        with pytest.raises(hj.FileFormatError, match="not a hybridjax trajectory"):
            hj.Trajectory.load(path)


def test_a_newer_file_is_refused(saved):
    rewrite_header(saved, lambda header: header.update(version=3))
    with pytest.raises(hj.FileFormatError, match="version 3.*Upgrade"):
        hj.Trajectory.load(saved)


def test_a_failed_save_keeps_the_old_file(traj, saved, monkeypatch):
    def full_disk(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        traj.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_file_that_is_replaced_keeps_its_mode(traj, saved):
    for mode in (0o600, 0o664):
        saved.chmod(mode)
        traj.save(saved)
        assert saved.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("entry", ["header.npy", "q.npy"])
def test_an_array_that_claims_to_be_huge_is_refused(saved, entry):
    with zipfile.ZipFile(saved) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(saved, "w") as archive:
        for name in entries.keys() - {entry}:
            archive.writestr(name, entries[name])
        with archive.open(entry, "w") as file:
            claim = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
            np.lib.format.write_array_header_1_0(file, claim)
    with pytest.raises(hj.FileFormatError):
        hj.Trajectory.load(saved)


def test_every_field_of_a_batch_of_version_1_comes_back():
    path = VERSION_1.with_name("sliders_v1.npz")
    loaded = hj.Trajectory.load(path)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(loaded)]
    with np.load(path) as stored:
        for name in set(stored) - {"header"}:
            assert any(np.array_equal(stored[name], x, equal_nan=True) for x in leaves), name
    assert list(loaded.status == hj.Status.inside_obstacle) == [False, True]
    # A block at speed 1, with friction 0.5, stops after 1 / (2 * 0.5 * 9.81).
    np.testing.assert_allclose(loaded.final.q[0, 0], 1 / 9.81, 1e-2)
    assert loaded.sticking["floor"][0, -1] and loaded.memory["laps"].shape == loaded.t.shape


def test_what_cannot_be_saved_is_named(traj, tmp_path):
    with pytest.raises(TypeError, match="memory/0, of type"):
        dataclasses.replace(traj, memory=[print]).save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(lambda traj: traj.save(tmp_path / "run.npz"), traj)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        traj.save(tmp_path / "missing" / "run.npz")


def test_summaries_are_short_and_tell_what_happened(traj):
    assert "t = 0 to 2, 41 rows" in repr(traj) and "1 ground.close" in repr(traj)
    assert f"t = {np.sqrt(2 / 9.81):.9g}" in str(traj.events)
    assert len(repr(traj).splitlines()) < 10 and len(repr(traj.events).splitlines()) < 16
    assert "Raise max_events" in repr(dataclasses.replace(traj, status=hj.Status.max_events))
    assert "2 successful, 1 zeno" in repr(batch_with_a_failure(traj))
    assert "3 ground.close" in repr(batch_with_a_failure(traj).events)


def test_summaries_keep_names_as_text(traj):
    events = dataclasses.replace(traj.events, names=(ODD, "b", "c"))
    for result in (events, dataclasses.replace(traj, events=events, coordinates=(ODD,))):
        assert "&lt;b&gt;Böden" in result._repr_html_() and ODD not in result._repr_html_()


def test_summaries_need_no_values(traj):
    texts = []
    shapes = jax.eval_shape(lambda x: texts.extend([repr(x), repr(x.events)]) or x, traj)
    texts += [shapes._repr_html_(), repr(jax.tree.map(lambda _: None, traj))]
    assert all("traced" in text for text in texts)
