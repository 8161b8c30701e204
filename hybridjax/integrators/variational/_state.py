"""What a variational integrator carries from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet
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
    """

    x: Point
    resting: Bool[Array, " gaps"]
    active: Bool[Array, " gaps"]
    tail_end: Float[Array, " gaps"]
    discrete_energy: Float[Array, " two_or_none"]

    @classmethod
    def at_start(cls, x: Point, keeps_energy: bool) -> "VariationalState":
        """With every contact open."""
        none, dtype = jnp.zeros_like(x.closed), x.q.dtype
        energy = jnp.zeros(2 if keeps_energy else 0, dtype)
        return cls(x._replace(closed=none), none, none, none.astype(dtype), energy)

    @property
    def in_tail(self) -> Bool[Array, " gaps"]:
        """The contacts that rest but have yet to close."""
        return self.resting & ~self.x.closed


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

    @classmethod
    def at_start(cls, scheme: Scheme, model: Model, x: Point) -> "SolverState":
        """Before the first jump, which fills it in."""
        predictor = Predictor.constant(scheme, ActiveSet(model, x.closed), x)
        zeros, longest = jnp.zeros(x.closed.shape, x.q.dtype), jnp.full((), jnp.inf, x.q.dtype)
        limits = longest, jnp.int32(0), Balance.at_start(x), jnp.ones_like(x.t), jnp.array(False)
        return cls(jnp.zeros_like(x.v), predictor, *limits, zeros, zeros, zeros)
