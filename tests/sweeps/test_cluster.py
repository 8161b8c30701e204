"""Worker processes compute what the caller would, and a member that kills them is found.

Run as a script, this file is the user's program whose classes are defined in `__main__`.
"""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import hybridjax as hj
from tests.sweeps.cluster import cluster_of


class Falling(hj.System):
    g: float = 9.81
    mass: float = 1.0

    def lagrangian(self, s):
        return self.mass * (s.v[0] ** 2 / 2 - self.g * s.q[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Thrust:
    force: float
    axis: int = dataclasses.field(default=0, metadata={"static": True})


class Rocket(Falling):
    thrust: Thrust = None
    on: bool = eqx.field(static=True, default=False)

    def force(self, s):
        return super().force(s).at[self.thrust.axis].add(self.thrust.force if self.on else 0)


def main():
    """A model that is captured, built inside and swept, and random numbers of the older kind."""
    hj.configure()
    jax.config.update("jax_threefry_partitionable", False)
    moon = Rocket(1.62, thrust=Thrust(0.0), on=True)

    def falls(model, force):
        models = moon, Rocket(3.0, thrust=Thrust(force), on=True), model
        runs = (hj.simulate(x, hj.State([0], [0]), 1.0, 0.5, method=hj.Moreau()) for x in models)
        return [-run.final.v[0] for run in runs], jax.random.normal(jax.random.key(1), (3,))

    points = {
        "model": [Rocket(g, thrust=Thrust(0.0), on=True) for g in (5.0, 6.0)],
        "force": [1.0, 2.0],
    }
    with cluster_of(1) as client:
        speeds, numbers = hj.sweep(falls, points=points, client=client).values
    np.testing.assert_allclose(speeds, [[1.62, 1.62], [2, 1], [5, 6]], 1e-12)
    np.testing.assert_array_equal(numbers[0], jax.random.normal(jax.random.key(1), (3,)))


def test_the_classes_and_settings_of_a_script_reach_the_workers():
    environment = os.environ | {"PYTHONPATH": str(Path(hj.__file__).parents[1])}
    # From text, as in a notebook, so that the workers cannot import it.
    command = [sys.executable, "-c", Path(__file__).read_text()]
    assert subprocess.run(command, env=environment, timeout=600).returncode == 0


def deadly():
    def identity(x):
        return os._exit(1) if x == 2 else x

    return lambda x: jax.pure_callback(identity, x, x, vmap_method="sequential")


def test_workers_that_differ_or_die(monkeypatch):
    pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    grid = {"x": np.arange(6.0)}
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), cluster_of(1) as client:
        monkeypatch.setattr(np, "pi", 3.0)
        with pytest.raises(RuntimeError, match="computes something else"):
            hj.sweep(lambda x: np.pi * x, grid, client=client)
        monkeypatch.undo()

        result = hj.sweep(deadly(), grid, chunk_size=2, client=client)
        np.testing.assert_array_equal(result.values, [0, 1, np.nan, 3, 4, 5])
        assert list(np.flatnonzero(result.status == hj.SweepStatus.raised)) == [2]
        assert "killed every worker" in result.errors[0]

        async def stay_dead(*_):
            pass

        for nanny in client.cluster.workers.values():
            monkeypatch.setattr(nanny, "instantiate", stay_dead)
        with pytest.raises(RuntimeError, match="No worker is left") as caught:
            hj.sweep(deadly(), grid, chunk_size=1, client=client, patience=1)
        assert (caught.value.sweep.status == hj.SweepStatus.missing)[2]


if __name__ == "__main__":
    main()
