"""Chooses the contacts that rest, and the mode of friction, by Coulomb's law for accelerations.

At an event some force is exactly on its bound, where rounding would decide. So each contact whose
guard fired gets a slight *nudge* across it. Should that misjudge another, its own guard fires next.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._dynamics import constrained_solve
from ...mechanics._friction import FrictionMode
from ...mechanics._model import Model, reads
from ...mechanics._sites import (
    SiteDynamics,
    independent_sites,
    linear_problem,
    on_gaps,
    on_normals,
    site_dynamics,
)
from ...mechanics._state import Point
from ...mechanics._surfaces import force_magnitude, on_points
from ...numerics._cone_solver import solve_cones
from ...numerics._cones import Sites, Terms, direction, length
from ...numerics._linear import diagonal
from ...numerics._rounding import magnitude
from ...numerics._table import select
from ._choice import Negligible
from ._jump import Rest

# Each tolerance is a power of epsilon, relative to the forces at hand. The figures are for float64.
_NUDGE = 0.5
"""A nudge (1e-8), which is well above `_HOLDS`."""
_LESSER = 1 / 8
"""The share of it that the other contacts get."""
_HOLDS = 0.64
"""An acceleration below this (1e-10) is what the cone solver leaves of zero."""
_TURNED = 0.4
"""A nudge turns the friction by less than this angle (5e-7)."""
_FAST = -0.62
"""A sliding point is given this slip (5e9), so that a unit of time can neither stop nor turn it."""
_DECIDING, _OPENING, _CENTRING, _DONE = range(4)


class SlipProposal(NamedTuple):
    """What is known of each contact point before its forces are.

    Attributes:
        still: Those without slip, which may stick.
        halted: Those of them whose slip is to be put at exactly zero, even if they slide on.
        ended: Those of them that have slid to zero, and were not put or left there.
        breaking: Those of them that get a nudge along their `heading`.
        broken: Those of them that have already broken loose, and lost their static friction.
        heading: The direction of each slip, or that in which it would begin.
        lean: The sign of the nudge of each normal force.
        kept: The points that stay loaded, whatever that nudge does.
        residue: A bound on the distance from its bound of a force whose guard fired.
        guess: The forces before the event.
    """

    still: Bool[Array, " points"]
    halted: Bool[Array, " points"]
    ended: Bool[Array, " points"]
    breaking: Bool[Array, " points"]
    broken: Bool[Array, " points"]
    heading: Float[Array, "points width"]
    lean: Float[Array, " points"]
    kept: Bool[Array, " points"]
    residue: Float[Array, " points"]
    guess: Float[Array, "points 1+width"]


class _Outcome(NamedTuple):
    """A solution of Coulomb's law, with the rates of the slips, and the gaps that stay `tight`."""

    forces: Sites
    rates: Float[Array, "points width"]
    tight: Bool[Array, " gaps"]
    loaded: Bool[Array, " points"]
    holds: Bool[Array, " points"]
    solved: Bool[Array, ""]


class _Search(NamedTuple):
    """The state of `_search`. `held` are the gaps that the forces of open contacts keep shut."""

    phase: Int[Array, ""]
    resting: Bool[Array, " gaps"]
    broken: Bool[Array, " points"]
    shrink: Float[Array, ""]
    held: Bool[Array, " gaps"]
    best: _Outcome


def site_scales(model: Model, x: Point, sites: SiteDynamics) -> tuple[Sites, Sites]:
    """The acceleration that the forces at hand could give each site, and the force that does.

    The first column is for the normal direction, and the second for the tangent plane.
    """
    mobility = jnp.sum(sites.rows * sites.response, axis=2)
    mobility = jnp.stack([mobility[:, 0], jnp.max(mobility[:, 1:], axis=1)], axis=1)
    inertia = 1 / jnp.where(mobility > 0, mobility, jnp.inf)
    bias = jnp.stack([sites.bias[:, 0], length(sites.bias[:, 1:])], axis=1)
    drag = _drag(model, x)
    squared = jnp.sum(force_magnitude(model, x) ** 2 / diagonal(sites.mass))
    squared += jnp.sum(inertia * bias**2) + drag**2 @ mobility[len(mobility) - len(drag) :, 1]
    return jnp.sqrt(squared * mobility), jnp.sqrt(squared * inertia)


def _drag(model: Model, x: Point) -> Float[Array, " loaded"]:
    """The size of the force at each `Friction` point, if it slid without an acceleration."""
    loads = model.friction.loads(x, jnp.zeros_like(x.v))
    return jnp.abs(model.friction.kinetic(x)[model.layout.gaps :] * loads)


