"""The contact forces at an instant, which decide when a contact is released."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._model import Model
from ...mechanics._sites import Scalar, on_gaps
from ...mechanics._state import Point
from ...mechanics._surfaces import force_scale
from ...numerics._cone_solver import ConeSolution, solve_cones
from ...numerics._cones import Cones, Sites, length
from ._cones import force_cones
from ._state import Choices, force_problems

_HORIZON = 2.0**-20
"""Forces are impulses over this part of a step. Unlike their limit, they exist even in a jam."""
_MARGIN = 0.75
"""A margin is zero within eps to this power (2e-12) of its terms, a little above the accuracy to
which redundant cones are solved."""
_HOLDS = 0.6
"""Likewise (4e-10) for the slip that a sticking site would gain."""


class Forces(NamedTuple):
    """The contacts at an instant.

    Attributes:
        forces: The normal and tangential forces of each site.
        margin: For each gap, its force while it pushes, or minus the pull that would hold it.
        tolerance: A margin within this of zero is zero.
        sticking: The sites whose slip stays zero.
        jamming: The sites that slip, but stop at once.
        acceleration: That of the coordinates.
        solutions: Those of the problems behind all this.
    """

    forces: Sites
    margin: Float[Array, " gaps"]
    tolerance: Float[Array, " gaps"]
    sticking: Bool[Array, " sites"]
    jamming: Bool[Array, " sites"]
    acceleration: Float[Array, " n"]
    solutions: tuple[ConeSolution, ...]

    @property
    def solved(self) -> Bool[Array, ""]:
        """Whether every problem was solved."""
        return jnp.all(jnp.stack([solution.solved for solution in self.solutions]))


def forces_at(model: Model, x: Point, dt: Scalar, choices: Choices, guess: Sites | None) -> Forces:
    """The forces on the `choices.resting` gaps. Without a `guess`, `choices` has the solutions.

    A contact opens when it would pull, and would also have to pull against the forces that act
    once it is open: the margin is the larger of the two.
    """
    h, eps = _HORIZON * dt, float(jnp.finfo(dt.dtype).eps)

    def attempt(number: int, closed: Array) -> tuple[Cones, ConeSolution, Array]:
        cones = force_cones(model, x._replace(closed=closed), h, choices.resting, choices.still)
        solution = solve_cones(cones, choices.forces[number] if guess is None else h * guess)
        trial = cones.trial(solution.impulses, cones.speeds(cones.change(solution.impulses)))
        return cones, solution, on_gaps(model, trial[:, 0]) / h

    cones, solution, margin = attempt(0, choices.shut)
    solutions: tuple[ConeSolution, ...] = (solution,)
    if force_problems(model) == 2:
        _, opened, if_open = attempt(1, choices.shut & on_gaps(model, solution.modes.pressed))
        solutions, margin = (solution, opened), jnp.maximum(margin, if_open)

    change = cones.change(solution.impulses)
    sizes = h * jnp.abs(cones.response) @ force_scale(model, x) + cones.noise
    sizes += jnp.abs(cones.rows) @ (jnp.abs(cones.free) + jnp.abs(change))
    holds = length(cones.speeds(change)[:, 1:]) <= eps**_HOLDS * length(sizes[:, 1:])
    return Forces(
        forces=solution.impulses / h,
        margin=margin,
        tolerance=eps**_MARGIN
        * (on_gaps(model, (cones.inertia * sizes)[:, 0]) / h + jnp.abs(margin)),
        sticking=choices.still & (solution.modes.stuck | holds),
        jamming=~choices.still & solution.modes.stuck,
        acceleration=change / h,
        solutions=solutions,
    )
