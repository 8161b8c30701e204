"""The guess that Newton's method starts a step from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mechanics._state import Point
from ...mechanics._surfaces import ActiveSet
from ._equations import Equations, Unknowns
from ._heading import guess_turns
from ._legendre import Scheme, Stages, tableau_of

_REMEMBERED = 3
"""How many misses are extrapolated."""
_SAME_LENGTH = 0.01
"""Steps that differ by less than this part are alike enough to have similar misses."""
_REACH = 2.5
"""How many of its own lengths beyond a step its polynomial is still a better guess than none."""


class Predictor(NamedTuple):
    """The last step's velocity, extrapolated, plus what such guesses have been missing by.

    Along a smooth motion the misses are smooth too. Extrapolating them gains so many digits that
    a short step needs one iteration.

    Attributes:
        coefficients: The velocity's change, as a polynomial in the time over `length`.
        impulses: The last step's.
        length: The last step's.
        misses: The last miss and its backward differences, whose sum is the next one.
        trusted: Whether that sum would have improved the last guess.
    """

    coefficients: Stages
    impulses: Float[Array, "s k"]
    length: Float[Array, ""]
    misses: Float[Array, "remembered s n"]
    trusted: Bool[Array, ""]

    @classmethod
    def constant(cls, scheme: Scheme, active: ActiveSet, x: Point) -> "Predictor":
        """Predicts no change."""
        stages, rows = (
            (scheme.order // 2, x.v.size),
            jax.eval_shape(ActiveSet.__call__, active, x).size,
        )
        shapes = stages, (stages[0], rows), (), (_REMEMBERED, *stages)
        zeros = [jnp.zeros(shape, x.q.dtype) for shape in shapes]
        return cls._make([*zeros, jnp.array(False)])

    def after(
        self, equations: Equations, z: Unknowns, v: Float[Array, " n"]
    ) -> tuple["Predictor", "Predictor"]:
        """For a step from the end of a solved one, at velocity `v`; and for one from its start."""
        table, h = tableau_of(equations.scheme, equations.x), equations.h
        miss = z.velocities - self._extrapolated(equations).velocities
        differences = jnp.concatenate([miss[None], miss - jnp.cumsum(self.misses, axis=0)])
        trusted, misses = jnp.sum(differences[-1] ** 2) < jnp.sum(miss**2), differences[:-1]
        onward, again = table.from_end @ (z[0] - v), table.from_start @ (z[0] - equations.x.v)
        return (
            Predictor(onward, z.impulses, h, misses, trusted),
            Predictor(again, z.impulses, h, misses, jnp.array(False)),
        )

    def guess(self, equations: Equations) -> Unknowns:
        """The unknowns of a step. The misses say nothing about one of another length."""
        z, aux = self._extrapolated(equations), equations.x.aux
        alike = jnp.abs(equations.h - self.length) < _SAME_LENGTH * self.length
        miss = jnp.where(self.trusted & alike, jnp.sum(self.misses, axis=0), 0)
        changes = None if aux is None else jnp.zeros((len(miss) + 1, aux.size), aux.dtype)
        turns = guess_turns(equations.active, len(miss), miss.dtype)
        return Unknowns(z.velocities + miss, z.impulses, changes, turns)

    def _extrapolated(self, equations: Equations) -> Unknowns:
        """No change, if the step reaches too far beyond what is known."""
        usable = jnp.abs(equations.h) < _REACH * self.length
        ratio = jnp.where(usable, equations.h / self.length, 0)
        times, change = ratio * tableau_of(equations.scheme, equations.x).nodes[:, None], 0
        for coefficient in self.coefficients[::-1]:
            change = (change + coefficient) * times
        return Unknowns(equations.x.v + change, ratio * self.impulses)
