"""The unknowns of shooting: the start of a cycle, and the nodes between its segments."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import mass_matrix
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._system import System
from ...numerics._linear import diagonal
from .._section import PhaseSection, with_event
from .._settings import OrbitSettings
from .._vector import entries, sizes_of, vector_of, with_vector
from .._vector_field import vector_field

GIVEN, UNSET = -1, -2
"""In `Nodes.events`: a node from the user's guess, and one that the motion is to provide."""
UNKNOWN = -1.0
"""In `Anchor.period`: the forcing's period has not been looked for yet."""


class Nodes(NamedTuple):
    """The starts of all segments but the first. Single shooting has none.

    Attributes:
        z: Their vectors. Mode and closed contacts are those that the motion arrives with.
        durations: The time from the node before, or from the start.
        events: How many events that time held when the node was last used; or `GIVEN`, `UNSET`.
    """

    z: Float[Any, "nodes m"]
    durations: Float[Any, " nodes"]
    events: Int[Any, " nodes"]

    def unset(self) -> "Nodes":
        """The same times, at which the states are yet to be found."""
        return self._replace(events=jnp.full_like(self.events, UNSET))


class Anchor(NamedTuple):
    """What singles out one orbit of a conservative family and, without a section, one phase.

    Attributes:
        point: The orbit has its energy, and the section passes through it.
        period: That of the forcing; zero without any, or `UNKNOWN`.
        uses_q: Whether the plane's normal has a part in the coordinates. A runner never comes
            back to such a plane.
    """

    point: Point
    period: Float[Any, ""]
    uses_q: Bool[Any, ""]

    @classmethod
    def at(cls, x: Point, period: Any = UNKNOWN, uses_q: bool = True) -> "Anchor":
        """The anchor at `x`, from numbers on the host."""
        return cls(x, np.asarray(period, x.q.dtype), np.asarray(uses_q))


class CycleGuess(NamedTuple):
    """All that is needed to run one cycle. Newton's method changes `start` and `nodes.z`."""

    start: Point
    nodes: Nodes
    anchor: Anchor


def unknowns_of(guess: CycleGuess) -> Float[Array, " unknowns"]:
    """The vectors of the start and of the nodes, one after another."""
    parts = [vector_of(guess.start), guess.nodes.z.ravel()]
    on_host = all(isinstance(part, np.ndarray) for part in parts)
    return (np if on_host else jnp).concatenate(parts)  # type: ignore[return-value]


def with_unknowns(guess: CycleGuess, unknowns: Float[Any, " unknowns"]) -> CycleGuess:
    """`guess` with other unknowns."""
    z = unknowns.reshape(len(guess.nodes.z) + 1, -1)
    return CycleGuess(with_vector(guess.start, z[0]), guess.nodes._replace(z=z[1:]), guess.anchor)


def unset_nodes(x: Any, settings: OrbitSettings) -> Nodes:
    """Nodes for a guess of one state, spread over half of `max_period` until more is known."""
    count, dtype = settings.segments - 1, x.q.dtype
    duration = max(settings.steps // (2 * settings.segments), 1) * settings.dt
    z = np.zeros((count, len(entries(x))), dtype)
    return Nodes(z, np.full(count, duration, dtype), np.full(count, UNSET, np.int32))


def rough_sizes(model: Model, x: Point, settings: OrbitSettings) -> Float[Array, " m"]:
    """The proportions of the vector's entries, before any cycle is known."""
    speed, time = diagonal(mass_matrix(model, x)) ** -0.5, settings.max_period / 8
    aux = x.q[:0] if x.aux is None else jnp.abs(x.aux) + jnp.abs(model.aux_rates(x)) * time
    known = sizes_of(x, speed, aux, jnp.asarray(time, speed.dtype))
    return jnp.pad(known, (0, int(entries(x, "memory").sum())))


def with_section(system: System, settings: OrbitSettings, anchor: Anchor) -> System:
    """The system, in which the section is an event."""
    section = settings.section
    if isinstance(section, str):
        return system
    guard = _phase_section(system, settings, anchor) if section is None else section
    return with_event(system, settings.event, guard)


def _phase_section(system: System, settings: OrbitSettings, anchor: Anchor) -> PhaseSection:
    """The plane is at right angles to the motion, in the rough sizes."""
    x, model = anchor.point, Model(system, anchor.point, settings.control)
    place = jnp.concatenate([x.q, x.v])
    sizes = jax.lax.stop_gradient(rough_sizes(model, x, settings)[: len(place)])
    # A body that turns about the vertical never comes back to a plane in its quaternion.
    used = (anchor.uses_q & ~entries(x, "quaternions")) | entries(x, "v")
    normal = used[: len(place)] * vector_field(model, x)[: len(place)] / sizes**2
    return PhaseSection(x.t, anchor.period, place, normal)
