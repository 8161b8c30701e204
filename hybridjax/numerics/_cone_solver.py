"""Solves a frictional contact problem, and differentiates it by the implicit function theorem.

Newton's method alone fails in two ways. Redundant rows that contradict each other, however
slightly, send it far along their null space, and with large friction it cycles between modes. So it
is applied to *proximal* problems, in which each speed gives way in proportion to the change of its
impulse since a `centre`. A soft one is easy, and a stiff one is nearly the true problem. Each that
is solved becomes the centre of a stiffer one, and each that is not gives way to a softer one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._cones import Cones, Law, Modes, Sites, Terms, length, over_active
from ._implicit import implicit
from ._linear import diagonal, solve

Scalar = Float[Array, ""]
Unknowns = tuple[Float[Array, " n"], Sites]

_MOST_ITERATIONS = 720
"""The bound on the work. From a good guess one or two suffice, and from none about eight."""
_PATIENCE, _PROGRESS = 6, 0.03
"""A proximal problem is solved if so many iterations cut the energy of its misses to this part."""
_SOFT, _SOFTEST = 0.1, 64.0
"""The softness after a second failure, and that at which a failure is not the contacts' doing."""
_ROUND, _TANGENT_WEIGHTS = 60, (1.0, 0.03, 30.0)
"""Proximal steps can circle an unstable solution. Rounds of so many iterations weigh slips against
normal speeds differently, which changes the path and not the solutions."""

# These are powers of epsilon. The figures are for float64.
_STIFF, _STIFFEST = 0.45, 0.83
"""The first softness (9e-8), and the least (1e-13), at which the mass still has three digits."""
_ACCURATE, _PASSABLE = 0.8, 0.57
"""The tolerance if a few iterations do not reach rounding (3e-13), and in later rounds (1e-9)."""


class ConeSolution(NamedTuple):
    """The unknowns of a contact problem, the sites' modes, and whether they solve it."""

    change: Float[Array, " n"]
    impulses: Sites
    modes: Modes
    solved: Bool[Array, ""]

    @classmethod
    def nothing(cls, velocity: Float[Array, " n"], like: Sites) -> "ConeSolution":
        """No impulse at all."""
        none = jnp.zeros(len(like), bool)
        zeros = jnp.zeros_like(velocity), jnp.zeros_like(like)
        return cls(*zeros, Modes(none, none), jnp.array(True))


class Outcome(NamedTuple):
    """What follows from a solution.

    Attributes:
        impulse: The generalised impulse of all sites.
        speeds: Those of the active sites, as in `Terms`.
        scales: The scales of their rounding errors. They have no derivative.
        law: The law of all sites.
    """

    impulse: Float[Array, " n"]
    speeds: Sites
    scales: Sites
    law: Law


class _Site(NamedTuple):
    """What the search keeps of a site, in one row of a table.

    Attributes:
        impulses: The latest.
        centre: Those of the proximal problem's centre.
        speeds: The latest.
        scale: That of their rounding errors.
        step: Newton's step in the impulses, if the speeds did not change.
        stiffness: How much less it is for a change of the speeds.
    """

    impulses: Float[Array, " width"]
    centre: Float[Array, " width"]
    speeds: Float[Array, " width"]
    scale: Float[Array, " width"]
    step: Float[Array, " width"]
    stiffness: Float[Array, "width width"]

    @classmethod
    def of(cls, row: Array) -> "_Site":
        """From a row, or from the whole table."""
        return cls(*(row[..., i, :] for i in range(5)), row[..., 5:, :])

    @property
    def row(self) -> Array:
        return jnp.concatenate([jnp.stack(self[:5]), self.stiffness])

    def softened(self, law: Law, softness: Scalar) -> Float[Array, " width"]:
        """The speeds in the proximal problem."""
        give = softness * (self.impulses - self.centre) * (1 / law.inertia)
        return self.speeds + jnp.where(law.is_load, 0, give)


