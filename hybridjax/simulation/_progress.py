"""A progress bar for a compiled loop."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ._task import Task

_STAGES = 100
_bars: dict[int, Any] = {}
_keys = itertools.count()


@contextlib.contextmanager
def progress_bar(steps: int | None) -> Iterator[Int[np.ndarray, ""]]:
    """Show a bar of steps, or else of percent. Its key is an array, which compiles nothing."""
    from tqdm.auto import tqdm

    key = next(_keys)
    with tqdm(total=steps or _STAGES, unit="step" if steps else "%", unit_scale=True) as _bars[key]:
        try:
            yield np.asarray(key, np.int32)
        finally:
            del _bars[key]


def in_stages(task: Task, run_while: Callable[..., Any], loop: Any, outputs: Any) -> Any:
    """Run to the end, in stages if there is a bar to advance between them.

    A callback inside the loop itself would keep it from being compiled into one kernel.
    """
    if task.progress is None:
        return run_while(task, lambda _: True, loop, outputs)
    duration = task.t1 - task.start.t

    def stage(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        number, loop, outputs = carry
        end = jnp.where(number < _STAGES, task.start.t + number * duration / _STAGES, jnp.inf)
        loop, outputs = run_while(task, lambda loop: loop.state.x.t <= end, loop, outputs)
        done = (loop.state.x.t - task.start.t) / jnp.where(duration > 0, duration, 1)
        shape = jax.ShapeDtypeStruct((), jnp.int32)
        zero = jax.pure_callback(_advance, shape, task.progress, done, vmap_method="sequential")
        return number + 1 + zero, loop, outputs

    return lax.while_loop(lambda c: c[1].is_running(task), stage, (jnp.int32(1), loop, outputs))[1:]


def _advance(key: Any, done: Any) -> Int[np.ndarray, ""]:
    if (bar := _bars.get(int(key))) is not None:
        bar.update(round(float(np.nan_to_num(done)) * bar.total) - bar.n)
    return np.zeros((), np.int32)
