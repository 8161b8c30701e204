"""The motion over one cycle and its Jacobians, in one run or in segments.

A segment lasts a fixed time, but the last, which ends on the section. A run stops at each node
and at each crossing, so a segment with a crossing inside it takes two runs.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._hold import Hold
from ...mechanics._model import Model
from ...mechanics._sampled import Sampled
from ...mechanics._state import Point, State
from ...mechanics._system import System
from ...numerics._table import select
from ...simulation._trajectory import Trajectory
from .._friction import has_slip_events, sticking_rows
from .._section import unused_name, with_event
from .._settings import OrbitSettings
from .._vector import as_point, entries, vector_of, with_vector
from ._guess import GIVEN, Nodes, rough_sizes
from ._joining import blank, joined
from ._projection import project, required
from ._samples import reads_time

_OFF_GRID = 1e-4
"""With friction, nodes come this part of a step late. Sticking often ends at a round time, and a
run does not log a point that breaks loose at its very start."""


class Segments(NamedTuple):
    """What became of a start and its nodes.

    Attributes:
        trajectory: All segments, joined.
        returned: Whether the last ended on the section.
        nodes: The nodes as they were used.
        mismatch: The end of each segment but the last, less the node that follows it.
        jacobians: Of each segment's end, in its start.
        fields: The rate of the vector at the end of each segment but the last.
        runs: The first points, the last points and the Jacobians of the runs, stacked.
    """

    trajectory: Trajectory
    returned: Bool[Array, ""]
    nodes: Nodes
    mismatch: Float[Array, "nodes m"]
    jacobians: Float[Array, "segments m m"]
    fields: Float[Array, "nodes m"]
    runs: Any


def run_segments(
    system: System, model: Model, settings: OrbitSettings, start: Point, nodes: Nodes
) -> Segments:
    """Run from `start` to the section, which must be an event of `system`."""
    if settings.segments > 1:
        return _multiple(system, model, settings, start, nodes)

    # An autonomous cycle that starts later only ends later, so that column needs no tangent.
    z, is_known = vector_of(start), entries(start, "t") & _is_autonomous(model, settings, start)

    def return_map(z: Array) -> tuple[Array, Trajectory]:
        run = settings.run(system, model.layout.state(with_vector(start, z)))
        return vector_of(as_point(model.layout, run.final)), run

    def column(change: Array) -> tuple[Array, Trajectory]:
        return jax.jvp(return_map, (z,), (change,), has_aux=True)[1:]

    identity = np.eye(len(z), dtype=z.dtype)
    columns, run = jax.vmap(column, out_axes=(1, None))(identity[~is_known])
    jacobian = jnp.asarray(identity).at[:, np.flatnonzero(~is_known)].set(columns)
    returned = run.ok & (run.events.count(settings.event) >= settings.crossings)
    runs = jax.tree.map(lambda x: x[None], (start, as_point(model.layout, run.final), jacobian))
    return Segments(run, returned, nodes, nodes.z, jacobian[None], nodes.z, runs)


def _is_autonomous(model: Model, settings: OrbitSettings, x: Point) -> bool:
    """Whether nothing in a run depends on the time."""
    return not (isinstance(settings.control, Hold | Sampled) or reads_time(model, x))


class _Until(eqx.Module):
    """A guard that falls through zero at the time `t`."""

    t: Float[Array, ""]

    def __call__(self, s: State) -> Float[Array, ""]:
        return self.t - s.t


class _Progress(NamedTuple):
    """How far the cycle has come.

    Attributes:
        x: Where the next run starts.
        segment: The segment that it belongs to.
        began: When that segment began.
        events: How many events it has had.
        crossings: How often the section was crossed.
        done: Whether the cycle has ended, well or not.
        result: What is known so far.
    """

    x: Point
    segment: Int[Array, ""]
    began: Float[Array, ""]
    events: Int[Array, ""]
    crossings: Int[Array, ""]
    done: Bool[Array, ""]
    result: Segments


def _multiple(
    system: System, model: Model, settings: OrbitSettings, start: Point, nodes: Nodes
) -> Segments:
    layout, node_event = model.layout, unused_name(model.layout, "node")
    count, time = settings.segments + settings.crossings - 1, entries(start, "t")
    durations = jnp.append(nodes.durations, 2 * settings.max_period)
    if layout.frictional:
        durations = durations.at[0].add(_OFF_GRID * settings.dt)

    @jax.jit
    def run_from(x: Point, stop: Array) -> tuple[tuple[Array, Array], Trajectory]:
        def flow(z: Array, stop: Array) -> tuple[Array, Trajectory]:
            stopped = with_event(system, node_event, _Until(stop))
            run = settings.run(stopped, layout.state(with_vector(x, z)), or_until=node_event)
            return vector_of(as_point(layout, run.final)), run

        both, run = jax.jacfwd(lambda y: flow(y[:-1], y[-1]), has_aux=True)(
            jnp.append(vector_of(x), stop)
        )
        return (both[:, :-1], both[:, -1]), run

    def advance(old: _Progress, _: None) -> tuple[_Progress, Any]:
        k, so_far = old.segment, old.result
        stop = jnp.where(old.done, old.x.t + settings.dt, old.began + durations[k])
        (jacobian, field), run = run_from(old.x, stop)
        end, at_node = as_point(layout, run.final), run.events.count(node_event) > 0
        crossed = run.events.count(settings.event)
        events = (old.events + run.events.count() - at_node).astype(jnp.int32)
        crossings = (old.crossings + crossed).astype(jnp.int32)
        returned = run.ok & (crossings >= settings.crossings)
        at_node &= ~returned

        # The time to stop at moves with the time of the segment's own start.
        chained = jacobian @ so_far.jacobians[k] + field[:, None] * time
        result = so_far._replace(
            trajectory=joined(so_far.trajectory, run, settings.dt),
            returned=returned,
            jacobians=so_far.jacobians.at[k].set(chained),
        )
        done = returned | ~run.ok | ~(at_node | (crossed > 0))
        new = _Progress(end, k, old.began, events, crossings, done, result)
        new = select(at_node, _restarted(model, settings, new, field, run), new)
        record = select(old.done, (old.x, jnp.eye(len(time), dtype=stop.dtype)), (end, jacobian))
        return select(old.done, old, new), (old.x, *record)

    nothing = blank(jax.eval_shape(run_from, start, start.t)[1], start.t, count)
    identities = jnp.tile(jnp.eye(len(time), dtype=start.t.dtype), (settings.segments, 1, 1))
    zeros, zero, no = jnp.zeros_like(nodes.z), jnp.int32(0), jnp.array(False)
    empty = Segments(nothing, no, nodes, zeros, identities, zeros, None)
    last, runs = lax.scan(
        advance, _Progress(start, zero, start.t, zero, zero, no, empty), length=count
    )
    run, reached = last.result.trajectory, jnp.arange(len(zeros)) < last.segment
    in_time = run.final.t - start.t <= settings.max_period
    is_logged = run.events.count(settings.event) >= settings.crossings
    used = last.result.nodes
    return last.result._replace(
        returned=last.result.returned & in_time & is_logged,
        nodes=used._replace(events=jnp.where(reached, used.events, used.unset().events)),
        runs=runs,
    )


def _restarted(
    model: Model, settings: OrbitSettings, at: _Progress, field: Array, run: Trajectory
) -> _Progress:
    """The next segment's start: its node, or the last segment's end if an event lies between them.

    Jumping to such a node would skip the event or repeat it.
    """
    k, end, result = at.segment, at.x, at.result
    z, expected = result.nodes.z[k], result.nodes.events[k]
    fixed, x = lax.stop_gradient((model, with_vector(end, z)))
    sizes, wanted = rough_sizes(fixed, x, settings), required(fixed, settings.event, x)
    if has_slip_events(run):
        wanted = wanted.with_stuck(sticking_rows(model, run)[-1])
    x = project(fixed, settings.event, x, wanted, sizes, sizes > 0)
    same_side = jnp.all((fixed.guards(x) > 0) == (fixed.guards(end) > 0))
    fits = same_side & ((expected == at.events) | (expected == GIVEN))
    z = jnp.where(fits, z + lax.stop_gradient(vector_of(x) - z), vector_of(end))
    nodes = Nodes(
        result.nodes.z.at[k].set(z),
        result.nodes.durations,
        result.nodes.events.at[k].set(at.events),
    )
    result = result._replace(
        nodes=nodes,
        mismatch=result.mismatch.at[k].set(vector_of(end) - z),
        fields=result.fields.at[k].set(field),
    )
    x = with_vector(end, z)
    return at._replace(x=x, segment=k + 1, began=x.t, events=0 * at.events, result=result)
