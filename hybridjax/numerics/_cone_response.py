"""How the solution of a frictional contact problem responds to a change of the problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._cone_search import STIFFEST
from ._cones import Cones, Law, Modes, Sites
from ._jacobian import with_jacobian
from ._linear import solve

Unknowns = tuple[Float[Array, " n"], Sites]

_HEAVY = 100
"""A site bears a heavy body if its load would change its speed by so many times the usual one."""
_MANY_SITES = 16
"""Among so many sites, it pays to gather the pressed ones, while they are few."""


class _Linearised(NamedTuple):
    """All that the response needs of each site.

    Attributes:
        gradients: Those of its speeds, in the change of velocity.
        by_coefficient: Likewise of its cone's slope.
        residual: The change of its residual, which the response cancels.
        weights: The changes of its normal inertia and row, if sites may share a load.
    """

    law: Law
    modes: Modes
    impulses: Sites
    speeds: Sites
    rows: Float[Array, "sites width n"]
    gradients: Float[Array, "sites width n"]
    by_coefficient: Float[Array, "sites n"]
    residual: Sites
    weights: Any


def residual_of(cones: Cones, modes: Modes, change: Array, impulses: Sites) -> Unknowns:
    """The misses of the momentum and of the law in those modes."""
    terms = cones.terms(change)
    miss = terms.momentum - jnp.tensordot(impulses, cones.rows, 2)
    return miss, cones.law(terms.coefficients).residual(impulses, terms.speeds, modes)


def response(at: tuple[Cones, Modes, Unknowns], changes: tuple[Unknowns, Any]) -> Unknowns:
    """The change of the unknowns that cancels that of the residual, with the true Jacobian.

    Redundant sites keep the elastic share of their load, given the changes of their normal inertias
    and rows.
    """
    (cones, modes, (change, impulses)), ((miss, residual), weights) = at, changes
    terms, (mass, gradients, by_coefficient) = with_jacobian(cones.terms, change)
    law, v_scale = cones.law(terms.coefficients), cones.v_scale + jnp.abs(change)
    sites = _Linearised(
        law, modes, impulses, terms.speeds, cones.rows, gradients, by_coefficient, residual, weights
    )
    most = max(len(change) // 2, 4)
    if len(impulses) < max(_MANY_SITES, 3 * most):
        return _respond(sites, mass, v_scale, miss)
    ranks = jnp.cumsum(modes.pressed, dtype=jnp.int32)

    def among_pressed() -> Unknowns:
        slots = np.arange(most, dtype=np.int32)
        numbers = jnp.sum(ranks[:-1] <= slots[:, None], axis=1, dtype=jnp.int32)
        few, used = jax.tree.map(lambda x: _take(x, numbers), sites), slots < ranks[-1]
        few = few._replace(
            modes=Modes(*(flag & used for flag in few.modes)),
            residual=jnp.where(used[:, None], few.residual, 0),
        )
        move, steps = _respond(few, mass, v_scale, miss)
        steps = _take(steps, jnp.clip(ranks - 1, 0, most - 1))
        return move, jnp.where(modes.pressed[:, None], steps, -residual)

    # Reverse mode would otherwise carry the factors of both branches from one `cond` to the next.
    branches = map(jax.checkpoint, (among_pressed, lambda: _respond(sites, mass, v_scale, miss)))
    return lax.cond(ranks[-1] <= most, *branches)


def _take(values: Any, numbers: Array) -> Any:
    """Those rows. What is known to be the same for all stays a constant."""
    if isinstance(values, np.ndarray) and np.all(values == values[0]):
        return values[: len(numbers)]
    return jnp.asarray(values).at[numbers].get(mode="promise_in_bounds")


def _respond(sites: _Linearised, mass: Array, v_scale: Array, miss: Array) -> Unknowns:
    law, modes, impulses, speeds, rows, gradients, by_coefficient, residual, weights = sites
    eps = float(jnp.finfo(miss.dtype).eps)

    def miss_of(speeds: Sites, coefficient: Array) -> Sites:
        return law._replace(coefficient=coefficient).residual(impulses, speeds, modes)

    def along(*changes: Array) -> Sites:
        return jax.jvp(miss_of, (speeds, law.coefficient), changes)[1]

    # A light body that bears a heavy one must be as stiff as the heavy one would be.
    scales = jnp.abs(rows) @ v_scale
    own = _HEAVY * law.inertia[:, 0] * jnp.where(law.loaded, jnp.sum(scales, axis=1), scales[:, 0])
    load = jnp.abs(impulses[:, 0])
    softness = jnp.maximum(eps**0.5 * jnp.where(load > own, own / load, 1), eps**STIFFEST)
    inverse = jax.vmap(Law.linearised)(law, law.trial(impulses, speeds), modes, softness)[0]
    coupling = jax.vmap(along, -1, -1)(gradients, by_coefficient)
    stiffness = inverse @ coupling
    matrix = mass + jnp.tensordot(rows, stiffness, ((0, 1), (0, 1)))

    def softened(miss: Array, residual: Sites) -> Unknowns:
        local = jnp.sum(inverse * residual[:, None], axis=2)
        move = -solve(matrix, miss + jnp.tensordot(local, rows, 2))
        return move, -local - stiffness @ move

    def refinement(move: Array, step: Sites) -> Unknowns:
        own = jax.jvp(lambda p: law.residual(p, speeds, modes), (impulses,), (step,))[1]
        left = miss + mass @ move - jnp.tensordot(step, rows, 2)
        return softened(left, residual + own + coupling @ move)

    # One refinement removes the error of the softness, and the rounding that it amplifies.
    if weights is None:
        first = softened(miss, residual)
        return jax.tree.map(jnp.add, first, refinement(*first))

    # Elastic sites are all compressed by one motion, and must stay so.
    held, inertia = law.held(modes), law.inertia[:, 0]
    compression = jnp.where(held, softness[:, None] * impulses, 0)
    motion = softened(jnp.zeros_like(v_scale), compression)[0]
    shift = inertia * (weights[1] @ motion) - compression[:, 0] * weights[0] / inertia
    preload = jnp.where(held & (np.arange(held.shape[1]) == 0), shift[:, None], 0)
    first = softened(miss, residual + preload)
    second = jax.tree.map(jnp.add, first, refinement(*first))
    # Where rounding makes redundant rows contradict each other, every solve shifts their load by
    # the same amount. A third has nothing else left to do, and so measures it.
    return jax.tree.map(lambda total, drift: total - 2 * drift, second, refinement(*second))
