"""A function over many parameter values."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..compiler.codegen._machine import cores
from ..simulation._archive import PathLike
from ..simulation._grid import positive_integer
from ._collection import Collection
from ._devices import on_devices, slots_of
from ._folder import Folder, for_folder
from ._members import Members, Points
from ._program import Chunk, Program
from ._result import Sweep

_SAMPLE = 32
"""The fewest stored members to compute again, where a hash cannot vouch for them."""

_LANES = 8
"""The most float64 members that a CPU runs in one vector."""


def sweep(
    function: Callable[..., PyTree],
    grid: Mapping[str, Any] | None = None,
    *,
    points: Points | None = None,
    chunk_size: int | None = None,
    memory: float = 512e6,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    folder: PathLike | None = None,
    check_function: bool = True,
    progress: bool | None = None,
    patience: float = 30.0,
) -> Sweep:
    """Evaluate `function(**parameters)` for every member of a grid or a list.

    The function is traced once, compiled once for each device, and run under `vmap` on one chunk
    of members after another. A member that fails is marked and stops nothing. It fails if a
    simulation in it would raise, if a result that it returns (a trajectory, an orbit, a plan, a
    dict with an entry `"ok"`) is not ok, or if a number outside such results is not finite.

    Args:
        function: Takes the parameters by name and returns a pytree. It must work under `jit`.
        grid: By name, the values of each parameter. Every combination is a member. A value may be
            a number, an array, or a pytree such as a `State` or a model.
        points: In place of `grid`, the members themselves: a list of dicts, or a dict of equally
            long lists.
        chunk_size: The members in a chunk. By default it follows from `memory`.
        memory: The bytes that the chunks in progress may take on this machine, or each chunk on
            a cluster, estimated from the traced function. The results come on top.
        devices: The devices to share the chunks among; by default all local ones.
        client: A `dask.distributed.Client`, to run the chunks on its workers instead, in the
            caller's settings. They need hybridjax, and the modules that the function uses.
        folder: Where to store each chunk as it finishes. The same call then computes only what is
            missing, in chunks of the size that it began with.
        check_function: Whether to make sure that the folder was written by the same function, and
            that the workers compute the same one.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.
        patience: The seconds to wait for a new worker once a cluster has lost its last one.

    Raises:
        TypeError, ValueError: For a mistake in the call, or a folder of a different sweep.
        RuntimeError: If no worker is left, or one computes another function. The error's `sweep`
            holds the members so far.
    """
    members = Members.of(grid, points)
    if not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, got {memory!r}.")
    if not patience >= 0:
        raise ValueError(f"patience must be a number of seconds, got {patience!r}.")
    if devices is not None and (client is not None or not devices):
        raise ValueError("devices must hold one or more of jax.local_devices(), and no client.")
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, got {client!r}.")
    slots = slots_of(devices or jax.local_devices())
    program = for_folder(folder, Program(function, members.take(0)))
    if chunk_size is None:
        fitting = memory / (1 if client else len(slots)) / program.bytes_per_member()
        chunk_size = _chunk_size(members.count, fitting, client or slots[0].platform == "cpu")
    size = min(positive_integer("chunk_size", chunk_size), members.count)
    results = Collection(members, program.shapes)
    store = None if folder is None else Folder.of(folder, members, program, size)
    size = store.size if store else size

    def compute(chunks: Iterable[tuple[int, np.ndarray]]) -> contextlib.closing:
        # The last member fills up a short chunk, which then needs no compilation of its own.
        jobs = (
            (i, members.take(np.pad(rows, (0, size - len(rows)), "edge"))) for i, rows in chunks
        )
        if client is None:
            return contextlib.closing(on_devices(program, jobs, slots))
        from ._cluster import on_cluster

        return contextlib.closing(on_cluster(program, jobs, client, check_function, patience))

    stored = store.read_into(results, "The sweep computes it anew.") if store else set()
    if store and check_function:
        store.check_function(program.fingerprint, lambda: _agrees(results, compute, size))
    missing = (
        (index, np.arange(first, min(first + size, members.count)))
        for index, first in enumerate(range(0, members.count, size))
        if index not in stored
    )
    with _bar(members.count, results.done, progress) as bar, compute(missing) as chunks:
        try:
            for index, padded in chunks:
                chunk = padded.take(slice(members.count - index * size))
                if store:
                    store.write(index, chunk)
                results.add(index * size, chunk)
                bar.set_postfix(failed=results.failed, refresh=False)
                bar.update(len(chunk.codes))
        except RuntimeError as error:
            error.sweep = Sweep(**results.fields(program.result))  # type: ignore[attr-defined]
            error.add_note("The members computed so far are this error's `sweep`.")
            raise
    return Sweep(**results.fields(program.result))


def _agrees(results: Collection, compute: Callable[..., Any], size: int) -> bool:
    """Whether some of the stored members come out the same again."""
    if not len(rows := results.sample(max(size, _SAMPLE))):
        return True
    with compute(enumerate(np.split(rows, range(size, len(rows), size)))) as chunks:
        again = Chunk.joined([chunk for _, chunk in sorted(chunks, key=lambda pair: pair[0])])
    return results.chunk.take(rows).agrees_with(again.take(slice(len(rows))))


def _chunk_size(count: int, fitting: float, spread: bool) -> int:
    """Equal chunks that fit. On a CPU they fill its vectors, and each core gets several."""
    if spread and count >= 2 * _LANES * cores() and fitting >= _LANES:
        return _LANES * int(min(fitting / _LANES, 512, math.ceil(count / 64 / _LANES)))
    largest = min(fitting, math.ceil(count / 64)) if spread else min(fitting, count)
    return math.ceil(count / math.ceil(count / max(1, int(largest))))


def _bar(total: int, done: int, shown: bool | None) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total, initial=done, unit=" members", disable=None if shown is None else not shown
    )
