"""The energy balance of a run: the change of E = p·v - L against the work that was done.

It costs one more value of the Lagrangian in each step, and shows a step that has missed something,
or an error that adds up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..mechanics._dynamics import energy
from ..mechanics._model import Model, reads
from ..mechanics._state import Point
from ..mechanics._surfaces import surface_speeds
from ..numerics._rounding import magnitude

Scalar = Float[Array, ""]

_MOST_DRIFT = 0.25
"""A run fails once its steps have made or lost this part of the energy that it has moved."""
_ROUNDINGS = 256
"""The energy of a motion at rest may vary by so many roundings of the Lagrangian's terms."""
_FORESEEN = 0.01
"""This part of a rejected step's energy counts as reached. That step may overstate it."""


class Balance(NamedTuple):
    """The energy so far.

    Attributes:
        energy: That of the latest state.
        drift: How much of its change in steps no work accounts for.
        kinetic: The largest kinetic energy.
        moved: All work and all changes in jumps, without their signs.
        rounding: A change within this is rounding.
    """

    energy: Scalar
    drift: Scalar
    kinetic: Scalar
    moved: Scalar
    rounding: Scalar

    @classmethod
    def at_start(cls, x: Point) -> "Balance":
        """Before the first jump, which fills it in."""
        return cls(*jnp.zeros(5, x.q.dtype))

    def after_jump(
        self, model: Model, x: Point, starting: Bool[Array, ""], measures: bool = True
    ) -> "Balance":
        """With a jump to `x`, which may change the energy by any amount; and with the rounding
        there, if it `measures` that."""
        new = energy(model, x)
        moved = self.moved + jnp.where(starting, 0, jnp.abs(new - self.energy))
        return (self.with_rounding(model, x) if measures else self)._replace(
            energy=new, moved=moved
        )

    def with_rounding(self, model: Model, x: Point) -> "Balance":
        """With that of the Lagrangian at `x`."""
        rounding = _ROUNDINGS * jnp.finfo(x.q.dtype).eps * magnitude(model.lagrangian, x)
        return self._replace(rounding=jnp.maximum(rounding, self.rounding))

    def after_step(
        self, new: Scalar, kinetic: Scalar, works: Float[Array, " k"]
    ) -> tuple["Balance", Scalar]:
        """With a step to the energy `new`; and its miss, as a part of the energy at hand."""
        miss, work = new - self.energy - jnp.sum(works), jnp.sum(jnp.abs(works))
        kinetic = jnp.maximum(self.kinetic, kinetic)
        balance = Balance(new, self.drift + miss, kinetic, self.moved + work, self.rounding)
        beyond = jnp.abs(miss) - balance._noise
        return balance, jnp.where(beyond > 0, beyond / (kinetic + work), 0)

    def foreseeing(self, rejected: "Balance") -> "Balance":
        """With a part of the kinetic energy that work has given a step which is not kept.

        A motion that leaves rest as a power of t misses by the same part of its energy at any step.
        """
        supplied = jnp.minimum(rejected.kinetic, rejected.moved)
        return self._replace(kinetic=jnp.maximum(self.kinetic, _FORESEEN * supplied))

    def has_drifted(self, ripple: Scalar | float = 0.0) -> Bool[Array, ""]:
        """Whether the motion owes too much to the steps. Their `ripple` comes and goes."""
        return (
            jnp.abs(self.drift) > _MOST_DRIFT * (self.kinetic + self.moved) + self._noise + ripple
        )

    @property
    def _noise(self) -> Scalar:
        precision = jnp.finfo(self.energy.dtype)
        underflow = precision.tiny / precision.eps
        return self.rounding + _ROUNDINGS * precision.eps * jnp.abs(self.energy) + underflow


def with_balance_of(source: PyTree, solver: PyTree) -> PyTree:
    """A solver state, with the `Balance` of another if they have one."""

    def is_balance(node: PyTree) -> bool:
        return isinstance(node, Balance)

    return jax.tree.map(lambda a, b: a if is_balance(a) else b, source, solver, is_leaf=is_balance)


def power(model: Model, x: Point, v: Float[Array, " n"]) -> Scalar:
    """The rate of work of the force at `x` along `v`, and of a Lagrangian that depends on time."""
    driving = jax.jvp(lambda t: model.lagrangian(x._replace(t=t)), (x.t,), (jnp.ones_like(x.t),))[1]
    return model.force(x) @ v - driving


def surfaces_move(model: Model) -> bool:
    """Whether any constraint or gap depends on time, or may drive the velocities."""
    moving = reads(model.gaps, "t") or reads(model.constraints, "t")
    return moving or model.layout.velocity_constraints > 0


def work_of_impulses(model: Model, x: Point) -> Float[Array, " surfaces"]:
    """-∂g/∂t, the work of a unit impulse on each surface."""
    return -surface_speeds(model, x._replace(v=jnp.zeros_like(x.v)))