class _Iteration(NamedTuple):
    """The search.

    Attributes:
        change: The latest change of velocity.
        centre: That of the proximal problem's centre.
        momentum: That of the change that was last assessed.
        sites: A row of `_Site` for each.
        softness: That of the proximal problem.
        merit: The energy of the misses at its centre.
        tries: The iterations spent on it.
        failures: How many such problems were given up.
        count: All iterations.
        done: Whether the search is over.
        solved: Whether it has succeeded.
    """

    change: Float[Array, " n"]
    centre: Float[Array, " n"]
    momentum: Float[Array, " n"]
    sites: Float[Array, "sites 5+width width"]
    softness: Scalar
    merit: Scalar
    tries: Int[Array, ""]
    failures: Int[Array, ""]
    count: Int[Array, ""]
    done: Bool[Array, ""]
    solved: Bool[Array, ""]

    @property
    def round(self) -> Int[Array, ""]:
        return lax.div(self.count, jnp.int32(_ROUND))

    def weighted(self, law: Law) -> Law:
        """One site's law, with the weight of slips in this round."""
        weights = np.array(_TANGENT_WEIGHTS, self.merit.dtype)
        weight = lax.select_n(lax.rem(self.round, jnp.int32(len(weights))), *weights)
        return law._replace(inertia=jnp.append(law.inertia[0], weight * law.inertia[1:]))


class _Misses(NamedTuple):
    """How far a point is from a solution.

    Attributes:
        momentum: The miss of its balance.
        merit: The energy of all misses.
        proximal: Likewise in the proximal problem.
        error: The square of the largest miss over the size of its terms.
    """

    momentum: Float[Array, " n"]
    merit: Scalar
    proximal: Scalar
    error: Scalar


def solve_cones(
    cones: Cones, start: Unknowns | ConeSolution, tolerance: float = 0.0
) -> tuple[ConeSolution, Outcome]:
    """The solution near a guess; or, given the solution itself, the same with its derivative.

    Misses may remain up to `tolerance` times the size of their terms, or else up to rounding.
    """
    if isinstance(start, ConeSolution):
        return _differentiable(cones, start)
    end = _search(cones, start, tolerance)
    law = cones.law(cones.terms(end.change).coefficients)

    def finish(nothing: tuple, row: Array, law: Law) -> tuple[tuple, Array]:
        """The modes take the places of the centre and the step."""
        site = _Site.of(row)
        modes = law.modes(law.trial(site.impulses, site.speeds))
        pressed, stuck = (jnp.full_like(site.step, flag) for flag in modes)
        return nothing, site._replace(
            impulses=pressed * site.impulses, centre=pressed, step=stuck
        ).row

    sites = _Site.of(over_active(finish, cones.active, (), end.sites, law)[1])
    modes = Modes(sites.centre[:, 0] > 0, sites.step[:, 0] > 0)
    solution = ConeSolution(end.change, sites.impulses, modes, end.solved)
    return solution, Outcome(end.momentum, sites.speeds, sites.scale, law)


def _search(cones: Cones, guess: Unknowns, tolerance: float) -> _Iteration:
    (change, impulses), dtype = guess, guess[0].dtype
    eps, width = float(jnp.finfo(dtype).eps), impulses.shape[1]

    def iterate(s: _Iteration) -> _Iteration:
        terms = cones.terms(s.change)
        law = cones.law(terms.coefficients)
        misses, sites = _assess(cones, law, terms, s, 8 * eps / max(tolerance, 8 * eps))
        allowed = jnp.where(s.round < 2, eps**_ACCURATE, eps**_PASSABLE)
        allowed = jnp.maximum(tolerance, jnp.where(s.count < _PATIENCE, 8 * eps, allowed))
        solved = misses.error <= allowed.astype(dtype) ** 2
        hopeless = ((s.count == 0) & ~jnp.isfinite(misses.merit)) | (s.softness > _SOFTEST)
        done = solved | hopeless | (s.count >= _MOST_ITERATIONS)
        s = s._replace(momentum=terms.momentum, sites=sites, done=done, solved=solved)
        return lax.cond(done, lambda s: s, lambda s: _advance(cones, law, s, misses), s)

    def begin(nothing: tuple, row: Array, impulses: Array, active: Array) -> tuple[tuple, Array]:
        return nothing, _Site.of(row)._replace(impulses=jnp.where(active, impulses, 0)).row

    sites = jnp.zeros((len(impulses), 5 + width, width), dtype)
    _, sites = over_active(begin, cones.active, (), sites, impulses, cones.active)
    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.array(False)
    start = _Iteration(change, change, change, sites, zero, zero, none, none, none, no, no)
    return lax.while_loop(lambda s: ~s.done, iterate, start)


