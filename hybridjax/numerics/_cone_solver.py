"""Solves a frictional contact problem, and differentiates it by the implicit function theorem.

Newton's method alone fails in two ways. Redundant rows that contradict each other, however
slightly, send it far along their null space, and with large friction it cycles between modes. So it
is applied to *proximal* problems, in which each speed gives way in proportion to the change of its
impulse since a `centre`. A soft one is easy, and a stiff one is nearly the true problem. Each that
is solved becomes the centre of a stiffer one, and each that is not gives way to a softer one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._cones import Cones, Law, Modes, Sites, Terms, length, over_active, with_site
from ._implicit import implicit
from ._linear import diagonal, solve
from ._table import select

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


class _Iteration(NamedTuple):
    """The search.

    Attributes:
        point: The latest unknowns.
        terms: Those of the point that was last assessed.
        centre: That of the proximal problem.
        softness: Its softness.
        merit: The energy of the misses at the centre.
        tries: The iterations spent on this problem.
        failures: How many problems were given up.
        count: All iterations.
        done: Whether the search is over.
        solved: Whether it has succeeded.
    """

    point: Unknowns
    terms: Terms
    centre: Unknowns
    softness: Scalar
    merit: Scalar
    tries: Int[Array, ""]
    failures: Int[Array, ""]
    count: Int[Array, ""]
    done: Bool[Array, ""]
    solved: Bool[Array, ""]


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
    cones: Cones, start: Unknowns | ConeSolution, tolerance: Any = 0.0
) -> tuple[ConeSolution, Terms]:
    """The solution near a guess; or, given the solution itself, the same with its derivative."""
    if isinstance(start, ConeSolution):
        point = start.change, start.impulses
        residual = _residual(cones, start.modes, *point)
        change, impulses = implicit(_response, (cones, start.modes, point), residual, point)
        solution = start._replace(change=point[0] + change, impulses=point[1] + impulses)
        return solution, cones.terms(solution.change)
    end = _search(cones, (start[0], jnp.where(cones.active[:, None], start[1], 0)), tolerance)
    (change, impulses), law = end.point, cones.law(end.terms.coefficients)
    modes = law.modes(law.trial(impulses, end.terms.speeds))
    impulses = jnp.where(modes.pressed[:, None], impulses, 0)
    return ConeSolution(change, impulses, modes, end.solved), end.terms


def _search(cones: Cones, guess: Unknowns, tolerance: Any) -> _Iteration:
    dtype = guess[0].dtype
    eps = float(jnp.finfo(dtype).eps)

    def iterate(s: _Iteration) -> _Iteration:
        terms, rounds = cones.terms(s.point[0]), lax.div(s.count, jnp.int32(_ROUND))
        weight = lax.select_n(lax.rem(rounds, jnp.int32(3)), *np.array(_TANGENT_WEIGHTS, dtype))
        misses = _assess(cones, terms, weight, s)
        allowed = jnp.where(
            s.count < 5, 8 * eps, jnp.where(rounds < 2, eps**_ACCURATE, eps**_PASSABLE)
        )
        solved = misses.error <= jnp.maximum(tolerance, allowed).astype(dtype) ** 2
        hopeless = ((s.count == 0) & ~jnp.isfinite(misses.merit)) | (s.softness > _SOFTEST)
        done = solved | hopeless | (s.count >= _MOST_ITERATIONS)

        def go_on() -> _Iteration:
            begins = s.count == rounds * _ROUND
            advances = (begins | (misses.proximal <= _PROGRESS * s.merit)) & jnp.isfinite(
                misses.merit
            )
            fails = ~advances & (s.tries >= _PATIENCE)
            stiffer = jnp.maximum(s.softness * jnp.where(s.tries <= 1, 0.1, 0.3), eps**_STIFFEST)
            softer = lax.select_n(
                jnp.minimum(s.failures, 2), s.softness, zero + _SOFT, 8 * s.softness
            )
            softness = jnp.where(advances, stiffer, jnp.where(fails, softer, s.softness))
            softness = jnp.where(begins, jnp.where(s.count == 0, eps**_STIFF, _SOFT), softness)
            centre = select(advances, s.point, s.centre)
            after = s._replace(centre=centre, softness=softness.astype(dtype))
            return after._replace(
                point=select(fails, centre, _newton(cones, terms, weight, after, misses.momentum)),
                merit=jnp.where(advances, misses.merit, s.merit),
                failures=s.failures + fails,
                tries=jnp.where(advances, 1, jnp.where(fails, 0, s.tries + 1)),
            )

        after = lax.cond(done, lambda: s, go_on)
        return after._replace(terms=terms, count=s.count + 1, done=done, solved=solved)

    terms = jax.tree.map(jnp.zeros_like, jax.eval_shape(cones.terms, guess[0]))
    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.array(False)
    start = _Iteration(guess, terms, guess, zero, zero, none, none, none, no, no)
    return lax.while_loop(lambda s: ~s.done, iterate, start)


def _weighted(law: Law, weight: Scalar) -> Law:
    return law._replace(inertia=jnp.append(law.inertia[0], weight * law.inertia[1:]))


def _softened(law: Law, impulses: Array, speeds: Array, centre: Array, softness: Scalar) -> Array:
    """One site's speeds in the proximal problem."""
    return speeds + jnp.where(law.is_load, 0, softness * (impulses - centre) * (1 / law.inertia))


