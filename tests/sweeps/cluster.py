"""A Dask cluster of processes on this machine's loopback interface."""

import contextlib

import pytest


@contextlib.contextmanager
def cluster_of(workers):
    """The client of a cluster of that many worker processes."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    loopback["scheduler_kwargs"] = {"dashboard": False}
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
