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
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._active import Slot, over_slots, row_of
from ._cone_table import Found, Given, Scalar, SiteTable, updated
from ._cones import Cones, Law, Modes, Sites, Terms, length
from ._linear import diagonal, solve

_MOST_ITERATIONS = 720
"""The bound on the work. From a good guess one or two suffice, and from none about eight."""
_QUICK = 3
"""What so many iterations leave of a miss is the model's rounding, which may exceed ours."""
_PATIENCE, _PROGRESS = 6, 0.03
"""A proximal problem is solved if so many iterations cut the energy of its misses to this part."""
_SHARED = 1e-3
"""The elastic problem shows which sites are open once its misses have this part of the energy that
its softness accounts for."""
_SPARED = 2
"""Those sites stay open for so many iterations, or rounding would give them a part of the load."""
_GROWTH = 1.002
"""Misses grow if their energy does by this factor. Those of contradicting rows stay the same."""
_SOFT, _SOFTEST = 0.1, 64.0
"""The softness after a second failure, and that at which a failure is not the contacts' doing."""
_ROUND, _TANGENT_WEIGHTS = 60, (1.0, 0.03, 30.0)
"""Proximal steps can circle an unstable solution. Rounds of so many iterations weigh slips against
normal speeds differently, which changes the path and not the solutions."""

# These are powers of epsilon. The figures are for float64.
_STIFF, STIFFEST = 0.45, 0.83
"""The first softness (9e-8), and the least (1e-13), at which the mass still has three digits."""
_ACCURATE, _PASSABLE = 0.8, 0.57
"""The tolerance if a few iterations do not reach rounding (3e-13), and in later rounds (1e-9)."""
_FRESH = 0.7
"""A guess stands only if its impulses balance to this part (1e-11) of their own size. The last
step's would pass for the rounding of a large velocity, and so lag behind in step after step."""


class Iteration(NamedTuple):
    """The search.

    Attributes:
        change: The latest change of velocity.
        centre: That of the proximal problem's centre.
        momentum: That of the change that was last assessed.
        found: A row of `Found` for each active site.
        softness: That of the proximal problem.
        merit: The energy of the misses at its centre.
        tries: The iterations spent on it.
        failures: How many such problems were given up.
        iterations: All so far.
        age: Those that did not lead towards a jam, which make up the rounds.
        sharing: `_SPARED + 1` in the elastic problem. After that it counts down to zero.
        done: Whether the search is over.
        solved: Whether it has succeeded.
    """

    change: Float[Array, " n"]
    centre: Float[Array, " n"]
    momentum: Float[Array, " n"]
    found: Float[Array, "sites k"]
    softness: Scalar
    merit: Scalar
    tries: Int[Array, ""]
    failures: Int[Array, ""]
    iterations: Int[Array, ""]
    age: Int[Array, ""]
    sharing: Int[Array, ""]
    done: Bool[Array, ""]
    solved: Bool[Array, ""]

    @property
    def round(self) -> Int[Array, ""]:
        return lax.div(self.age, jnp.int32(_ROUND))

    @property
    def is_elastic(self) -> Bool[Array, ""]:
        return self.sharing > _SPARED

    def spared(self, law: Law, impulses: Array, modes: Modes) -> Modes:
        """The modes, with the sites open that the elastic problem has left without a load."""
        is_open = (self.sharing > 0) & ~self.is_elastic & (impulses[0] == 0)
        return Modes(*(flag & (~is_open | law.bilateral | law.loaded) for flag in modes))

    @property
    def weights(self) -> Float[Array, " 2"]:
        """That of slips in this round, and its inverse."""
        weights = np.array([(x, 1 / x) for x in _TANGENT_WEIGHTS], self.merit.dtype)
        return lax.select_n(lax.rem(self.round, jnp.int32(len(weights))), *weights)


class _Misses(NamedTuple):
    """How far a point is from a solution.

    Attributes:
        momentum: The miss of its balance.
        merit: The energy of all misses.
        error: The square of the largest miss over the size of its terms.
        unbalanced: The energy of those misses that are impulses rather than speeds.
        kicks: That of the impulses and of the change.
    """

    momentum: Float[Array, " n"]
    merit: Scalar
    error: Scalar
    unbalanced: Scalar
    kicks: Scalar


