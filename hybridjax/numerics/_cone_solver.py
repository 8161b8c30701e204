"""Solves a frictional contact problem, and differentiates it by the implicit function theorem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ._cone_response import Unknowns, residual_of, response
from ._cone_search import search
from ._cones import Cones, Law, Modes, Sites, length
from ._implicit import implicit
from ._linear import diagonal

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
    residual = residual_of(cones, modes, *point)
    weights = (cones.inertia[:, 0], cones.rows[:, 0]) if cones.may_share else None
    change, impulses = implicit(response, (cones, modes, point), (residual, weights), point)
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
