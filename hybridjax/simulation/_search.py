"""Finds the first event inside a step, by trying partial steps of chosen lengths.

A guard is *armed* once it has been clearly positive, and only then can it fall through zero. It
stays armed until it fires or a jump carries it away, so each crossing fires exactly once. A
contact or a switch is *binding*: it must hold even when it is not armed, so it also fires on
sinking below zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ..integrators._guards import CLEARLY, Guards, Probe
from ..numerics._table import select
from ._bracket import crossed, may_cross, next_length, resolution
from ._task import Task

MOST_TRIALS = 400
"""Bisection, at every other trial, exhausts float64 several times within this."""
_UNMOVED = -0.25
"""A jump has left a guard alone if it moved it by less than eps to this power (8000) of its
tolerance. That covers the projection onto contacts that close at the same instant."""


class Roles(NamedTuple):
    """Masks of the guards of each kind. Any others only end the step."""

    transitions: Bool[np.ndarray, " guards"]
    switches: Bool[np.ndarray, " guards"]
    contacts: Bool[np.ndarray, " guards"]

    @classmethod
    def of(cls, task: Task) -> "Roles":
        """The roles of a task's guards."""
        model, transitions = task.model, len(task.model.resets)
        counts = transitions, model.crossings - transitions, *task.method.guard_counts(model)
        kinds = np.repeat(np.arange(4), counts)
        return cls(kinds == 0, kinds == 1, kinds == 2)

    @property
    def binding(self) -> Bool[np.ndarray, " guards"]:
        """The guards that must not be negative, armed or not."""
        return self.switches | self.contacts

    @property
    def of_model(self) -> Bool[np.ndarray, " guards"]:
        """The guards that are functions of the point alone, whatever the contacts do."""
        return self.transitions | self.switches


class Verdict(NamedTuple):
    """What a partial step has shown.

    Attributes:
        clear: No event lies before its end.
        hits: The guards that fire at its end.
        transversal: The guards that fall smoothly through zero at a nonzero rate, so that the
            event's time follows from their zero. Others fire at a time that something else set.
        lost_bounce: Whether a transition rose from zero and fell back, too little to be armed.
    """

    clear: Bool[Array, ""]
    hits: Bool[Array, " guards"]
    transversal: Bool[Array, " guards"]
    lost_bounce: Bool[Array, ""]


