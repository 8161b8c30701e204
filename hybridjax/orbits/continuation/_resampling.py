"""The same orbit on another section, for where an event comes too near to its own.

The start of a cycle jumps as an event passes a section that is no event itself. The orbit does
not, and on a section that is clear of events the curve is smooth there.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from ...compiler._insulation import insulated_jit
from ...mechanics._layout import Layout
from ...mechanics._state import Point
from ...mechanics._system import System
from .._section import event_of
from .._settings import OrbitSettings
from .._vector import as_point
from ..shooting._forcing import strobe_period
from ..shooting._guess import UNKNOWN, Anchor, CycleGuess, unset_nodes, with_section
from ..shooting._mesh import distance_to_events, points_at
from ._curve import OrbitCurve
from ._family import CurvePoint, Family
from ._starting import moved_back

Curve = TypeVar("Curve", bound=OrbitCurve)

_SAME_PERIOD = 0.01
"""A cycle whose period differs by a larger share has met its section somewhere else."""


def clear_of_events(curve: Curve, point: CurvePoint) -> tuple[Curve, CurvePoint | None]:
    """The cycle from the middle of a long phase, and its curve, which has no given section.

    That phase lies before the next crossing of the section of `point`.
    """
    family = curve.family
    run = jax.tree.map(jax.numpy.asarray, point.orbit.trajectory)
    room = distance_to_events(run, run.t) * (run.t < run.events.time(family.settings.event))
    stack = points_at(family.layout, run, run.t[np.argmax(room)][None])
    x = jax.tree.map(lambda rows: np.asarray(rows)[0, ...], stack)
    forcing = float(point.cycle.guess.anchor.period)
    if family.settings.section is not None:
        forcing = float(_forcing_period(*family.snapshot_at(point.parameters), x))
        settings = dataclasses.replace(
            family.settings.with_section(None),
            event=event_of(family.layout, None),
            crossings=round(float(point.orbit.period) / forcing) if forcing else 1,
        )
        family = Family(family.system, family.names, settings, point.orbit.state)
        curve = dataclasses.replace(curve, family=family)
    found = (_cycle_from(curve, x, Anchor.at(x, forcing, q), point) for q in (True, False))
    return curve, next((other for other in found if other is not None), None)


def on_section(curve: OrbitCurve, point: CurvePoint, like: CurvePoint) -> CurvePoint | None:
    """The reverse of `clear_of_events`: the cycle of `point`, on the section of `like`."""
    family, anchor = curve.family, like.cycle.guess.anchor
    anchor = anchor._replace(period=point.cycle.guess.anchor.period)
    system, settings = family.snapshot_at(point.parameters)
    x, returned = jax.device_get(
        _next_start(system, settings, family.layout, anchor, point.cycle.start)
    )
    return _cycle_from(curve, moved_back(x, point.cycle), anchor, point) if returned else None


def with_heading(
    curve: OrbitCurve, point: CurvePoint | None, like: CurvePoint
) -> CurvePoint | None:
    """The orbit next to `point`, along whose tangent the parameters change as they do at `like`."""
    point = point and curve.with_slope(point)
    heading = like.tangent * (np.arange(len(like.u)) >= like.size)
    return point and curve.advance(curve.oriented(point, heading), 0.0)


def _cycle_from(curve: OrbitCurve, x: Point, anchor: Anchor, like: CurvePoint) -> CurvePoint | None:
    """The cycle from a point of the orbit `like`, if it has the same period."""
    settings, period = curve.family.settings, like.orbit.period
    nodes = unset_nodes(x, settings)
    nodes = nodes._replace(durations=0 * nodes.durations + period / settings.segments)
    point = curve.levelled(curve.family.run(CycleGuess(x, nodes, anchor), like.parameters))
    return point if point and abs(point.orbit.period / period - 1) < _SAME_PERIOD else None


@insulated_jit
def _next_start(
    system: System, settings: OrbitSettings, layout: Layout, anchor: Anchor, x: Point
) -> tuple[Point, Any]:
    run = settings.run(with_section(system, settings, anchor), layout.state(x))
    returned = run.ok & (run.events.count(settings.event) >= settings.crossings)
    return as_point(layout, run.final), returned


@insulated_jit
def _forcing_period(system: System, settings: OrbitSettings, x: Point) -> Any:
    unknown = UNKNOWN + 0 * x.t
    return strobe_period(system, settings.control, x, settings.max_period, settings.dt, unknown)