def search(
    cones: Cones, change: Float[Array, " n"], impulses: Sites, tolerance: float, softness: float
) -> tuple[SiteTable, Iteration]:
    """The active sites, and the last iteration of a search that begins with these unknowns."""
    dtype, eps = change.dtype, float(jnp.finfo(change.dtype).eps)
    table, found = SiteTable.of(_with_load_gradients(cones, change), impulses)
    first = max(softness, eps**_STIFF)

    def iterate(s: Iteration) -> Iteration:
        terms = cones.terms(s.change)
        allowed = jnp.where(s.iterations < 2 * _ROUND, eps**_ACCURATE, eps**_PASSABLE)
        rounding = eps * jnp.where(s.iterations < _QUICK, 8, 32)
        allowed = jnp.maximum(tolerance, jnp.where(s.iterations < _PATIENCE, rounding, allowed))
        allowed = allowed.astype(dtype)
        # Each iteration answers new noise, and so shakes every site by up to the energy of that.
        shaken = jnp.where(s.failures == 0, 0, (8 * eps / allowed) ** 2 * cones.noise_energy)
        misses, found = _assess(table, terms, s, 8 * eps / max(tolerance, 8 * eps), shaken)
        is_fresh = misses.unbalanced <= max(tolerance, eps**_FRESH) ** 2 * misses.kicks
        solved = (misses.error <= allowed**2) & (is_fresh | (s.iterations > 0))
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


def _read(table: SiteTable, found: Array, slot: Slot, weights: Array) -> tuple[Given, Found, Law]:
    """A slot, with the weight of slips in this round."""
    given, site, law = table.read(found, slot)
    pairs = zip((given.inertia, given.mobility), weights, strict=True)
    inertia, mobility = (jnp.append(x[0], weight * x[1:]) for x, weight in pairs)
    return given._replace(inertia=inertia, mobility=mobility), site, law._replace(inertia=inertia)


def _softened(given: Given, site: Found, law: Law, s: Iteration) -> Float[Array, " width"]:
    """A site's speeds in the proximal problem."""
    give = s.softness * (site.impulses - jnp.where(s.is_elastic, 0, site.centre)) * given.mobility
    return site.speeds + jnp.where(law.is_load, 0, give)


def _assess(
    table: SiteTable, terms: Terms, s: Iteration, noise: float, shaken: Scalar
) -> tuple[_Misses, Array]:
    """The misses, and the table with the speeds. The problem's noise counts with that weight.

    No site's terms count as smaller than the energy `shaken`.
    """
    cones, floor, weights = table.cones, table.cones.least_energy(s.change) + shaken, s.weights
    masses, v_scale = jnp.abs(diagonal(cones.mass)), cones.v_scale + jnp.abs(s.change)

    def add(slot: Slot, totals: tuple, found: Array) -> tuple:
        (misses, sizes), (given, site, law) = totals, _read(table, found, slot, weights)
        speeds, coefficient = row_of(terms[1:], table.number(slot))
        law, impulses = law._replace(coefficient=coefficient), site.impulses
        scale, trial = jnp.abs(given.rows) @ v_scale, law.trial(impulses, speeds)
        modes = law.modes(trial)
        energies = law.residual(impulses, speeds, modes) ** 2 * given.mobility
        merit, held = jnp.sum(energies), law.held(modes)

        # A sliding site feels the rounding of its slip only as that of a direction.
        radius, reach = coefficient * jnp.maximum(trial[0], 0), length(trial[1:])
        felt = jnp.where(radius < reach, radius * (1 / reach), 1)
        size = law.inertia * jnp.append(scale[0] + noise * given.noise, felt * scale[1:])
        size += jnp.where(held, 0, jnp.abs(impulses))
        misses = _Misses(
            misses.momentum - impulses @ given.rows,
            misses.merit + merit,
            jnp.maximum(misses.error, merit / (size**2 @ given.mobility + floor)),
            misses.unbalanced + jnp.sum(jnp.where(held, 0, energies)),
            misses.kicks + impulses**2 @ given.mobility,
        )
        news = {
            "speeds": speeds,
            "scale": scale,
            "modes": jnp.stack(s.spared(law, impulses, modes)),
        }
        found = updated(found, slot, coefficient=coefficient, **news)
        return (misses, sizes + jnp.abs(impulses) @ jnp.abs(given.rows)), found

    zero = jnp.zeros_like(s.merit)
    totals = _Misses(terms.momentum, zero, zero, zero, masses @ s.change**2), masses * v_scale
    (misses, sizes), found = over_slots(cones.active, add, totals, s.found)
    energies, sizes = misses.momentum**2 * (1 / masses), sizes**2 * (1 / masses)
    return misses._replace(
        merit=misses.merit + jnp.sum(energies),
        error=jnp.maximum(misses.error, jnp.max(energies / (sizes + floor))),
        unbalanced=misses.unbalanced + jnp.sum(energies),
    ), found


