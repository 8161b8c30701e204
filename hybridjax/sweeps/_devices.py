"""Hands chunks to local devices, a few at a time, and yields them as done."""

import itertools
import queue
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from ..compiler.codegen._machine import cores
from ._program import Arguments, Chunk, Program

Jobs = Iterator[tuple[int, Arguments]]
Finished = Generator[tuple[int, Chunk], None, None]


def slots_of(devices: Sequence[Any]) -> list[Any]:
    """A device for each chunk that runs at one time. On a CPU that is one for each core."""
    share = max(1, cores() // len(devices))
    return [x for turn in range(share) for x in devices if turn == 0 or x.platform == "cpu"]


def on_devices(program: Program, jobs: Jobs, slots: Sequence[Any]) -> Finished:
    """Each chunk goes to whichever device is free, so that slow members hold up no others."""
    if (first := next(jobs, None)) is None:
        return
    jobs = itertools.chain([first], jobs)
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in slots:
        # Here, as other threads do not see JAX settings that the caller made in a `with` block.
        program.compile(first[1], device)
        free.put(device)

    def work(index: int, arguments: Arguments) -> tuple[int, Chunk]:
        device = free.get()
        try:
            return index, program.run(arguments, device)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(len(slots))
    try:
        running: set[Any] = set()
        while True:
            room = 2 * len(slots) - len(running)
            running |= {pool.submit(work, *job) for job in itertools.islice(jobs, room)}
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(cancel_futures=True)
