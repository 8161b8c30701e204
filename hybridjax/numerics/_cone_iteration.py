"""What the search for impulses carries, and the proximal problem that this describes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._active import Slot
from ._cone_table import Found, Given, Scalar, SiteTable
from ._cones import Law, Modes

SPARED = 2
"""Those sites stay open for so many iterations, or rounding would give them a part of the load."""
ROUND, _TANGENT_WEIGHTS = 60, (1.0, 0.03, 30.0)
"""Proximal steps can circle an unstable solution. Rounds of so many iterations weigh slips against
normal speeds differently, which changes the path and not the solutions."""


class Iteration(NamedTuple):
    """The search.

    Attributes:
        change: The latest change of velocity.
        centre: That of the proximal problem's centre.
        momentum: That of the change that was last assessed.
        found: A row of `Found` for each active site.
        softness: That of the proximal problem.
        merit: The energy of the misses at its centre.
        tries: The iterations spent on it.
        failures: How many such problems were given up.
        iterations: All so far.
        age: Those that did not lead towards a jam, which make up the rounds.
        sharing: `SPARED + 1` in the elastic problem. After that it counts down to zero.
        done: Whether the search is over.
        solved: Whether it has succeeded.
    """

    change: Float[Array, " n"]
    centre: Float[Array, " n"]
    momentum: Float[Array, " n"]
    found: Float[Array, "sites k"]
    softness: Scalar
    merit: Scalar
    tries: Int[Array, ""]
    failures: Int[Array, ""]
    iterations: Int[Array, ""]
    age: Int[Array, ""]
    sharing: Int[Array, ""]
    done: Bool[Array, ""]
    solved: Bool[Array, ""]

    @property
    def round(self) -> Int[Array, ""]:
        return lax.div(self.age, jnp.int32(ROUND))

    @property
    def is_elastic(self) -> Bool[Array, ""]:
        return self.sharing > SPARED

    def spared(self, law: Law, impulses: Array, modes: Modes) -> Modes:
        """The modes, with the sites open that the elastic problem has left without a load."""
        is_open = (self.sharing > 0) & ~self.is_elastic & (impulses[0] == 0)
        return Modes(*(flag & (~is_open | law.bilateral | law.loaded) for flag in modes))

    @property
    def weights(self) -> Float[Array, " 2"]:
        """That of slips in this round, and its inverse."""
        weights = np.array([(x, 1 / x) for x in _TANGENT_WEIGHTS], self.merit.dtype)
        return lax.select_n(lax.rem(self.round, jnp.int32(len(weights))), *weights)


def read_slot(
    table: SiteTable, found: Array, slot: Slot, weights: Array
) -> tuple[Given, Found, Law]:
    """A slot, with the weight of slips in this round."""
    given, site, law = table.read(found, slot)
    pairs = zip((given.inertia, given.mobility), weights, strict=True)
    inertia, mobility = (jnp.append(x[0], weight * x[1:]) for x, weight in pairs)
    return given._replace(inertia=inertia, mobility=mobility), site, law._replace(inertia=inertia)


def softened(given: Given, site: Found, law: Law, s: Iteration) -> Float[Array, " width"]:
    """A site's speeds in the proximal problem."""
    give = s.softness * (site.impulses - jnp.where(s.is_elastic, 0, site.centre)) * given.mobility
    return site.speeds + jnp.where(law.is_load, 0, give)
