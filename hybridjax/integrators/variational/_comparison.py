"""What error control holds a step against: the same step at the next lower order.

That is solved from the step's own polynomial, so one of Newton's iterations is enough: it leaves
the square of its correction, which is a small part of the difference between the orders.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._dynamics import lagrangian_gradients, mass_matrix
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import force_magnitude, velocity_scale
from ...numerics._interpreter import contains
from ...numerics._linear import diagonal
from ...numerics._pieces import PIECEWISE
from .._error_norm import Sizes
from .._guards import Guards
from .._interface import MOST_GAIN, Comparison, Span
from ._equations import Equations, Unknowns
from ._guards import read_guards
from ._heading import aligned, with_turns
from ._legendre import Scheme, Stage, tableau_of
from ._slip_guards import read_slips
from ._solve import StepSolution, solve_step
from ._state import SolverState, VariationalState
from ._tableau import Tableau, integration, interpolation


def compare(
    scheme: Scheme,
    model: Model,
    state: VariationalState,
    solver: SolverState,
    span: Span,
    step: tuple[VariationalState, StepSolution],
) -> Comparison:
    """For the step from `state` to that end and solution. Order 2 is held against order 4."""
    other, x, (end, solution) = Scheme(scheme.order - 2 or 4), state.x, step
    table, z = tableau_of(scheme, x), solution.unknowns
    equations = Equations(other, state.active_set(model), x, solver.p, span.h, span.dt)
    solved = solve_step(equations, _resampled(table, x, solution, tableau_of(other, x)), once=True)
    # The higher order gains nothing for a vibration that a step barely resolves, nor at a kink.
    weight = jnp.maximum(MOST_GAIN * solved.stiffness, 1)
    misses = jax.tree.map(lambda miss: weight * miss, Sizes.between(end.x, solved.x))
    if any(contains(f.jaxpr, PIECEWISE) for f in (model.lagrangian, model.force)):
        impulse = _missed_impulse(table, model, x, span.h, z)
        # The gain below must not amplify the forces' rounding.
        rounding = jnp.finfo(span.h.dtype).eps * span.h * force_magnitude(model, end.x)
        impulse = jnp.maximum(impulse - 2 * rounding, 0)
        misses = misses._replace(v=misses.v + MOST_GAIN * impulse / diagonal(mass_matrix(model, x)))
    guards = _guards_at(model, _middle(table, model, state, span.h, z), solver, span)
    return Comparison(misses, min(scheme.order, other.order), guards)


def _resampled(table: Tableau, x: Point, solution: StepSolution, other: Tableau) -> Unknowns:
    """The unknowns of the same path, at the points of another tableau."""
    z = solution.unknowns
    # An impulse is a force times its point's weight.
    weights = other.lobatto_weights[:-1, None] / table.lobatto_weights
    shares = weights * interpolation(table.lobatto, other.lobatto[:-1])
    return Unknowns(
        velocities=_from_start(table.nodes, x.v, z.velocities, other.nodes),
        impulses=shares @ jnp.vstack([z.impulses, solution.impulse]),
        aux=None if z.aux is None else _from_start(table.radau, 0, z.aux, other.radau),
        turns=None if z.turns is None else interpolation(table.nodes, other.nodes) @ z.turns,
    )


def _missed_impulse(
    table: Tableau, model: Model, x: Point, h: Array, z: Unknowns
) -> Float[Array, " n"]:
    """How far Gauss's rule for the forces' impulse is from Lobatto's.

    A kink that is not located may lie beyond the last Gauss point of both orders. Lobatto's points
    include the step's ends.
    """

    def force(stage: Stage) -> Array:
        y = stage.point(x)
        return lagrangian_gradients(model, y)[0] + model.force(y)

    forces = jax.vmap(force)(_path(table, x, h, z, np.append(table.nodes, table.lobatto)))
    impulse = h * (np.append(table.weights, -table.lobatto_weights) @ forces)
    # The polynomial may end a little outside the model's domain.
    return jnp.nan_to_num(jnp.abs(impulse), nan=0, posinf=0)


def _middle(
    table: Tableau, model: Model, state: VariationalState, h: Array, z: Unknowns
) -> VariationalState:
    """The state halfway along a step."""
    half = np.full(1, 0.5, table.nodes.dtype)
    x = jax.tree.map(lambda y: y[0], _path(table, state.x, h, z, half)).point(state.x)
    if z.turns is None:
        return state._replace(x=x)
    turns = (interpolation(table.nodes, half) @ z.turns)[0]
    mode: Any = with_turns(state.active_set(model), turns).friction
    return state._replace(x=x, friction=aligned(model, x, mode))


def _path(table: Tableau, x: Point, h: Array, z: Unknowns, fractions: np.ndarray) -> Stage:
    """The step's polynomial at those fractions of its length, stacked."""
    weights = integration(np.insert(table.nodes, 0, 0), fractions)
    return Stage(
        offset=h * (weights @ jnp.vstack([x.v, z.velocities])),
        velocity=_from_start(table.nodes, x.v, z.velocities, fractions),
        aux=None if z.aux is None else x.aux + _from_start(table.radau, 0, z.aux, fractions),
        t=x.t + h * fractions,
    )


def _from_start(nodes: np.ndarray, first: Any, values: Array, points: np.ndarray) -> Array:
    """At the points, the polynomial that is `first` at zero and has those values at the nodes."""
    return first + interpolation(np.insert(nodes, 0, 0), points)[:, 1:] @ (values - first)


def _guards_at(model: Model, state: VariationalState, solver: SolverState, span: Span) -> Guards:
    v_scale = velocity_scale(mass_matrix(model, state.x), state.x.v)
    guards = read_guards(model, state, solver, v_scale, span)
    if (watch := solver.watch) is None:
        return guards
    slips = read_slips(model, state, watch, watch.peak, v_scale, span.dt)
    return Guards.joined(guards, slips.guards)