def _assess(cones: Cones, terms: Terms, weight: Scalar, s: _Iteration) -> _Misses:
    (change, impulses), masses, info = s.point, diagonal(cones.mass), jnp.finfo(s.merit.dtype)

    sizes = cones.momentum_scale + masses * jnp.abs(change)
    # What is at rest has no size of its own, but gets a part of the rounding of all else.
    floor = float(info.eps) ** 0.25 * (sizes**2 @ (1 / masses)) + info.tiny

    def add(total: tuple, _: Any, law: Law, rows: Array, *own: Array) -> tuple:
        (misses, sizes), (impulses, speeds, centre, scale), law = total, own, _weighted(law, weight)

        def energy(speeds: Array) -> Scalar:
            modes = law.modes(law.trial(impulses, speeds))
            return law.residual(impulses, speeds, modes) ** 2 @ (1 / law.inertia)

        trial, scale = law.trial(impulses, speeds), scale + jnp.abs(rows) @ jnp.abs(change)
        # A sliding site feels the rounding of its slip only as that of a direction.
        radius, reach = law.coefficient * jnp.maximum(trial[0], 0), length(trial[1:])
        felt = jnp.where(radius < reach, radius * (1 / reach), 1)
        size = law.inertia * jnp.append(scale[0], felt * scale[1:])
        size += jnp.where(law.held(law.modes(trial)), 0, jnp.abs(impulses))
        merit = energy(speeds)
        misses = _Misses(
            misses.momentum - impulses @ rows,
            misses.merit + merit,
            misses.proximal + energy(_softened(law, impulses, speeds, centre, s.softness)),
            jnp.maximum(misses.error, merit / (size**2 @ (1 / law.inertia) + floor)),
        )
        return misses, sizes + jnp.abs(impulses) @ jnp.abs(rows)

    zero, law = jnp.zeros_like(s.merit), cones.law(terms.coefficients)
    total = _Misses(terms.momentum, zero, zero, zero), sizes
    arrays = law, cones.rows, impulses, terms.speeds, s.centre[1], cones.speed_scale
    (miss, merit, proximal, error), sizes = over_active(add, cones.active, total, *arrays)
    energies, sizes = miss**2 * (1 / masses), sizes**2 * (1 / masses)
    error = jnp.maximum(error, jnp.max(energies / (sizes + floor)))
    return _Misses(miss, merit + jnp.sum(energies), proximal + jnp.sum(energies), error)


def _newton(cones: Cones, terms: Terms, weight: Scalar, s: _Iteration, miss: Array) -> Unknowns:
    """Newton's next point. Eliminating each site's impulses leaves a system of order n."""
    (change, impulses), gradients = s.point, cones.rows
    sites, width = impulses.shape
    # After the first failure every site begins stuck, which finds the jam in Painlevé's paradox.
    jams = (s.failures == 1) & (s.tries == 0)
    if cones.loaded:
        loads = jax.jacfwd(lambda change: cones.terms(change).speeds[-cones.loaded :, 0])(change)
        gradients += jnp.pad(loads[:, None], ((sites - cones.loaded, 0), (0, width - 1), (0, 0)))

    def eliminate(total: tuple, site: Any, law: Law, *own: Array) -> tuple:
        (matrix, rhs, maps), (rows, gradients, impulses, speeds, centre) = total, own
        law = _weighted(law, weight)
        speeds = _softened(law, impulses, speeds, centre, s.softness)
        trial = law.trial(impulses, speeds)
        modes = Modes(*(flag | (jams & law.active) for flag in law.modes(trial)))
        inverse, by_speed = law.linearised(trial, modes, s.softness)
        local = inverse @ law.residual(impulses, speeds, modes)
        stiffness = inverse @ by_speed
        maps = with_site(maps, site, jnp.column_stack([stiffness, local]))
        return matrix + rows.T @ (stiffness @ gradients), rhs + local @ rows, maps

    def substitute(new: Sites, site: Any, impulses: Array, maps: Array, gradients: Array) -> Sites:
        return with_site(new, site, impulses - maps @ jnp.append(gradients @ move, 1))

    total = cones.mass, miss, jnp.zeros((sites, width, width + 1), miss.dtype)
    arrays = cones.rows, gradients, impulses, terms.speeds, s.centre[1]
    matrix, rhs, maps = over_active(
        eliminate, cones.active, total, cones.law(terms.coefficients), *arrays
    )
    move = -solve(matrix, rhs)
    new = over_active(substitute, cones.active, jnp.zeros_like(impulses), impulses, maps, gradients)
    return change + move, new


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

    scale = cones.speed_scale + jnp.abs(cones.rows) @ jnp.abs(change)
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
