"""The real numbers of a point as one vector z = (q, v, aux, t, memory)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..mechanics._layout import Layout
from ..mechanics._model import Model, point_of
from ..mechanics._space import coordinate_sizes, on_rotations
from ..mechanics._state import Point, State
from ..mechanics._system import System
from ..mechanics._vector import time_entry as time_entry
from ..mechanics._vector import vector_of as vector_of
from ..mechanics._vector import with_vector as with_vector
from ..simulation._simulate import cached_layout
from ..simulation._trajectory import Trajectory


def entries(x: Point, *fields: str) -> Bool[np.ndarray, " m"]:
    """Which entries of the vector belong to these fields, or to `"quaternions"`."""
    memory = sum(leaf.size for leaf in jax.tree.leaves(x.memory) if eqx.is_inexact_array(leaf))
    counts = [x.q.size, x.v.size, 0 if x.aux is None else x.aux.size, 1, memory]
    chosen = np.isin(np.repeat(["q", "v", "aux", "t", "memory"], counts), fields)
    for i in x.space.quaternions if "quaternions" in fields else ():
        chosen[i : i + 4] = True
    return chosen


def sizes_of(x: Point, speed: Array, aux: Array, time: Array) -> Array:
    """The sizes of the entries up to the time. Auxiliary states without a size get one."""
    place = coordinate_sizes(x, on_rotations(x, jnp.minimum(speed * time, 1) / 2, speed * time))
    return jnp.concatenate([place, speed, jnp.where(aux > 0, aux, 1), time[None]])


def discrete_of(x: Point) -> list[Array]:
    """The mode, and the integers and booleans in memory."""
    return [leaf for leaf in jax.tree.leaves((x.mode, x.memory)) if not eqx.is_inexact_array(leaf)]


def as_point(layout: Layout, state: State) -> Point:
    """`state` as a point, on which only the contacts declared closed are closed."""
    x = point_of(state, layout.declared(state.closed) == 1, quaternions=layout.space.quaternions)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), x)


def layout_for(system: System, state: State) -> Layout:
    """The layout of `system`, for a state as a user may write it."""
    return cached_layout(system, state.replace(memory=jax.tree.map(jnp.asarray, state.memory)))


@eqx.filter_jit
def model_of(system: System, like: Point, control: Any) -> Model:
    """The system's `Model`. Like calls give the same jaxprs, so what uses them is traced once."""
    return Model(system, like, control)


def rows_of(run: Trajectory) -> State:
    """The rows of a run, as a stack of states."""
    return State(run.q, run.v, run.t, run.mode, run.closed, run.memory, aux=run.aux)


def finite(x: Array) -> Array:
    """`x` with zeros for what is not finite, which LAPACK must never see."""
    return jnp.where(jnp.isfinite(x), x, 0)
