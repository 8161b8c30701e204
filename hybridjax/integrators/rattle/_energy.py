"""The energy of a step: the work that each force does, and whether the contacts stay passive."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import energy
from ...mechanics._model import Model
from ...mechanics._sites import Scalar
from ...mechanics._state import Point
from ...numerics._cone_solver import ConeSolution, Outcome
from ...numerics._cones import Cones, Sites
from ...numerics._linear import diagonal
from .._balance import power
from ..stepping._guards import BAND

_MOST_ADDED = 1 / 64
"""Contacts may give this part of the kinetic energy at hand in a step, as smooth curved ones do."""


class Kick(NamedTuple):
    """A solved stage, with the mass that it met."""

    mass: Float[Array, "n n"]
    solution: ConeSolution
    outcome: Outcome

    @property
    def change(self) -> Float[Array, " n"]:
        return self.solution.change


def works_of(
    model: Model, x: Point, last: Point, h: Scalar, first: Kick, second: Kick, drag: Array
) -> Float[Array, " 3"]:
    """That of the force, of the impulses, and what the kicks add beyond their work along u."""
    impulse = first.outcome.impulse + second.outcome.impulse - drag @ second.change
    early, late = (kick.change @ kick.mass @ kick.change for kick in (first, second))
    applied = power(model, x._replace(v=last.v), last.v) + power(model, last, last.v)
    return jnp.stack([h / 2 * applied, impulse @ last.v, (late - early) / 2])


def energy_after(model: Model, last: Point, kick: Kick) -> Scalar:
    """That after the second kick. The step has evaluated the Lagrangian at `last` already."""
    if model.is_quadratic:
        return energy(model, last) + kick.change @ kick.mass @ (last.v + kick.change / 2)
    return energy(model, last._replace(v=last.v + kick.change))


def is_passive(
    cones: Cones, first: Kick, second: Kick, before: Sites, after: Sites, due: Array
) -> Bool[Array, ""]:
    """Whether the impulses give no more energy than the normal speeds that are `due` account for.

    Where a point of contact travels far within a step, as along the rim of a disc that lands flat,
    the first stage pushes at the wrong place. Its only root may then throw the body clear.
    """
    law, (early, late) = first.outcome.law, (first.solution.impulses, second.solution.impulses)
    work = jnp.sum(early * before + late * jnp.where(law.is_load, 0, after))
    work += (first.outcome.impulse @ first.change - second.outcome.impulse @ second.change) / 2
    at_hand = diagonal(cones.mass) @ cones.v_scale**2 / 2 + jnp.sum(jnp.abs(early * before))
    due += BAND * jnp.finfo(due.dtype).eps * cones.noise
    allowed = _MOST_ADDED * at_hand + jnp.abs(early[:, 0] + late[:, 0]) @ due
    return (work <= allowed) | ~jnp.any(first.solution.modes.pressed & ~law.bilateral & ~law.loaded)
