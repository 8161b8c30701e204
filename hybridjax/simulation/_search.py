"""Finds the first event inside a step, by trying partial steps of chosen lengths.

A guard is *armed* once it has been clearly positive, and only then can it fall through zero. It
stays armed until it fires or a jump carries it away, so each crossing fires exactly once. A
contact or a switch is *binding*: it must hold even when it is not armed, so it also fires on
sinking below zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ..integrators._guards import CLEARLY, Guards, Probe
from ..numerics._table import get, select
from ._bracket import Sought, crossed, earliest, may_cross, next_length, resolution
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


def _slack(guards: Guards) -> Float[Array, " guards"]:
    return float(jnp.finfo(guards.value.dtype).eps) ** _UNMOVED * guards.tolerance


class Search(NamedTuple):
    """What is known of the events in the current step.

    Attributes:
        safe: The lower end of the bracket: the longest trial that showed no event.
        unsafe: The upper end, if `bracketed`: a trial that may have passed an event.
        sought: The guard of the first such event, which is the only one that `unsafe` holds.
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
    sought: Int[Array, ""]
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
        zero, first, none = jnp.zeros((), dtype), jnp.int32(0), zeros != 0
        ends = Probe(zero, zeros, zeros), Probe(zero, zero, zero)
        return cls(*ends, first, no, zero + jnp.inf, first, ~no, none, none, zeros)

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
        guards = self._floored(guards, roles.switches | (roles.transitions & ~self.armed))
        positive = guards.is_positive
        search = select(self.stale, self._restarted(roles, guards, positive), self)
        clear, hits, sunk, suspects = search._judge(roles, h, guards, dt)
        falling = guards.rate < -guards.rate_tolerance
        transversal = falling & guards.is_smooth & (search.armed | (guards.is_gap & (h == 0)))
        # A transition whose guard has jumped through zero has the time of the switch.
        transversal &= ~(roles.transitions & (h == 0) & (guards.value < -_slack(guards)))
        armed = (search.armed | (clear & positive)) & ~(hits & ~allowed)
        search = search._replace(armed=armed)._narrowed(roles, h, guards, clear, suspects, dt)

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
        armed = jnp.where(roles.of_model, self.armed, hits | (self.armed & ~jumps)) & ~fired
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
        positive = self._floored(guards, roles.of_model).is_positive
        idle = ~roles.of_model & (guards.value >= 0) & (guards.rate >= 0)
        read = self._restarted(roles, guards, positive)
        read = read._replace(stale=jnp.array(False), rising=jnp.zeros_like(rising))
        return select(jnp.all(positive | idle), read, unread)

    def _floored(self, guards: Guards, which: Any) -> Guards:
        floored = jnp.maximum(guards.tolerance, self.floor)
        return guards._replace(tolerance=jnp.where(which, floored, guards.tolerance))

    def _restarted(self, roles: Roles, guards: Guards, positive: Array) -> "Search":
        """At the start of a step, where a jump may have changed the guards."""
        unmoved = jnp.abs(guards.value - self.safe.value) <= _slack(guards)
        armed = self.armed & jnp.where(roles.of_model, unmoved, ~guards.is_negative)
        # A gap that closes a few roundings after another must fix its own time in derivatives.
        closing = guards.is_gap & (guards.rate < -guards.rate_tolerance)
        armed |= closing & (guards.value > guards.tolerance)
        here = Probe(jnp.zeros_like(self.h), guards.value, guards.rate)
        return self._replace(safe=here, bracketed=jnp.array(False), armed=armed | positive)

    def _judge(self, roles: Roles, h: Array, guards: Guards, dt: Array) -> tuple[Any, ...]:
        """Whether a partial step is clear, its hits, and the gaps that are sunk but opening.

        Last come the guards that are past their event, and those that may have been.
        """
        value, rate, tolerance = guards[:3]
        probe, armed, binding = Probe(h, value, rate), self.armed, roles.binding
        below = binding & ~armed & (value < -tolerance)
        sunk = below & guards.is_gap & (rate > 0)
        past = crossed(probe, armed, binding, tolerance) & ~sunk
        narrow = h - self.safe.h <= resolution(dt)
        doubtful = may_cross(self.safe, probe, armed, tolerance)
        clear = narrow | ~jnp.any(past | doubtful)
        at_zero = (rate < -guards.rate_tolerance) & (jnp.abs(value) <= tolerance)
        hits = past | (below & ~sunk) | ((armed | binding) & at_zero)
        return clear, hits & clear, sunk, (past, doubtful)

    def _narrowed(
        self, roles: Roles, h: Array, guards: Guards, clear: Array, suspects: tuple, dt: Array
    ) -> "Search":
        """With one more probe, and the next length to try."""
        probe, trials = Probe(h, guards.value, guards.rate), self.trials + 1
        safe = select(clear, probe, self.safe)
        bracketed = ~clear | (self.bracketed & (h < self.unsafe.h))
        whole = jnp.full_like(h, jnp.inf), self.sought, self.unsafe

        def narrow() -> tuple[Array, Array, Probe]:
            sought = jnp.where(clear, self.sought, earliest(self.safe, probe, *suspects))
            first, last = (Probe(x.h, *(get(y, sought) for y in x[1:])) for x in (self.safe, probe))
            first, last = select(clear, (last, self.unsafe), (first, last))
            kinds = self.armed, roles.binding, ~roles.of_model & ~roles.contacts, guards.tolerance
            guard = Sought(*(get(jnp.asarray(x), sought) for x in kinds))
            return next_length(first, last, guard, trials, dt), sought, last

        h, sought, unsafe = lax.cond(bracketed, narrow, lambda: whole) if self.armed.size else whole
        return Search(safe, unsafe, sought, bracketed, h, trials, *self[-4:])
