"""Solves a frictional contact problem, and differentiates it by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._cones import Cones, Law, Modes, Sites, Terms, length, over_active, with_site
from ._implicit import implicit
from ._linear import diagonal, solve
from ._table import select

Scalar = Float[Array, ""]
Unknowns = tuple[Float[Array, " n"], Sites]

_MOST_ITERATIONS = 400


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
    point: Unknowns
    step: Unknowns
    terms: Terms
    smoothing: Scalar
    merit: Scalar
    best: Scalar
    stalled: Int[Array, ""]
    round: Int[Array, ""]
    count: Int[Array, ""]
    done: Bool[Array, ""]
    solved: Bool[Array, ""]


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
        terms = cones.terms(s.point[0])
        miss, merit, error, energy = _assess(cones, terms, s.point, s.smoothing)
        allowed = jnp.where(s.count < 5, 8 * eps, jnp.where(s.round == 0, eps**0.8, eps**0.7))
        solved = error <= jnp.maximum(tolerance, allowed).astype(dtype) ** 2
        hopeless = (s.count == 0) & ~jnp.isfinite(merit)
        s = s._replace(terms=terms, solved=solved, count=s.count + 1)
        s = s._replace(done=solved | hopeless | (s.count > _MOST_ITERATIONS))

        def go_on() -> _Iteration:
            plain = s.round < 2
            better = merit < s.best / 2
            centred = ~plain & (merit <= s.smoothing)
            stalled = jnp.where(better | centred, 0, s.stalled + 1)
            restart = stalled > jnp.where(plain, 4, 30)
            back = ~plain & ~centred & ~(merit < s.merit) & (s.round % 2 == 0)
            smoothing = jnp.where(centred, s.smoothing / 30, s.smoothing)
            softness = jnp.where(plain, eps**0.5, eps**0.7).astype(dtype)
            jam = (s.round == 1) & (s.best == jnp.inf)
            step, new_merit = _newton(cones, terms, s.point, miss, smoothing, softness, jam)
            step = select(back, jax.tree.map(lambda x: x / 2, s.step), step)
            sign = jnp.where(back, -1, 1)
            point = jax.tree.map(lambda x, dx: x + sign * dx, s.point, step)
            cold = guess[0], jnp.zeros_like(guess[1])
            return s._replace(
                point=select(restart, cold, point),
                step=step,
                smoothing=jnp.where(restart & (s.round > 0), scale, smoothing),
                merit=jnp.where(restart, jnp.inf, jnp.where(back, s.merit, new_merit)),
                best=jnp.where(restart | centred, jnp.inf, jnp.where(better, merit, s.best)),
                stalled=jnp.where(restart, 0, stalled),
                round=s.round + restart,
            )

        scale = energy
        return lax.cond(s.done, lambda: s, go_on)

    terms = jax.tree.map(jnp.zeros_like, jax.eval_shape(cones.terms, guess[0]))
    zero, far, no = jnp.int32(0), jnp.full((), jnp.inf, dtype), jnp.array(False)
    start = _Iteration(
        guess, guess, terms, jnp.zeros((), dtype), far, far, zero, zero, zero, no, no
    )
    return lax.while_loop(lambda s: ~s.done, iterate, start)


def _site_residual(
    law: Law, impulses: Array, speeds: Array, smoothing: Scalar, jam: Any = False
) -> tuple:
    """One site's residual, and the Jacobian of its projection."""
    trial = law.trial(impulses, speeds)

    def exact() -> tuple[Array, Array]:
        modes = Modes(*(flag | (jam & law.active) for flag in law.modes(trial)))
        return law.residual(impulses, speeds, modes), jax.jacfwd(law.projection)(trial, modes)

    def smoothed() -> tuple[Array, Array]:
        return impulses - law.smoothed(trial, smoothing), jax.jacfwd(law.smoothed)(trial, smoothing)

    return lax.cond(smoothing > 0, smoothed, exact)


