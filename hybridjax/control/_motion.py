"""The rows of a trajectory as states and as points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..mechanics._layout import Layout
from ..mechanics._state import Point, State, without_keys
from ..simulation._trajectory import Trajectory

AT_REST = 1e-6
"""The least size that an error is measured against, for a plan that stands still."""


def states_of(motion: Trajectory) -> State:
    """The rows of a trajectory, stacked."""
    discrete = motion.mode, motion.closed, motion.memory
    return State(motion.q, motion.v, motion.t, *discrete, aux=motion.aux)


def flat_aux(states: State | Trajectory) -> Float[Array, "rows aux"]:
    """The auxiliary states of each row in one vector, which is empty if there are none."""
    return _columns([states.v[:, :0], *jax.tree.leaves(states.aux)])


def points_of(layout: Layout, states: State, inputs: int) -> Point:
    """Stacked states as points, with inputs of zero."""
    count, flags = len(states.t), [states.closed[name] for name, _ in layout.contacts]
    return Point(
        *(states.q, states.v, states.t, states.mode),
        closed=_columns([np.zeros((count, 0), bool), *flags]),
        u=jnp.zeros((count, inputs), states.q.dtype),
        memory=without_keys(states.memory),
        aux=layout.space.aux and flat_aux(states),
        space=layout.space,
    )


def _columns(parts: list[Any]) -> Array:
    tables = [part.reshape(len(part), np.prod(part.shape[1:], dtype=int)) for part in parts]
    return jnp.concatenate(tables, axis=1)
