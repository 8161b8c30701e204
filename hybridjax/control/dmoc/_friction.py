"""What friction adds to DMOC's equations, along an interval and at an event.

Each function gives equalities and inequalities. The node before an event begins no interval, so
its forces are free to stand for the event's: first the impulses, then those of a breakaway.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...mechanics._dynamics import mass_matrix, rate
from ...mechanics._jump import with_constraints
from ...mechanics._model import Model
from ...mechanics._state import Point
from ._coulomb import (
    ClosedSet,
    Forces,
    SlipMode,
    feels_closing,
    has_inertial_loads,
    rate_under,
    sliders,
)
from ._events import EventFlags
from ._interval import Interval, where_applicable
from ._nodes import take

Rows = tuple[list[Array], list[Array]]

_BREAKAWAY = 1e-5
"""By what share a force must pass the static cone, so that a replay does not stay stuck."""


class Instant(NamedTuple):
    """An event of a model with friction.

    Attributes:
        now: What happens.
        before: The state before it, but after any reset.
        after: The state after it.
        mode: What each contact point does after it.
        size: A typical force of friction in each slot.
    """

    now: EventFlags
    before: Point
    after: Point
    mode: SlipMode
    size: Array


def along_interval(
    step: Interval, closed: ClosedSet, mode: SlipMode, ends: Bool[Array, " 2"], size: Array
) -> Rows:
    """Coulomb's law at the Lobatto points. `ends` says if the interval is its phase's first, last.

    A point that sticks is a constraint on velocities, which holds at the stages and at the end.
    """
    own, points, forces = closed.mode(mode), step.lobatto_points(), step.grid.forces(step.a)
    starts, stops = own.from_rest & ends[0], own.to_rest & ends[1]
    slips = [closed.slips(x) for x in points]
    equalities = [
        jnp.where(own.stuck, step.at_stages(closed.slips), 0),
        jnp.where(own.stuck, slips[-1], 0),
    ]
    inequalities = [where_applicable(~stops, own.forwards(slips[-1]))]
    inequalities += map(own.forwards, slips[1:-1])
    # A slip of zero has no direction, so it takes its neighbour's.
    slips[0] = jnp.where(starts[:, None], slips[1], slips[0])
    slips[-1] = jnp.where(stops[:, None], slips[-2], slips[-1])
    for k, (x, slip) in enumerate(zip(points, slips, strict=True)):
        force = take(forces, k)
        bound = closed.coefficients(x, ~mode.slipping) * closed.loads(x, force)
        equalities.append(own.on_rim(force.tangential, bound, slip))
        inequalities.append(own.in_cone(force.tangential, bound, size))
    # Both components of a spatial slip vanish at once. The last force across it sees to that.
    across = stops[:, None] & (np.arange(slips[0].shape[1]) == 1)
    equalities[-1] = jnp.where(across, 0, equalities[-1])
    return equalities, inequalities


def impact(struck: ClosedSet, instant: Instant, impulses: Forces, time: Array) -> Rows:
    """Newton's law, with Coulomb's on the slip after it. The impulses are forces over `time`."""
    model, (now, before, after, mode, size) = struck.model, instant
    own, change = struck.mode(mode), after.v - before.v
    pushing = jnp.append(jnp.ones(model.layout.constraints, bool), jnp.any(struck.active > 0, 1))
    # The load of a `Friction` contact has no impulse unless it grows with the acceleration.
    yields = np.arange(len(size)) < len(size) - sliders(model) * (not has_inertial_loads(model))
    loaded = own._replace(rough=own.rough & yields[:, None] & now.jumps)
    impulses = Forces(
        jnp.where(pushing & now.jumps, impulses.normal, 0),
        jnp.where(loaded.rough, impulses.tangential, 0),
    )
    bounces = jnp.where(now.struck, model.restitution(before), 0)
    bounces = jnp.append(0 * with_constraints(model, 0, bounces[:0]), struck.active @ bounces)
    speeds = struck.speeds(after)
    bound = struck.coefficients(before, False) * struck.loads(before, impulses, change / time)
    equalities = [
        mass_matrix(model, before) @ change - time * struck.generalised(before, impulses),
        jnp.where(now.jumps, speeds.normal + bounces * struck.speeds(before).normal, 0),
        jnp.where(now.jumps & own.stuck, speeds.tangential, 0),
        loaded.on_rim(impulses.tangential, bound, speeds.tangential),
    ]
    inequalities = [
        where_applicable(pushing, impulses.normal)[model.layout.constraints :],
        where_applicable(now.jumps, own.forwards(speeds.tangential)),
        loaded.in_cone(impulses.tangential, bound, size),
    ]
    return equalities, inequalities


def lift_off(closed: ClosedSet, instant: Instant, forces: Forces, alone: Array) -> list[Array]:
    """A contact that is released `alone` accelerates away, under the next interval's `forces`."""
    model, x = closed.model, instant.after
    views = [x, x._replace(closed=instant.before.closed)] if feels_closing(model) else [x]
    away = (
        rate_under(lambda y: rate(model.gaps, y), view, closed.acceleration(view, forces))
        for view in views
    )
    return [where_applicable(instant.now.release & alone, value) for value in away]


def breakaway(closed: ClosedSet, instant: Instant, forces: Forces, applies: Array) -> Rows:
    """A point that starts from rest would do so against its static friction too."""
    x, mode = instant.after, instant.mode
    own = closed.mode(mode)
    own = own._replace(rough=own.rough & applies)
    rates = rate_under(closed.speeds, x, closed.acceleration(x, forces))
    bound = closed.coefficients(x, ~mode.slipping | mode.from_rest) * closed.loads(x, forces)
    slip = jnp.where(own.from_rest[:, None], rates.tangential, closed.slips(x))
    equalities = [
        jnp.where(applies, rates.normal, 0),
        jnp.where(own.stuck, rates.tangential, 0),
        own.on_rim(forces.tangential, (1 + _BREAKAWAY * own.from_rest) * bound, slip),
    ]
    return equalities, [where_applicable(own.from_rest, own.forwards(slip))]


def has_breakaway(model: Model) -> bool:
    """Whether some contact has a static coefficient of its own."""
    return bool(model.layout.frictional) and model.friction.static is not None