def _assess(cones: Cones, terms: Terms, point: Unknowns, smoothing: Scalar) -> tuple:
    """The miss of momentum, the energy of all misses, and the worst one's square over its size."""
    (change, impulses), masses = point, diagonal(cones.mass)
    tiny = float(jnp.finfo(change.dtype).tiny)

    def add(total: tuple, _: Any, law: Law, rows: Array, *own: Array) -> tuple:
        (miss, sizes, merit, worst, energy), (impulses, speeds, scale) = total, own
        residual, _ = _site_residual(law, impulses, speeds, smoothing)
        mobility = 1 / law.inertia
        error = residual**2 @ mobility
        scale = law.inertia * (scale + jnp.abs(rows) @ jnp.abs(change))
        trial = law.trial(impulses, speeds)
        # A sliding site feels the rounding of its slip only as that of a direction.
        radius, reach = law.coefficient * jnp.maximum(trial[0], 0), length(trial[1:])
        felt = jnp.where(radius < reach, radius / reach, 1)
        size = jnp.append(scale[0], felt * scale[1:])
        size += jnp.where(law.held(law.modes(trial)) & (smoothing == 0), 0, jnp.abs(impulses))
        size = size**2 @ mobility
        return (
            miss - impulses @ rows,
            sizes + jnp.abs(impulses) @ jnp.abs(rows),
            merit + error,
            jnp.maximum(worst, jnp.where(law.active, (error + smoothing) / (size + tiny), 0)),
            energy,
        )

    zero, sizes = (
        jnp.zeros_like(smoothing),
        cones.momentum_scale + jnp.abs(cones.mass) @ jnp.abs(change),
    )
    sites = cones.law(terms.coefficients), cones.rows, impulses, terms.speeds, cones.speed_scale
    miss, sizes, merit, worst, energy = over_active(
        add, cones.active, (terms.momentum, sizes, zero, zero, zero), *sites
    )
    errors, sizes = miss**2 * (1 / masses), sizes**2 * (1 / masses)
    floor = float(jnp.finfo(change.dtype).eps) ** 0.25 * jnp.sum(sizes) + tiny
    worst = jnp.maximum(worst, jnp.max(errors / (sizes + floor)))
    energy = cones.momentum_scale**2 @ (1 / masses)
    return miss, merit + jnp.sum(errors), worst, energy


def _newton(
    cones: Cones,
    terms: Terms,
    point: Unknowns,
    miss: Array,
    smoothing: Scalar,
    softness: Scalar,
    jam: Array,
) -> tuple[Unknowns, Scalar]:
    """Newton's step, with each site's impulses eliminated."""
    (change, impulses), gradients = point, cones.rows
    sites, width = impulses.shape
    if cones.loaded:
        loads = jax.jacfwd(lambda change: cones.terms(change).speeds[-cones.loaded :, 0])(change)
        gradients += jnp.pad(loads[:, None], ((sites - cones.loaded, 0), (0, width - 1), (0, 0)))

    def eliminate(
        total: tuple, site: Any, law: Law, rows: Array, gradients: Array, *own: Array
    ) -> tuple:
        (matrix, rhs, merit, maps), (impulses, speeds, scale) = total, own
        residual, slopes = _site_residual(law, impulses, speeds, smoothing, jam)
        scale += jnp.abs(rows) @ jnp.abs(change)
        inverse, by_speed = law.linearised(slopes, _under_load(softness, law, impulses, scale))
        local, stiffness = inverse @ residual, inverse @ by_speed
        maps = with_site(maps, site, jnp.concatenate([stiffness, local[:, None]], axis=1))
        merit += residual**2 @ (1 / law.inertia)
        return matrix + rows.T @ (stiffness @ gradients), rhs + local @ rows, merit, maps

    def substitute(step: Sites, site: Any, maps: Array, gradients: Array) -> Sites:
        return with_site(step, site, -maps @ jnp.append(gradients @ move, 1))

    law, merit = cones.law(terms.coefficients), miss**2 @ (1 / diagonal(cones.mass))
    total = cones.mass, miss, merit, jnp.zeros((sites, width, width + 1), miss.dtype)
    arrays = law, cones.rows, gradients, impulses, terms.speeds, cones.speed_scale
    matrix, rhs, merit, maps = over_active(eliminate, cones.active, total, *arrays)
    move = -solve(matrix, rhs)
    step = over_active(substitute, cones.active, jnp.zeros_like(impulses), maps, gradients)
    return (move, step), merit


def _under_load(softness: Any, law: Law, impulses: Array, scale: Array) -> Scalar:
    """A light body that bears a heavy one must be as stiff as the heavy one would be."""
    own, load = law.inertia[0] * scale[0], jnp.abs(impulses[0])
    least = float(jnp.finfo(load.dtype).eps) ** 0.85
    return jnp.maximum(softness * jnp.where(load > own, own / load, 1), least)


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
        slopes = jax.jacfwd(law.projection)(law.trial(impulses, speeds), modes)
        softness = _under_load(eps**0.5, law, impulses, scale)
        return law.linearised(slopes, softness)[0]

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
