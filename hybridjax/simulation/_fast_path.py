"""A faster loop for the ordinary steps of a long run.

A step is *ordinary* if its first trial is accepted and has no event. The loop is `try_step` itself,
compiled once more for each of the integrator's regimes with the event search replaced by constants,
so that most of the bookkeeping folds away. Any other step is left to the general loop.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..integrators._interface import Regime
from ..numerics._loops import while_loop
from ..numerics._table import select
from ._advance import try_step
from ._state import LoopState
from ._task import Task

_LONG_RUN = 5000
"""With fewer steps, more copies of the step cost more to compile than they will ever save."""


def fast_steps(
    task: Task, goes_on: Callable[[LoopState], Array], loop: LoopState, outputs: Any
) -> tuple[LoopState, Any]:
    """Take ordinary steps, but none after which `goes_on` would be false."""
    for regime in task.method.regimes(task.model) if task.steps >= _LONG_RUN else ():
        loop, outputs = _in_regime(task, regime, goes_on, loop, outputs)
    return loop, outputs


def _in_regime(
    task: Task, regime: Regime, goes_on: Callable[[LoopState], Array], loop: LoopState, outputs: Any
) -> tuple[LoopState, Any]:
    """Each step is kept before its verdict is known, and the last one is always rolled back."""
    search = loop.search
    at_rest = search.moved_on()._replace(stale=jnp.array(False), rising=search.rising & False)

    def changing(loop: LoopState) -> tuple:
        return loop.state, loop.solver, loop.counters, loop.search.safe[1:], loop.search.armed

    def merged(base: LoopState, changes: tuple) -> LoopState:
        state, solver, count, (value, rate), armed = changes
        safe = base.search.safe._replace(value=value, rate=rate)
        search = base.search._replace(safe=safe, armed=armed)
        return base._replace(state=state, solver=solver, counters=count, search=search)

    def step(carry: tuple, outputs: Any, live: Array) -> tuple[tuple, Any]:
        *_, earlier, changes = carry
        before = merged(loop._replace(search=at_rest), select(live, changes, earlier))
        state, solver = regime.specialise(before.state, before.solver)
        before = before._replace(state=state, solver=solver)
        after, *trial = try_step(task, before, speculative=True)
        outputs = outputs.after_step(task, before, after, *trial)
        return (goes_on(after), changes, changing(after)), outputs

    ordinary = ~search.stale & ~jnp.any(search.rising) & (search.trials == 0) & ~loop.idles
    go = ordinary & regime.applies(loop.state, loop.solver) & goes_on(loop)
    start = go, changing(loop), changing(loop)
    (_, earlier, _), outputs = while_loop(lambda carry: carry[0], step, start, outputs)
    return merged(loop, earlier), outputs
