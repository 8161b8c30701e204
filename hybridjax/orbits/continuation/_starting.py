"""The first point of a curve, and a point anew once its nodes or its plane no longer fit."""

from typing import Any

import jax
import numpy as np

from ...compiler._insulation import insulated_jit
from ...mechanics._layout import Layout
from ...mechanics._state import Point
from ...simulation._trajectory import Trajectory
from .._orbit import Orbit
from .._tolerance import Tolerance
from .._vector import as_point, vector_of, with_vector
from ..shooting._cycle import Cycle
from ..shooting._guess import Anchor, CycleGuess, Nodes, unset_nodes
from ..shooting._mesh import nodes_along
from ..shooting._symmetry import counted_on
from ._branch import Kind
from ._curve import OrbitCurve
from ._family import CurvePoint, Family, Vector

_FOREIGN = 1e-3
"""An orbit with a larger residual was found for another system."""
_NEAR_ONE = 0.05
"""At a fold or a branch point, a conservative family has two multipliers this near to 1."""
_FAR_FROM_ANCHOR = 0.1
"""The distance of the start from its anchor at which the plane is laid anew."""
_UPRIGHT = Tolerance(0.5)
"""Tangents with a smaller `agreement` leave the parameters unchanged, but for their errors."""
_MISPLACED = 0.12
"""The share of a segment by which a node may be off its best place before all are placed anew."""


def first_point(
    curve: OrbitCurve, orbit: Orbit, parameters: Vector, kind: Kind | None, laps: int = 1
) -> CurvePoint:
    """The cycle of `orbit`, gone through `laps` times. It sets the curve's energy level.

    `kind` is that of the bifurcation at the orbit, if there is one.
    """
    family, ones = curve.family, np.sum(np.abs(np.asarray(orbit.multipliers) - 1) < _NEAR_ONE)
    may_conserve = kind not in ("fold", "branch_point") or ones > 1
    x = jax.device_get(as_point(family.layout, jax.device_get(orbit.state)))
    nodes = _nodes_of(family, orbit, laps)
    estimate = np.asarray(orbit.period) / orbit.settings.crossings
    # Whether the orbit was found on a plane in the velocities alone shows in its closing.
    for uses_q in (True, False) if family.settings.section is None else (True,):
        point = family.run(CycleGuess(x, nodes, Anchor.at(x, estimate, uses_q)), parameters)
        if point is not None and np.linalg.norm(point.error) <= _FOREIGN:
            conserves = may_conserve and point.cycle.energy_drift
            curve.level = float(point.cycle.energy) if conserves else np.nan
            return curve.levelled(point) or point
    raise ValueError(
        "The orbit does not close for this system. Pass the system that it was found with."
    )


def with_early_phase(curve: OrbitCurve, point: CurvePoint) -> CurvePoint:
    """The same forced orbit within its first period after t = 0, if that is much less sensitive.

    At a late time t, a change of the frequency ω turns the phase ωt many times over, and the curve
    would wind as often.
    """
    cycle, count = point.cycle, point.size
    laps = int(cycle.start.t // cycle.period)
    if not cycle.symmetry.free[cycle.time] or laps in (0, -1):
        return point
    start, nodes, anchor = cycle.guess
    guess = CycleGuess(
        moved_back(start, cycle, laps),
        nodes._replace(z=nodes.z - laps * cycle.symmetry.shift),
        anchor._replace(point=moved_back(anchor.point, cycle, laps)),
    )
    other = curve.levelled(curve.family.run(guess, point.parameters, cycle))
    if other is None or np.linalg.norm(other.error) > _FOREIGN:
        return point
    late, early = (OrbitCurve.with_slope(curve, x) for x in (point, other))
    if (
        late
        and early
        and np.linalg.norm(early.slope[:, count:]) < np.linalg.norm(late.slope[:, count:]) / 2
    ):
        return other
    return point


def moved_back(x: Point, cycle: Cycle, laps: int = 1) -> Point:
    """A point of the motion, so many periods earlier."""
    earlier = with_vector(x, vector_of(x) - laps * cycle.symmetry.shift)
    return jax.device_get(counted_on(earlier, cycle.start, cycle.end, -laps))


def renewed(curve: OrbitCurve, point: CurvePoint) -> CurvePoint:
    """The same orbit, with its nodes and its plane laid anew if it has outgrown them."""
    cycle, settings = point.cycle, curve.family.settings
    start, nodes, anchor = cycle.guess
    is_outgrown = False
    if has_plane(point):
        offset = (vector_of(start) - vector_of(anchor.point)) / cycle.scale
        is_outgrown = bool(np.linalg.norm(offset[: cycle.time]) > _FAR_FROM_ANCHOR)
        anchor = anchor._replace(point=start)
    if settings.segments > 1:
        old, nodes = nodes, _nodes_of(curve.family, point.orbit)
        offset = np.max(np.abs(np.cumsum(nodes.durations - old.durations)))
        is_outgrown |= offset > _MISPLACED * cycle.period / settings.segments + settings.dt
    if not is_outgrown:
        return point
    other = curve.levelled(
        curve.family.run(CycleGuess(start, nodes, anchor), point.parameters, cycle)
    )
    other = other and curve.with_slope(other)
    if other is None or np.linalg.norm(other.error) > _FOREIGN:
        return point
    other = curve.oriented(other, point.tangent)
    # On an oblique plane the start slides along the orbit, and that may dominate the tangent.
    if curve.agreement(point, other) < -_UPRIGHT(point.error):
        other = other._replace(tangent=-other.tangent)
    return curve.advance(other, 0.0) or point


def has_plane(point: CurvePoint) -> bool:
    """Whether the section is a plane that moves along with the orbit."""
    return not point.cycle.guess.anchor.period and point.orbit.settings.section is None


def _nodes_of(family: Family, orbit: Orbit, laps: int = 1) -> Nodes:
    if family.settings.segments == 1:
        return unset_nodes(orbit.state, family.settings)
    return jax.device_get(
        _nodes(family.layout, orbit.trajectory, orbit.state, family.settings.segments, laps)
    )


@insulated_jit
def _nodes(layout: Layout, run: Trajectory, start: Any, segments: int, laps: int) -> Nodes:
    first, last = as_point(layout, start), as_point(layout, run.final)
    return nodes_along(layout, run, first, last, segments, laps)
