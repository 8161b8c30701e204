"""Searches for the impulses of a frictional contact problem.

Newton's method alone fails in two ways. Redundant rows that contradict each other, however
slightly, send it far along their null space, and with large friction it cycles between modes. So it
is applied to *proximal* problems, in which each speed gives way in proportion to the change of its
impulse since a `centre`. A soft one is easy, and a stiff one is nearly the true problem. Each that
is solved becomes the centre of a stiffer one, and each that is not gives way to a softer one.
In Painlevé's paradox the only solution may be a distant jam, which soft problems grow towards.

Redundant sites can share a load in many ways, and where they slide, each way gives another motion.
Proximal steps keep the share that they begin with. So the first problem is centred on zero, which
gives the share of elastic contacts: the least sum of squared impulses over inertias.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._active import Slot, over_slots
from ._cone_iteration import ROUND, SPARED, Iteration, read_slot, softened
from ._cone_misses import Misses, assess, proximal_merit
from ._cone_table import Scalar, SiteTable, updated
from ._cones import Cones, Modes, Sites
from ._linear import solve

_MOST_ITERATIONS = 720
"""The bound on the work. From a good guess one or two suffice, and from none about eight."""
_QUICK = 3
"""What so many iterations leave of a miss is the model's rounding, which may exceed ours."""
_PATIENCE, _PROGRESS = 6, 0.03
"""A proximal problem is solved if so many iterations cut the energy of its misses to this part."""
_ROUTINE = 1e-4
"""An early iteration that cuts the true misses' energy to this part leaves nothing to review."""
_SHARED = 1e-3
"""The elastic problem shows which sites are open once its misses have this part of the energy that
its softness accounts for."""
_GROWTH = 1.002
"""Misses grow if their energy does by this factor. Those of contradicting rows stay the same."""
_SOFT, _SOFTEST = 0.1, 64.0
"""The softness after a second failure, and that at which a failure is not the contacts' doing."""

# These are powers of epsilon. The figures are for float64.
_STIFF, STIFFEST = 0.45, 0.83
"""The first softness (9e-8), and the least (1e-13), at which the mass still has three digits."""
_ACCURATE, _PASSABLE = 0.8, 0.57
"""The tolerance if a few iterations do not reach rounding (3e-13), and in later rounds (1e-9)."""
_FRESH = 0.7
"""A guess stands only if its impulses balance to this part (1e-11) of their own size. The last
step's would pass for the rounding of a large velocity, and so lag behind in step after step."""


def search(
    cones: Cones, change: Float[Array, " n"], impulses: Sites, tolerance: float, softness: float
) -> tuple[SiteTable, Iteration]:
    """The active sites, and the last iteration of a search that begins with these unknowns."""
    dtype, eps = change.dtype, float(jnp.finfo(change.dtype).eps)
    table, found = SiteTable.of(_with_load_gradients(cones, change), impulses)
    first, noise = max(softness, eps**_STIFF), 8 * eps / max(tolerance, 8 * eps)

    def iterate(s: Iteration) -> Iteration:
        terms = cones.terms(s.change)
        allowed = jnp.where(s.iterations < 2 * ROUND, eps**_ACCURATE, eps**_PASSABLE)
        rounding = eps * jnp.where(s.iterations < _QUICK, 8, 32)
        allowed = jnp.maximum(tolerance, jnp.where(s.iterations < _PATIENCE, rounding, allowed))
        allowed = allowed.astype(dtype)
        # Each iteration answers new noise, and so shakes every site by up to the energy of that.
        shaken = jnp.where(s.failures == 0, 0, (8 * eps / allowed) ** 2 * cones.noise_energy)
        misses, found = assess(table, terms, s, allowed, noise, shaken)
        is_fresh = misses.unbalanced <= max(tolerance, eps**_FRESH) ** 2 * misses.kicks
        solved = misses.are_small & jnp.isfinite(misses.merit) & (is_fresh | (s.iterations > 0))
        hopeless = ((s.iterations == 0) & ~jnp.isfinite(misses.merit)) | (s.softness > _SOFTEST)
        done = solved | hopeless | (s.iterations >= _MOST_ITERATIONS)
        s = s._replace(momentum=terms.momentum, found=found, done=done, solved=solved)
        return lax.cond(done, lambda s: s, lambda s: _advance(table, s, misses, first), s)

    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.array(False)
    start = Iteration._make([change, change, change, found, zero, zero, *[none] * 5, no, no])
    return table, lax.while_loop(lambda s: ~s.done, iterate, start)


def _with_load_gradients(cones: Cones, change: Float[Array, " n"]) -> Cones:
    """A load may depend on the acceleration, although it has no row."""
    if not cones.loaded or cones.gradients is not None:
        return cones
    sites, width = cones.inertia.shape
    loads = jax.jacfwd(lambda change: cones.terms(change).speeds[-cones.loaded :, 0])(change)
    loads = jnp.pad(loads[:, None], ((sites - cones.loaded, 0), (0, width - 1), (0, 0)))
    return dataclasses.replace(cones, gradients=cones.rows + loads)


class _Course(NamedTuple):
    """The next proximal problem, with the fields of `Iteration` that describe it.

    Attributes:
        moves: Whether its centre moves to the latest point.
        fails: Whether the search returns to the centre instead.
        grows: Whether the misses do, on their way to a jam.
    """

    moves: Bool[Array, ""]
    fails: Bool[Array, ""]
    grows: Bool[Array, ""]
    softness: Scalar
    sharing: Int[Array, ""]
    merit: Scalar


