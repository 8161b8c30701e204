"""The complementarity problems that choose the contacts of an impact, and those that rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import free_force, rate
from ...mechanics._jump import with_constraints
from ...mechanics._model import Model, reads
from ...mechanics._scales import AS_TYPED, SIMULTANEOUS, Scales, as_force
from ...mechanics._sites import impact_cones, site_speeds
from ...mechanics._state import Point
from ...mechanics._surfaces import (
    ActiveSet,
    Geometry,
    surface_speeds,
)
from ...numerics._complementarity import Solution, complementarity
from ...numerics._cone_solver import ConeSolution, solve_cones
from ._jump import (
    Impact,
    Rest,
    pressing_acceleration,
)

_ZENO = 0.42
"""A tail begins at eps to this power (3e-7) of the contact's fastest impact. The error of its
sum is about the square of that."""
_ZENO_IN_TURNS = 0.47
"""The same (4e-8) where contacts take turns, and the ratio of the series is only an estimate."""
_BRIEF = 16
"""A tail's first flight must last less than about this part of a step."""


def choose_impact(
    model: Model, x: Point, geometry: Geometry, scales: Scales, proposal: Impact
) -> tuple[Impact, Solution]:
    """Newton's law as a complementarity problem over the contacts in `proposal.basis`."""
    solution = _solve(
        model,
        geometry,
        (1 + with_constraints(model, 0, proposal.restitution(model, x))) * geometry.speed,
        float(jnp.finfo(geometry.speed.dtype).eps) ** SIMULTANEOUS * scales.speed,
        proposal.basis,
        jnp.zeros_like(proposal.basis),
    )
    return proposal._replace(basis=solution.basis[model.layout.constraints :]), solution


def with_collision(
    model: Model,
    x: Point,
    geometry: Geometry,
    scales: Scales,
    involved: Array,
    impact: Impact,
    dt: Array,
) -> Impact:
    """The impact with Coulomb's law, if the constraints or those gaps are struck."""
    still = float(jnp.finfo(dt.dtype).eps) ** SIMULTANEOUS * scales.speed
    approaches = jnp.where(
        with_constraints(model, True, jnp.zeros_like(involved)),
        jnp.abs(geometry.speed) > still,
        with_constraints(model, False, involved) & (geometry.speed < -still),
    )
    collides, nothing = jnp.any(approaches), ConeSolution.nothing(x.v, site_speeds(model, x))
    collision = lax.cond(
        collides,
        lambda: solve_cones(impact_cones(model, x, involved, impact.struck, dt), nothing[:2])[0],
        lambda: nothing,
    )
    return impact._replace(involved=involved, collides=collides, collision=collision)


class Negligible(NamedTuple):
    """The speeds below which a gap's bounces need not be followed.

    Attributes:
        faded: The speed that is negligible against the gap's fastest impact.
        lost: The speed of a bounce whose height is lost in the rounding of the gap.
        struck: The gaps that bounce by themselves, rather than in turns with others.
    """

    faded: Float[Array, " gaps"]
    lost: Float[Array, " gaps"]
    struck: Bool[Array, " gaps"]

    @classmethod
    def of(
        cls, model: Model, scales: Scales, struck: Array, restitution: Array, fastest: Array
    ) -> "Negligible":
        """Given the fastest impact on each gap so far."""
        eps, first = float(jnp.finfo(fastest.dtype).eps), model.layout.constraints
        share = jnp.where(struck, eps**_ZENO * (restitution < 1), eps**_ZENO_IN_TURNS)
        return cls(share * fastest, scales.lowest_bounce[first:], struck)

    def includes(self, speed: Array, pressure: Array | float = 1.0) -> Bool[Array, " gaps"]:
        """Whether each rebound `speed` is negligible.

        `pressure` is below one if the forces on the gap nearly cancel. Its flights then last
        longer, so the limit falls in proportion.
        """
        faded = self.faded * jnp.where(self.struck, jnp.minimum(pressure, 1), 1)
        return (speed > 0) & (speed <= jnp.maximum(faded, self.lost))

    def is_brief(self, speed: Array, pressing: Array, scale: Array, dt: Array) -> Array:
        """Whether each rebound is negligible, under a `pressing` acceleration of that `scale`.

        A slow bounce can still be a long flight, if little presses the contact shut.
        """
        return (_BRIEF * speed <= pressing * dt) & self.includes(speed, _BRIEF * pressing / scale)


def choose_rest(
    model: Model,
    x: Point,
    geometry: Geometry,
    scales: Scales,
    proposal: Rest,
    slow: Negligible,
    residue: Array,
    dt: Array,
) -> tuple[Rest, Bool[Array, ""]]:
    """Which of `proposal.resting` stay on their surface, by 0 ≤ λ ⊥ g̈ ≥ 0.

    `proposal.active` marks those that are opening. They get a slight pull, so that a force of zero
    does not hold them.

    With forces that depend on `closed`, the contacts that would open are tried again with the
    forces that then act, and stay if those would not separate them.
    """
    eps, first = float(jnp.finfo(dt.dtype).eps), model.layout.constraints
    if not model.layout.gaps:
        return proposal, jnp.array(True)
    bias = rate(lambda y: surface_speeds(model, y), x)
    scale = scales.acceleration + jnp.abs(bias)
    pull = jnp.where(
        proposal.active, eps**AS_TYPED * as_force(geometry, scale)[first:] + 4 * residue, 0
    )
    pulled = geometry.rows @ (geometry.response @ with_constraints(model, 0, pull))

    def attempt(_: Array, previous: tuple[Array, Solution]) -> tuple[Array, Solution]:
        closed, kept = previous
        free = free_force(model, x._replace(closed=closed)) @ geometry.response + bias + pulled
        found = _solve(
            model, geometry, free, 16 * eps * scale, proposal.resting, kept.basis[first:]
        )
        return found.tight[first:] & proposal.closed, found._replace(
            solved=found.solved & kept.solved
        )

    nothing = jnp.zeros(len(bias), bool)
    start = (x.closed, Solution(jnp.zeros_like(bias), nothing, nothing, jnp.array(True)))
    _, found = lax.fori_loop(0, 1 + reads(model.force, "closed"), attempt, start)

    active = found.basis[first:]
    pressing = pressing_acceleration(ActiveSet(model, active), geometry, found.multipliers[first:])
    brief = slow.is_brief(geometry.speed[first:], pressing, scales.acceleration[first:], dt)
    flies = proposal.beginning & active & ~brief
    resting = found.tight[first:] & ~flies
    rest = Rest(resting & proposal.closed, resting, active & ~flies, resting & proposal.beginning)
    return rest, found.solved


def _solve(
    model: Model,
    geometry: Geometry,
    offset: Array,
    tolerance: Array,
    unilateral: Array,
    bilateral: Array,
) -> Solution:
    if offset.size == 0:
        return Solution(offset, unilateral, unilateral, jnp.array(True))
    masks = with_constraints(model, False, unilateral), with_constraints(model, True, bilateral)
    return complementarity(geometry.rows, geometry.response, offset, tolerance, *masks)
