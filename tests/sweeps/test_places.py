"""One sweep of simulations gives the same results wherever it runs, and whatever is killed.

Run as a script, this file is the process that is killed or that has two devices.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from hybridjax.sweeps._folder import Folder
from hybridjax.sweeps._program import Program
from tests.sweeps.cluster import cluster_of

GRID = {"height": np.linspace(-0.1, 1.0, 12), "restitution": np.linspace(0.5, 0.9, 10)}
GRAVITY = 9.81


def run(**where):
    # A float64 array in the closure, which a worker in float32 must not round.
    gravity = jnp.asarray(GRAVITY)

    def second_bounce(height, restitution):
        ball = hj.models.BouncingBall(restitution, gravity)
        start = hj.State([height], [1.0])
        settings = {"method": hj.Variational(order=2), "save_every": None, "max_events": 4}
        traj = hj.simulate(ball, start, 2.0, 0.05, until="ground.impact", occurrences=2, **settings)
        return traj.final.t

    return hj.sweep(second_bounce, GRID, chunk_size=3, progress=False, **where)


def script(task, folder, flags=""):
    environment = os.environ | {"PYTHONPATH": str(Path(hj.__file__).parents[1])}
    environment["XLA_FLAGS"] = f"{flags} {environment.get('XLA_FLAGS', '')}".strip()
    command = [sys.executable, __file__, task, folder]
    return subprocess.run(command, env=environment, timeout=600).returncode


@pytest.fixture(scope="module")
def local():
    return run()


def assert_same(result, local):
    np.testing.assert_array_equal(result.values, local.values, strict=True)
    assert np.all(result.status == local.status)


def test_one_device_meets_the_closed_form_and_marks_failures(local):
    speed = np.sqrt(1 + 2 * GRAVITY * GRID["height"][1:, None])
    exact = (1 + speed + 2 * GRID["restitution"] * speed) / GRAVITY
    np.testing.assert_allclose(local.values[1:], exact, rtol=1e-12)
    assert local.ok[1:].all() and np.all((local.status == hj.SweepStatus.inside_obstacle)[0])


def test_two_devices(local, tmp_path):
    assert script("share", tmp_path, "--xla_force_host_platform_device_count=2") == 0
    assert len(list(tmp_path.glob("chunk-*"))) == 40
    assert_same(run(folder=tmp_path), local)


def test_a_killed_sweep_resumes(local, tmp_path):
    assert script("die", tmp_path) == -signal.SIGKILL
    kept = {path: path.stat().st_ino for path in tmp_path.glob("chunk-*")}
    assert len(kept) == 10
    assert_same(run(folder=tmp_path), local)
    assert kept == {path: path.stat().st_ino for path in kept}


def test_a_cluster_even_if_a_worker_is_killed(local, tmp_path, monkeypatch):
    with cluster_of(2) as client:
        assert not any(client.run(lambda: jax.config.jax_enable_x64).values())
        assert_same(run(client=client), local)

        victim = min(client.run(os.getpid).values())
        monkeypatch.setattr(Folder, "write", killing(victim))
        assert_same(run(client=client, folder=tmp_path), local)
        assert victim not in client.run(os.getpid, on_error="ignore").values()


def killing(pid):
    """`Folder.write`, which kills that process after the tenth chunk."""
    write, written = Folder.write, []

    def write_and_kill(*args):
        written.append(write(*args))
        if len(written) == 10:
            os.kill(pid, signal.SIGKILL)

    return write_and_kill


if __name__ == "__main__":
    hj.configure()
    task, folder = sys.argv[1:]
    if task == "die":
        Folder.write = killing(os.getpid())
    used, run_chunk = set(), Program.run

    def recording(*args):
        used.update(jax.tree.leaves(Program.compile(*args).output_shardings)[0].device_set)
        return run_chunk(*args)

    Program.run = recording
    run(folder=folder)
    assert len(used) == 2
