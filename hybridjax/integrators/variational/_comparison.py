"""What error control holds a step against: the same step at the next lower order.

That is solved from the step's own polynomial, so one of Newton's iterations is enough: it leaves
the square of its correction, which is a small part of the difference between the orders.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...mechanics._dynamics import mass_matrix
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import velocity_scale
from .._error_norm import Sizes
from .._guards import Guards
from .._interface import MOST_GAIN, Comparison, Span
from ._equations import Equations, Unknowns
from ._guards import read_guards
from ._heading import aligned, with_turns
from ._legendre import Scheme, tableau_of
from ._path import Path, from_start
from ._quadrature import missed_by_gauss
from ._slip_guards import read_slips
from ._solve import StepSolution, solve_step
from ._state import SolverState, VariationalState
from ._tableau import Tableau, interpolation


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
    # The higher order gains nothing for a vibration that a step barely resolves.
    weight = jnp.maximum(MOST_GAIN * solved.stiffness, 1)
    misses = jax.tree.map(lambda miss: weight * miss, Sizes.between(end.x, solved.x))
    path = Path(table, x, span.h, z)
    middle = _middle(model, state, path)
    missed = missed_by_gauss(model, path, middle, end.x)
    misses = jax.tree.map(lambda miss, more: miss + MOST_GAIN * more, misses, missed)
    guards = _guards_at(model, middle, solver, span)
    return Comparison(misses, min(scheme.order, other.order), guards)


def _resampled(table: Tableau, x: Point, solution: StepSolution, other: Tableau) -> Unknowns:
    """The unknowns of the same path, at the points of another tableau."""
    z = solution.unknowns
    # An impulse is a force times its point's weight.
    weights = other.lobatto_weights[:-1, None] / table.lobatto_weights
    shares = weights * interpolation(table.lobatto, other.lobatto[:-1])
    return Unknowns(
        velocities=from_start(table.nodes, x.v, z.velocities, other.nodes),
        impulses=shares @ jnp.vstack([z.impulses, solution.impulse]),
        aux=None if z.aux is None else from_start(table.radau, 0, z.aux, other.radau),
        turns=None if z.turns is None else interpolation(table.nodes, other.nodes) @ z.turns,
    )


def _middle(model: Model, state: VariationalState, path: Path) -> VariationalState:
    """The state halfway along a step."""
    table, z = path.table, path.unknowns
    half = np.full(1, 0.5, table.nodes.dtype)
    x = jax.tree.map(lambda y: y[0], path.at(half)).point(state.x)
    if z.turns is None:
        return state._replace(x=x)
    turns = (interpolation(table.nodes, half) @ z.turns)[0]
    mode: Any = with_turns(state.active_set(model), turns).friction
    return state._replace(x=x, friction=aligned(model, x, mode))


def _guards_at(model: Model, state: VariationalState, solver: SolverState, span: Span) -> Guards:
    v_scale = velocity_scale(mass_matrix(model, state.x), state.x.v)
    guards = read_guards(model, state, solver, v_scale, span)
    if (watch := solver.watch) is None:
        return guards
    slips = read_slips(model, state, watch, watch.peak, v_scale, span.dt)
    return Guards.joined(guards, slips.guards)