def _advance(table: SiteTable, s: Iteration, misses: Misses, first: float) -> Iteration:
    """One step of Newton's method, on the proximal problem that the misses call for."""

    def as_it_is() -> _Course:
        sharing, no = jnp.maximum(s.sharing - 1, 0), jnp.array(False)
        if table.cones.may_share:
            several = jnp.sum(table.cones.active, dtype=jnp.int32) > 1
            sharing = jnp.where((s.iterations == 0) & several, SPARED + 1, sharing)
        softness = jnp.where(s.iterations == 0, first, s.softness)
        return _Course(~no, no, no, softness, sharing, misses.merit)

    # In a branch, so that Newton's step need not wait for the verdict on the last one.
    is_routine = (misses.merit <= _ROUTINE * s.merit) & ~s.is_elastic & (s.iterations < _PATIENCE)
    course = lax.cond(
        is_routine | (s.iterations == 0), as_it_is, lambda: _reviewed(table, s, misses, first)
    )
    moves, fails = course.moves, course.fails
    s = s._replace(
        centre=jnp.where(moves, s.change, s.centre),
        softness=course.softness,
        sharing=course.sharing,
    )
    move, found = _newton(table, s, misses.momentum, moves, fails)
    return s._replace(
        change=jnp.where(fails, s.centre, s.change + move),
        found=found,
        merit=course.merit,
        tries=jnp.where(moves, 1, jnp.where(fails, 0, s.tries + 1)),
        failures=s.failures + fails,
        iterations=s.iterations + 1,
        age=s.age + ~course.grows,
    )


def _reviewed(table: SiteTable, s: Iteration, misses: Misses, first: float) -> _Course:
    """Go on with this proximal problem, with a stiffer one from here, or with a softer one."""
    eps, begins = float(jnp.finfo(s.merit.dtype).eps), s.age == s.round * ROUND
    proximal = jnp.where(begins, misses.merit, proximal_merit(table, s, misses.momentum))
    shared = s.is_elastic & (proximal <= _SHARED * misses.merit)
    moves = (begins | shared | (proximal <= _PROGRESS * s.merit)) & jnp.isfinite(misses.merit)
    fails = ~moves & (s.tries >= _PATIENCE)
    stays = s.is_elastic & ~shared
    sharing = jnp.where(stays, s.sharing, jnp.maximum(s.sharing - 1, 0)) * ~(fails | begins)
    stiffer = jnp.maximum(s.softness * jnp.where(s.tries <= 1, 0.1, 0.3), eps**STIFFEST)
    # Beyond the `first` softness, a stiffer problem helps only if the misses are the softness's.
    helps = (s.softness > first) | (4 * proximal < misses.merit)
    # Growing misses are on their way to a jam, and longer steps would turn back from it.
    grows = moves & ~begins & ~s.is_elastic & (misses.merit > _GROWTH * s.merit)
    stiffer = jnp.where(helps & ~grows & ~stays, stiffer, s.softness)
    softer = jnp.where(s.failures == 1, _SOFT, jnp.where(s.failures == 0, 1, 8) * s.softness)
    softness = jnp.where(moves, stiffer, jnp.where(fails, softer, s.softness))
    softness = jnp.where(begins, _SOFT, softness).astype(s.merit.dtype)
    merit = jnp.where(moves, jnp.where(stays, proximal, misses.merit), s.merit)
    return _Course(moves, fails, grows, softness, sharing, merit)


def _newton(
    table: SiteTable, s: Iteration, miss: Array, moves: Array, fails: Array
) -> tuple[Float[Array, " n"], Array]:
    """Newton's step in the velocity, and the table after it.

    Eliminating each site's impulses leaves a system of order n. The centre first `moves` here, or
    the impulses return to it if the problem `fails`.
    """
    # After the first failure every site begins stuck, which finds the jam in Painlevé's paradox.
    cones, weights, jams = table.cones, s.weights, (s.failures == 1) & (s.tries == 0)
    # A soft site yields to less impulse. With its own inertia, Newton's method would overshoot.
    share = 1 / (1 + s.softness)

    def eliminate(slot: Slot, system: tuple, found: Array) -> tuple:
        given, site, law = read_slot(table, found, slot, weights)
        site = site._replace(centre=jnp.where(moves, site.impulses, site.centre))
        speeds = softened(given, site, law, s)
        law = law._replace(inertia=law.inertia * share)
        trial = law.trial(site.impulses, speeds)
        modes = s.spared(law, site.impulses, law.modes(trial))
        modes = Modes(*(flag | (jams & law.active) for flag in modes))
        inverse, by_speed = law.linearised(trial, modes, s.softness * share)
        step, stiffness = -inverse @ law.residual(site.impulses, speeds, modes), inverse @ by_speed
        return (
            system[0] + given.rows.T @ (stiffness @ given.gradients),
            system[1] + step @ given.rows,
        ), updated(found, slot, centre=site.centre, step=step, stiffness=stiffness)

    def substitute(slot: Slot, nothing: tuple, found: Array) -> tuple:
        given, site, _ = table.read(found, slot)
        impulses = site.impulses + site.step - site.stiffness @ (given.gradients @ move)
        return nothing, updated(found, slot, impulses=jnp.where(fails, site.centre, impulses))

    system, found = over_slots(cones.active, eliminate, (cones.mass, -miss), s.found)
    move = solve(*system)
    return move, over_slots(cones.active, substitute, (), found)[1]
