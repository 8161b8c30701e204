"""What time-stepping carries from one step to the next, and what it records for derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._model import Model
from ...mechanics._sites import is_spatial
from ...mechanics._state import Point
from ...numerics._cone_solver import ConeSolution
from ...numerics._cones import Sites
from ..stepping._forces import Support, force_problems
from ..stepping._grip import Grip


class MoreauState(NamedTuple):
    """A point, with what the contacts are doing.

    Attributes:
        x: The point. Its closed gaps are held at zero until they are released.
        near: The gaps that are not closed but have yet to leave their surface. They stay in the
            contact problem, as a first-order step could otherwise push them in.
        forces: The normal and tangential forces of each site.
        slip: Its slip.
        still: Whether that is zero, or about to jump to zero in a jam.
        sticking: Whether it is zero and stays so.
        held: Whether static friction holds it, if the model has any.
        stopped: Whether it has just ended a step. It is not watched until a step that is not brief
            has passed, as a spatial slip on a turning body may be at zero again at once.
        rattles: How many impacts have lately shaken a closed gap.
    """

    x: Point
    near: Bool[Array, " gaps"]
    forces: Sites
    slip: Float[Array, "sites k"]
    still: Bool[Array, " sites"]
    sticking: Bool[Array, " sites"]
    held: Bool[Array, " sites"]
    stopped: Bool[Array, " sites"]
    rattles: Int[Array, ""]

    @classmethod
    def at_start(cls, model: Model, x: Point) -> "MoreauState":
        """With every contact open."""
        none, forces = jnp.zeros_like(x.closed), jnp.zeros(is_spatial(model).shape, x.q.dtype)
        still = jnp.zeros(len(forces), bool)
        return cls(
            x._replace(closed=none),
            none,
            forces,
            forces[:, 1:],
            still,
            still,
            still,
            still,
            jnp.int32(0),
        )

    @property
    def touching(self) -> Bool[Array, " gaps"]:
        """The gaps that take part in a step's contact problem."""
        return self.x.closed | self.near


class Choices(NamedTuple):
    """What a step or a jump decided. Given these, it is a smooth map.

    Attributes:
        impulses: The solution of its contact problem.
        forces: Those of the problems that gave the forces at its end.
        involved: The gaps in the first problem.
        struck: Those of them that rebound.
        support: The contacts in the later problems.
    """

    impulses: ConeSolution
    forces: tuple[ConeSolution, ...]
    involved: Bool[Array, " gaps"]
    struck: Bool[Array, " gaps"]
    support: Support


class StepRecord(NamedTuple):
    """A step's choices, with the gaps' force margins and the slips that its guards watch.

    `grip` holds the forces at its end, if there is static friction.
    """

    choices: Choices
    margin: Float[Array, " gaps"]
    slip: Float[Array, " sites"]
    grip: Grip | None


def no_choices(model: Model, state: MoreauState) -> Choices:
    """The choices of a move in which no impulse acts."""
    nothing, none = ConeSolution.nothing(state.x.v, state.forces), jnp.zeros_like(state.near)
    return Choices(
        nothing, (nothing,) * force_problems(model), none, none, Support(none, none, state.still)
    )
