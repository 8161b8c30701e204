"""What `Rattle` carries from one step to the next, and what it records for derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._model import Model
from ...mechanics._sites import Scalar, is_spatial
from ...mechanics._state import Point
from ...numerics._cone_solver import ConeSolution
from ...numerics._cones import Sites
from ..stepping._grip import Grip
from ..stepping._guards import rough_sites
from ..stepping._stability import Stability


class RattleState(NamedTuple):
    """A point, with what the contacts are doing.

    Attributes:
        x: The point. Its closed gaps are those that the log has seen close and not open.
        resting: The gaps that are at rest on their surface. A jump makes them the closed ones.
        near: The gaps in the steps' contact problems: the resting ones, and those that have yet
            to get clear of their surface. The impacts of all others are located.
        forces: The normal and tangential forces of each site.
        sticking: Whether its slip is zero.
        stopped: Whether it has been zero since the last step that was not brief.
        held: Whether static friction holds it, if the model has any.
        jumped: Whether a jump has outdated the forces.
    """

    x: Point
    resting: Bool[Array, " gaps"]
    near: Bool[Array, " gaps"]
    forces: Sites
    sticking: Bool[Array, " sites"]
    stopped: Bool[Array, " sites"]
    held: Bool[Array, " sites"]
    jumped: Bool[Array, ""]

    @classmethod
    def at_start(cls, model: Model, x: Point) -> "RattleState":
        """With every contact open."""
        none, forces = jnp.zeros_like(x.closed), jnp.zeros(is_spatial(model).shape, x.q.dtype)
        x, sticking = x._replace(closed=none), jnp.zeros(len(forces), bool)
        return cls(x, none, none, forces, sticking, sticking, sticking, jnp.array(True))


class Trial(NamedTuple):
    """The last trial from the same start, which the next one builds on.

    Attributes:
        h: Its length, or zero if there was none.
        acceleration: That of its first stage.
        forces: Likewise.
        gaps: At its end.
        speeds: Theirs.
        lag: By how much the gaps' slopes in the length of the step exceed those speeds.
        slips: The values of the slips' guards.
        slopes: Their slopes.
        overshoots: How many trials have passed a stop or a jump of a gap, and no model's event.
        crossed: The gaps that any trial from this start has left below zero.
        unlocated: The gaps whose search was given up. They count as near.
        is_tired: Whether a search was given up, after which slips are not watched either.
    """

    h: Scalar
    acceleration: Float[Array, " n"]
    forces: Sites
    gaps: Float[Array, " gaps"]
    speeds: Float[Array, " gaps"]
    lag: Float[Array, " gaps"]
    slips: Float[Array, " rough"]
    slopes: Float[Array, " rough"]
    overshoots: Int[Array, ""]
    crossed: Bool[Array, " gaps"]
    unlocated: Bool[Array, " gaps"]
    is_tired: Bool[Array, ""]

    @classmethod
    def none(cls, model: Model, state: RattleState) -> "Trial":
        """Before the first."""
        x, none = state.x, jnp.zeros_like(state.near)
        gaps, slips = (jnp.zeros(k, x.q.dtype) for k in (len(none), len(rough_sites(model))))
        motion = jnp.zeros_like(x.t), jnp.zeros_like(x.v), jnp.zeros_like(state.forces)
        return cls(
            *motion, gaps, gaps, gaps, slips, slips, jnp.int32(0), none, none, jnp.array(False)
        )


class Solver(NamedTuple):
    """The solver state.

    Attributes:
        acceleration: The latest.
        stability: That of the steps so far.
        gap_scale: The scale of the rounding in each constraint and gap.
        longest: The longest step to try. It is halved where the equations are not solved.
        trial: The last from this start.
    """

    acceleration: Float[Array, " n"]
    stability: Stability
    gap_scale: Float[Array, " surfaces"]
    longest: Scalar
    trial: Trial


class StepRecord(NamedTuple):
    """What a step found. Given this, it is a smooth map.

    Attributes:
        stages: The solutions of its two contact problems.
        near: The gaps in the first.
        touching: Those in the second.
        slip: The slips that its guards watch.
        grip: The forces at its end, if there is static friction.
    """

    stages: tuple[ConeSolution, ConeSolution]
    near: Bool[Array, " gaps"]
    touching: Bool[Array, " gaps"]
    slip: Float[Array, " sites"]
    grip: Grip | None


class JumpRecord(NamedTuple):
    """The solution of an impact, the gaps that take part, and those of them that rebound."""

    impact: ConeSolution
    involved: Bool[Array, " gaps"]
    struck: Bool[Array, " gaps"]
