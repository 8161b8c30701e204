"""A user's guess, moved onto the grid of DMOC."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...mechanics._model import Feedback
from ...simulation._events import Events
from ...simulation._trajectory import Trajectory
from .._motion import flat_aux, states_of
from .._problem import aux_of
from ._guess import nodes_of
from ._program import DMOCProgram

_INSIDE = 1e-9
"""How far within a phase its ends are sampled, so as to be on its side of an event."""
_SHORTEST = 1e-6
"""The least share of a phase in the whole time, as its velocities are divided by it."""


class Samples(NamedTuple):
    """A motion and its input, in order of time."""

    t: Float[Any, " samples"]
    q: Float[Any, "samples coordinates"]
    v: Float[Any, "samples n"]
    aux: Float[Any, "samples aux"]
    u: Float[Any, "samples inputs"]


class TimedGuess(NamedTuple):
    """A motion on the host, with the times at which its phases begin and its last one ends.

    The `accuracy` is that of the first subproblem: the smaller, the more the guess is trusted.
    """

    edges: Float[np.ndarray, " edges"]
    motion: Samples
    accuracy: float

    def on_grid(self, steps: int) -> tuple[Any, ...]:
        """The edges, then `q`, `v`, `u` and `aux` at each node: the arguments of `stretched`."""
        times, (t, q, v, aux, u) = _times(np, self.edges, steps), self.motion
        places = np.interp(times, t, np.arange(len(t)))[..., None]
        left = np.minimum(places[..., 0].astype(int), len(t) - 2)
        share = places - left[..., None]
        return self.edges, *(x[left] + share * (x[left + 1] - x[left]) for x in (q, v, u, aux))


def resampled(
    program: DMOCProgram, trajectory: Trajectory, control: Feedback | None
) -> Float[Array, "nodes width"]:
    """The unknowns nearest to a trajectory."""
    grid, problem = program.grid, program.grid.problem
    edges = _phase_edges(program, trajectory)
    times, (known, *values) = _times(jnp, edges, grid.steps), _samples(trajectory)
    q, v, aux = (jax.vmap(lambda x: jnp.interp(times, known, x), 1, 2)(x) for x in values)
    if aux.shape[2] != aux_of(problem.start).size:
        aux = jnp.tile(aux_of(problem.start), (*times.shape, 1))
    u = jnp.zeros((*times.shape, problem.start.u.size), q.dtype)
    if control is not None:
        middles = (times + jnp.diff(edges)[:, None] / (2 * grid.steps)).ravel()
        nearest = jnp.maximum(jnp.searchsorted(trajectory.t, middles, side="right") - 1, 0)
        states = jax.tree.map(lambda leaf: leaf[nearest], states_of(trajectory)).replace(t=middles)
        inputs = jax.vmap(lambda s: jnp.asarray(control(s), q.dtype).ravel())(states)
        u = inputs.reshape(u.shape)
    return stretched(program, edges, q, v, u, aux)


def stretched(
    program: DMOCProgram, edges: Array, q: Array, v: Array, u: Array, aux: Array
) -> Float[Array, "nodes width"]:
    """The unknowns of a motion at the nodes, stretched in time if its duration is not allowed."""
    problem, total = program.grid.problem, edges[-1] - edges[0]
    stretch = jnp.clip(total, problem.shortest, problem.longest) / total
    duration = jnp.maximum(jnp.diff(edges), _SHORTEST * total) * stretch
    return nodes_of(program, duration, q, v / stretch, u, aux)


def _times(xp: Any, edges: Any, steps: int) -> Float[Any, "phases nodes"]:
    along = np.clip(np.linspace(0, 1, steps + 1), _INSIDE, 1 - _INSIDE)
    return edges[:-1, None] + along * xp.diff(edges)[:, None]


def _phase_edges(program: DMOCProgram, trajectory: Trajectory) -> Float[Array, " edges"]:
    """When each phase begins, and the last ends. Events that are missing share the time left."""
    events, end = trajectory.events, trajectory.t[-1]
    phases, (kinds, components) = program.schedule.live_phases, program.words.sources(events.names)

    def next_edge(time: Array, ending: tuple[Array, Array]) -> tuple[Array, Array]:
        phase, wanted = ending
        same = (
            (events.kind[:, None] == kinds)
            & (kinds >= 0)
            & (events.component[:, None] == components)
        )
        found = jnp.any(same & wanted, axis=1) & (events.t > time)
        evenly = time + (end - time) / jnp.maximum(phases - phase, 1)
        edge = jnp.where(jnp.any(found), jnp.min(jnp.where(found, events.t, end)), evenly)
        return edge, edge

    endings = jnp.arange(program.grid.phases), program.instants.logged()
    return jnp.append(trajectory.t[0], lax.scan(next_edge, trajectory.t[0], endings)[1])


def _samples(trajectory: Trajectory) -> tuple[Array, ...]:
    """The rows and the states on both sides of each event, in order of time."""
    events: Events = trajectory.events
    if events.before is None or events.after is None:
        return trajectory.t, trajectory.q, trajectory.v, flat_aux(trajectory)
    when = jnp.where(events.kind >= 0, events.t, jnp.inf)
    times = jnp.concatenate([when, trajectory.t, when])
    order = jnp.argsort(times, stable=True)
    order = order[jnp.minimum(jnp.arange(len(times)), jnp.sum(times < jnp.inf) - 1)]
    stacks = [(x.q, x.v, flat_aux(x)) for x in (events.before, trajectory, events.after)]
    return times[order], *(jnp.concatenate(parts)[order] for parts in zip(*stacks, strict=True))
