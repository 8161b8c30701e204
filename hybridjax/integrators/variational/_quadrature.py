"""What Gauss's rule misses in a step, as far as Lobatto's shows it.

A force that is flat up to a sudden change, such as tanh(100 x), may change beyond the last Gauss
point of every order. Lobatto's points include the step's ends.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._dynamics import lagrangian_gradients, mass_matrix, momentum
from ...mechanics._model import Model, moving_leaves
from ...mechanics._state import Point
from ...mechanics._surfaces import contact_forces, force_magnitude
from ...numerics._linear import diagonal
from ...numerics._rounding import magnitude
from ...numerics._traced import Traced
from .._error_norm import Sizes, aux_memory
from ._path import Path
from ._state import VariationalState


def missed_by_gauss(model: Model, path: Path, middle: VariationalState, end: Point) -> Sizes:
    """The errors that this leaves at the step's `end`."""
    moving, friction, inertia = (
        moving_leaves(end),
        model.friction,
        diagonal(mass_matrix(model, end)),
    )
    q, v, aux = jax.tree.map(jnp.zeros_like, Sizes.of(end))
    if model.lagrangian.may_be_abrupt(moving):
        momenta = Traced(functools.partial(momentum, model), end)
        if momenta.may_be_abrupt(moving):
            q = _missed(path, momenta, magnitude(momenta, end)) / inertia
    if any(f.may_be_abrupt(moving) for f in (model.lagrangian, model.force)):
        v = _missed(path, functools.partial(_applied_force, model), force_magnitude(model, end))
    if friction.kinetic.may_be_abrupt(moving) or friction.loads.may_be_abrupt([*moving, True]):
        v += _missed_friction(model, path, middle)
    if aux is not None and model.aux_rates.may_be_abrupt(moving):
        aux = _missed(path, model.aux_rates, magnitude(model.aux_rates, end))
        aux *= aux_memory(model, end, path.h)
    return Sizes(q, v / inertia, aux)


def _missed(path: Path, rate: Callable[[Point], Array], scale: Array) -> Array:
    """The difference of the two rules for the integral of a `rate`, beyond its rounding."""
    table, eps = path.table, jnp.finfo(path.h.dtype).eps
    stages = path.at(np.append(table.nodes, table.lobatto))
    rates = jax.vmap(lambda stage: rate(stage.point(path.x)))(stages)
    difference = np.append(table.weights, -table.lobatto_weights) @ rates
    # The polynomial may end a little outside the model's domain.
    difference = jnp.nan_to_num(jnp.abs(difference), nan=0, posinf=0)
    return path.h * jnp.maximum(difference - 2 * eps * scale, 0)


def _applied_force(model: Model, x: Point) -> Float[Array, " n"]:
    return lagrangian_gradients(model, x)[0] + model.force(x)


def _missed_friction(model: Model, path: Path, middle: VariationalState) -> Float[Array, " n"]:
    """For the impulse of sliding friction, with the contact forces of the step's `middle`."""
    friction, mode = model.friction, middle.friction
    assert mode is not None
    forces = contact_forces(middle.active_set(model), middle.x)

    def drag(y: Point) -> Array:
        loads = friction.loads(y, forces.acceleration)
        return friction.kinetic(y) * jnp.append(forces.normal[: model.layout.gaps], loads)

    missed = jnp.where(mode.sliding, _missed(path, drag, magnitude(drag, middle.x)), 0)
    return missed @ jnp.abs(jnp.sum(mode.heading[:, :, None] * friction.rows(middle.x), axis=1))
