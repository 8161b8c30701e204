"""The real numbers of a point as one vector z = (q, v, t, memory)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..mechanics._layout import Layout
from ..mechanics._model import point_of
from ..mechanics._state import Point, State
from ..mechanics._system import System
from ..mechanics._vector import vector_of as vector_of
from ..mechanics._vector import with_vector as with_vector
from ..simulation._simulate import cached_layout
from ..simulation._trajectory import Trajectory


def entries(x: Point, *fields: str) -> Bool[np.ndarray, " m"]:
    """Which entries of the vector belong to those of `"q"`, `"v"`, `"t"` and `"memory"`."""
    n = x.q.size
    memory = sum(leaf.size for leaf in jax.tree.leaves(x.memory) if eqx.is_inexact_array(leaf))
    return np.isin(np.repeat(["q", "v", "t", "memory"], [n, n, 1, memory]), fields)


def discrete_of(x: Point) -> list[Array]:
    """The mode, and the integers and booleans in memory."""
    return [leaf for leaf in jax.tree.leaves((x.mode, x.memory)) if not eqx.is_inexact_array(leaf)]


def as_point(layout: Layout, state: State) -> Point:
    """`state` as a point, on which only the contacts declared closed are closed."""
    x = point_of(state, layout.declared(state.closed) == 1)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), x)


def layout_for(system: System, state: State) -> Layout:
    """The layout of `system`, for a state as a user may write it."""
    layout = cached_layout(system, state.replace(memory=jax.tree.map(jnp.asarray, state.memory)))
    layout.refuse("This analysis", "quaternions", "velocity_constraints", "aux")
    return layout


def rows_of(run: Trajectory) -> State:
    """The rows of a run, as a stack of states."""
    return State(run.q, run.v, run.t, run.mode, run.closed, run.memory)


def finite(x: Array) -> Array:
    """`x` with zeros for what is not finite, which LAPACK must never see."""
    return jnp.where(jnp.isfinite(x), x, 0)