class Search(NamedTuple):
    """What is known of the events in the current step.

    Attributes:
        safe: The lower end of the bracket: the longest trial that showed no event.
        unsafe: The upper end, if `bracketed`: a trial that may have passed an event.
        bracketed: Whether `unsafe` is known.
        h: The length to try next; infinite for the whole step.
        trials: How many lengths were tried.
        stale: Whether the guards have yet to be read at the step's start, by a step of length zero.
        armed: The guards that are armed at `safe`.
        rising: The transitions that a jump left at zero and rising, until they are armed.
        floor: A lower bound on the tolerance of each transition and switch, set when it fires.
            After the jump its own tolerance may be smaller than the error it was located with.
    """

    safe: Probe
    unsafe: Probe
    bracketed: Bool[Array, ""]
    h: Float[Array, ""]
    trials: Int[Array, ""]
    stale: Bool[Array, ""]
    armed: Bool[Array, " guards"]
    rising: Bool[Array, " guards"]
    floor: Float[Array, " guards"]

    @classmethod
    def begin(cls, roles: Roles, dtype: DTypeLike) -> "Search":
        """A search that has yet to read the guards."""
        zeros, no = jnp.zeros(len(roles.contacts), dtype), jnp.array(False)
        nothing, none = Probe(jnp.zeros((), dtype), zeros, zeros), zeros != 0
        return cls(nothing, nothing, no, nothing.h + jnp.inf, jnp.int32(0), ~no, none, none, zeros)

    def moved_on(self) -> "Search":
        """The search for the next step, which begins at `safe`."""
        return self._replace(
            safe=self.safe._replace(h=jnp.zeros_like(self.h)),
            bracketed=jnp.array(False),
            h=jnp.full_like(self.h, jnp.inf),
            trials=jnp.int32(0),
        )

    def retried(self) -> "Search":
        """After a rejected trial. If `safe` has left the start, the guards there are read anew."""
        return self.moved_on()._replace(stale=self.stale | (self.safe.h > 0))

    def observe(
        self, roles: Roles, h: Array, guards: Guards, allowed: Array, dt: Array
    ) -> tuple["Search", Verdict]:
        """Take in the guards after a partial step. `allowed` is each transition's `when`."""
        allowed = jnp.concatenate([allowed, np.ones(np.sum(~roles.transitions), bool)])
        floor = jnp.where(roles.switches | (roles.transitions & ~self.armed), self.floor, 0)
        guards = guards._replace(tolerance=jnp.maximum(guards.tolerance, floor))
        positive = guards.is_positive
        search = select(self.stale, self._restarted(roles, guards, positive), self)
        clear, hits, sunk = search._judge(roles, h, guards, dt)
        falling = guards.rate < -guards.rate_tolerance
        transversal = falling & guards.is_smooth & (search.armed | (guards.is_gap & (h == 0)))
        armed = (search.armed | (clear & positive)) & ~(hits & ~allowed)
        search = search._narrowed(roles, Probe(h, *guards[:2]), guards.tolerance, clear, armed, dt)

        lifts = ~guards.is_negative & (guards.rate > guards.rate_tolerance) & allowed
        rising = self.rising & roles.transitions & (lifts | ~self.stale) & ~armed
        hits |= sunk & guards.may_sink & clear & ~search.bracketed
        # Guards that reach zero within each other's tolerances fire in their order.
        hits |= jnp.any(hits & allowed) & roles.transitions & armed & falling & ~guards.is_positive
        lost_bounce = clear & jnp.any(rising & guards.is_negative)
        search = search._replace(stale=jnp.array(False), rising=rising)
        return search, Verdict(clear, hits & allowed, transversal, lost_bounce)

    def after_firing(self, roles: Roles, fired: Array, hits: Array, guards: Guards) -> "Search":
        """With the guard that `fired` disarmed, if any did. The other `hits` fire next."""
        # A jump may change what a contact's guard measures.
        jumps = jnp.any(fired & (roles.transitions | roles.binding))
        armed = (hits | (self.armed & (roles.of_model | ~jumps))) & ~fired
        floor = jnp.where(fired & roles.transitions, guards.tolerance, self.floor)
        if roles.switches.any():
            # A switch leaves one piece by one end, and is then at the other end of the next.
            first, stop = np.flatnonzero(roles.switches)[[0, -1]] + [0, 1]
            # It may have been located only as closely as its old floor asked.
            errors = CLEARLY * guards.tolerance + jnp.minimum(jnp.abs(guards.value), self.floor)
            ends = jnp.where(hits, errors, 0)[first:stop].reshape(2, -1)
            both = jnp.tile(jnp.max(ends, axis=0), 2)
            both = jnp.pad(both, (int(first), int(len(floor) - stop)))
            floor = jnp.where(both > 0, both, floor)
        return self._replace(armed=armed, floor=floor)

    def after_jump(self, roles: Roles, starting: Array, guards: Guards | None) -> "Search":
        """With the guards to be read anew, unless the jump's own `guards` show that none is due."""
        safe = self.safe._replace(rate=jnp.zeros_like(self.safe.rate))
        rising = jnp.full_like(self.rising, ~starting)
        unread = self._replace(safe=safe, stale=jnp.array(True), rising=rising)
        if guards is None:
            return unread
        positive = guards.value > CLEARLY * jnp.maximum(guards.tolerance, self.floor)
        idle = ~roles.of_model & (guards.value >= 0) & (guards.rate >= 0)
        read = self._restarted(roles, guards, positive)
        read = read._replace(stale=jnp.array(False), rising=jnp.zeros_like(rising))
        return select(jnp.all(positive | idle), read, unread)

    def _restarted(self, roles: Roles, guards: Guards, positive: Array) -> "Search":
        """At the start of a step, where a jump may have changed the guards."""
        slack = float(jnp.finfo(self.h.dtype).eps) ** _UNMOVED * guards.tolerance
        unmoved = jnp.abs(guards.value - self.safe.value) <= slack
        armed = self.armed & jnp.where(roles.of_model, unmoved, ~guards.is_negative)
        here = Probe(jnp.zeros_like(self.h), guards.value, guards.rate)
        return self._replace(safe=here, bracketed=jnp.array(False), armed=armed | positive)

    def _judge(self, roles: Roles, h: Array, guards: Guards, dt: Array) -> tuple[Array, ...]:
        """Whether a partial step is clear, its hits, and the gaps that are sunk but opening."""
        value, rate, tolerance = guards[:3]
        probe, armed, binding = Probe(h, value, rate), self.armed, roles.binding
        below = binding & ~armed & (value < -tolerance)
        sunk = below & guards.is_gap & (rate > 0)
        past = crossed(probe, armed, binding, tolerance) & ~sunk
        narrow = h - self.safe.h <= resolution(dt)
        clear = narrow | ~jnp.any(past | may_cross(self.safe, probe, armed, tolerance))
        at_zero = (rate < -guards.rate_tolerance) & (jnp.abs(value) <= tolerance)
        hits = past | (below & ~sunk) | ((armed | binding) & at_zero)
        return clear, hits & clear, sunk

    def _narrowed(
        self, roles: Roles, probe: Probe, tolerance: Array, clear: Array, armed: Array, dt: Array
    ) -> "Search":
        """With one more probe, and the next length to try."""
        safe, unsafe = select(clear, probe, self.safe), select(clear, self.unsafe, probe)
        bracketed = ~clear | (self.bracketed & (probe.h < self.unsafe.h))
        trials, h = self.trials + 1, jnp.full_like(self.h, jnp.inf)
        if armed.size:
            h = lax.cond(
                bracketed,
                lambda: next_length(safe, unsafe, armed, roles.binding, tolerance, trials, dt),
                lambda: jnp.full_like(self.h, jnp.inf),
            )
        return Search(safe, unsafe, bracketed, h, trials, self.stale, armed, *self[-2:])
