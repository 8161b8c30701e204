"""What a variational integrator carries from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._friction import FrictionMode
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet, on_points
from .._balance import Balance
from ._legendre import Scheme
from ._predictor import Predictor


class VariationalState(NamedTuple):
    """A point, with what the contacts are doing.

    Attributes:
        x: The point. `x.closed` is what the model and the user see.
        resting: The closed contacts, and those in the tail of a Zeno sequence. The bounces of a
            tail are too small to follow, so the contact rests already and closes at `tail_end`.
        active: Independent resting contacts, which bear the load for all of them.
        tail_end: When each tail ends.
        discrete_energy: For the energy collision step, that of the last step, and the time left
            to the next grid point; otherwise empty.
        friction: Which points stick and which slide, if the model has friction.
    """

    x: Point
    resting: Bool[Array, " gaps"]
    active: Bool[Array, " gaps"]
    tail_end: Float[Array, " gaps"]
    discrete_energy: Float[Array, " two_or_none"]
    friction: FrictionMode | None = None

    @classmethod
    def at_start(cls, model: Model, x: Point, keeps_energy: bool) -> "VariationalState":
        """With every contact open."""
        none, dtype = jnp.zeros_like(x.closed), x.q.dtype
        energy = jnp.zeros(2 if keeps_energy else 0, dtype)
        friction = FrictionMode.free(model.friction, x) if model.layout.frictional else None
        return cls(x._replace(closed=none), none, none, none.astype(dtype), energy, friction)

    def active_set(self, model: Model) -> ActiveSet:
        """The surfaces and slips that hold the motion."""
        return ActiveSet(model, self.active, self.friction)

    def sticking(self, model: Model) -> Bool[Array, " points"]:
        """The contact points that are closed and do not slip."""
        assert self.friction is not None
        return self.friction.stuck & on_points(model, self.x.closed, True)

    @property
    def in_tail(self) -> Bool[Array, " gaps"]:
        """The contacts that rest but have yet to close."""
        return self.resting & ~self.x.closed

    @property
    def next_tail(self) -> Bool[Array, " gaps"]:
        """The one of those that closes first, if there are any."""
        ends = jnp.where(self.in_tail, self.tail_end, jnp.inf)
        return jnp.arange(ends.size) == jnp.argmin(ends)


class SlipWatch(NamedTuple):
    """What a run with friction keeps track of.

    Attributes:
        force_scale: The size of the forces at the last event, normal and tangential to each point.
        peak: The largest slip of each point since it was last zero.
        horizon: The longest step that the slips in space allow.
        margin: The distance from Painlevé's paradox.
        start: The time at which the run began.
    """

    force_scale: Float[Array, "points 2"]
    peak: Float[Array, " points"]
    horizon: Float[Array, ""]
    margin: Float[Array, ""]
    start: Float[Array, ""]

    @classmethod
    def at_start(cls, model: Model, x: Point) -> "SlipWatch":
        """Before the first jump, which fills it in."""
        zeros, one = jnp.zeros((len(model.friction.components), 2), x.q.dtype), jnp.ones_like(x.t)
        return cls(zeros, zeros[:, 0], one * jnp.inf, one, x.t)


class SolverState(NamedTuple):
    """The guesses, limits and scales of a run.

    Attributes:
        p: The momentum, as the last step's equations gave it.
        predictor: Newton's first guess.
        longest: The longest step to try. It is infinite until a step fails.
        calm: How many steps in a row could have been twice as long.
        balance: The energy balance so far.
        recent_miss: A decaying maximum of the steps' energy errors, over the limit `_GROSS`.
        strict: Whether the steps are subdivided because one broke that balance.
        fastest: The fastest impact on each gap so far.
        speed_scale: The speed that the forces at the last event would give each gap in a step.
            A contact at rest has no speed of its own to measure rounding errors by.
        force_scale: Likewise, the size of those forces on each gap.
        gap_scale: The rounding that the constraints then passed on to each gap, over eps.
        q_scale: The same for each coordinate.
        compliance: The root of each gap's inverse mass then.
        jumps: How many jumps there have been since time last passed.
        damped: How many steps were subdivided for the sake of a damper or a cusp.
        watch: The same and more for friction, if the model has any.
    """

    p: Float[Array, " n"]
    predictor: Predictor
    longest: Float[Array, ""]
    calm: Int[Array, ""]
    balance: Balance
    recent_miss: Float[Array, ""]
    strict: Bool[Array, ""]
    fastest: Float[Array, " gaps"]
    speed_scale: Float[Array, " gaps"]
    force_scale: Float[Array, " gaps"]
    gap_scale: Float[Array, " gaps"]
    q_scale: Float[Array, " n"]
    compliance: Float[Array, " gaps"]
    jumps: Int[Array, ""]
    damped: Int[Array, ""]
    watch: SlipWatch | None = None

    @classmethod
    def at_start(cls, scheme: Scheme, model: Model, state: VariationalState) -> "SolverState":
        """Before the first jump, which fills it in."""
        x = state.x
        predictor = Predictor.constant(scheme, state.active_set(model), x)
        watch = SlipWatch.at_start(model, x) if model.layout.frictional else None
        zeros, longest = jnp.zeros(x.closed.shape, x.q.dtype), jnp.full((), jnp.inf, x.q.dtype)
        limits = longest, jnp.int32(0), Balance.at_start(x), jnp.ones_like(x.t), jnp.array(False)
        like_v, count = jnp.zeros_like(x.v), jnp.int32(0)
        scales = zeros, zeros, zeros, zeros, like_v, zeros
        return cls(like_v, predictor, *limits, *scales, count, count, watch)
