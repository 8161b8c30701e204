"""The contact forces at an instant, which decide when a contact is released."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...mechanics._model import Model, reads
from ...mechanics._sites import Scalar, linear_problem, on_gaps, site_dynamics, site_speeds
from ...mechanics._state import Point
from ...mechanics._surfaces import force_scale
from ...numerics._cone_solver import ConeSolution, solve_cones
from ...numerics._cones import Cones, Sites, length

HORIZON = 2.0**-20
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


class Support(NamedTuple):
    """What the contacts may do at an instant.

    Attributes:
        resting: The gaps without normal speed, which may push.
        shut: Those of them that the model sees as closed.
        still: The sites without slip.
    """

    resting: Bool[Array, " gaps"]
    shut: Bool[Array, " gaps"]
    still: Bool[Array, " sites"]


class Margins(NamedTuple):
    """How much more friction each site could bear.

    Attributes:
        value: A redundant site may be at its limit while others hold it. Only one that gives way
            is negative.
        tolerance: A value within this of zero is zero.
        ending: The slips that are so small that these forces may already count on their end.
        solution: That of the problem behind all this.
    """

    value: Float[Array, " sites"]
    tolerance: Float[Array, " sites"]
    ending: Bool[Array, " sites"]
    solution: ConeSolution


def force_problems(model: Model) -> int:
    """A model whose force depends on `closed` is asked again, with the opening contacts open."""
    return 2 if model.layout.gaps and reads(model.force, "closed") else 1


def forces_at(
    model: Model, x: Point, dt: Scalar, support: Support, guess: Sites | tuple[ConeSolution, ...]
) -> Forces:
    """The forces near a guess; or, given their `solutions`, the same with derivatives.

    A contact opens when it would pull, and would also have to pull against the forces that act
    once it is open: the margin is the larger of the two.
    """
    h, eps = HORIZON * dt, float(jnp.finfo(dt.dtype).eps)

    def attempt(number: int, closed: Array) -> tuple[Cones, ConeSolution, Array]:
        cones = _force_cones(model, x._replace(closed=closed), h, support)
        start = guess[number] if isinstance(guess, tuple) else (jnp.zeros_like(x.v), h * guess)
        solution, outcome = solve_cones(cones, start)
        return cones, solution, outcome.law.trial(solution.impulses, outcome.speeds) / h

    cones, solution, trial = attempt(0, support.shut)
    solutions: tuple[ConeSolution, ...] = (solution,)
    margin = on_gaps(model, trial[:, 0])
    if force_problems(model) == 2:
        _, opened, if_open = attempt(1, support.shut & on_gaps(model, solution.modes.pressed))
        solutions, margin = (solution, opened), jnp.maximum(margin, on_gaps(model, if_open[:, 0]))

    change, sizes = solution.change, _speed_scales(model, x, h, support, cones, solution)
    holds = length(cones.terms(change).speeds[:, 1:]) <= eps**_HOLDS * length(sizes[:, 1:])
    return Forces(
        forces=solution.impulses / h,
        margin=margin,
        tolerance=eps**_MARGIN
        * (on_gaps(model, (cones.inertia * sizes)[:, 0]) / h + jnp.abs(margin)),
        sticking=support.still & (solution.modes.stuck | holds),
        jamming=~support.still & solution.modes.stuck,
        acceleration=change / h,
        solutions=solutions,
    )


def friction_margins(
    model: Model, x: Point, dt: Scalar, support: Support, guess: Sites | ConeSolution
) -> Margins:
    """The `Margins` of static friction at `x`."""
    h, eps = HORIZON * dt, float(jnp.finfo(dt.dtype).eps)
    cones = _force_cones(model, x._replace(closed=support.shut), h, support)
    start = guess if isinstance(guess, ConeSolution) else (jnp.zeros_like(x.v), h * guess)
    solution, outcome = solve_cones(cones, start)
    trial = outcome.law.trial(solution.impulses, outcome.speeds) / h
    bound = outcome.law.coefficient * trial[:, 0]
    sizes = _speed_scales(model, x, h, support, cones, solution)
    tolerance = eps**_MARGIN * (length((cones.inertia * sizes)[:, 1:]) / h + jnp.abs(bound))
    ending = length(site_speeds(model, x)[:, 1:]) <= length(sizes[:, 1:])
    return Margins(bound - length(trial[:, 1:]), tolerance, ending, solution)


def _speed_scales(
    model: Model, x: Point, h: Scalar, support: Support, cones: Cones, found: ConeSolution
) -> Sites:
    """The sizes of the terms in the speeds that the sites gain in the time `h`."""
    sites = site_dynamics(model, x._replace(closed=support.shut))
    sizes = h * (jnp.abs(sites.response) @ force_scale(model, x) + jnp.abs(sites.bias))
    sizes += cones.least_speeds(found.change)
    return sizes + jnp.abs(sites.rows) @ (h * jnp.abs(sites.acceleration) + jnp.abs(found.change))


def _force_cones(model: Model, x: Point, h: Scalar, support: Support) -> Cones:
    """The problem whose impulses are the forces at `x` itself, times a short time `h`."""
    sites = site_dynamics(model, x)
    slipping = ~support.still[:, None] & (np.arange(sites.speeds.shape[1]) > 0)
    offset = jnp.where(slipping, sites.speeds, 0) + h * sites.bias
    return linear_problem(model, x, h, h * sites.force, offset, support.resting, support.still)
