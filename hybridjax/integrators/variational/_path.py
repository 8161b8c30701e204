"""The polynomial that a solved step follows between its ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._state import Point
from ._equations import Unknowns
from ._legendre import Stage
from ._tableau import Tableau, integration, interpolation


class Path(NamedTuple):
    """That of the step of length `h` from `x`."""

    table: Tableau
    x: Point
    h: Float[Array, ""]
    unknowns: Unknowns

    def at(self, fractions: np.ndarray) -> Stage:
        """At those fractions of its length, stacked."""
        table, x, h, z = self
        weights = integration(np.insert(table.nodes, 0, 0), fractions)
        return Stage(
            offset=h * (weights @ jnp.vstack([x.v, z.velocities])),
            velocity=from_start(table.nodes, x.v, z.velocities, fractions),
            aux=None if z.aux is None else x.aux + from_start(table.radau, 0, z.aux, fractions),
            t=x.t + h * fractions,
        )


def from_start(nodes: np.ndarray, first: Any, values: Array, points: np.ndarray) -> Array:
    """At the points, the polynomial that is `first` at zero and has those values at the nodes."""
    return first + interpolation(np.insert(nodes, 0, 0), points)[:, 1:] @ (values - first)
