"""Which contacts are closed at the start, found before compiling where that is possible."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import is_concrete
from ...mechanics._dynamics import curvature, free_force, mass_matrix, normals, rate
from ...mechanics._layout import Layout
from ...mechanics._model import Model, layout_of, point_of
from ...mechanics._state import Point, State
from ...mechanics._system import System
from ...numerics._linear import solve
from ...numerics._rounding import magnitude
from .._problem import ControlProblem

_AT_REST = 1e-8
"""A gap or its rate counts as zero below this share of its terms: a start typed to 8 digits."""


def resting(model: Model, x: Point) -> Bool[Array, " gaps"]:
    """The gaps that are zero and still, and that the forces without input do not open."""
    rows, free = normals(model.gaps, x), solve(mass_matrix(model, x), free_force(model, x))
    touching = jnp.abs(model.gaps(x)) <= _AT_REST * magnitude(model.gaps, x)
    still = jnp.abs(rate(model.gaps, x)) <= _AT_REST * jnp.abs(rows) @ jnp.abs(x.v)
    return touching & still & (rows @ free + curvature(model.gaps, x) <= 0)


def is_slipping(model: Model, x: Point) -> Bool[Array, " points"]:
    """The contact points whose slip is not zero."""
    slips = model.friction.slips(x)
    sizes = magnitude(lambda y: model.friction.slips(y).ravel(), x).reshape(slips.shape)
    return jnp.any(jnp.abs(slips) > _AT_REST * sizes, axis=1)


def known_contacts(
    problem: ControlProblem, layout: Layout
) -> tuple[Int[np.ndarray, " gaps"], Bool[np.ndarray, " gaps"]]:
    """For each gap: 1 if it starts closed, 0 if open, -1 if traced values decide; and whether it
    may be plastic."""
    system, start, contacts = problem.system, problem.start, problem.system.contacts()
    plastic = [np.zeros(0, bool)]
    for name, shape in layout.contacts:
        e = contacts[name].restitution  # type: ignore[union-attr]
        plastic.append(
            np.broadcast_to(callable(e) or not is_concrete(e) or np.asarray(e) == 0, shape).ravel()
        )
    closed = np.full(layout.gaps, -1, np.int8)
    if is_concrete(start.closed):
        closed = np.asarray(layout.declared(jax.tree.map(np.asarray, start.closed)))
    if np.any(closed < 0) and is_concrete(system, start):
        with jax.core.eval_context():
            found = _resting(system, start.replace(closed=None))
        closed = np.where(closed < 0, np.asarray(found), closed) if is_concrete(found) else closed
    return closed, np.concatenate(plastic)


@insulated_jit
def _resting(system: System, start: State) -> Bool[Array, " gaps"]:
    layout = layout_of(system, start)
    x = point_of(start, jnp.zeros(layout.gaps, bool), None, layout.space.quaternions)
    return resting(Model(system, x), x)
