"""The time grid of a call, and the checks of its settings."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..mechanics._checks import is_concrete

MOST_STEPS = 2**29
"""Loops count steps and events in 32 bits."""
DEFAULT_ROWS = 1000
"""The intervals between the rows of a run without a grid: enough for a figure."""


def count_steps(t0: Any, t1: Any, dt: Any, steps: int | None, dtype: Any) -> int:
    """The number of grid steps from `t0` to `t1`."""
    if (dt is None) == (steps is None):
        raise TypeError("Give exactly one of dt (the length of a step) and steps (their number).")
    for name, value in (("t1", t1), ("dt", dt)):
        if np.ndim(value):
            raise ValueError(f"{name} must be a scalar, got shape {np.shape(value)}.")
    if is_concrete(t1) and not math.isfinite(t1):
        raise ValueError(f"t1 must be finite, got {t1}. To stop at an event, pass until as well.")
    if is_concrete(t0, t1) and float(t1) < float(t0) - 4 * np.finfo(dtype).eps * abs(float(t0)):
        raise ValueError(
            f"t1 = {t1} is before the start's time {t0}. t1 is a time, not a duration; to run "
            "backwards, reverse the velocities."
        )
    if steps is None:
        steps = _steps_of_length(t0, t1, dt, dtype)
    if positive_integer("steps", steps) > MOST_STEPS:
        raise ValueError(
            f"The run has {steps:.3g} steps, but the limit is {MOST_STEPS}, and its output might "
            "not fit in memory. Use a longer step, or run in parts with save_every."
        )
    return int(steps)


def _steps_of_length(t0: Any, t1: Any, dt: Any, dtype: Any) -> int:
    for name, value in (("t1", t1), ("dt", dt)):
        if not is_concrete(value):
            raise TypeError(
                f"{name} is traced, so the number of steps is not known when compiling. "
                "Pass steps=... in place of dt."
            )
    if not 0 < float(dt) < math.inf:
        raise ValueError(f"dt must be positive and finite, got {dt}.")
    # A traced start is taken to be at zero or later; the rows that it leaves over repeat the end.
    begin = float(t0) if is_concrete(t0) and math.isfinite(t0) else 0.0
    eps = max(
        np.finfo(np.result_type(np.asarray(x), 0.0)).eps for x in (t1, dt, np.zeros((), dtype))
    )
    rounding = min(4 * float(eps) * (abs(begin) + abs(float(t1))) / float(dt), 0.01)
    return max(math.ceil((float(t1) - begin) / float(dt) - max(rounding, 1e-9)), 1)


def checked_times(save_at: Any, save_every: int | None, t0: Any, t1: Any, dtype: Any) -> Any:
    """`save_at` as a vector, unless it is known to be wrong."""
    times = (np if is_concrete(save_at) else jnp).asarray(save_at, dtype)
    if save_every != 1:
        raise TypeError("Give save_at (the times of the rows) or save_every, not both.")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"save_at must be a vector of times, but it has shape {times.shape}.")
    if is_concrete(times, t0, t1) and not are_in_order(times, float(t0), float(t1)):
        raise ValueError(
            f"save_at must be in increasing order, from the start's time {t0} to t1 = {t1}. "
            f"Its times range from {times.min()} to {times.max()}."
        )
    return times


def are_in_order(times: Any, t0: Any, t1: Any) -> Any:
    """Whether the times never decrease, and lie from `t0` to `t1` but for rounding."""
    rounding = 4 * np.finfo(times.dtype).eps * (abs(t0) + abs(t1))
    inside = (times[0] >= t0 - rounding) & (times[-1] <= t1 + rounding)
    return inside & (times[1:] >= times[:-1]).all()


def default_times(t0: Array, t1: Array, save_every: int) -> Float[Array, " rows"]:
    """The times of the rows of a run without a grid."""
    fractions = np.arange(0, DEFAULT_ROWS, save_every) / DEFAULT_ROWS
    return jnp.append(t0 + fractions.astype(t1.dtype) * (t1 - t0), t1)


def positive_integer(name: str, value: Any) -> int:
    """`value`, if it is a positive integer that is known when compiling."""
    if not is_concrete(value):
        raise TypeError(f"{name} sets the shape of the result, so it cannot be traced.")
    if isinstance(value, bool) or np.ndim(value) or not 1 <= int(value) == float(value):
        raise ValueError(f"{name} must be a positive integer, got {value!r}.")
    return int(value)


def check_output_size(rows: int, events: int, numbers: int, dtype: Any) -> None:
    """Raise if `rows` rows and `events` events, each of so many numbers, cannot be stored."""
    size, limit = (rows + 2 * events) * numbers * np.dtype(dtype).itemsize, _memory() / 3
    if size > limit:
        raise ValueError(
            f"The output of {rows:,} rows and {events:,} events would take {size / 1e9:.3g} GB, "
            f"but the limit is {limit / 1e9:.3g} GB, a third of the memory. Raise save_every, "
            "set save_every=None to keep only the final state, or lower max_events."
        )


def _memory() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16e9