def choose_friction(
    model: Model, x: Point, proposal: Rest, slips: SlipProposal, slow: Negligible, dt: Array
) -> tuple[Rest, Float[Array, "points 2"], Bool[Array, ""]]:
    """`choose_rest` with friction. Also gives the scales of the forces, and whether it decided."""
    friction, first, sites = model.friction, model.layout.constraints, site_dynamics(model, x)
    accelerations, force_scale = (scale[first:] for scale in site_scales(model, x, sites))
    end = _search(model, x, proposal, slips, slow, dt)
    found, resting = end.best, end.best.tight | end.held
    normal, tangential = found.forces[first:, 0], found.forces[first:, 1:]
    bound = friction.coefficients(x, True) * normal
    grips = bound > 0
    held, ended = found.holds & grips, slips.ended & grips

    # Where rows are redundant, those with the most room bear the changes of the load. Gaps go
    # before slips, unless they have no room and the slips have.
    halted = friction.in_use & (found.loaded & (found.holds | slips.halted))[:, None]
    least = float(jnp.finfo(dt.dtype).eps) ** _HOLDS * force_scale
    room = bound - length(tangential)
    room = jnp.where(held, jnp.where(room > least[:, 1], 4 + _rank(room), 2), 1 + ended / 2)
    gaps = resting * jnp.where(normal > least[:, 0], 5 + _rank(normal), 3)[: len(resting)]
    active, halted = independent_sites(model, sites, gaps, jnp.where(halted, room[:, None], 0))

    shares = (
        -tangential / jnp.maximum(jnp.where(grips, bound, jnp.inf), length(tangential))[:, None]
    )
    begins = direction(jnp.where(length(tangential)[:, None] > 0, -tangential, found.rates))
    # A slip that only a nudge has turned begins as it would have without.
    is_new = ~slips.breaking | (length(begins - slips.heading) > jnp.finfo(dt.dtype).eps ** _TURNED)
    is_new &= slips.still & (length(begins) > 0)
    heading = jnp.where(is_new[:, None], begins, slips.heading)
    mode = FrictionMode(
        loaded=found.loaded,
        stuck=found.holds,
        basis=halted & held[:, None],
        heading=jnp.where(found.holds[:, None], jnp.where(halted, 0, shares), heading),
        borne=jnp.where(resting & ~active, normal[: len(resting)], 0),
        speed_scale=dt * accelerations[:, 1],
        slick=found.holds & ~grips,
    )
    beginning = resting & proposal.beginning
    # A slip that a reset has put at zero, and that slides on, is not zero in a nearby motion.
    pinned = halted & (held | ended)[:, None]
    rest = Rest(resting & proposal.closed, resting, active, beginning, mode, halted, pinned)
    return rest, force_scale, found.solved & ~_may_jam(model, x, sites, proposal.resting, slips)


def _search(
    model: Model, x: Point, proposal: Rest, slips: SlipProposal, slow: Negligible, dt: Array
) -> _Search:
    """Solves Coulomb's law until it is consistent. The loop compiles one copy of the solver.

    While *deciding*, points that break loose lose their static friction, and bounces that are
    too long for a Zeno tail fly on. *Opening* asks the forces of the open contacts, as in
    `choose_rest`. *Centring* shrinks the cones, to share redundant friction with room to spare.
    """
    friction, eps, first = model.friction, float(jnp.finfo(dt.dtype).eps), model.layout.constraints
    sites = site_dynamics(model, x)
    mobility = on_gaps(model, jnp.sum(sites.rows[:, 0] * sites.response[:, 0], axis=1))
    scale = on_gaps(model, force_magnitude(model, x) @ jnp.abs(sites.response[:, 0].T))
    opens = bool(model.layout.gaps) and reads(model.force, "closed")
    # In the plane, a change of the independent rows is all that sharing needs.
    centres = friction.spatial.size > 0 and len(sites.rows) > 1

    def attempt(s: _Search) -> _Search:
        closed = jnp.where(s.phase == _OPENING, s.best.tight & proposal.closed, x.closed)
        shrink = jnp.where((s.phase == _CENTRING) & s.best.holds, s.shrink, 0)
        y = x._replace(closed=closed) if opens else x
        new = _solve(model, y, s.resting, slips._replace(broken=s.broken), shrink, dt)

        pressing = on_gaps(model, new.forces[:, 0]) * mobility
        is_long = ~slow.is_brief(on_gaps(model, sites.speeds[:, 0]), pressing, scale, dt)
        flies = proposal.beginning & s.resting & (pressing > 0) & is_long
        breaks = slips.still & ~new.holds & ~s.broken & (friction.static is not None)
        centred = jnp.all(new.holds == s.best.holds) & jnp.all(new.tight == s.best.tight)
        centred &= new.solved
        onward = jnp.where(centres & jnp.any(new.holds), _CENTRING, _DONE)
        deciding = s._replace(
            phase=jnp.where(
                jnp.any(flies) | jnp.any(breaks), _DECIDING, _OPENING if opens else onward
            ),
            resting=s.resting & ~flies,
            broken=s.broken | breaks,
            best=new,
        )
        opening = s._replace(
            phase=jnp.where(centres & jnp.any(s.best.holds), _CENTRING, _DONE), held=new.tight
        )
        centring = s._replace(
            phase=jnp.where(centred | (s.shrink < eps**_NUDGE), _DONE, _CENTRING),
            shrink=s.shrink / 4,
            best=select(centred, new, s.best),
        )
        after = select(
            s.phase == _DECIDING, deciding, select(s.phase == _OPENING, opening, centring)
        )
        return after._replace(phase=after.phase.astype(jnp.int32))

    none, forces = jnp.zeros_like(x.closed), jnp.pad(slips.guess, ((first, 0), (0, 0)))
    blank = _Outcome(forces, slips.heading, none, slips.still, slips.still, jnp.array(True))
    half = jnp.full_like(dt, 0.5)
    start = _Search(jnp.int32(_DECIDING), proposal.resting, slips.broken, half, none, blank)
    return lax.while_loop(lambda s: s.phase != _DONE, attempt, start)


