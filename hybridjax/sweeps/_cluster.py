"""Hands chunks to the workers of a Dask cluster, and outlives those that die."""

import contextlib
import functools
import itertools
import os
import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from distributed import KilledWorker, wait

from .._configure import configure
from ..compiler._lowering import uses_native_code
from ..compiler.codegen._machine import limit_threads
from ..numerics._recent import Recent
from ._devices import Finished, Jobs
from ._pickling import dumps
from ._program import Arguments, Chunk, Program, each_member, under

_KILLED = "The member killed every worker that took it. It may crash, or need too much memory."
_POLL = 1.0
"""The seconds between two looks at whether any worker is left."""
_programs = Recent(4)
_tracing = threading.Lock()


class _Request(NamedTuple):
    """What a worker needs to know before it unpacks the function."""

    key: str
    settings: dict[str, Any]
    cache: bool
    check_function: bool
    native: bool
    caller: int


def on_cluster(
    program: Program, jobs: Jobs, client: Any, check_function: bool, patience: float
) -> Finished:
    """Each chunk is a task, which the scheduler gives to another worker if its own is lost.

    After several losses the scheduler gives up on all the tasks that those workers held. Their
    members then run last and one at a time, which leaves no doubt about who is at fault.
    """
    cluster = _Cluster(program, client, check_function, patience)
    suspects = []
    with contextlib.closing(cluster.run(jobs)) as results:
        for index, arguments, chunk in results:
            if chunk is None:
                suspects.append((index, arguments))
            else:
                yield index, chunk
    for index, arguments in suspects:
        yield index, Chunk.joined(list(cluster.one_by_one(arguments)))


class _Cluster:
    def __init__(self, program: Program, client: Any, check: bool, patience: float) -> None:
        self.program, self.client, self.patience = program, client, patience
        self.last_seen = np.inf
        cache = bool(jax.config.values["jax_compilation_cache_dir"])
        here = uses_native_code(), os.getpid()
        self.request = _Request(uuid.uuid4().hex, program.settings, cache, check, *here)
        # As bytes: its arrays would be rounded if a worker in float32 unpacked them.
        self.packed = dumps((program.function, program.example, program.fingerprint))

    def run(self, jobs: Jobs, most: float = np.inf) -> Any:
        """Each job with its chunk, or with `None` if it was lost, with at most `most` at a time."""
        # A task's result, as scattered data is lost with the worker that holds it.
        packed = self.client.submit(bytes, self.packed, pure=False)
        running: dict[Any, tuple[int, Arguments]] = {}
        try:
            while True:
                room = int(min(most, max(16, 4 * self._threads()))) - len(running)
                for job in itertools.islice(jobs, max(room, 0)):
                    task = functools.partial(_on_worker, self.request, jax.tree.leaves(job[1]))
                    running[self.client.submit(task, packed, key=f"sweep-{uuid.uuid4().hex}")] = job
                if not running:
                    return
                with contextlib.suppress(TimeoutError):
                    wait(list(running), _POLL, "FIRST_COMPLETED")
                for future in [
                    x for x in running if x.status in ("finished", "error", "cancelled")
                ]:
                    with contextlib.suppress(TimeoutError):
                        chunk = _result(future)
                        yield *running.pop(future), chunk
        finally:
            self.client.cancel([packed, *running])

    def one_by_one(self, arguments: Arguments) -> Iterator[Chunk]:
        """The members of a chunk, each with the cluster to itself."""
        with contextlib.closing(self.run(enumerate(each_member(arguments)), most=1)) as results:
            yield from (chunk or self.program.raised(_KILLED) for *_, chunk in results)

    def _threads(self) -> int:
        """How many there are. A cluster that has yet to get its first worker may take its time."""
        if threads := sum(self.client.nthreads().values()):
            self.last_seen = time.monotonic()
        elif time.monotonic() - self.last_seen > self.patience:
            raise RuntimeError(
                f"No worker is left in the cluster, and none has joined for {self.patience:g} s. "
                "A member may have killed them: use workers that restart, as under a nanny, to "
                "have it marked. If new workers are on their way, raise the sweep's patience."
            )
        return threads


def _result(future: Any) -> Chunk | None:
    """Raises `TimeoutError` if the result has just been lost, and is being computed again."""
    try:
        return future.result(_POLL)
    except KilledWorker:
        return None


def _on_worker(request: _Request, leaves: list[np.ndarray], packed: bytes) -> Chunk:
    with _tracing:
        program = _programs.get(request.key) or _programs.put(request.key, _traced(request, packed))
    arguments = jax.tree.unflatten(jax.tree.structure(program.example), leaves)
    devices = jax.local_devices()
    return program.run(arguments, devices[next(_turns) % len(devices)])


_turns = itertools.count()


def _traced(request: _Request, packed: bytes) -> Program:
    # The worker's own precision stays as it is.
    configure(float64=jax.enable_x64.value, cache=request.cache, native=request.native)
    if os.getpid() != request.caller:
        limit_threads(1)  # The cluster has shared the cores among its workers already.
    with under(request.settings):
        function, example, expected = pickle.loads(packed)
        program = Program(function, example)
    if request.check_function and expected.hash and program.fingerprint.hash != expected.hash:
        ours = program.fingerprint.versions
        cause = (
            "A module that it uses differs there, or a value in one that you changed after import"
            if ours == expected.versions
            else f"The worker has {ours}, and the caller {expected.versions}"
        )
        raise RuntimeError(
            f"On a worker the function computes something else than here. {cause}. If you know "
            "that it is the same, pass check_function=False."
        )
    return program
