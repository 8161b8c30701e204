"""A faster loop for the ordinary steps of a long run.

It is `turn` itself, traced with the search at rest, so that most of the bookkeeping folds away.
It leaves any step that is not ordinary to the general loop.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..integrators._variational import Variational
from ..numerics._table import select
from ._march import March, Pages, turn
from ._phase import Phase
from ._record import Task

_LONG_RUN = 5000
_CHANGING = ("phase", "p", "predictor", "grid", "inputs", "saved", "entries")


def is_worth_compiling(method: Variational, task: Task) -> bool:
    """A second copy of the step pays only in long runs, and where the step itself is cheap."""
    layout = task.model.layout
    return task.steps >= _LONG_RUN and layout.dimension * method.order <= 8 and layout.gaps <= 4


def cruise(
    method: Variational, task: Task, last: Int[Array, ""], march: March, pages: Pages
) -> tuple[March, Pages]:
    """Take ordinary steps, at most up to the grid point before `last`.

    Free flight has a loop of its own, in which everything about closed contacts folds away.
    """
    phase, gaps = march.phase, task.model.layout.gaps
    cases: dict[bool | None, Array] = {False: ~jnp.any(phase.resting)}
    if gaps == 1:
        cases[True] = jnp.all(phase.held & phase.x.closed)
    elif gaps:
        cases[None] = jnp.any(phase.resting)
    for closed, applies in cases.items():
        march, pages = _cruise(method, task, jnp.where(applies, last, 0), march, pages, closed)
    return march, pages


def _cruise(
    method: Variational, task: Task, last: Array, march: March, pages: Pages, closed: bool | None
) -> tuple[March, Pages]:
    """The loop for contacts that are all `closed`, or none, or for any if that is `None`."""
    ordinary = _ordinary(march)

    def updated(base: March, changes: tuple) -> March:
        fields, (value, rate, armed) = changes
        safe = base.search.safe._replace(value=value, rate=rate)
        return base._replace(search=base.search._replace(safe=safe, armed=armed), **fields)

    def changes_of(march: March) -> tuple:
        fields = {name: getattr(march, name) for name in _CHANGING}
        return fields, (march.search.safe.value, march.search.safe.rate, march.search.armed)

    def step(state: tuple) -> tuple:
        *_, changes, pages = state
        before = updated(ordinary, changes)
        before = before._replace(phase=_known(before.phase, closed))
        after, pages = turn(method, task, jnp.array(False), before, pages, quick=True)
        kept = (after.code == 0) & ~after.stale
        return kept & (after.grid < last), kept, changes, changes_of(after), pages

    go, changes = _is_ordinary(march) & (march.grid < last), changes_of(march)
    start = (go, jnp.array(True), changes, changes, pages)
    _, kept, earlier, changes, pages = lax.while_loop(lambda state: state[0], step, start)
    return updated(march, select(kept, changes, earlier)), pages


def _known(phase: Phase, closed: bool | None) -> Phase:
    if closed is None:
        return phase
    flags = jnp.full_like(phase.resting, closed)
    return phase._replace(x=phase.x._replace(closed=flags), resting=flags, held=flags)


def _is_ordinary(march: March) -> Bool[Array, ""]:
    unsettled = march.stale | jnp.any(march.rising) | (march.search.trials > 0)
    return ~unsettled & jnp.isinf(march.longest)


def _ordinary(march: March) -> March:
    """`march` with what `_is_ordinary` implies as constants."""
    return march._replace(
        search=march.search.moved_on(),
        stale=jnp.array(False),
        rising=jnp.zeros_like(march.rising),
        longest=jnp.full_like(march.longest, jnp.inf),
    )
