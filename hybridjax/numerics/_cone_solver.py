"""Solves a frictional contact problem, and differentiates it by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ._cone_search import STIFFEST, search
from ._cones import Cones, Law, Modes, Sites, length
from ._implicit import implicit
from ._linear import diagonal, solve

Unknowns = tuple[Float[Array, " n"], Sites]

_HEAVY = 100
"""A site bears a heavy body if its load would change its speed by so many times the usual one."""
_IDLE = 0.4
"""A load below eps to this power (5e-7) of its neighbours' is rounding over a search's softness."""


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


def solve_cones(
    cones: Cones, start: Unknowns | ConeSolution, tolerance: float = 0.0, softness: float = 0.0
) -> tuple[ConeSolution, Outcome]:
    """The solution near a guess; or, given the solution itself, the same with its derivative.

    Misses may remain up to `tolerance` times the size of their terms, or else up to rounding. A
    `softness` above the default begins the search with shorter steps along redundant rows.
    """
    if isinstance(start, ConeSolution):
        return _differentiable(cones, start)
    table, end = search(cones, *start, tolerance, softness)
    impulses, speeds, scales, modes = table.by_site(end.found)
    law = cones.law(cones.terms(end.change).coefficients)
    solution = ConeSolution(end.change, impulses, modes, end.solved)
    return solution, Outcome(end.momentum, speeds, scales, law)


def _differentiable(cones: Cones, known: ConeSolution) -> tuple[ConeSolution, Outcome]:
    point = known.change, known.impulses
    modes = _elastic_modes(cones, known) if cones.may_share else known.modes
    residual = _residual(cones, modes, *point)
    weights = (cones.inertia[:, 0], cones.rows[:, 0]) if cones.may_share else None
    change, impulses = implicit(_response, (cones, modes, point), (residual, weights), point)
    solution = known._replace(change=point[0] + change, impulses=point[1] + impulses)
    terms = cones.terms(solution.change)
    scales = lax.stop_gradient(jnp.abs(cones.rows) @ (cones.v_scale + jnp.abs(known.change)))
    return solution, Outcome(terms.momentum, terms.speeds, scales, cones.law(terms.coefficients))


def _elastic_modes(cones: Cones, known: ConeSolution) -> Modes:
    """The modes that elastic sites would have. Rounding decides those of redundant rigid ones.

    The fourth corner of a face stays on the floor without a load, where the elastic share would
    have it pull. It takes no part in a change of the load, and counts as open. Likewise a site at
    the limit of its friction counts as sliding, although others hold it still.
    """
    impulses, rows, mass, inertia = lax.stop_gradient(
        (known.impulses, cones.rows, cones.mass, cones.inertia)
    )
    law = cones.law(lax.stop_gradient(cones.terms(known.change).coefficients))
    eps = float(jnp.finfo(mass.dtype).eps)
    # Loads are compared by the speeds that they give, as a light body has light loads.
    kicks = jnp.tensordot(jnp.abs(impulses), jnp.abs(rows), 2) / jnp.abs(diagonal(mass))
    load, least = impulses[:, 0], eps**_IDLE * inertia[:, 0] * (jnp.abs(rows[:, 0]) @ kicks)
    idle = (load < least) & ~law.bilateral & ~law.loaded
    spent = length(impulses[:, 1:]) > (1 - eps**_IDLE) * law.coefficient * load
    return Modes(known.modes.pressed & ~idle, known.modes.stuck & ~idle & ~spent)


def _residual(cones: Cones, modes: Modes, change: Array, impulses: Sites) -> Unknowns:
    terms = cones.terms(change)
    miss = terms.momentum - jnp.tensordot(impulses, cones.rows, 2)
    return miss, cones.law(terms.coefficients).residual(impulses, terms.speeds, modes)


def _response(at: tuple[Cones, Modes, Unknowns], changes: tuple[Unknowns, Any]) -> Unknowns:
    """The change of the unknowns that cancels that of the residual, with the true Jacobian.

    Redundant sites keep the elastic share of their load, given the changes of their normal inertias
    and rows.
    """
    (cones, modes, (change, impulses)), (residual, weights) = at, changes
    (mass, coupling), terms = (
        jax.jacfwd(_residual, 2)(cones, modes, change, impulses),
        cones.terms(change),
    )
    law, eps = cones.law(terms.coefficients), float(jnp.finfo(change.dtype).eps)

    # A light body that bears a heavy one must be as stiff as the heavy one would be.
    scale = jnp.abs(cones.rows[:, 0]) @ (cones.v_scale + jnp.abs(change))
    own, load = _HEAVY * law.inertia[:, 0] * scale, jnp.abs(impulses[:, 0])
    softness = jnp.maximum(eps**0.5 * jnp.where(load > own, own / load, 1), eps**STIFFEST)
    inverse = jax.vmap(Law.linearised)(law, law.trial(impulses, terms.speeds), modes, softness)[0]
    stiffness = inverse @ coupling
    matrix = mass + jnp.tensordot(cones.rows, stiffness, ((0, 1), (0, 1)))

    def each(matrices: Array, vectors: Sites) -> Sites:
        return jnp.sum(matrices * vectors[:, None], axis=2)

    def softened(miss: Array, residual: Sites) -> Unknowns:
        local = each(inverse, residual)
        move = -solve(matrix, miss + jnp.tensordot(local, cones.rows, 2))
        return move, -local - stiffness @ move

    def refinement(move: Array, step: Sites) -> Unknowns:
        miss = residual[0] + mass @ move - jnp.tensordot(step, cones.rows, 2)
        own = jax.jvp(lambda p: law.residual(p, terms.speeds, modes), (impulses,), (step,))[1]
        return softened(miss, residual[1] + own + coupling @ move)

    # One refinement removes the error of the softness, and the rounding that it amplifies.
    if weights is None:
        first = softened(*residual)
        return jax.tree.map(jnp.add, first, refinement(*first))

    # Elastic sites are all compressed by one motion, and must stay so.
    held, inertia = law.held(modes), law.inertia[:, 0]
    compression = jnp.where(held, softness[:, None] * impulses, 0)
    motion = softened(jnp.zeros_like(change), compression)[0]
    shift = inertia * (weights[1] @ motion) - compression[:, 0] * weights[0] / inertia
    preload = jnp.where(held & (np.arange(held.shape[1]) == 0), shift[:, None], 0)
    first = softened(residual[0], residual[1] + preload)
    second = jax.tree.map(jnp.add, first, refinement(*first))
    # Where rounding makes redundant rows contradict each other, every solve shifts their load by
    # the same amount. A third has nothing else left to do, and so measures it.
    return jax.tree.map(lambda total, drift: total - 2 * drift, second, refinement(*second))