def _proximal_merit(table: SiteTable, s: Iteration, miss: Float[Array, " n"]) -> Scalar:
    """The energy of the misses in the proximal problem, given that of the momentum."""
    weights = s.weights

    def add(slot: Slot, merit: Scalar, nothing: tuple) -> tuple:
        given, site, law = _read(table, s.found, slot, weights)
        speeds = _softened(given, site, law, s)
        modes = law.modes(law.trial(site.impulses, speeds))
        return merit + law.residual(site.impulses, speeds, modes) ** 2 @ given.mobility, nothing

    merit = miss**2 @ (1 / jnp.abs(diagonal(table.cones.mass)))
    return over_slots(table.cones.active, add, merit, ())[0]


def _advance(table: SiteTable, s: Iteration, misses: _Misses, first: float) -> Iteration:
    """Go on with this proximal problem, with a stiffer one from here, or with a softer one."""
    eps, begins = float(jnp.finfo(s.merit.dtype).eps), s.age == s.round * _ROUND
    proximal = lax.cond(
        begins, lambda: misses.merit, lambda: _proximal_merit(table, s, misses.momentum)
    )
    shared = s.is_elastic & (proximal <= _SHARED * misses.merit)
    moves = (begins | shared | (proximal <= _PROGRESS * s.merit)) & jnp.isfinite(misses.merit)
    fails = ~moves & (s.tries >= _PATIENCE)
    stays = s.is_elastic & ~shared
    sharing = jnp.where(stays, s.sharing, jnp.maximum(s.sharing - 1, 0)) * ~(fails | begins)
    if table.cones.may_share:
        several = jnp.sum(table.cones.active, dtype=jnp.int32) > 1
        sharing = jnp.where((s.iterations == 0) & several, _SPARED + 1, sharing)
    stiffer = jnp.maximum(s.softness * jnp.where(s.tries <= 1, 0.1, 0.3), eps**STIFFEST)
    # Beyond the `first` softness, a stiffer problem helps only if the misses are the softness's.
    helps = (s.softness > first) | (4 * proximal < misses.merit)
    # Growing misses are on their way to a jam, and longer steps would turn back from it.
    grows = moves & ~begins & ~s.is_elastic & (misses.merit > _GROWTH * s.merit)
    stiffer = jnp.where(helps & ~grows & ~stays, stiffer, s.softness)
    softer = jnp.where(s.failures == 1, _SOFT, jnp.where(s.failures == 0, 1, 8) * s.softness)
    softness = jnp.where(moves, stiffer, jnp.where(fails, softer, s.softness))
    softness = jnp.where(begins, jnp.where(s.iterations == 0, first, _SOFT), softness)
    s = s._replace(
        centre=jnp.where(moves, s.change, s.centre),
        softness=softness.astype(s.merit.dtype),
        sharing=sharing,
    )
    move, found = _newton(table, s, misses.momentum, moves, fails)
    return s._replace(
        change=jnp.where(fails, s.centre, s.change + move),
        found=found,
        merit=jnp.where(moves, jnp.where(stays, proximal, misses.merit), s.merit),
        tries=jnp.where(moves, 1, jnp.where(fails, 0, s.tries + 1)),
        failures=s.failures + fails,
        iterations=s.iterations + 1,
        age=s.age + ~grows,
    )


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
        given, site, law = _read(table, found, slot, weights)
        site = site._replace(centre=jnp.where(moves, site.impulses, site.centre))
        speeds = _softened(given, site, law, s)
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
