"""What all benchmarks share: timing side by side, and printing tables."""

import gc
import importlib.util
import os
import time

import jax


def tune_xla_for_peers():
    """Before JAX 0.12, XLA runs a peer's loops several times slower without this. Call it first."""
    option = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {option}".strip()


def best_times(calls, seconds=2.0, least_rounds=3):
    """The least time of each call. They take turns, so that a busy moment hits all alike."""
    best, deadline, rounds = dict.fromkeys(calls, float("inf")), time.perf_counter() + seconds, 0
    while rounds < least_rounds or time.perf_counter() < deadline:
        for name, call in calls.items():
            turn_ends = time.perf_counter() + 0.02
            while True:
                best[name] = min(best[name], timed(call)[1])
                if time.perf_counter() > turn_ends:
                    break
        rounds += 1
    return best


def timed(call):
    """The result of a call, and how long it took."""
    begin = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - begin


def first_time(call):
    """That of a first call, without JAX's start, or the full collection that imports leave due."""
    jax.devices()
    gc.collect()
    return timed(call)[1]


def installed(package):
    """Whether a peer is there. A missing one is reported as skipped."""
    found = importlib.util.find_spec(package) is not None
    if not found:
        print(f"{package}: skipped, not installed")
    return found


def duration(seconds):
    for unit, scale in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= scale or unit == "ns":
            return f"{seconds / scale:.3g} {unit}"


def table(title, header, rows):
    """Print a Markdown table."""
    rows = [header, *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in rows:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
