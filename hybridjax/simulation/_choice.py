"""The complementarity problems that choose the contacts of an impact, and those that rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..mechanics._dynamics import curvature, free_force
from ..mechanics._jump import with_constraints
from ..mechanics._model import Model, reads
from ..mechanics._state import Point
from ..mechanics._surfaces import (
    ActiveSet,
    Geometry,
    surfaces,
)
from ..numerics._complementarity import Solution, complementarity
from ._jump import (
    Impact,
    Rest,
    pressing_acceleration,
)
from ._scales import TOGETHER, TYPED, Scales, as_force

# Powers of epsilon, as in `_scales`.
_ZENO = 0.42  # 3e-7: the speed, against the contact's fastest impact, where a tail begins.
_ZENO_IN_TURNS = 0.47  # 4e-8: the same where the tail's ratio is only an estimate.


def coupled(model: Model, frame: Geometry, seed: Array, among: Array) -> Bool[Array, " gaps"]:
    """`seed`, with the contacts `among` that an impulse on it reaches, however indirectly."""
    if model.layout.gaps <= 1:
        return seed
    among = with_constraints(model, True, among)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, _ = state
        moved = jnp.any((frame.response != 0) & reached, axis=1)
        wider = reached | (among & jnp.any((frame.rows != 0) & moved, axis=1))
        return wider, jnp.any(wider != reached)

    start = (with_constraints(model, False, seed), jnp.any(seed))
    return lax.while_loop(lambda state: state[1], spread, start)[0][model.layout.constraints :]


def choose_impact(
    model: Model, frame: Geometry, scales: Scales, proposal: Impact
) -> tuple[Impact, Solution]:
    """Newton's law as a complementarity problem over the contacts in `proposal.basis`."""
    solution = _solve(
        model,
        frame,
        (1 + with_constraints(model, 0, proposal.restitution(model))) * frame.speed,
        float(jnp.finfo(frame.speed.dtype).eps) ** TOGETHER * scales.speed,
        proposal.basis,
        jnp.zeros_like(proposal.basis),
    )
    return proposal._replace(basis=solution.basis[model.layout.constraints :]), solution


class Negligible(NamedTuple):
    """The speeds below which a gap's bounces need not be followed.

    Attributes:
        faded: Tiny against its earlier impacts.
        lost: Too low a bounce to tell from rounding.
        struck: The gaps that bounce by themselves, rather than in turns with others.
    """

    faded: Float[Array, " gaps"]
    lost: Float[Array, " gaps"]
    struck: Bool[Array, " gaps"]

    @classmethod
    def of(cls, model: Model, scales: Scales, struck: Array, fastest: Array) -> "Negligible":
        """Given the fastest impact on each gap so far."""
        eps, first = float(jnp.finfo(fastest.dtype).eps), model.layout.constraints
        share = jnp.where(struck, eps**_ZENO * (model.restitution < 1), eps**_ZENO_IN_TURNS)
        lost = jnp.sqrt(64 * eps * (scales.acceleration * scales.value)[first:])
        return cls(share * fastest, lost, struck)

    def includes(self, speed: Array, pressure: Array | float = 1.0) -> Bool[Array, " gaps"]:
        """Flights last longer, and so must be slower, if the `pressure` is below one."""
        faded = self.faded * jnp.where(self.struck, jnp.minimum(pressure, 1), 1)
        return (speed > 0) & (speed <= jnp.maximum(faded, self.lost))


def choose_rest(
    model: Model,
    x: Point,
    frame: Geometry,
    scales: Scales,
    proposal: Rest,
    slow: Negligible,
    residue: Array,
    dt: Array,
) -> tuple[Rest, Bool[Array, ""]]:
    """Which of `proposal.resting` stay on their surface.

    `proposal.held` marks those that are opening. They get a slight pull, so that a force of zero
    does not hold them.

    With forces that depend on `closed`, the contacts that would open are tried again with the
    forces that then act, and stay if those would not separate them.
    """
    eps, first = float(jnp.finfo(dt.dtype).eps), model.layout.constraints
    if not model.layout.gaps:
        return proposal, jnp.array(True)
    bend = curvature(lambda y: surfaces(model, y), x)
    scale = scales.acceleration + jnp.abs(bend)
    pull = jnp.where(proposal.held, eps**TYPED * as_force(frame, scale)[first:] + 4 * residue, 0)
    pulled = frame.rows @ (frame.response @ with_constraints(model, 0, pull))

    def attempt(_: Array, previous: tuple[Array, Solution]) -> tuple[Array, Solution]:
        closed, kept = previous
        free = free_force(model, x._replace(closed=closed)) @ frame.response + bend + pulled
        found = _solve(model, frame, free, 16 * eps * scale, proposal.resting, kept.basis[first:])
        return found.tight[first:] & proposal.closed, found._replace(
            solved=found.solved & kept.solved
        )

    nothing = jnp.zeros(len(bend), bool)
    start = (x.closed, Solution(jnp.zeros_like(bend), nothing, nothing, jnp.array(True)))
    _, found = lax.fori_loop(0, 1 + reads(model.force, "closed"), attempt, start)

    held = found.basis[first:]
    pressing = pressing_acceleration(ActiveSet(model, held), frame, found.multipliers[first:])
    # A slow bounce can still be a long flight, if little presses the contact shut.
    speed, pressure = frame.speed[first:], 16 * pressing / scales.acceleration[first:]
    brief = (16 * speed <= pressing * dt) & slow.includes(speed, pressure)
    flies = proposal.beginning & held & ~brief
    resting = found.tight[first:] & ~flies
    rest = Rest(resting & proposal.closed, resting, held & ~flies, resting & proposal.beginning)
    return rest, found.solved


def _solve(
    model: Model,
    frame: Geometry,
    offset: Array,
    tolerance: Array,
    unilateral: Array,
    bilateral: Array,
) -> Solution:
    if offset.size == 0:
        return Solution(offset, unilateral, unilateral, jnp.array(True))
    masks = with_constraints(model, False, unilateral), with_constraints(model, True, bilateral)
    return complementarity(frame.rows, frame.response, offset, tolerance, *masks)
