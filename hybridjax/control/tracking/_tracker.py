"""The feedback law that `track` returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._layout import Layout
from ...mechanics._model import point_of
from ...mechanics._state import State
from ...numerics._interpreter import unlocated
from ._vector import nearer_signs, vector_of


class PhaseTables(NamedTuple):
    """The reference of each phase at evenly spaced times, which reach beyond both its ends."""

    first: Float[Any, " phases"]
    spacing: Float[Any, " phases"]
    states: Float[Any, "phases samples m"]
    inputs: Float[Any, "phases samples inputs"]
    gains: Float[Any, "phases samples inputs m"]


class Boundaries(NamedTuple):
    """The events between the phases.

    Attributes:
        earliest: From when each may already have happened.
        latest: Until when it may be waited for.
        before: The mode and the closed contacts just before it.
        after: Those just after it.
        metric: The weight of each entry of the state in telling the two phases apart.
    """

    earliest: Float[Any, " events"]
    latest: Float[Any, " events"]
    before: Int[Any, "events 1+gaps"]
    after: Int[Any, "events 1+gaps"]
    metric: Float[Any, "events m"]


class Repetition(NamedTuple):
    """When a cycle begins, how long it takes, and what it adds to the state and to the mode."""

    start: Float[Any, ""]
    period: Float[Any, ""]
    shift: Float[Any, " m"]
    modes: Int[Any, ""]


class Tracker(eqx.Module):
    """The control u = u*(t) - K(t) (z - z*(t)) of the phase that the state is in, within bounds."""

    tables: PhaseTables
    boundaries: Boundaries
    repetition: Repetition | None
    bounds: tuple[Any, Any]
    layout: Layout = eqx.field(static=True)

    def __call__(self, s: State) -> Float[Array, " inputs"]:
        # The phase changes at the model's own events, so steps need not end for the tables' sake.
        return jnp.clip(unlocated(self._unbounded)(s), *self.bounds)

    def _unbounded(self, s: State) -> Float[Array, " inputs"]:
        closed = self.layout.declared(s.closed)
        z, t, mode = (
            vector_of(point_of(s, closed > 0, None, self.layout.space.quaternions)),
            s.t,
            s.mode,
        )
        if (cycle := self.repetition) is not None:
            count = jnp.floor((t - cycle.start) / cycle.period)
            z, t = z - count * cycle.shift, t - count * cycle.period
            mode = mode - count.astype(int) * cycle.modes
        phase = self._phase(z, t, jnp.append(mode, closed))
        state, u, gain = (self._at(table, phase, t) for table in self.tables[2:])
        return u - gain @ self._error(z, state)

    def _error(self, z: Array, reference: Array) -> Float[Array, " m"]:
        return z * nearer_signs(self.layout.space.quaternions, z, reference) - reference

    def _phase(self, z: Array, t: Array, discrete: Array) -> Int[Array, ""]:
        """That of the time, unless the event nearest to it has come early or is late."""
        if not len(self.boundaries.latest):
            return jnp.zeros((), int)
        passed = jnp.sum(self.boundaries.latest <= t)
        event = jnp.minimum(passed, len(self.boundaries.latest) - 1)
        near = Boundaries(*(jnp.asarray(x)[event] for x in self.boundaries))
        in_doubt = (near.earliest <= t) & (t < near.latest)
        return passed + (in_doubt & self._has_happened(near, event, z, t, discrete))

    def _has_happened(
        self, near: Boundaries, event: Array, z: Array, t: Array, discrete: Array
    ) -> Bool[Array, ""]:
        """By the mode and the contacts, or where those do not tell, by the nearer reference."""
        votes = jnp.sum(discrete == near.after) - jnp.sum(discrete == near.before)
        errors = (self._error(z, self._at(self.tables.states, event + side, t)) for side in (0, 1))
        before, after = (near.metric @ error**2 for error in errors)
        return jnp.where(votes == 0, after < before, votes > 0)

    def _at(self, table: Any, phase: Array, t: Array) -> Array:
        """A table's value, which is held beyond its ends."""
        first, spacing, table = map(jnp.asarray, (*self.tables[:2], table))
        place = jnp.clip((t - first[phase]) / spacing[phase], 0, table.shape[1] - 1)
        left = jnp.minimum(place.astype(int), table.shape[1] - 2)
        return table[phase, left] + (place - left) * (table[phase, left + 1] - table[phase, left])