def _assess(
    cones: Cones, law: Law, terms: Terms, s: _Iteration, noise: float
) -> tuple[_Misses, Array]:
    """The misses, and the table with the speeds. The problem's noise counts with that weight."""
    masses, info = diagonal(cones.mass), jnp.finfo(s.merit.dtype)
    v_scale = cones.v_scale + jnp.abs(s.change)
    # What is at rest has no size of its own, but gets a part of the rounding of all else.
    floor = float(info.eps) ** 0.25 * (masses @ v_scale**2) + info.tiny

    def add(totals: tuple, row: Array, law: Law, rows: Array, speeds: Array, extra: Array) -> tuple:
        (misses, sizes), law = totals, s.weighted(law)
        site = _Site.of(row)._replace(speeds=speeds, scale=jnp.abs(rows) @ v_scale)
        impulses, trial = site.impulses, law.trial(site.impulses, speeds)

        def energy(speeds: Array) -> Scalar:
            modes = law.modes(law.trial(impulses, speeds))
            return law.residual(impulses, speeds, modes) ** 2 @ (1 / law.inertia)

        # A sliding site feels the rounding of its slip only as that of a direction.
        radius, reach = law.coefficient * jnp.maximum(trial[0], 0), length(trial[1:])
        felt = jnp.where(radius < reach, radius * (1 / reach), 1)
        size = law.inertia * jnp.append(site.scale[0] + noise * extra, felt * site.scale[1:])
        size += jnp.where(law.held(law.modes(trial)), 0, jnp.abs(impulses))
        merit = energy(speeds)
        misses = _Misses(
            misses.momentum - impulses @ rows,
            misses.merit + merit,
            misses.proximal + energy(site.softened(law, s.softness)),
            jnp.maximum(misses.error, merit / (size**2 @ (1 / law.inertia) + floor)),
        )
        return (misses, sizes + jnp.abs(impulses) @ jnp.abs(rows)), site.row

    zero = jnp.zeros_like(s.merit)
    totals = _Misses(terms.momentum, zero, zero, zero), masses * v_scale
    arrays = law, cones.rows, terms.speeds, cones.noise
    (misses, sizes), sites = over_active(add, cones.active, totals, s.sites, *arrays)
    energies, sizes = misses.momentum**2 * (1 / masses), sizes**2 * (1 / masses)
    return misses._replace(
        merit=misses.merit + jnp.sum(energies),
        proximal=misses.proximal + jnp.sum(energies),
        error=jnp.maximum(misses.error, jnp.max(energies / (sizes + floor))),
    ), sites


def _advance(cones: Cones, law: Law, s: _Iteration, misses: _Misses) -> _Iteration:
    """Go on with this proximal problem, with a stiffer one from here, or with a softer one."""
    eps, begins = float(jnp.finfo(s.merit.dtype).eps), s.count == s.round * _ROUND
    moves = (begins | (misses.proximal <= _PROGRESS * s.merit)) & jnp.isfinite(misses.merit)
    fails = ~moves & (s.tries >= _PATIENCE)
    stiffer = jnp.maximum(s.softness * jnp.where(s.tries <= 1, 0.1, 0.3), eps**_STIFFEST)
    softer = jnp.where(s.failures == 1, _SOFT, jnp.where(s.failures == 0, 1, 8) * s.softness)
    softness = jnp.where(moves, stiffer, jnp.where(fails, softer, s.softness))
    softness = jnp.where(begins, jnp.where(s.count == 0, eps**_STIFF, _SOFT), softness)
    s = s._replace(
        centre=jnp.where(moves, s.change, s.centre), softness=softness.astype(s.merit.dtype)
    )
    move, sites = _newton(cones, law, s, misses.momentum, moves, fails)
    return s._replace(
        change=jnp.where(fails, s.centre, s.change + move),
        sites=sites,
        merit=jnp.where(moves, misses.merit, s.merit),
        tries=jnp.where(moves, 1, jnp.where(fails, 0, s.tries + 1)),
        failures=s.failures + fails,
        count=s.count + 1,
    )