def _solve(
    model: Model, x: Point, resting: Array, slips: SlipProposal, shrink: Array, dt: Array
) -> _Outcome:
    """The forces, as the impulses over a unit of time, with the cones narrower by `shrink`."""
    friction, eps, first = model.friction, float(jnp.finfo(dt.dtype).eps), model.layout.constraints
    gaps, sites = model.layout.gaps, site_dynamics(model, x)
    scale, force = (values[first:] for values in site_scales(model, x, sites))

    def on_all(values: Array) -> Array:
        return jnp.pad(values, ((first, 0), *[(0, 0)] * (values.ndim - 1)))

    loads = magnitude(lambda y: friction.loads(*y), (x, sites.acceleration))
    nudges = eps**_NUDGE * force.at[gaps:, 0].add(loads) + 4 * slips.residue[:, None]
    # The contact whose guard fired must prevail over those that are only kept as they are.
    nudges *= jnp.where(slips.residue > 0, 1, _LESSER)[:, None]
    lean, push = slips.lean * nudges[:, 0], jnp.where(slips.breaking, nudges[:, 1], 0)
    nudge = on_all(jnp.column_stack([-lean, push[:, None] * slips.heading]))
    fast = jnp.where(slips.still, 0, eps**_FAST * jnp.where(scale[:, 1] > 0, scale[:, 1], 1))
    offset = sites.bias + on_all(jnp.pad(fast[:, None] * slips.heading, ((0, 0), (1, 0))))
    static = on_all(slips.still & ~slips.broken)
    applied = sites.force + jnp.tensordot(nudge, sites.rows, 2)
    # Where no force acts, only friction gives a scale to what is left of a slip's acceleration.
    rubbing = _drag(model, x) @ jnp.sum(jnp.abs(sites.rows[first + gaps :]), axis=1)
    rubbing /= diagonal(sites.mass)
    cones = linear_problem(model, x, jnp.ones_like(dt), applied, offset, resting, static, rubbing)

    def terms(acceleration: Array) -> Terms:
        momentum, speeds, coefficients = cones.terms(acceleration)
        leaning = on_normals(speeds, jnp.pad(lean[gaps:], (first + gaps, 0)))
        return Terms(momentum, speeds + leaning, coefficients * (1 - on_all(shrink)))

    guess = jnp.zeros_like(x.v), on_all(slips.guess)
    solution, _ = solve_cones(dataclasses.replace(cones, terms=terms), guess)
    rates = (sites.bias + sites.rows @ solution.change)[first:]
    pressed, stuck = (flags[first:] for flags in solution.modes)
    tight = resting & (pressed | (rates[:, 0] <= eps**_HOLDS * scale[:, 0]))[:gaps]
    bears = jnp.concatenate([tight, pressed[gaps:]]) & np.greater(friction.components, 0)
    holds = slips.still & bears & (stuck | (length(rates[:, 1:]) <= eps**_HOLDS * scale[:, 1]))
    loaded = bears | (slips.kept & ~on_points(model, jnp.ones_like(tight), False))
    return _Outcome(solution.impulses, rates[:, 1:], tight, loaded, holds, solution.solved)


def _may_jam(
    model: Model, x: Point, sites: SiteDynamics, resting: Array, slips: SlipProposal
) -> Bool[Array, ""]:
    """Whether the force of a sliding gap, with its friction, would push it into its surface.

    It then has no motion, or two: it could lift off as well as stay.
    """
    first, gaps = model.layout.constraints, model.layout.gaps
    if not gaps:
        return jnp.array(False)
    rows, held = on_gaps(model, sites.rows), sites.rows[:first, 0]
    drag = -(model.friction.kinetic(x)[:, None] * slips.heading)[:gaps]
    directions = rows[:, 0] + jnp.sum(drag[:, :, None] * rows[:, 1:], axis=1)

    def opening(row: Array, force: Array) -> Array:
        return row @ constrained_solve(sites.mass, held, force, jnp.zeros_like(held[:, 0]))[0]

    alone, with_drag = (jax.vmap(opening)(rows[:, 0], f) for f in (rows[:, 0], directions))
    free = jnp.sum(rows[:, 0] * on_gaps(model, sites.response)[:, 0], axis=1)
    moves = alone > jnp.finfo(free.dtype).eps ** 0.5 * free
    return jnp.any(resting & ~slips.still[:gaps] & moves & (with_drag <= 0))


def _rank(values: Array) -> Array:
    """`values` on a scale from 0 to just below 1."""
    largest = jnp.max(values, initial=0)
    return 0.99 * jnp.maximum(values, 0) / jnp.where(largest > 0, largest, 1)
