"""Reads the instants of a finished run's events from its log."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import check_control, is_concrete
from ...mechanics._hold import Hold
from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._sampled import Sampled
from ...mechanics._state import Point, State
from ...mechanics._surfaces import geometry_at
from ...mechanics._system import System
from ...simulation._trajectory import Trajectory
from .._friction import Slips, has_slip_events
from .._tolerance import AT_SURFACE
from .._vector import as_point, layout_for
from ._slip_phases import SlipPhases


class EventInstant(NamedTuple):
    """The events of one instant.

    Attributes:
        before: The point just before. Contacts in the tail of a Zeno sequence count as closed.
        after: The point just after.
        guard: What set the time: a transition's number, then a gap's, then a release's; or -1.
        struck: The contacts that were struck.
        stopped: The contacts that are closed afterwards, or that a jump leaves at rest.
        slips: With friction, what sticks and slides before and after.
        settles: Whether a contact closes without being struck, as a Zeno sequence ends.
    """

    before: Point
    after: Point
    guard: Int[Any, ""]
    struck: Bool[Any, " gaps"]
    stopped: Bool[Any, " gaps"]
    slips: tuple[Slips, Slips] | tuple[None, None] = (None, None)
    settles: Bool[Any, ""] = np.False_


def check_run(run: Any) -> None:
    """Raise unless `run` is a single, finished trajectory that has kept its events' states."""
    if not isinstance(run, Trajectory):
        raise TypeError(
            f"Expected a Trajectory, such as orbit.trajectory, got {type(run).__name__}."
        )
    if not is_concrete(run) or run.t.ndim != 1:
        raise TypeError("This needs a single finished run. Under jit, use jax.jacfwd of simulate.")
    if run.events.before is None:
        raise ValueError("A run with save_every=None keeps no states. Simulate with save_every=1.")
    if run.slip and not has_slip_events(run):
        raise ValueError(
            "Time-stepping does not locate where friction sticks and slips. Simulate with "
            "method=Variational(), or use jax.jacfwd of simulate."
        )


def check_unsampled(control: Any) -> None:
    """Raise unless `control` is a control without readings, which a run's rows do not record."""
    if isinstance(control, Sampled):
        raise TypeError(
            "This does not take a Sampled control, whose held input depends on an earlier state. "
            "Use jax.jacfwd of simulate."
        )
    check_control(control)


def instants_of(
    system: System, control: Any, run: Trajectory
) -> tuple[list[EventInstant], list[int], SlipPhases | None]:
    """The instants of a run's events, for each entry of the log its instant, and its friction."""
    events = jax.device_get(run.events)
    layout = layout_for(system, run.final).logging(events.names)
    count = int(np.sum(events.kind >= 0))
    before, after, still = jax.device_get(_sides(system, layout, events.before, events.after))
    sources = list(zip(*layout.sources(), strict=True))
    groups: list[tuple[int, np.ndarray]] = []
    instants = []
    for i in range(count):
        same = i > 0 and all(np.array_equal(x[i], x[i - 1]) for x in (*before[:3], *after[:5]))
        if not same:
            groups.append((i, np.zeros(len(sources), bool)))
        # The crossing of an orbit's section may be logged, though it is no event of the model.
        if events.kind[i] < len(layout.events):
            groups[-1][1][sources.index((events.kind[i], events.component[i]))] = True
        instants.append(len(groups) - 1)

    found: list[EventInstant] = []
    closing = np.zeros(layout.gaps, bool)
    splits = len(layout.transitions) + layout.gaps * np.arange(4)
    for i, fired in reversed(groups):
        x, y = (jax.tree.map(lambda stack, i=i: stack[i], side) for side in (before, after))
        own, struck, closes, opens, _ = np.split(fired, splits)
        y = y._replace(closed=y.closed | (closing & still[i]))
        closing = (closing & still[i] | closes) & ~struck
        # A contact that opens as a held input jumps does so at a fixed time.
        is_timed = isinstance(control, Hold) and x.t in np.asarray(control.times)
        causes = np.flatnonzero(np.concatenate([own, struck, opens & (not is_timed)]))
        guard = causes[0] if len(causes) and x.t > run.t[0] else -1
        stopped = y.closed | (still[i] & (struck | x.closed) & (own.any() | struck.any()))
        x = x._replace(closed=x.closed | closing)
        settles = np.any(closes & ~struck)
        found.append(EventInstant(x, y, np.int32(guard), struck, stopped, settles=settles))
    found.reverse()
    if not layout.frictional:
        return found, instants, None
    logged = [fired[splits[-1] :] for _, fired in groups]
    phases = SlipPhases(system, control, run, [instant.after for instant in found], logged)
    for k, instant in enumerate(found):
        slips = phases.after(k, np.nextafter(instant.before.t, -np.inf)), phases.after(k + 1)
        found[k] = instant._replace(slips=slips)
    return found, instants, phases


@insulated_jit
def _sides(
    system: System, layout: Layout, before: State, after: State
) -> tuple[Point, Point, Array]:
    """The points around each event, and the gaps that do not move after it."""

    def sides(before: State, after: State) -> tuple[Point, Point, Array]:
        x, y = as_point(layout, before), as_point(layout, after)
        geometry = geometry_at(Model(system, y), y)
        speeds = jnp.abs(geometry.rows) @ (jnp.abs(x.v) + jnp.abs(y.v))
        still = jnp.abs(geometry.speed) <= AT_SURFACE(x.q) * speeds
        return x, y, still[layout.constraints :]

    return jax.vmap(sides)(before, after)