def _newton(
    cones: Cones, law: Law, s: _Iteration, miss: Array, moves: Array, fails: Array
) -> tuple[Float[Array, " n"], Array]:
    """Newton's step in the velocity, and the table after it.

    Eliminating each site's impulses leaves a system of order n. The centre first `moves` here, or
    the impulses return to it if the problem `fails`.
    """
    (sites, width), gradients = cones.inertia.shape, cones.rows
    if cones.loaded:
        loads = jax.jacfwd(lambda change: cones.terms(change).speeds[-cones.loaded :, 0])(s.change)
        gradients += jnp.pad(loads[:, None], ((sites - cones.loaded, 0), (0, width - 1), (0, 0)))
    # After the first failure every site begins stuck, which finds the jam in Painlevé's paradox.
    jams = (s.failures == 1) & (s.tries == 0)

    def eliminate(totals: tuple, row: Array, law: Law, rows: Array, gradients: Array) -> tuple:
        site, law = _Site.of(row), s.weighted(law)
        site = site._replace(centre=jnp.where(moves, site.impulses, site.centre))
        speeds = site.softened(law, s.softness)
        trial = law.trial(site.impulses, speeds)
        modes = Modes(*(flag | (jams & law.active) for flag in law.modes(trial)))
        inverse, by_speed = law.linearised(trial, modes, s.softness)
        step = -inverse @ law.residual(site.impulses, speeds, modes)
        site = site._replace(step=step, stiffness=inverse @ by_speed)
        return (
            totals[0] + rows.T @ (site.stiffness @ gradients),
            totals[1] + step @ rows,
        ), site.row

    def substitute(nothing: tuple, row: Array, gradients: Array) -> tuple[tuple, Array]:
        site = _Site.of(row)
        impulses = site.impulses + site.step - site.stiffness @ (gradients @ move)
        return nothing, site._replace(impulses=jnp.where(fails, site.centre, impulses)).row

    arrays = s.sites, law, cones.rows, gradients
    system, table = over_active(eliminate, cones.active, (cones.mass, -miss), *arrays)
    move = solve(*system)
    return move, over_active(substitute, cones.active, (), table, gradients)[1]


def _differentiable(cones: Cones, known: ConeSolution) -> tuple[ConeSolution, Outcome]:
    point = known.change, known.impulses
    residual = _residual(cones, known.modes, *point)
    change, impulses = implicit(_response, (cones, known.modes, point), residual, point)
    solution = known._replace(change=point[0] + change, impulses=point[1] + impulses)
    terms = cones.terms(solution.change)
    scales = lax.stop_gradient(jnp.abs(cones.rows) @ (cones.v_scale + jnp.abs(known.change)))
    return solution, Outcome(terms.momentum, terms.speeds, scales, cones.law(terms.coefficients))


def _residual(cones: Cones, modes: Modes, change: Array, impulses: Sites) -> Unknowns:
    terms = cones.terms(change)
    miss = terms.momentum - jnp.tensordot(impulses, cones.rows, 2)
    return miss, cones.law(terms.coefficients).residual(impulses, terms.speeds, modes)


def _response(at: tuple[Cones, Modes, Unknowns], residual: Unknowns) -> Unknowns:
    """The change of the unknowns that cancels that of the residual, with the true Jacobian."""
    cones, modes, (change, impulses) = at
    (mass, coupling), terms = (
        jax.jacfwd(_residual, 2)(cones, modes, change, impulses),
        cones.terms(change),
    )
    law, eps = cones.law(terms.coefficients), float(jnp.finfo(change.dtype).eps)

    def site(law: Law, modes: Modes, impulses: Array, speeds: Array, scale: Array) -> Array:
        # A light body that bears a heavy one must be as stiff as the heavy one would be.
        own, load = law.inertia[0] * scale[0], jnp.abs(impulses[0])
        softness = jnp.maximum(eps**0.5 * jnp.where(load > own, own / load, 1), eps**_STIFFEST)
        return law.linearised(law.trial(impulses, speeds), modes, softness)[0]

    scale = jnp.abs(cones.rows) @ (cones.v_scale + jnp.abs(change))
    inverse = jax.vmap(site)(law, modes, impulses, terms.speeds, scale)
    stiffness = inverse @ coupling
    matrix = mass + jnp.tensordot(cones.rows, stiffness, ((0, 1), (0, 1)))

    def each(matrices: Array, vectors: Sites) -> Sites:
        return jnp.sum(matrices * vectors[:, None], axis=2)

    def softened(miss: Array, residual: Sites) -> Unknowns:
        local = each(inverse, residual)
        move = -solve(matrix, miss + jnp.tensordot(local, cones.rows, 2))
        return move, -local - stiffness @ move

    # One refinement removes the error of the softness, and the rounding that it amplifies.
    move, step = softened(*residual)
    miss = residual[0] + mass @ move - jnp.tensordot(step, cones.rows, 2)
    own = jax.jvp(lambda p: law.residual(p, terms.speeds, modes), (impulses,), (step,))[1]
    more = softened(miss, residual[1] + own + coupling @ move)
    return move + more[0], step + more[1]
